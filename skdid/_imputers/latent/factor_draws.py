"""Xu's factor model for many resamples at once, where the donors' table is complete and evenly weighted.

A resample changes only how often each unit counts. All that the donors give then follows from their cross-products
over periods, with the factors as the leading eigenvectors. A resample that is in any way delicate is marked, and left
to the general fit.
"""

import numpy as np

from skdid._imputers.latent.interactive_effects import FAR, grams
from skdid._types import Bools, Floats

_DELICATE = 1e-7
_MAX_STEPS, _SETTLED = 12, 1e-7


class FactorDraws:
    """``tables`` holds the outcome net of the fitted covariates, then the covariates scaled to the same size."""

    def __init__(self, tables: Floats, weights: Floats, is_donor: Bools, n_factors: int) -> None:
        tables = tables - tables[:, is_donor].mean(axis=1, keepdims=True)
        self._weights, self._is_donor, self._n_factors = weights, is_donor, n_factors
        self._tables = tables - (tables * weights).sum(axis=2, keepdims=True) / weights.sum(axis=1, keepdims=True)
        self._donors = np.hstack(self._tables[:, is_donor])
        self._limit = FAR / 2 * np.abs(self._tables[0]).max(where=weights > 0, initial=0.0)

    def entries(self, n_units: int) -> int:
        """About how many numbers one resample takes."""
        return self._donors.size + 3 * self._donors.shape[1] ** 2 + 4 * n_units * self._weights.shape[1]

    def residuals(self, counts: Floats, units: Bools) -> tuple[Floats, Floats, Bools]:
        """For each row of ``counts``: the ``units``' residuals, the coefficients' change, and if it is delicate."""
        n_tables, _, n_periods = self._tables.shape
        shares = counts[:, self._is_donor]
        shares = shares / shares.sum(axis=1, keepdims=True).clip(min=1)
        means = shares @ self._donors
        products = (self._donors.T * shares[:, None]) @ self._donors - means[:, :, None] * means[:, None]
        products = products.reshape(-1, n_tables, n_periods, n_tables, n_periods).transpose(0, 1, 3, 2, 4).copy()
        mix, paths, is_delicate = self._minimise(products)
        own = np.tensordot(mix, self._tables[:, units], 1) - mix[:, None] @ means.reshape(-1, n_tables, n_periods)
        design = np.concatenate([np.full((len(own), n_periods, 1), n_periods**-0.5), paths], axis=2)
        patterns, pattern = np.unique(self._weights[units], axis=0, return_inverse=True)
        normal = grams(patterns, design)
        spectrum = np.linalg.eigvalsh(normal)
        is_delicate |= (spectrum[:, :, 0] < _DELICATE * spectrum[:, :, -1]).any(axis=1)
        normal[is_delicate] = np.eye(design.shape[2])
        totals = (own * self._weights[units]) @ design
        loadings = np.einsum("duij,duj->dui", np.linalg.inv(normal)[:, pattern.ravel()], totals)
        fitted = loadings @ design.transpose(0, 2, 1)
        return own - fitted, -mix[:, 1:], is_delicate | (np.abs(fitted).max(axis=(1, 2)) > self._limit)

    def _minimise(self, products: Floats) -> tuple[Floats, Floats, Bools]:
        """Newton's method on the sum of all but the leading eigenvalues, as a function of the mix of the tables."""
        n_draws, n_tables, n_periods = len(products), products.shape[1], products.shape[-1]
        mix, rest = np.tile(np.eye(n_tables)[0], (n_draws, 1)), n_periods - self._n_factors
        paths, is_delicate = np.zeros((n_draws, n_periods, self._n_factors)), np.zeros(n_draws, dtype=bool)
        open_draws, is_last = np.arange(n_draws), np.full(n_draws, n_tables == 1)
        for _ in range(_MAX_STEPS):
            own = products if len(open_draws) == n_draws else products[open_draws]
            halves = np.einsum("dklst,dl->dkst", own, mix[open_draws])
            values, vectors = np.linalg.eigh(np.einsum("dkst,dk->dst", halves, mix[open_draws]))
            paths[open_draws] = leading = vectors[:, :, rest:]
            gaps = values[:, None, rest:] - values[:, :rest, None]
            delicate = gaps.min(axis=(1, 2), initial=np.inf) <= _DELICATE * values[:, -1]
            delicate |= values[:, :rest].sum(axis=1) <= _DELICATE * values[:, -1]
            if n_tables > 1:
                gaps[delicate] = 1.0
                step, is_flat = _newton_step(own[:, 1:, 1:], halves[:, 1:], vectors[:, :, :rest], leading, gaps)
                mix[open_draws, 1:] += step
                delicate |= is_flat
                is_last = np.abs(step).max(axis=1) < _SETTLED
            is_delicate[open_draws] = delicate
            if not len(open_draws := open_draws[~(is_last | delicate)]):
                break
        is_delicate[open_draws] = True
        return mix, paths, is_delicate


def _newton_step(
    products: Floats, halves: Floats, others: Floats, leading: Floats, gaps: Floats
) -> tuple[Floats, Bools]:
    """The step, from second-order perturbation of the eigenvalues, and whether the objective fails to curve up."""
    projector = others @ others.transpose(0, 2, 1)
    gradient = np.einsum("dkst,dst->dk", halves, projector)
    turns = others.transpose(0, 2, 1)[:, None] @ ((halves + halves.transpose(0, 1, 3, 2)) @ leading[:, None])
    curvature = np.einsum("dklst,dst->dkl", products, projector)
    curvature -= np.einsum("dkja,dlja->dkl", turns / gaps[:, None], turns)
    is_flat = np.linalg.eigvalsh(curvature)[:, 0] <= _DELICATE * np.einsum("dkkss->d", products) + 1e-300
    curvature[is_flat] = np.eye(curvature.shape[1])
    return -np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0] * ~is_flat[:, None], is_flat
