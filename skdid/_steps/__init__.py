"""Imputers and aggregators: the steps of a pipeline."""
