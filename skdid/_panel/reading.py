"""Building a ``Panel`` from a frame (check the roles, learn the calendar, code the rows) and reading its clusters."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from skdid._codes import look_up
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Crossed, Factor, factorize, in_order, main_way
from skdid._panel.panel import ColumnReader, Panel, Timeline
from skdid._panel.role_columns import Census, RoleColumns, check_finite, read_role_columns, require
from skdid._panel.roles import SOURCE_UNIT, Roles, cluster_columns
from skdid._panel.table import Data, Table, Vector
from skdid._panel.time import adoption
from skdid._panel.time.adoption import Dated, Grid
from skdid._panel.time.scales import Calendar
from skdid._panel.time.spells import Spells
from skdid._types import Bools, Cluster, Column
from skdid.exceptions import EventTimeWarning, InputError, InputWarning


def read_panel(X: Data | Table, y: Vector | None, roles: Roles, sample_weight: Vector | None = None) -> Panel:
    """Read rows to fit on."""
    columns = read_role_columns(X if isinstance(X, Table) else Table(X).detached(), y, roles, sample_weight)
    census = columns.census()
    return code_panel(columns, census, learn_timeline(census, columns.roles))


def read_later_rows(table: Table, y: Vector | None, roles: Roles, timeline: Timeline) -> Panel:
    """Read rows to predict or score, with the ``timeline`` that the fit learned."""
    roles = replace(roles, cluster=None, weights=roles.weights if roles.weights in table else None)
    columns = read_role_columns(table, y, roles, fitting=False)
    return _code(columns, columns.census(), timeline, every_start=False)


def learn_timeline(census: Census, roles: Roles) -> Timeline:
    if not census.has_outcome:
        raise InputError(f"None of the {census.n_rows:,} sample(s) has an outcome and a weight above zero.")
    time, what = f"The time column {roles.time!r}", f"The cohort column {roles.cohort!r}"
    calendar = Calendar(census.observed_periods, time)
    codes: tuple[float, ...] = ()
    guesses = [calendar.scale.guess_in_periods(census.observed_periods, time)]
    if roles.cohort is not None:
        codes = adoption.never_codes(census.cohorts, census.has_blank_cohorts, calendar, roles.never_treated, what)
        starts = adoption.start_labels(census.cohorts, calendar, roles.never_treated, codes)
        if len(starts):
            guesses += [calendar.scale.guess_in_starts(starts, what), adoption.guess_in_codes(starts, calendar, what)]
            guesses.append(adoption.guess_in_serials(starts, calendar, what))
    timeline = Timeline(calendar, codes, guesses=tuple(filter(None, guesses)))
    for guess in timeline.guesses:
        warn(guess, InputWarning, topic=guess[:60])
    return timeline


def code_panel(columns: RoleColumns, census: Census, timeline: Timeline, *, every_start: bool = False) -> Panel:
    """Code the rows of whole units for fitting. A ``census`` of a larger sample gives all its parts the same codes.

    With a treatment column the census has no cohorts, so ``every_start`` makes every period a possible cohort.
    """
    panel = _code(columns, census, timeline, every_start)
    if panel.roles.cohort is not None:
        rows = slice(None) if panel.present.all() else panel.present
        adoption.check_one_cohort_per_unit(panel.unit, panel.cohort, rows, f"The cohort column {panel.roles.cohort!r}")
    return panel


def _code(columns: RoleColumns, census: Census, timeline: Timeline, every_start: bool) -> Panel:
    table, roles, calendar = columns.table, columns.roles, timeline.calendar
    time = columns.time.recode(in_order(census.periods))
    period = Dated.place(time, calendar.locate(time.labels, f"The time column {roles.time!r}"))
    if isinstance(columns.adoption, Factor):
        cohort = _place_cohorts(columns.adoption.recode(in_order(census.cohorts)), roles, timeline, period)
    else:
        starts = _starts(columns.unit, period, columns.adoption & columns.has_roles, timeline.starts)
        timeline = replace(timeline, starts=starts) if timeline.starts is None else timeline
        cohort = _cohorts_from_starts(columns.unit, starts, calendar, period, every_start)
    grid, after_spell = Grid.build(cohort, period, calendar), None
    if roles.carryover and not isinstance(columns.adoption, Factor):
        rows = columns.unit, period, columns.adoption
        spells = Spells.of(calendar, *rows, columns.present) if timeline.spells is None else timeline.spells
        clock = spells.continued(*rows, columns.has_roles).clock(*rows)
        timeline, after_spell = replace(timeline, spells=spells), (clock >= 0) & (clock < roles.carryover)
    return Panel(
        columns=ColumnReader(table, (roles.unit, "did_unit")),
        roles=roles,
        timeline=timeline,
        unit=columns.unit,
        source_unit=factorize(table.column(SOURCE_UNIT)) if SOURCE_UNIT in table else columns.unit,
        period=period,
        cohort=cohort,
        grid=grid,
        treated=look_up(grid.event_time >= 0, grid.codes) if isinstance(columns.adoption, Factor) else columns.adoption,
        y=columns.y,
        weights=columns.weights,
        incomplete=columns.incomplete,
        missing=columns.missing,
        present=columns.present,
        outcome_name=columns.outcome_name,
        after_spell=after_spell,
    )


def _place_cohorts(labels: Factor, roles: Roles, timeline: Timeline, period: Dated) -> Dated:
    what, calendar = f"The cohort column {roles.cohort!r}", timeline.calendar
    cohort = adoption.place_cohorts(labels, calendar, roles.never_treated, timeline.never_codes, what)
    # A start after the sample matters only while its anticipation reaches back into it.
    last = calendar.rank(np.append(period.positions, calendar.positions[-1])).max()
    too_late = calendar.rank(cohort.positions) - roles.anticipation > last
    return Dated.place(cohort, np.where(too_late, np.nan, cohort.positions))


def _starts(unit: Factor, period: Dated, treated: Bools, fitted: pd.Series | None) -> pd.Series:
    """The position of each unit's first treated period. A start that is known from the fit takes precedence."""
    starts = adoption.first_treated(unit, period, treated)
    if fitted is not None:
        known = np.append(fitted.to_numpy(), np.inf)[fitted.index.get_indexer(unit.labels)]
        starts = np.where(np.isfinite(known), known, starts)
    return pd.Series(starts, index=unit.labels)


