"""Poisson and logit quasi-likelihood, by iteratively reweighted least squares on the one solver.

A row is *separated* when its outcome is at a bound, and the likelihood rises for ever as its mean goes there. No
finite coefficients fit such rows, so they leave the regressions. ``separation`` finds which means are at a bound.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skdid._linear.basis import BasisRows, Coefficients, Design, MixedRows
from skdid._linear.columns import CodedColumns, inverse, sum_by
from skdid._linear.compress import Grouping, identical_in, one_of_each
from skdid._linear.least_squares import LeastSquares, least_squares
from skdid._linear.separation import Limits, in_levels, pure_levels, unweighted
from skdid._types import Bools, Floats, Ints, Scalar
from skdid.exceptions import ConvergenceError, NotIdentifiedError

_FAR = 300.0
"""An index beyond this is held there, so that no mean overflows and no slope is zero."""
MAX_ITERATIONS = 200
_SETTLED = 1e-5
_RUNNING = 1e-3
_ARRIVED = 1e-12
"""A mean this close to its bound, relative to the other rows', cannot be told from it."""


class Family(ABC):
    name: str
    highest: float
    """The largest outcome. The smallest is zero."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """The index that gives a mean."""

    @abstractmethod
    def mean(self, index: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, index: Floats) -> Floats:
        """The derivative of the mean in the index."""

    @abstractmethod
    def loss(self, y: Floats, index: Floats) -> Floats:
        """Minus each row's log-likelihood, up to a constant."""

    def residuals(self, y: Floats, index: Floats) -> Floats:
        return y - self.mean(index)

    def side(self, y: Floats) -> Floats:
        """-1 for an outcome at the lower bound, 1 for one at the upper bound, and 0 between them."""
        return (y >= self.highest).astype(float) - (y <= 0)


class Poisson(Family):
    name, highest = "Poisson", np.inf

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, index: Floats) -> Floats:
        return np.exp(index.clip(-_FAR, _FAR))

    def slope(self, index: Floats) -> Floats:
        return self.mean(index)

    def loss(self, y: Floats, index: Floats) -> Floats:
        return self.mean(index) - y * index


class Logit(Family):
    name, highest = "logit", 1.0

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def mean(self, index: Floats) -> Floats:
        return special.expit(index.clip(-_FAR, _FAR))

    def slope(self, index: Floats) -> Floats:
        return self.mean(index) * self.mean(-index)

    def loss(self, y: Floats, index: Floats) -> Floats:
        return np.logaddexp(0.0, index) - y * index

    def residuals(self, y: Floats, index: Floats) -> Floats:
        # y - p, written so that it keeps its digits where p rounds to 1.
        return y * self.mean(-index) - (1 - y) * self.mean(index)


POISSON, LOGIT = Poisson(), Logit()


class FittedMeans(NamedTuple):
    """What a fit predicts for some rows."""

    mean: Floats
    """Any finite number where the row has a flaw."""
    slope: Floats
    """The derivative of the mean in the index, which is 0 at a bound."""
    reason_codes: Ints
    lost: Bools
    """Rows that have a flaw because of separation."""

    @classmethod
    def of(
        cls, family: Family, design: Design, index: Floats, reason_codes: Ints, limits: Limits | None
    ) -> "FittedMeans":
        """The ``index`` and the ``reason_codes`` are those of the finite coefficients."""
        index = np.where(reason_codes == 0, index, 0.0)
        mean, slope, lost = family.mean(index), family.slope(index), np.zeros(len(index), dtype=bool)
        if limits is not None and len(rows := np.flatnonzero(reason_codes)):
            sides, by_separation = limits.sides(design.take(rows))
            is_known = (sides < 0) | ((sides > 0) & np.isfinite(family.highest))
            known, reason_codes = rows[is_known], reason_codes.copy()
            mean[known], slope[known], reason_codes[known] = np.where(sides[is_known] > 0, family.highest, 0.0), 0.0, 0
            lost[rows] = by_separation & ~is_known
        return cls(mean, slope, reason_codes, lost)


@dataclass(frozen=True)
class GLMFit:
    """A fit of ``points``: the rows themselves, or one point for each of the ``sets`` of identical rows."""

    fit: LeastSquares
    """The last weighted regression."""
    coefficients: Coefficients
    points: Design
    sets: Grouping | None
    means: FittedMeans
    separated: Bools
    limits: Limits | None
    """None if no row is separated."""

    @property
    def rows(self) -> BasisRows | MixedRows:
        if self.sets is None:
            return self.fit.rows
        return MixedRows([CodedColumns(*self.sets)], self.fit.rows, self.fit.rows.reason_codes[self.sets.codes])


def fit_glm(
    family: Family,
    design: Design,
    y: Floats,
    weights: Floats,
    exposure: Floats | None = None,
    controls: Bools | None = None,
) -> GLMFit:
    """Solve ``W' weights (y - exposure * mean) = 0``. Rows of weight zero are only predicted.

    These equations read rows with the same design only through two sums, so such rows are pooled first. If the fit
    has treated rows too, only the ``controls`` tell which other means are at a bound.
    """
    sets = identical_in(design)
    points, total, weight_sum = design, weights * y, weights if exposure is None else weights * exposure
    if sets is not None:
        points = design.take(one_of_each(sets))
        total, weight_sum = sum_by(sets.codes, total, sets.size), sum_by(sets.codes, weight_sum, sets.size)
    rate = np.divide(total, weight_sum, out=np.zeros(len(weight_sum)), where=weight_sum > 0)
    fit, coefficients, index, separated = _fit_points(family, points, rate, weight_sum)
    limits = None
    if separated.any():
        fitted = weight_sum > 0
        telling = fitted if controls is None else fitted & (controls if sets is None else controls[one_of_each(sets)])
        limits = Limits.learn(points, family.side(rate), fitted & ~separated, telling)

    def by_row(values: NDArray[Scalar]) -> NDArray[Scalar]:
        return values if sets is None else values.take(sets.codes)

    mean, slope, reason_codes, lost = FittedMeans.of(family, points, index, fit.rows.reason_codes, limits)
    means = FittedMeans(by_row(mean), by_row(slope), by_row(reason_codes), by_row(lost))
    return GLMFit(fit, coefficients, points, sets, means, by_row(separated) & (weights > 0), limits)


