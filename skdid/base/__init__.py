"""Base classes for imputers and aggregators of your own."""

from skdid.base._aggregator import BaseAggregator
from skdid.base._imputer import BaseImputer

__all__ = ["BaseAggregator", "BaseImputer"]
