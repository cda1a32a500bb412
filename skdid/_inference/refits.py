"""Estimates on resampled clusters: from per-cluster sums where that is exact, and otherwise by refitting."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from skdid._effects.parts import Estimates
from skdid._engine.columns import nests
from skdid._engine.reweighting import ClusterSums, nested_fit
from skdid._engine.scores import check_scores
from skdid._inference.clusters import Clusters
from skdid._inference.unwrap import Parts, without_aggregators
from skdid._messages import repeating
from skdid._panel.roles import SOURCE_UNIT
from skdid._panel.table import Table
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.named import NAMED
from skdid._steps.rows import TREATED
from skdid._types import Floats, Ints
from skdid.exceptions import InputError, NotIdentifiedError

_MAX_KEPT_TERMS = 2_000


class Plan(Protocol):
    """A sequence of resamples."""

    count: int
    makes_copies: bool

    def clusters(self, number: int) -> Ints:
        """The clusters in one resample."""

    def totals(self, sums: ClusterSums) -> Iterator[Floats]:
        """Every resample's total of the cluster sums, in batches."""


@dataclass
class Job:
    """All that a refit needs, and no fitted state: it is sent to other processes."""

    estimator: Any
    table: Table
    y: Floats
    parameters: dict[str, Any]
    unit: Any
    units: Ints | None
    """Each row's unit, if the copies of a cluster are to get units of their own."""
    order: Ints
    edges: Ints

    def refit(self, clusters: Ints) -> Parts:
        sizes = np.diff(self.edges)[clusters]
        rows = self.order[np.repeat(self.edges[clusters] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())]
        table, columns = self.table.take(rows), {}
        if self.units is not None:
            copies = np.repeat(np.arange(len(sizes)), sizes)
            columns[self.unit] = pd.factorize(copies * len(self.y) + self.units[rows])[0]
            if SOURCE_UNIT not in table:
                columns[SOURCE_UNIT] = table.column(self.unit)
        by_row = {name for name, value in self.parameters.items() if np.shape(value)[:1] == self.y.shape}
        parameters = {name: np.asarray(x)[rows] if name in by_row else x for name, x in self.parameters.items()}
        parts = Parts.of(clone(self.estimator).fit(table.assign(columns), self.y[rows], **parameters))
        if columns and SOURCE_UNIT not in parts.sample.panel.table and hasattr(parts.model, "cv"):
            raise InputError(
                f"A step before the imputer drops {SOURCE_UNIT}, so copies of a unit would fall on both sides of a "
                "fold. Let it pass, for example with remainder='passthrough'."
            )
        return parts

    def run(self, plan: Plan, numbers: Iterable[int], wanted: Sequence[tuple[BaseAggregator, Estimates]]) -> list[Any]:
        """For each resample, the estimates of each aggregator on its terms, and the selected covariates."""
        results = []
        for number in numbers:
            estimates, parts = [np.full(len(full.values), np.nan) for _, full in wanted], None
            with repeating():
                parts = _unless_lost(self.refit, plan.clusters(number))
                for values, (aggregator, full) in zip(estimates, wanted if parts else [], strict=False):
                    if (found := _unless_lost(parts.estimates, aggregator)) and found.omitted == full.omitted:
                        values[:] = found.values.reindex(full.values.index)
            results.append((estimates, parts.selected if parts else None))
        return results


def _key(aggregator: BaseAggregator) -> str:
    return f"{type(aggregator)}{aggregator.get_params()}"


