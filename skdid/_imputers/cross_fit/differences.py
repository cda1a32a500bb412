"""Changes within units, and their weighted regression on the changes in period effects and covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from skdid._linear.columns import inverse, scale_rows, sum_by
from skdid._types import Floats, Ints, Matrix


def indicators(codes: Ints, size: int, values: Floats | None = None) -> sparse.csr_array:
    """Row ``i`` holds ``values[i]``, or 1, in column ``codes[i]``."""
    entries = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def averaging(groups: Ints, size: int, weights: Floats) -> sparse.csr_array:
    """The matrix that takes each group's weighted mean."""
    matrix = indicators(groups, size, weights * inverse(sum_by(groups, weights, size))[groups]).T.tocsr()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Differences:
    """The operator ``D`` from values by cell to changes: ``(Dv)[k] = v[ends[k]] - (averages @ v)[origins[k]]``."""

    ends: Ints
    origins: Ints
    averages: sparse.csr_array
    """Each origin as a mean of cells. It is never multiplied out, as a long baseline would make ``D`` huge."""

    @classmethod
    def successive(cls, cells: Ints, unit: Ints) -> "Differences":
        """Between those of the given ``cells`` that follow each other in a unit."""
        same = unit[cells[1:]] == unit[cells[:-1]]
        return cls(cells[1:][same], cells[:-1][same], sparse.eye_array(len(unit), format="csr"))

    def start(self, values: Floats) -> Floats:
        return (self.averages @ values)[self.origins]

    def of(self, values: Floats) -> Floats:
        return values[self.ends] - self.start(values)

    def cross(self, left: sparse.csr_array, right: Matrix, weights: Floats) -> Matrix:
        """``(D left)' diag(weights) (D right)``."""
        by_origin = indicators(self.origins, self.averages.shape[0], weights)
        left_end, left_start = left[self.ends].T, (self.averages @ left).T
        if isinstance(right, np.ndarray):
            changes = self.of(right)
            return left_end @ (changes.T * weights).T - left_start @ (by_origin.T @ changes)
        right_end, right_start = right[self.ends], self.averages @ right
        return (
            left_end @ scale_rows(right_end, weights)
            - (left_end @ by_origin) @ right_start
            - left_start @ (by_origin.T @ right_end)
            + left_start @ scale_rows(right_start, by_origin.sum(axis=0))
        )


@dataclass(frozen=True)
class ChangeRegression:
    """Weighted least squares of ``Dv`` on ``DP`` and ``DX``, for period indicators ``P`` and covariates ``X``.

    On a complete panel, the step between two period effects is simply the weighted mean of that period's changes.
    """

    differences: Differences
    weights: Floats
    periods: sparse.csr_array
    covariates: Floats
    penalty: float = 0.0
    """A ridge penalty on the covariates, as a share of each one's own sum of squares."""

    @cached_property
    def _factors(self) -> SuperLU:
        gram = sparse.csr_array(self.differences.cross(self.periods, self.periods, self.weights))
        gram.eliminate_zeros()
        # Only differences between connected periods are known. Each group continues from the period before its first.
        firsts = np.unique(connected_components(gram, directed=False)[1], return_index=True)[1]
        size = gram.shape[0]
        ties = indicators(firsts, size) - indicators(np.maximum(firsts - 1, 0), size, (firsts > 0).astype(float))
        return splu(sparse.csc_array(gram + ties.T @ ties * (gram.diagonal().mean() or 1.0)))

    def __getstate__(self) -> dict[str, object]:
        # SciPy cannot pickle its factors.
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def solve_periods(self, totals: Floats) -> Floats:
        """``(P'D'wDP)^- totals``."""
        return self._factors.solve(totals) if totals.size else totals

    def period_effects(self, values: Floats) -> Floats:
        """The fit of ``values`` on the periods alone."""
        return self.solve_periods(self.differences.cross(self.periods, values, self.weights))

    def net(self, values: Floats) -> Floats:
        """``values`` less their period effects."""
        return values - self.periods @ self.period_effects(values)

    @cached_property
    def bread(self) -> Floats:
        """``(X'D'wDX + penalty)^-``, with ``X`` net of its period effects."""
        changes = self.differences.of(self.net(self.covariates))
        gram = (changes.T * self.weights) @ changes
        rounding = 1e-18 * (self.weights @ self.covariates[self.differences.ends] ** 2)
        scale = np.sqrt(inverse(gram.diagonal() * (gram.diagonal() > rounding)))
        if not scale.any():
            return np.zeros_like(gram)
        scale = scale * scale[:, None]
        return linalg.pinvh(gram * scale + self.penalty * np.eye(len(gram)), rtol=1e-11) * scale

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """The period effects and the covariates' slopes."""
        changes = self.weights * self.differences.of(self.net(values))
        slopes = self.bread @ (changes @ self.differences.of(self.covariates))
        return self.period_effects(values - self.covariates @ slopes), slopes
