"""Sensitivity to violations of parallel trends (Rambachan and Roth 2023)."""
