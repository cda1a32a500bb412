"""A first model of a unit's noise: its variogram, half the mean squared change over each number of periods.

The variogram is a non-negative mix of those of white noise, a random walk, a linear trend, AR(1) levels, AR(1) changes
and a yearly cycle. It says nothing of a unit's mean, so each unit keeps a free level.
"""

import numpy as np
from scipy import linalg, optimize

from skdid._linear.columns import inverse, sum_by
from skdid._threads import one_blas_thread
from skdid._types import Bools, Floats

OF_LEVELS, OF_CHANGES = (0.5, 0.8, 0.95), (0.5, 0.85)
"""The autocorrelations of the AR(1) processes."""
YEARS = 52.18, 260.9, 365.25
"""A year in weeks, weekdays and days. The ridge learns shorter cycles well enough."""
_LEAST_NOISE, _LEAST_WHITE = 1e-6, 1e-3
"""White noise that keeps the covariance invertible, as shares of the variogram's largest value and of its first."""


def shapes(n_periods: int) -> Floats:
    """The variogram of each process, with a column for each lag from 0."""
    lag = np.arange(n_periods)
    levels = [1 - rho**lag for rho in OF_LEVELS]
    changes = [(lag - 2 * rho * (1 - rho**lag) / (1 - rho**2)) / n_periods for rho in OF_CHANGES]
    cycles = [1 - np.cos(2 * np.pi * lag / year) for year in YEARS if n_periods > 1.15 * year]
    return np.array([lag > 0, lag / n_periods, (lag / n_periods) ** 2, *levels, *changes, *cycles])


def fit_variogram(residuals: Floats, shares: Floats | Bools, weights: Floats) -> Floats:
    """The fitted variogram by lag, from all pairs of a unit's cells. ``shares`` are their weights within the unit."""
    mix, weighted, scaled = shapes(shares.shape[1]), shares.T * weights, shares * residuals
    squares = weighted @ (scaled * residuals) - (scaled.T * weights) @ scaled
    lags = linalg.toeplitz(np.arange(len(squares))).ravel()
    pairs = sum_by(lags, (weighted @ shares).ravel())
    found = sum_by(lags, squares.ravel()) * inverse(pairs)
    if not (usable := np.flatnonzero(found[1:] > 1e-12 * found.max()) + 1)[1:].size:
        return mix[0]
    # Errors are relative. Pairs at long lags overlap, so they count for less.
    scale = np.sqrt(pairs[usable] / pairs[usable].max() / usable)
    found = found[usable] / found.max()
    fitted = optimize.nnls((mix[:, usable] * scale / found).T, scale, maxiter=1_000)[0] @ mix
    return fitted + max(_LEAST_NOISE * fitted.max(), 2 * _LEAST_WHITE * fitted[1]) * mix[0]


def _white_share(variogram: Floats) -> float:
    """The share of white noise in the change from one period to the next."""
    return float(np.clip(2 - variogram[min(2, len(variogram) - 1)] / variogram[1], _LEAST_WHITE, 1))


def evened(table: Floats, shares: Floats, usual: Floats, variogram: Floats) -> Floats:
    """The table as if every cell's share of its unit's weight were the ``usual`` one for its period.

    A cell's white noise, which is its gap to a local weighted mean, is scaled by its relative share. If all noise is
    white, means of the result under the usual shares are the means of the table under the true ones.
    """
    white, relative = _white_share(variogram), shares / usual
    nearness = linalg.toeplitz(np.append(variogram[1], variogram[1:]) ** -2.0)
    local = (shares * table) @ nearness / (shares @ nearness)
    return (local + (table - local) * relative / (white + (1 - white) * relative)) * (shares > 0)


def whitening(variogram: Floats, usual: Floats) -> Floats:
    """The matrix ``F`` that turns a path into its standardised errors of prediction from all earlier periods.

    The first period has no past, so ``F`` has one row fewer than columns. Every row sums to zero. A period's white
    noise is in inverse proportion to its ``usual`` share of a unit's weight.
    """
    changes = np.diff(np.eye(len(variogram)), axis=0)
    noise = np.diag(_white_share(variogram) * variogram[1] * (1 / np.maximum(usual, 1e-7) - 1))
    covariance = np.diff(np.diff(noise - linalg.toeplitz(variogram), axis=0), axis=1)
    return inverse_root(covariance) @ changes


def inverse_root(matrix: Floats) -> Floats:
    """The inverse of the lower Cholesky factor."""
    root = np.linalg.cholesky(matrix)
    with one_blas_thread(len(root)):
        return linalg.lapack.dtrtri(root, lower=True)[0]
