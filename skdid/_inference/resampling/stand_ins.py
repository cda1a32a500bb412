"""Placebo assignments, in which never-treated stand-ins take the adopters' dates, and their imputation errors."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skdid._codes import wide
from skdid._inference.clusters import Clusters
from skdid._inference.resampling.refitters import GroupMembers, NewDates, Refitter, made_from_cohort
from skdid._linear.columns import inverse, mean_or_nan, sum_by
from skdid._messages import repeating
from skdid._panel.panel import Panel
from skdid._panel.table import Table
from skdid._types import Bools, Floats, Ints


@dataclass(frozen=True)
class _Stays:
    """Each unit's first and last observed period, and its first treated one (past the end if never treated)."""

    first: Ints
    last: Ints
    start: Ints
    rank: Ints
    """Each unit's dense rank by first period and then by last period."""

    @classmethod
    def of(cls, panel: Panel, used: Bools) -> "_Stays":
        unit, period, size = panel.unit.codes, wide(panel.period.codes), panel.period.size
        first, start, last = np.full(panel.unit.size, size), np.full(panel.unit.size, size), np.full(panel.unit.size, 0)
        np.minimum.at(first, unit[used], period[used])
        np.minimum.at(start, unit[used & panel.treated], period[used & panel.treated])
        np.maximum.at(last, unit[used], period[used])
        return cls(first, last, start, np.unique(first * size + last, return_inverse=True)[1])

    def misses_adoption(self, partners: Ints, adopter_units: Ints) -> Bools:
        """Whether the adopter is observed both before and after adoption, but its partner is not."""

        def spans(units: Ints) -> Bools:
            return (self.first[units] < self.start[adopter_units]) & (self.start[adopter_units] <= self.last[units])

        return spans(adopter_units) & ~spans(partners)


def _among_equals(keys: Ints) -> tuple[Ints, Ints]:
    """For each of the sorted keys, its position among the keys equal to it, and their number."""
    start = np.searchsorted(keys, keys)
    return np.arange(len(keys)) - start, np.searchsorted(keys, keys, "right") - start


class _Partners:
    """Matches each of an adopter's units to a unit of the stand-in with the same first and last period, if possible.

    Among such units, partners are evenly spaced in label order. A unit is used twice only if the stand-in is the
    smaller cluster, or if the next free unit is not observed both before and after adoption.
    """

    def __init__(self, units: GroupMembers, cluster_of_unit: Ints, stays: _Stays, adopters: Ints) -> None:
        """``units`` lists each cluster's units, sorted by ``stays.rank`` and then by label."""
        self._units, self._stays, self._n_stays = units, stays, int(stays.rank.max()) + 1
        self._keys = (cluster_of_unit * self._n_stays + stays.rank)[units.members]
        self.adopter_units, self._adopter = units.take(adopters)
        position, n_alike = _among_equals(self._adopter * self._n_stays + stays.rank[self.adopter_units])
        self._share, (self._position, self._size) = (position + 0.5) / n_alike, _among_equals(self._adopter)

    def among(self, chosen: Ints) -> Ints:
        """The partner of each of the ``adopter_units``, given the cluster that stands in for each adopter."""
        clusters = chosen[self._adopter]
        first, size = self._units.edges[clusters], self._units.sizes(clusters)
        keys = clusters * self._n_stays + self._stays.rank[self.adopter_units]
        low, high = np.searchsorted(self._keys, keys), np.searchsorted(self._keys, keys, "right")
        wanted = np.minimum(low - first + (self._share * (high - low)).astype(int), size - 1)
        # If a unit's partner is taken, it gets the next one, but must leave enough partners for the later units.
        skipped = pd.Series(wanted - self._position).groupby(self._adopter).cummax().to_numpy()
        free = np.where(size < self._size, wanted, self._position + np.minimum(skipped, size - self._size))
        nearest, distinct = self._units.members[first + wanted], self._units.members[first + free]
        return np.where(self._stays.misses_adoption(distinct, self.adopter_units), nearest, distinct)


@dataclass(frozen=True)
class AdopterCells:
    """The unit-periods of the clusters in which some unit adopts, sorted by unit and period."""

    rows: Ints
    """The used rows in these cells."""
    of_row: Ints
    keys: Ints
    example: Ints
    """One row of each cell."""
    unit: Ints
    """Each cell's unit, numbered among the adopters' units only."""
    is_treated: Bools


@dataclass(frozen=True)
class Errors:
    """The imputation errors of one placebo draw."""

    by_cell: Floats
    """``y - Y(0)`` of the stand-in for each of the adopters' cells; NaN where it has none."""
    levels: Floats
    """For each of the adopters' units, its Y(0) as a multiple of its stand-in's."""
    sizes: Floats
    """The stand-in's mean absolute Y(0)."""
    failure: ValueError | None = None


