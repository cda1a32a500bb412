"""Unit effects, period effects and covariates on a dense table of units by periods.

The models with latent factors project on these once in every step, and thousands of times in a bootstrap. On a table
that takes a few passes of arithmetic, where the general solver would count through codes.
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
        # The longer side is eliminated, which leaves one equation for each level of the shorter.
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
        """In every cell, weighted or not."""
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
    """One flattened table in each row, of weighted mean square 1."""
    to_covariates: Floats
    """Turns coefficients on the ``basis`` into those on the covariates."""
    redundancies: Floats
    """In each row, a sum of covariates that the effects absorb. It is scaled so that a departure of 1 is real."""
    is_identified: Bools
    """Whether each covariate has no part in any redundancy."""
    is_absorbed: Bools
    """Whether the effects leave nothing of it."""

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
        # What is left of a combination that counts as redundant may reach the root of the threshold.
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
    """Sets of columns that the observed cells tie together, with ``need`` parameters in each row and column.

    A complete square of that size fixes its own rows and columns. So is any row that has ``need`` cells in fixed
    columns, and any column that has as many in fixed rows. With ``need=1`` these sets are the connected components;
    beyond that the condition is sufficient, and only contrived patterns are determined without meeting it.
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
    """``need`` columns, ``first`` among them, in all of which as many rows are observed; found greedily."""
    columns, rows = np.arange(cells.shape[1]) == first, cells[:, first]
    for _ in range(need - 1):
        best = np.argmax(np.where(columns, -1, rows @ cells))
        columns[best], rows = True, rows * cells[:, best]
    return columns if rows.sum() >= need else None
