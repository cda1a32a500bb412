"""The usual imputer, aggregator and inference in one estimator."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin, clone
from sklearn.compose import make_column_selector
from sklearn.utils.validation import check_is_fitted

from skdid._aggregators.named import By, rule_for
from skdid._blocks import dask as _distributed
from skdid._compose.parameters import hide_cluster, weights_as_parameters
from skdid._compose.unwrap import Composite, FittedSteps
from skdid._effects.effects import Effects, estimates_of
from skdid._imputers.linear.fixed_effects import FixedEffectImputer
from skdid._inference.analytic.coefficients import first_stage_table
from skdid._inference.clusters import Clusters
from skdid._inference.inference import METHODS, Inference, method_named
from skdid._inference.resampling.refitters import Source
from skdid._messages import check_choice
from skdid._panel.roles import as_list
from skdid._panel.table import Data, Vector
from skdid._types import Cluster, Column, Columns, FixedEffects, Floats, Slopes
from skdid.base import _contract as contract
from skdid.base._imputer import BaseImputer
from skdid.base._model import ReadsRoles
from skdid.base._prediction import Prediction
from skdid.base._rule import Rule
from skdid.exceptions import InputError


class Summary(str):
    """Text that shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


class DiDRegressor(RegressorMixin, Composite, ReadsRoles):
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
    imputer : imputer, default=FixedEffectImputer()
        The model of Y(0). A clone of it gets the roles, and those other parameters above that are set. One that it
        does not take, or has set differently, is an error.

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
        imputer: BaseImputer | None = None,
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
        self.carryover = carryover
        self.controls = controls
        self.cluster = cluster
        self.inference = inference
        self.imputer = imputer

    def __skdid_model__(self) -> BaseImputer:
        if self.imputer is not None and not isinstance(self.imputer, BaseImputer):
            raise InputError(
                f"imputer must be an instance of one of skdid's imputers, or of a subclass of skdid.base.BaseImputer; "
                f"got {self.imputer!r}. A scikit-learn regressor goes inside CrossFitImputer."
            )
        imputer = FixedEffectImputer() if self.imputer is None else self.imputer
        name, own, given = type(imputer).__name__, imputer.get_params(deep=False), self.get_params(deep=False)
        handed = {}
        for parameter, default in _MODEL_DEFAULTS.items():
            value = given[parameter]
            # The regressor has a use of its own for the cluster.
            if is_same(value, default) or (parameter == "cluster" and parameter not in own):
                continue
            if parameter not in own:
                raise InputError(f"{name} does not take {parameter}. Leave it unset, or use an imputer that does.")
            if not is_same(own[parameter], default) and not is_same(own[parameter], value):
                raise InputError(
                    f"{parameter} is {value!r} in DiDRegressor but {own[parameter]!r} in its {name}. Set it in one."
                )
            handed[parameter] = clone(value, safe=False)
        return FixedEffectImputer(**handed) if self.imputer is None else clone(imputer).set_params(**handed)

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
        imputer = self.__skdid_model__()
        cluster = imputer.get_params(deep=False).get("cluster") if self.cluster is None else self.cluster
        if _distributed.accepts(X):
            effects = _distributed.fit_with_errors(imputer, X, y, sample_weight, cluster, self.inference)
            return self._keep(imputer, FittedSteps.of(imputer), _Result(effects, effects(rule_for("att"))))
        return self.__skdid_adopt__(hide_cluster(imputer, cluster).fit(X, y, sample_weight), cluster)

    def __skdid_adopt__(self, imputer: BaseImputer, cluster: Cluster) -> Self:
        """Finish a fit, from this regressor's own model as fitted to rows in memory."""
        check_choice("inference", self.inference, (*METHODS, None))
        steps = FittedSteps(imputer, imputer.__skdid_fit__(), cluster)
        return self._keep(imputer, steps, self._add_inference(steps, rule_for("att")))

    def _keep(self, imputer: BaseImputer, steps: FittedSteps, result: "_Result") -> Self:
        self.imputer_, self._steps, self._result = imputer, steps, result
        self.att_ = float(estimates_of(result.overall_estimate).values.iloc[0])
        contract.record_columns(self, imputer.__skdid_fit__().header)
        return self

    def _add_inference(self, steps: FittedSteps, overall: Rule) -> "_Result":
        status, panel = steps.panel_fit.status, steps.panel_fit.panel
        status.require_treated()
        estimate = steps.effects(overall)
        if self.inference is None:
            return _Result(steps.effects, estimate)
        clusters = Clusters.read(panel.columns, steps.cluster, status)
        weights = weights_as_parameters(steps.model, panel.weights if panel.roles.weights is None else None)
        source = Source(steps.model, panel.table, weights)
        inference = Inference(steps, clusters, method_named(self.inference, steps, source, clusters))
        inference.warn_in_advance(estimates_of(estimate))
        return _Result(inference.effects, estimate, partial(inference.effects, overall, warn=False))

    def __skdid_steps__(self) -> FittedSteps:
        check_is_fitted(self, "att_")
        return self._steps

    def __skdid_effects__(self, rule: Rule | None) -> Effects:
        check_is_fitted(self, "att_")
        return self._result.overall if rule is None else self._result.effects(rule)

    @property
    def effects_(self) -> Effects:
        """The average effect on the treated, with its uncertainty."""
        return self.__skdid_effects__(None)

    def aggregate(self, by: By = "att", **options: object) -> Effects:
        """Any aggregation of the same fit.

        Parameters
        ----------
        by : {"att", "dynamic", "cohort", "calendar", "cohort_time", "exit"} or aggregator
            Which averages to take.
        **options
            Parameters of that aggregator, as in ``aggregate("dynamic", window=(-5, 5))``.
        """
        return self.__skdid_effects__(rule_for(by, **options))

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row: control, treated, held_out, missing or not_identified."""
        return self.__skdid_steps__().fit.row_status()

    @property
    def coef_(self) -> pd.Series:
        """The covariates' coefficients in Y(0), if the imputer has any."""
        check_is_fitted(self, "att_")
        return self.imputer_.coef_

    @property
    def coef_table_(self) -> Effects:
        """Those coefficients with clustered standard errors, which are GMM ones whatever ``inference`` is."""
        return first_stage_table(self.__skdid_steps__())

    def predict_counterfactual(self, X: Data) -> Floats:
        """Y(0); NaN where it is not identified."""
        check_is_fitted(self, "att_")
        return self.imputer_.predict(X)

    def predict(self, X: Data) -> Floats:
        """The expected observed outcome: Y(0), plus on treated rows the effect in their cohort and period."""
        check_is_fitted(self, "att_")
        return self.imputer_.__skdid_predict__(X, self._expected())

    def _expected(self) -> Prediction:
        return Prediction.of_outcome(self.imputer_.__skdid_fit__().timed_effects)

    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        """The weighted R² of :meth:`predict`. To tune a model, score folds from :mod:`skdid.model_selection`."""
        check_is_fitted(self, "att_")
        return self.imputer_.__skdid_score__(X, y, sample_weight, self._expected())

    def summary(self) -> str:
        """The model, the sample with its dropped rows, the clusters and the effect, as text."""
        check_is_fitted(self, "att_")
        fit = self.imputer_.__skdid_fit__()
        roles, model = fit.predictor.roles, [fit.predictor.model.describe()]
        if roles.anticipation:
            model.append(f"anticipation {roles.anticipation}")
        if roles.carryover:
            model.append(f"carryover {roles.carryover}")
        if fit.is_weighted:
            model.append(f"weighted by {'sample_weight' if roles.weights is None else roles.weights}")
        cautions = [textwrap.indent(textwrap.fill(text, 108), "  ") for text in fit.predictor.model.cautions(roles)]
        lines = ["Two-stage difference-in-differences", f"Y(0): {'; '.join(model)}", *cautions, fit.describe_sample()]
        return Summary("\n".join([*lines, "", repr(self.effects_)]))


_MODEL_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(DiDRegressor).parameters.items()
    if name not in ("inference", "imputer")
}


@dataclass(frozen=True)
class _Result:
    effects: Callable[[Rule], Effects]
    overall_estimate: Effects
    find_overall: Callable[[], Effects] | None = None
    """Adds the standard error, where that is left until someone reads it."""

    @cached_property
    def overall(self) -> Effects:
        return self.overall_estimate if self.find_overall is None else self.find_overall()


def is_same(first: object, second: object) -> bool:
    """Whether two values of a parameter are equal, be they numbers, arrays, mappings or selectors."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(is_same(first[key], second[key]) for key in first)
    if pd.api.types.is_list_like(first) and pd.api.types.is_list_like(second):
        mine, theirs = as_list(first), as_list(second)
        return len(mine) == len(theirs) and all(map(is_same, mine, theirs))
    if isinstance(first, make_column_selector) and isinstance(second, make_column_selector):
        return is_same(vars(first), vars(second))
    return first is second or (first == second) is True or (first == second) is np.True_
