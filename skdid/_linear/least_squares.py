"""Weighted least squares on fixed effects, slopes and covariates: the library's solver.

A design ``X`` is rewritten in three mutually orthogonal parts, each cheap to solve with:

1. ``Q``, the largest factor, whose Gram matrix is a diagonal ``D``;
2. ``R - QH``, the other factors net of it, with ``H = D^-1 Q'wR`` and the Gram matrix ``S``;
3. ``Z``, the covariates net of both, orthonormal.

Rows of weight zero take no part in the fit. Whether it identifies their prediction is decided part by part: a row is
identified when it is orthogonal to the null space of the fitted rows.

A fit has three steps: blocks of rows give their sums (``elimination``), the total is solved (``solution``), and each
block is expressed in the resulting basis (here). Rows that are in memory together are one block.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdid._linear.basis import Basis, BasisRows, Coefficients, Design, MixedRows, UnidentifiedReason
from skdid._linear.columns import CodedColumns, Values, dense, evaluate, scale_rows, sums, times
from skdid._linear.elimination import Eliminated, Gram, Shift
from skdid._linear.solution import OneBlock, Solution, rank_unclear, solve
from skdid._threads import chunks
from skdid._types import Floats, Ints, Matrix

_WIDE_WEIGHTS = 1e3
_SMALL_PRODUCT = 4_000_000


class CrossProducts(NamedTuple):
    """``L'wQ``, ``L'w(R - QH)`` and ``L'wZ`` for some columns ``L``."""

    absorbed: Matrix
    effects: Matrix
    covariates: Matrix

    def take(self, columns: Ints | slice) -> "CrossProducts":
        return CrossProducts(*(part[columns] for part in self))

    def __sub__(self, other: "CrossProducts") -> "CrossProducts":
        return CrossProducts(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


class RawCrossProducts(NamedTuple):
    """``L'wQ``, ``L'wR`` and ``L'wZ``. They stay sparse where ``L`` has about as many columns as there are rows."""

    absorbed: Matrix
    effects: Matrix
    covariates: Matrix


@dataclass(frozen=True)
class LeastSquares:
    """The factorised normal equations of a design, and its rows in the basis."""

    weights: Floats
    basis: Basis
    rows: BasisRows
    gram: Gram
    H: Matrix
    inverse_norms: Floats
    """``D^-1``."""

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.inverse_norms)) + self.gram.rank + len(self.rows.covariates)

    def _project(self, values: Floats) -> Coefficients:
        """Regress ``values`` on the factors alone."""
        rows = self.rows
        means = sums(rows.absorbed, times(self.weights, values)) * self.inverse_norms
        within = values - evaluate(rows.absorbed, means, len(rows))
        effects = self.gram.solve(sums(rows.effects, times(self.weights, within))[:, None])[:, 0]
        return Coefficients(means - self.H @ effects, effects)

    def coefficients(self, y: Floats) -> Coefficients:
        found = self._project(y)
        if self.gram.is_ill_conditioned:
            extra = self._project((y - self.rows.stream(found)).array())
            found = Coefficients(found.absorbed + extra.absorbed, found.effects + extra.effects)
        if not len(Z := self.rows.covariates):
            return found
        moments = (y - self.rows.stream(found)) * self.weights
        return found._replace(covariates=np.sum([Z[:, rows] @ moments[rows] for rows in chunks(len(y))], axis=0))

    def solve(self, y: Floats) -> tuple[Coefficients, Floats]:
        """The coefficients of ``y``, and the fitted value of every row, identified or not."""
        found = self.coefficients(y)
        return found, self.rows.predict(found)

    def cross_products(
        self,
        left: Sequence[CodedColumns],
        weights: Values | None,
        rows: BasisRows | MixedRows,
        absorbed: Matrix | None = None,
    ) -> CrossProducts:
        """Products of ``left`` with the basis. ``absorbed`` is ``L'wQ``, if it is already known."""
        raw = self.raw_cross_products(left, weights, rows, absorbed)
        if not (raw.absorbed.size and isinstance(raw.effects, np.ndarray) and isinstance(self.H, np.ndarray)):
            return self.net(raw)
        # On a long panel each of these tables is larger than a column of the data, so subtract in place.
        for terms in chunks(len(raw.effects), 64):
            raw.effects[terms] -= raw.absorbed[terms] @ self.H
        return CrossProducts(*raw)

    def raw_cross_products(
        self,
        left: Sequence[CodedColumns],
        weights: Values | None,
        rows: BasisRows | MixedRows,
        absorbed: Matrix | None = None,
    ) -> RawCrossProducts:
        product, points = rows.products(left, weights), rows.points
        effects = product(points.effects)
        covariates = dense(product([CodedColumns(None, 1, z) for z in points.covariates]))
        return RawCrossProducts(product(points.absorbed) if absorbed is None else absorbed, effects, covariates)

    def net(self, cross_products: CrossProducts | RawCrossProducts) -> CrossProducts:
        if isinstance(cross_products, CrossProducts):
            return cross_products
        absorbed, effects, covariates = cross_products
        return CrossProducts(absorbed, effects - absorbed @ self.H if absorbed.size else effects, covariates)

    def add_sandwich(
        self, total: Floats, left: CrossProducts | RawCrossProducts, right: CrossProducts, scale: Floats
    ) -> None:
        """Add ``L'X (X'wX)^- X'M diag(scale)`` to ``total``, where ``left`` holds ``L'X`` and ``right`` ``M'X``."""
        effects = dense(right.effects)
        for terms in chunks(len(scale), 128):
            solved = self.gram.solve(effects[terms].T) * scale[terms]
            _add_product(total[:, terms], left.effects, solved)
            if isinstance(left, RawCrossProducts):
                within = dense(scale_rows(right.absorbed[terms].T, self.inverse_norms)) * scale[terms]
                _add_product(total[:, terms], left.absorbed, within - self.H @ solved)
        _add_product(total, left.covariates, right.covariates.T * scale)
        if isinstance(left, CrossProducts) and left.absorbed.size:
            total += dense(self.through_absorbed(left, right)) * scale

    def through_absorbed(self, left: CrossProducts | RawCrossProducts, right: CrossProducts) -> Matrix:
        """``L'Q D^-1 Q'M``: the part of ``add_sandwich`` due to the eliminated factor, which stays within a block."""
        return left.absorbed @ scale_rows(right.absorbed.T, self.inverse_norms)


