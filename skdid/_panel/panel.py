"""Reading the column roles."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skdid._messages import check_count, counted, listing
from skdid._panel import adoption
from skdid._panel.adoption import Dated
from skdid._panel.calendar import Calendar
from skdid._panel.factor import Factor, factorize, union
from skdid._panel.grid import Grid
from skdid._panel.table import Table
from skdid._panel.values import read_covariate, read_indicator, read_numbers, read_vector
from skdid._partitions import is_partitioned, merged
from skdid._types import Bools, Column, Columns, Floats
from skdid.exceptions import InputError

SOURCE_UNIT = "did_source_unit"


@dataclass(frozen=True)
class Roles:
    """Which column plays which part."""

    unit: Column
    time: Column
    cohort: Column = None
    treatment: Column = None
    weights: Column = None
    cluster: Column = None
    never_treated: Any = None
    anticipation: int = 0

    @classmethod
    def of(cls, estimator: Any) -> "Roles":
        return cls(**{f.name: getattr(estimator, f.name) for f in fields(cls) if hasattr(estimator, f.name)})

    def columns(self) -> dict[str, Any]:
        names = ("unit", "time", "cohort", "treatment", "weights", "cluster")
        return {role: getattr(self, role) for role in names if getattr(self, role) is not None}

    def check(self) -> None:
        if self.unit is None or self.time is None:
            raise InputError("unit= and time= are required: name the columns that hold the unit and the period.")
        if (self.cohort is None) == (self.treatment is None):
            raise InputError("Give exactly one of cohort= (the first treated period) and treatment= (a 0/1 indicator).")
        if self.treatment is not None and self.never_treated is not None:
            raise InputError("never_treated= names a value of the cohort column, so it cannot go with treatment=.")
        check_count("anticipation", self.anticipation, 0)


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
        return "did_cohort" if name == self.roles.cohort else name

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


def picked_columns(selector: Any, frame: pd.DataFrame) -> list[Any]:
    """A selector may answer with names, positions or a mask."""
    picked = list(selector(frame))
    by_place = all(isinstance(item, int | np.integer | np.bool_) for item in picked)
    return list(frame.columns[picked]) if picked and by_place and not frame.columns.isin(picked).any() else picked


def as_list(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return list(columns) if pd.api.types.is_list_like(columns) else [columns]


def require(absent: Bools, needed: Bools, what: str) -> None:
    if absent.any() and (count := np.count_nonzero(absent & needed)):
        raise InputError(
            f"{what} is missing (NaN) in {counted(count, 'row')} with an outcome. Fill it in, or drop those rows."
        )


def _read_labels(table: Table, column: Column, role: str) -> Factor:
    factor = factorize(table.column(column))
    if factor.labels.dtype.kind == "f" and (infinite := np.isinf(factor.labels.to_numpy(dtype=float))).any():
        count = np.append(infinite, False)[factor.codes].sum()
        raise InputError(f"The {role} column {column!r} has {counted(count, 'infinite value')}. Correct those rows.")
    return factor


def read_weights(table: Table, column: Column, sample_weight: Any) -> tuple[Floats | None, str]:
    if sample_weight is not None and column is not None:
        raise InputError(f"Both weights={column!r} and sample_weight were given. Keep one.")
    if sample_weight is None and column is None:
        return None, ""
    what = "sample_weight" if column is None else f"The weights column {column!r}"
    weights = read_vector(sample_weight, table, what) if column is None else read_numbers(table.column(column), what)
    if count := np.count_nonzero(weights < 0):
        raise InputError(f"{what} has {counted(count, 'negative value')}. Weights must be zero or more.")
    return weights, what


def read_panel(X: Any, y: Any, roles: Roles, sample_weight: Any = None, timeline: Timeline | None = None) -> Panel:
    """Read rows to fit on or, given a fit's ``timeline``, rows to predict (``y`` may then be None)."""
    roles.check()
    table = X if isinstance(X, Table) else Table(X)
    fitting = timeline is None
    if not fitting:
        roles = replace(roles, cluster=None, weights=roles.weights if roles.weights in table else None)
    names: dict[str, Any] = {role: table.resolve(key) for role, key in roles.columns().items()}
    roles = replace(roles, **names)
    if len({roles.unit, roles.time, roles.cohort, roles.treatment} - {None}) < 3 and roles.unit != roles.cohort:
        raise InputError(f"One column cannot play two of these roles: {roles.columns()}.")
    outcome = read_vector(y, table, "y").copy() if fitting or y is not None else np.zeros(len(table))
    missing = np.isnan(outcome)
    weights, weights_name = read_weights(table, roles.weights, sample_weight)
    unit, time = _read_labels(table, roles.unit, "unit"), _read_labels(table, roles.time, "time")
    gaps = {f"The unit column {roles.unit!r}": unit.missing, f"The time column {roles.time!r}": time.missing}
    indicator = None
    if roles.treatment is not None:
        what = f"The treatment column {roles.treatment!r}"
        indicator = read_indicator(table.column(roles.treatment), what)
        gaps[what] = np.isnan(indicator)
    counts = np.ones(len(table), dtype=bool)
    if weights is not None:
        gaps[weights_name] = np.isnan(weights)
        counts, weights = weights != 0, np.nan_to_num(weights)
    incomplete = np.zeros(len(table), dtype=bool)
    for what, absent in gaps.items():
        if absent.any():
            require(absent, ~missing & counts & fitting, what)
            incomplete |= absent
    missing |= incomplete
    has_roles, present = counts & ~incomplete, counts & ~missing
    if missing.any():
        outcome[missing] = 0.0
    what = f"The time column {roles.time!r}"
    if timeline is None:
        observed = merged(time.labels if has_roles.all() else time.labels_in(has_roles), union)
        if not merged(bool(present.any()), max):
            raise InputError(f"None of the {len(table):,} sample(s) has an outcome and a weight above zero.")
        timeline = Timeline(Calendar(observed, what))
    time = time.shared() if fitting else time
    period = Dated.place(time, timeline.calendar.locate(time.labels, what))
    if indicator is None:
        cohort, timeline = _read_cohort(table, roles, timeline, unit, period, present if fitting else None)
    else:
        cohort, timeline = _derive_cohort(indicator == 1, timeline, unit, period, has_roles)
    grid = Grid.build(cohort, period, timeline.calendar)
    treated = (grid.event_time >= 0)[grid.codes] if indicator is None else indicator == 1
    rows = treated, outcome, weights, incomplete, missing, present
    return Panel(table, roles, timeline, unit, period, cohort, grid, *rows)


