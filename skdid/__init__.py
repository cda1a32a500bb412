"""Difference-in-differences under staggered adoption, as scikit-learn estimators."""

from skdid import base, datasets, diagnostics, estimators, exceptions, formula, model_selection, report
from skdid._aggregators.att import ATTAggregator
from skdid._aggregators.calendar import CalendarAggregator
from skdid._aggregators.cohort import CohortAggregator
from skdid._aggregators.dynamic import DynamicAggregator
from skdid._aggregators.exit import ExitAggregator
from skdid._aggregators.group import GroupAggregator
from skdid._aggregators.learned import LearnedGroupAggregator
from skdid._aggregators.regression import RegressionAggregator
from skdid._effects.effects import Effects
from skdid._imputers.auto.imputer import AutoImputer
from skdid._imputers.cross_fit.imputer import CrossFitImputer
from skdid._imputers.history.imputer import HistoryImputer
from skdid._imputers.latent.factor_model import FactorImputer
from skdid._imputers.latent.matrix_completion import MatrixCompletionImputer
from skdid._imputers.linear.fixed_effects import FixedEffectImputer
from skdid._imputers.linear.logit import LogitImputer
from skdid._imputers.linear.poisson import PoissonImputer
from skdid._imputers.synthetic.imputer import SyntheticImputer
from skdid._inference.wrappers import ClusterBootstrap, ClusterRobust
from skdid._regressor import DiDRegressor

__version__ = "0.1.0"

__all__ = [
    "ATTAggregator",
    "AutoImputer",
    "CalendarAggregator",
    "ClusterBootstrap",
    "ClusterRobust",
    "CohortAggregator",
    "CrossFitImputer",
    "DiDRegressor",
    "DynamicAggregator",
    "Effects",
    "ExitAggregator",
    "FactorImputer",
    "FixedEffectImputer",
    "GroupAggregator",
    "HistoryImputer",
    "LearnedGroupAggregator",
    "LogitImputer",
    "MatrixCompletionImputer",
    "PoissonImputer",
    "RegressionAggregator",
    "SyntheticImputer",
    "base",
    "datasets",
    "diagnostics",
    "estimators",
    "exceptions",
    "formula",
    "model_selection",
    "report",
]
