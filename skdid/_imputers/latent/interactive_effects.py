"""Least squares with interactive fixed effects (Bai 2009) on a weighted table of units by periods."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from skdid._imputers.latent.iteration import descend, leading_columns, orthonormal
from skdid._imputers.latent.two_way import AdditiveModel
from skdid._linear.basis import noise_floor
from skdid._types import Bools, Floats

_TOLERANCE = 1e-9
_EXACT = 1e-7
"""A fit counts as exact if its residuals are below this share of the two-way residuals."""
_MAX_STEPS = 1_000
_RUNAWAY = 1_000
"""Fitted values above this multiple of the largest two-way residual are taken to be diverging."""
FAR = 5
"""A fitted deviation from the unit's mean is extreme above this multiple of the largest observed deviation."""


class NoMinimum(Exception):
    """The sum of squares keeps falling while the fitted values of some unobserved cells grow without bound."""

    def __init__(self, sizes: Floats) -> None:
        self.sizes = sizes
        """The largest fitted value of each row, net of the two-way fit."""


class Factors(NamedTuple):
    """The parameters that are common to all units."""

    period_effects: Floats
    paths: Floats
    """Periods by factors, with fewer factors than were asked for if those fit exactly."""
    coefficients: Floats
    rounding: float
    """Residuals below this size are rounding error."""


class _Sweep(NamedTuple):
    point: Floats
    """The coefficients on the covariate basis, followed in ``_Alternation`` by the period effects and factors."""
    loss: float
    """The weighted mean squared residual."""
    residuals: Floats
    paths: Floats


def fit_factors(y: Floats, covariates: Floats, additive: AdditiveModel, n_factors: int) -> Factors:
    """Minimise ``sum w (y - unit - period - x'b - loadings' factors)^2``, starting from the two-way fit."""
    two_way, (y, level) = additive.two_way, additive.two_way.centred(y)
    net, on_basis = additive.fit(y)
    scale, floor = two_way.size(net), float(noise_floor(two_way.size(y), level))
    rounding, paths, residuals = floor + _EXACT * scale, np.empty((y.shape[1], 0)), net
    if n_factors and scale > floor:
        found = _fewest_that_serve(net / scale, additive, n_factors, (rounding / scale) ** 2)
        paths, residuals = found.paths, scale * found.residuals
        on_basis = on_basis + scale * found.point[: len(on_basis)]
    coefficients = additive.to_covariates @ on_basis
    # Any mean of the units' fitted paths can be the period effects, since the loadings absorb the difference.
    period_effects = level + (y - residuals).mean(axis=0) - coefficients @ covariates.mean(axis=1)
    return Factors(period_effects, paths, coefficients, rounding)


def _fewest_that_serve(y: Floats, additive: AdditiveModel, n_factors: int, exact: float) -> _Sweep:
    """Fit ``n_factors`` factors, or fewer if fewer fit exactly, since any further factor would be arbitrary."""
    found: _Sweep | NoMinimum
    try:
        if (found := _minimise(y, additive, n_factors)).loss > exact:
            return found
    except NoMinimum as failure:
        found = failure
    for count in range(1, n_factors):
        with suppress(NoMinimum):
            if (fewer := _minimise(y, additive, count)).loss <= exact:
                return fewer
    if isinstance(found, NoMinimum):
        raise found
    return found


def _minimise(y: Floats, additive: AdditiveModel, n_factors: int) -> _Sweep:
    start = np.zeros(len(additive.basis))
    if additive.two_way.is_even:
        sweep = _PrincipalComponents(y, additive, n_factors)
        if not len(start):
            return sweep(start)
        return _converge(descend(sweep, start), y, additive.weights)
    paths = leading_columns(np.sqrt(additive.weights) * y, n_factors)
    by_period = np.column_stack([np.zeros(len(paths)), paths])
    return _converge(descend(_Alternation(y, additive), np.append(start, by_period)), y, additive.weights)


def _converge(sweeps: Iterator[tuple[_Sweep, float]], y: Floats, weights: Floats) -> _Sweep:
    bound, earlier = _RUNAWAY * np.abs(y).max(where=weights > 0, initial=0.0), y
    for number, (sweep, length) in enumerate(islice(sweeps, _MAX_STEPS), 1):
        # The factors can converge while the loadings diverge, so the fitted values must converge too.
        if length < _TOLERANCE and np.abs(sweep.residuals - earlier).max() < 1_000 * _TOLERANCE:
            return sweep
        if number % 10 == 0 and np.abs(y - sweep.residuals).max() > bound:
            break
        earlier = sweep.residuals
    raise NoMinimum(np.abs(y - sweep.residuals).max(axis=1))


