"""``Panel``, the user's rows checked and coded, and the readers that code its other columns on demand."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skdid._codes import look_up, nests, pair_codes
from skdid._messages import counted, listing
from skdid._panel.cohort_table import CohortTable
from skdid._panel.factor import Factor, factorize
from skdid._panel.roles import SOURCE_UNIT, Roles, as_list, picked_columns
from skdid._panel.table import Table
from skdid._panel.time.adoption import Dated, Grid
from skdid._panel.time.scales import Calendar
from skdid._panel.time.spells import Spells
from skdid._panel.values import read_covariate, read_labels, read_numbers
from skdid._types import Bools, Column, Columns, Floats, Ints, Scalar
from skdid.exceptions import InputError


class ColumnReader:
    """Reads columns as labels, numbers or covariates.

    ``units`` names the unit columns, which are read with their original labels even in a bootstrap draw.
    ``as_numbers`` says whether each text covariate is numeric, if that was already decided on other rows.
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
        """The table for looking up names and running selectors. A resample uses the original fit's table."""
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
        """A reader of another table that makes the same choice of numbers or categories for each text column."""
        return ColumnReader(table, self._units, self._as_numbers)


class ResampledReader(ColumnReader):
    """Reads ``rows`` of another reader, keeping its types and levels. The frame is built only on request."""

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
    """Take ``rows``. Any ``new_units`` replace the unit labels, and the original labels move to ``SOURCE_UNIT``."""
    taken = table.take(rows)
    if new_units is None:
        return taken
    source = taken.column(SOURCE_UNIT if SOURCE_UNIT in taken else unit)
    return Table(taken.assign({unit: new_units, SOURCE_UNIT: source}))


@dataclass(frozen=True)
class Timeline:
    """What a fit learned about time, so that later rows are read the same way."""

    calendar: Calendar
    never_codes: tuple[float, ...] = ()
    starts: pd.Series | None = None
    """With ``treatment``: the position of each fitted unit's first treated period."""
    spells: Spells | None = None
    """With ``carryover``: when each fitted unit was treated."""
    guesses: tuple[str, ...] = ()
    """Warnings about assumptions made in reading the periods and treatment. Every result repeats them."""