def least_squares(design: Design, weights: Floats, absorb: int | None, unit_weights: bool = False) -> LeastSquares:
    """Fit rows that are all in memory. ``absorb`` is the factor to eliminate, if any."""
    is_wide = not unit_weights and span_widely(*weight_range(weights))
    block = Eliminated(design, weights, absorb, is_wide)
    shift = Shift(np.array([x @ weights for x in design.covariates]) / (weights.sum() if design.covariates else 1.0))
    fit, _ = in_basis(block, solve(block.normal_equations(shift), shift, OneBlock(block)))
    return fit


def in_basis(block: Eliminated, solution: Solution) -> tuple[LeastSquares, list[Coefficients]]:
    """One block's part of a fit, and the coefficients of its outcomes."""
    levels = list(solution.levels)
    if block.absorb is not None:
        levels.insert(block.absorb, block.levels[block.absorb])
    columns, means = block.take_columns(solution.shift)
    steps = [block.complete(step) for step in solution.step.T]
    earlier = np.zeros_like(solution.step) if solution.shift.effects is None else solution.shift.effects
    projections = [
        Coefficients(mean + step.absorbed, effects + step.effects)
        for mean, effects, step in zip(means, earlier.T, steps, strict=True)
    ]
    plain = None
    if block.unweighted is not None and solution.unweighted is not None:
        plain, _ = in_basis(block.unweighted, solution.unweighted)
    count, fitted = len(block.design.covariates), block.weights > 0
    probes = [block.complete(vector) for vector in solution.null_vectors]
    unweighted = None if plain is None else plain.basis
    basis = Basis(block.absorb, levels, probes, unweighted, solution.covariates, projections[:count])
    rows = basis.gather(block.parts, block.design)
    if plain is not None:
        rows.reason_codes = plain.rows.reason_codes
    elif probes and (rows.reason_codes[fitted] == UnidentifiedReason.DISCONNECTED).any():
        raise rank_unclear()
    for values, step in zip(columns[:count], steps, strict=False):
        rows.stream(step).subtract_from(values)
    solution.covariates.rotate(rows, columns[:count])
    if rows.reason_codes.any():
        rows.reason_codes[fitted] = UnidentifiedReason.NONE
    outcomes = [
        projection._replace(covariates=z)
        for projection, z in zip(projections[count:], solution.outcomes.T, strict=True)
    ]
    return LeastSquares(block.weights, basis, rows, solution.gram, block.H, block.inverse_norms), outcomes


def weight_range(weights: Floats) -> tuple[float, float]:
    return float(weights.min(initial=np.inf, where=weights > 0)), float(weights.max(initial=0.0))


def span_widely(smallest: float, largest: float) -> bool:
    return largest > smallest * _WIDE_WEIGHTS


def _add_product(total: Floats, left: Matrix, right: Floats) -> None:
    if not isinstance(left, np.ndarray) and total.size <= _SMALL_PRODUCT:
        total += left @ right
    elif not isinstance(left, np.ndarray):
        by_row, right = left.tocsr(), np.ascontiguousarray(right)
        for start in range(0, len(total), step := _SMALL_PRODUCT // total.shape[1]):
            total[start : start + step] += by_row[start : start + step] @ right
    elif right.size:
        for rows in chunks(len(total), min(total.shape[1], 64)):
            part = total[rows]
            # Match the memory layout of `total`, which is by column for narrow tables.
            part += (right.T @ left[rows].T).T if part.strides[0] < part.strides[1] else left[rows] @ right


def small_sample_factor(n_clusters: int, n_rows: int, n_parameters: int) -> float:
    """The square root of Stata's ``G / (G - 1) * (N - 1) / (N - K)``; NaN if no degree of freedom is left."""
    if n_rows <= n_parameters:
        return np.nan
    return float(np.sqrt(n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_parameters)))