class PlaceboAssignments:
    """Each draw drops the adopting clusters, and puts a different never-treated cluster in the place of each.

    Each of an adopter's units gets a partner unit in the stand-in, so both clusters have as many units. The partner
    keeps only the periods in which the adopter's unit was observed, and is treated in the same periods.
    """

    def __init__(self, clusters: Clusters, y0: Floats, raw: Table, count: int, seed: int) -> None:
        factor, panel, used = clusters.factor, clusters.status.panel, clusters.status.used
        adopts, order = clusters.adopting, factor.order()
        self.adopters, self.pool = order[adopts[order]], order[~adopts[order]]
        cluster_of_unit = panel.cluster_of_unit(factor, used)
        stays, units, rows = _Stays.of(panel, used), panel.unit.order(), np.flatnonzero(used)
        units = units[np.argsort(stays.rank[units], kind="stable")]
        self._units = GroupMembers.of(units, cluster_of_unit[units], factor.size)
        self._rows = GroupMembers.of(rows, panel.unit.codes[rows], panel.unit.size)
        self._period, self._n_periods = panel.period.codes, panel.period.size
        self._weights = panel.weights
        # A column that sets adopters apart from all the never treated must set their stand-ins apart too.
        never_treated = used & panel.cohort.missing
        self._moved = {name for table in {panel.table, raw} for name in made_from_cohort(table, panel, never_treated)}
        self._partners = _Partners(self._units, cluster_of_unit, stays, self.adopters)
        rows, unit = self._rows.take(self._partners.adopter_units)
        keys, first, of_row = np.unique(
            unit * self._n_periods + self._period[rows], return_index=True, return_inverse=True
        )
        self.cells = AdopterCells(rows, of_row, keys, rows[first], unit[first], panel.treated[rows[first]])
        weights = panel.weights_on(used)[rows]
        self._y0 = sum_by(of_row, weights * y0[rows]) / sum_by(of_row, weights)
        self.sizes = sum_by(unit, weights * np.abs(y0[rows])) / sum_by(unit, weights)
        n_assignments = math.perm(len(self.pool), min(len(self.adopters), 20))
        self.is_exhaustive, self.count, self._seed = n_assignments <= count, min(n_assignments, count), seed

    @cached_property
    def assignments(self) -> Ints:
        """The stand-in cluster for each draw (rows) and adopter (columns)."""
        if self.is_exhaustive:
            return np.array(list(itertools.permutations(self.pool, len(self.adopters))))
        generator = np.random.default_rng([self._seed])
        return np.array([generator.choice(self.pool, len(self.adopters), replace=False) for _ in range(self.count)])

    def errors(self, refitter: Refitter, assignments: Ints) -> list[Errors]:
        with repeating():
            return [self._draw(refitter, chosen) for chosen in assignments]

    def _draw(self, refitter: Refitter, chosen: Ints) -> Errors:
        cells, units = self.cells, self._partners.among(chosen)
        n_units, (rows, unit) = len(units), self._rows.take(units)
        keys = unit * self._n_periods + self._period[rows]
        cell = np.searchsorted(cells.keys, keys).clip(max=len(cells.keys) - 1)
        rows, unit, cell = (values[cells.keys[cell] == keys] for values in (rows, unit, cell))
        is_chosen = np.zeros(len(self._units.edges), dtype=bool)
        is_chosen[chosen] = True
        others, other_unit = self._rows.take(self._units.take(self.pool[~is_chosen[self.pool]])[0])
        has_copies = len(np.unique(units)) < n_units
        new_units = np.append(unit, n_units + other_unit) if has_copies else None
        try:
            dates = NewDates(np.append(cells.example[cell], others), self._moved)
            steps = refitter.refit(np.append(rows, others), new_units, dates)
        except ValueError as error:
            unknown = np.full(n_units, np.nan)
            return Errors(np.full(len(cells.keys), np.nan), unknown, unknown, error.with_traceback(None))
        imputation, stand_in_rows = steps.imputed("A placebo").imputation, slice(len(rows))
        y, y0 = imputation.panel.y[stand_in_rows], imputation.y0[stand_in_rows]
        weights = imputation.known[stand_in_rows] * (1.0 if self._weights is None else self._weights[rows])
        weight_sum = sum_by(cell, weights, len(cells.keys))
        errors = mean_or_nan(sum_by(cell, weights * (y - y0), len(weight_sum)), weight_sum)
        theirs, its = (sum_by(unit, weights * level, n_units) for level in (self._y0[cell], y0))
        seen = sum_by(unit, weights, n_units)
        sizes = mean_or_nan(sum_by(unit, weights * np.abs(y0), n_units), seen)
        return Errors(errors, np.select([seen == 0, its > 0], [1.0, theirs * inverse(its)], np.nan), sizes)
