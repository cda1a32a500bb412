"""The columns of a table, each coded once, and the same columns on a resample of its rows."""

from collections.abc import Collection, Mapping
from functools import cached_property

import pandas as pd

from skdid._panel.factor import Factor
from skdid._panel.labels import read_labels
from skdid._panel.roles import SOURCE_UNIT
from skdid._panel.table import Table
from skdid._panel.values import read_covariate, read_numbers
from skdid._types import Column, Floats, Ints


class ColumnReader:
    """Reads columns as labels, numbers or covariates.

    ``units`` names the columns that hold the unit: they are read with the user's labels, also in a bootstrap draw.
    ``as_numbers`` says how to read text covariates, where other rows have settled that.
    """

    def __init__(
        self, table: Table, units: Collection[Column] = (), as_numbers: Mapping[Column, bool] | None = None
    ) -> None:
        self._table, self._units = table, units
        self._as_numbers = dict(as_numbers or {})
        self._labels: dict[Column, Factor] = {}
        self._covariates: dict[Column, Floats | Factor] = {}

    @property
    def table(self) -> Table:
        return self._table

    @property
    def header(self) -> Table:
        """The table in which to look up names, and to run selectors. A resample keeps that of its fit."""
        return self._table

    def _column(self, name: Column) -> pd.Series:
        is_copied = name in self._units and SOURCE_UNIT in self._table
        return self._table.column(SOURCE_UNIT if is_copied else name)

    def labels(self, name: Column) -> Factor:
        """A column as sorted levels."""
        if name not in self._labels:
            self._labels[name] = read_labels(self._column(name), f"The column {name!r}").sorted()
        return self._labels[name]

    def covariate(self, name: Column, noun: str = "covariate") -> Floats | Factor:
        """A column as numbers or as categories, whichever it holds."""
        if name not in self._covariates:
            values = read_covariate(self._column(name), f"The {noun} {name!r}", self._as_numbers.get(name))
            self._covariates[name], self._as_numbers[name] = values, not isinstance(values, Factor)
        return self._covariates[name]

    def numbers(self, name: Column) -> Floats:
        values = self._covariates.get(name)
        if values is None or isinstance(values, Factor):
            return read_numbers(self._column(name), f"The covariate {name!r}")
        return values

    def over(self, table: Table) -> "ColumnReader":
        """A reader of another table, which takes text as this one has taken it."""
        return ColumnReader(table, self._units, self._as_numbers)


class ResampledReader(ColumnReader):
    """Some ``rows`` of another reader, with its types and levels. The frame itself is built only on request."""

    def __init__(self, origin: ColumnReader, rows: Ints, unit: Column, new_units: Ints | None) -> None:
        self._origin, self._rows, self._unit, self._new_units = origin, rows, unit, new_units

    @cached_property
    def table(self) -> Table:
        return resample_table(self._origin.table, self._rows, self._unit, self._new_units)

    @property
    def header(self) -> Table:
        return self._origin.header

    def labels(self, name: Column) -> Factor:
        return self._origin.labels(name).take(self._rows)

    def covariate(self, name: Column, noun: str = "covariate") -> Floats | Factor:
        return self._origin.covariate(name, noun).take(self._rows)

    def numbers(self, name: Column) -> Floats:
        return self._origin.numbers(name).take(self._rows)

    def over(self, table: Table) -> ColumnReader:
        return self._origin.over(table)


def resample_table(table: Table, rows: Ints, unit: Column, new_units: Ints | None) -> Table:
    """The given rows. With ``new_units``, those become the unit's labels and the old ones move to their own column."""
    taken = table.take(rows)
    if new_units is None:
        return taken
    source = taken.column(SOURCE_UNIT if SOURCE_UNIT in taken else unit)
    return Table(taken.assign({unit: new_units, SOURCE_UNIT: source}))