def _unless_lost(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return function(argument)
    except NotIdentifiedError:
        return None


class Refits:
    """The estimates of any aggregator in each resample of a plan."""

    def __init__(
        self,
        source: "Source",
        parts: Parts,
        clusters: Clusters,
        plan: Plan,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.source, self.parts, self.clusters, self.plan = source, parts, clusters, plan
        self.n_jobs, self.verbose = n_jobs, verbose
        self.selections: list[Any] = []
        self._kept: dict[str, Floats] = {}

    @cached_property
    def _units_nest(self) -> bool:
        panel = self.parts.sample.panel
        rows = slice(None) if panel.present.all() else panel.present
        return nests(panel.unit.codes[rows], panel.unit.size, self.clusters.factor.codes[rows])

    @cached_property
    def _job(self) -> Job:
        factor, panel = self.clusters.factor, self.parts.sample.panel
        edges = np.append(0, np.cumsum(np.bincount(factor.codes, minlength=factor.size)))
        relabels = self.plan.makes_copies and self._units_nest and panel.roles.unit != panel.roles.cohort
        units = panel.unit.codes if relabels else None
        source, order = self.source, np.argsort(factor.codes, kind="stable")
        y = np.where(panel.missing, np.nan, panel.y)
        return Job(
            without_aggregators(source.estimator),
            source.table,
            y,
            source.parameters,
            panel.roles.unit,
            units,
            order,
            edges,
        )

    def estimates(self, aggregator: BaseAggregator, full: Estimates, aggregation: Aggregation | None) -> Floats:
        """One row per resample, NaN where it identifies no row of a term."""
        check_scores(self.plan.count, len(full.values))
        if aggregation is not None and (sums := self._sums(aggregation)) is not None:
            batches = [sums.solve(totals) for totals in self._progress(self.plan.totals(sums), None)]
            estimates, singular = (np.concatenate(part) for part in zip(*batches, strict=True))
            if singular.any():
                estimates[singular] = self._refit(np.flatnonzero(singular), [(aggregator, full)])[0]
            return estimates
        if (key := _key(aggregator)) in self._kept:
            return self._kept[key].copy()
        # Refits are dear, so the first round also takes the aggregations that are likely to be asked for.
        wanted = [(aggregator, full)]
        for other in [] if self._kept else [*self.parts.aggregators, *NAMED.values()]:
            try:
                if _key(other) != key and len((own := self.parts.estimates(other)).values) <= _MAX_KEPT_TERMS:
                    wanted.append((other, own))
            except (InputError, NotIdentifiedError):
                continue
        results = self._refit(np.arange(self.plan.count), wanted)
        self._kept |= {_key(step): result for (step, _), result in zip(wanted, results, strict=True)}
        return results[0].copy()

    def _sums(self, aggregation: Aggregation) -> ClusterSums | None:
        stage = aggregation.stage
        if not (self.parts.is_plain_linear and self._units_nest) or stage.baseline is not None:
            return None
        n_terms = len(stage.gram) * (1 if stage.is_means else len(stage.gram))
        fit = nested_fit(
            self.parts.model._fitted.first_stage.fit, self.clusters.family, self.parts.sample.used, n_terms
        )
        rows = aggregation.rows
        return None if fit is None else ClusterSums(fit, rows.effect, rows.kind == TREATED, stage, self.clusters.family)

    def _refit(self, numbers: Ints, wanted: list[tuple[BaseAggregator, Estimates]]) -> list[Floats]:
        batches = np.array_split(numbers, min(len(numbers), 50))
        wanted = [(clone(aggregator), full) for aggregator, full in wanted]
        tasks = (delayed(self._job.run)(self.plan, batch, wanted) for batch in batches)
        finished = Parallel(self.n_jobs, return_as="generator")(tasks)
        results = [result for batch in self._progress(finished, len(numbers)) for result in batch]
        self.selections = self.selections or [selected for _, selected in results if selected is not None]
        return [np.array(column) for column in zip(*(estimates for estimates, _ in results), strict=True)]

    def _progress(self, batches: Iterable[Any], total: int | None) -> Iterator[Any]:
        if not self.verbose:
            yield from batches
            return
        with tqdm(total=total or self.plan.count, desc="Resampling", unit="draw") as bar:
            for batch in batches:
                bar.update(len(batch))
                yield batch


@dataclass
class Source:
    """What was fitted, on what."""

    estimator: Any
    table: Table
    parameters: dict[str, Any]
