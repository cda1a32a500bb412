"""Finding the model in a pipeline, regressor, search or wrapper, with the steps before and after it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skdid._aggregators.named import By, rule_for
from skdid._effects.effects import Effects
from skdid._messages import listing
from skdid._panel.table import Data, Table
from skdid._types import Cluster, Column
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._aggregator import BaseAggregator
from skdid.base._imputation import DID_COLUMNS
from skdid.base._model import Fit, ImputedPanel, Model, PanelFit, ReadsRoles, defining_class
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.exceptions import InputError


class Reporter:
    """An estimator that has ``effects_`` and ``aggregate``, with standard errors of its own kind."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __skdid_steps__(self) -> "FittedSteps":
        raise NotImplementedError

    def aggregate(self, by: By = "att", **options: object) -> Effects:
        """Any aggregation of the same fit, with the same kind of standard errors.

        Parameters
        ----------
        by : {"att", "dynamic", "cohort", "calendar", "cohort_time", "exit"} or aggregator
            Which averages to take. One that the method does not define is refused.
        **options
            Parameters of that aggregator, as in ``aggregate("dynamic", window=(-5, 5))``.
        """
        rule, report = rule_for(by, **options), self.__skdid_steps__().report
        assert report is not None
        return report(rule)

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row: control, treated, held_out, missing or not_identified."""
        return self.__skdid_steps__().fit.row_status()


@runtime_checkable
class Transformer(Protocol):
    def transform(self, X: Data) -> Data: ...


@runtime_checkable
class Search(Protocol):
    """scikit-learn's searches, and those of other libraries, after a fit with ``refit=True``."""

    best_estimator_: BaseEstimator


@dataclass(frozen=True)
class FittedSteps:
    model: Model
    fit: Fit
    cluster: Cluster = None
    before: Sequence[Transformer] = ()
    after: Sequence[Transformer] = ()
    """The steps that follow the model, with nested pipelines flattened."""
    selected: Sequence[Column] | None = None
    """The model's covariates, if a search or a selector chose the model."""
    candidates: Sequence[Column] = ()
    report: Callable[[Rule | None], Effects] | None = None
    """Gives a rule's effects (``effects_`` for None), with the estimator's own standard errors if it has any."""

    def as_chosen(self, candidates: Sequence[Column] = ()) -> "FittedSteps":
        covariates = self.panel_fit.panel.select(self.model.get_params(deep=False).get("covariates"))
        return replace(self, selected=covariates, candidates=candidates)

    @property
    def is_tuned(self) -> bool:
        return self.selected is not None

    @property
    def panel_fit(self) -> PanelFit:
        return self.fit.with_rows("This")

    def imputed(self, purpose: str) -> ImputedPanel:
        fit = self.fit.with_rows(purpose)
        if not isinstance(fit, ImputedPanel):
            raise InputError(
                f"{purpose} needs a model of Y(0), and {type(self.model).__name__} imputes none. Pass a DiDRegressor, "
                "or a pipeline with an imputer."
            )
        return fit

    @property
    def aggregators(self) -> list[BaseAggregator]:
        return [step for step in self.after if isinstance(step, BaseAggregator)]

    @property
    def transformers(self) -> list[Transformer]:
        """The steps after the model that are not aggregators."""
        return [step for step in self.after if not isinstance(step, BaseAggregator)]

    @property
    def final_rule(self) -> Rule:
        """The last aggregator's rule, or else the rule for the overall effect."""
        return rule_for(self.aggregators[-1] if self.aggregators else "att")

    @property
    def is_plain_linear(self) -> bool:
        """Whether a refit is nothing but least squares and aggregation."""
        is_linear = isinstance(self.fit, ImputedPanel) and self.fit.imputation.least_squares is not None
        return is_linear and self.is_plain

    @property
    def is_plain(self) -> bool:
        """Whether a refit is nothing but the model and aggregation, so that a shortcut may stand in for it."""
        return self.fits_as_is and not (self.before or self.transformers or self.is_tuned)

    @property
    def fits_as_is(self) -> bool:
        """Whether no subclass overrides the model's ``fit``, so that a refit can call ``__skdid_learn__`` directly."""
        return defining_class(type(self.model), "fit") is defining_class(type(self.model), "__skdid_fitted__")

    @cached_property
    def rows(self) -> RowEffects:
        """The imputer's rows, with any columns that later steps add."""
        fit = self.imputed("A step after the model")
        if not self.transformers:
            return fit.imputation.rows
        read_columns = partial(fit.panel.columns.over, self._table_at_end(fit))
        return replace(fit.imputation.rows, read_columns=read_columns)

    def _table_at_end(self, fit: ImputedPanel) -> Table:
        frame = start = at_aggregator = fit.imputation.to_frame()
        for step in self.after:
            if isinstance(step, BaseAggregator):
                at_aggregator = frame
            else:
                frame = step.transform(frame)
        end, seen = Table(frame), Table(at_aggregator)
        changed = _changed(Table(start), end, DID_COLUMNS)
        if self.aggregators and at_aggregator is not frame:
            read = self.final_rule.columns
            changed += _changed(seen, end, seen.names if read is None else map(seen.resolve, read))
        if changed:
            raise InputError(f"A step after the imputer changed {listing(changed)}. Steps there may only add columns.")
        return end

    def aggregate(self, rule: Rule) -> Aggregation:
        return aggregate(rule, self.rows) if self.transformers else self.fit.aggregate(rule)

    def check_roles(self, raw: Table) -> None:
        """Resampling and clustering read the raw rows, so the model must have seen the same roles."""
        if not self.before:
            return
        panel = self.panel_fit.panel
        raw.resolve(panel.roles.unit)
        if changed := _changed(raw, panel.table, [name for name in panel.roles.columns().values() if name in raw]):
            raise InputError(
                f"A step before the imputer changed the role column {listing(changed)}. Let role columns pass "
                "through untouched, for example with ColumnTransformer(..., remainder='passthrough')."
            )


