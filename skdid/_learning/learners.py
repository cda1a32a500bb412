"""Fitting a user's estimator, pipeline, ensemble or search, and predicting with it out of fold."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingClassifier, VotingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from skdid._learning.folds import seeded
from skdid._types import Floats, Ints
from skdid.exceptions import InputError

_ENSEMBLES = (StackingRegressor, StackingClassifier, VotingRegressor, VotingClassifier)


class RefusesMissing(InputError):
    """The learner was given a missing value, and cannot use it."""


def check_learner(learner: object, name: str, kind: str) -> None:
    """``kind`` is ``"regressor"`` or ``"classifier"``."""
    # A stacking ensemble has no `predict` until it is fitted, so check its estimator tags instead.
    if isinstance(learner, BaseEstimator):
        fits = is_classifier(learner) if kind == "classifier" else is_regressor(learner) or hasattr(learner, "predict")
    else:
        fits = not isinstance(learner, type) and hasattr(learner, "predict" if kind == "regressor" else "predict_proba")
    if not fits:
        raise InputError(f"{name} must be a scikit-learn {kind}; got {learner!r}.")


def _parts(learner: BaseEstimator) -> list[object]:
    return [learner, *learner.get_params().values()]


def encodes_categories(learner: BaseEstimator) -> bool:
    return any(
        isinstance(part, ColumnTransformer) or type(part).__name__.endswith(("Encoder", "Vectorizer"))
        for part in _parts(learner)
    )


def _members(learner: BaseEstimator) -> list[BaseEstimator]:
    """The inner estimators to which ``learner`` forwards sample weights; empty if it uses the weights itself."""
    if isinstance(learner, Pipeline):
        return [learner.steps[-1][1]]
    if isinstance(learner, _ENSEMBLES):
        final = learner.get_params(deep=False).get("final_estimator")
        return [member for _, member in learner.estimators if member != "drop"] + [final] * (final is not None)
    name = "regressor" if isinstance(learner, TransformedTargetRegressor) else "estimator"
    inner = learner.get_params(deep=False).get(name)
    if inner is None and isinstance(learner, TransformedTargetRegressor):
        return [LinearRegression()]
    return [] if inner is None or has_fit_parameter(learner, "sample_weight") else [inner]


def takes_weights(learner: BaseEstimator) -> bool:
    members = _members(learner)
    return all(map(takes_weights, members)) if members else has_fit_parameter(learner, "sample_weight")


def _weight_parameter(learner: BaseEstimator) -> str | None:
    """The ``fit`` keyword that gets weights to every final estimator without metadata routing, or None."""
    names = [_weight_parameter(member) for member in _members(learner)]
    if not names or None in names:
        return None if names else "sample_weight"
    if isinstance(learner, Pipeline):
        return f"{learner.steps[-1][0]}__{names[0]}"
    return None if isinstance(learner, _ENSEMBLES) and set(names) != {"sample_weight"} else names[0]


def _request_weights(learner: BaseEstimator) -> None:
    """Fill in unset metadata requests, so that predictors get the sample weights and transformers do not."""
    for part in _parts(learner):
        if not isinstance(part, BaseEstimator) or isinstance(part, Pipeline):
            continue
        if isinstance(part, _ENSEMBLES):  # An ensemble forwards weights in fit, but a search scores it as a whole.
            part.set_score_request(sample_weight=True)
            continue
        wants, routing = is_regressor(part) or is_classifier(part), get_routing_for_object(part)
        if isinstance(routing, MetadataRequest):
            if routing.fit.requests.get("sample_weight", False) is None:
                part.set_fit_request(sample_weight=wants)
            if routing.score.requests.get("sample_weight", False) is None:
                part.set_score_request(sample_weight=wants)
        elif has_fit_parameter(part, "sample_weight"):
            part.set_fit_request(sample_weight=wants)


@contextmanager
def _watching_missing(features: pd.DataFrame) -> Iterator[None]:
    """Turn a learner's NaN error into ``RefusesMissing``. Tags cannot tell whether a pipeline accepts NaN."""
    try:
        yield
    except ValueError as error:
        if any(word in str(error).lower() for word in ("nan", "missing")) and features.isna().any(axis=None):
            raise RefusesMissing(str(error)) from error
        raise


def fit_learner(
    learner: BaseEstimator, features: pd.DataFrame, target: Floats | Ints, weights: Floats | None, seed: int
) -> BaseEstimator:
    """Fit a clone of the learner, using ``seed`` for every ``random_state`` that is unset."""
    unset = [name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None]
    splitters = {name: seeded(value, seed) for name, value in learner.get_params().items() if name.endswith("cv")}
    learner = clone(learner).set_params(**dict.fromkeys(unset, seed), **splitters)
    with _watching_missing(features):
        if weights is None:
            return learner.fit(features, target)
        name = _weight_parameter(learner)
        is_requested = get_config()["enable_metadata_routing"] and bool(
            get_routing_for_object(learner).consumes("fit", ["sample_weight"])
        )
        routes = name is None or is_requested
        with config_context(enable_metadata_routing=routes):
            if routes:
                _request_weights(learner)
            return learner.fit(features, target, **{"sample_weight" if routes else str(name): weights / weights.mean()})


def predict(learner: BaseEstimator, features: pd.DataFrame) -> Floats:
    with _watching_missing(features):
        predicted = np.ravel(learner.predict(features)).astype(float)
        if not np.isfinite(predicted).all():
            raise InputError(f"{learner!r} predicted NaN or infinity. Check the covariates, and the learner's steps.")
    return predicted


def require_accepts_missing(learner: BaseEstimator, features: pd.DataFrame, names: Sequence[str]) -> None:
    """Raise :class:`RefusesMissing` unless the fitted learner can predict when the features ``names`` are NaN."""
    if names:
        example = features.iloc[:1]
        predict(learner, example.assign(**{name: example[name].mask([True]) for name in names}))


def out_of_fold(learners: Sequence[BaseEstimator], features: pd.DataFrame, folds: Ints) -> Floats:
    """Each example's prediction by the learner that did not see its fold."""
    predicted = np.zeros(len(features))
    for fold in np.unique(folds):
        predicted[folds == fold] = predict(learners[fold], features[folds == fold])
    return predicted


def weights_for(learner: BaseEstimator, weights: Floats, is_weighted: bool) -> Floats | None:
    """The weights to fit with, or None. Only user weights are required; precision weights may be dropped."""
    positive = weights[weights > 0]
    if not len(positive) or np.ptp(positive) <= 1e-12 * positive.max():
        return None
    if takes_weights(learner):
        return weights
    if is_weighted:
        raise InputError(f"{learner!r} takes no sample_weight. Use another learner, or drop the weights.")
    return None
