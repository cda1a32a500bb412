"""Refits of a changed model that keep its kind of standard errors, and the placebo test in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skdid._compose.unwrap import FittedSteps, parts_of, unwrap
from skdid._effects.effects import Effects
from skdid._inference.driver import effects_of
from skdid._inference.wrappers import InferenceWrapper
from skdid._messages import repeating
from skdid._panel.factor import Factor
from skdid._regressor import DiDRegressor
from skdid.base._imputer import BaseImputer
from skdid.base._model import Model
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means
from skdid.base._status import HELD_OUT, TREATED
from skdid.exceptions import NotIdentifiedError


def with_same_errors(fitted: BaseEstimator, model: Model, steps: FittedSteps) -> BaseEstimator:
    """``model`` with the kind of standard errors that ``fitted`` has or, if it has none, the default kind."""
    parts = list(parts_of(fitted).values())
    if wrappers := [part for part in parts if isinstance(part, InferenceWrapper)]:
        wrapper = clone(wrappers[0]).set_params(estimator=model, cluster=steps.cluster)
        is_unseeded = wrapper.get_params(deep=False).get("random_state", 0) is None
        return wrapper.set_params(random_state=0) if is_unseeded else wrapper
    if not isinstance(model, BaseImputer):
        return model
    named = [part.inference for part in parts if isinstance(part, DiDRegressor) and part.inference is not None]
    return DiDRegressor(imputer=model, cluster=steps.cluster, inference=named[-1] if named else "auto")


@dataclass(frozen=True, kw_only=True)
class _HeldOutLeads(Means):
    first: int
    last: int

    @property
    def by_timing(self) -> bool:
        return True

    def assign(self, rows: RowEffects) -> Factor:
        cells = rows.cells
        chosen = (cells.kind == HELD_OUT) & (self.first <= cells.lag) & (cells.lag <= self.last)
        return rows.group(np.zeros(len(chosen)), chosen)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return pd.Index(["placebo"], name="term")


def pretend_start(fitted: BaseEstimator, scale: str) -> tuple[Effects, int]:
    """Hold out the last periods before adoption; return their placebo effect and how many they are.

    Their number is that of the treated periods, but at most half of the first cohort's periods before adoption.
    """
    steps = unwrap(fitted)
    fit = steps.imputed("A placebo start").imputation
    panel, cells = fit.panel, fit.rows.cells
    anticipation, treated = panel.roles.anticipation, (cells.kind == TREATED) & (cells.count > 0)
    n_before = np.nanmin(cells.period[treated] - cells.lag[treated]) - anticipation
    count = int(min(np.nanmax(cells.lag[treated]) + 1, n_before // 2))
    if count < 1:
        raise NotIdentifiedError("The first cohort has fewer than two periods before adoption.")
    model = with_same_errors(fitted, clone(steps.model).set_params(anticipation=anticipation + count), steps)
    rule = _HeldOutLeads(aggregator="the placebo", scale=scale, first=-anticipation - count, last=-anticipation - 1)
    with repeating():
        model.fit(panel.table.to_native(), panel.outcome, panel.weights if panel.roles.weights is None else None)
        return effects_of(model, rule), count