def unwrap(fitted: object) -> FittedSteps:
    """Find the model in a fitted pipeline, regressor, search or wrapper."""
    if isinstance(fitted, FrozenEstimator):
        return unwrap(fitted.estimator)
    if isinstance(fitted, Reporter):
        return fitted.__skdid_steps__()
    if isinstance(fitted, Model):
        return FittedSteps(fitted, fitted.__skdid_fitted__(), fitted.get_params(deep=False).get("cluster"))
    if isinstance(fitted, Search):
        return unwrap(fitted.best_estimator_).as_chosen()
    if not isinstance(fitted, Pipeline):
        raise InputError(
            f"This {type(fitted).__name__} holds no fitted skdid model. Fit it; a search needs refit=True; and only "
            "a Pipeline or a search may hold the model."
        )
    steps = list(_flattened(fitted))
    if not (positions := [position for position, step in enumerate(steps) if find_model(step)]):
        raise InputError("This Pipeline holds no skdid imputer or estimator. Put a FixedEffectImputer in it.")
    before, inner, after = steps[: positions[-1]], unwrap(steps[positions[-1]]), steps[positions[-1] + 1 :]
    for step in after:
        _check_follower(step)
    return replace(inner, before=[*before, *inner.before], after=[*inner.after, *after])


def _flattened(pipeline: Pipeline) -> Iterator[Transformer]:
    for _, step in pipeline.steps:
        if isinstance(step, Pipeline):
            yield from _flattened(step)
        elif step is not None and not isinstance(step, str):
            yield step


def _check_follower(step: object) -> None:
    if isinstance(step, BaseAggregator):
        return
    if hidden := [part for part in parts_of(step).values() if isinstance(part, BaseAggregator)]:
        raise InputError(
            f"{type(hidden[0]).__name__} lies inside a {type(step).__name__}, where skdid cannot tell what it sees. "
            "Make it a step of the pipeline itself."
        )
    if not isinstance(step, Transformer):
        raise InputError(
            f"{type(step).__name__} follows the imputer, but only aggregators and transformers that add columns may."
        )


def _changed(before: Table, after: Table, names: Iterable[Column]) -> list[Column]:
    def is_same(name: Column) -> bool:
        if name not in after or len(before) != len(after):
            return False
        old, new = (table.column(name).reset_index(drop=True) for table in (before, after))
        if old.equals(new):
            return True
        absent = pd.isna(old).to_numpy()
        return np.array_equal(absent, pd.isna(new)) and np.array_equal(*(s[~absent].astype(object) for s in (old, new)))

    return [name for name in names if not is_same(name)]


def parts_of(estimator: object) -> dict[str, object]:
    """The estimator and everything nested in it, keyed by parameter prefix. The estimator's own is ``""``."""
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
