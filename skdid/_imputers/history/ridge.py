"""Improving the variogram's predictions by ridge regressions among the donors.

Each period's whitened error is regressed on those of all earlier periods. One Cholesky factor of the penalised
cross-products holds all these regressions. A large penalty leaves the variogram's predictions as they are.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skdid._imputers.history.variogram import inverse_root
from skdid._linear.columns import effective_count, indicators, inverse
from skdid._types import Floats, Ints

PENALTIES = np.geomspace(0.03, 300, 13)
"""As multiples of the errors' variance times the number of donors or of earlier periods, whichever is larger."""
DECAY = 4.0
"""The log of how much more the first period is penalised than the last one before adoption."""
TEMPER = 0.2
"""A penalty's support is its loss to the power of minus this times the number of donors. A likelihood has 0.5."""
UNDERSMOOTH = 0.5
"""The penalty that predicts single units best leaves a bias that a mean of many does not average out."""
FEWEST_DONORS, ENOUGH_DONORS, GROWTH = 5, 46, 1.8
"""Round limits would fall on common designs, where leaving out one unit would then change the donors."""


@dataclass(frozen=True)
class Donors:
    units: Ints
    rows: slice
    """The rows of the whitening that these units teach. Row ``t`` predicts period ``t + 1``."""
    weights: Floats


def precision_weights(variances: Floats, weights: Floats) -> Floats:
    """Weigh volatile units less, since in skewed data a few large ones would decide all the time weights."""
    return weights / (1 + variances / (np.average(variances, weights=weights) or 1.0))


def donor_sets(last_period: Ints, weights: Floats) -> list[Donors]:
    """The units that stay untreated longest. If those are few, earlier periods get sets of about twice the size."""
    chosen, least = [], float(FEWEST_DONORS)
    ends, counts = np.unique(last_period[last_period > 1], return_counts=True)
    for end, count in zip(ends[::-1].tolist(), np.cumsum(counts[::-1]), strict=True):
        if count >= least:
            chosen.append(end)
            least = GROWTH * count if count < ENOUGH_DONORS else np.inf
    sets = [(np.flatnonzero(last_period >= end), slice(start, end)) for end, start in pairwise([*chosen, 0])]
    return [Donors(units, rows, weights[units]) for units, rows in sets]


@dataclass(frozen=True)
class Ridge:
    """The regressions among one set of donors."""

    donors: Donors
    whitening: Floats
    """The improved whitening, up to the last of the donors' rows."""
    reach: Floats
    """A donor's weight in the prediction of a path is its row of this, times the path's earlier whitened errors."""
    corrections: Floats
    """What to add to a donor's whitened errors in those rows to get the errors of a fit that leaves it out."""
    weights: Floats
    loadings: Floats
    """The donors' weighted histories, scaled so that sums of their squares are leverages."""

    def leverage(self, groups: Ints) -> Floats:
        """For each donor, the leverage of its group's mean history."""
        pool = indicators(groups, groups.max() + 1).T
        totals = pool @ self.weights
        return (totals / totals.sum() + ((pool @ self.loadings) ** 2).sum(axis=1) * inverse(totals))[groups]

    @classmethod
    def fit(cls, paths: Floats, first: Floats, donors: Donors, origin: int, usual: Floats) -> "Ridge":
        """Improve the whitening ``first``. The penalty is chosen for predictions from its row ``origin`` on.

        ``usual`` has the periods' relative weights.
        """
        end, paths = donors.rows.stop, paths[donors.units]
        first, origin = first[:end], int(np.clip(origin, max(donors.rows.start, 1), end - 1))
        # Weights that depended on the later outcomes would bias the regressions.
        early, shares = paths[:, : origin + 1], usual[: origin + 1] / usual[: origin + 1].sum()
        weights = precision_weights((early - (early @ shares)[:, None]) ** 2 @ shares, donors.weights)
        count = effective_count(weights)
        weights *= count / weights.sum()
        errors = paths @ first.T
        errors -= weights @ errors / count
        variance = np.mean(weights @ errors**2) / count or 1.0
        penalty = np.exp(DECAY * np.maximum(origin - 1 - np.arange(end), 0) / origin)
        penalty *= np.mean(1 / penalty[:origin])
        history = errors[:, :origin] / np.sqrt(variance * penalty[:origin])
        later = errors[:, origin:] @ np.linalg.inv(first[origin:, origin + 1 : end + 1]).T
        penalty *= UNDERSMOOTH * choose_penalty(history, later, weights)

        unmix = inverse_root((errors.T * weights) @ errors + np.diag(variance * penalty))
        scale = np.sqrt(variance * (penalty + count))
        residuals = errors @ unmix.T
        squares = weights[:, None] * residuals**2
        leverage = (weights / count)[:, None] + np.cumsum(squares, axis=1) - squares
        corrections = (residuals * scale * leverage * inverse(1 - leverage))[:, donors.rows]
        residuals *= weights[:, None]
        return cls(
            donors, scale[:, None] * unmix @ first, residuals / scale, corrections, weights, residuals[:, :origin]
        )


def choose_penalty(history: Floats, later: Floats, weights: Floats) -> float:
    """Score each penalty by the donors' leave-one-out errors in ``later``, and average them by their scores.

    The best penalty alone would be a noisier choice.
    """
    root, count = np.sqrt(weights)[:, None], weights.sum()
    history, later = root * history, root * later
    if len(history) <= history.shape[1]:
        values, vectors = np.linalg.eigh(history @ history.T)
    else:
        values, vectors = np.linalg.eigh(history.T @ history)
        vectors = history @ (vectors * np.sqrt(inverse(values * (values > 1e-12 * values[-1]))))
    penalties, projected = PENALTIES * max(history.shape[1], count), vectors.T @ later
    shrinkage = values / (values + penalties[:, None])
    leverage = shrinkage @ vectors.T**2 + weights / count
    residuals = (later - vectors @ (share[:, None] * projected) for share in shrinkage)
    squares = np.array([np.einsum("it,it->i", errors, errors) for errors in residuals])
    losses = (squares * inverse(1 - leverage) ** 2).sum(axis=1)
    if not losses.min() > 0:
        return penalties[-1]
    support = (losses / losses.min()) ** (-TEMPER * count)
    return float(np.exp(np.average(np.log(penalties), weights=support)))
