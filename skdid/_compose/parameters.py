"""Reading and setting the model's parameters inside an unfitted pipeline, search or wrapper."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from skdid._compose.unwrap import Reporter, find_model, parts_of
from skdid._imputers.auto.imputer import AutoImputer
from skdid._imputers.linear.fixed_effects import FixedEffectImputer
from skdid._imputers.settings import is_same, with_settings
from skdid._learning.folds import FoldsByCluster
from skdid._panel.roles import as_list, picked_columns
from skdid._panel.table import Table, Vector
from skdid._types import Cluster, Column, Columns, Selector, Slopes
from skdid.base._imputer import BaseImputer
from skdid.base._model import Model, ReadsRoles
from skdid.base._step import Step
from skdid.exceptions import InputError


def require_model(estimator: object) -> tuple[str, ReadsRoles]:
    if (found := find_model(estimator)) is None:
        raise InputError(f"{estimator!r} holds no skdid imputer or estimator. Put a FixedEffectImputer in it.")
    return found


def model_to_fit(reader: ReadsRoles) -> Model:
    """The model that does the fitting. For a regressor, it is a clone of its imputer with the regressor's settings."""
    if isinstance(reader, Model):
        return reader
    given = reader.get_params(deep=False)
    if (imputer := given["imputer"]) is None or is_same(imputer, "auto"):
        return with_settings(FixedEffectImputer() if imputer is None else AutoImputer(), given, "DiDRegressor")
    if not isinstance(imputer, BaseImputer):
        raise InputError(
            f"imputer must be 'auto', or an instance of one of skdid's imputers or of a subclass of "
            f"skdid.base.BaseImputer; got {imputer!r}. A scikit-learn regressor goes inside CrossFitImputer."
        )
    return with_settings(clone(imputer), given, "DiDRegressor")


def model_parameters(estimator: object) -> dict[str, object]:
    """The parameters of the model that would do the fitting."""
    return model_to_fit(require_model(estimator)[1]).get_params(deep=False)


def with_model_parameters(estimator: BaseEstimator, **parameters: object) -> BaseEstimator:
    """A clone with the model's parameters set, also on a regressor's imputer that sets or alone takes them."""
    prefix, model = require_model(estimator)
    settings, changes = model.get_params(deep=True), {}
    for name, value in parameters.items():
        if name in settings:
            changes[prefix + name] = value
        if settings.get(f"imputer__{name}") is not None or (f"imputer__{name}" in settings and name not in settings):
            changes[f"{prefix}imputer__{name}"] = value
    return clone(estimator).set_params(**changes)


def without_inference(estimator: BaseEstimator) -> BaseEstimator:
    """A clone that gives no standard errors of its own."""
    return with_model_parameters(estimator, inference=None)


@dataclass(frozen=True)
class _Hiding:
    """A column selector that does not see one column."""

    selector: Selector
    column: Column

    def __call__(self, frame: pd.DataFrame) -> list[Column]:
        table = Table(frame)
        known = self.column in table or isinstance(self.column, int)
        visible = frame.drop(columns=[table.resolve(self.column)], errors="ignore") if known else frame
        return picked_columns(self.selector, visible)


def hiding(columns: Columns | Slopes, cluster: Cluster) -> Columns | Slopes:
    """``columns``, or a mapping to columns, with the cluster hidden from any selector."""
    if isinstance(columns, Mapping):
        return {key: hiding(value, cluster) for key, value in columns.items()}
    for column in as_list(cluster):
        columns = _Hiding(columns, column) if callable(columns) else columns
    return columns


def hide_cluster(estimator: BaseEstimator, cluster: Cluster) -> BaseEstimator:
    """Keep the model's column selectors from picking the cluster column as a covariate."""
    if cluster is None:
        return estimator
    settings = model_parameters(estimator)
    names = [name for name in ("covariates", "frozen_covariates", "slopes") if name in settings]
    return with_model_parameters(estimator, **{name: hiding(settings[name], cluster) for name in names})


def share_cluster(estimator: BaseEstimator, cluster: Cluster) -> BaseEstimator:
    """Pass a wrapper's clusters to the steps that make folds, unless a third-party step might drop the column."""
    parts = parts_of(estimator)
    takers = {prefix: part for prefix, part in parts.items() if isinstance(part, FoldsByCluster)}
    outside = [part for prefix, part in parts.items() if not prefix.startswith(tuple(takers))]
    steps = [step for part in outside if isinstance(part, Pipeline) for _, step in part.steps]
    if cluster is None or not takers or not all(isinstance(step, Step | ReadsRoles | Pipeline) for step in steps):
        return estimator
    # A regressor hands its own clusters to its imputer.
    is_set = model_parameters(estimator).get("cluster") is not None
    unset = [
        prefix
        for prefix, part in takers.items()
        if _needs_clusters(part) and not (is_set and isinstance(part, ReadsRoles))
    ]
    return clone(estimator).set_params(**{f"{prefix}cluster": cluster for prefix in unset})


def _needs_clusters(part: BaseEstimator) -> bool:
    """Whether a step lacks clusters and needs them. Only analytic errors do, and ``propensity=None`` has none."""
    return part.cluster is None and part.get_params(deep=False).get("propensity", "auto") is not None


def weights_as_parameters(estimator: BaseEstimator, sample_weight: Vector | None) -> dict[str, Vector]:
    """``sample_weight`` under the name by which it reaches the model, with metadata routing on or off."""
    if sample_weight is None:
        return {}
    prefix = ""
    # Without routing, a pipeline needs the step's name. A search passes names on as they are.
    while not get_config()["enable_metadata_routing"] and not isinstance(estimator, ReadsRoles | Reporter):
        name = require_model(estimator)[0].partition("__")[0]
        prefix += f"{name}__" if isinstance(estimator, Pipeline) else ""
        estimator = estimator.get_params()[name]
    return {f"{prefix}sample_weight": sample_weight}
