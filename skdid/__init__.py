"""Difference-in-differences under staggered adoption, as scikit-learn estimators."""

from skdid import datasets, diagnostics, estimators, exceptions, formula, model_selection, report
from skdid._effects.effects import Effects
from skdid._inference.bootstrap import ClusterBootstrap
from skdid._inference.robust import ClusterRobust
from skdid._regressor import DiDRegressor
from skdid._steps.averages import (
    ATTAggregator,
    CalendarAggregator,
    CohortAggregator,
    DynamicAggregator,
    GroupAggregator,
)
from skdid._steps.cross_fit import CrossFitImputer
from skdid._steps.fixed_effects import FixedEffectImputer
from skdid._steps.poisson import PoissonImputer
from skdid._steps.regression import RegressionAggregator

__version__ = "0.1.0"

__all__ = [
    "ATTAggregator",
    "CalendarAggregator",
    "ClusterBootstrap",
    "ClusterRobust",
    "CohortAggregator",
    "CrossFitImputer",
    "DiDRegressor",
    "DynamicAggregator",
    "Effects",
    "FixedEffectImputer",
    "GroupAggregator",
    "PoissonImputer",
    "RegressionAggregator",
    "datasets",
    "diagnostics",
    "estimators",
    "exceptions",
    "formula",
    "model_selection",
    "report",
]
