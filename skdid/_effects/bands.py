"""Confidence limits, pointwise and simultaneous."""

import numpy as np
from scipy import special

from skdid._effects.records import Uncertainty
from skdid._effects.spectrum import principal_axes, root_of
from skdid._types import Floats

_SIMULATIONS = 50_000
_BATCH = 5_000_000


def t_quantile(df: Floats, probability: float) -> Floats:
    return np.where(np.isinf(df), special.ndtri(probability), special.stdtrit(np.minimum(df, 1e12), probability))


def two_sided_p(statistic: Floats, df: Floats) -> Floats:
    size = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(size), special.stdtr(np.minimum(df, 1e12), size))


def limits(
    estimate: Floats, error: Floats, spread: Uncertainty, level: float, simultaneous: bool
) -> tuple[Floats, Floats]:
    upper = (1 + level) / 2
    if spread.percentile and spread.draws is not None and not simultaneous:
        bounds = np.where(error == 0, estimate, np.full((2, len(estimate)), np.nan))
        bounds[:, error > 0] = np.nanquantile(spread.draws[:, error > 0], [1 - upper, upper], axis=0)
        return bounds[0], bounds[1]
    if simultaneous and np.count_nonzero(error > 0) > 1:
        # Each term keeps its own degrees of freedom, at the pointwise level that makes the band simultaneous.
        upper = max(upper, float(special.ndtr(np.quantile(_largest_t(error, spread), level))))
    margin = t_quantile(spread.df, upper) * error
    return estimate - margin, estimate + margin


def _largest_t(error: Floats, spread: Uncertainty) -> Floats:
    """Draws of the largest absolute t statistic: the sup-t band of Montiel Olea and Plagborg-Moller (2019)."""
    varies = error > 0
    if spread.draws is not None:
        draws = spread.draws[:, varies]
        return np.nan_to_num(np.abs(draws - np.nanmean(draws, axis=0)) / error[varies]).max(axis=1)
    root = root_of(spread.root, np.flatnonzero(varies), "A simultaneous band")
    values, vectors = principal_axes(root / error[varies])
    count, generator = len(vectors), np.random.default_rng(0)
    total, batch = _SIMULATIONS if count < 500 else 10_000, int(np.clip(_BATCH // count, 1, 1_000))
    # The symmetric root does not depend on the order of the clusters, so neither does the band.
    left, largest = vectors * np.sqrt(values), []
    for _ in range(total // batch):
        largest.append(np.abs(generator.normal(size=(batch, count)) @ left @ vectors.T).max(axis=1))
    return np.concatenate(largest)
