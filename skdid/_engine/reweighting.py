"""Exact refits from per-cluster sums.

A bootstrap draw or a left-out cluster changes only how often each cluster's sums are counted, provided the eliminated
levels nest in the clusters. The sums are taken in a basis where the full sample's Gram matrix is the identity and its
coefficients are zero, so a refit is one small, well-conditioned solve.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import linalg

from skdid._engine.basis import Coefficients
from skdid._engine.columns import CodedColumns, cross, dense, nests, width
from skdid._engine.least_squares import LeastSquares
from skdid._engine.scores import FirstStage
from skdid._engine.second_stage import SecondStage, means_of_sums
from skdid._engine.stream import times
from skdid._types import Bools, Floats

MAX_SUMS = 150_000_000
_BATCH = 500_000
_SINGULAR = 1e-6


def nested_fit(first: FirstStage, clusters: CodedColumns, used: Bools, n_terms: int) -> LeastSquares | None:
    """The same model with a nested factor eliminated, or None if the sums would be too large."""
    assert clusters.codes is not None
    rows = slice(None) if used.all() else used
    factors = first.design.factors
    nested = [k for k, factor in enumerate(factors) if nests(factor.codes[rows], factor.size, clusters.codes[rows])]
    absorb = max(nested, key=lambda k: factors[k].width, default=None)
    rest = sum(factor.width for k, factor in enumerate(factors) if k != absorb) + len(first.design.covariates) + 1
    if clusters.size * rest * (rest + n_terms) > MAX_SUMS or rest > 1_000:
        return None
    if rest**3 > 2_000 * len(used) + 30_000_000:
        return None  # on a long, narrow panel the small solve costs more than a refit
    return first.by_row(absorb)


class ClusterSums:
    """Each cluster's ``[U e]'w0[U e]``, ``A'w[U e]`` and ``A'wA``, with ``U`` the whitened first-stage basis.

    For ratios, ``A'wy`` takes the place of ``A'wA``: less the effects, it is any refit's sum of Y(0).
    """

    def __init__(
        self, fit: LeastSquares, effect: Floats, treated: Bools, stage: SecondStage, clusters: CodedColumns
    ) -> None:
        rows, whiten = fit.rows, fit.gram.whitening(width(fit.rows.effects))
        columns = [*rows.effects, *(CodedColumns(None, 1, z) for z in rows.covariates)]
        to_basis = linalg.block_diag(whiten, np.eye(len(rows.covariates)))
        self._rank = rank = to_basis.shape[1]
        self._n_terms, self._full_gram = stage.n_terms, None if stage.is_means else stage.gram.matrix
        self._gram, self._is_ratio = stage.gram, stage.baseline is not None
        self._lower = tuple(index[:-1] for index in np.tril_indices(rank + 1))
        n_first, n_grams = len(self._lower[0]), 1 if stage.is_means else self._n_terms
        self.sums = np.empty((clusters.size - 1, n_first + self._n_terms * (rank + 1 + n_grams) + 1), order="F")
        self.sums[:, -1] = clusters.sums(treated.astype(float))[:-1]
        second = np.split(self.sums[:, n_first:-1], rank + 1 + n_grams, axis=1)
        net = (rows.predict(Coefficients(-(fit.H @ column), column)) for column in whiten.T)
        for place, values in enumerate(chain(net, rows.covariates, [effect])):
            start, count = place * (place + 1) // 2, min(place + 1, rank)
            first = cross([clusters], columns, times(fit.weights, values), len(rows)) @ to_basis[:, :count]
            self.sums[:, start : start + count] = first[:-1]
            second[place][:] = dense(stage.by_cluster(clusters, values))[:-1]
        if stage.baseline is not None:
            second[-1][:] = dense(stage.by_cluster(clusters, stage.baseline + effect))[:-1]
        elif stage.is_means:
            second[-1][:] = dense(stage.mass(clusters)[:, stage.keep])[:-1]
        else:
            for target, unit in zip(second[rank + 1 :], np.eye(n_grams), strict=True):
                target[:] = dense(stage.by_cluster(clusters, stage.spread(unit)))[:-1]

    def left_out(self) -> Iterator[Floats]:
        """The totals without each cluster, in batches."""
        total, step = self.sums.sum(axis=0), max(1, _BATCH // self.sums.shape[1])
        return (total - self.sums[start : start + step] for start in range(0, len(self.sums), step))

    def solve(self, totals: Floats) -> tuple[Floats, Bools]:
        """The estimates for each row of ``totals``, and which lose rank, or all treated rows, and need a real refit."""
        rank, n_terms, (row, column) = self._rank, self._n_terms, self._lower
        first, second, gram = np.split(totals[:, :-1], [len(row), len(row) + n_terms * (rank + 1)], axis=1)
        normal = np.zeros((len(totals), rank + 1, rank + 1))
        normal[:, row, column] = normal[:, column, row] = first
        shift, singular = _solve_each(normal[:, :rank, :rank], normal[:, :rank, rank])
        singular |= totals[:, -1] == 0
        right = second[:, rank * n_terms :].copy()
        for place in range(rank):
            right -= second[:, place * n_terms : (place + 1) * n_terms] * shift[:, [place]]
        if self._full_gram is None:
            return means_of_sums(self._gram, right, gram, self._is_ratio), singular
        root = np.linalg.inv(np.linalg.cholesky(self._full_gram))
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
