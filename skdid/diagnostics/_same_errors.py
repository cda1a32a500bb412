"""Giving a changed model the standard errors of the one that the user fitted."""

from sklearn.base import BaseEstimator, clone

from skdid._compose.unwrap import FittedSteps, parts_of
from skdid._inference.wrapper import InferenceWrapper
from skdid._regressor import DiDRegressor
from skdid.base._imputer import BaseImputer
from skdid.base._model import Model


def with_same_errors(fitted: BaseEstimator, model: Model, steps: FittedSteps) -> BaseEstimator:
    """``model`` with the kind of standard errors that ``fitted`` has or, if it has none, the default kind."""
    parts = list(parts_of(fitted).values())
    if wrappers := [part for part in parts if isinstance(part, InferenceWrapper)]:
        wrapper = clone(wrappers[0]).set_params(estimator=model, cluster=steps.cluster)
        is_unseeded = wrapper.get_params(deep=False).get("random_state", 0) is None
        return wrapper.set_params(random_state=0) if is_unseeded else wrapper
    if not isinstance(model, BaseImputer):
        return model
    named = [part.inference for part in parts if isinstance(part, DiDRegressor) and part.inference is not None]
    return DiDRegressor(imputer=model, cluster=steps.cluster, inference=named[-1] if named else "auto")