@dataclass(frozen=True)
class Panel:
    """The user's rows, checked and coded. Every array has one entry per input row."""

    columns: ColumnReader
    roles: Roles
    timeline: Timeline
    unit: Factor
    source_unit: Factor
    """The unit, with the copies in a bootstrap draw under their original label."""
    period: Dated
    cohort: Dated
    grid: Grid
    treated: Bools
    y: Floats
    """The outcome, set to 0 where it is missing and in all rows that are read only for prediction."""
    weights: Floats | None
    incomplete: Bools
    """Rows with a missing unit, time, treatment or weight. A Poisson fit adds those with a missing exposure."""
    missing: Bools
    """Rows with a missing unit, time, treatment, weight or outcome."""
    present: Bools
    """Rows that are not missing and have a positive weight."""
    outcome_name: str | None = None
    after_spell: Bools | None = None
    """With ``carryover``: the untreated rows within that many periods of the end of a spell."""

    def __len__(self) -> int:
        return len(self.y)

    @property
    def table(self) -> Table:
        return self.columns.table

    def resample(self, rows: Ints, new_units: Ints | None, dated_by: Ints | None = None) -> "Panel":
        """Take ``rows``, keeping the calendar, types and levels. ``new_units`` gives each copy of a unit its own code.

        With ``dated_by``, row ``i`` takes its cohort and treatment from row ``dated_by[i]``, of the same period.
        """
        dated = rows if dated_by is None else dated_by
        unit = self.unit.take(rows) if new_units is None else Factor(new_units, pd.RangeIndex(new_units.max() + 1))
        return Panel(
            columns=ResampledReader(self.columns, rows, self.roles.unit, new_units),
            roles=self.roles,
            timeline=self.timeline,
            unit=unit,
            source_unit=self.source_unit.take(rows),
            period=self.period.take(rows),
            cohort=self.cohort.take(dated),
            grid=self.grid.take(dated),
            treated=self.treated[dated],
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            incomplete=self.incomplete[rows],
            missing=self.missing[rows],
            present=self.present[rows],
            after_spell=None if self.after_spell is None else self.after_spell[dated],
        )

    def with_table(self, table: Table) -> "Panel":
        """The same roles and outcome, with the other columns taken from ``table``."""
        return replace(self, columns=self.columns.over(table))

    @property
    def outcome(self) -> Floats:
        """``y``, with NaN where it is missing."""
        return np.where(self.missing, np.nan, self.y)

    @cached_property
    def exposed(self) -> Bools:
        """Rows that treatment, its anticipation or its carryover may have touched."""
        touched = self.treated if self.after_spell is None else self.treated | self.after_spell
        if not self.roles.anticipation:
            return touched
        return touched | self.within((-self.roles.anticipation <= self.grid.lag) & (self.grid.lag < 0))

    @cached_property
    def cohort_table(self) -> CohortTable | None:
        """The cohort-period means, if the panel is balanced and treatment is absorbing; otherwise None."""
        if not self.present.all() or (self.treated != self.within(self.grid.event_time >= 0)).any():
            return None
        return CohortTable.build(self.unit, self.period, self.cohort, self.grid, self.y, self.weights)

    def units_nest_in(self, clusters: Factor) -> bool:
        rows = slice(None) if self.present.all() else self.present
        return nests(self.unit.codes[rows], self.unit.size, clusters.codes[rows])

    def cluster_of_unit(self, clusters: Factor, rows: Bools) -> Ints:
        """Each unit's cluster, where units nest in clusters. A unit with none of ``rows`` gets the missing code."""
        codes = np.full(self.unit.size, len(clusters.labels))
        codes[self.unit.codes[rows]] = clusters.codes[rows]
        return codes

    def weights_on(self, rows: Bools) -> Floats:
        return rows.astype(float) if self.weights is None else self.weights * rows

    def within(self, cells: NDArray[Scalar]) -> NDArray[Scalar]:
        """Give each row the value of its cohort-period cell."""
        return look_up(cells, self.grid.codes)

    def resolve(self, key: object) -> Column:
        """Like ``Table.resolve``, but the cohort and period that skdid derives may be named too."""
        derived = {"did_cohort": "did_cohort", "did_period": self.roles.time, "did_unit": self.roles.unit}
        name = derived[key] if isinstance(key, str) and key in derived else self.columns.header.resolve(key)
        return "did_cohort" if name == self.roles.cohort != self.roles.unit else name

    def select(self, columns: Columns) -> list[Column]:
        """The names in a list of columns, or those that a selector picks."""
        header = self.columns.header
        if callable(columns):
            roles = list(self.roles.columns().values())
            names = map(header.resolve, picked_columns(columns, header.to_pandas()))
            return [name for name in names if name not in roles and not str(name).startswith("did_")]
        return list(dict.fromkeys(map(header.resolve, as_list(columns))))

    def factor(self, name: Column) -> Factor:
        """A column as levels. Cohorts and periods are labelled by position, and never treated is a cohort."""
        if name == "did_cohort":
            return Factor(self.cohort.codes, pd.Index(np.append(self.cohort.positions, np.inf)))
        if name == self.roles.time:
            return self.period.by_position()
        return self.unit if name == self.roles.unit else self.columns.labels(name)

    def covariate(self, name: Column) -> Floats | Factor:
        """A column as numbers or categories. Time is a number whatever its type, so that it can carry a trend."""
        return self.numbers(name) if name == self.roles.time else self.columns.covariate(name)

    def numbers(self, name: Column) -> Floats:
        return self.period.at(self.period.codes) if name == self.roles.time else self.columns.numbers(name)

    def relabel(self, levels: pd.Index, names: tuple[Column, ...]) -> pd.Index:
        """The levels of ``factor(name)``, or of an interaction, in the user's own values."""
        if len(names) > 1:
            parts = [self.relabel(levels.get_level_values(k), (name,)) for k, name in enumerate(names)]
            return pd.MultiIndex.from_arrays(parts)
        if names == ("did_cohort",):
            labels = pd.Index([*self.cohort.labels, "never"], dtype=object)
            return labels[np.searchsorted(self.cohort.positions, levels)].rename(self.roles.cohort or "did_cohort")
        if names == (self.roles.time,):
            levels = self.period.labels[np.searchsorted(self.period.positions, levels)]
        return levels.rename(names[0] if names else None)

    def require_absorbing(self, method: str) -> None:
        if (off := self.present & ~self.treated & self.within(self.grid.event_time >= 0)).any():
            units = self.unit.labels_in(off)
            raise InputError(
                f"{method} needs a treatment that stays on, but it switches off, or reaches only some rows, in "
                f"{counted(len(units), 'unit')}: {listing(units)}. Use DiDRegressor with its default imputer. "
                "Or pass cohort=, if every row from a unit's start on is to count as treated."
            )

    def has_one_row_per_cell(self, rows: Bools) -> bool:
        """Whether no unit has two of these rows in a period."""
        keys = pair_codes(self.unit.codes[rows], self.period.codes[rows], self.period.size)
        return len(factorize(keys).labels) == len(keys)

    def equals_outcome(self, values: Floats) -> bool:
        """Whether ``values`` are the outcome on every row that has one, up to single precision."""
        head = self.present[:100]
        if not np.allclose(values[:100][head], self.y[:100][head], rtol=1e-6, atol=0):
            return False
        return np.allclose(values[self.present], self.y[self.present], rtol=1e-6, atol=0)

    def check_covariates(self, names: Collection[Column]) -> None:
        for name in names:
            if not isinstance(values := self.covariate(name), Factor):
                self.check_not_outcome(name, values)

    def check_not_outcome(self, name: Column, values: Floats) -> None:
        if self.equals_outcome(values) and np.ptp(self.y[self.present]) > 0:
            raise outcome_as_covariate(name)


def outcome_as_covariate(name: Column) -> InputError:
    return InputError(f"The covariate {name!r} equals the outcome y. Drop it from X or from the covariates.")
