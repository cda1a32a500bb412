"""Refitting a model on resampled rows. A refitter holds no fitted model, since it is sent to other processes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from skdid._compose.parameters import is_same
from skdid._compose.unwrap import FittedSteps, parts_of, unwrap
from skdid._learning.folds import FoldsByCluster
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel, ResampledReader, resample_table
from skdid._panel.roles import SOURCE_UNIT, Roles
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregator import BaseAggregator
from skdid.base._model import ImputedPanel, Model
from skdid.exceptions import InputError


@dataclass(frozen=True)
class Source:
    """The estimator and the raw input of the original fit."""

    estimator: BaseEstimator
    table: Table
    parameters: Mapping[str, Vector]
    """Copies of the keyword arguments to ``fit``."""
    only_weights: bool = True
    """Whether ``parameters`` holds only the model's weights, which the coded panel already has."""
    has_routing: bool = False
    """Whether metadata routing was on, which decided the names of the ``parameters``."""


class NewDates(NamedTuple):
    """For each row of a resample, another row of its period from which it takes its cohort and treatment."""

    rows: Ints
    columns: Collection[Column]
    """The columns derived from the cohort, which are copied from those rows too."""


class Refitter(Protocol):
    def refit(self, rows: Ints, new_units: Ints | None, dates: NewDates | None = None) -> FittedSteps:
        """Fit the given rows. ``new_units`` tells the copies of a unit apart."""


def refitter_for(steps: FittedSteps, source: Source) -> Refitter:
    panel = steps.panel_fit.panel
    # A role that an earlier step makes, such as estimated weights, must be made again.
    has_raw_roles = all(name in source.table for name in panel.roles.columns().values())
    needs_parameters = not source.only_weights and bool(steps.before or steps.transformers)
    if steps.is_tuned or not steps.fits_as_is or not has_raw_roles or needs_parameters:
        estimator = _for_resamples(source.estimator)
        _keep_folds(estimator, steps)
        return _FrameRefitter(replace(source, estimator=estimator), panel.outcome, panel.roles)
    before, after = ([clone(step) for step in part] for part in (steps.before, steps.transformers))
    return _PanelRefitter(steps.panel_fit.template(steps.model), panel, source.table if before else None, before, after)


@dataclass(frozen=True)
class _PanelRefitter:
    """Resamples the coded panel, so that the calendar, types, levels and folds stay as in the fit."""

    model: Model
    panel: Panel
    raw: Table | None
    before: Sequence[BaseEstimator]
    after: Sequence[BaseEstimator]

    def refit(self, rows: Ints, new_units: Ints | None, dates: NewDates | None = None) -> FittedSteps:
        panel = self.panel.resample(rows, new_units, None if dates is None else dates.rows)
        if dates is not None:
            panel = replace(panel, columns=_RedatedReader(self.panel, rows, new_units, dates))
        if self.raw is not None:
            raw = _resampled(self.raw, panel.roles, rows, new_units, dates)
            table = Table(_fit_in_turn(self.before, raw.to_native(), panel.outcome)[1])
            if SOURCE_UNIT in raw:
                table = Table(table.assign({SOURCE_UNIT: raw.column(SOURCE_UNIT)}))
            panel = panel.with_table(table)
        fit = self.model.__skdid_learn__(panel)
        fit.status.require_treated()
        if not (self.after and isinstance(fit, ImputedPanel)):
            return FittedSteps(self.model, fit)
        return FittedSteps(self.model, fit, after=_fit_in_turn(self.after, fit.imputation.to_frame(), panel.outcome)[0])


def _resampled(table: Table, roles: Roles, rows: Ints, new_units: Ints | None, dates: NewDates | None) -> Table:
    taken = resample_table(table, rows, roles.unit, new_units)
    if dates is None:
        return taken
    name = roles.treatment if roles.cohort is None else roles.cohort
    if name not in table:
        raise InputError(f"A step before the imputer makes {name!r}, so a placebo cannot change it. Make it first.")
    moved = [name, *(column for column in dates.columns if column in table)]
    return Table(taken.assign({column: table.column(column).take(dates.rows) for column in moved}))


class _RedatedReader(ResampledReader):
    """Reads a resample with a placebo's treatment dates, and with the columns derived from them."""

    def __init__(self, panel: Panel, rows: Ints, new_units: Ints | None, dates: NewDates) -> None:
        super().__init__(panel.columns, rows, panel.roles.unit, new_units)
        self._build = partial(_resampled, panel.table, panel.roles, rows, new_units, dates)
        self._moved, self._adopters = dates.columns, ResampledReader(panel.columns, dates.rows, panel.roles.unit, None)

    @cached_property
    def table(self) -> Table:
        return self._build()

    def labels(self, name: Column) -> Factor:
        return self._adopters.labels(name) if name in self._moved else super().labels(name)

    def covariate(self, name: Column, noun: str = "covariate") -> Floats | Factor:
        return self._adopters.covariate(name, noun) if name in self._moved else super().covariate(name, noun)

    def numbers(self, name: Column) -> Floats:
        return self._adopters.numbers(name) if name in self._moved else super().numbers(name)