class _PrincipalComponents:
    """One sweep on a complete, evenly weighted table: factors given the coefficients, then coefficients."""

    def __init__(self, y: Floats, additive: AdditiveModel, n_factors: int) -> None:
        self.y, self.basis, self.n_factors = y, additive.basis, n_factors

    def __call__(self, on_basis: Floats) -> _Sweep:
        net = self.y - (on_basis @ self.basis).reshape(self.y.shape) if len(on_basis) else self.y
        paths = leading_columns(net, self.n_factors)
        residuals = (net - net @ paths @ paths.T).ravel()
        change = self.basis @ residuals / len(residuals)
        residuals -= change @ self.basis
        loss = float(residuals @ residuals) / len(residuals)
        return _Sweep(on_basis + change, loss, residuals.reshape(net.shape), paths)


class _Alternation:
    """One sweep of alternating least squares: unit effects and loadings, period effects and factors, coefficients."""

    def __init__(self, y: Floats, additive: AdditiveModel) -> None:
        self.y, self.basis, self.weights = y, additive.basis, additive.weights / additive.two_way.total

    def __call__(self, point: Floats) -> _Sweep:
        y, weights, count = self.y, self.weights, len(self.basis)
        on_basis, by_period = point[:count], point[count:].reshape(y.shape[1], -1)
        net = y - (on_basis @ self.basis).reshape(y.shape) if count else y
        by_unit = _regress_rows(net - by_period[:, 0], weights, _with_constant(by_period[:, 1:]))
        loadings, residuals = _with_constant(by_unit[:, 1:]), net - by_unit[:, :1]
        by_period = _regress_rows(residuals.T, weights.T, loadings)
        residuals -= loadings @ by_period.T
        weighted = weights * residuals
        if count:
            change = self.basis @ weighted.ravel()
            residuals -= (change @ self.basis).reshape(y.shape)
            on_basis, weighted = on_basis + change, weights * residuals
        loss = float(np.vdot(weighted, residuals))
        return _Sweep(np.append(on_basis, by_period), loss, residuals, by_period[:, 1:])


def _with_constant(columns: Floats) -> Floats:
    design = np.ones((len(columns), columns.shape[1] + 1))
    design[:, 1:] = columns
    return design


def grams(weights: Floats, design: Floats) -> Floats:
    """``design' diag(w) design`` for each row ``w`` of the weights, and for each design if there is a stack."""
    pairs = (design[..., :, None] * design[..., None, :]).reshape(*design.shape[:-1], -1)
    return (weights @ pairs).reshape(*design.shape[:-2], len(weights), design.shape[-1], design.shape[-1])


def _regress_rows(table: Floats, weights: Floats, design: Floats) -> Floats:
    """Each row's weighted regression on the same ``design``."""
    normal, totals = grams(weights, design), ((weights * table) @ design)[:, :, None]
    try:
        return np.asarray(np.linalg.solve(normal, totals)[:, :, 0], dtype=float)
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(normal, hermitian=True) @ totals)[:, :, 0]


def project_units(table: Floats, weights: Floats, paths: Floats) -> tuple[Floats, Bools]:
    """Each row's fitted values from a constant and the ``paths``, and whether its weighted cells determine them."""
    design = _orthonormal(paths)
    fitted, determined = table @ design @ design.T, np.ones(len(table), dtype=bool)
    if len(rows := np.flatnonzero((weights != weights[:, :1]).any(axis=1))):
        row_weights = weights[rows]
        values, vectors = np.linalg.eigh(grams(row_weights, design))
        determined[rows] = values[:, 0] > 1e-12 * values[:, -1]
        along = (((row_weights * table[rows]) @ design)[:, None] @ vectors)[:, 0]
        along /= np.where(determined[rows, None], values, np.inf)
        fitted[rows] = (vectors @ along[:, :, None])[:, :, 0] @ design.T
    return fitted, determined


def _orthonormal(paths: Floats) -> Floats:
    return orthonormal(_with_constant(paths))


def wild_cells(table: Floats, weights: Floats, paths: Floats, fitted: Floats) -> Bools:
    """Mark fitted values that are far beyond the observed range and whose standard error is also large.

    Least squares can make a factor nearly constant over a unit's control periods and fit noise with a huge loading.
    """
    means = ((weights * table).sum(axis=1) / weights.sum(axis=1))[:, None]
    largest = np.abs(table - means).max(where=weights > 0, initial=0.0)
    wild = np.abs(fitted - means) > FAR * largest
    if len(rows := np.flatnonzero(wild.any(axis=1))):
        design = _orthonormal(paths)
        variance = (weights * (table - fitted) ** 2).sum() / np.count_nonzero(weights)
        leverage = ((design @ np.linalg.pinv(grams(weights[rows], design), hermitian=True)) * design).sum(axis=2)
        wild[rows] &= np.sqrt(variance * leverage.clip(min=0)) > largest / FAR
    return wild
