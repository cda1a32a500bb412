"""What ``predict`` gives for imputed rows, and which of them ``score`` compares it with."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._panel.table import Vector
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Floats
from skdid.base._contract import ScoreSums, score_weights
from skdid.base._imputation import Imputation, timing_of
from skdid.base._rows import RowEffects, Timing
from skdid.base._status import TREATED


class ScoredRows(NamedTuple):
    y: Floats
    predicted: Floats
    weights: Floats
    missing: Bools
    control: Bools
    scored: Bools
    is_new: Bools
    """Treated rows that are scored, of unit-periods that were not fitted."""

    def sums(self) -> ScoreSums:
        return ScoreSums.of(*self[:-1], has_new_treated=bool(self.is_new.any()))


@dataclass(frozen=True)
class Prediction:
    """Y(0), which is scored on control rows; or with ``effects``, the observed outcome, which is scored on all."""

    effects: pd.Series | None = None
    """By the positions of cohort and period."""

    @classmethod
    def of_outcome(cls, rows: RowEffects) -> "Prediction":
        grid, weights = rows.timing.grid, rows.weights_on(rows.kind == TREATED)
        mass = np.bincount(grid.codes, weights, len(grid.cohort))
        total = np.bincount(grid.codes, weights * rows.effect, len(grid.cohort))
        return cls(pd.Series(total[mass > 0] / mass[mass > 0], index=_cell_positions(rows.timing)[mass > 0]))

    def values(self, imputation: Imputation) -> Floats:
        if self.effects is None:
            return imputation.prediction()
        panel = imputation.panel
        effects = self.effects.reindex(_cell_positions(timing_of(panel))).to_numpy()
        return imputation.prediction() + np.where(panel.treated, panel.within(effects), 0.0)

    def scored_rows(
        self, imputation: Imputation, sample_weight: Vector | None, fitted: Callable[[], UnitPeriods]
    ) -> ScoredRows:
        """``fitted`` gives the treated unit-periods of the fit."""
        panel, predicted = imputation.panel, self.values(imputation)
        missing, is_new = panel.missing | imputation.incomplete, np.zeros(len(panel), dtype=bool)
        if self.effects is not None and (treated := panel.treated & panel.present & ~np.isnan(predicted)).any():
            is_new = treated & ~fitted().latest(panel)[1]
        weights = score_weights(panel.table, panel.weights, sample_weight)
        weights = np.ones(len(panel)) if weights is None else weights
        scored = imputation.control if self.effects is None else ~missing
        return ScoredRows(panel.y, predicted, weights, missing, imputation.control, scored, is_new)


def _cell_positions(timing: Timing) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([timing.cohort.at(timing.grid.cohort), timing.period.at(timing.grid.period)])
