"""The user's rows, checked and coded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skdid._messages import counted, listing
from skdid._panel.adoption import Dated
from skdid._panel.calendar import Calendar
from skdid._panel.factor import Factor, factorize
from skdid._panel.grid import Grid
from skdid._panel.roles import SOURCE_UNIT, Roles, as_list, picked_columns
from skdid._panel.table import Table
from skdid._panel.values import read_covariate, read_numbers
from skdid._partitions import is_partitioned
from skdid._types import Bools, Column, Columns, Floats
from skdid.exceptions import InputError


@dataclass(frozen=True)
class Timeline:
    """What a fit learned about time, so that later rows are read the same way."""

    calendar: Calendar
    never_codes: tuple[float, ...] = ()
    starts: pd.Series | None = None
    """With ``treatment``: the position of each fitted unit's first treated period."""


@dataclass(frozen=True)
class Panel:
    """The user's rows, checked and coded. Every array has one entry per input row."""

    table: Table
    roles: Roles
    timeline: Timeline
    unit: Factor
    period: Dated
    cohort: Dated
    grid: Grid
    treated: Bools
    y: Floats
    """0 where it is missing, and throughout when rows are read for prediction."""
    weights: Floats | None
    incomplete: Bools
    """Rows that lack a role."""
    missing: Bools
    """Rows that lack a role or the outcome."""
    present: Bools
    """Rows that are not missing and have a positive weight."""

    @cached_property
    def exposed(self) -> Bools:
        """Rows that treatment, or its anticipation, may have touched."""
        if not self.roles.anticipation:
            return self.treated
        return self.treated | self.within((-self.roles.anticipation <= self.grid.lag) & (self.grid.lag < 0))

    def weights_on(self, rows: Bools) -> Floats:
        return rows.astype(float) if self.weights is None else self.weights * rows

    def within(self, cells: Bools) -> Bools:
        """Spread a condition on cells over their rows."""
        return cells[self.grid.codes]

    @property
    def source_unit(self) -> Factor:
        """The unit, with a bootstrap draw's copies under their original label."""
        return factorize(self.table.column(SOURCE_UNIT)) if SOURCE_UNIT in self.table else self.unit

    def resolve(self, key: Any) -> Column:
        """Like ``Table.resolve``, but the cohort and period that skdid derives may be named too."""
        derived = {"did_cohort": "did_cohort", "did_period": self.roles.time, "did_unit": self.roles.unit}
        name = derived[key] if isinstance(key, str) and key in derived else self.table.resolve(key)
        return "did_cohort" if name == self.roles.cohort != self.roles.unit else name

    def select(self, columns: Columns) -> list[Column]:
        """The names in a list of columns, or those that a selector picks."""
        if callable(columns):
            roles = list(self.roles.columns().values())
            names = map(self.table.resolve, picked_columns(columns, self.table.to_pandas()))
            return [name for name in names if name not in roles and not str(name).startswith("did_")]
        return list(dict.fromkeys(map(self.table.resolve, as_list(columns))))

    def factor(self, name: Column) -> Factor:
        """A column as levels. Cohorts and periods are labelled by position, and never treated is a cohort."""
        if name == "did_cohort":
            return Factor(self.cohort.codes, pd.Index(np.append(self.cohort.positions, np.inf)))
        if name == self.roles.time:
            return self.period.by_position()
        return self.unit if name == self.roles.unit else factorize(self.table.column(name)).shared()

    def covariate(self, name: Column) -> Floats | Factor:
        """A column as numbers or categories. Time is a number whatever its type, so that it can carry a trend."""
        if name == self.roles.time:
            return self.numbers(name)
        values = read_covariate(self.table.column(name), f"The covariate {name!r}")
        return values.shared() if isinstance(values, Factor) else values

    def numbers(self, name: Column) -> Floats:
        if name == self.roles.time:
            return self.period.at(self.period.codes)
        return read_numbers(self.table.column(name), f"The covariate {name!r}")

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

    def get_unit(self) -> Factor:
        return self.unit

    def require_absorbing(self, method: str) -> None:
        if (off := self.present & ~self.treated & self.within(self.grid.event_time >= 0)).any():
            units = self.unit.labels_in(off)
            raise InputError(
                f"{method} needs a treatment that stays on, but it switches off, or reaches only some rows, in "
                f"{counted(len(units), 'unit')}: {listing(units)}. Use DiDRegressor, or pass cohort=."
            )

    def has_one_row_per_cell(self, rows: Bools) -> bool:
        """Whether no unit has two of these rows in a period."""
        keys = self.unit.codes[rows] * self.period.size + self.period.codes[rows]
        return len(factorize(keys).labels) == len(keys)

    def check_not_outcome(self, name: Column, values: Floats) -> None:
        head = self.present[:100]
        if not np.allclose(values[:100][head], self.y[:100][head], rtol=1e-6, atol=0):
            return
        y = self.y[self.present]
        if (
            len(y) > (30 if is_partitioned() else 1)
            and y.min() < y.max()
            and np.allclose(values[self.present], y, rtol=1e-6, atol=0)
        ):
            raise InputError(f"The covariate {name!r} equals the outcome y. Drop it from X or from the covariates.")
