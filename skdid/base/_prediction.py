"""The values that ``predict`` returns, and the R² that ``score`` computes from them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._messages import counted, warn
from skdid._panel.role_columns import read_vector
from skdid._panel.table import Table, Vector
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Floats, Ints
from skdid.base._imputation import Imputation, timing_of
from skdid.base._rows import RowEffects, Timing
from skdid.base._status import TREATED
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, InputError, NotIdentifiedError


def score_weights(table: Table, weights: Floats | None, sample_weight: Vector | None) -> Floats | None:
    if sample_weight is None:
        return weights
    if weights is not None and (weights[weights > 0] != 1).any():
        raise InputError("Both a weights column and sample_weight were given. Keep one.")
    given = read_vector(sample_weight, table, "sample_weight")
    return given if weights is None else given * weights


@dataclass(frozen=True)
class ScoreSums:
    """Sufficient statistics for a weighted R². They can be added across blocks of rows."""

    counts: Ints
    """The numbers of scored rows, missing rows, unpredicted rows and unpredicted control rows."""
    weight_sum: float
    mean: float
    spread: float
    """The weighted sum of squares about the ``mean``."""
    errors: float
    has_new_treated: bool

    @classmethod
    def of(
        cls,
        y: Floats,
        predicted: Floats,
        weights: Floats | None,
        missing: Bools,
        control: Bools,
        scored: Bools,
        has_new_treated: bool = False,
    ) -> "ScoreSums":
        scored = scored & ~missing & (weights is None or weights > 0)
        unknown = scored & np.isnan(predicted)
        rows = scored & ~unknown
        counts = np.array([np.count_nonzero(subset) for subset in (rows, missing, unknown, unknown & control)])
        y, weights = y[rows], np.ones(counts[0]) if weights is None else weights[rows]
        mean = np.average(y, weights=weights) if len(y) else 0.0
        spread, errors = (float(weights @ (y - fitted) ** 2) for fitted in (mean, predicted[rows]))
        return cls(counts, float(weights.sum()), float(mean), spread, errors, has_new_treated)

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        weight_sum, gap = self.weight_sum + other.weight_sum, other.mean - self.mean
        share = other.weight_sum / weight_sum if weight_sum else 0.0
        spread, errors = self.spread + other.spread + gap**2 * self.weight_sum * share, self.errors + other.errors
        has_new_treated = self.has_new_treated or other.has_new_treated
        return ScoreSums(
            self.counts + other.counts, weight_sum, self.mean + gap * share, spread, errors, has_new_treated
        )

    def r2(self) -> float:
        n_scored, n_missing, n_unknown, n_unknown_controls = self.counts
        if self.has_new_treated:
            warn(
                "Treated unit-periods that were not fitted are being scored, so a choice by this score selects on "
                "the effect. Split with skdid.model_selection.UntreatedKFold or PlaceboSplit.",
                InferenceWarning,
            )
        if n_unknown_controls:
            raise NotIdentifiedError(
                f"Cannot impute {counted(n_unknown_controls, 'untreated row')} to score: the fitted rows lack their "
                "unit, period or covariate values, as when scikit-learn's default cv holds out whole units. In a "
                "search, pass cv=RolloutSplit(**roles) and scoring=neg_unit_error, from skdid.model_selection. For R², "
                "split with UntreatedKFold or PlaceboSplit. Give a splitter the model's fixed_effects, slopes and "
                "covariates."
            )
        if n_missing or n_unknown:
            warn(
                f"The score leaves out {counted(n_missing, 'row')} with missing values and "
                f"{counted(n_unknown, 'treated or held-out row')} that cannot be predicted.",
                DroppedRowsWarning,
            )
        if n_scored < 2:
            raise NotIdentifiedError("Fewer than two rows can be scored. Split with UntreatedKFold or PlaceboSplit.")
        # As in scikit-learn, a constant outcome scores 1 if it is predicted exactly, and otherwise 0.
        return 1 - self.errors / self.spread if self.spread else float(not self.errors)


class ScoredRows(NamedTuple):
    y: Floats
    predicted: Floats
    weights: Floats
    missing: Bools
    control: Bools
    scored: Bools
    is_new: Bools
    """The scored treated rows whose unit-period was not in the fit."""

    def sums(self) -> ScoreSums:
        return ScoreSums.of(*self[:-1], has_new_treated=bool(self.is_new.any()))


@dataclass(frozen=True)
class Prediction:
    """Predicts Y(0), scored on control rows, or with ``effects`` the observed outcome, scored on all rows."""

    effects: pd.Series | None = None
    """The mean effects, indexed by the positions of cohort and period."""

    @classmethod
    def of_outcome(cls, rows: RowEffects) -> "Prediction":
        grid, weights = rows.timing.grid, rows.weights_on(rows.kind == TREATED)
        weight_sum = np.bincount(grid.codes, weights, len(grid.cohort))
        total = np.bincount(grid.codes, weights * rows.effect, len(grid.cohort))
        return cls(
            pd.Series(
                total[weight_sum > 0] / weight_sum[weight_sum > 0], index=_cell_positions(rows.timing)[weight_sum > 0]
            )
        )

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
