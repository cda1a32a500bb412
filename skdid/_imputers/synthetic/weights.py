"""The weights of synthetic difference-in-differences: Arkhangelsky and others (2021)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from skdid._linear.columns import triangle
from skdid._types import Bools, Floats
from skdid.exceptions import ConvergenceError

_FEW_COLUMNS = 150
_MAX_NEWTON_STEPS = 200


@dataclass(frozen=True)
class SyntheticControl:
    unit_weights: Floats
    time_weights: Floats
    before: Bools
    """The pre-treatment periods, to which the time weights apply."""
    path: Floats
    """The weighted donors' outcome in every period."""
    noise: float

    def impute(self, earlier: Floats) -> Floats:
        """Y(0) in every period, for units whose outcomes in the periods ``before`` are ``earlier``."""
        return self.path + ((earlier - self.path[self.before]) @ self.time_weights)[:, None]


@dataclass(frozen=True)
class Donors:
    y: Floats
    """Donors by periods, without gaps."""

    def two_way(self) -> Floats:
        return self.y.mean(axis=1)[:, None] + self.y.mean(axis=0) - self.y.mean()

    def match(
        self, path: Floats, n_units: int, before: Bools, after: Bools, noise: float | None = None
    ) -> SyntheticControl:
        """The synthetic control for ``n_units`` units whose mean outcomes in the periods ``before`` are ``path``."""
        earlier = self.y[:, before]
        if noise is None:
            changes = np.diff(earlier, axis=1)
            noise = float(changes.std(ddof=1)) if changes.size > 1 else 0.0
            noise *= noise > 1e-13 * np.abs(earlier).max()
        n_after = int(after.sum())
        unit_weights = simplex_weights(earlier.T, path, (n_units * max(n_after, 1)) ** 0.25 * noise)
        later = self.y[:, after].mean(axis=1) if n_after else earlier.mean(axis=1)
        time_weights = simplex_weights(earlier, later, 1e-6 * noise, is_sparse=True)
        return SyntheticControl(unit_weights, time_weights, before, unit_weights @ self.y, noise)


def simplex_weights(columns: Floats, target: Floats, zeta: float, *, is_sparse: bool = False) -> Floats:
    """Minimise ``mean((constant + columns @ w - target)^2) + zeta^2 |w|^2`` over the simplex.

    ``is_sparse`` says that ``zeta`` only breaks ties, so that no more weights than rows will be above zero.
    """
    n_rows, count = columns.shape
    if zeta == 0 or count == 1:
        return np.full(count, 1 / count)
    # Since the weights sum to 1, the objective is proportional to |gaps @ w|^2 + |w|^2.
    gaps = columns - target[:, None]
    gaps -= gaps.mean(axis=0)
    gaps /= zeta * np.sqrt(n_rows)
    if n_rows > 2 * count:
        gaps = triangle(gaps)
    return _by_least_squares(gaps) if is_sparse or count <= _FEW_COLUMNS else _by_newton(gaps)


def _by_least_squares(gaps: Floats) -> Floats:
    """Solve by NNLS: the ``x >= 0`` that minimises ``q(x) + (sum(x) - 1)^2``, for quadratic ``q``, is ``w`` scaled."""
    count = gaps.shape[1]
    size = np.sqrt(1 + np.einsum("ij,ij->j", gaps, gaps).min())
    system, wanted = np.vstack([np.full(count, size), gaps, np.eye(count)]), np.zeros(1 + len(gaps) + count)
    wanted[0] = size
    found = nnls(system, wanted, maxiter=50 * count)[0]
    return found / found.sum()


def _by_newton(gaps: Floats) -> Floats:
    """Solve the dual by Newton's method. It has one unknown per row and is piecewise quadratic, so this is exact."""

    def at(dual: Floats) -> tuple[Floats, float]:
        scores = dual @ gaps
        weights = _onto_simplex(scores)
        return weights, float(dual @ dual / 2 + scores @ weights - weights @ weights / 2)

    dual = np.zeros(len(gaps))
    weights, value = at(dual)
    for _ in range(_MAX_NEWTON_STEPS):
        support, gradient = weights > 0, dual + gaps @ weights
        active = gaps[:, support]
        active -= active.mean(axis=1, keepdims=True)
        direction, length = -np.linalg.solve(np.eye(len(gaps)) + active @ active.T, gradient), 1.0
        weights, lower = at(dual + direction)
        if np.array_equal(weights > 0, support) or -gradient @ direction <= 1e-15 * abs(value):
            return weights
        while lower > value + 1e-4 * length * (gradient @ direction) and length > 1e-12:
            length /= 2
            weights, lower = at(dual + length * direction)
        dual, value = dual + length * direction, lower
    raise ConvergenceError("The synthetic control's weights did not settle. Check the outcome for extreme values.")


def _onto_simplex(scores: Floats) -> Floats:
    ordered = np.sort(scores)[::-1]
    shifts = (np.cumsum(ordered) - 1) / np.arange(1, len(scores) + 1)
    return np.maximum(scores - shifts[np.count_nonzero(ordered > shifts) - 1], 0.0)
