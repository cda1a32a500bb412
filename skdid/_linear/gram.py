"""Solving with the Gram matrix that is left once the largest factor is eliminated."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from skdid._linear.columns import dense, scale_rows
from skdid._threads import chunks, one_blas_thread
from skdid._types import Floats, Matrix
from skdid.exceptions import ConvergenceError, TooLargeError

MAX_DENSE = 4_096
_RANK_TOLERANCE = 1e-9


class Unformed(NamedTuple):
    """``between - H'DH``, where that is too large to form."""

    between: Matrix | None
    H: Matrix
    D: Floats


def off_diagonal(between: Matrix | None, H: Matrix, D: Floats, diagonal: Floats) -> Matrix | Unformed:
    """``S`` less the ``diagonal`` of ``R'wR``. The rest of ``R'wR`` is ``between`` factors."""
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
    """``S = R'wR - H'DH``, singular in general, on the columns that the fitted rows touch.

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
            self.is_delicate = True
            return
        self._matrix = dense(rest[live][:, live]) * scale * scale[:, None] + np.eye(len(live))
        # The rank found without weights overrides the tolerance: weights shrink pivots but identify nothing.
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
        self.is_delicate = bool(self._root.diagonal().max(initial=1.0) ** 2 > 1e3)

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
            for place, column in enumerate(right.T):
                solution[:, place] = self._iterate(column)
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
        """Random vectors of the null space, of size ``typical``. A row orthogonal to two is orthogonal to all."""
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
