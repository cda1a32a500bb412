"""Standard errors from placebos: how far Y(0) misses when never-treated clusters stand in for the adopters.

A draw's errors are added to the adopters' own Y(0), cell by cell, and the aggregator is run on that. So each draw is a
value that the effect could have had, in the adopters' own terms and with their own weights.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from skdid._compose.unwrap import FittedSteps
from skdid._effects.effects import root_of_draws
from skdid._effects.records import Uncertainty, t_quantile
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.resampling.noise import Misfit, Noise
from skdid._inference.resampling.refits import in_batches
from skdid._inference.resampling.refitters import Source, refitter_for
from skdid._inference.resampling.stand_ins import PlaceboAssignments
from skdid._limits import MAX_PLACEBO_ERRORS, check_refits
from skdid._linear.columns import CodedColumns, inverse, mean_or_nan, sum_by
from skdid._messages import counted, listing, repeating, warn
from skdid._two_stage import FirstStage
from skdid._types import Floats, Ints, Seed
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._model import seeds
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError, TooLargeError


@dataclass(frozen=True)
class _Found:
    errors: Floats
    """A row for each draw, and a column for each of the adopters' unit-periods."""
    levels: Floats
    noise: Noise
    is_scaled: bool
    notes: list[str]


class Placebo(Variance):
    clusters: Clusters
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
        rescale: bool = True,
    ) -> None:
        clusters.require_one_way("The placebo scheme")
        self.steps, self.source, self.clusters, self.percentile = steps, source, clusters, percentile
        self._imputation = steps.imputed("The placebo scheme").imputation
        self._count, self._seed = count, int(seeds(random_state, 1)[0])
        self._n_jobs, self._verbose, self._rescale = n_jobs, verbose, rescale
        if (refusal := clusters.placebo_refusal()) is not None:
            raise refusal

    @cached_property
    def plan(self) -> PlaceboAssignments:
        plan = PlaceboAssignments(self.clusters, self._imputation.y0, self.source.table, self._count, self._seed)
        check_refits(plan.count, len(self._imputation.panel), self._n_jobs)
        if (size := plan.count * len(plan.cells.keys)) > MAX_PLACEBO_ERRORS:
            raise TooLargeError(
                f"The placebo scheme would keep {size:,} errors, one for each draw and each unit-period of an "
                f"adopter; the limit is {MAX_PLACEBO_ERRORS:,}. Use fewer draws or, with so many adopters, "
                "another method."
            )
        return plan

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        self._check_terms(aggregation)
        count, df = self.plan.count, min(len(self.plan.pool), self.plan.count) - 1
        draws, notes = self._estimates(aggregation, df), list(self._found.notes)
        if lost := int(np.isnan(draws).all(axis=1).sum()):
            notes.append(f"{counted(lost, 'placebo')} gave no ratio, as a mean Y(0) was not positive.")
        if notes:
            warn(" ".join(notes), FewClustersWarning)
        notes += self._notes_on_noise()
        root = root_of_draws(draws)
        if self.plan.is_exhaustive:
            # All assignments are the whole distribution, so undo the degrees-of-freedom correction.
            root *= np.sqrt(1 - 1 / max(len(draws) - lost, 1))
        name = f"placebo with {f'all {count:,} assignments' if self.plan.is_exhaustive else f'{count:,} draws'}"
        method = self.clusters.describe(name, "percentile" if self.percentile else f"t({df})")
        treated, dfs = self.clusters.clusters_per_term(aggregation), np.full(draws.shape[1], float(df))
        return Uncertainty(
            root, dfs, method, self.clusters.count, treated, draws, self.percentile, self.thin_below, tuple(notes)
        )

    def _check_terms(self, aggregation: Aggregation) -> None:
        stage, cells, name = aggregation.stage, self.plan.cells, type(aggregation.rule.aggregator).__name__
        members = stage.members()
        if np.count_nonzero(members) > np.count_nonzero(members[cells.rows]):
            raise InputError(
                f"The placebo scheme cannot serve this {name}: its terms hold rows of never-treated clusters, for "
                f"which nothing stands in. Keep the terms to the adopters' rows{self.clusters.or_the_jackknife}"
            )
        for codes, _, values in stage.columns:
            for column in (codes, values):
                if column is not None and (column[cells.rows] != column[cells.example][cells.of_row]).any():
                    raise InputError(
                        f"The placebo scheme cannot serve this {name}: it tells apart rows of one unit and period, "
                        "and a stand-in matches only whole unit-periods. Make each subgroup a unit and keep the "
                        f"clusters{self.clusters.or_the_jackknife}"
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
                f"Use a simpler model{self.clusters.or_the_jackknife}{reason}"
            )
        notes = [] if kept.all() else [f"{count - kept.sum():,} of {count:,} placebos identified no effect.{reason}"]
        panel = self.clusters.status.panel
        errors, scales = errors[kept], None
        noise = self._noise(errors, np.array([draw.sizes for draw in draws])[kept])
        if self._rescale:
            is_regression = isinstance(self._imputation.linearisation, FirstStage)
            scales = noise.scales(is_proportional=self._imputation.rows.is_nonlinear, may_overfit=not is_regression)
        if scales is not None:
            errors *= scales[:, cells.unit]
        if np.isnan(errors).any():
            peers = self.clusters.factor.paired_with(panel.period)[cells.example]
            errors = _fill_gaps(errors, [2 * group + cells.is_treated for group in (cells.unit, peers)])
        if np.isnan(errors).any():
            units = panel.unit.labels[np.unique(panel.unit.codes[cells.example[np.isnan(errors[0])]])]
            raise NotIdentifiedError(
                f"No never-treated cluster could stand in for {counted(len(units), 'unit')} ({listing(units)}), as "
                f"none was observed and identified in their periods. Leave them out{self.clusters.or_the_jackknife}"
            )
        return _Found(errors, levels[kept], noise, scales is not None, notes)

    def _noise(self, errors: Floats, sizes: Floats) -> Noise:
        cells, rows, panel = self.plan.cells, self._imputation.rows, self._imputation.panel
        weights = rows.weights_on(self._imputation.status.used)[cells.rows]
        weight_sum = sum_by(cells.of_row, weights)
        residuals = np.where(
            cells.is_treated, np.nan, sum_by(cells.of_row, weights * rows.effect[cells.rows]) / weight_sum
        )
        residuals *= self._out_of_sample()
        squares, by_unit = np.vstack([residuals, errors]) ** 2, CodedColumns(cells.unit, len(self.plan.sizes))
        # An exact fit leaves only rounding, which says nothing of the noise.
        squares[squares <= (1e-7 * np.median(np.abs(rows.y[cells.rows])) + 1e-12 * np.abs(rows.y).max()) ** 2] = 0.0

        def means(weights: Floats) -> Floats:
            totals = np.array([by_unit.sums(np.nan_to_num(draw) * weights) for draw in squares])
            seen = np.array([by_unit.sums(~np.isnan(draw) * weights) for draw in squares])
            return mean_or_nan(totals, seen)

        control, treated = means(weight_sum * ~panel.exposed[cells.example]), means(weight_sum * cells.is_treated)
        return Noise(control, treated, np.vstack([self.plan.sizes, sizes]), min(len(self.plan.pool), len(errors)))

    def _out_of_sample(self) -> Floats | float:
        """A leverage correction: a heavy adopter pulls the period effects its way, which shrinks its residuals."""
        first, cells, period = self._imputation.linearisation, self.plan.cells, self._imputation.panel.period
        if not isinstance(first, FirstStage):
            return 1.0
        in_period = sum_by(period.codes, first.weights, period.size)[period.codes[cells.example]]
        share = sum_by(cells.of_row, first.weights[cells.rows]) * inverse(in_period)
        return np.maximum((1 - 1 / self.clusters.count) * inverse(1 - share), 1.0)

    def _estimates(self, aggregation: Aggregation, df: int) -> Floats:
        """The estimates that would result if Y(0) were higher by each draw's errors."""
        stage, cells, values = aggregation.stage, self.plan.cells, aggregation.estimates.values.to_numpy()
        if aggregation.rule.is_ratio and not self._rescale:
            return self._proportional_ratios(aggregation)
        of_adopters = stage.take(cells.rows)
        changes = stage.gram.apply_bread(
            np.array([of_adopters.totals(draw[cells.of_row]) for draw in self._found.errors])
        )
        if aggregation.rule.is_ratio:
            changes *= _ratio_nearest_one(values, t_quantile(np.array([df]), 0.975) * changes.std(axis=0))
        return values - changes

    def _proportional_ratios(self, aggregation: Aggregation) -> Floats:
        """Each draw's ratios, with its errors scaled in proportion to each unit's Y(0)."""
        rows, cells = aggregation.rows, self.plan.cells
        errors = self._found.errors * self._found.levels[:, cells.unit]
        values = np.full((len(errors), len(aggregation.estimates.values)), np.nan)
        for number in np.flatnonzero(~np.isnan(errors).any(axis=1)):
            effect = rows.effect.copy()
            effect[cells.rows] -= errors[number, cells.of_row]
            with repeating(), suppress(NotIdentifiedError):
                values[number] = aggregate(aggregation.rule, replace(rows, effect=effect)).estimates.values
        return values

    @property
    def misfit(self) -> Misfit:
        """The adopters' errors in control periods, relative to those of their stand-ins."""
        return Misfit.of(np.nansum(self._found.noise.control, axis=1))

    def _notes_on_noise(self) -> list[str]:
        if self._found.is_scaled:
            note = "Each stand-in's errors are scaled to its adopter, by their size and noise in control periods."
            misfit = self._found.noise.beyond_size(is_proportional=self._imputation.rows.is_nonlinear)
            meaning = (
                "given their size. The interval allows for that as noise; if it is a trend, the estimate is biased and "
                "the leads will not show it."
            )
        else:
            note = "The placebo takes the adopters to be as noisy as the never treated."
            misfit, meaning = self.misfit, "so the placebo interval is likely too narrow."
        if not misfit.is_extreme:
            return [note]
        doubt = (
            f"In control periods the adopters' residuals are {misfit.ratio:.3g} times as large as their stand-ins', "
            f"{meaning}"
        )
        warn(doubt, InferenceWarning, topic="placebo")
        return [note, doubt]


def _ratio_nearest_one(ratios: Floats, margins: Floats) -> Floats:
    """The ratio closest to 1 that is possible if Y(0) may be off by the relative ``margins``.

    An error in Y(0) moves a ratio in proportion to the true ratio. Using this value for the true ratio makes a ratio
    significant exactly when the difference is.
    """
    highest = np.where(margins < 1, ratios * inverse(1 - margins), np.inf)
    return np.abs(np.clip(1.0, ratios / (1 + margins), highest))


def _fill_gaps(errors: Floats, groupings: list[Ints]) -> Floats:
    """Fill a stand-in's missing errors from neighbouring cells in each grouping in turn, and then from other draws.

    Other draws come last, since mixing them averages away the shocks that a cluster's units share.
    """
    by_cell = pd.DataFrame(errors.T)
    for group in groupings:
        by_cell = by_cell.groupby(group).ffill().groupby(group).bfill()
    return by_cell.T.ffill().bfill().to_numpy()
