"""Eliminating a block's largest factor, and solving the normal equations left. Symbols follow ``least_squares``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from skdid._linear.basis import Basis, BasisRows, Coefficients, Design, LevelBasis
from skdid._linear.columns import (
    CodedColumns,
    Values,
    cross,
    dense,
    evaluate,
    inverse,
    join,
    scale_rows,
    sums,
    times,
    triangle,
    width,
)
from skdid._threads import chunks, one_blas_thread
from skdid._types import Bools, Floats, Matrix
from skdid.exceptions import ConvergenceError, TooLargeError

MAX_DENSE = 4_096
_RANK_TOLERANCE = 1e-9


class Unformed(NamedTuple):
    """The operands of ``between - H'DH``, when that matrix is too large to form."""

    between: Matrix | None
    H: Matrix
    D: Floats


def off_diagonal(between: Matrix | None, H: Matrix, D: Floats, diagonal: Floats) -> Matrix | Unformed:
    """``S`` minus the ``diagonal`` of ``R'wR``. ``between`` is the off-diagonal part of ``R'wR``."""
    if np.count_nonzero(diagonal) > MAX_DENSE:
        return Unformed(between, H, D)
    explained = _weighted_square(H, D)
    return -explained if between is None else between - explained


def _weighted_square(H: Matrix, D: Floats) -> Matrix:
    """``H'DH``, without a second table as large as a dense ``H``."""
    if not isinstance(H, np.ndarray):
        return scale_rows(H, D).T @ H
    total = np.zeros((H.shape[1],) * 2)
    for levels in chunks(len(H), min(H.shape[1] or 1, 16)):
        total += scale_rows(H[levels], D[levels]).T @ H[levels]
    return total


