"""The usual imputer, aggregator and inference in one estimator."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import Effects
from skdid._inference.robust import METHODS, ClusterRobust
from skdid._inference.unwrap import hide_cluster
from skdid._messages import check_choice, counted, warn
from skdid._panel.table import is_dask
from skdid._panel.unit_periods import UnitPeriods
from skdid._steps import contract
from skdid._steps.fixed_effects import FixedEffectImputer
from skdid._steps.imputer import Imputation
from skdid._steps.named import as_aggregator
from skdid._steps.partitioned import Partitions, fit_partitioned
from skdid._steps.rows import TREATED
from skdid._types import Bools, Column, Columns, Floats, Slopes
from skdid.exceptions import DroppedRowsWarning, InferenceWarning


class Summary(str):
    """Text that shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


class DiDRegressor(contract.NeedsOutcome, RegressorMixin, BaseEstimator):
    """Two-stage difference-in-differences: :class:`FixedEffectImputer` inside :class:`ClusterRobust`.

    Parameters
    ----------
    unit, time : column
        The level at which treatment starts, and the period.
    cohort, treatment : column
        Exactly one: the first treated period, or a 0/1 indicator, which may switch off again.
    never_treated : scalar or list, optional
        The ``cohort`` value that means never, where it cannot be told.
    weights : column, optional
        Weights for both stages.
    covariates, fixed_effects, slopes, frozen_covariates, anticipation, controls
        The model of Y(0), as in :class:`FixedEffectImputer`.
    cluster : column, default=unit
        The clusters for standard errors.
    inference : {"gmm", "jackknife", "bjs", "one_stage", None}, default="gmm"
        A method of :class:`ClusterRobust`, or None for estimates alone.

    Attributes
    ----------
    att_ : float
        The average effect on the treated.
    effects_ : Effects
        The same, with its uncertainty.
    imputer_ : FixedEffectImputer
        The fitted model of Y(0).

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(n_units=2000, effect=2.0, random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> round(model.att_, 1)
    2.0
    >>> model.aggregate("cohort").to_frame().index.tolist()
    [4, 6, 8]
    """

    imputer_: FixedEffectImputer
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: Any = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: Any = None,
        slopes: Slopes = None,
        frozen_covariates: Columns = None,
        anticipation: int = 0,
        controls: str = "not_yet_treated",
        cluster: Column = None,
        inference: str | None = "gmm",
    ) -> None:
        self.unit = unit
        self.time = time
        self.cohort = cohort
        self.treatment = treatment
        self.never_treated = never_treated
        self.weights = weights
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.slopes = slopes
        self.frozen_covariates = frozen_covariates
        self.anticipation = anticipation
        self.controls = controls
        self.cluster = cluster
        self.inference = inference

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit Y(0) on the control rows, and estimate the ATT.

        Parameters
        ----------
        X : DataFrame or array
            Long-form rows: pandas, polars or Dask, or an array whose columns are named by position.
        y : array-like or column name
            The outcome.
        sample_weight : array-like, optional
            Weights, if no ``weights`` column is named.
        """
        check_choice("inference", self.inference, (*METHODS, None))
        self._partitions: Partitions | None = None
        if is_dask(X):
            fit_partitioned(self, X, y, sample_weight)
            self.imputer_._partitions = self._partitions
            return self
        self._robust: ClusterRobust | None = None
        parameters = {name: getattr(self, name) for name in FixedEffectImputer().get_params()}
        imputer = FixedEffectImputer(**parameters)
        if self.inference is None:
            self.imputer_ = hide_cluster(imputer, self.cluster).fit(X, y, sample_weight)
            self.imputer_._sample.require_treated()
            self.effects_ = self._aggregate("att")
        else:
            self._robust = ClusterRobust(imputer, cluster=self.cluster, method=self.inference).fit(X, y, sample_weight)
            self.imputer_, self.effects_ = self._robust.estimator_, self._robust.effects_
        self.att_ = float(self.effects_._estimates.values.iloc[0])
        contract.record_columns(self, self.imputer_._fitted.panel.table)
        return self

    def aggregate(self, by: Any = "att") -> Effects:
        """Any aggregation, without refitting.

        Parameters
        ----------
        by : {"att", "dynamic", "cohort", "calendar", "cohort_time"} or aggregator
            Which averages to take.
        """
        check_is_fitted(self, "att_")
        if self._partitions is not None:
            return self._partitions.call("aggregate", by)
        return self._aggregate(by)

    def _aggregate(self, by: Any) -> Effects:
        if self._robust is not None:
            return self._robust.aggregate(by)
        return as_aggregator(by)._aggregate(self.imputer_._fitted.rows).effects()

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row: control, treated, held_out, missing or not_identified."""
        check_is_fitted(self, "att_")
        return self.imputer_.row_status_

    @property
    def coef_(self) -> pd.Series:
        """The covariates' coefficients in Y(0)."""
        check_is_fitted(self, "att_")
        return self.imputer_.coef_

    def predict_counterfactual(self, X: Any) -> Floats:
        """Y(0); NaN where it is not identified."""
        check_is_fitted(self, "att_")
        return self.imputer_.predict(X)

    def predict(self, X: Any) -> Floats:
        """The expected observed outcome: Y(0), plus on treated rows the effect in their cohort and period."""
        check_is_fitted(self, "att_")
        imputation = self.imputer_._impute(self.imputer_._read(X))
        predicted = self._expected(imputation)
        if count := np.count_nonzero(np.isnan(predicted) & imputation.panel.treated & ~imputation.incomplete):
            warn(
                f"The prediction is NaN for {counted(count, 'treated row')} whose Y(0), or whose cohort-by-period "
                "cell's effect, was not seen or not identified at fit.",
                DroppedRowsWarning,
            )
        return predicted

    def _expected(self, imputation: Imputation) -> Floats:
        rows, panel = self.imputer_._fitted.rows, imputation.panel
        weights = (rows.kind == TREATED) * (1.0 if rows.weights is None else rows.weights)
        mass, total = (np.bincount(rows.grid.codes, x, len(rows.grid.cohort)) for x in (weights, weights * rows.effect))

        def cells(source: Any) -> pd.MultiIndex:
            return pd.MultiIndex.from_arrays(
                [source.cohort.at(source.grid.cohort), source.period.at(source.grid.period)]
            )

        effects = pd.Series(total[mass > 0] / mass[mass > 0], index=cells(rows)[mass > 0]).reindex(cells(panel))
        return imputation.prediction() + np.where(panel.treated, panel.within(effects.to_numpy()), 0.0)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The weighted R² of :meth:`predict`. To tune a model, score folds from :mod:`skdid.model_selection`."""
        check_is_fitted(self, "att_")
        imputation = self.imputer_._impute(self.imputer_._read(X, y))
        panel, predicted = imputation.panel, self._expected(imputation)
        if (scored := panel.treated & panel.present & ~np.isnan(predicted)).any() and (
            scored & self._unseen(imputation)
        ).any():
            warn(
                "Treated unit-periods that were not fitted are being scored, so a choice by this score selects on the "
                "effect. Split with skdid.model_selection.UntreatedKFold or PlaceboSplit.",
                InferenceWarning,
            )
        weights = contract.score_weights(panel.table, panel.weights, sample_weight)
        missing = panel.missing | imputation.incomplete
        return contract.r2(panel.y, predicted, weights, missing, imputation.control, ~missing)

    def _unseen(self, imputation: Imputation) -> Bools:
        sample = self.imputer_._sample
        return ~UnitPeriods(sample.panel, sample.kind == TREATED).latest(imputation.panel)[1]

    def summary(self) -> str:
        """The model, the sample with its dropped rows, the clusters and the effect, as text."""
        check_is_fitted(self, "att_")
        if self._partitions is not None:
            return self._partitions.call("summary")
        imputer = self.imputer_
        lines = [
            "Two-stage difference-in-differences",
            f"Y(0): {imputer._specification.describe()}; {imputer.controls.replace('_', '-')} controls"
            + (f"; anticipation {imputer.anticipation}" if imputer.anticipation else "")
            + ("" if imputer._fitted.panel.weights is None else f"; weighted by {imputer.weights or 'sample_weight'}"),
            imputer._sample.describe(),
        ]
        return Summary("\n".join([*lines, "", repr(self.effects_)]))
