"""Least squares and GLMs with many fixed effects. Arrays only: no frames, no names."""
