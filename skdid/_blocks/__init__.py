"""A fit as passes over blocks of whole units, each of which gives sums that add up."""
