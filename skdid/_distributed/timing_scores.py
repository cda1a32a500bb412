"""Sums from which the scores of any average by timing follow, without another pass.

Such an average is a linear map of the cohort-by-period table. So a cluster's score for it is linear in one vector:
its weights, effects and Y(0) summed by cell, and its first-stage moments. For clusters other than the unit, those
vectors are kept. Units are too many, but all that a covariance needs of them is their cross-product, and each unit has
cells in one cohort only. So each cohort keeps a small triangle with its units' cross-product.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._distributed.block import Block
from skdid._engine.columns import CodedColumns, cross, dense, inverse, triangle
from skdid._engine.least_squares import LeastSquares, Loadings
from skdid._engine.scores import first_stage_scale
from skdid._engine.second_stage import SecondStage
from skdid._types import Bools, Floats, Ints, Matrix
from skdid.base._aggregation import Aggregation
from skdid.base._rows import RowEffects
from skdid.base._status import HELD_OUT, TREATED, UNUSED

_MAX_VECTOR = 400
_MAX_ENTRIES = 20_000_000


def _slots(rows: RowEffects) -> CodedColumns:
    """Each row's cell within its cohort. The untreated ones come first, so any term is a run of a unit's slots."""
    period = rows.timing.period
    untreated = 2 * period.codes + (rows.kind == HELD_OUT)
    return CodedColumns(np.where(rows.kind == TREATED, 2 * period.size + period.codes, untreated), 3 * period.size)


def _cells(rows: RowEffects) -> CodedColumns:
    slots, cohort = _slots(rows), rows.timing.cohort
    assert slots.codes is not None
    return CodedColumns(cohort.codes * slots.size + slots.codes, cohort.size * slots.size)


def fits_in_memory(empty: Block) -> bool:
    """Whether these sums are small. Those of a long panel, or of many fixed effects, are not."""
    fit, panel, labels = empty.influence.first.fit, empty.panel, empty.shared.cluster_labels
    length = 3 * panel.period.size + fit.H.shape[1] + len(fit.rows.covariates)
    n_vectors = length if labels is None else len(labels)
    return length <= _MAX_VECTOR and panel.cohort.size * n_vectors * length <= _MAX_ENTRIES


@dataclass(frozen=True)
class _Vectors:
    """One row for each cluster, or any rows with the same cross-product."""

    mass: Matrix
    effect: Matrix
    y0: Matrix
    moments: Floats

    def __add__(self, other: "_Vectors") -> "_Vectors":
        return _Vectors(
            self.mass + other.mass, self.effect + other.effect, self.y0 + other.y0, self.moments + other.moments
        )


@dataclass(frozen=True)
class _Roots:
    by_cohort: Mapping[int, Floats]
    """Triangles whose columns are the mass, effect and Y(0) in each slot, and then the moments."""
    steps: sparse.csr_array
    """How many units are in each cell, on the diagonal; elsewhere, how many go from one cell straight to another."""
    n_slots: int

    def __add__(self, other: "_Roots") -> "_Roots":
        roots = dict(self.by_cohort)
        for cohort, root in other.by_cohort.items():
            roots[cohort] = _compressed(np.vstack([roots[cohort], root])) if cohort in roots else root
        return _Roots(roots, self.steps + other.steps, self.n_slots)

    def vectors(self) -> _Vectors:
        n_cohorts, nothing = self.steps.shape[0] // self.n_slots, np.empty((0, 3 * self.n_slots))
        roots = [self.by_cohort.get(cohort, nothing) for cohort in range(n_cohorts)]
        mass, effect, y0 = (
            sparse.block_diag([sparse.csr_array(root[:, start : start + self.n_slots]) for root in roots], "csr")
            for start in range(0, 3 * self.n_slots, self.n_slots)
        )
        return _Vectors(mass, effect, y0, np.vstack([root[:, 3 * self.n_slots :] for root in roots if len(root)]))


def _compressed(vectors: Floats) -> Floats:
    filled = np.flatnonzero(vectors.any(axis=0))
    root = np.zeros((min(len(vectors), len(filled)), vectors.shape[1]))
    root[:, filled] = triangle(vectors[:, filled])
    return root


@dataclass(frozen=True)
class TimingScores:
    clusters: _Vectors | _Roots
    target: Floats
    """``A'wW`` with a term for each cell."""

    def __add__(self, other: "TimingScores") -> "TimingScores":
        return TimingScores(self.clusters + other.clusters, self.target + other.target)  # type: ignore[operator]

    def root(self, aggregation: Aggregation, fit: LeastSquares) -> Floats:
        """A root of the covariance of an aggregation of the cells' sums."""
        vectors = self.clusters.vectors() if isinstance(self.clusters, _Roots) else self.clusters
        terms, centre, is_ratio = _indicators(aggregation), aggregation.centre, aggregation.rule.is_ratio
        scores = dense(vectors.effect @ terms) - centre * dense((vectors.y0 if is_ratio else vectors.mass) @ terms)
        moments, target = (_as_loadings(part, fit) for part in (vectors.moments, terms.T @ self.target))
        fit.add_sandwich(scores, moments, target, first_stage_scale(centre, is_ratio))
        # The indicators of running means already cover the earlier terms' cells.
        gram = aggregation.stage.gram
        return scores * inverse(gram.cover(gram.matrix))

    def behind(self, aggregation: Aggregation) -> Ints:
        return self._count(_indicators(aggregation))

    def most_in_one(self, rows: RowEffects, chosen: Bools) -> int:
        """The largest number of clusters that have one of the ``chosen`` cells in the same period."""
        cells, period = _cells(rows), rows.timing.period
        terms = sparse.csr_array((1.0 * chosen, (cells.codes, period.codes)), (cells.size, period.size))
        return int(self._count(terms).max())

    def _count(self, terms: sparse.csr_array) -> Ints:
        """How many clusters have a row in each term."""
        if isinstance(self.clusters, _Vectors):
            return (dense(self.clusters.mass @ terms) != 0).sum(axis=0)
        # A unit with k cells in a term takes k - 1 steps between them.
        visits = self.clusters.steps.diagonal() @ terms
        visits_and_steps = (self.clusters.steps @ terms).multiply(terms).sum(axis=0)
        return (2 * visits - visits_and_steps).astype(int)


