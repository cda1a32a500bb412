"""Finding skdid's parts inside a pipeline, a regressor or a search."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skdid._effects.parts import Estimates
from skdid._messages import listing
from skdid._panel.roles import picked_columns
from skdid._panel.table import Table
from skdid._steps.aggregator import BaseAggregator
from skdid._steps.fixed_effects import FixedEffectImputer
from skdid._steps.imputer import BaseImputer, with_columns
from skdid._steps.rows import COLUMNS, Rows
from skdid._steps.sample import Sample
from skdid.exceptions import InputError


def _steps(pipeline: Any) -> list[tuple[str, Any]]:
    return [(name, step) for name, step in pipeline.steps if step is not None and not isinstance(step, str)]


def model_path(estimator: Any) -> tuple[str, Any] | None:
    """The step that reads the column roles, and the prefix of its parameters."""
    if hasattr(estimator, "unit"):
        return "", estimator
    if isinstance(estimator, Pipeline):
        inner = _steps(estimator)
    else:
        inner = [("estimator", estimator.estimator)] if hasattr(estimator, "estimator") else []
    for name, step in reversed(inner):
        if found := model_path(step):
            return f"{name}__{found[0]}", found[1]
    return None


def require_model(estimator: Any) -> tuple[str, Any]:
    if (found := model_path(estimator)) is None:
        raise InputError(f"{estimator!r} holds no skdid imputer or estimator. Put a FixedEffectImputer in it.")
    return found


def without_inference(estimator: Any) -> Any:
    """A clone that spends no time on standard errors of its own."""
    prefix, model = require_model(estimator)
    return clone(estimator).set_params(**{f"{prefix}inference": None} if hasattr(model, "inference") else {})


@dataclass
class _Hiding:
    """A column selector that does not see one column."""

    selector: Any
    column: Any

    def __call__(self, frame: pd.DataFrame) -> Any:
        table = Table(frame)
        known = self.column in table or isinstance(self.column, int)
        visible = frame.drop(columns=[table.resolve(self.column)], errors="ignore") if known else frame
        return picked_columns(self.selector, visible)


def hiding(columns: Any, cluster: Any) -> Any:
    """``columns``, or a mapping to columns, with the cluster hidden from any selector."""
    if isinstance(columns, Mapping):
        return {key: hiding(value, cluster) for key, value in columns.items()}
    return _Hiding(columns, cluster) if callable(columns) and cluster is not None else columns


def hide_cluster(estimator: Any, cluster: Any) -> Any:
    """Keep the model's selectors from picking a cluster column that the model itself is not told of."""
    prefix, model = require_model(estimator)
    names = [name for name in ("covariates", "frozen_covariates", "slopes") if hasattr(model, name)]
    changed = {prefix + name: hiding(getattr(model, name), cluster) for name in names if cluster is not None}
    return estimator.set_params(**changed)


def without_aggregators(estimator: Any) -> Any:
    """A clone for refits, in which one aggregator's lost terms cannot stop the others from being taken."""
    if not isinstance(estimator, Pipeline):
        return estimator
    names = [name for name, step in estimator.steps if isinstance(step, BaseAggregator)]
    return clone(estimator).set_params(**dict.fromkeys(names, "passthrough"))


