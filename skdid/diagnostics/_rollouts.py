"""Random assignments of adoption dates to untreated history, for power analysis."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._codes import nests
from skdid._compose.parameters import model_parameters, with_model_parameters
from skdid._compose.unwrap import parts_of
from skdid._messages import check_count, counted, listing, plain_text
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters, read_panel
from skdid._panel.roles import Roles, as_list
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools, Column, Floats, Ints
from skdid.exceptions import InputError

_NEW_COLUMN = "did_launch"


@dataclass(frozen=True)
class Rollouts:
    estimator: BaseEstimator
    """Its cohort or treatment parameter names the column that each rollout overwrites."""
    table: Table
    y: Floats
    roles: Roles
    period: Ints
    group: Ints
    """Each row's unit, or its cluster if whole clusters adopt together."""
    sizes: Ints
    """The number of units in each group."""
    starts: Ints
    counts: Ints
    """The number of units in each wave; ``starts`` holds the code of the wave's first period."""
    labels: pd.Series
    """Each period's value in the time column, followed by a missing value for the never treated."""
    notes: tuple[str, ...]

    @classmethod
    def plan(cls, estimator: BaseEstimator, X: Data, y: Vector, schedule: Mapping[Hashable, int] | None) -> "Rollouts":
        estimator, panel = _read(estimator, Table(X), y)
        history = panel.present & ~panel.exposed
        if not history.any():
            raise InputError("X has no untreated row to play rollouts on.")
        group, notes = _groups(estimator, panel, history, follows_real=schedule is None)
        of_unit = np.full(panel.unit.size, len(group.labels))
        of_unit[panel.unit.codes[history]] = group.codes[history]
        sizes = np.bincount(of_unit, minlength=group.size)[:-1]
        waves = _real_waves(panel, history) if schedule is None else _given_waves(panel, schedule)
        if not waves:
            waves = {len(panel.period.labels) // 2: int(sizes.sum()) // 2}
            notes.append("No schedule was given and the data show none, so half of the units start half-way through.")
        _check_waves(waves, panel, history, sizes)
        starts, counts = (np.array(part) for part in zip(*sorted(waves.items()), strict=True))
        shown = [f"{count:,} from {plain_text(panel.period.labels[start])}" for start, count in sorted(waves.items())]
        more = f" and {len(shown) - 8:,} more waves" * (len(shown) > 8)
        notes.insert(0, f"Schedule: {', '.join(shown[:8])}{more}, of {counted(sizes.sum(), 'unit')}.")
        if (lost := np.count_nonzero(panel.present & panel.exposed)) > 0:
            notes.append(
                f"The real rollout's {counted(lost, 'row')} from adoption on are left out, so each run has fewer rows "
                "than the real analysis, and less power."
            )
        rows, example = np.flatnonzero(history), np.zeros(panel.period.size, dtype=int)
        example[panel.period.codes] = np.arange(len(panel))
        labels = panel.table.column(panel.roles.time).iloc[example[:-1]].reset_index(drop=True)
        return cls(
            estimator=estimator,
            table=panel.table.take(rows),
            y=panel.y[rows],
            roles=panel.roles,
            period=panel.period.codes[rows],
            group=group.codes[rows],
            sizes=sizes,
            starts=starts,
            counts=counts,
            labels=labels.reindex(range(panel.period.size)),
            notes=tuple(notes),
        )

    def deal(self, seed: int) -> tuple[Data, Bools]:
        """The history with random adoption dates filled in, and a mask of the rows that they treat."""
        order = np.random.default_rng(seed).permutation(len(self.sizes))
        middles = np.cumsum(self.sizes[order]) - self.sizes[order] / 2
        # A cluster that straddles two waves joins the one that holds its middle unit, but no wave stays empty.
        least = np.arange(1, len(self.counts) + 1)
        ends = np.maximum.accumulate(np.maximum(np.searchsorted(middles, np.cumsum(self.counts)) - least, 0)) + least
        start = np.empty(len(order), dtype=int)
        start[order] = np.append(self.starts, len(self.labels) - 1)[
            np.searchsorted(ends, np.arange(len(order)), "right")
        ]
        start = start[self.group]
        treated = self.period >= start
        if self.roles.cohort is None:
            return self.table.assign({self.roles.treatment: treated}), treated
        return self.table.assign({self.roles.cohort: self.labels.take(start)}), treated


def _read(estimator: BaseEstimator, table: Table, y: Vector) -> tuple[BaseEstimator, Panel]:
    """Read the panel. If the data have no cohort or treatment column, add one in which nobody is treated."""
    roles = replace(Roles.among(model_parameters(estimator)), cluster=None)
    if roles.cohort is None and roles.treatment is None:
        estimator, roles = with_model_parameters(estimator, cohort=_NEW_COLUMN), replace(roles, cohort=_NEW_COLUMN)
    column = roles.treatment if roles.cohort is None else roles.cohort
    if isinstance(column, str) and column not in table:
        table = Table(table.assign({column: np.full(len(table), 0.0 if roles.cohort is None else np.nan)}))
    panel = read_panel(table, y, roles)
    if column is not None and panel.roles.cohort == panel.roles.unit:
        raise InputError("unit= and cohort= name one column, so no unit can be given another start. Name the unit.")
    return estimator, panel


def _cluster_of(estimator: BaseEstimator) -> Column:
    parts = [part for part in parts_of(estimator).values() if isinstance(part, BaseEstimator)]
    named = [part.get_params(deep=False).get("cluster") for part in parts]
    return next((as_list(cluster)[0] for cluster in named if cluster is not None), None)


def _groups(estimator: BaseEstimator, panel: Panel, history: Bools, follows_real: bool) -> tuple[Factor, list[str]]:
    """The level of assignment: clusters, unless they split a unit or the real rollout that is copied splits them."""
    units, column = panel.unit.only(history).sorted(), _cluster_of(estimator)
    if column is None or panel.table.resolve(column) == panel.roles.unit:
        return units, []
    clusters = read_clusters(panel.columns, column, panel, history).sorted()
    holds_units = nests(units.codes[history], units.size, clusters.codes[history])
    adopts_together = nests(clusters.codes[history], clusters.size, panel.cohort.codes[history])
    if holds_units and (adopts_together or not follows_real):
        return clusters, [f"Whole clusters of {column!r} are dealt, so a wave may have a few units more or fewer."]
    return units, []


def _real_waves(panel: Panel, history: Bools) -> dict[int, int]:
    cohort = np.full(panel.unit.size, len(panel.cohort.labels))
    cohort[panel.unit.codes[history]] = panel.cohort.codes[history]
    starts, waves = np.searchsorted(panel.period.positions, panel.cohort.positions), dict[int, int]()
    for start, count in zip(starts, np.bincount(cohort, minlength=panel.cohort.size), strict=False):
        if count and 0 < start < len(panel.period.labels):
            waves[int(start)] = waves.get(int(start), 0) + int(count)
    return waves


def _given_waves(panel: Panel, schedule: Mapping[Hashable, int]) -> dict[int, int]:
    if not isinstance(schedule, Mapping | pd.Series) or not len(schedule):
        raise InputError(f"schedule must map a start period to a number of units, as in {{5: 20}}; got {schedule!r}.")
    waves, periods = dict[int, int](), panel.period.labels
    for label, count in schedule.items():
        position = panel.timeline.calendar.locate(pd.Index([label]), "schedule")
        start = int(np.searchsorted(panel.period.positions, position)[0])
        if not 0 < start < len(periods):
            raise InputError(
                f"The schedule starts units in {listing([label])}, but rollouts are played on the history, which runs "
                f"from {listing(periods[:1])} to {listing(periods[-1:])}. Give starts after its first period and up to "
                "its last: move the plan back in time, so that as many periods follow as you will wait."
            )
        waves[start] = waves.get(start, 0) + check_count(f"The number of units in {plain_text(label)}", count, 1)
    return waves


def _check_waves(waves: Mapping[int, int], panel: Panel, history: Bools, sizes: Ints) -> None:
    if (total := sum(waves.values())) > sizes.sum() or not total or len(waves) > len(sizes):
        raise InputError(
            f"The schedule starts {counted(total, 'unit')} in {counted(len(waves), 'wave')}, but the history has "
            f"{counted(sizes.sum(), 'unit')} in {counted(len(sizes), 'cluster')}. Start fewer."
        )
    if min(waves) > panel.period.codes[history].max():
        raise InputError("No untreated row lies in or after the schedule's first period. Pass an earlier schedule=.")
