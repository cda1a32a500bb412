"""Which average to take: one file for each aggregator."""
