r"""Intervals when the trend after adoption may move ``bound`` times as fast as it ever did before.

This is the conditional least-favourable hybrid of Rambachan and Roth (2023), for their set :math:`\Delta^{RM}`. With
``d`` the steps of the event study after its reference, ``u`` the steps of the true effect and ``p`` the largest step
before the reference, the moments are ``±(d_t - u_t) - bound p <= 0`` and the target is ``theta = c'u``. Which step is
the largest, and its sign, are unknown. Each possibility is a *case*, and ``theta`` is kept if any case accepts it.

The test of Andrews, Roth and Pakes (2023) takes the largest studentised moment at the most favourable ``u``, which is
a linear programme. Its dual has the solutions ``g+ - g- = lambda c``, so its vertices are known: ``lambda = 1``,
``lambda = -1``, and for each period the sum of its two moments. The statistic is the largest of

    (c'd - theta - bound p |c|) / above,    (theta - c'd - bound p |c|) / below,    -2 bound p / pair_t,

where each denominator sums the standard errors of the moments in its vertex. All are linear in two numbers, ``c'd``
and ``p``, so the least-favourable critical value is an integral over an angle, and nothing is simulated.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skdid._types import Bools, Floats
from skdid.diagnostics._sensitivity.target import EventSteps

FIRST_STAGE_SHARE = 0.1
"""The part of the test's size that the least-favourable stage spends, as the authors recommend."""
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)
_SCANNED = 200
_HALVINGS = 36
_FAR = 40.0
"""Stands in for an infinite critical value."""


def identified_set(steps: EventSteps, bound: float) -> tuple[float, float]:
    """The effects that the restriction allows if the estimates have no noise."""
    reach = bound * np.abs(steps.before).max() * np.abs(steps.weights).sum()
    return steps.estimate - reach, steps.estimate + reach


def interval(
    steps: EventSteps, bound: float, level: float, first_stage: float = FIRST_STAGE_SHARE
) -> tuple[float, float]:
    """The smallest interval that holds every accepted effect. ``first_stage=0`` gives the conditional test alone."""
    test = _HybridTest.build(steps, bound, 1 - level, first_stage * (1 - level))
    low, high = identified_set(steps, bound)
    return test.outermost(low, vertex=0), test.outermost(high, vertex=1)


@dataclass(frozen=True)
class _HybridTest:
    """The arrays have a row for each case and, where they have columns, one for each vertex."""

    at_zero: Floats
    """Each vertex's statistic at ``theta = 0``."""
    slopes: Floats
    """The derivative of each vertex's statistic with respect to ``theta``."""
    covariance: Floats
    least_favourable: Floats
    size: float
    """The size of the conditional (second-stage) test."""

    @classmethod
    def build(cls, steps: EventSteps, bound: float, size: float, first_size: float) -> "_HybridTest":
        allowed = bound * np.concatenate([steps.before, -steps.before])
        allowed_root = bound * np.hstack([steps.root_before, -steps.root_before])
        loadings = _vertices(steps, allowed_root)
        observed = np.column_stack([np.full(len(allowed), steps.estimate), allowed])
        # A triangular root of the covariance of (c'd, bound p) writes each vertex in two independent normals.
        pairs = np.stack(np.broadcast_arrays(steps.target_root, allowed_root.T), axis=-1)
        roots = loadings @ np.linalg.qr(pairs).R.mT
        return cls(
            at_zero=np.einsum("cvk,ck->cv", loadings, observed),
            slopes=-loadings[:, :, 0],
            covariance=roots @ roots.mT,
            least_favourable=_quantile_of_largest(roots, first_size) if first_size else np.full(len(roots), _FAR),
            size=(size - first_size) / (1 - first_size),
        )

    def accepts(self, theta: Floats) -> Bools:
        """Whether each value of ``theta`` is accepted; ``theta`` has one row per case."""
        statistics = self.at_zero[:, None] + self.slopes[:, None] * theta[:, :, None]
        largest, binding = statistics.max(axis=2), statistics.argmax(axis=2)
        cases, limit = np.arange(len(theta))[:, None], self.least_favourable[:, None]
        variance = self.covariance[cases, binding, binding]
        with np.errstate(all="ignore"):  # Errors arise only where the result does not depend on ``tail``.
            # Conditional on the part independent of it, the binding vertex is the largest from ``low`` to ``high``.
            pull = 1 - self.covariance[cases, binding] / variance[:, :, None]
            overtaken_at = largest[:, :, None] - (largest[:, :, None] - statistics) / pull
            low = np.where(pull > 1e-10, overtaken_at, -np.inf).max(axis=2)
            high = np.minimum(np.where(pull < -1e-10, overtaken_at, np.inf).min(axis=2), limit)
            tail = _truncated_tail(*(value / np.sqrt(variance) for value in (largest, low, high)))
        return (largest <= 0) | ((largest <= limit) & (tail >= self.size))

    def outermost(self, accepted: float, vertex: int) -> float:
        """An end of the interval, searched for from ``accepted`` out to where ``vertex`` fails the first stage."""
        outwards = np.sign(self.slopes[0, vertex])
        limits = (self.least_favourable - self.at_zero[:, vertex]) / self.slopes[:, vertex]
        # The acceptance region may have gaps, so a grid finds its outermost point before bisection refines it.
        distances = np.maximum(outwards * (limits - accepted), 0)[:, None] * np.linspace(0, 1, _SCANNED)
        inside = np.where(self.accepts(accepted + outwards * distances), distances, 0).max(axis=1, keepdims=True)
        width = distances[:, [1]]
        for _ in range(_HALVINGS):
            width = width / 2
            inside += width * self.accepts(accepted + outwards * (inside + width))
        return float(accepted + outwards * inside.max())


