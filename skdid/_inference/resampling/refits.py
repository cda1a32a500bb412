"""Estimates on resampled clusters: by the fit's own shortcut if it has one, and otherwise by refitting."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Estimates
from skdid._inference.clusters import Clusters
from skdid._inference.resampling.refitters import GroupMembers, Refitter, Source, refitter_for
from skdid._limits import check_refits, check_scores
from skdid._messages import counted, repeating
from skdid._types import Column, Floats, Ints
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._model import ImputedPanel
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._shortcuts import PooledRows, Replicator, Resamples
from skdid.exceptions import NotIdentifiedError

_MAX_KEPT = 2_000_000
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Resampled:
    """One row of estimates per resample, NaN where it has lost a term."""

    values: Floats
    failures: Sequence[ValueError] = ()
    """The errors of failed resamples, other than ``NotIdentifiedError``."""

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
    """Align a resample's estimates with the full sample's terms. All are NaN if its baseline levels differ."""
    if found.omitted != full.omitted:
        return np.full(len(full.values), np.nan)
    values = found.values.reindex(full.values.index)
    # A cumulative term that has lost its own rows still covers those before it.
    return (values.ffill() if full.cumulative else values).to_numpy()


@dataclass(frozen=True)
class _Job:
    refitter: Refitter
    plan: Resamples
    rows_by_cluster: GroupMembers
    units: Ints | None
    """Each row's unit, if the copies of a cluster are to get units of their own."""
    keeps_cells: bool

    def run(self, numbers: Iterable[int], rule: Rule, full: Estimates) -> list[_Draw]:
        with repeating():
            return [self._draw(self.plan.clusters(number), rule, full) for number in numbers]

    def _draw(self, clusters: Ints, rule: Rule, full: Estimates) -> _Draw:
        rows, copy = self.rows_by_cluster.take(clusters)
        new_units = None if self.units is None else pd.factorize(copy * len(self.units) + self.units[rows])[0]
        draw = _Draw(np.full(len(full.values), np.nan))
        try:
            steps = self.refitter.refit(rows, new_units)
            draw = replace(draw, selected=steps.selected)
            if self.keeps_cells:
                draw = replace(draw, cells=steps.rows.cell_sums().as_rows(steps.rows.timing))
            return replace(draw, values=on_terms(steps.aggregate(rule.take(rows)).estimates, full))
        except ValueError as error:
            # The full sample did fit, so this resample lacks something. Keep the error for the result's notes.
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
        plan: Resamples,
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
        for known, result in self._known:
            if known == aggregation.rule:
                return result
        result = self._estimates(aggregation)
        if result.values.size <= _MAX_KEPT:
            self._known.append((aggregation.rule, result))
        return result

    def _estimates(self, aggregation: Aggregation) -> Resampled:
        rule, steps = aggregation.rule, self._steps
        if rule.by_timing and self._pooled_by_timing is not None:
            pooled, refits = self._pooled_by_timing
            return refits.estimates(pooled.aggregate(rule))
        shortcut = steps.panel_fit.shortcut(aggregation, self._clusters.factor) if steps.is_plain else None
        if isinstance(shortcut, Replicator):
            return self._replicated(shortcut, aggregation)
        if self._first_round and self._job.keeps_cells and rule.by_timing:
            return _collect([_from_cells(draw, rule, aggregation.estimates) for draw in self._first_round])
        if shortcut is not None:
            return self._from_pooled_rows(shortcut, rule)
        draws = self._refit(np.arange(self._plan.count), aggregation)
        result = _collect(draws)
        if len(result.failures) == len(draws):
            raise result.failures[0]
        self._first_round = self._first_round or draws
        return result

    def _replicated(self, replicator: Replicator, aggregation: Aggregation) -> Resampled:
        """The replicator's estimates, with real refits for the resamples that it cannot serve."""
        if replicator.work_grows_with_rows:
            check_refits(self._plan.count, aggregation.stage.n_rows, self._n_jobs)
        batches = []
        with progress_bar(self._plan.count, self._verbose) as bar:
            for batch in replicator.estimates(self._plan):
                batches.append(batch)
                bar.update(len(batch[0]))
        values, needs_refit = map(np.concatenate, zip(*batches, strict=True))
        if not needs_refit.any():
            return Resampled(values)
        refitted = _collect(self._refit(np.flatnonzero(needs_refit), aggregation))
        values[needs_refit] = refitted.values
        return Resampled(values, refitted.failures)

    def _from_pooled_rows(self, pooled: PooledRows, rule: Rule) -> Resampled:
        with repeating():
            fit = self._steps.model.__skdid_learn__(pooled.panel)
        clusters = replace(self._clusters, factor=self._clusters.factor.take(pooled.source_rows), status=fit.status)
        steps = replace(self._steps, fit=fit)
        refits = Refits(steps, self._source, clusters, self._plan, self._n_jobs, self._verbose)
        if rule.by_timing:
            self._pooled_by_timing = steps, refits
        return refits.estimates(steps.aggregate(rule.take(pooled.source_rows)))

    @cached_property
    def _job(self) -> _Job:
        steps, factor, panel = self._steps, self._clusters.factor, self._steps.panel_fit.panel
        relabels = self._plan.makes_copies and panel.units_nest_in(factor) and panel.roles.unit != panel.roles.cohort
        keeps_cells = isinstance(steps.fit, ImputedPanel) and (
            np.count_nonzero(steps.rows.cells.count) * self._plan.count <= _MAX_KEPT
        )
        refitter, rows = (
            refitter_for(steps, self._source),
            GroupMembers.of(np.arange(len(panel)), factor.codes, factor.size),
        )
        return _Job(refitter, self._plan, rows, panel.unit.codes if relabels else None, bool(keeps_cells))

    def _refit(self, numbers: Ints, aggregation: Aggregation) -> list[_Draw]:
        check_refits(len(numbers), aggregation.stage.n_rows, self._n_jobs)
        task = partial(self._job.run, rule=aggregation.rule, full=aggregation.estimates)
        return in_batches(task, numbers, self._n_jobs, self._verbose)


def in_batches(
    task: Callable[[Ints], list[_Result]], resamples: Ints, n_jobs: int | None, verbose: int, title: str = "Resampling"
) -> list[_Result]:
    """Run ``task`` on batches of ``resamples`` (numbers, or rows of an array), and return the results in order."""
    batches = np.array_split(resamples, min(len(resamples), 50))
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # joblib's multiprocessing backend returns all its results at once.
        parallel = Parallel(n_jobs)
    results: list[_Result] = []
    with progress_bar(len(resamples), verbose, title) as bar:
        for batch in parallel(delayed(task)(batch) for batch in batches):
            results += batch
            bar.update(len(batch))
    return results


def progress_bar(total: int, verbose: int, title: str = "Resampling") -> tqdm:
    return tqdm(total=total, desc=title, unit="draw", disable=not verbose)
