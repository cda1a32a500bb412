"""One comparison of two groups in two periods, with its influence function (Sant'Anna and Zhao 2020)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skdid._engine.basis import Design
from skdid._engine.least_squares import LeastSquares, least_squares
from skdid._engine.levels import DesignFactor
from skdid._types import Bools, Floats

_MAX_PROPENSITY = 0.999


class NoOverlap(Exception):
    """The controls do not cover the treated rows' covariates."""


class _Mean(NamedTuple):
    """``sign`` times the weighted mean over ``rows`` of a signed sum of the outcome ``"y"`` and fitted models."""

    sign: int
    rows: Bools
    parts: dict[str, int]
    by_odds: bool = False


def _leverage(fit: LeastSquares, direction: Floats) -> Floats:
    """``W (W'wW)^- W' direction`` for a constant and orthonormal covariates."""
    return direction.sum() / fit.weights.sum() + (fit.rows.covariates @ direction) @ fit.rows.covariates


def _propensity(design: Design, treated: Bools, weights: Floats) -> tuple[LeastSquares, Floats]:
    index = np.zeros(len(weights))
    for _ in range(100):
        chance = expit(index)
        fit = least_squares(design, weights * chance * (1 - chance), 0, unit_weights=True)
        index = (index + fit.solve((treated - chance) / (chance * (1 - chance)))[1]).clip(-30, 30)
        if np.abs(expit(index) - chance).max() < 1e-11:
            break
    if expit(index).max() >= _MAX_PROPENSITY or np.abs(expit(index) - chance).max() > 1e-8:
        raise NoOverlap
    return fit, expit(index)


def _plan(treated: Bools, post: Bools | None, method: str) -> tuple[list[_Mean], dict[str, Bools]]:
    """The means that make up the estimate, and the rows of each outcome model."""
    if post is None:
        parts = {"y": 1} if method == "ipw" else {"y": 1, "control": -1}
        means = [_Mean(1, treated, parts), _Mean(-1, ~treated, parts, True)]
        return means[: 1 if method == "reg" else 2], {} if method == "ipw" else {"control": ~treated}
    means, models = [], {}
    for sign, rows in ((1, post), (-1, ~post)):
        control, own = f"control{sign}", f"treated{sign}"
        if method == "ipw":
            means += [_Mean(sign, treated & rows, {"y": 1}), _Mean(-sign, ~treated & rows, {"y": 1}, True)]
        elif method == "reg":
            means += [_Mean(sign, treated & rows, {"y": 1}), _Mean(-sign, treated, {control: 1})]
            models[control] = ~treated & rows
        else:
            # The locally efficient form; its term in the treated rows' own residuals has mean zero but not no variance.
            means += [_Mean(sign, treated & rows, {"y": 1, own: -1}), _Mean(sign, treated, {own: 1, control: -1})]
            means += [_Mean(-sign, ~treated & rows, {"y": 1, control: -1}, True)]
            models |= {control: ~treated & rows, own: treated & rows}
    return means, models


def compare_two(
    y: Floats, treated: Bools, post: Bools | None, weights: Floats, covariates: Sequence[Floats], method: str
) -> tuple[float, Floats]:
    """The effect and each row's contribution to its error. Without ``post``, ``y`` is a change within units."""
    means, models = _plan(treated, post, method if len(covariates) else "ipw")
    design = Design([DesignFactor(np.zeros(len(y), dtype=np.intp), 1)], covariates)
    values, fits, odds = {"y": y}, {}, np.ones(len(y))
    for name, rows in models.items():
        fits[name] = least_squares(design, weights * rows, 0, unit_weights=True)
        if fits[name].rows.flaws[treated].any():
            raise NoOverlap
        values[name] = fits[name].solve(y)[1]
    reweights = len(covariates) > 0 and method != "reg"
    if reweights:
        logit, chance = _propensity(design, treated, weights)
        odds = chance / (1 - chance)
    estimate, influence = 0.0, np.zeros(len(y))
    for sign, rows, parts, by_odds in means:
        share = weights * rows * (odds if by_odds else 1)
        share /= share.sum()
        total = sum(factor * values[name] for name, factor in parts.items())
        mean = float(share @ total)
        own = sign * share * (total - mean)
        estimate += sign * mean
        influence += own
        for name in parts.keys() - {"y"}:
            influence += sign * parts[name] * fits[name].weights * (y - values[name]) * _leverage(fits[name], share)
        if by_odds and reweights:
            influence += weights * (treated - chance) * _leverage(logit, own)
    return estimate, influence