def _vertices(steps: EventSteps, allowed_root: Floats) -> Floats:
    """For each case, each vertex's coefficients on ``c'd - theta`` and on ``bound p``."""
    variances = np.square(allowed_root).sum(axis=0)[:, None] + np.square(steps.root_after).sum(axis=0)
    covariances = allowed_root.T @ steps.root_after
    rising, falling = (np.sqrt((variances - 2 * sign * covariances).clip(min=0)) for sign in (1, -1))
    positive, negative = steps.weights.clip(min=0), -steps.weights.clip(max=0)
    above, below = rising @ positive + falling @ negative, falling @ positive + rising @ negative
    # The periods' vertices are multiples of one another, so only the two extreme ones can be the largest.
    pairs, total = rising + falling, np.abs(steps.weights).sum()
    denominators = np.column_stack([above, below, pairs.min(axis=1), pairs.max(axis=1)])
    return np.array([[1, -total], [-1, -total], [0, -2], [0, -2]]) / denominators[:, :, None]


def _quantile_of_largest(roots: Floats, size: float) -> Floats:
    """For each case, the value that ``max(roots @ z)`` exceeds with probability ``size``, for standard normal ``z``.

    Along a direction in which the maximum grows at the rate ``h``, it exceeds ``c`` with probability
    ``exp(-c² / 2h²)``.
    """
    rates = (roots @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)])).max(axis=1).clip(min=1e-100)
    decay = rates**-2
    # The log of the probability is convex in c² / 2, so Newton's steps rise to it from the widest vertex's quantile.
    half_square = special.ndtri(size) ** 2 / 2 / decay.min(axis=1, keepdims=True)
    for _ in range(6):
        tails = np.exp(-half_square * decay)
        probability = tails.mean(axis=1, keepdims=True)
        half_square += np.log(probability / size) * probability / (tails * decay).mean(axis=1, keepdims=True)
    return np.sqrt(2 * half_square[:, 0])


def _truncated_tail(value: Floats, low: Floats, high: Floats) -> Floats:
    """``P(z > value | low < z < high)`` for a standard normal, in logs because all three may lie far out."""
    beyond, from_low, beyond_high = (special.log_ndtr(-limit) for limit in (value, low, high))
    return np.exp(beyond - from_low) * np.expm1(beyond_high - beyond) / np.expm1(beyond_high - from_low)
