"""Fitting a user's regressor, pipeline or search."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skdid._engine.columns import inverse, sum_by
from skdid._types import Floats


@runtime_checkable
class Regressor(Protocol):
    def predict(self, X: pd.DataFrame) -> Floats: ...


def encodes_categories(learner: BaseEstimator) -> bool:
    parts = [learner, *learner.get_params().values()]
    return any(
        isinstance(part, ColumnTransformer) or type(part).__name__.endswith(("Encoder", "Vectorizer")) for part in parts
    )


def weight_parameter(learner: BaseEstimator) -> str | None:
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = weight_parameter(last)
        return inner if inner is None or get_config()["enable_metadata_routing"] else f"{name}__{inner}"
    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    inner = learner.get_params(deep=False).get("estimator")
    return None if inner is None else weight_parameter(inner)


def fit_learner(
    learner: BaseEstimator, features: pd.DataFrame, target: Floats, weights: Floats | None, seed: int
) -> Regressor:
    unset = [name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None]
    learner = clone(learner).set_params(**dict.fromkeys(unset, seed))
    return learner.fit(
        features, target, **{} if weights is None else {str(weight_parameter(learner)): weights / weights.mean()}
    )


@dataclass(frozen=True)
class Calibration:
    """A slope and period intercepts for out-of-fold predictions.

    Regularised learners shrink towards the controls' mean, which leaves part of any confounding in place. The slope
    only ever stretches: one below 1 would answer noise in the predictions by shrinking them further.
    """

    slope: float
    intercepts: pd.Series

    @classmethod
    def fit(cls, predicted: Floats, target: Floats, weights: Floats, period: Floats) -> "Calibration":
        periods, codes = np.unique(period, return_inverse=True)
        means = [sum_by(codes, weights * x) * inverse(sum_by(codes, weights)) for x in (predicted, target)]
        spread, gap = predicted - means[0][codes], target - means[1][codes]
        variance = weights @ spread**2
        slope = (
            float(np.clip(weights @ (spread * gap) / variance, 1, 2)) if variance > 1e-12 * (weights @ gap**2) else 1.0
        )
        return cls(slope, pd.Series(means[1] - slope * means[0], index=periods))

    def apply(self, predicted: Floats, period: Floats) -> Floats:
        return self.slope * predicted + self.intercepts.reindex(period, fill_value=0.0).to_numpy()
