"""Choosing a model of Y(0) by cross-validation, without looking at a treated outcome."""

from skdid.model_selection._scoring import neg_effect_error, neg_unit_error
from skdid.model_selection._selector import CovariateSelectorCV
from skdid.model_selection._split import BacktestSplit, PlaceboSplit, RolloutSplit, UntreatedKFold

__all__ = [
    "BacktestSplit",
    "CovariateSelectorCV",
    "PlaceboSplit",
    "RolloutSplit",
    "UntreatedKFold",
    "neg_effect_error",
    "neg_unit_error",
]
