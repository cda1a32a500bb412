"""Weighted means by unit and period, and look-ups from rows into such a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skdid._linear.columns import inverse, sum_by
from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints, Scalar


def cell_of_rows(panel: Panel) -> Ints:
    """Each row's position in a flattened unit-by-period table whose last row and column stand for missing labels."""
    return panel.unit.paired_with(panel.period)


class CellMeans:
    """Weighted means of the given ``rows`` by unit and period. A cell with no such row holds 0."""

    def __init__(self, panel: Panel, cell: Ints, rows: Bools) -> None:
        self._cell, self._weights, self._shape = cell, panel.weights_on(rows), (panel.unit.size, panel.period.size)
        self.weight_sum = self._sums(self._weights)
        self.observed = self.weight_sum > 0
        self._inverse_weight = (
            None if panel.weights is None and self.weight_sum.max(initial=0) == 1 else inverse(self.weight_sum)
        )

    def _sums(self, values: Floats) -> Floats:
        return sum_by(self._cell, values, self._shape[0] * self._shape[1]).reshape(self._shape)[:-1, :-1]

    def of(self, values: Floats) -> Floats:
        sums = self._sums(self._weights * values)
        return sums if self._inverse_weight is None else sums * self._inverse_weight


def never_treated_units(panel: Panel) -> Bools:
    return panel.unit.seen(panel.present & panel.cohort.missing)


def part(table: NDArray[Scalar], units: Bools, periods: Bools) -> NDArray[Scalar]:
    """Select units and periods from a table, or from each table in a stack."""
    if not units.all():
        table = table.compress(units, axis=-2)
    return np.ascontiguousarray(table if periods.all() else table.compress(periods, axis=-1))


@dataclass(frozen=True)
class Margins:
    """The units and periods of a fitted table."""

    units: pd.Index
    periods: pd.Index
    positions: Floats

    @classmethod
    def of(cls, panel: Panel) -> "Margins":
        return cls(panel.unit.labels, panel.period.labels, panel.period.positions)

    def locate(self, panel: Panel) -> tuple[Ints, Ints]:
        """Each row's unit and period codes in the table. A unit or period that was not fitted gets the spare code."""
        unit = panel.unit.recode(self.units).codes
        if panel.period.positions is self.positions:
            return unit, panel.period.codes
        return unit, panel.period.by_position().recode(pd.Index(self.positions)).codes

    def padded(self, values: Floats, units: Bools, periods: Bools) -> Floats:
        """Embed ``values`` at the given units and periods of a NaN table that includes the spare row and column."""
        table = np.full((len(self.units) + 1, len(self.periods) + 1), np.nan)
        if periods.all():
            table[:-1, :-1][units] = values
        else:
            table[np.ix_(units, periods)] = values
        return table
