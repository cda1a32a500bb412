"""Imputed rows: what an imputer hands to an aggregator, directly or through the ``did_`` columns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.adoption import Dated, tidy
from skdid._panel.calendar import Calendar
from skdid._panel.factor import Factor, factorize
from skdid._panel.grid import Grid, compact_if_large
from skdid._panel.roles import SOURCE_UNIT
from skdid._panel.table import Table
from skdid._panel.values import read_numbers, read_vector
from skdid._types import Bools, Column, Floats, Ints
from skdid.exceptions import InputError

COLUMNS = (
    "did_y0",
    "did_treated",
    "did_control",
    "did_cohort",
    "did_period",
    "did_event_time",
    "did_weight",
    "did_unit",
)
UNUSED, CONTROL, HELD_OUT, TREATED = range(4)


def kinds(usable: Bools, control: Bools, treated: Bools) -> Ints:
    return (HELD_OUT + treated.view(np.int8) - control.view(np.int8)) * usable.view(np.int8)


@dataclass
class Cells:
    """The grid's cells, split by kind of row. A long panel has millions, so their timing is looked up on demand."""

    grid: Grid
    place: Ints
    kind: Ints
    count: Ints

    @property
    def cohort(self) -> Ints:
        return self.grid.cohort[self.place]

    @property
    def period(self) -> Ints:
        return self.grid.period[self.place]

    @cached_property
    def event_time(self) -> Floats:
        times = self.grid.event_time[self.place]
        # An untreated row after adoption has no event time.
        times[(self.kind == UNUSED) | (self.count == 0) | ((self.kind != TREATED) & (times >= 0))] = np.nan
        return times

    @property
    def lag(self) -> Floats:
        return np.where(np.isnan(self.event_time), np.nan, self.grid.lag[self.place])


@dataclass
class Rows:
    """Each row's effect, and where it stands in time."""

    effect: Floats
    """``y - Y(0)``; 0 on unused rows."""
    y: Floats
    weights: Floats | None
    kind: Ints
    grid: Grid
    cohort: Dated
    period: Dated
    get_unit: Callable[[], Factor]
    get_table: Callable[[], Table]
    """The user's columns and the ``did_`` ones. Few aggregators need them, so they are built on demand."""
    lead_cells: bool = False
    """Whether effects by cohort and period include the cells before adoption."""

    @cached_property
    def _split_grid(self) -> tuple[Ints, Cells]:
        codes = self.grid.codes * 4
        codes += self.kind
        codes, keys = compact_if_large(codes, 4 * len(self.grid.cohort))
        return codes, Cells(self.grid, keys // 4, (keys % 4).astype(np.int8), np.bincount(codes, minlength=len(keys)))

    @property
    def cell(self) -> Ints:
        """Each row's place in ``cells``."""
        return self._split_grid[0]

    @property
    def cells(self) -> Cells:
        return self._split_grid[1]

    def column(self, name: Column) -> pd.Series:
        """A column of the table. In a bootstrap draw, the unit's has the labels that the user gave."""
        table = self.get_table()
        values = table.column(name)
        is_unit = SOURCE_UNIT in table and values.equals(table.column("did_unit"))
        return table.column(SOURCE_UNIT) if is_unit else values

    def group(self, keys: Floats, chosen: Bools) -> Factor:
        """Group the rows of the ``chosen`` cells by an integer key per cell."""
        chosen = chosen & (self.cells.count > 0)
        groups = factorize(keys[chosen].astype(np.int64)).shared()
        codes = np.full(len(keys), len(groups.labels))
        codes[chosen] = groups.codes
        return Factor(codes.take(self.cell), groups.labels)


class Frame(NamedTuple):
    """An imputer's output with the outcome, as an aggregator's ``fit`` and ``score`` read it."""

    table: Table
    y: Floats
    y0: Floats
    weights: Floats
    treated: Bools
    control: Bools

    @classmethod
    def read(cls, X: Any, y: Any) -> "Frame":
        table = Table(X)
        if absent := [name for name in COLUMNS[:-1] if name not in table]:
            raise InputError(
                f"An aggregator reads the output of an imputer, but X lacks {listing(absent, 7)}. Put a "
                "FixedEffectImputer before it in the pipeline."
            )
        y0, weights = (read_numbers(table.column(name), name) for name in ("did_y0", "did_weight"))
        treated, control = (table.column(name).to_numpy(dtype=bool) for name in ("did_treated", "did_control"))
        return cls(table, read_vector(y, table, "y"), y0, weights, treated, control)

    def get_unit(self) -> Factor:
        return factorize(self.table.column("did_unit"))

    def get_table(self) -> Table:
        return self.table

    def rows(self) -> Rows:
        usable = ~(np.isnan(self.y) | np.isnan(self.y0)) & (self.weights > 0)
        timing, kind = self._timing(usable), kinds(usable, self.control, self.treated)
        values = self.y - self.y0, self.y, self.weights
        effect, y, weights = values if usable.all() else (np.where(usable, x, 0.0) for x in values)
        return Rows(
            effect, y, None if (weights == usable).all() else weights, kind, *timing, self.get_unit, self.get_table
        )

    def _timing(self, usable: Bools) -> tuple[Grid, Dated, Dated]:
        """Periods are read again; a cohort's place follows from any of its rows that has an event time."""
        time = factorize(self.table.column("did_period"))
        calendar = Calendar(time.labels_in(self.weights != 0), "did_period")
        period = Dated.place(time, calendar.locate(time.labels, "did_period"))
        event_time = read_numbers(self.table.column("did_event_time"), "did_event_time")
        start, timed = factorize(self.table.column("did_cohort")), ~np.isnan(event_time) & usable
        example = np.full(start.size, -1)
        example[start.codes[timed]] = np.flatnonzero(timed)
        starts = np.where(example >= 0, period.at(period.codes[example]) - event_time[example], np.nan)
        cohort = tidy(Dated.place(start, starts[:-1]))
        return Grid.build(cohort, period, calendar), cohort, period
