"""Poisson quasi-likelihood, by iteratively reweighted least squares on the one solver."""

import numpy as np

from skdid._engine.basis import Coefficients, Design
from skdid._engine.least_squares import LeastSquares, least_squares
from skdid._types import Bools, Floats
from skdid.exceptions import ConvergenceError, NotIdentifiedError

MAX_ITERATIONS = 200


def fit_poisson(design: Design, y: Floats, weights: Floats) -> tuple[LeastSquares, Coefficients, Floats, Bools]:
    """The last weighted fit, its coefficients, every row's log mean, and the separated rows, which it leaves out.

    A row is separated when its outcome is zero and the likelihood rises without bound as its mean goes to zero.
    """
    fitted = weights > 0
    y = np.where(fitted, y, 0.0)
    if not y.any():
        raise NotIdentifiedError("Every control outcome is zero, so a multiplicative model has nothing to fit.")
    separated = np.zeros(len(y), dtype=bool)
    for factor in design.factors:
        if factor.intercept:
            separated |= fitted & (np.bincount(factor.codes, y, factor.size) == 0)[factor.codes]
    # Only a zero whose mean the positive rows leave free can be separated.
    suspects = fitted & (least_squares(design, (y > 0).astype(float), design.widest).rows.flaws > 0)
    while True:
        fit, coefficients, index, falling = _iterate(design, y, weights * ~separated, suspects & ~separated)
        if not falling.any():
            return fit, coefficients, index, separated
        separated |= falling


def _iterate(
    design: Design, y: Floats, weights: Floats, suspects: Bools
) -> tuple[LeastSquares, Coefficients, Floats, Bools]:
    fitted = weights > 0
    index = np.log((y + np.average(y, weights=weights)) / 2)
    streak, previous = np.zeros(len(y), dtype=int), np.inf
    for iteration in range(MAX_ITERATIONS):
        mean = np.exp(index)
        fit = least_squares(design, weights * mean, design.widest)
        coefficients, proposed = fit.solve(np.where(fitted, index + y / mean - 1, 0.0))
        step = np.where(fitted, proposed - index, 0.0)
        size = np.abs(step).max()
        if size < 1e-9 or previous <= size < 1e-7:
            return fit, coefficients, proposed, np.zeros(len(y), dtype=bool)
        # Newton's method lowers a separated row's log mean by about one a step, while every other row settles.
        streak = np.where(suspects & (step < -0.5), streak + 1, 0)
        if streak.max() >= 5 and np.abs(step[~suspects]).max() < 1e-5 and step.max() < 1e-5:
            return fit, coefficients, proposed, streak >= 5
        damping = min(1.0, 3 / step.max()) if iteration and step.max() > 0 else 1.0
        index, previous = np.maximum(index + damping * step, -600.0), size
    raise ConvergenceError(
        f"The Poisson fit did not converge in {MAX_ITERATIONS} iterations. Look for extreme outcomes or covariates, "
        "or use fewer fixed effects."
    )
