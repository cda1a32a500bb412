"""Exact refits from per-cluster sums.

A bootstrap draw or a left-out cluster changes only how often each cluster's sums are counted, provided the eliminated
levels nest in the clusters. The sums are taken in a basis where the full sample's Gram matrix is the identity and its
coefficients are zero, so a refit is one small, well-conditioned solve.
"""

from collections.abc import Iterator

import numpy as np

from skdid._engine.columns import Families, Family, cross, dense, nests, width
from skdid._engine.least_squares import LeastSquares
from skdid._engine.second_stage import SecondStage
from skdid._types import Bools, Floats

MAX_SUMS = 150_000_000
_BATCH = 4_000_000
_SINGULAR = 1e-6


def nested_fit(fit: LeastSquares, clusters: Family, used: Bools, n_terms: int) -> LeastSquares | None:
    """The same model with a nested block eliminated, or None if the sums would be too large."""
    assert clusters.codes is not None
    rows = slice(None) if used.all() else used
    blocks = fit.design.blocks
    nested = [k for k, block in enumerate(blocks) if nests(block.codes[rows], block.size, clusters.codes[rows])]
    absorb = max(nested, key=lambda k: blocks[k].width, default=None)
    rest = sum(block.width for k, block in enumerate(blocks) if k != absorb) + len(fit.design.covariates) + 1
    if clusters.size * rest * (rest + n_terms) > MAX_SUMS or rest > 1_000:
        return None
    return fit if absorb == fit.basis.absorb else LeastSquares(fit.design, fit.weights, absorb)


class ClusterSums:
    """Each cluster's ``[U e]'w0[U e]``, ``A'w[U e]`` and ``A'wA``, with ``U`` the whitened first-stage basis."""

    def __init__(self, fit: LeastSquares, effect: Floats, stage: SecondStage, clusters: Family) -> None:
        rows, n_clusters = fit.rows, clusters.size - 1
        whiten = fit.gram.whitening(width(rows.effects))
        self._rank = rank = whiten.shape[1] + len(rows.covariates)
        self._n_terms, self._is_means = len(stage.gram), stage.is_means

        def products(families: Families, weights: Floats | None) -> Floats:
            parts = [np.empty((n_clusters, 0, rank + 1))]
            for family in families:
                split = [family.within(clusters)]
                own = fit.loadings(split, weights, rows)
                last = cross(split, [Family(None, 1, effect)], weights, len(rows))
                part = np.hstack([own.effects @ whiten, own.covariates, dense(last)])
                parts.append(part.reshape(clusters.size, family.size, rank + 1)[:-1])
            return parts[1] if len(parts) == 2 else np.concatenate(parts, axis=1)

        covariates = products([Family(None, 1, z) for z in rows.covariates], fit.weights)
        first = np.concatenate([whiten.T @ products(rows.effects, fit.weights), covariates], axis=1)
        self._upper = np.triu_indices(rank, m=rank + 1)
        second = products(stage.families, stage.weights)[:, stage.keep].reshape(n_clusters, -1)
        if self._is_means:
            gram = dense(stage.by_cluster(clusters, None))[:-1]
        else:
            crossed = [cross([f.within(clusters)], stage.families, stage.weights, len(rows)) for f in stage.families]
            gram = np.concatenate([dense(part).reshape(clusters.size, -1, part.shape[1]) for part in crossed], axis=1)
            gram = gram[:-1, stage.keep][:, :, stage.keep].reshape(n_clusters, -1)
        self._full_gram = stage.gram
        self.sums = np.hstack([first[:, self._upper[0], self._upper[1]], second, gram])

    def left_out(self) -> Iterator[Floats]:
        """The totals without each cluster, in batches."""
        total, step = self.sums.sum(axis=0), max(1, _BATCH // self.sums.shape[1])
        return (total - self.sums[start : start + step] for start in range(0, len(self.sums), step))

    def solve(self, totals: Floats) -> tuple[Floats, Bools]:
        """The estimates for each row of ``totals``, and which rows lose rank and need a real refit."""
        rank, n_terms, (row, column) = self._rank, self._n_terms, self._upper
        first, second, gram = np.split(totals, [len(row), len(row) + n_terms * (rank + 1)], axis=1)
        normal = np.zeros((len(totals), rank + 1, rank + 1))
        normal[:, row, column] = normal[:, column, row] = first
        shift, singular = _solve_each(normal[:, :rank, :rank], normal[:, :rank, rank])
        second = second.reshape(len(totals), n_terms, rank + 1)
        right = second[:, :, rank] - np.einsum("btr,br->bt", second[:, :, :rank], shift)
        if self._is_means:
            return np.divide(right, gram, out=np.full(gram.shape, np.nan), where=gram > 0), singular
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
    return np.linalg.solve(matrices, right[:, :, None])[:, :, 0], singular