def _read_cohort(
    table: Table, roles: Roles, timeline: Timeline, unit: Factor, period: Dated, fitted_rows: Bools | None
) -> tuple[Dated, Timeline]:
    what, calendar = f"The cohort column {roles.cohort!r}", timeline.calendar
    raw = factorize(table.column(roles.cohort)).shared()
    if fitted_rows is not None:
        codes = adoption.never_codes(raw, fitted_rows, calendar, roles.never_treated, what)
        timeline = replace(timeline, never_codes=codes)
    cohort = adoption.place_cohorts(raw, calendar, roles.never_treated, timeline.never_codes, what)
    # A start after the sample matters only while its anticipation reaches back into it.
    last = calendar.rank(np.append(period.positions, calendar.positions[-1])).max()
    too_late = calendar.rank(cohort.positions) - roles.anticipation > last
    cohort = Dated.place(cohort, np.where(too_late, np.nan, cohort.positions))
    if fitted_rows is not None:
        adoption.check_one_cohort_per_unit(unit, cohort, slice(None) if fitted_rows.all() else fitted_rows, what)
    return cohort, timeline


def _derive_cohort(
    treated: Bools, timeline: Timeline, unit: Factor, period: Dated, rows: Bools
) -> tuple[Dated, Timeline]:
    calendar = timeline.calendar
    if timeline.starts is None:
        starts = adoption.first_treated(unit, period, treated, rows)
        timeline = replace(timeline, starts=pd.Series(starts, index=unit.labels))
    else:
        seen_now = np.full(unit.size, np.inf)
        np.minimum.at(seen_now, unit.codes[treated & rows], period.at(period.codes[treated & rows]))
        frozen = np.append(timeline.starts.to_numpy(), np.inf)[timeline.starts.index.get_indexer(unit.labels)]
        starts = np.where(np.isfinite(frozen), frozen, seen_now[:-1])
    positions, first = np.unique(np.append(calendar.positions, period.positions), return_index=True)
    used = np.isin(positions, merged(np.unique(starts), np.union1d))
    labels = calendar.labels.append(period.labels)[first[used]]
    cohort = unit.renumber(pd.Index(positions[used]).get_indexer(starts), labels)
    return Dated(cohort.codes, labels, positions[used]), timeline


def read_clusters(table: Table, column: Column, panel: Panel, used: Bools) -> Factor:
    """The clusters that hold a used row."""
    if column is None or table.resolve(column) == panel.roles.unit:
        clusters = panel.unit
        return clusters if used.all() else clusters.keep(clusters.seen(used))
    clusters = _read_labels(table, column, "cluster").shared()
    require(clusters.missing, panel.present, f"The cluster column {column!r}")
    return clusters.keep(merged(clusters.seen(used), np.logical_or))
