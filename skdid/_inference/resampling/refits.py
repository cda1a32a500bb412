"""Estimates on resampled clusters: from per-cluster sums where that is exact, and otherwise by refitting."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd

from skdid._codes import nests
from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Estimates
from skdid._inference.clusters import Clusters
from skdid._inference.limits import check_refits
from skdid._inference.resampling.batches import in_batches, with_progress
from skdid._inference.resampling.pooling import pool
from skdid._inference.resampling.recounts import Recounts
from skdid._inference.resampling.refitters import Refitter, Source, refitter_for
from skdid._linear.cluster_sums import ClusterSums, nested_fit
from skdid._messages import counted, repeating
from skdid._two_stage import check_scores
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._imputer_fit import ImputedPanel
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._status import TREATED
from skdid.exceptions import NotIdentifiedError

_MAX_KEPT_CELLS = 2_000_000


class Plan(Protocol):
    """A sequence of resamples."""

    @property
    def count(self) -> int: ...

    @property
    def makes_copies(self) -> bool: ...

    def clusters(self, number: int) -> Ints:
        """The clusters in one resample."""

    def totals(self, sums: ClusterSums) -> Iterator[Floats]:
        """Every resample's total of the cluster sums, in batches."""


@dataclass(frozen=True)
class Resampled:
    """One row of estimates per resample, NaN where it has lost a term."""

    values: Floats
    failures: Sequence[ValueError] = ()
    """Why resamples were lost, where that was not for want of identified rows."""

    @property
    def notes(self) -> list[str]:
        if not self.failures:
            return []
        return [f"{counted(len(self.failures), 'resample')} could not be estimated. The first said: {self.failures[0]}"]


@dataclass(frozen=True)
class _Draw:
    values: Floats
    error: ValueError | None = None
    cells: RowEffects | None = None
    """The refit's sums by cell, from which any average by timing follows."""
    selected: Sequence[Column] | None = None


def on_terms(found: Estimates, full: Estimates) -> Floats:
    """A resample that lacks a baseline level estimates something else."""
    if found.omitted != full.omitted:
        return np.full(len(full.values), np.nan)
    values = found.values.reindex(full.values.index)
    # A cumulative term that has lost its own rows still covers those before it.
    return (values.ffill() if full.cumulative else values).to_numpy()


@dataclass(frozen=True)
class _Job:
    refitter: Refitter
    plan: Plan
    rows_by_cluster: Ints
    edges: Ints
    units: Ints | None
    """Each row's unit, if the copies of a cluster are to get units of their own."""
    keeps_cells: bool

    def run(self, numbers: Iterable[int], rule: Rule, full: Estimates) -> list[_Draw]:
        with repeating():
            return [self._draw(self.plan.clusters(number), rule, full) for number in numbers]

    def _draw(self, clusters: Ints, rule: Rule, full: Estimates) -> _Draw:
        sizes = np.diff(self.edges)[clusters]
        first_place = np.cumsum(sizes) - sizes
        rows = self.rows_by_cluster[np.repeat(self.edges[clusters] - first_place, sizes) + np.arange(sizes.sum())]
        new_units = None
        if self.units is not None:
            copy = np.repeat(np.arange(len(sizes)), sizes)
            new_units = pd.factorize(copy * len(self.units) + self.units[rows])[0]
        draw = _Draw(np.full(len(full.values), np.nan))
        try:
            steps = self.refitter.refit(rows, new_units)
            draw = replace(draw, selected=steps.selected)
            if self.keeps_cells:
                draw = replace(draw, cells=steps.rows.cell_sums().as_rows(steps.rows.timing))
            return replace(draw, values=on_terms(steps.aggregate(rule.take(rows)).estimates, full))
        except ValueError as error:
            # The whole sample was fitted, so the cause is something that this resample lacks. It is reported.
            return replace(draw, error=error.with_traceback(None))


def _from_cells(draw: _Draw, rule: Rule, full: Estimates) -> _Draw:
    lost = np.full(len(full.values), np.nan)
    if draw.cells is None:
        return _Draw(lost, draw.error)
    try:
        return _Draw(on_terms(aggregate(rule, draw.cells).estimates, full))
    except NotIdentifiedError as error:
        return _Draw(lost, error)


def _collect(draws: Sequence[_Draw]) -> Resampled:
    errors = [draw.error for draw in draws if draw.error is not None]
    failures = [error for error in errors if not isinstance(error, NotIdentifiedError)]
    return Resampled(np.array([draw.values for draw in draws]), failures)


