"""Standard errors from placebos: how far Y(0) misses when never-treated clusters stand in for the adopters.

A draw's errors are added to the adopters' own Y(0), cell by cell, and the aggregator is run on that. So each draw is a
value that the effect could have had, in the adopters' own terms and with their own weights.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._effects.effects import root_of_draws
from skdid._effects.records import Uncertainty
from skdid._engine.columns import inverse, sum_by
from skdid._inference.batches import in_batches
from skdid._inference.clusters import Clusters
from skdid._inference.limits import check_refits
from skdid._inference.refitters import Source, refitter_for
from skdid._inference.stand_ins import StandIns, check_design
from skdid._inference.steps import FittedSteps
from skdid._messages import counted, listing, repeating, warn
from skdid._types import Floats, Ints, Seed
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._contract import seeds
from skdid.base._status import CONTROL
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError, TooLargeError

MAX_ERRORS = 50_000_000
_NOISIER = 1.5


@dataclass(frozen=True)
class _Found:
    errors: Floats
    """Draws by the adopters' cells."""
    levels: Floats
    notes: list[str]


class Misfit(NamedTuple):
    ratio: float
    """Of the root mean squared residuals."""
    rank: float
    """The share of draws in which the stand-ins fit better."""


class Placebo:
    thin_below = 1
    note_if_tuned = "Every placebo repeats the selection."

    def __init__(
        self,
        steps: FittedSteps,
        source: Source,
        clusters: Clusters,
        count: int,
        random_state: Seed,
        percentile: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        clusters.require_one_way("The placebo scheme")
        self.steps, self.source, self.clusters, self.percentile = steps, source, clusters, percentile
        self._imputation = steps.imputed("The placebo scheme").imputation
        self._count, self._seed = count, int(seeds(random_state, 1)[0])
        self._n_jobs, self._verbose = n_jobs, verbose
        check_design(clusters)

    @cached_property
    def plan(self) -> StandIns:
        plan = StandIns(self.clusters, self._imputation.y0, self._count, self._seed)
        check_refits(plan.count, len(self._imputation.panel), self._n_jobs)
        if (size := plan.count * len(plan.cells.keys)) > MAX_ERRORS:
            raise TooLargeError(
                f"The placebo scheme would keep {size:,} errors, one for each draw and each unit-period of an "
                f"adopter; the limit is {MAX_ERRORS:,}. Use fewer draws or, with so many adopters, another method."
            )
        return plan

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        self._check_terms(aggregation)
        draws, notes = self._estimates(aggregation, self._errors(aggregation)), list(self._found.notes)
        if lost := int(np.isnan(draws).all(axis=1).sum()):
            notes.append(f"{counted(lost, 'placebo')} gave no ratio, as a mean Y(0) was not positive.")
        if notes:
            warn(" ".join(notes), FewClustersWarning)
        notes += self._warn_of_misfit(aggregation)
        root, count, df = root_of_draws(draws), self.plan.count, min(len(self.plan.pool), self.plan.count) - 1
        if self.plan.is_exhaustive:
            # These are the whole distribution, not a sample of it.
            root *= np.sqrt(1 - 1 / max(len(draws) - lost, 1))
        name = f"placebo with {f'all {count:,} assignments' if self.plan.is_exhaustive else f'{count:,} draws'}"
        method = self.clusters.describe(name, "percentile" if self.percentile else f"t({df})")
        notes.append("The placebo takes the adopters to be as noisy as the never treated.")
        treated, dfs = self.clusters.behind(aggregation), np.full(draws.shape[1], float(df))
        return Uncertainty(
            root, dfs, method, self.clusters.count, treated, draws, self.percentile, self.thin_below, tuple(notes)
        )

    def _check_terms(self, aggregation: Aggregation) -> None:
        stage, cells, name = aggregation.stage, self.plan.cells, type(aggregation.rule.aggregator).__name__
        members = stage.members()
        if np.count_nonzero(members) > np.count_nonzero(members[cells.rows]):
            raise InputError(
                f"The placebo scheme cannot serve this {name}: its terms hold rows of never-treated clusters, for "
                "which nothing stands in. Keep the terms to the adopters' rows, or use the jackknife."
            )
        for codes, _, values in stage.columns:
            for column in (codes, values):
                if column is not None and (column[cells.rows] != column[cells.example][cells.of_row]).any():
                    raise InputError(
                        f"The placebo scheme cannot serve this {name}: it tells apart rows of one unit and period, "
                        "and a stand-in matches only whole unit-periods. Make each subgroup a unit and keep the "
                        "clusters, or use the jackknife."
                    )

    @cached_property
    def _found(self) -> _Found:
        cells, count = self.plan.cells, self.plan.count
        task = partial(self.plan.errors, refitter_for(self.steps, self.source))
        draws = in_batches(task, self.plan.assignments, self._n_jobs, self._verbose)
        errors, levels = np.array([draw.by_cell for draw in draws]), np.array([draw.levels for draw in draws])
        kept = ~np.isnan(errors[:, cells.is_treated]).all(axis=1)
        failures = [draw.failure for draw in draws if draw.failure is not None]
        reason = f" The first said: {failures[0]}" if failures else ""
        if np.count_nonzero(kept) < 2:
            raise NotIdentifiedError(
                f"Only {kept.sum()} of {count:,} placebos could be estimated from the never-treated clusters alone. "
                f"Use the jackknife or a simpler model.{reason}"
            )
        notes = [] if kept.all() else [f"{count - kept.sum():,} of {count:,} placebos identified no effect.{reason}"]
        panel = self.clusters.status.panel
        if np.isnan(errors := errors[kept]).any():
            peers = self.clusters.factor.paired_with(panel.period)[cells.example]
            errors = _fill_gaps(errors, [2 * group + cells.is_treated for group in (cells.unit, peers)])
        if np.isnan(errors).any():
            units = panel.unit.labels[np.unique(panel.unit.codes[cells.example[np.isnan(errors[0])]])]
            raise NotIdentifiedError(
                f"No never-treated cluster could stand in for {counted(len(units), 'unit')} ({listing(units)}), as "
                "none was observed and identified in their periods. Use the jackknife."
            )
        return _Found(errors, levels[kept], notes)

    def _estimates(self, aggregation: Aggregation, errors: Floats) -> Floats:
        """The terms, had Y(0) been higher by each row of ``errors``."""
        rows, stage, cells = aggregation.rows, aggregation.stage, self.plan.cells
        if not aggregation.rule.is_ratio:
            own = stage.take(cells.rows)
            totals = np.array([own.totals(draw[cells.of_row]) for draw in errors])
            return aggregation.estimates.values.to_numpy() - stage.gram.unweight(totals)
        values = np.full((len(errors), len(aggregation.estimates.values)), np.nan)
        for number in np.flatnonzero(~np.isnan(errors).any(axis=1)):
            effect = rows.effect.copy()
            effect[cells.rows] -= errors[number, cells.of_row]
            with repeating(), suppress(NotIdentifiedError):
                values[number] = aggregate(aggregation.rule, replace(rows, effect=effect)).estimates.values
        return values

    def _errors(self, aggregation: Aggregation) -> Floats:
        """A ratio's errors are in proportion to Y(0), whose level may differ from the stand-in's."""
        found = self._found
        return (
            found.errors if aggregation.stage.baseline is None else found.errors * found.levels[:, self.plan.cells.unit]
        )

    def misfit(self, aggregation: Aggregation) -> Misfit:
        """How well the adopters' control periods are fitted, beside their stand-ins'."""
        rows, cells = aggregation.rows, self.plan.cells
        weights = rows.weights_on(rows.kind == CONTROL)[cells.rows]
        mass, rounding = sum_by(cells.of_row, weights), (1e-9 * np.abs(rows.y).max()) ** 2
        own = (sum_by(cells.of_row, weights * rows.effect[cells.rows]) * inverse(mass)) ** 2 @ mass
        if own <= rounding * mass.sum():
            return Misfit(0.0, 0.0)
        theirs = np.nan_to_num(self._errors(aggregation)) ** 2 @ mass
        return Misfit(float(np.sqrt(own / max(theirs.mean(), rounding * mass.sum()))), float(np.mean(theirs < own)))

    def _warn_of_misfit(self, aggregation: Aggregation) -> list[str]:
        if (misfit := self.misfit(aggregation)).ratio < _NOISIER or misfit.rank < 0.99:
            return []
        note = (
            f"In control periods the adopters' residuals are {misfit.ratio:.3g} times as large as their stand-ins', so "
            "the placebo interval is likely too narrow. Put the outcome on a scale on which clusters are alike, or use "
            "the jackknife if several are treated."
        )
        warn(note, InferenceWarning, topic="placebo")
        return [note]


def _fill_gaps(errors: Floats, groupings: list[Ints]) -> Floats:
    """A cell that a stand-in lacks takes the error of a neighbour in each grouping in turn, or else another draw's.

    Other draws come last, since mixing them averages away the shocks that a cluster's units share.
    """
    by_cell = pd.DataFrame(errors.T)
    for group in groupings:
        by_cell = by_cell.groupby(group).ffill().groupby(group).bfill()
    return by_cell.T.ffill().bfill().to_numpy()