def _indicators(aggregation: Aggregation) -> sparse.csr_array:
    """Which cells are in which term."""
    cells, stage = _cells(aggregation.rows), aggregation.stage
    table = sparse.csr_array((np.ones(stage.n_rows), (cells.codes, stage.terms)), (cells.size, stage.n_terms + 1))
    if not stage.is_running:
        return table[:, :-1]
    return table[:, :-1] @ sparse.csr_array(stage.gram.cover(np.eye(stage.n_terms)))


def _as_loadings(columns: Floats, fit: LeastSquares) -> Loadings:
    n_effects = fit.H.shape[1]
    return Loadings(np.empty((len(columns), 0)), columns[:, :n_effects], columns[:, n_effects:])


def _side_by_side(loadings: Loadings) -> Floats:
    return np.hstack([dense(loadings.effects), loadings.covariates])


def timing_scores(block: Block) -> TimingScores:
    rows, influence = block.rows, block.influence
    cells, weights = _cells(rows), rows.weights_on(rows.kind != UNUSED)
    target = influence.target(SecondStage([cells], slice(None), weights, len(weights)), influence.first.rows)
    is_by_unit = block.shared.cluster_labels is None
    mass, effect, y0 = (
        cross([influence.clusters], [_slots(rows) if is_by_unit else cells], values, len(weights))
        for values in (weights, weights * rows.effect, weights * rows.y0)
    )
    vectors = _Vectors(mass, effect, y0, _side_by_side(influence.first.fit.net(influence.moments)))
    if is_by_unit:
        return TimingScores(_by_cohort(vectors, rows, block.panel.unit.codes), _side_by_side(target))
    # Where a unit lies in several clusters, each of them moves its effect, and so its Y(0) in the others.
    through_units = sparse.csr_array(influence.first.fit.through_absorbed(influence.moments, target))
    mass, effect, y0 = map(sparse.csr_array, (mass, effect, y0))
    return TimingScores(
        _Vectors(mass, effect - through_units, y0 + through_units, vectors.moments), _side_by_side(target)
    )


def _by_cohort(units: _Vectors, rows: RowEffects, unit: Ints) -> _Roots:
    used, (n_units, n_slots) = rows.kind != UNUSED, units.mass.shape
    cohort = np.full(n_units, -1)
    cohort[unit[used]] = rows.timing.cohort.codes[used]
    roots = {}
    for code in np.unique(cohort[cohort >= 0]):
        members = np.flatnonzero(cohort == code)
        parts = [dense(table[members]) for table in (units.mass, units.effect, units.y0, units.moments)]
        roots[int(code)] = _compressed(np.hstack(parts))
    visitor, slot = sparse.csr_array(units.mass != 0).sorted_indices().nonzero()
    cell, stays = cohort[visitor] * n_slots + slot, visitor[1:] == visitor[:-1]
    start, end = np.append(cell, cell[:-1][stays]), np.append(cell, cell[1:][stays])
    n_cells = rows.timing.cohort.size * n_slots
    return _Roots(roots, sparse.csr_array((np.ones(len(start)), (start, end)), (n_cells, n_cells)), n_slots)
