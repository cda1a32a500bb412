"""The interface of R's did2s, with its formulas as strings."""

from skdid.formula._did2s import did2s

__all__ = ["did2s"]
