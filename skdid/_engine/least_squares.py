"""Weighted least squares on fixed effects, slopes and covariates: the one solver.

The design ``W`` is rewritten in three mutually orthogonal parts, each cheap to solve with:

1. ``Q``, the largest block, whose Gram matrix is a diagonal ``D``;
2. ``R - QH``, the other blocks net of it, with ``H = D^-1 Q'wR`` and the Gram matrix ``S``;
3. ``Z``, the covariates net of both, orthonormal.

Rows of weight zero take no part in the fit. Whether it identifies their prediction is decided part by part: a row is
identified when it is orthogonal to the null space of the fitted rows.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skdid._engine.basis import Basis, Coefficients, Design, Expanded, Mixed
from skdid._engine.columns import (
    Families,
    Family,
    cross,
    dense,
    evaluate,
    inverse,
    scale_rows,
    sums,
    triangle,
    width,
)
from skdid._engine.gram import Gram
from skdid._engine.levels import Block, Flaw, LevelBasis, noise_floor, visible
from skdid._engine.stream import Values, chunks, times
from skdid._partitions import add_each, merged
from skdid._types import Bools, Floats, Ints, Matrix
from skdid.exceptions import ConvergenceError

_WIDE_WEIGHTS = 1e3


class Loadings(NamedTuple):
    """``L'wQ``, ``L'w(R - QH)`` and ``L'wZ`` for some columns ``L``."""

    absorbed: Matrix
    effects: Matrix
    covariates: Matrix

    def take(self, columns: Ints | slice) -> "Loadings":
        return Loadings(*(part[columns] for part in self))

    def __sub__(self, other: "Loadings") -> "Loadings":
        return Loadings(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


class LeastSquares:
    """The factorised normal equations of a design. ``absorb`` is the block to eliminate, if any."""

    gram: Gram

    def __init__(self, design: Design, weights: Floats, absorb: int | None, unit_weights: bool = False) -> None:
        self.design, self.weights = design, weights
        self.basis = basis = Basis(absorb, [LevelBasis() for _ in design.blocks])
        parts = [basis.levels[k].learn(block, weights, k == absorb) for k, block in enumerate(design.blocks)]
        self.rows = rows = basis.gather(parts, design)
        others = [level for place, level in enumerate(basis.levels) if place != absorb]
        self.inverse_norms = inverse(_join([] if absorb is None else basis.levels[absorb].norms))
        diagonal = _join([norm for level in others for norm in level.norms])
        C = cross(rows.absorbed, rows.effects, weights, len(rows))
        self.H = scale_rows(C, self.inverse_norms)
        between = _between_blocks([part[0] for place, part in enumerate(parts) if place != absorb], weights)
        fitted = weights > 0
        if not unit_weights and _spans_widely(weights, fitted):
            plain = LeastSquares(Design(design.blocks), fitted.astype(float), absorb, unit_weights=True)
            self.gram = Gram(between, C, self.H, diagonal, plain.gram.rank if plain.gram.is_dense else None)
            basis.unweighted, rows.flaws = plain.basis, plain.rows.flaws
        else:
            self.gram = Gram(between, C, self.H, diagonal)
            mass = _join([level.mass for level in others for _ in level.norms])
            vectors = self.gram.null_vectors(np.sqrt(mass * inverse(diagonal)))
            probes = [Coefficients(-(self.H @ vector), vector) for vector in vectors]
            basis.probes = [probe for probe in probes if not basis.only_shifts_constants(probe)]
            basis.probe(rows)
            self._check_rank(fitted)
        self._learn_covariates(design.covariates)
        if rows.flaws.any():
            rows.flaws[fitted] = Flaw.NONE

    def _check_rank(self, fitted: Bools) -> None:
        """The Gram matrix squares small singular values out of sight, so its null vectors are tried on the rows."""
        flaws, has_slopes = self.rows.flaws, any(block.slopes for block in self.design.blocks)
        if (flaws.any() and (flaws[fitted] == Flaw.DISCONNECTED).any()) or (
            has_slopes and not all(self._vanishes(probe, fitted) for probe in self.basis.probes)
        ):
            raise ConvergenceError(
                "The fixed effects and slopes are so nearly redundant that their rank cannot be told. Look for "
                "extreme values in the slope variables, such as 99999999 for a missing value; centre those "
                "variables; or drop one of the overlapping terms."
            )

    def _vanishes(self, vector: Coefficients, fitted: Bools) -> bool:
        """Whether only rounding error is left of a combination of columns of size 1 on the fitted rows."""
        values = self.rows.predict(vector)
        if not merged(bool(_largest(values, fitted) > noise_floor(1.0, 0.0)), max):
            return True
        self.rows.stream(*self._project([values * fitted])).subtract_from(values)
        terms = [
            _largest(slope[block.codes] * x, fitted)
            for block, raw in zip(self.design.blocks, self.basis.raw(vector), strict=True)
            for slope, x in zip(raw[int(block.intercept) :], block.slopes, strict=True)
        ]
        left, *sizes = merged(np.array([_largest(values, fitted), *terms]), np.maximum)
        return bool(left <= noise_floor(1.0, sum(sizes)))

    @cached_property
    def rows(self) -> Expanded:
        """The design in the basis."""
        rows = self.basis.expand(self.design)
        rows.flaws[self.weights > 0] = Flaw.NONE
        return rows

    def stand_for(self, design: Design, weights: Floats) -> None:
        """Become the fit of other rows that have the same normal equations."""
        self.design, self.weights = design, weights
        del self.rows

    @property
    def eliminated(self) -> Block | None:
        return None if self.basis.absorb is None else self.design.blocks[self.basis.absorb]

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.inverse_norms)) + self.gram.rank + len(self.basis.rotation)

    def _project(self, columns: Sequence[Floats]) -> list[Coefficients]:
        """Regress each column on the blocks alone."""
        found = self._project_once(columns)
        if self.gram.is_delicate:
            left = [(column - self.rows.stream(fit)).array() for column, fit in zip(columns, found, strict=True)]
            extra = self._project_once(left)
            found = [Coefficients(a[0] + b[0], a[1] + b[1]) for a, b in zip(found, extra, strict=True)]
        return found

    def _project_once(self, columns: Sequence[Floats]) -> list[Coefficients]:
        rows, means, right = self.rows, [], []
        for column in columns:
            means.append(sums(rows.absorbed, times(self.weights, column)) * self.inverse_norms)
            within = column - evaluate(rows.absorbed, means[-1], len(rows))
            right.append(sums(rows.effects, times(self.weights, within)))
        effects = self.gram.solve(merged(np.array(right).T))
        return [Coefficients(mean - self.H @ own, own) for mean, own in zip(means, effects.T, strict=True)]

    def _learn_covariates(self, covariates: Sequence[Floats]) -> None:
        basis, weights = self.basis, self.weights
        if not len(covariates):
            self.rows.covariates = np.empty((0, len(weights)))
            return
        mass, totals = merged((weights.sum(), np.array([x @ weights for x in covariates])), add_each)
        basis.means = totals / mass
        net = np.empty((len(covariates), len(weights)))
        for place, values in enumerate(covariates):
            np.subtract(values, basis.means[place], out=net[place])
        basis.spreads = spread = np.sqrt(merged(np.einsum("jr,jr,r->j", net, net, weights)) / mass)
        basis.projections = self._project(list(net))
        for values, projection in zip(net, basis.projections, strict=True):
            self.rows.stream(projection).subtract_from(values)
        # In units of each column's rounding error, so that rank does not depend on how a column is scaled.
        scale = inverse(noise_floor(spread, basis.means) * np.sqrt(mass))
        factor, order = linalg.qr(merged(_weighted_triangle(net, weights), triangle) * scale, mode="r", pivoting=True)
        rank = int(np.count_nonzero(np.abs(factor.diagonal()) > 1))
        kept, dropped = order[:rank], order[rank:]
        basis.rotation = np.zeros((rank, len(net)))
        basis.rotation[:, kept] = np.linalg.inv(factor[:rank, :rank]).T * scale[kept]
        basis.redundancies = (
            np.eye(len(net))[dropped] - (factor[:rank, rank:] * inverse(scale[dropped])).T @ basis.rotation
        )
        basis.tolerances = np.abs(basis.redundancies) @ visible(spread, basis.means)
        basis.rotate(self.rows, net)

    def solve(self, y: Floats) -> tuple[Coefficients, Floats]:
        """The coefficients of ``y``, and the fitted value of every row, identified or not."""
        (found,) = self._project([y])
        fitted = self.rows.predict(found)
        if len(self.rows.covariates):
            Z, spans = self.rows.covariates, list(chunks(len(y)))
            parts = (Z[:, span] @ (self.weights[span] * (y[span] - fitted[span])) for span in spans)
            found = found._replace(covariates=merged(sum(parts, np.zeros(len(Z)))))
            for span in spans:
                fitted[span] += found.covariates @ Z[:, span]
        return found, fitted

    def loadings(
        self, left: Families, weights: Values | None, rows: Expanded | Mixed, absorbed: Matrix = None
    ) -> Loadings:
        """Products of ``left`` with the basis. ``absorbed`` is ``L'wQ``, if it is already known."""
        product, points = rows.products(left, weights), rows.points
        effects, covariates = product(points.effects), dense(product([Family(None, 1, z) for z in points.covariates]))
        absorbed = product(points.absorbed) if absorbed is None else absorbed
        return Loadings(absorbed, effects - absorbed @ self.H if absorbed.size else effects, covariates)

    def add_sandwich(self, total: Floats, left: Loadings, right: Loadings, factors: Floats) -> None:
        """Add ``L'W (W'wW)^- W'R diag(factors)`` to ``total``, from the loadings of ``L`` and ``R``."""
        effects, covariates = merged((dense(right.effects), right.covariates), add_each)
        for terms in chunks(len(factors), 64):
            _add_product(total[:, terms], left.effects, self.gram.solve(effects[terms].T) * factors[terms])
        _add_product(total, left.covariates, covariates.T * factors)
        if left.absorbed.size:
            total += dense(left.absorbed @ scale_rows(right.absorbed.T, self.inverse_norms)) * factors