def _fit_points(
    family: Family, design: Design, y: Floats, weights: Floats
) -> tuple[LeastSquares, Coefficients, Floats, Bools]:
    side, kept = family.side(y), weights > 0
    while True:
        # Leaving out some pure levels can make others pure.
        while (side * kept).any() and (pure := kept & in_levels(design, pure_levels(design, side, kept))).any():
            kept = kept & ~pure
        if not kept.any():
            raise nothing_to_fit(family)
        fit, coefficients, index, running = _iterate(family, design, y, weights * kept)
        if not running.any():
            return fit, coefficients, index, (weights > 0) & ~kept
        kept = kept & ~running


def nothing_to_fit(family: Family) -> NotIdentifiedError:
    return NotIdentifiedError(
        f"The {family.name} model has nothing to fit: the outcome is "
        f"{'0' if np.isinf(family.highest) else 'always 0 or always 1'} in every control row, or the fixed "
        "effects and covariates predict it perfectly. Use coarser fixed effects, or a linear model."
    )


def _iterate(
    family: Family, design: Design, y: Floats, weights: Floats
) -> tuple[LeastSquares, Coefficients, Floats, Bools]:
    """Newton's method, until it converges or shows rows to be separated. Those are returned last."""
    fitted, side, previous = weights > 0, family.side(y), np.inf
    start = _proportional_fit(design, y, weights) if isinstance(family, Poisson) else None
    index = family.link((y + np.average(y, weights=weights)) / 2 if start is None else start)
    slope, residuals = family.slope(index), family.residuals(y, index)
    for iteration in range(MAX_ITERATIONS):
        fit = least_squares(design, weights * slope, design.widest)
        coefficients, proposed = fit.solve(np.where(fitted, index + residuals / slope, 0.0))
        step = np.where(fitted, proposed - index, 0.0)
        size = (np.abs(step) / np.maximum(1.0, np.abs(index) / 100)).max()
        if size < 1e-9 or previous <= size < 1e-7:
            return fit, coefficients, proposed, np.zeros(len(y), dtype=bool)
        # The starting values fit no coefficients, so the first step is neither a direction nor to be shortened.
        index = index + step * (_step_length(family, y, weights, index, step) if iteration else 1.0)
        slope, residuals, previous = family.slope(index), family.residuals(y, index), size
        arrived = fitted & (side != 0) & (np.abs(residuals) < _ARRIVED * slope[fitted].max())
        if iteration and (separated := _left_free(design, fitted, arrived | _running(step, side))).any():
            return fit, coefficients, proposed, separated
    raise ConvergenceError(
        f"The {family.name} fit did not converge in {MAX_ITERATIONS} iterations. Look for extreme outcomes or "
        "covariates, or use fewer fixed effects."
    )


def _proportional_fit(design: Design, y: Floats, weights: Floats) -> Floats | None:
    """Poisson means under fixed effects alone, by scaling each factor's levels to their totals in turn.

    A sweep costs a fraction of a regression. None if the sweeps are slow to settle, as Newton's method then is faster.
    """
    if design.covariates or any(factor.slopes for factor in design.factors):
        return None
    totals = [sum_by(factor.codes, weights * y, factor.size) for factor in design.factors]
    mean, previous = np.ones(len(y)), np.inf
    while True:
        change = 0.0
        for factor, total in zip(design.factors, totals, strict=True):
            ratio = np.where(total > 0, total * inverse(sum_by(factor.codes, weights * mean, factor.size)), 1.0)
            mean *= ratio[factor.codes]
            change = max(change, np.abs(np.log(ratio)).max())
        if change < 1e-11 or not change < 0.7 * previous:
            return mean if change < 0.01 else None
        previous = change


def _running(step: Floats, side: Floats) -> Bools:
    """The rows that a step moves towards their bounds, if it moves no other row: such steps could go on for ever."""
    outward = step * side
    others_have_settled = np.abs(step[outward <= 0]).max(initial=0.0) < _SETTLED
    return (outward > _RUNNING) & others_have_settled & (outward.max() > 0.5)


def _left_free(design: Design, fitted: Bools, suspects: Bools) -> Bools:
    """The suspects that the other rows do not determine. One that merely has an extreme covariate is not separated."""
    rest = fitted & ~suspects
    return suspects & (unweighted(design, rest).rows.reason_codes > 0) if suspects.any() and rest.any() else suspects


def _step_length(family: Family, y: Floats, weights: Floats, index: Floats, step: Floats) -> float:
    """Halve a step until it raises the likelihood, as it must once no index moves by more than 1."""
    length, longest = 1.0, np.abs(step).max()
    if longest > 1:
        loss = family.loss(y, index)
        while length * longest > 1 and weights @ (family.loss(y, index + length * step) - loss) > 0:
            length /= 2
    return length
