"""The history model on a table of units by periods: the variogram, then the ridge, then predictions for every cell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skdid._imputers.history.kriging import Gaps, Kriging
from skdid._imputers.history.ridge import Ridge, donor_sets, precision_weights
from skdid._imputers.history.variogram import evened, fit_variogram, whitening
from skdid._linear.columns import indicators, inverse
from skdid._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """What is known of the table without its outcomes. Every unit and period has an observed cell."""

    observed: Bools
    """The cells that have a control row."""
    weights: Floats
    """Each unit's mean weight in those cells."""
    shares: Floats | None
    """Each cell's weight over its unit's mean weight; None if that is 1 in all observed cells."""
    cohort: Ints
    """Each unit's cohort; 0 for the never treated."""
    first_exposed: Ints
    """Each unit's first period under treatment or its anticipation; the number of periods if it has none."""

    @cached_property
    def n_observed(self) -> Floats:
        return self.observed @ np.ones(self.observed.shape[1])

    @cached_property
    def usual_shares(self) -> Floats:
        """Each period's mean share."""
        if self.shares is None:
            return np.ones(self.observed.shape[1])
        return self.weights @ self.shares / self.period_weights

    def evened(self, table: Floats, variogram: Floats) -> Floats:
        return table if self.shares is None else evened(table, self.shares, self.usual_shares, variogram)

    def last_as_donor(self) -> Ints:
        """Each unit's last observed period before exposure, or 0 if it cannot be a donor.

        A donor has half of the periods up to there. It also outlasts the first exposure, or else it would teach nothing
        but its own leads.
        """
        number = np.arange(self.observed.shape[1])
        clean = self.observed & (number < self.first_exposed[:, None])
        last = number[-1] - clean[:, ::-1].argmax(axis=1)
        return last * (2 * clean.sum(axis=1) > last + 1) * (last >= min(self.first_exposed.min(), number[-1]))

    @cached_property
    def _membership(self) -> sparse.csc_array:
        return indicators(self.cohort, self.cohort.max() + 1, self.weights).T

    @cached_property
    def period_weights(self) -> Floats:
        return self.weights @ self.observed

    @cached_property
    def own_shares(self) -> Floats:
        """Each adopting cohort's share of each period's control weight; 0 where it has no other to be compared with."""
        totals = self._membership @ self.observed
        totals[0] = 0.0
        return np.where(totals < (1 - 1e-12) * self.period_weights, totals / self.period_weights, 0.0)

    def means_of_others(self, table: Floats) -> Floats:
        """By cohort and period, the weighted mean of the observed cells that the cohort is compared with."""
        sums = self._membership @ (table * self.observed)
        return (sums.sum(axis=0) - sums * (self.own_shares > 0)) / (self.period_weights * (1 - self.own_shares))

    @cached_property
    def has_forecast(self) -> Bools:
        """The observed cells of the units that have another."""
        return self.observed & (self.n_observed > 1)[:, None]


@dataclass(frozen=True)
class Paths:
    """A table taken apart by the model."""

    period_effects: Floats
    net: Floats
    """The table less its period effects, with predictions in the unobserved cells."""
    errors: Floats
    """The whitened errors of the ``net`` paths. The last axis lacks the first period."""


@dataclass(frozen=True)
class TimeWeights:
    layout: Layout
    variogram: Floats
    kriging: Kriging
    ridges: list[Ridge]

    @classmethod
    def learn(cls, residuals: Floats, layout: Layout) -> "tuple[TimeWeights, Paths]":
        """Learn from the two-way model's residuals, which are 0 in unobserved cells."""
        observed, weights, gaps = layout.observed, layout.weights, Gaps(layout.observed)
        shares = observed if layout.shares is None else layout.shares
        precise = precision_weights(np.einsum("it,it->i", shares * residuals, residuals) / layout.n_observed, weights)
        table = (residuals - precise @ (shares * residuals) * inverse(precise @ shares)) * observed
        variogram = fit_variogram(table, shares, precise)
        first, table = whitening(variogram, layout.usual_shares), layout.evened(table, variogram)

        last, origin = layout.last_as_donor(), _usual_start(layout) - 1
        if (layout.n_observed <= last).any():
            table = Kriging(first, gaps, weights).filled(table)
        ridges = [Ridge.fit(table, first, own, origin, layout.usual_shares) for own in donor_sets(last, weights)]
        final = first.copy()
        for ridge in ridges:
            final[ridge.donors.rows] = ridge.whitening[ridge.donors.rows]

        model = cls(layout, variogram, Kriging(final, gaps, weights), ridges)
        paths = model.paths(residuals)
        for ridge in ridges:
            units, rows = ridge.donors.units, ridge.donors.rows
            paths.errors[units, rows] += ridge.corrections * observed[units, 1:][:, rows]
        return model, paths

    def paths(self, table: Floats) -> Paths:
        table = self.layout.evened(table, self.variogram)
        effects = self.kriging.period_effects(table)
        net = self.kriging.filled(table - effects)
        return Paths(effects, net, net @ self.kriging.whitening.T)

    @cached_property
    def steps(self) -> tuple[Ints, Floats]:
        """For each period, the row of the whitening that forecasts it, and the factor that undoes its scaling.

        The first period has no past, so it is predicted from the second.
        """
        scale = 1 / self.kriging.whitening.diagonal(1)
        return np.append(0, np.arange(len(scale))), np.append(-scale[0], scale)

    def predictions(self, paths: Paths) -> Floats:
        """A prediction for every cell that does not use the cell's own value."""
        layout, (rows, scale) = self.layout, self.steps
        errors = paths.errors.take(rows, axis=1)
        errors -= layout.means_of_others(errors)[:, rows + 1].take(layout.cohort, axis=0)
        errors *= layout.has_forecast
        errors *= -scale
        return errors + paths.net + paths.period_effects


def _usual_start(layout: Layout) -> int:
    """The start of exposure that has half of all exposed cells at or before it."""
    size = layout.observed.shape[1]
    cells = np.cumsum(np.bincount(layout.first_exposed, layout.weights * (size - layout.first_exposed)))
    return int(np.searchsorted(cells, cells[-1] * (0.5 - 1e-9))) if cells[-1] else size * 4 // 5
