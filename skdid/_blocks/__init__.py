"""Fitting in passes over blocks of whole units. Each pass adds up one record of sums from every block."""
