"""One reading of a frame for several estimators, and one first stage for regressors that differ only in inference."""

from sklearn.base import BaseEstimator

from skdid._aggregators.named import By, rule_for
from skdid._compose.parameters import configured, hide_cluster, is_same
from skdid._compose.unwrap import FittedSteps
from skdid._effects.effects import Effects
from skdid._inference.effects import effects_with
from skdid._inference.few_clusters import WARN_BELOW
from skdid._inference.methods import lazy_inference
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid._regressor import DiDRegressor
from skdid.base._eligible import learn_and_report
from skdid.base._imputer import BaseImputer, keep_fit
from skdid.base._model import roles_of
from skdid.estimators._base import BaseDiD


class SharedPanel:
    """``panel`` was read under ``roles``."""

    def __init__(self, panel: Panel, roles: Roles) -> None:
        self.panel, self._roles = panel, roles
        self._imputer: BaseImputer | None = None

    def effects(self, estimator: BaseEstimator, by: By) -> Effects | None:
        """What ``estimator.fit(X, y).aggregate(by)`` gives, or None if it has to read the frame in its own way."""
        if not is_same(vars(roles_of(estimator)), vars(self._roles)):
            return None
        if type(estimator) is DiDRegressor and estimator.imputer is None:
            _, inference = lazy_inference(self._first_stage(estimator), estimator.cluster, estimator.inference)
            return inference.effects(rule_for(by))
        self._imputer = None  # it is as large as the frame, so it is kept only from one regressor to the next
        kind = type(estimator)
        if isinstance(estimator, BaseDiD) and (kind.fit, kind.aggregate) == (BaseDiD.fit, BaseDiD.aggregate):
            return self._without_overall_effect(estimator, by)
        return None

    def _first_stage(self, regressor: DiDRegressor) -> BaseImputer:
        imputer = hide_cluster(configured(regressor), regressor.cluster)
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
            effects_with(steps, rule_for("att"), fit)  # for its warning, which bears on every other term too
        return effects_with(steps, rule_for(by), fit)
