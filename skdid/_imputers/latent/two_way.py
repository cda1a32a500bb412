"""Unit effects, period effects and covariates on a dense table of units by periods.

The models with latent factors project on these once in every step, and thousands of times in a bootstrap. On a table
that takes a few passes of arithmetic, where the general solver would count through codes.
"""

import math
from dataclasses import dataclass

import numpy as np

from skdid._linear.columns import inverse
from skdid._linear.levels import noise_floor, visible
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
        self._per_row, mass = inverse(tall.sum(axis=1)), tall.sum(axis=0)
        scale = np.sqrt(inverse(mass))
        gram = np.diag(mass) - (tall.T * self._per_row) @ tall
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
class Additive:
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
    def of(cls, weights: Floats, covariates: Floats) -> "Additive":
        two_way, count = TwoWay(weights), len(covariates)
        basis, sizes, least = np.empty((count, weights.size)), np.zeros(count), np.ones(count)
        if not count:
            return cls(two_way, basis, np.empty((0, 0)), np.empty((0, 0)), sizes > 0, sizes > 0)
        for place, table in enumerate(covariates):
            table, mean = two_way.centred(table)
            net, spread = two_way.residuals(table), two_way.size(table)
            size, basis[place] = two_way.size(net), net.ravel()
            sizes[place] = size if size > noise_floor(spread, 10 * mean) else 0.0
            least[place] = visible(np.array(spread), np.array(10 * mean)) or 1e-100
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
