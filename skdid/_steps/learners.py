"""Fitting a user's regressor, pipeline or search."""

from typing import Any

import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skdid._types import Floats


def encodes_categories(learner: Any) -> bool:
    parts = [learner, *learner.get_params().values()]
    return any(
        isinstance(part, ColumnTransformer) or type(part).__name__.endswith(("Encoder", "Vectorizer")) for part in parts
    )


def weight_parameter(learner: Any) -> str | None:
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = weight_parameter(last)
        return inner if inner is None or get_config()["enable_metadata_routing"] else f"{name}__{inner}"
    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    return weight_parameter(learner.estimator) if hasattr(learner, "estimator") else None


def fit_learner(learner: Any, features: pd.DataFrame, target: Floats, weights: Floats | None, seed: int) -> Any:
    unset = [name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None]
    learner = clone(learner).set_params(**dict.fromkeys(unset, seed))
    return learner.fit(
        features, target, **{} if weights is None else {str(weight_parameter(learner)): weights / weights.mean()}
    )
