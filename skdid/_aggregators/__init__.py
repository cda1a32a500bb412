"""The aggregators, which average row effects into the reported terms."""
