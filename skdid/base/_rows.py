"""The input to an aggregator: each row's effect and timing, and their sums by cohort and period."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from skdid._codes import code_type, count_codes, look_up, pair_codes, wide
from skdid._effects.records import NO_NAMES, Names
from skdid._linear.columns import sum_by
from skdid._panel.factor import Factor, factorize
from skdid._panel.panel import ColumnReader
from skdid._panel.time.adoption import Dated, Grid, compact_if_large
from skdid._panel.time.scales import Calendar
from skdid._types import Bools, Floats, Ints
from skdid.base._status import CONTROL, N_KINDS, TREATED, UNUSED

_ROWS_FOR_MAGNITUDES = 9_973


@dataclass(frozen=True)
class Timing:
    """Each row's cohort and period, and their cell in the grid."""

    cohort: Dated
    period: Dated
    grid: Grid
    calendar: Calendar
    guesses: tuple[str, ...] = ()
    """Notes for every result, such as what had to be assumed to read the dates."""
    names: Names = NO_NAMES


@dataclass(frozen=True)
class TimingCells:
    """Cohort-by-period cells, split by kind of row. There can be millions, so their timing is looked up on demand."""

    timing: Timing
    grid_cell: Ints
    kind: Ints
    count: Ints
    has_references: bool
    """Whether leads are estimated by cohort and period, with the control rows as their references."""

    @property
    def cohort(self) -> Ints:
        return self.timing.grid.cohort[self.grid_cell]

    @property
    def period(self) -> Ints:
        return self.timing.grid.period[self.grid_cell]

    @cached_property
    def event_time(self) -> Floats:
        times = self.timing.grid.event_time[self.grid_cell]
        untreated_after_adoption = (self.kind != TREATED) & (times >= 0)
        times[(self.kind == UNUSED) | (self.count == 0) | untreated_after_adoption] = np.nan
        return times

    @property
    def lag(self) -> Floats:
        return np.where(np.isnan(self.event_time), np.nan, self.timing.grid.lag[self.grid_cell])

    @property
    def keys(self) -> Ints:
        """A number for each cell that is the same in every block of a panel."""
        return (self.cohort * self.timing.period.size + self.period) * N_KINDS + self.kind


@dataclass(frozen=True)
class CellSums:
    """The cohort-by-period table: weighted sums over the rows of each occupied cell."""

    keys: Ints
    count: Ints
    weight_sum: Floats
    y: Floats
    effect: Floats
    magnitudes: Floats
    lowest_outcome: float

    def __add__(self, other: "CellSums") -> "CellSums":
        keys, position = np.unique(np.append(self.keys, other.keys), return_inverse=True)

        def add(mine: Floats | Ints, theirs: Floats | Ints) -> Floats:
            return sum_by(position, np.append(mine, theirs).astype(float), len(keys))

        return CellSums(
            keys,
            add(self.count, other.count).astype(int),
            add(self.weight_sum, other.weight_sum),
            add(self.y, other.y),
            add(self.effect, other.effect),
            np.maximum(self.magnitudes, other.magnitudes),
            min(self.lowest_outcome, other.lowest_outcome),
        )

    def as_rows(self, like: Timing) -> "RowEffects":
        """One row for each cell. An average that depends on timing alone is the same over these."""
        cell, kind = np.divmod(self.keys, N_KINDS)
        of_cohort, of_period = np.divmod(cell, like.period.size)
        cohort, period = replace(like.cohort, codes=of_cohort), replace(like.period, codes=of_period)
        timing = replace(like, cohort=cohort, period=period, grid=Grid.build(cohort, period, like.calendar))
        weight_sum = np.where(self.weight_sum > 0, self.weight_sum, 1.0)
        return RowEffects(
            self.effect / weight_sum, self.y / weight_sum, self.weight_sum, kind.astype(np.int8), timing, summed=self
        )


