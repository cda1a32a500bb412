"""Choosing among imputers by their errors on untreated rows."""