class Gram:
    """``S = R'wR - H'DH``, singular in general, on the columns that are not zero on all fitted rows.

    Up to ``MAX_DENSE`` columns it is factored by pivoted Cholesky, which reveals its rank. Beyond that it is never
    formed, and conjugate gradients solve with it.
    """

    def __init__(self, diagonal: Floats, rest: Matrix | Unformed, rank: int | None = None) -> None:
        self._live = live = np.flatnonzero(diagonal)
        self._scale = scale = diagonal[live] ** -0.5
        self.is_dense = not isinstance(rest, Unformed)
        self.size = len(live)
        if isinstance(rest, Unformed):
            to_live = sparse.csr_array((scale, (live, np.arange(len(live)))), (len(diagonal), len(live)))
            self._own = sparse.eye_array(len(live))
            if rest.between is not None:
                self._own = self._own + to_live.T @ rest.between @ to_live
            self._to_live, self._H, self._Ht, self._D = to_live, rest.H, rest.H.T, rest.D
            self.is_ill_conditioned = True
            return
        self._matrix = dense(rest[live][:, live]) * scale * scale[:, None] + np.eye(len(live))
        # The rank found without weights overrides the tolerance, because weights shrink pivots but keep the rank.
        tolerance = _RANK_TOLERANCE if rank is None else 0.0
        self._root, self._pivots = np.empty((0, 0)), np.empty(0, dtype=int)
        if len(live) and self._matrix.diagonal().max() > tolerance:
            with one_blas_thread(len(live)):
                factor, pivots, found, _ = linalg.lapack.dpstrf(self._matrix, tol=tolerance)
            if rank is not None and found < rank:
                raise ConvergenceError("The weights span too many orders of magnitude to solve for. Trim them.")
            found = found if rank is None else rank
            # An explicit inverse keeps later solves in NumPy: waking SciPy's BLAS threads too costs milliseconds.
            self._pivots = pivots[:found] - 1
            with one_blas_thread(found):
                self._root = linalg.lapack.dtrtri(np.triu(factor[:found, :found]))[0] if found else self._root
        self.is_ill_conditioned = bool(self._root.diagonal().max(initial=1.0) ** 2 > 1e3)

    @property
    def rank(self) -> int:
        if not self.is_dense:
            raise TooLargeError(
                f"A regression's small-sample factor needs the rank of its design, which is found for up to "
                f"{MAX_DENSE:,} columns beside the largest factor; this one has {self.size:,}. Use DiDRegressor "
                "with inference='gmm', or coarser effects."
            )
        return len(self._pivots)

    def solve(self, right: Floats) -> Floats:
        """A solution of ``S x = right`` for each column of ``right``, which must lie in the range of ``S``."""
        solution = np.zeros(right.shape)
        solution[self._live] = self._solve_scaled(right[self._live] * self._scale[:, None]) * self._scale[:, None]
        return solution

    def _multiply(self, vector: Floats) -> Floats:
        if self.is_dense:
            return self._matrix @ vector
        explained = self._Ht @ (self._D * (self._H @ (self._to_live @ vector)))
        return self._own @ vector - explained[self._live] * self._scale

    def _solve_scaled(self, right: Floats) -> Floats:
        solution = np.zeros(right.shape)
        if not self.is_dense:
            for position, column in enumerate(right.T):
                solution[:, position] = self._iterate(column)
        elif len(self._pivots):
            solution[self._pivots] = self._root @ (self._root.T @ right[self._pivots])
        return solution

    def _iterate(self, right: Floats) -> Floats:
        # Rounding puts a little of `right` in the null space, where the plain method diverges. A tiny ridge bounds
        # that part, and later rounds remove the ridge's bias from the rest.
        operator = LinearOperator((self.size,) * 2, lambda vector: self._multiply(vector) + 1e-11 * vector, dtype=float)
        solution, residual = np.zeros(self.size), right
        for _ in range(3):
            step, failed = cg(operator, residual, rtol=1e-8, atol=1e-14 * np.linalg.norm(right), maxiter=50_000)
            if failed:
                raise ConvergenceError(
                    f"The iterative solve for {self.size:,} fixed effects did not converge: the factors are too "
                    "weakly connected. Use coarser effects, or fit the well-connected parts separately."
                )
            solution += step
            residual = right - self._multiply(solution)
        return solution

    def null_vectors(self, typical: Floats) -> list[Floats]:
        """Up to two random null vectors, of scale ``typical``. A row orthogonal to both is almost surely identified."""
        count = min(2, self.size - self.rank) if self.is_dense else 2
        unit = typical[self._live] / self._scale
        vectors = []
        for start in np.random.default_rng(0).normal(size=(count, self.size)) * unit:
            start -= self._solve_scaled(self._multiply(start)[:, None])[:, 0]
            if (largest := np.abs(start / unit).max()) > 1e-6:
                vectors.append(np.zeros(len(typical)))
                vectors[-1][self._live] = start * self._scale / largest
        return vectors

    def whitening(self, n_columns: int) -> Floats:
        """``T`` with ``T'ST = I``, on independent columns."""
        transform = np.zeros((n_columns, self.rank))
        transform[self._live[self._pivots]] = self._root * self._scale[self._pivots, None]
        return transform


@dataclass(frozen=True, eq=False)
class Shift:
    """What is subtracted from each numeric column before ``Q`` is partialled out: ``centre``, and ``R effects``."""

    centre: Floats
    effects: Floats | None = None


@dataclass(frozen=True)
class ColumnSums:
    """Sums of the numeric columns after a ``Shift``. ``U`` is the shifted columns net of the eliminated factor."""

    weight_sum: float
    totals: Floats
    squares: Floats
    """Weighted sums of squares. Like ``totals``, they are of the centred columns, with no effects removed."""
    right: Floats
    """``R'wU``."""
    products: Floats
    """``U'wU``."""
    root: Floats | None
    """The triangular QR factor of the covariates' part of ``U``, if it was requested."""

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        return ColumnSums(
            self.weight_sum + other.weight_sum,
            self.totals + other.totals,
            self.squares + other.squares,
            self.right + other.right,
            self.products + other.products,
            None if self.root is None or other.root is None else triangle(self.root, other.root),
        )


