"""Covariates held at their last untreated value (Gardner 2021, footnote 9)."""

from collections.abc import Sequence

import numpy as np

from skdid._messages import listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.unit_periods import UnitPeriods
from skdid._steps.specification import Values
from skdid._types import Bools, Column
from skdid.exceptions import InputError


class Frozen:
    """Each unit's untreated values of some covariates; with many rows in a period, their weighted mean."""

    def __init__(self, panel: Panel, values: Values, names: Sequence[Column]) -> None:
        clean = panel.present & ~panel.exposed
        self._history: dict[Column, tuple[UnitPeriods, np.ndarray]] = {}
        for name in names:
            rows = clean & ~values.missing[name] if name in values.missing else clean
            cells, weights = UnitPeriods(panel, rows), panel.weights_on(rows)[rows]
            own = values.numbers[name][rows] if name in values.numbers else values.factors[name].codes[rows]
            stored = np.append(cells.means(own, weights) if name in values.numbers else cells.any_of(own), 0)
            if name not in values.numbers and (differs := stored[cells.of_row] != own).any():
                units = cells.units[np.unique(cells.unit[cells.of_row[differs]])]
                raise InputError(
                    f"The frozen covariate {name!r} has several categories within a period of units {listing(units)}, "
                    "so it has no last value. Pass its indicators as numbers."
                )
            self._history[name] = cells, stored

    def apply(self, panel: Panel, values: Values) -> Bools:
        """Replace exposed rows' values, and return the exposed rows that have no earlier value to take."""
        stranded = np.zeros(len(panel.table), dtype=bool)
        for name, (cells, stored) in self._history.items():
            place, _ = cells.latest(panel)
            stranded |= panel.exposed & (place < 0)
            if name in values.numbers:
                values.numbers[name] = np.where(panel.exposed, stored[place], values.numbers[name])
            else:
                factor = values.factors[name]
                values.factors[name] = Factor(np.where(panel.exposed, stored[place], factor.codes), factor.labels)
            if name in values.missing:
                values.missing[name] = values.missing[name] & ~panel.exposed
        return stranded
