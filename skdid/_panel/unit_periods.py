"""Matching new rows to the fitted unit-period that they fall in or follow."""

import numpy as np
from numpy.typing import NDArray

from skdid._codes import pair_codes
from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints, Scalar


class UnitPeriods:
    """The distinct unit-periods of the fitted ``rows``, sorted by unit and then period."""

    def __init__(self, panel: Panel, rows: Bools) -> None:
        self.units, self.positions = panel.unit.labels, panel.period.positions
        self.keys, self.of_row = np.unique(self._keys(panel)[rows], return_inverse=True)
        self.unit = self.keys // (2 * len(self.positions) + 1)

    def _keys(self, panel: Panel) -> Ints:
        # Odd slots are fitted periods and even slots the gaps around them, so unseen periods also sort correctly.
        at = panel.period.at(np.arange(panel.period.size))
        slot = np.searchsorted(self.positions, at, "left") + np.searchsorted(self.positions, at, "right")
        return pair_codes(panel.unit.recode(self.units).codes, slot[panel.period.codes], 2 * len(self.positions) + 1)

    def latest(self, panel: Panel) -> tuple[Ints, Bools]:
        """For each row, its unit's latest unit-period at or before it (-1 if none), and whether the match is exact."""
        keys = self._keys(panel)
        number = np.searchsorted(self.keys, keys, "right") - 1
        found = np.append(self.unit, -1)[number] == keys // (2 * len(self.positions) + 1)
        return np.where(found, number, -1), np.append(self.keys, -1)[number] == keys

    def means(self, values: Floats, weights: Floats) -> Floats:
        """Each unit-period's weighted mean of the fitted rows' ``values``; exact where they are all equal."""
        anchor = self.any_of(values)
        return anchor + np.bincount(self.of_row, weights * (values - anchor[self.of_row]), len(anchor)) / np.bincount(
            self.of_row, weights, len(anchor)
        )

    def any_of(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """One of the fitted rows' ``values`` for each unit-period."""
        chosen = np.zeros(len(self.keys), dtype=values.dtype)
        chosen[self.of_row] = values
        return chosen
