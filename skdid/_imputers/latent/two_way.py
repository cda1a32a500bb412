"""Unit effects, period effects and covariates on a dense table of units by periods.

The latent factor models project on these in every step, and thousands of times in a bootstrap. On a dense table that
takes a few array operations, which is faster than the general solver's sums over codes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skdid._linear.basis import noise_floor, visible
from skdid._linear.columns import inverse
from skdid._types import Bools, Floats

_REDUNDANT = 1e-12
"""An eigenvalue of a correlation matrix below this is rounding error."""


class TwoWay:
    """Weighted least squares on the effects of rows and columns. Every row and column needs some weight."""

    def __init__(self, weights: Floats) -> None:
        self.weights, self.total = weights, float(weights.sum())
        self.is_even = bool(weights.min() == weights.max())
        self._is_wide = weights.shape[1] > weights.shape[0]
        if self.is_even:
            return
        # Eliminate the longer dimension, which leaves one equation for each level of the shorter one.
        tall = weights.T if self._is_wide else weights
        self._per_row, weight_sum = inverse(tall.sum(axis=1)), tall.sum(axis=0)
        scale = np.sqrt(inverse(weight_sum))
        gram = np.diag(weight_sum) - (tall.T * self._per_row) @ tall
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        root = (vectors * scale[:, None])[:, values > _REDUNDANT] / np.sqrt(values[values > _REDUNDANT])
        self._inverse = root @ root.T

    def effects(self, table: Floats) -> tuple[Floats, Floats]:
        """The effects of the rows, and those of the columns."""
        if self.is_even:
            of_rows = table.sum(axis=1) / table.shape[1]
            return of_rows, (table.sum(axis=0) - of_rows.sum()) / len(table)
        weights, weighted = self.weights, self.weights * table
        if self._is_wide:
            weights, weighted = weights.T, weighted.T
        means = weighted.sum(axis=1) * self._per_row
        shorter = self._inverse @ (weighted.sum(axis=0) - means @ weights)
        longer = means - weights @ shorter * self._per_row
        return (shorter, longer) if self._is_wide else (longer, shorter)

    def residuals(self, table: Floats) -> Floats:
        """The residuals of all cells, including those with zero weight."""
        of_rows, of_columns = self.effects(table)
        residuals = table - of_rows[:, None]
        residuals -= of_columns
        return residuals

    def size(self, table: Floats) -> float:
        """The weighted root mean square."""
        return math.sqrt(np.vdot(self.weights * table, table) / self.total)

    def centred(self, table: Floats) -> tuple[Floats, float]:
        """``table`` less its weighted mean, and that mean."""
        mean = float(np.vdot(self.weights, table)) / self.total
        return table - mean, mean


@dataclass(frozen=True)
class AdditiveModel:
    """The two-way effects with covariates, which are made orthogonal to them and to each other."""

    two_way: TwoWay
    basis: Floats
    """The orthogonalised covariates, one flattened table per row, each with weighted mean square 1."""
    to_covariates: Floats
    """The matrix that maps coefficients on the ``basis`` to coefficients on the covariates."""
    redundancies: Floats
    """One row per combination of covariates that the effects absorb, scaled so that rounding error stays below 1."""
    is_identified: Bools
    """For each covariate, whether it is absent from every redundancy."""
    is_absorbed: Bools
    """For each covariate, whether the fixed effects alone absorb it."""

    @classmethod
    def of(cls, weights: Floats, covariates: Floats) -> "AdditiveModel":
        two_way, count = TwoWay(weights), len(covariates)
        basis, sizes, least = np.empty((count, weights.size)), np.zeros(count), np.ones(count)
        if not count:
            return cls(two_way, basis, np.empty((0, 0)), np.empty((0, 0)), sizes > 0, sizes > 0)
        for position, table in enumerate(covariates):
            table, mean = two_way.centred(table)
            net, spread = two_way.residuals(table), two_way.size(table)
            size, basis[position] = two_way.size(net), net.ravel()
            sizes[position] = size if size > noise_floor(spread, 10 * mean) else 0.0
            least[position] = visible(np.array(spread), np.array(10 * mean)) or 1e-100
        varies, identity = sizes > 0, np.eye(count)
        scaled = identity[:, varies] / sizes[varies]
        gram = (basis * weights.ravel()) @ basis.T / two_way.total
        values, vectors = np.linalg.eigh(scaled.T @ gram @ scaled)
        kept, directions = values > _REDUNDANT, scaled @ vectors
        to_covariates = directions[:, kept] / np.sqrt(values[kept])
        # A redundant combination can leave residuals as large as the square root of the threshold.
        redundancies = np.vstack([identity[~varies] / least, directions[:, ~kept].T / (100 * _REDUNDANT**0.5)])
        is_identified = varies & (np.abs(directions[:, ~kept]).sum(axis=1) * sizes < 1e-4)
        return cls(two_way, to_covariates.T @ basis, to_covariates, redundancies, is_identified, ~varies)

    @property
    def weights(self) -> Floats:
        return self.two_way.weights

    def fit(self, table: Floats) -> tuple[Floats, Floats]:
        """The residuals in every cell, and the coefficients on the basis."""
        residuals = self.two_way.residuals(table)
        if not len(self.basis):
            return residuals, np.empty(0)
        on_basis = self.basis @ (self.weights * residuals).ravel() / self.two_way.total
        residuals -= (on_basis @ self.basis).reshape(table.shape)
        return residuals, on_basis


def linked_columns(observed: Bools, need: int) -> Iterator[Bools]:
    """Yield the sets of columns that the observed cells jointly identify, given ``need`` parameters per row and column.

    A complete ``need`` by ``need`` block identifies its rows and columns. A row with ``need`` cells in identified
    columns is then identified too, and likewise for columns. With ``need=1`` the sets are the connected components.
    For larger ``need`` the condition is sufficient, and only contrived patterns are identified without meeting it.
    """
    counts = observed.sum(axis=0)
    untried = counts >= need
    if np.count_nonzero(untried) < need:
        return
    if np.count_nonzero(observed.sum(axis=1) == np.count_nonzero(counts)) >= need:
        yield untried
        return
    cells = observed.astype(np.float32)
    while untried.any():
        first = int(np.argmax(counts * untried))
        untried[first] = False
        if (columns := _complete_square(cells, first, need)) is None:
            continue
        while not np.array_equal(grown := (cells @ columns >= need) @ cells >= need, columns):
            columns = grown
        untried &= ~columns
        yield columns


def _complete_square(cells: np.ndarray, first: int, need: int) -> Bools | None:
    """Greedily find ``need`` columns, including ``first``, that are all observed in at least ``need`` common rows."""
    columns, rows = np.arange(cells.shape[1]) == first, cells[:, first]
    for _ in range(need - 1):
        best = np.argmax(np.where(columns, -1, rows @ cells))
        columns[best], rows = True, rows * cells[:, best]
    return columns if rows.sum() >= need else None
