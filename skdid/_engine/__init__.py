"""Least squares with many fixed effects, and its variances. Arrays in, arrays out."""