@dataclass(frozen=True)
class NormalEquations:
    """The normal equations left after eliminating the largest factor. They add up across blocks."""

    levels: list[LevelBasis]
    """The bases of the factors that are not eliminated."""
    rest: Matrix | Unformed
    """``S`` minus the diagonal of ``R'wR``, which is in the norms of ``levels``."""
    columns: ColumnSums
    unweighted: "NormalEquations | None"

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        assert not isinstance(self.rest, Unformed) and not isinstance(other.rest, Unformed)
        return NormalEquations(
            [mine + theirs for mine, theirs in zip(self.levels, other.levels, strict=True)],
            self.rest + other.rest,
            self.columns + other.columns,
            None if self.unweighted is None or other.unweighted is None else self.unweighted + other.unweighted,
        )


@dataclass(frozen=True)
class Leftover:
    """The values of a candidate null vector on the fitted rows, which should be only rounding error."""

    largest: float
    slope_terms: Floats
    """The largest absolute value of each raw slope term in the vector, which sets the scale of the rounding error."""
    right: Floats

    def __add__(self, other: "Leftover") -> "Leftover":
        terms = np.maximum(self.slope_terms, other.slope_terms)
        return Leftover(max(self.largest, other.largest), terms, self.right + other.right)


class Eliminated:
    """A block of rows with the factor ``absorb`` eliminated. ``numeric`` holds its covariates, then any ``outcomes``.

    With ``wide_weights``, an unweighted copy is kept to find the rank. ``shared`` maps the position of each factor
    whose slopes span blocks to its weighted and its unweighted basis.
    """

    def __init__(
        self,
        design: Design,
        weights: Floats,
        absorb: int | None,
        wide_weights: bool = False,
        outcomes: Sequence[Floats] = (),
        shared: Mapping[int, Sequence[LevelBasis]] | None = None,
    ) -> None:
        self.design, self.weights, self.absorb = design, weights, absorb
        self._shared = shared = shared or {}
        self.numeric = [*design.covariates, *outcomes]
        learned = [
            shared[position][0].on(factor, weights) if position in shared else LevelBasis.learn(factor, weights)
            for position, factor in enumerate(design.factors)
        ]
        self.levels, self.parts = [level for level, _ in learned], [part for _, part in learned]
        self._others = [position for position in range(len(learned)) if position != absorb]
        self.absorbed = [] if absorb is None else self.parts[absorb].columns
        self.effects = [column for position in self._others for column in self.parts[position].columns]
        self._norms = join([] if absorb is None else self.levels[absorb].norms)
        self.inverse_norms = inverse(self._norms)
        self.H = scale_rows(
            cross(self.absorbed, self.effects, weights, len(weights)), self.inverse_norms, overwrite=True
        )
        self.unweighted: Eliminated | None = None
        if wide_weights:
            plain = {position: bases[1:] for position, bases in shared.items()}
            self.unweighted = Eliminated(Design(design.factors), (weights > 0).astype(float), absorb, shared=plain)
        self._last: tuple[Shift, Floats, list[Floats]] | None = None

    def normal_equations(self, shift: Shift) -> NormalEquations:
        levels = [self.levels[position] for position in self._others]
        orthogonal: list[list[CodedColumns]] = []
        for position in self._others:
            columns = self.parts[position].columns
            orthogonal += [[column] for column in columns] if position in self._shared else [columns]
        between = _between_factors(orthogonal, self.weights)
        rest = off_diagonal(between, self.H, self._norms, join([norm for level in levels for norm in level.norms]))
        unweighted = None if self.unweighted is None else self.unweighted.normal_equations(Shift(np.empty(0)))
        return NormalEquations(levels, rest, self.column_sums(shift), unweighted)

    def column_sums(self, shift: Shift, with_root: bool = False) -> ColumnSums:
        weights, count = self.weights, len(self.numeric)
        self._last = None
        columns, means = np.empty((count, len(weights))), []
        totals, squares, right = np.empty(count), np.empty(count), np.empty((width(self.effects), count))
        for position, (raw, values) in enumerate(zip(self.numeric, columns, strict=True)):
            np.subtract(raw, shift.centre[position], out=values)
            totals[position], squares[position] = values @ weights, np.einsum("r,r,r->", values, values, weights)
            means.append(self._remove_effects(values, None if shift.effects is None else shift.effects[:, position]))
            right[:, position] = self._right(values)
        products, roots = np.zeros((count, count)), [np.zeros((len(self.design.covariates),) * 2)]
        for rows in chunks(len(weights) if count else 0, 4):
            weighted = columns[:, rows] * np.sqrt(weights[rows])
            products += weighted @ weighted.T
            if with_root:
                roots.append(triangle(weighted[: len(self.design.covariates)].T))
        self._last = shift, columns, means
        weight_sum = float(weights.sum()) if count else 0.0
        return ColumnSums(weight_sum, totals, squares, right, products, triangle(*roots) if with_root else None)

    def take_columns(self, shift: Shift) -> tuple[Floats, list[Floats]]:
        """``U``, which the caller may overwrite, and each column's coefficients on ``Q``."""
        if self._last is None or self._last[0] is not shift:
            self.column_sums(shift)
        assert self._last is not None
        (_, columns, means), self._last = self._last, None
        return columns, means

    def _remove_effects(self, values: Floats, effects: Floats | None) -> Floats:
        """Subtract ``R effects`` and then the projection on ``Q``, in place. Return the coefficients on ``Q``."""
        if effects is not None:
            evaluate(self.effects, effects, len(values)).subtract_from(values)
        means = sums(self.absorbed, times(self.weights, values)) * self.inverse_norms
        evaluate(self.absorbed, means, len(values)).subtract_from(values)
        return means

    def _right(self, values: Values) -> Floats:
        return sums(self.effects, times(self.weights, values))

    def complete(self, effects: Floats) -> Coefficients:
        """The coefficients of ``(R - QH) effects``."""
        return Coefficients(-(self.H @ effects), effects)

    def leftover(self, vector: Floats, explained: Floats | None) -> Leftover:
        """Evaluate a null vector on the rows; if ``explained`` is given, net of ``R explained`` and of ``Q``."""
        fitted, coefficients = self.weights > 0, self.complete(vector)
        values = BasisRows(self.absorbed, self.effects, np.zeros(len(fitted), np.int8)).predict(coefficients) * fitted
        if explained is None:
            return Leftover(_largest(values, fitted), np.empty(0), np.empty(0))
        self._remove_effects(values, explained)
        raw = Basis(self.absorb, self.levels).raw(coefficients)
        terms = [
            _largest(slope[factor.codes] * x, fitted)
            for factor, factor_coefficients in zip(self.design.factors, raw, strict=True)
            for slope, x in zip(factor_coefficients[int(factor.intercept) :], factor.slopes, strict=True)
        ]
        return Leftover(_largest(values, fitted), np.array(terms), self._right(values))


def _largest(values: Floats, rows: Bools) -> float:
    return float(np.abs(values).max(initial=0.0, where=rows))


def _between_factors(factors: list[list[CodedColumns]], weights: Floats) -> Matrix | None:
    """``R'wR`` without its diagonal: within a factor the columns are orthogonal."""
    if len(factors) < 2:
        return None
    edges = np.cumsum([0, *map(width, factors)])
    upper = sparse.csr_array((edges[-1], edges[-1]))
    for position, first in enumerate(factors[:-1]):
        later = [column for other in factors[position + 1 :] for column in other]
        part = sparse.coo_array(cross(first, later, weights, len(weights)))
        upper += sparse.csr_array(
            (part.data, (part.row + edges[position], part.col + edges[position + 1])), upper.shape
        )
    return upper + upper.T
