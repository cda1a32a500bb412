"""What every aggregator shares: from rows and terms to estimates."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import Effects
from skdid._effects.parts import IN_SAMPLE, REFERENCE, Estimates, Uncertainty
from skdid._engine.second_stage import SecondStage
from skdid._messages import check_choice
from skdid._panel.factor import Factor
from skdid._partitions import merged
from skdid._steps import contract
from skdid._steps.rows import CONTROL, UNUSED, Frame, Rows
from skdid.exceptions import NotIdentifiedError


@dataclass
class Aggregation:
    """A second stage and its result."""

    rows: Rows
    stage: SecondStage
    estimates: Estimates

    def __post_init__(self) -> None:
        # Taken now, so that on partitions it shares a pass with the estimates.
        self._rounding = self._expected_rounding() if IN_SAMPLE in self.estimates.leads else None

    @property
    def centre(self) -> Any:
        """The estimates as distances from no effect, which is what the second stage solves for."""
        return self.estimates.values.to_numpy() - self.estimates.null

    def _expected_rounding(self) -> float:
        """The rounding error to expect in a mean of control rows' effects, judged from a spread of those rows."""
        rows = np.arange(0, len(self.rows.y), len(self.rows.y) // 9_973 + 1)
        rows = rows[self.rows.kind[rows] == CONTROL]
        sizes = np.array([np.abs(values[rows]).max(initial=0) for values in (self.rows.y, self.rows.effect)])
        return 1e-11 if self.estimates.null else float(merged(sizes, np.maximum) @ [3e-14, 1e-11])

    def effects(self, uncertainty: Uncertainty | None = None) -> Effects:
        """The result, in which a lead that the first stage fits exactly shows as the reference."""
        estimates, rounding = self.estimates, self._rounding
        if rounding is None:
            return Effects(estimates, uncertainty)
        if not (exact := (np.array(estimates.leads) == IN_SAMPLE) & (np.abs(self.centre) <= rounding)).any():
            return Effects(estimates, uncertainty)
        if uncertainty is not None:
            exact[exact] = ~(np.abs(uncertainty.root[:, exact]) > rounding).any(axis=0)
            uncertainty.root[:, exact] = 0.0
            if uncertainty.draws is not None:
                uncertainty.draws[:, exact] = estimates.null
        leads = tuple(REFERENCE if zero else kind for zero, kind in zip(exact, estimates.leads, strict=True))
        return Effects(
            replace(estimates, values=estimates.values.mask(exact, estimates.null), leads=leads), uncertainty
        )


class BaseAggregator(contract.NeedsOutcome, TransformerMixin, BaseEstimator):
    """Averages of ``y - did_y0``. A subclass implements ``_assign``, which says to which term each row belongs."""

    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}
    _kind = "group"
    scale = "difference"

    def _assign(self, rows: Rows) -> Factor:
        """Each row's term, labelled as the user will see it. Unused rows must have none."""
        raise NotImplementedError

    def _describe(self, rows: Rows, estimates: Estimates) -> Estimates:
        return estimates

    def _aggregate(self, rows: Rows) -> Aggregation:
        check_choice("scale", self.scale, ("difference", "ratio"))
        terms = self._assign(rows)
        if not len(terms.labels):
            raise NotIdentifiedError(f"No identified treated row is left for {self!r} to average.")
        baseline = (rows.y - rows.effect) * (rows.kind != UNUSED) if self.scale == "ratio" else None
        stage = SecondStage.means(terms.codes, len(terms.labels), rows.weights, baseline)
        if baseline is not None and (stage.gram <= 0).any():
            raise NotIdentifiedError("scale='ratio' needs a positive mean Y(0) in every term. Use scale='difference'.")
        null, notes = (
            (0.0, ()) if baseline is None else (1.0, ("Terms are ratios of mean y to mean Y(0); 1 is no effect.",))
        )
        values = pd.Series(null + stage.estimate(rows.effect), index=terms.labels)
        estimates = Estimates(values, stage.counts, self._kind, null=null, notes=notes)
        return Aggregation(rows, stage, self._describe(rows, estimates))

    def fit(self, X: Any, y: Any) -> Self:
        """Average ``y - did_y0`` over the rows of an imputer's output, and store ``effects_``."""
        frame = Frame.read(X, y)
        self.effects_ = self._aggregate(frame.rows()).effects()
        contract.record_columns(self, frame.table)
        return self

    def transform(self, X: Any) -> Any:
        """Pass the rows on, so that aggregators chain."""
        check_is_fitted(self)
        return contract.in_fitted_order(self, X)

    def predict(self, X: Any) -> Any:
        """Y(0), so that a pipeline which ends here predicts."""
        check_is_fitted(self)
        return Frame.read(X, np.zeros(len(X))).y0.copy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The weighted R² of ``did_y0`` on control rows. No treated outcome enters it."""
        check_is_fitted(self)
        frame = Frame.read(X, y)
        weights = contract.score_weights(frame.table, frame.weights, sample_weight)
        missing = (np.isnan(frame.y) | np.isnan(frame.weights)) & ~frame.treated
        return contract.r2(frame.y, frame.y0, weights, missing, frame.control, frame.control)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The input columns."""
        return contract.input_names(self, input_features)
