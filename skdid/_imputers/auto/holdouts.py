"""Which untreated unit-periods to hold out. The public splitters and ``AutoImputer`` share these rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skdid._codes import pair_codes
from skdid._imputers.linear.specification import read_design
from skdid._linear.basis import Design
from skdid._linear.least_squares import least_squares
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Columns, FixedEffects, Ints, Scalar, Slopes
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class ControlCells:
    """The unit-periods that have a control row, sorted by unit and period."""

    panel: Panel
    design: Design
    complete: Bools
    """The rows that lack nothing."""
    rows: Bools
    index: UnitPeriods

    @classmethod
    def of(cls, panel: Panel, covariates: Columns, fixed_effects: FixedEffects, slopes: Slopes) -> "ControlCells":
        design, missing = read_design(panel, covariates, fixed_effects, slopes)
        complete, by_label = panel.present & ~missing, replace(panel, unit=panel.source_unit.sorted())
        control = complete & ~panel.exposed
        return cls(panel, design, complete, control, UnitPeriods(by_label, control))

    @cached_property
    def clusters(self) -> Factor:
        """Each row's cluster, in the order of the labels. Copies in a bootstrap draw are one cluster."""
        panel = replace(self.panel, unit=self.panel.source_unit)
        return read_clusters(panel.columns, panel.roles.cluster, panel, panel.present).sorted()

    @cached_property
    def before_adoption(self) -> Bools:
        """The cells that come before an adoption within the sample."""
        panel = self.panel
        adopts = panel.cohort.at(panel.cohort.codes) <= panel.period.positions[-1]
        return self.value_of(adopts & (panel.within(panel.grid.lag) < 0))

    def value_of(self, by_row: NDArray[Scalar]) -> NDArray[Scalar]:
        return self.index.any_of(by_row[self.rows])

    def unidentified(self, training: Bools) -> Bools:
        if not training.any():
            return ~training
        fit = least_squares(self.design, training.astype(float), self.design.widest, unit_weights=True)
        return fit.rows.reason_codes > 0

    def imputable(self, held: Bools) -> Bools:
        """The rows of the ``held`` unit-periods whose Y(0) the remaining control rows identify."""
        test = np.zeros(len(self.rows), dtype=bool)
        test[self.rows] = held[self.index.of_row]
        # Returning unit-periods to training only adds to what it identifies, so one round is enough.
        unknown = self.unidentified(self.rows & ~test)
        held = held.copy()
        held[self.index.of_row[unknown[self.rows]]] = False
        test[self.rows] = held[self.index.of_row]
        return test


def position_within(unit: Ints) -> Ints:
    """For sorted units, how many earlier entries have the same unit."""
    return np.arange(len(unit)) - np.searchsorted(unit, unit)


def rollouts(cells: ControlCells, n_splits: int, keep: int, seed: int) -> list[Bools]:
    """Give each never-treated cluster the exposed periods of one adopter, in one fold. A unit keeps ``keep`` cells."""
    panel, clusters, units = cells.panel, cells.clusters, cells.panel.source_unit.sorted()
    exposed = panel.exposed & panel.present
    if not len(adopters := np.flatnonzero(units.seen(exposed) & units.seen(cells.rows))):
        raise NotIdentifiedError(
            "No unit has both treated and untreated rows, so there is no rollout to pretend. Check the cohorts, or use "
            "PlaceboSplit."
        )
    start, generator = np.zeros(units.size, dtype=int), np.random.default_rng(seed)
    start[units.codes[exposed]] = panel.cohort.codes[exposed]
    adopters = adopters[np.lexsort((generator.random(len(adopters)), start[adopters]))]
    pure = generator.permutation(np.flatnonzero(~clusters.seen(exposed) & clusters.seen(cells.rows)))
    # Evenly spaced adopters keep the cohorts' proportions, and dealing them out in turn keeps those in each fold.
    dated_by, fold = np.zeros(clusters.size, dtype=int), np.full(clusters.size, -1)
    dated_by[pure] = adopters[((np.arange(len(pure)) + 0.5) * len(adopters) / len(pure)).astype(int)]
    cluster, period, size = cells.value_of(clusters.codes), cells.value_of(panel.period.codes), panel.period.size
    wanted = pair_codes(units.codes[exposed], panel.period.codes[exposed], size)
    held = np.isin(pair_codes(dated_by[cluster], period, size), wanted) & (position_within(cells.index.unit) >= keep)
    if len(pure := pure[np.isin(pure, cluster[held])]) < 2:
        raise NotIdentifiedError(
            f"A pretend rollout needs at least 2 clusters without an adopter that are observed before and in the "
            f"adopters' periods, and the data have {len(pure)}. Use BacktestSplit, which holds out the adopters' past."
        )
    fold[pure] = np.arange(len(pure)) % n_splits
    return [held & (fold[cluster] == number) for number in range(min(n_splits, len(pure)))]


def backtests(cells: ControlCells, horizons: Sequence[int] | None, keep: int) -> list[Bools]:
    """For each horizon, that many of every adopter's last cells before adoption. A unit keeps ``keep`` cells."""
    panel, unit, is_early = cells.panel, cells.index.unit, cells.before_adoption
    if not is_early.any():
        raise NotIdentifiedError(
            "No unit adopts within the sample after an untreated period, so there is nothing to backtest. Check "
            "the cohorts, or use PlaceboSplit."
        )
    sizes, number = np.bincount(unit, is_early).astype(int), position_within(unit)
    if horizons is None:
        n_after = int(panel.within(panel.grid.lag)[panel.treated].max(initial=0)) + 1
        horizons, least = _default_horizons(sizes[sizes > 0], n_after)
        keep = max(keep, least)
    return [is_early & (number >= np.maximum(sizes[unit] - horizon, keep)) for horizon in horizons]


def _default_horizons(n_before: Ints, n_after: int) -> tuple[list[int], int]:
    """The default horizons, and the fewest periods that a unit keeps for training (a factor model needs 5 or 6)."""
    usual = int(np.quantile(n_before, 0.25, method="lower"))
    longest = min(usual // 2, max(n_after, 4), max(usual - 5, 2))
    return sorted({max(round(longest * third / 3), 1) for third in (1, 2, 3)}), min(usual - longest, 6)
