"""Poisson and logit quasi-likelihood, by iteratively reweighted least squares.

A row is *separated* when its outcome is at a bound, and the likelihood keeps rising as its mean goes there. No
finite coefficients fit such rows, so they leave the regressions. ``separation`` finds which means are at a bound.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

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
"""The index is clipped to this size, so that no mean overflows and no slope is zero."""
MAX_ITERATIONS = 200
_SETTLED = 1e-5
_ROUNDING = 1e-7
RUNNING = 1e-3
"""In a diverging step, a row is suspected of separation if its index moves towards its bound by more than this."""
_ARRIVED = 1e-12
"""A mean this close to its bound, relative to the other rows', cannot be told from it."""


_Point = TypeVar("_Point")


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

    def working(self, y: Floats, weights: Floats, index: Floats) -> tuple[Floats, Floats]:
        """The weights and the outcome of the regression that gives Newton's next index."""
        slope = self.slope(index)
        return weights * slope, np.where(weights > 0, index + self.residuals(y, index) / slope, 0.0)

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
        # This form of y - p keeps its precision where p rounds to 1.
        return y * self.mean(-index) - (1 - y) * self.mean(index)


POISSON, LOGIT = Poisson(), Logit()


class FittedMeans(NamedTuple):
    mean: Floats
    """An arbitrary finite number where the row is not identified."""
    slope: Floats
    """The derivative of the mean in the index, which is 0 at a bound."""
    reason_codes: Ints
    lost: Bools
    """Marks the rows that are not identified because of separation."""

    @classmethod
    def of(
        cls, family: Family, design: Design, index: Floats, reason_codes: Ints, limits: Limits | None
    ) -> "FittedMeans":
        """The means at ``index``, or at a bound where ``limits`` settles a row that the fit does not identify."""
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
    """Solve ``X' weights (y - exposure * mean) = 0`` for the design ``X``. Rows of weight zero are only predicted.

    Rows with the same design enter these equations only through two sums, so they are pooled first. If the fit has
    treated rows too, only the ``controls`` decide which other means are at a bound.
    """
    sets = identical_in(design)
    points, total, weight_sum = design, weights * y, weights if exposure is None else weights * exposure
    if sets is not None:
        points = design.take(one_of_each(sets))
        total, weight_sum = sum_by(sets.codes, total, sets.size), sum_by(sets.codes, weight_sum, sets.size)
    rate = np.divide(total, weight_sum, out=np.zeros(len(weight_sum)), where=weight_sum > 0)
    newton = _InMemory(family, points, rate, weight_sum)
    index, regression = irls(family, newton)
    assert regression is not None
    (fit, coefficients), separated = regression, newton.weights < weight_sum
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


class Newton(Protocol[_Point]):
    """The operations of Newton's method, on rows in memory or in blocks. A point is a value of the index."""

    tolerance: float

    def start(self) -> _Point: ...

    def regress(self, at: _Point) -> _Point:
        """The next point: the weighted regression of the working outcome."""

    def measure(self, before: _Point, after: _Point) -> tuple[float, bool]:
        """The largest move of any row's index, and whether the likelihood fell."""

    def halfway(self, before: _Point, after: _Point) -> _Point: ...

    def drop_separated(self, before: _Point, after: _Point) -> bool:
        """Leave out any rows that this step shows to be separated, and say whether there were some."""


def irls(family: Family, newton: Newton[_Point]) -> _Point:
    """Iteratively reweighted least squares. It starts again whenever it has found separated rows."""
    before, previous, is_first = newton.start(), np.inf, True
    after = newton.regress(before)
    for _ in range(MAX_ITERATIONS):
        size, is_worse = newton.measure(before, after)
        if size < newton.tolerance or previous <= size < _ROUNDING:
            return after
        # The start comes from no coefficients, so the first step is neither halved nor tested for separation.
        if not is_first and is_worse and size > 1:
            after = newton.halfway(before, after)
        elif not is_first and newton.drop_separated(before, after):
            return irls(family, newton)
        else:
            before, after, previous, is_first = after, newton.regress(after), size, False
    raise ConvergenceError(
        f"The {family.name} fit did not converge in {MAX_ITERATIONS} iterations. Look for extreme outcomes or "
        "covariates, or use fewer fixed effects."
    )


def runs_away(outward: float, other: float) -> bool:
    """Whether a step diverges, given its largest move towards a row's bound and its largest other move."""
    return outward > 0.5 and other < _SETTLED


class _Index(NamedTuple):
    values: Floats
    regression: tuple[LeastSquares, Coefficients] | None = None


class _InMemory:
    tolerance = 1e-9

    def __init__(self, family: Family, design: Design, y: Floats, weights: Floats) -> None:
        self._family, self._design, self._y, self._side = family, design, y, family.side(y)
        self.weights = weights
        """Zero on the rows that are found to be separated."""

    def start(self) -> _Index:
        family, design, y, side, kept = self._family, self._design, self._y, self._side, self.weights > 0
        # Dropping levels whose outcomes are all at one bound can leave other levels in the same state.
        while (side * kept).any() and (pure := kept & in_levels(design, pure_levels(design, side, kept))).any():
            kept = kept & ~pure
        if not kept.any():
            raise nothing_to_fit(family)
        self.weights = self.weights * kept
        mean = _proportional_fit(design, y, self.weights) if family is POISSON else None
        return _Index(family.link((y + np.average(y, weights=self.weights)) / 2 if mean is None else mean))

    def regress(self, at: _Index) -> _Index:
        weights, outcome = self._family.working(self._y, self.weights, at.values)
        fit = least_squares(self._design, weights, self._design.widest)
        coefficients, index = fit.solve(outcome)
        return _Index(index, (fit, coefficients))

    def _step(self, before: _Index, after: _Index) -> Floats:
        return np.where(self.weights > 0, after.values - before.values, 0.0)

    def measure(self, before: _Index, after: _Index) -> tuple[float, bool]:
        size = float((np.abs(self._step(before, after)) / np.maximum(1.0, np.abs(before.values) / 100)).max())
        if size <= 1:  # A step this short always raises the likelihood.
            return size, False
        change = self._family.loss(self._y, after.values) - self._family.loss(self._y, before.values)
        return size, bool(self.weights @ change > 0)

    def halfway(self, before: _Index, after: _Index) -> _Index:
        return _Index((before.values + after.values) / 2)

    def drop_separated(self, before: _Index, after: _Index) -> bool:
        family, fitted, step = self._family, self.weights > 0, self._step(before, after)
        nearness = np.abs(family.residuals(self._y, after.values)) / family.slope(after.values[fitted]).max()
        suspects, outward = fitted & (self._side != 0) & (nearness < _ARRIVED), step * self._side
        if runs_away(outward.max(), np.abs(step[outward <= 0]).max(initial=0.0)):
            suspects |= outward > RUNNING
        if suspects.any() and (rest := fitted & ~suspects).any():
            # A row that merely has an extreme covariate is not separated, and the other rows determine its index.
            suspects &= unweighted(self._design, rest).rows.reason_codes > 0
        self.weights = self.weights * ~suspects
        return bool(suspects.any())


def nothing_to_fit(family: Family) -> NotIdentifiedError:
    return NotIdentifiedError(
        f"The {family.name} model has nothing to fit: the outcome is "
        f"{'0' if np.isinf(family.highest) else 'always 0 or always 1'} in every control row, or the fixed "
        "effects and covariates predict it perfectly. Use coarser fixed effects, or a linear model."
    )


def _proportional_fit(design: Design, y: Floats, weights: Floats) -> Floats | None:
    """Poisson means under fixed effects alone, by iterative proportional fitting.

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
