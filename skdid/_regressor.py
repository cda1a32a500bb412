"""The usual imputer, aggregator and inference in one estimator.

The mathematics is in ``_two_stage``. The inherited ``aggregate`` leads to ``effects_with`` in ``_inference/driver.py``.
"""

import textwrap
from typing import ClassVar, Self

import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skdid._blocks.dask.fit import fit_with_errors
from skdid._compose.parameters import hide_cluster, model_to_fit
from skdid._compose.unwrap import FittedSteps, Reporter
from skdid._effects.effects import Effects, estimates_of
from skdid._inference.analytic.coefficients import first_stage_table
from skdid._inference.driver import METHODS, effects_of, lazy_inference
from skdid._messages import check_choice, warns_once
from skdid._panel.table import Data, Vector, is_dask_frame
from skdid._types import Cluster, Column, Columns, FixedEffects, Floats, Slopes
from skdid.base._imputer import BaseImputer, predict_rows, score_rows
from skdid.base._model import ReadsRoles, record_columns
from skdid.base._prediction import Prediction


class Summary(str):
    """A string that a notebook displays without quotes or escapes."""

    def __repr__(self) -> str:
        return str(self)


class DiDRegressor(RegressorMixin, Reporter, ReadsRoles):
    """Two-stage difference-in-differences: an imputer, any aggregation of its effects, and standard errors.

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
    covariates, fixed_effects, slopes, frozen_covariates, anticipation, carryover, controls
        The model of Y(0), as in :class:`FixedEffectImputer`.
    cluster : column or list of two, default=unit
        The clusters for standard errors. Two columns give two-way clustering, which needs analytic errors.
    inference : {"auto", "gmm", "jackknife", "placebo", "bjs", "one_stage", None}, default="auto"
        A method of :class:`ClusterRobust`, or None for estimates alone. ``"auto"`` is ``"gmm"`` if the imputer has
        analytic errors and both sides have 5 effective clusters. With fewer it is placebos for one or two treated
        clusters, and else the jackknife. An imputer without analytic errors gets one of those two or, with many
        clusters, a seeded bootstrap. Standard errors are computed when they are first read, so a search does not pay
        for them.
    imputer : imputer or "auto", default=FixedEffectImputer()
        The model of Y(0); ``"auto"`` is :class:`AutoImputer`, which chooses it. A clone of it gets the roles, and those
        other parameters above that are set. One that it does not take, or has set differently, is an error.

    Attributes
    ----------
    att_ : float
        The average effect on the treated.
    effects_ : Effects
        The same, with its uncertainty.
    imputer_ : imputer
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

    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
        frozen_covariates: Columns = None,
        anticipation: int = 0,
        carryover: int = 0,
        controls: str = "not_yet_treated",
        cluster: Cluster = None,
        inference: str | None = "auto",
        imputer: BaseImputer | str | None = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.slopes = slopes
        self.frozen_covariates = frozen_covariates
        self.anticipation = anticipation
        self.carryover = carryover
        self.controls = controls
        self.cluster = cluster
        self.inference = inference
        self.imputer = imputer

    @warns_once()
    def fit(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> Self:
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
        imputer = model_to_fit(self)
        assert isinstance(imputer, BaseImputer)
        cluster = imputer.get_params(deep=False).get("cluster") if self.cluster is None else self.cluster
        if is_dask_frame(X):
            inference = fit_with_errors(imputer, X, y, sample_weight, cluster, self.inference)
            # Compute the standard errors now, since the frame's files may change before they are read.
            overall = estimates_of(inference.final_effects)
        else:
            imputer = hide_cluster(imputer, cluster).fit(X, y, sample_weight)
            overall, inference = lazy_inference(imputer, cluster, self.inference)
        self.imputer_, self._inference, self.att_ = imputer, inference, float(overall.values.iloc[0])
        record_columns(self, imputer.__skdid_fitted__().header)
        return self

    def __skdid_steps__(self) -> FittedSteps:
        check_is_fitted(self, "att_")
        return self._inference.reporting_steps()

    @property
    def effects_(self) -> Effects:
        """The average effect on the treated, with its uncertainty."""
        return effects_of(self, None)

    @property
    def coef_(self) -> pd.Series:
        """The covariates' coefficients in Y(0), if the imputer has any."""
        check_is_fitted(self, "att_")
        return self.imputer_.coef_

    @property
    def coef_table_(self) -> Effects:
        """The covariates' coefficients with clustered standard errors, which are GMM ones whatever ``inference`` is."""
        return first_stage_table(self.__skdid_steps__())

    def predict_counterfactual(self, X: Data) -> Floats:
        """Y(0); NaN where it is not identified."""
        check_is_fitted(self, "att_")
        return self.imputer_.predict(X)

    def predict(self, X: Data) -> Floats:
        """The expected observed outcome: Y(0), plus on treated rows the effect in their cohort and period."""
        check_is_fitted(self, "att_")
        return predict_rows(self.imputer_, X, self._expected())

    def _expected(self) -> Prediction:
        return Prediction.of_outcome(self.imputer_.__skdid_fitted__().timed_effects)

    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        """The weighted R² of :meth:`predict`. To tune a model, score folds from :mod:`skdid.model_selection`."""
        check_is_fitted(self, "att_")
        return score_rows(self, self.imputer_, X, y, sample_weight, self._expected())

    def summary(self) -> str:
        """The model, the sample with its dropped rows, the clusters and the effect, as text."""
        check_is_fitted(self, "att_")
        fit = self.imputer_.__skdid_fitted__()
        roles, model = fit.predictor.roles, [fit.predictor.model.describe()]
        if roles.anticipation:
            model.append(f"anticipation {roles.anticipation}")
        if roles.carryover:
            model.append(f"carryover {roles.carryover}")
        if fit.is_weighted:
            model.append(f"weighted by {'sample_weight' if roles.weights is None else roles.weights}")
        texts = [*fit.predictor.model.details(), *fit.predictor.model.cautions(roles)]
        details = [textwrap.indent(textwrap.fill(text, 108), "  ") for text in texts]
        lines = ["Two-stage difference-in-differences", f"Y(0): {'; '.join(model)}", *details, fit.describe_sample()]
        return Summary("\n".join([*lines, "", repr(self.effects_)]))
