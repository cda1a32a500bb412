"""Choosing a model of Y(0) by cross-validation, without looking at a treated outcome."""

from skdid.model_selection._selector import CovariateSelectorCV
from skdid.model_selection._split import PlaceboSplit, UntreatedKFold

__all__ = ["CovariateSelectorCV", "PlaceboSplit", "UntreatedKFold"]
