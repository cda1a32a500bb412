"""A balanced panel as its means by cohort and period, and each unit's deviations from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skdid._codes import look_up
from skdid._panel.factor import Factor
from skdid._panel.time.adoption import Grid
from skdid._types import Floats, Ints, Scalar


class Members(NamedTuple):
    """The units of one cohort."""

    units: Ints
    shares: Floats
    """Each unit's share of the cohort's weight."""
    deviations: Floats
    """Outcomes by unit and period, net of the unit's mean and then of the cohort-period mean."""


@dataclass(frozen=True)
class CohortTable:
    """Cohort-period cells, sorted by cohort and then period. Outcomes are net of their unit's mean."""

    rows: Ints
    """For each cell, the panel row of one representative unit of the cohort."""
    means: Floats
    weight_sum: Floats
    counts: Ints
    cohorts: list[Members]
    unit_rows: Ints
    """One panel row for each unit."""
    grid: Grid

    @classmethod
    def build(
        cls, unit: Factor, period: Factor, cohort: Factor, grid: Grid, y: Floats, weights: Floats | None
    ) -> "CohortTable | None":
        """None unless each unit has one row in every period, one cohort and one weight, and the table is small."""
        n_units, n_periods = len(unit.labels), len(period.labels)
        if n_units * n_periods != len(y):
            return None
        rows = np.full((n_units, n_periods), -1)
        rows[unit.codes, period.codes] = np.arange(len(y))
        unit_rows = rows[:, 0].copy()
        weight = np.ones(n_units) if weights is None else weights[unit_rows]
        if rows.min() < 0 or (weights is not None and (weights != weight[unit.codes]).any()):
            return None
        of_unit = cohort.codes[unit_rows]
        occurring = np.flatnonzero(np.bincount(of_unit))
        if len(occurring) * n_periods > n_units or (of_unit[unit.codes] != cohort.codes).any():
            return None
        cohorts, means = [], []
        for code in occurring:
            units = np.flatnonzero(of_unit == code)
            shares, outcomes = weight[units] / weight[units].sum(), y.take(rows.take(units, axis=0))
            outcomes -= outcomes.mean(axis=1, keepdims=True)
            means.append(shares @ outcomes)
            cohorts.append(Members(units, shares, outcomes - means[-1]))
        weight_sum = np.repeat([weight[member.units].sum() for member in cohorts], n_periods)
        counts = np.repeat([len(member.units) for member in cohorts], n_periods)
        first_rows = rows[[member.units[0] for member in cohorts]].ravel()
        return cls(first_rows, np.concatenate(means), weight_sum, counts, cohorts, unit_rows, grid)

    def __len__(self) -> int:
        return len(self.rows)

    def cells_of(self, rows: Ints) -> Ints:
        return self._by_grid_cell(np.arange(len(self)))[self.grid.codes[rows]]

    def spread(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """Give every row the value of its cell."""
        return look_up(self._by_grid_cell(values), self.grid.codes)

    def _by_grid_cell(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        placed = np.zeros(len(self.grid.cohort), dtype=values.dtype)
        placed[self.grid.codes[self.rows]] = values
        return placed

    def unit_scores(self, loadings: Floats, scores: Floats) -> Floats:
        """Each unit's score for estimates that weight the cell means by ``loadings``.

        The score is the unit's weight share times the sum of its cohort's ``scores`` and its own weighted deviations.
        """
        by_unit, count = np.zeros((len(self.unit_rows) + 1, loadings.shape[1])), len(self.cohorts)
        for member, weights, shared in zip(
            self.cohorts, np.split(loadings, count), np.split(scores, count), strict=True
        ):
            by_unit[member.units] = member.shares[:, None] * (member.deviations @ weights + shared.sum(axis=0))
        return by_unit
