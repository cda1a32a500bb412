"""Finding the model in an unfitted pipeline, search or wrapper, and setting its parameters there."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skdid._learning.folds import FoldsByCluster
from skdid._panel.roles import as_list, picked_columns
from skdid._panel.table import Table, Vector
from skdid._types import Cluster, Column, Columns, Selector, Slopes
from skdid.base._model import ReadsRoles, Reporter
from skdid.base._step import Step
from skdid.exceptions import InputError


def parts_of(estimator: object) -> dict[str, object]:
    """The estimator, under the prefix ``""``, and all that is nested in it, each under the prefix of its parameters."""
    nested = estimator.get_params(deep=True) if isinstance(estimator, BaseEstimator) else {}
    return {"": estimator} | {f"{name}__": part for name, part in nested.items()}


def find_model(estimator: object) -> tuple[str, ReadsRoles] | None:
    """The last step that reads the column roles, and the prefix of its parameters."""
    found = {}
    for prefix, part in parts_of(estimator).items():
        if isinstance(part, FrozenEstimator) and find_model(part.estimator):
            raise InputError(
                f"A FrozenEstimator holds the {type(part.estimator).__name__}, so it cannot be fitted to these rows, "
                "and the uncertainty of its fit cannot be known. Pass the estimator itself."
            )
        if isinstance(part, ReadsRoles):
            found[prefix] = part
    outermost = [prefix for prefix in found if not any(prefix != other and prefix.startswith(other) for other in found)]
    return (outermost[-1], found[outermost[-1]]) if outermost else None


def require_model(estimator: object) -> tuple[str, ReadsRoles]:
    if (found := find_model(estimator)) is None:
        raise InputError(f"{estimator!r} holds no skdid imputer or estimator. Put a FixedEffectImputer in it.")
    return found


def model_parameters(estimator: object) -> dict[str, object]:
    """The parameters of the model that would do the fitting."""
    return require_model(estimator)[1].__skdid_model__().get_params(deep=False)


def with_model_parameters(estimator: BaseEstimator, **parameters: object) -> BaseEstimator:
    """A clone with the model's parameters set. A regressor's imputer that has one of its own gets it too."""
    prefix, model = require_model(estimator)
    own, changes = model.get_params(deep=True), {}
    for name, value in parameters.items():
        if name in own:
            changes[prefix + name] = value
        if own.get(f"imputer__{name}") is not None or (f"imputer__{name}" in own and name not in own):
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
    """Keep the model's selectors from picking a cluster column that the model itself is not told of."""
    if cluster is None:
        return estimator
    own = model_parameters(estimator)
    names = [name for name in ("covariates", "frozen_covariates", "slopes") if name in own]
    return with_model_parameters(estimator, **{name: hiding(own[name], cluster) for name in names})


def share_cluster(estimator: BaseEstimator, cluster: Cluster) -> BaseEstimator:
    """Hand a wrapper's clusters to the steps that deal folds, unless somebody else's step might drop the column."""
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
        if part.__skdid_takes_cluster__() and part.cluster is None and not (is_set and isinstance(part, ReadsRoles))
    ]
    return clone(estimator).set_params(**{f"{prefix}cluster": cluster for prefix in unset})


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
