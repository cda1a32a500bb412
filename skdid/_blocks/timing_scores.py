"""Sums that give the GMM scores of any average by cohort, period or event time without another pass.

Such an average is a linear map of the cohort-by-period table. So a cluster's score for it is linear in one vector:
its weights, effects and Y(0) summed by cell, and its first-stage moments. For clusters other than the unit, those
vectors are kept. Units are too many, but a covariance needs only the cross-product of their vectors, and each unit has
cells in one cohort only. So each cohort keeps a small triangular matrix with its units' cross-product.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._blocks.block import Block
from skdid._inference.effective import ClusterCounts, by_kind_and_period, counts_size, side_multipliers
from skdid._linear.columns import CodedColumns, Values, cross, dense, inverse, times, triangle
from skdid._linear.least_squares import CrossProducts, LeastSquares
from skdid._linear.second_stage import SecondStage, WeightSums
from skdid._two_stage import share_of_y0
from skdid._types import Additive, Bools, Floats, Ints, Matrix
from skdid.base._aggregation import Aggregation
from skdid.base._rows import RowEffects
from skdid.base._status import HELD_OUT, TREATED, UNUSED

_MAX_VECTOR = 400
_MAX_ENTRIES = 20_000_000
_ROWS_PER_FACTORING = 1_024


def _cells(rows: RowEffects) -> CodedColumns:
    """Code rows by cohort and slot (period and kind). Untreated slots come first, so a term's slots are consecutive."""
    cells, n_periods = rows.cells, rows.timing.period.size
    slot = np.where(cells.kind == TREATED, 2 * n_periods + cells.period, 2 * cells.period + (cells.kind == HELD_OUT))
    return CodedColumns((cells.cohort * 3 * n_periods + slot)[rows.cell], rows.timing.cohort.size * 3 * n_periods)


def fits_in_memory(empty: Block) -> bool:
    """Whether these sums are small. Those of a long panel, or of many fixed effects, are not."""
    fit, panel, labels = empty.influence.first.fit, empty.panel, empty.shared.cluster_labels
    length = 3 * panel.period.size + fit.H.shape[1] + len(fit.rows.covariates)
    n_vectors = length if labels is None else len(labels)
    return length <= _MAX_VECTOR and panel.cohort.size * n_vectors * length <= _MAX_ENTRIES


@dataclass(frozen=True)
class _Vectors(Additive):
    """Sums by cell and first-stage moments: a row for each cluster, or any rows with the same cross-product."""

    weight_sum: Matrix
    effect: Matrix
    y0: Matrix
    moments: Floats


@dataclass(frozen=True)
class _Roots:
    by_cohort: Mapping[int, Floats]
    """Triangular QR factors whose columns are the weight, effect and Y(0) in each slot, and then the moments."""
    steps: sparse.csr_array
    """The diagonal counts the units in each cell. Entry (i, j) counts the units whose next cell after i is j."""
    n_slots: int

    def __add__(self, other: "_Roots") -> "_Roots":
        roots = dict(self.by_cohort)
        for cohort, root in other.by_cohort.items():
            roots[cohort] = _compressed(np.vstack([roots[cohort], root])) if cohort in roots else root
        return _Roots(roots, self.steps + other.steps, self.n_slots)

    def vectors(self) -> _Vectors:
        n_cohorts, nothing = self.steps.shape[0] // self.n_slots, np.empty((0, 3 * self.n_slots))
        roots = [self.by_cohort.get(cohort, nothing) for cohort in range(n_cohorts)]
        weight_sum, effect, y0 = (
            sparse.block_diag([sparse.csr_array(root[:, start : start + self.n_slots]) for root in roots], "csr")
            for start in range(0, 3 * self.n_slots, self.n_slots)
        )
        return _Vectors(weight_sum, effect, y0, np.vstack([root[:, 3 * self.n_slots :] for root in roots if len(root)]))


def _compressed(vectors: Floats) -> Floats:
    """A triangular matrix with the same cross-product. Factoring a few rows at a time keeps them in the cache."""
    filled = np.flatnonzero(vectors.any(axis=0))
    step = max(_ROWS_PER_FACTORING, 8 * len(filled))
    parts = [triangle(vectors[start : start + step, filled]) for start in range(0, len(vectors), step)]
    root = np.zeros((min(len(vectors), len(filled)), vectors.shape[1]))
    root[:, filled] = parts[0] if len(parts) == 1 else triangle(*parts)
    return root


