"""From a frame and its roles to a panel."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from skdid._messages import counted
from skdid._panel import adoption
from skdid._panel.adoption import Dated
from skdid._panel.calendar import Calendar
from skdid._panel.factor import Factor, factorize, union
from skdid._panel.grid import Grid
from skdid._panel.panel import Panel, Timeline
from skdid._panel.roles import Roles
from skdid._panel.table import Table
from skdid._panel.values import read_indicator, read_numbers, read_vector
from skdid._partitions import merged
from skdid._types import Bools, Column, Floats
from skdid.exceptions import InputError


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


def _read_weights(table: Table, column: Column, sample_weight: Any) -> tuple[Floats | None, str]:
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
    table, fitting = X if isinstance(X, Table) else Table(X), timeline is None
    if not fitting:
        roles = replace(roles, cluster=None, weights=roles.weights if roles.weights in table else None)
    roles = roles.resolve(table)
    outcome = read_vector(y, table, "y").copy() if fitting or y is not None else np.zeros(len(table))
    missing = np.isnan(outcome)
    weights, weights_name = _read_weights(table, roles.weights, sample_weight)
    unit, time = _read_labels(table, roles.unit, "unit"), _read_labels(table, roles.time, "time")
    gaps = {f"The unit column {roles.unit!r}": unit.missing, f"The time column {roles.time!r}": time.missing}
    indicator = None
    if roles.treatment is not None:
        what = f"The treatment column {roles.treatment!r}"
        indicator = read_indicator(table.column(roles.treatment), what)
        gaps[what] = np.isnan(indicator)
    weighs = np.ones(len(table), dtype=bool)
    if weights is not None:
        gaps[weights_name] = np.isnan(weights)
        weighs, weights = weights != 0, np.nan_to_num(weights)
    for what, absent in gaps.items() if fitting else ():
        require(absent, ~missing & weighs, what)
    incomplete = reduce(np.logical_or, gaps.values())
    missing |= incomplete
    has_roles, present = weighs & ~incomplete, weighs & ~missing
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