def _fit_in_turn(steps: Sequence[BaseEstimator], frame: Data, y: Floats) -> tuple[list[BaseEstimator], Data]:
    pipeline = Pipeline([(f"step{number}", clone(step)) for number, step in enumerate(steps)])
    output = pipeline.fit_transform(frame, y)
    return [step for _, step in pipeline.steps], output


@dataclass(frozen=True)
class _FrameRefitter:
    """Resamples the raw frame and fits the whole estimator, as a search or a selector needs."""

    source: Source
    y: Floats
    roles: Roles

    def refit(self, rows: Ints, new_units: Ints | None, dates: NewDates | None = None) -> FittedSteps:
        table = _resampled(self.source.table, self.roles, rows, new_units, dates)
        parameters = {
            name: np.asarray(value)[rows] if np.shape(value)[:1] == self.y.shape else value
            for name, value in self.source.parameters.items()
        }
        with config_context(enable_metadata_routing=self.source.has_routing):
            steps = unwrap(clone(self.source.estimator).fit(table.to_native(), self.y[rows], **parameters))
        has_folds = "cv" in steps.model.get_params(deep=False)
        if new_units is not None and has_folds and SOURCE_UNIT not in steps.panel_fit.panel.table:
            raise InputError(
                f"A step before the imputer drops {SOURCE_UNIT}, so copies of a unit would fall on both sides of a "
                "fold. Let it pass, for example with remainder='passthrough'."
            )
        return steps


def _for_resamples(estimator: BaseEstimator) -> BaseEstimator:
    """A clone without disk caching or top-level aggregators, which could fail a whole draw over one lost term."""
    parts = parts_of(estimator)
    changes: dict[str, object] = {f"{prefix}memory": None for prefix in parts if isinstance(parts[prefix], Pipeline)}
    if isinstance(estimator, Pipeline):
        changes |= {name: "passthrough" for name, step in estimator.steps if isinstance(step, BaseAggregator)}
    return clone(estimator).set_params(**changes)


def _keep_folds(estimator: BaseEstimator, steps: FittedSteps) -> None:
    """Give the fit's folds to every step or search candidate of the same class and with the same ``cv``."""
    if not isinstance(fitted := steps.model, FoldsByCluster):
        return
    settings, folds = fitted.get_params(deep=False), steps.panel_fit.template(fitted).get_params(deep=False)["cv"]
    pending: list[object] = [estimator]
    while pending:
        part = pending.pop()
        if isinstance(part, type(fitted)):
            if is_same(part.get_params(deep=False)["cv"], settings["cv"]):
                part.set_params(cv=folds)
        elif isinstance(part, BaseEstimator):
            pending += part.get_params(deep=False).values()
        elif isinstance(part, Mapping | list | tuple):
            pending += part.values() if isinstance(part, Mapping) else part


def made_from_cohort(table: Table, panel: Panel, rows: Bools) -> list[Column]:
    """The columns that are functions of cohort and period on these ``rows``, but not of the period alone."""
    positions, present, roles = np.flatnonzero(rows), np.flatnonzero(panel.present), panel.roles.columns().values()
    # Where no two units share a cohort, every column would seem to follow from it.
    if panel.unit.seen(rows).sum() <= len(np.unique(panel.cohort.codes[positions])):
        return []
    by_cell, by_period = _first_alike(panel.grid.codes, positions), _first_alike(panel.period.codes, present)
    return [
        name
        for name in table.names
        if name not in roles
        and _agrees(table, name, positions, by_cell)
        and not _agrees(table, name, present, by_period)
    ]


def _first_alike(codes: Ints, rows: Ints) -> Ints:
    """For each of the ``rows``, the first of them with the same code."""
    _, first, group = np.unique(codes[rows], return_index=True, return_inverse=True)
    return rows[first[group]]


def _agrees(table: Table, name: Column, rows: Ints, others: Ints) -> bool:
    try:
        values = table.column(name)
        return bool(values.take(rows).reset_index(drop=True).equals(values.take(others).reset_index(drop=True)))
    except (TypeError, ValueError):  # No model reads a column that cannot be compared.
        return False


@dataclass(frozen=True)
class GroupMembers:
    """Members sorted by group. Group ``k`` is ``members[edges[k] : edges[k + 1]]``."""

    members: Ints
    edges: Ints

    @classmethod
    def of(cls, members: Ints, group: Ints, count: int) -> "GroupMembers":
        edges = np.append(0, np.cumsum(np.bincount(group, minlength=count)))
        return cls(members[np.argsort(group, kind="stable")], edges)

    def sizes(self, groups: Ints) -> Ints:
        return self.edges[groups + 1] - self.edges[groups]

    def take(self, groups: Ints) -> tuple[Ints, Ints]:
        """The members of these groups in turn, and for each the position of its group in ``groups``."""
        sizes = self.sizes(groups)
        position = np.repeat(np.arange(len(groups)), sizes)
        offsets = self.edges[groups] + sizes - np.cumsum(sizes)
        return self.members[offsets[position] + np.arange(len(position))], position
