"""Exact refits from per-cluster sums.

A bootstrap draw or a left-out cluster changes only how often each cluster's sums are counted, provided the eliminated
levels nest in the clusters. The sums are taken in a basis where the full sample's Gram matrix is the identity and its
coefficients are zero, so a refit is one small, well-conditioned solve.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import linalg

from skdid._codes import look_up
from skdid._linear.basis import Coefficients
from skdid._linear.columns import CodedColumns, Values, cross, dense, times, width
from skdid._linear.compress import Grouping, identical_rows
from skdid._linear.least_squares import LeastSquares
from skdid._linear.second_stage import SecondStage, StageGram, means_of_sums
from skdid._types import Bools, Floats, Ints

MAX_SUMS = 150_000_000
_BATCH, _MOST_COUNTS = 500_000, 8_000_000
_MANY_CLUSTERS = 1_000
_SINGULAR = 1e-6


def _alike(fit: LeastSquares, whiten: Floats, stage: SecondStage, clusters: CodedColumns) -> Grouping | None:
    """Group clusters with the same ``U'w0U``, ``X2'wU`` and ``X2'wX2``, as the units of a cohort often have.

    Matrices that agree to the last digit as bilinear forms at random vectors are equal up to rounding.
    """
    if clusters.size < _MANY_CLUSTERS or len(fit.rows.covariates):
        return None
    generator = np.random.default_rng(0)
    column = whiten @ generator.normal(size=whiten.shape[1])
    u = fit.rows.predict(Coefficients(-(fit.H @ column), column))
    a = stage.spread(generator.normal(size=stage.n_terms)).array()
    products = (fit.weights, u, u), (stage.weights, a, u), (stage.weights, a, a)
    forms = [clusters.sums(times(weights, times(left, right)))[:-1] for weights, left, right in products]
    return identical_rows([Grouping(np.zeros(clusters.size - 1, dtype=np.intp), 1)], forms)


class ClusterSums:
    """Each cluster's sums, with ``U`` the whitened ``X1``, ``w0`` the weights on control rows and ``e`` the effects.

    A row of totals starts with ``U'w0U``, ``X2'wU`` and ``X2'wX2``, which are stored once for clusters with the same
    design. Then come ``U'w0e``, ``X2'we`` and the number of treated rows. For ratios, ``X2'wy`` follows ``X2'we`` and
    ``X2'wX2`` is omitted, because a refit's sum of Y(0) is ``X2'wy`` minus its sum of effects.
    """

    def __init__(
        self, fit: LeastSquares, effect: Floats, treated: Bools, stage: SecondStage, clusters: CodedColumns
    ) -> None:
        self._fit, self._stage, self._whiten = fit, stage, fit.gram.whitening(width(fit.rows.effects))
        self._to_basis = linalg.block_diag(self._whiten, np.eye(len(fit.rows.covariates)))
        self._rank, self.n_clusters = self._to_basis.shape[1], clusters.size - 1
        self._n_terms = stage.n_terms
        self._gram, self._is_ratio = stage.gram, stage.baseline is not None
        self._sets = sets = _alike(fit, self._whiten, stage, clusters)
        self.positions: Ints = np.arange(self.n_clusters)
        """Each cluster's row in the stored sums. Clusters with the same design are adjacent."""
        if sets is None:
            self._of_design = self._design_sums(clusters)
        else:
            assert clusters.codes is not None
            by_set = CodedColumns(look_up(np.append(sets.codes, sets.size), clusters.codes), sets.size + 1)
            sizes = np.bincount(sets.codes)
            self._of_design, self._starts = self._design_sums(by_set) / sizes[:, None], np.cumsum(sizes) - sizes
            self.positions[np.argsort(sets.codes, kind="stable")] = np.arange(self.n_clusters)
            del by_set
        self._of_outcome = self._outcome_sums(clusters, effect, treated)

    def _with_basis(self, groups: CodedColumns, values: Floats, count: int) -> Floats:
        """Each group's ``U'w0 values``, for the first ``count`` columns of ``U``."""
        rows = self._fit.rows
        columns = [*rows.effects, *(CodedColumns(None, 1, z) for z in rows.covariates)]
        products = cross([groups], columns, times(self._fit.weights, values), len(rows))
        return (products @ self._to_basis[:, :count])[:-1]

    def _with_terms(self, groups: CodedColumns, values: Values | None) -> Floats:
        return dense(self._stage.by_cluster(groups, values))[:-1]

    def _design_sums(self, groups: CodedColumns) -> Floats:
        fit, stage, rank = self._fit, self._stage, self._rank
        n_first, n_grams = rank * (rank + 1) // 2, 0 if self._is_ratio else 1 if stage.is_means else self._n_terms
        sums = np.empty((groups.size - 1, n_first + self._n_terms * (rank + n_grams)), order="F")
        second = [sums[:, start : start + self._n_terms] for start in range(n_first, sums.shape[1], self._n_terms)]
        net = (fit.rows.predict(Coefficients(-(fit.H @ column), column)) for column in self._whiten.T)
        for position, values in enumerate(chain(net, fit.rows.covariates)):
            start = position * (position + 1) // 2
            sums[:, start : start + position + 1] = self._with_basis(groups, values, position + 1)
            second[position][:] = self._with_terms(groups, values)
        for target, unit in zip(second[rank:], np.eye(n_grams), strict=True):
            target[:] = self._with_terms(groups, None if stage.is_means else stage.spread(unit))
        return sums

    def _outcome_sums(self, clusters: CodedColumns, effect: Floats, treated: Bools) -> Floats:
        rank, n_terms, baseline, positions = self._rank, self._n_terms, self._stage.baseline, self.positions
        sums = np.empty((self.n_clusters, rank + n_terms * (1 + self._is_ratio) + 1))
        sums[positions, :rank] = self._with_basis(clusters, effect, rank)
        sums[positions, rank : rank + n_terms] = self._with_terms(clusters, effect)
        if baseline is not None:
            sums[positions, rank + n_terms : -1] = self._with_terms(clusters, baseline + effect)
        sums[positions, -1] = clusters.sums(treated.astype(float))[:-1]
        return sums

    @property
    def draws_per_batch(self) -> int:
        """The number of draws whose counts take about as much memory as the sums, up to a limit."""
        size = max(self._of_design.size + self._of_outcome.size, _BATCH)
        return max(1, min(size, _MOST_COUNTS) // max(self.n_clusters, self._width))

    @property
    def _width(self) -> int:
        return self._of_design.shape[1] + self._of_outcome.shape[1]

    def weighted(self, counts: Floats) -> Floats:
        """The totals for each row of ``counts``: how often each cluster is drawn, laid out by ``positions``."""
        by_set = counts if self._sets is None else np.add.reduceat(counts, self._starts, axis=1)
        return np.hstack([by_set @ self._of_design, counts @ self._of_outcome])

    @property
    def total(self) -> Floats:
        return self.weighted(np.ones((1, self.n_clusters)))

    def each(self) -> Iterator[Floats]:
        """Each cluster's row of sums, in batches. A cluster's rows from different blocks can be added."""
        step = max(1, _BATCH // self._width)
        for start in range(0, self.n_clusters, step):
            batch = slice(start, start + step)
            of_design = self._of_design[batch if self._sets is None else self._sets.codes[batch]]
            yield np.hstack([of_design, self._of_outcome[self.positions[batch]]])

    def left_out(self) -> Iterator[Floats]:
        """The totals without each cluster, in batches."""
        total = self.total
        return (np.subtract(total, sums, out=sums) for sums in self.each())

    def solve(self, totals: Floats, whole: StageGram | None = None) -> tuple[Floats, Bools]:
        """Estimates for each row of ``totals``, and flags where lost rank or no treated rows calls for a real refit.

        If these rows are one block of a sample, ``whole`` is the second stage's Gram matrix over all of it.
        """
        whole = whole or self._gram
        rank, n_terms, (row, column) = self._rank, self._n_terms, np.tril_indices(self._rank)
        of_design, of_outcome = np.split(totals[:, :-1], [self._of_design.shape[1]], axis=1)
        first, second, gram = np.split(of_design, [len(row), len(row) + n_terms * rank], axis=1)
        moments, effects, outcomes = np.split(of_outcome, [rank, rank + n_terms], axis=1)
        normal = np.empty((len(totals), rank, rank))
        normal[:, row, column] = normal[:, column, row] = first
        shift, singular = _solve_each(normal, moments)
        singular |= totals[:, -1] == 0
        right = effects - np.einsum("dr,drt->dt", shift, second.reshape(len(totals), rank, n_terms))
        if whole.matrix.ndim == 1:
            return means_of_sums(whole, right, outcomes if self._is_ratio else gram, self._is_ratio), singular
        root = np.linalg.inv(np.linalg.cholesky(whole.matrix))
        estimates, lost = _solve_each(root @ gram.reshape(-1, n_terms, n_terms) @ root.T, right @ root.T)
        return estimates @ root, singular | lost


def _solve_each(matrices: Floats, right: Floats) -> tuple[Floats, Bools]:
    """Solve symmetric systems that are the identity in the full sample, and flag the singular ones."""
    identity = np.eye(right.shape[1])
    singular = np.zeros(len(right), dtype=bool)
    far = np.flatnonzero(np.square(matrices - identity).sum(axis=(1, 2)) > 0.5)
    if len(far):
        singular[far] = np.linalg.eigvalsh(matrices[far])[:, 0] < _SINGULAR
        matrices[singular] = identity
    return np.asarray(np.linalg.solve(matrices, right[:, :, None])[:, :, 0], dtype=float), singular
