"""Several estimators on the same data, side by side."""

from collections.abc import Mapping

from sklearn.base import BaseEstimator, clone

from skdid._aggregators.named import By, as_aggregator, rule_for
from skdid._compose.parameters import hide_cluster, model_to_fit, require_model
from skdid._compose.unwrap import FittedSteps, Reporter, parts_of
from skdid._effects.comparison import Comparison
from skdid._effects.effects import Effects
from skdid._imputers.settings import is_same
from skdid._inference.driver import effects_with, lazy_inference
from skdid._inference.effective import WARN_BELOW
from skdid._inference.wrappers import ClusterRobust, InferenceWrapper
from skdid._messages import warns_once
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Vector
from skdid._regressor import DiDRegressor
from skdid._types import Cluster, Column, Columns
from skdid.base._imputer import BaseImputer, keep_fit
from skdid.base._model import learn_and_report, roles_of
from skdid.estimators._base import BaseDiD
from skdid.estimators._callaway_santanna import CallawaySantAnna
from skdid.estimators._flex import FLEX
from skdid.estimators._roth_santanna import RothSantAnna
from skdid.estimators._stacked import StackedDiD
from skdid.estimators._sun_abraham import SunAbraham
from skdid.estimators._twfe import TWFE
from skdid.exceptions import InputError, NotIdentifiedError


def _default_estimators() -> dict[str, BaseEstimator]:
    return {
        "TWFE": TWFE(),
        "Two-stage": DiDRegressor(),
        "Imputation (BJS)": DiDRegressor(inference="bjs"),
        "FLEX": FLEX(),
        "Callaway-Sant'Anna": CallawaySantAnna(),
        "Sun-Abraham": SunAbraham(),
        "Stacked": StackedDiD(),
        "Roth-Sant'Anna": RothSantAnna(),
    }


def _configure(estimator: BaseEstimator, settings: dict[str, object]) -> BaseEstimator:
    """A clone that has standard errors, and in which ``settings`` fill the parameters that are unset."""
    parts = parts_of(estimator).values() if isinstance(estimator, Reporter) else []
    has_errors = any(isinstance(part, DiDRegressor | BaseDiD | InferenceWrapper) for part in parts)
    estimator = clone(estimator if has_errors else ClusterRobust(estimator, method="auto"))
    (prefix, model), outer = require_model(estimator), estimator.get_params(deep=False)
    settings_given, effective = model.get_params(deep=False), model_to_fit(model).get_params(deep=False)
    has_timing = effective.get("cohort") is not None or effective.get("treatment") is not None
    for name, value in settings.items():
        if value is None or (has_timing and name in ("cohort", "treatment", "never_treated")):
            continue
        if name == "cluster" and name in outer:
            if outer[name] is None:
                estimator.set_params(cluster=value)
        elif name not in settings_given:
            raise InputError(f"{type(model).__name__} does not take {name}.")
        elif settings_given[name] is None and effective.get(name) is None:
            estimator.set_params(**{prefix + name: value})
    return estimator


@warns_once()
def compare(
    X: Data,
    y: Vector,
    *,
    unit: Column = None,
    time: Column = None,
    cohort: Column = None,
    treatment: Column = None,
    never_treated: object = None,
    weights: Column = None,
    cluster: Cluster = None,
    covariates: Columns = None,
    estimators: Mapping[str, BaseEstimator] | None = None,
    by: By = "dynamic",
) -> Comparison:
    """Run several estimators on the same data. One that cannot run is listed with its reason.

    Parameters
    ----------
    X, y
        The rows and the outcome.
    unit, time, cohort, treatment, never_treated, weights, cluster, covariates
        As in :class:`~skdid.DiDRegressor`. They fill those parameters of each estimator that are unset.
    estimators : dict, optional
        Estimators or pipelines by name. Default: TWFE, two-stage, imputation with BJS errors, FLEX,
        Callaway-Sant'Anna, Sun-Abraham, stacked and Roth-Sant'Anna, each with its defaults.
    by : str or aggregator, default="dynamic"
        The aggregation to compare.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.estimators import compare
    >>> df = make_panel(random_state=0)
    >>> len(compare(df, df["y"], unit="unit", time="time", cohort="cohort", by="att").to_frame())
    8
    """
    aggregator, roles = as_aggregator(by), Roles(unit, time, cohort, treatment, weights, cluster, never_treated)
    if estimators is not None and not (isinstance(estimators, Mapping) and estimators):
        raise InputError("estimators must map names to estimators, as in {'TWFE': TWFE(), 'Mine': pipeline}.")
    shared = None
    if estimators is None or unit is not None:
        # Input that no estimator could read is an error, not eight failures.
        shared = SharedPanel(read_panel(X, y, roles), roles)
        shared.panel.select(covariates)
    settings = {"unit": unit, "time": time, "cohort": cohort, "treatment": treatment, "weights": weights}
    settings |= {"cluster": cluster, "never_treated": never_treated, "covariates": covariates}
    effects, failures = {}, {}
    for name, estimator in (_default_estimators() if estimators is None else estimators).items():
        try:
            model = _configure(estimator, settings)
            found = None if shared is None else shared.effects(model, aggregator)
            effects[name] = model.fit(X, y).aggregate(aggregator) if found is None else found
        except ValueError as error:
            failures[name] = str(error)
    if not effects:
        raise NotIdentifiedError(" ".join(["No estimator could run.", *(f"{k}: {v}" for k, v in failures.items())]))
    return Comparison(effects, failures)


class SharedPanel:
    """Reads the data once for all estimators whose column roles equal ``roles``."""

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self.panel, self._roles = panel, roles
        self._imputer: BaseImputer | None = None

    def effects(self, estimator: BaseEstimator, by: By) -> Effects | None:
        """The result of ``estimator.fit(X, y).aggregate(by)``, or None if the estimator cannot use the shared panel."""
        if not is_same(vars(roles_of(estimator)), vars(self._roles)):
            return None
        if type(estimator) is DiDRegressor and estimator.imputer is None:
            _, inference = lazy_inference(self._first_stage(estimator), estimator.cluster, estimator.inference)
            return inference.effects(rule_for(by))
        self._imputer = None  # A fitted imputer is as large as the data, so free it once the regressors are done.
        kind = type(estimator)
        if isinstance(estimator, BaseDiD) and (kind.fit, kind.aggregate) == (BaseDiD.fit, BaseDiD.aggregate):
            return self._without_overall_effect(estimator, by)
        return None

    def _first_stage(self, regressor: DiDRegressor) -> BaseImputer:
        imputer = hide_cluster(model_to_fit(regressor), regressor.cluster)
        if self._imputer is None or not is_same(self._imputer.get_params(), imputer.get_params()):
            self._imputer = None
            fit = learn_and_report(imputer.__skdid_learn__, imputer.get_params(deep=False), self.panel)
            keep_fit(imputer, fit)
            self._imputer = imputer
        return self._imputer

    def _without_overall_effect(self, estimator: BaseDiD, by: By) -> Effects:
        fit = learn_and_report(estimator.__skdid_learn__, estimator.get_params(deep=False), self.panel)
        fit.status.require_treated()
        steps = FittedSteps(estimator, fit)
        if fit.clusters.sides.effective.min() < WARN_BELOW:
            effects_with(steps, rule_for("att"), fit)  # Its few-clusters warning applies to every term.
        return effects_with(steps, rule_for(by), fit)
