r"""Intervals when the slope of the trend may change by at most ``bound`` from one period to the next.

This is the optimal fixed-length interval of Rambachan and Roth (2023), for their set :math:`\Delta^{SD}`. It is
centred on a weighted sum of the event study's steps. The weights after the reference are the target's, and all
weights sum to zero, or else a linear trend could bias it without limit. Summing by parts, the largest bias is
``bound`` times the sum of the absolute running totals of the weights.

The running totals before the last lead are free. Trading their absolute sum against the variance is a lasso, and the
shortest interval lies on its path.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from skdid._types import Floats
from skdid.diagnostics._sensitivity.target import EventSteps


def interval(steps: EventSteps, bound: float, level: float) -> tuple[float, float]:
    """The shortest interval of fixed length that covers under every trend within the ``bound``."""
    family = _Estimators.of(steps)
    bound /= family.unit
    totals = family.shortest(bound, level)
    bias, error = family.bias(totals, bound), family.std_error(totals)
    centre, margin = family.extrapolated + totals @ family.bends, error * folded_quantile(bias / error, level)
    return float(family.unit * (centre - margin)), float(family.unit * (centre + margin))


def is_degenerate(steps: EventSteps) -> bool:
    """Whether some linear combination of the leads and the target has zero variance."""
    family = _Estimators.of(steps)
    root = np.column_stack([family.bend_root, family.root])
    sizes = np.linalg.norm(root, axis=0)
    return bool(sizes.min() < 1e-9 or np.linalg.matrix_rank(root / sizes, tol=1e-6) < len(sizes))


def folded_quantile(shift: float, level: float) -> float:
    """The ``level`` quantile of ``|z + shift|``, for a standard normal ``z``."""

    def excess(margin: float) -> float:
        return special.ndtr(margin) - special.ndtr(-margin - 2 * shift) - level

    return shift + optimize.brentq(excess, special.ndtri(level) - 1, special.ndtri((1 + level) / 2) + 1, xtol=1e-14)


@dataclass(frozen=True)
class _Estimators:
    """The estimators that a linear trend does not bias: ``extrapolated + totals @ bends``, for any ``totals``."""

    unit: float
    """The target's standard error. Estimates and roots are divided by it, so that solver tolerances are scale-free."""
    extrapolated: float
    """The target minus the linear extrapolation of the last lead's slope."""
    root: Floats
    bends: Floats
    """The changes in the leads' slope."""
    bend_root: Floats
    unavoidable_bias: float
    """The sum of the absolute running totals from the last lead on, which the target's weights determine."""

    @classmethod
    def of(cls, steps: EventSteps) -> "_Estimators":
        total, unit = steps.weights.sum(), steps.std_error
        return cls(
            unit=unit,
            extrapolated=(steps.estimate - total * steps.before[-1]) / unit,
            root=(steps.target_root - total * steps.root_before[:, -1]) / unit,
            bends=np.diff(steps.before) / unit,
            bend_root=np.diff(steps.root_before, axis=1) / unit,
            unavoidable_bias=float(np.abs(np.cumsum(steps.weights[::-1])).sum()),
        )

    def std_error(self, totals: Floats) -> float:
        return float(np.linalg.norm(self.root + self.bend_root @ totals))

    def bias(self, totals: Floats, bound: float) -> float:
        return bound * (self.unavoidable_bias + float(np.abs(totals).sum()))

    def lasso(self, penalty: float) -> Floats:
        """The totals that minimise ``variance / 2 + penalty |totals|``, from the dual: least squares in a box."""
        inverse = np.linalg.pinv(self.bend_root)
        if penalty == 0:
            return -inverse @ self.root
        dual = optimize.lsq_linear(inverse.T, -self.root / penalty, (-1, 1), "bvls", tol=1e-14, max_iter=1000).x
        return -inverse @ (self.root + penalty * inverse.T @ dual)

    def shortest(self, bound: float, level: float) -> Floats:
        """The totals of the shortest interval, where the lasso penalty equals its trade-off of bias for variance."""

        def gap(penalty: float) -> float:
            totals = self.lasso(penalty)
            error = self.std_error(totals)
            shift = self.bias(totals, bound) / error
            quantile = folded_quantile(shift, level)
            in_bias = np.tanh(quantile * shift)
            return penalty - bound * error * in_bias / (quantile - shift * in_bias)

        # At this penalty and above, the lasso sets every total to zero.
        largest = np.abs(self.root @ self.bend_root).max(initial=0)
        if largest == 0 or gap(largest) <= 0:
            return np.zeros(len(self.bends))
        return self.lasso(optimize.brentq(gap, 0, largest, xtol=1e-13 * largest))