@dataclass(frozen=True)
class RowEffects:
    effect: Floats
    """``y - Y(0)``; 0 on unused rows."""
    y: Floats
    weights: Floats | None
    kind: Ints
    timing: Timing
    read_unit: Callable[[], Factor] | None = None
    read_columns: Callable[[], ColumnReader] | None = None
    """The user's columns and the ``did_`` ones. Few aggregators need them, so they are built on demand."""
    has_references: bool = False
    summed: CellSums | None = None
    """The sums that these rows were made from, if each row represents a whole cell."""
    all_cells: TimingCells | None = None
    """The cells of the whole sample, if these rows are one block of it."""
    read_exit_clock: Callable[[], Floats] | None = None
    """Gives each row's event time relative to the end of treatment. None if untreated rows have no effects."""
    is_nonlinear: bool = False
    """Whether Y(0) is a Poisson or logit mean, so that large units move the fit more than small ones."""
    forecast_share: float = 0.0
    """The share of Y(0) in control rows that comes from forecasts, which did not see the row."""

    @cached_property
    def _split_grid(self) -> tuple[Ints, TimingCells]:
        grid = self.timing.grid
        codes = pair_codes(grid.codes, self.kind, N_KINDS, len(grid.cohort))
        codes, keys = compact_if_large(codes, len(grid.cohort) * N_KINDS)
        count = count_codes(codes, len(keys)) if self.copies is None else np.bincount(codes, self.copies, len(keys))
        count = count.astype(int, copy=False)
        cells = TimingCells(self.timing, keys // N_KINDS, (keys % N_KINDS).astype(np.int8), count, self.has_references)
        if self.all_cells is None:
            return codes, cells
        return pd.Index(self.all_cells.keys).get_indexer(cells.keys)[codes], self.all_cells

    @property
    def cell(self) -> Ints:
        """Each row's position in ``cells``."""
        return wide(self._split_grid[0])

    @property
    def cells(self) -> TimingCells:
        return self._split_grid[1]

    @property
    def copies(self) -> Ints | None:
        return None if self.summed is None else self.summed.count

    @cached_property
    def unit(self) -> Factor:
        assert self.read_unit is not None
        return self.read_unit()

    @cached_property
    def columns(self) -> ColumnReader:
        assert self.read_columns is not None
        return self.read_columns()

    @property
    def y0(self) -> Floats:
        """Y(0); 0 on unused rows."""
        return (self.y - self.effect) * (self.kind != UNUSED)

    def weights_on(self, rows: Bools) -> Floats:
        return rows.astype(float) if self.weights is None else self.weights * rows

    def group(self, keys: Floats | Ints, chosen: Bools) -> Factor:
        """Group the rows of the ``chosen`` cells by an integer key per cell."""
        chosen = chosen & (self.cells.count > 0)
        groups = factorize(keys[chosen].astype(np.int64)).sorted()
        codes = np.full(len(keys), len(groups.labels), code_type(groups.size))
        codes[chosen] = groups.codes
        return Factor(look_up(codes, self._split_grid[0]), groups.labels)

    def magnitudes(self) -> Floats:
        """The largest absolute outcome and effect in an evenly spaced sample of the control rows."""
        if self.summed is not None:
            return self.summed.magnitudes
        rows = np.arange(0, len(self.y), len(self.y) // _ROWS_FOR_MAGNITUDES + 1)
        rows = rows[self.kind[rows] == CONTROL]
        return np.array([np.abs(values[rows]).max(initial=0) for values in (self.y, self.effect)])

    def lowest_outcome(self) -> float:
        if self.summed is not None:
            return self.summed.lowest_outcome
        return float(self.y.min(where=self.kind != UNUSED, initial=np.inf))

    def cell_sums(self) -> CellSums:
        cells, weights = self.cells, self.weights_on(self.kind != UNUSED)
        occupied, cell = np.flatnonzero(cells.count), self.cell
        weight_sum, y, effect = (
            sum_by(cell, values, len(cells.count))[occupied]
            for values in (weights, weights * self.y, weights * self.effect)
        )
        extremes = self.magnitudes(), self.lowest_outcome()
        return CellSums(cells.keys[occupied], cells.count[occupied], weight_sum, y, effect, *extremes)