def _join(parts: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *parts])


def _largest(values: Floats, rows: Bools) -> float:
    return float(np.abs(values).max(initial=0.0, where=rows))


def _add_product(total: Floats, left: Matrix, right: Floats) -> None:
    if sparse.issparse(left):
        total += left @ right
        return
    for rows in chunks(len(total), min(total.shape[1], 64)) if right.size else ():
        part = total[rows]
        # In the layout of `total`, which is by column for narrow tables.
        part += (right.T @ left[rows].T).T if part.strides[0] < part.strides[1] else left[rows] @ right


def _between_blocks(blocks: list[list[Family]], weights: Floats) -> Matrix:
    """``R'wR`` without its diagonal: within a block the columns are orthogonal."""
    if len(blocks) < 2:
        return None
    edges = np.cumsum([0, *map(width, blocks)])
    upper = sparse.csr_array((edges[-1], edges[-1]))
    for place, block in enumerate(blocks[:-1]):
        later = [family for other in blocks[place + 1 :] for family in other]
        part = sparse.coo_array(cross(block, later, weights, len(weights)))
        upper += sparse.csr_array((part.data, (part.row + edges[place], part.col + edges[place + 1])), upper.shape)
    return upper + upper.T


def _spans_widely(weights: Floats, fitted: Bools) -> bool:
    extremes = np.array([weights.max(initial=0.0), -weights.min(initial=np.inf, where=fitted)])
    largest, smallest = merged(extremes, np.maximum)
    return bool(largest > -smallest * _WIDE_WEIGHTS)


def _weighted_triangle(columns: Floats, weights: Floats) -> Floats:
    """The R of a weighted QR factorisation: by Cholesky where that loses at most three digits, as it is faster."""

    def parts() -> Iterator[Floats]:
        return (columns[:, span] * np.sqrt(weights[span]) for span in chunks(len(weights), 4))

    zero = np.zeros((len(columns),) * 2)
    gram = sum((part @ part.T for part in parts()), zero)
    scale = inverse(np.sqrt(gram.diagonal()))
    if np.isfinite(gram).all() and np.linalg.eigvalsh(gram * scale * scale[:, None])[0] > 1e-3:
        return np.linalg.cholesky(gram).T
    return triangle(zero, *(triangle(part.T) for part in parts()))
