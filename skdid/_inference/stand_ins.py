"""Never-treated clusters that take the adopters' dates, and the errors with which their outcomes are then imputed."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skdid._engine.columns import inverse, nests, sum_by
from skdid._inference.clusters import Clusters
from skdid._inference.refitters import Refitter
from skdid._messages import counted, listing, repeating
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True)
class _Groups:
    """The members of each group, side by side."""

    members: Ints
    edges: Ints

    @classmethod
    def of(cls, members: Ints, group: Ints, count: int) -> "_Groups":
        edges = np.append(0, np.cumsum(np.bincount(group, minlength=count)))
        return cls(members[np.argsort(group, kind="stable")], edges)

    def sizes(self, groups: Ints) -> Ints:
        return self.edges[groups + 1] - self.edges[groups]

    def take(self, groups: Ints) -> tuple[Ints, Ints]:
        """The members of these groups in turn, and for each the place of its group in ``groups``."""
        sizes = self.sizes(groups)
        place = np.repeat(np.arange(len(groups)), sizes)
        return self.members[(self.edges[groups] + sizes - np.cumsum(sizes))[place] + np.arange(len(place))], place


@dataclass(frozen=True)
class AdopterCells:
    """The unit-periods of the clusters in which some unit adopts, sorted by unit and period."""

    rows: Ints
    """The used rows in them."""
    of_row: Ints
    keys: Ints
    example: Ints
    """One row of each."""
    unit: Ints
    """Counted among these units alone."""
    is_treated: Bools


@dataclass(frozen=True)
class Errors:
    """What one draw shows."""

    by_cell: Floats
    """``y - Y(0)`` of the stand-in for each of the adopters' cells; NaN where it has none."""
    levels: Floats
    """For each of their units, its Y(0) as a multiple of its stand-in's."""
    failure: ValueError | None = None


class StandIns:
    """Each draw drops the adopting clusters, and puts a different never-treated cluster in the place of each.

    An adopter's units take the stand-in's in the order of their labels, evenly spaced, so the two are equal in size.
    A stand-in keeps only the periods in which its adopter was observed, and is treated when that was.
    """

    def __init__(self, clusters: Clusters, y0: Floats, count: int, seed: int) -> None:
        factor, panel, used = clusters.factor, clusters.status.panel, clusters.status.used
        adopts, order = _adopting(clusters), factor.order()
        self.adopters, self.pool = order[adopts[order]], order[~adopts[order]]
        cluster_of_unit = np.full(panel.unit.size, len(factor.labels))
        cluster_of_unit[panel.unit.codes[used]] = factor.codes[used]
        units, rows = panel.unit.order(), np.flatnonzero(used)
        self._units = _Groups.of(units, cluster_of_unit[units], factor.size)
        self._rows = _Groups.of(rows, panel.unit.codes[rows], panel.unit.size)
        self._period, self._n_periods = panel.period.codes, panel.period.size
        self._weights, self._y0 = panel.weights, y0
        own_units, self._cluster_of_own = self._units.take(self.adopters)
        rank = np.arange(len(own_units)) - np.searchsorted(self._cluster_of_own, self._cluster_of_own)
        self._share = (rank + 0.5) / self._units.sizes(self.adopters)[self._cluster_of_own]
        rows, unit = self._rows.take(own_units)
        keys, first, of_row = np.unique(
            unit * self._n_periods + self._period[rows], return_index=True, return_inverse=True
        )
        self.cells = AdopterCells(rows, of_row, keys, rows[first], unit[first], panel.treated[rows[first]])
        n_assignments = math.perm(len(self.pool), min(len(self.adopters), 20))
        self.is_exhaustive, self.count, self._seed = n_assignments <= count, min(n_assignments, count), seed

    @cached_property
    def assignments(self) -> Ints:
        """Draws by adopters: the cluster that stands in."""
        if self.is_exhaustive:
            return np.array(list(itertools.permutations(self.pool, len(self.adopters))))
        generator = np.random.default_rng([self._seed])
        return np.array([generator.choice(self.pool, len(self.adopters), replace=False) for _ in range(self.count)])

    def errors(self, refitter: Refitter, assignments: Ints) -> list[Errors]:
        with repeating():
            return [self._draw(refitter, chosen) for chosen in assignments]

    def _draw(self, refitter: Refitter, chosen: Ints) -> Errors:
        cells, clusters, n_units = self.cells, chosen[self._cluster_of_own], len(self._share)
        places = self._units.edges[clusters] + (self._share * self._units.sizes(clusters)).astype(int)
        units = self._units.members[places]
        rows, unit = self._rows.take(units)
        keys = unit * self._n_periods + self._period[rows]
        cell = np.searchsorted(cells.keys, keys).clip(max=len(cells.keys) - 1)
        rows, unit, cell = (values[cells.keys[cell] == keys] for values in (rows, unit, cell))
        is_chosen = np.zeros(len(self._units.edges), dtype=bool)
        is_chosen[chosen] = True
        others, other_unit = self._rows.take(self._units.take(self.pool[~is_chosen[self.pool]])[0])
        has_copies = (units[1:] == units[:-1]).any()
        new_units = np.append(unit, n_units + other_unit) if has_copies else None
        try:
            steps = refitter.refit(np.append(rows, others), new_units, np.append(cells.example[cell], others))
        except ValueError as error:
            return Errors(np.full(len(cells.keys), np.nan), np.full(n_units, np.nan), error.with_traceback(None))
        imputation, own = steps.imputed("A placebo").imputation, slice(len(rows))
        y, y0 = imputation.panel.y[own], imputation.y0[own]
        weights = imputation.known[own] * (1.0 if self._weights is None else self._weights[rows])
        mass = sum_by(cell, weights, len(cells.keys))
        errors = np.where(mass > 0, sum_by(cell, weights * (y - y0), len(mass)) * inverse(mass), np.nan)
        theirs, its = (sum_by(unit, weights * level, n_units) for level in (self._y0[cells.example[cell]], y0))
        is_absent = sum_by(unit, weights, n_units) == 0
        return Errors(errors, np.select([is_absent, its > 0], [1.0, theirs * inverse(its)], np.nan))


def _adopting(clusters: Clusters) -> Bools:
    return clusters.factor.seen(clusters.status.used & ~clusters.status.panel.cohort.missing)


def check_design(clusters: Clusters) -> None:
    """Fail if the adopters' dates cannot be given to other clusters."""
    panel, used, n_adopters = clusters.status.panel, clusters.status.used, int(_adopting(clusters).sum())
    if clusters.count - n_adopters <= n_adopters:
        raise NotIdentifiedError(
            f"The placebo scheme needs more never-treated clusters than adopting ones, but {clusters.name!r} has "
            f"{clusters.count - n_adopters:,} and {n_adopters:,}. Use the jackknife, or finer clusters."
        )
    if not nests(panel.unit.codes[used], panel.unit.size, clusters.factor.codes[used]):
        raise InputError(
            f"The placebo scheme moves whole units, but some lie in several clusters of {clusters.name!r}. Cluster "
            "at the level at which treatment is assigned, or use the jackknife."
        )
    cell = panel.unit.codes * panel.period.size + panel.period.codes
    untreated = used & ~panel.treated & ~panel.cohort.missing
    if (is_mixed := np.isin(cell[untreated], cell[used & panel.treated])).any():
        units = panel.unit.labels[np.unique(panel.unit.codes[untreated][is_mixed])]
        raise InputError(
            f"The placebo scheme treats whole unit-periods, but treatment reaches only some rows of a period in "
            f"{counted(len(units), 'unit')}: {listing(units)}. Name as unit= the level at which treatment starts."
        )