@dataclass(frozen=True)
class TimingScores(Additive):
    clusters: _Vectors | _Roots
    target: Floats
    """``X2' w X1``, where ``X2`` has an indicator for each cell."""

    def root(self, aggregation: Aggregation, fit: LeastSquares) -> Floats:
        """A root of the covariance of an aggregation of the cells' sums."""
        vectors = self.clusters.vectors() if isinstance(self.clusters, _Roots) else self.clusters
        terms, centre, is_ratio = _indicators(aggregation), aggregation.centre, aggregation.rule.is_ratio
        scores = dense(vectors.effect @ terms) - centre * dense(
            (vectors.y0 if is_ratio else vectors.weight_sum) @ terms
        )
        moments, target = (_as_cross_products(part, fit) for part in (vectors.moments, terms.T @ self.target))
        fit.add_sandwich(scores, moments, target, -share_of_y0(centre, is_ratio))
        # The indicators of cumulative terms already cover the earlier terms' cells.
        gram = aggregation.stage.gram
        return scores * inverse(gram.cumulate(gram.matrix))

    def counts(self, aggregation: Aggregation) -> tuple[Ints, ClusterCounts]:
        """How many clusters have rows in each term, and the effective counts."""
        rule, rows, indicators = aggregation.rule, aggregation.rows, _indicators(aggregation)
        is_sized, cells = counts_size(rule, rows), _cells(rows)
        weights = times(rows.weights, rows.y0 if is_sized else None)
        assert weights is not None
        groups = by_kind_and_period(rows.kind, rows.timing.period)
        multipliers = side_multipliers(groups, weights)[groups.codes]
        sides = sparse.csr_array((multipliers, (cells.codes, 1 * (rows.kind != TREATED))), (cells.size, 2))
        vectors = self.clusters.vectors() if isinstance(self.clusters, _Roots) else self.clusters

        def sums(terms: sparse.csr_array) -> WeightSums:
            squares = WeightSums.of(dense((vectors.y0 if is_sized else vectors.weight_sum) @ terms)).squares
            return WeightSums(self._count(1.0 * (terms != 0)), cells.sums(weights) @ terms, squares)

        terms = sums(indicators)
        return terms.count, ClusterCounts.of(rule, sums(sides), terms, aggregation.stage.slopes)

    def _count(self, terms: sparse.csr_array) -> Ints:
        """How many clusters have a row in each term."""
        if isinstance(self.clusters, _Vectors):
            return (dense(self.clusters.weight_sum @ terms) != 0).sum(axis=0)
        # A unit with k cells in a term takes k - 1 steps between them, so cells minus steps counts it once.
        visits = self.clusters.steps.diagonal() @ terms
        visits_and_steps = (self.clusters.steps @ terms).multiply(terms).sum(axis=0)
        return (2 * visits - visits_and_steps).astype(int)


def _indicators(aggregation: Aggregation) -> sparse.csr_array:
    """A 0/1 matrix of cells by terms."""
    cells, stage = _cells(aggregation.rows), aggregation.stage
    table = sparse.csr_array((np.ones(stage.n_rows), (cells.codes, stage.terms)), (cells.size, stage.n_terms + 1))
    if not stage.is_cumulative:
        return table[:, :-1]
    return table[:, :-1] @ sparse.csr_array(stage.gram.cumulate(np.eye(stage.n_terms)))


def _as_cross_products(columns: Floats, fit: LeastSquares) -> CrossProducts:
    n_effects = fit.H.shape[1]
    return CrossProducts(np.empty((len(columns), 0)), columns[:, :n_effects], columns[:, n_effects:])


def _side_by_side(cross_products: CrossProducts) -> Floats:
    return np.hstack([dense(cross_products.effects), cross_products.covariates])


def timing_scores(block: Block) -> TimingScores:
    rows, influence = block.rows, block.influence
    cells, weights = _cells(rows), rows.weights_on(rows.kind != UNUSED)
    values = weights, times(weights, rows.effect), times(weights, rows.y0)
    fit, first_rows = influence.first.fit, influence.first.rows
    moments = _side_by_side(fit.net(influence.moments))
    target = influence.with_second_stage(SecondStage([cells], slice(None), weights, len(weights)), first_rows)
    if block.shared.cluster_labels is None:
        return TimingScores(_by_cohort(rows, cells, values, moments), _side_by_side(target))
    weight_sum, effect, y0 = (
        sparse.csr_array(cross([influence.clusters], [cells], column, len(weights))) for column in values
    )
    # Where a unit lies in several clusters, each of them moves its effect, and so its Y(0) in the others.
    through_units = sparse.csr_array(fit.through_absorbed(influence.moments, target))
    return TimingScores(
        _Vectors(weight_sum, effect - through_units, y0 + through_units, moments), _side_by_side(target)
    )


def _by_cohort(rows: RowEffects, cells: CodedColumns, values: Sequence[Values], moments: Floats) -> _Roots:
    """Reduce ``values`` (each row's weight, weighted effect and weighted Y(0)) and the units' moments by cohort."""
    assert cells.codes is not None
    unit, n_cohorts, used = rows.unit, rows.timing.cohort.size, rows.kind != UNUSED
    n_slots, cohort = cells.size // n_cohorts, np.full(unit.size, -1)
    cohort[unit.codes[used]] = rows.timing.cohort.codes[used]
    # A cohort fills about a third of its slots. Only those get a column, so that a table by unit is dense.
    filled = (cells.sums(values[0]) > 0).reshape(n_cohorts, n_slots)
    positions = np.maximum(filled.cumsum(axis=1) - 1, 0)
    columns = CodedColumns(positions.ravel()[cells.codes], positions.max() + 1)
    tables = [cross([CodedColumns(unit.codes, unit.size)], [columns], column, len(used)) for column in values]
    roots, steps = {}, []
    for code, slots in enumerate(map(np.flatnonzero, filled)):
        members = np.flatnonzero(cohort == code)
        weight_sum, effect, y0 = (dense(table[members])[:, : len(slots)] for table in tables)
        steps.append(_steps(weight_sum != 0, slots, n_slots))
        if len(members):
            root = _compressed(np.hstack([weight_sum, effect, y0, moments[members]]))
            roots[code] = np.zeros((len(root), 3 * n_slots + moments.shape[1]))
            roots[code][:, np.r_[slots, n_slots + slots, 2 * n_slots + slots, -moments.shape[1] : 0]] = root
    return _Roots(roots, sparse.block_diag(steps, "csr"), n_slots)


def _steps(visits: Bools, slots: Ints, n_slots: int) -> sparse.csr_array:
    """One cohort's part of ``_Roots.steps``, from whether each of its units has rows in each of the ``slots``."""
    visitor, position = np.nonzero(visits)
    slot, stays = slots[position], visitor[1:] == visitor[:-1]
    moves = np.bincount((slot[:-1] * n_slots + slot[1:])[stays], minlength=n_slots**2).reshape(n_slots, n_slots)
    return sparse.csr_array(moves + np.diag(np.bincount(slot, minlength=n_slots)), dtype=float)