class Refits:
    """The estimates of any aggregation in each resample of a plan."""

    def __init__(
        self,
        steps: FittedSteps,
        source: Source,
        clusters: Clusters,
        plan: Plan,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        clusters.require_one_way("The jackknife, like the bootstrap,")
        self._steps, self._source, self._clusters, self._plan = steps, source, clusters, plan
        self._n_jobs, self._verbose = n_jobs, verbose
        self._first_round: list[_Draw] = []
        self._known: list[tuple[Rule, Resampled]] = []
        self._pooled_by_timing: tuple[FittedSteps, Refits] | None = None

    @property
    def selections(self) -> list[Sequence[Column]]:
        """The covariates that a search or a selector chose in each resample."""
        return [draw.selected for draw in self._first_round if draw.selected is not None]

    def estimates(self, aggregation: Aggregation) -> Resampled:
        check_scores(self._plan.count, len(aggregation.estimates.values), aggregation.stage.n_rows)
        if (sums := self._cluster_sums(aggregation)) is not None:
            return self._from_sums(sums, aggregation)
        for known, result in self._known:
            if known == aggregation.rule:
                return result
        result = self._without_sums(aggregation)
        self._known.append((aggregation.rule, result))
        return result

    def _without_sums(self, aggregation: Aggregation) -> Resampled:
        """By the cheapest of the other exact routes."""
        rule, full = aggregation.rule, aggregation.estimates
        if (recounted := self._from_recounts(aggregation)) is not None:
            return recounted
        if self._first_round and self._job.keeps_cells and rule.by_timing:
            return _collect([_from_cells(draw, rule, full) for draw in self._first_round])
        if (pooled := self._from_pooled_rows(aggregation)) is not None:
            return pooled
        draws = self._refit(np.arange(self._plan.count), aggregation)
        result = _collect(draws)
        if len(result.failures) == len(draws):
            raise result.failures[0]
        self._first_round = self._first_round or draws
        return result

    def _from_pooled_rows(self, aggregation: Aggregation) -> Resampled | None:
        rule = aggregation.rule
        if rule.by_timing and self._pooled_by_timing is not None:
            steps, refits = self._pooled_by_timing
            return refits.estimates(steps.aggregate(rule))
        if (pooled := pool(self._steps, self._clusters, aggregation)) is None:
            return None
        refits = Refits(pooled.steps, self._source, pooled.clusters, self._plan, self._n_jobs, self._verbose)
        if rule.by_timing:
            self._pooled_by_timing = pooled.steps, refits
        return refits.estimates(pooled.steps.aggregate(pooled.rule))

    @cached_property
    def _units_nest(self) -> bool:
        panel = self._steps.panel_fit.panel
        rows = slice(None) if panel.present.all() else panel.present
        return nests(panel.unit.codes[rows], panel.unit.size, self._clusters.factor.codes[rows])

    def _cluster_sums(self, aggregation: Aggregation) -> ClusterSums | None:
        stage, rows = aggregation.stage, aggregation.rows
        if not (self._steps.is_plain_linear and self._units_nest):
            return None
        imputation = self._steps.imputed("Resampling").imputation
        assert imputation.least_squares is not None
        n_sums = stage.n_terms if stage.is_means else stage.n_terms**2
        fit = nested_fit(imputation.least_squares, self._clusters.columns, imputation.status.used, n_sums)
        return (
            None if fit is None else ClusterSums(fit, rows.effect, rows.kind == TREATED, stage, self._clusters.columns)
        )

    def _from_sums(self, sums: ClusterSums, aggregation: Aggregation) -> Resampled:
        totals = with_progress(self._plan.totals(sums), self._plan.count, self._verbose)
        return self._completed([sums.solve(batch) for batch in totals], aggregation)

    def _from_recounts(self, aggregation: Aggregation) -> Resampled | None:
        recounts = Recounts.offered(self._steps, self._clusters, aggregation)
        if recounts is None or not (self._units_nest and self._copies_are_new_units):
            return None
        check_refits(self._plan.count, aggregation.stage.n_rows, self._n_jobs)
        batches = with_progress(recounts.batches(self._plan.count), self._plan.count, self._verbose)
        return self._completed(
            [recounts.solve(list(map(self._plan.clusters, batch))) for batch in batches], aggregation
        )

    @property
    def _copies_are_new_units(self) -> bool:
        roles = self._steps.panel_fit.panel.roles
        return roles.unit != roles.cohort

    def _completed(self, batches: Sequence[tuple[Floats, Bools]], aggregation: Aggregation) -> Resampled:
        """The estimates that came without refits, and real refits for the resamples that are marked."""
        values = np.concatenate([estimates for estimates, _ in batches])
        singular = np.flatnonzero(np.concatenate([loses_rank for _, loses_rank in batches]))
        if not len(singular):
            return Resampled(values)
        refitted = _collect(self._refit(singular, aggregation))
        values[singular] = refitted.values
        return Resampled(values, refitted.failures)

    @cached_property
    def _job(self) -> _Job:
        steps, factor, panel = self._steps, self._clusters.factor, self._steps.panel_fit.panel
        edges = np.append(0, np.cumsum(np.bincount(factor.codes, minlength=factor.size)))
        relabels = self._plan.makes_copies and self._units_nest and self._copies_are_new_units
        keeps_cells = isinstance(steps.fit, ImputedPanel) and (
            np.count_nonzero(steps.rows.cells.count) * self._plan.count <= _MAX_KEPT_CELLS
        )
        refitter, order = refitter_for(steps, self._source), np.argsort(factor.codes, kind="stable")
        return _Job(refitter, self._plan, order, edges, panel.unit.codes if relabels else None, bool(keeps_cells))

    def _refit(self, numbers: Ints, aggregation: Aggregation) -> list[_Draw]:
        check_refits(len(numbers), aggregation.stage.n_rows, self._n_jobs)
        task = partial(self._job.run, rule=aggregation.rule, full=aggregation.estimates)
        return in_batches(task, numbers, self._n_jobs, self._verbose)