def fit_parameters(estimator: Any, sample_weight: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """``sample_weight`` under the name by which it reaches the imputer, with metadata routing on or off."""
    if sample_weight is None:
        return dict(given)
    prefix = ""
    while not get_config()["enable_metadata_routing"] and not hasattr(estimator, "unit"):
        if hasattr(estimator, "candidates"):
            break
        if isinstance(estimator, Pipeline):
            name = require_model(estimator)[0].partition("__")[0]
            prefix, estimator = f"{prefix}{name}__", estimator[name]
        else:
            estimator = estimator.estimator
    return {**given, f"{prefix}sample_weight": sample_weight}


@dataclass
class Parts:
    """A fitted model taken apart."""

    model: Any
    """An imputer, or an estimator from ``skdid.estimators``."""
    cluster: Any = None
    after: list[Any] = field(default_factory=list)
    """The steps that follow the imputer."""
    before: list[Any] = field(default_factory=list)
    is_tuned: bool = False
    selected: list[Any] | None = None

    @classmethod
    def of(cls, fitted: Any) -> "Parts":
        if isinstance(fitted, Pipeline):
            steps = [step for _, step in _steps(fitted)]
            place = max(place for place, step in enumerate(steps) if model_path(step))
            parts = cls.of(steps[place])
            return replace(parts, after=parts.after + steps[place + 1 :], before=steps[:place] + parts.before)
        if hasattr(fitted, "best_estimator_"):
            parts = cls.of(fitted.best_estimator_)
            covariates = parts.sample.panel.select(getattr(parts.model, "covariates", None))
            return replace(parts, is_tuned=True, selected=covariates)
        if hasattr(fitted, "unit"):
            check_is_fitted(fitted)
            return cls(getattr(fitted, "imputer_", fitted), getattr(fitted, "cluster", None))
        if hasattr(fitted, "estimator_"):
            parts = cls.of(fitted.estimator_)
            return replace(parts, cluster=parts.cluster if fitted.cluster is None else fitted.cluster)
        raise InputError(
            f"This {type(fitted).__name__} holds no fitted skdid model. Fit it; a search needs refit=True."
        )

    @property
    def sample(self) -> Sample:
        return self.model._sample

    @property
    def aggregators(self) -> list[BaseAggregator]:
        return [step for step in self.after if isinstance(step, BaseAggregator)]

    @property
    def is_imputer(self) -> bool:
        return isinstance(self.model, BaseImputer)

    @property
    def is_plain_linear(self) -> bool:
        """Whether a refit is nothing but least squares and aggregation."""
        only_aggregators = len(self.aggregators) == len(self.after)
        return type(self.model) is FixedEffectImputer and only_aggregators and not (self.before or self.is_tuned)

    @property
    def rows(self) -> Rows:
        rows = self.model._fitted.rows
        return rows if len(self.aggregators) == len(self.after) else replace(rows, get_table=self._table_at_end)

    def _table_at_end(self) -> Table:
        """The frame that the last aggregator sees, with any columns that steps after the imputer added."""
        frame = start = with_columns(self.model._fitted)
        for step in self.after:
            frame = step.transform(frame)
        if changed := _changed(Table(start), Table(frame), COLUMNS):
            raise InputError(f"A step after the imputer changed {listing(changed)}. Steps there may only add columns.")
        return Table(frame)

    def estimates(self, aggregator: BaseAggregator) -> Estimates:
        if self.is_imputer:
            return aggregator._aggregate(self.rows).estimates
        return self.model._estimates(aggregator)

    def check_roles(self, raw: Table) -> None:
        """Resampling and clustering read the raw rows, so the imputer must have seen the same roles."""
        panel = self.sample.panel
        if len(self.aggregators) < len(self.after):
            self._table_at_end()
        if not self.before:
            return
        raw.resolve(panel.roles.unit)
        names = [name for name in panel.roles.columns().values() if name in raw]
        if changed := _changed(raw, panel.table, names):
            raise InputError(
                f"A step before the imputer changed the role column {listing(changed)}. Let role columns pass "
                "through untouched, for example with ColumnTransformer(..., remainder='passthrough')."
            )


def _changed(before: Table, after: Table, names: Any) -> list[Any]:
    def same(name: Any) -> bool:
        if name not in after or len(before) != len(after):
            return False
        old, new = (table.column(name).reset_index(drop=True) for table in (before, after))
        if old.equals(new):
            return True
        absent = pd.isna(old).to_numpy()
        return np.array_equal(absent, pd.isna(new)) and np.array_equal(*(s[~absent].astype(object) for s in (old, new)))

    return [name for name in names if not same(name)]
