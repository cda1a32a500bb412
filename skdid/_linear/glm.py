"""Poisson and logit quasi-likelihood, by iteratively reweighted least squares on the one solver.

A row is *separated* when its outcome is at a bound, and the likelihood rises for ever as its mean goes there. No
finite coefficients fit such rows, so they leave the regressions. ``separation`` finds which means are at a bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skdid._linear.basis import BasisRows, Coefficients, Design, MixedRows
from skdid._linear.columns import CodedColumns, inverse, sum_by
from skdid._linear.compress import Grouping
from skdid._linear.families import Family, Poisson
from skdid._linear.identical import identical_in, one_of_each
from skdid._linear.least_squares import LeastSquares, least_squares
from skdid._linear.separation import Limits, in_levels, pure_levels, unweighted
from skdid._types import Bools, Floats, Ints, Scalar
from skdid.exceptions import ConvergenceError, NotIdentifiedError

MAX_ITERATIONS = 200
_SETTLED = 1e-5
_RUNNING = 1e-3
_ARRIVED = 1e-12
"""A mean this close to its bound, relative to the other rows', cannot be told from it."""


class FittedMeans(NamedTuple):
    """What a fit predicts for some rows."""

    mean: Floats
    """Any finite number where the row has a flaw."""
    slope: Floats
    """The derivative of the mean in the index, which is 0 at a bound."""
    flaws: Ints
    lost: Bools
    """Rows that have a flaw because of separation."""

    @classmethod
    def of(cls, family: Family, design: Design, index: Floats, flaws: Ints, limits: Limits | None) -> "FittedMeans":
        """The ``index`` and the ``flaws`` are those of the finite coefficients."""
        index = np.where(flaws == 0, index, 0.0)
        mean, slope, lost = family.mean(index), family.slope(index), np.zeros(len(index), dtype=bool)
        if limits is not None and len(rows := np.flatnonzero(flaws)):
            sides, by_separation = limits.sides(design.take(rows))
            is_known = (sides < 0) | ((sides > 0) & np.isfinite(family.highest))
            known, flaws = rows[is_known], flaws.copy()
            mean[known], slope[known], flaws[known] = np.where(sides[is_known] > 0, family.highest, 0.0), 0.0, 0
            lost[rows] = by_separation & ~is_known
        return cls(mean, slope, flaws, lost)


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
        return MixedRows([CodedColumns(*self.sets)], self.fit.rows, self.fit.rows.flaws[self.sets.codes])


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
    points, total, mass = design, weights * y, weights if exposure is None else weights * exposure
    if sets is not None:
        points = design.take(one_of_each(sets))
        total, mass = sum_by(sets.codes, total, sets.size), sum_by(sets.codes, mass, sets.size)
    rate = np.divide(total, mass, out=np.zeros(len(mass)), where=mass > 0)
    fit, coefficients, index, separated = _fit_points(family, points, rate, mass)
    limits = None
    if separated.any():
        fitted = mass > 0
        telling = fitted if controls is None else fitted & (controls if sets is None else controls[one_of_each(sets)])
        limits = Limits.learn(points, family.side(rate), fitted & ~separated, telling)

    def by_row(values: NDArray[Scalar]) -> NDArray[Scalar]:
        return values if sets is None else values.take(sets.codes)

    mean, slope, flaws, lost = FittedMeans.of(family, points, index, fit.rows.flaws, limits)
    means = FittedMeans(by_row(mean), by_row(slope), by_row(flaws), by_row(lost))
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
    return suspects & (unweighted(design, rest).rows.flaws > 0) if suspects.any() and rest.any() else suspects


def _step_length(family: Family, y: Floats, weights: Floats, index: Floats, step: Floats) -> float:
    """Halve a step until it raises the likelihood, as it must once no index moves by more than 1."""
    length, longest = 1.0, np.abs(step).max()
    if longest > 1:
        loss = family.loss(y, index)
        while length * longest > 1 and weights @ (family.loss(y, index + length * step) - loss) > 0:
            length /= 2
    return length
