"""Covariates held at their last untreated value (Gardner 2021, footnote 9)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skdid._imputers.linear.specification import ModelColumns
from skdid._messages import listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Column, Floats, Ints
from skdid.exceptions import InputError


@dataclass(frozen=True)
class History:
    """A covariate's value in each untreated unit-period: the rows' weighted mean, or the code of their category."""

    name: Column
    cells: UnitPeriods
    values: Floats | Ints

    @classmethod
    def learn(cls, panel: Panel, columns: ModelColumns, name: Column) -> "History":
        rows = panel.present & ~panel.exposed
        rows = rows & ~columns.missing[name] if name in columns.missing else rows
        cells = UnitPeriods(panel, rows)
        if name in columns.numbers:
            return cls(name, cells, cells.means(columns.numbers[name][rows], panel.weights_on(rows)[rows]))
        codes = columns.factors[name].codes[rows]
        chosen = cells.any_of(codes)
        if (differs := chosen[cells.of_row] != codes).any():
            units = cells.units[np.unique(cells.unit[cells.of_row[differs]])]
            raise InputError(
                f"The frozen covariate {name!r} has several categories within a period of units {listing(units)}, "
                "so it has no last value. Pass its indicators as numbers."
            )
        return cls(name, cells, chosen)


def freeze(panel: Panel, columns: ModelColumns, histories: Sequence[History]) -> tuple[ModelColumns, Bools]:
    """The columns with exposed rows' values replaced, and the exposed rows that have no earlier value to take."""
    factors, numbers, missing = dict(columns.factors), dict(columns.numbers), dict(columns.missing)
    stranded = np.zeros(len(panel), dtype=bool)
    for history in histories:
        name, (place, _) = history.name, history.cells.latest(panel)
        stranded |= panel.exposed & (place < 0)
        last = np.append(history.values, 0)[place]
        if name in numbers:
            numbers[name] = np.where(panel.exposed, last, numbers[name])
        else:
            factors[name] = Factor(np.where(panel.exposed, last, factors[name].codes), factors[name].labels)
        if name in missing:
            missing[name] = missing[name] & ~panel.exposed
    return ModelColumns(factors, numbers, missing, len(panel)), stranded