def _cohorts_from_starts(unit: Factor, starts: pd.Series, calendar: Calendar, period: Dated, keep_all: bool) -> Dated:
    positions, first = np.unique(np.append(calendar.positions, period.positions), return_index=True)
    used = np.isin(positions, starts.unique()) | keep_all
    labels = calendar.labels.append(period.labels)[first[used]]
    cohort = unit.renumber(pd.Index(positions[used]).get_indexer(starts), labels)
    return Dated(cohort.codes, labels, positions[used])


def uncertain_starts(panel: Panel, used: Bools) -> pd.Index:
    """With a treatment column, the ``used`` units that have no row in the period before their first treated one."""
    unit, starts = panel.unit, panel.timeline.starts
    if starts is None:
        return unit.labels[:0]
    period_before = np.searchsorted(panel.period.positions, np.append(starts, np.inf)) - 1
    has_roles = panel.weights_on(~panel.incomplete) > 0
    seen_just_before = unit.seen(has_roles & (panel.period.codes == period_before[unit.codes]))
    return unit.labels[np.isfinite(starts.to_numpy()) & ~seen_just_before & unit.seen(used)]


def warn_of_uncertain_starts(units: Collection[object]) -> None:
    if len(units):
        warn(
            f"Event time is uncertain for {counted(len(units), 'unit')} ({listing(units)}): they are not "
            "observed in the period before their first treated row, so treatment may have begun earlier. The overall "
            "ATT does not depend on this. Pass cohort= to state the start. (In a fold of a search, which holds "
            "rows out, this is harmless.)",
            EventTimeWarning,
        )


def read_clusters(columns: ColumnReader, cluster: Cluster, panel: Panel, used: Bools) -> Factor:
    """The clusters that contain a used row. With two-way clustering, the clustering that ``main_way`` picks."""
    return main_way(_read_ways(columns, cluster, panel, used), panel.unit, used)


def read_score_groups(columns: ColumnReader, cluster: Cluster, panel: Panel, used: Bools) -> Factor:
    """The groups within which scores are summed: the clusters, or their intersections under two-way clustering."""
    ways = _read_ways(columns, cluster, panel, used)
    return ways[0] if len(ways) == 1 else Crossed.of(ways[0], ways[1], used)


def _read_ways(columns: ColumnReader, cluster: Cluster, panel: Panel, used: Bools) -> list[Factor]:
    names = cluster_columns(columns.header, cluster) or [panel.roles.unit]
    return [_read_way(columns, name, panel, used) for name in names]


def read_cluster_column(columns: ColumnReader, name: Column, needed: Bools) -> Factor:
    clusters = check_finite(columns.labels(name), name, "cluster")
    require(clusters.missing, needed, f"The cluster column {name!r}")
    return clusters


def _read_way(columns: ColumnReader, name: Column, panel: Panel, used: Bools) -> Factor:
    clusters = panel.unit if name == panel.roles.unit else read_cluster_column(columns, name, panel.present)
    return clusters.keep(clusters.seen(slice(None) if used.all() else used))
