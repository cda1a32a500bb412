"""Imputers and aggregators as a user would write them, from public names alone."""

import numpy as np
import pandas as pd

from skdid.base import BaseAggregator, BaseImputer


class UnitMedianImputer(BaseImputer):
    def fit_controls(self, controls, y):
        self.medians_ = y.groupby(controls["did_unit"]).median()

    def impute(self, rows):
        return rows["did_unit"].map(self.medians_)


class DummyImputer(BaseImputer):
    """The two-way model on dense dummies, so it must give what the linear imputer gives."""

    def __init__(self, *, covariates=None, **roles):
        super().__init__(**roles)
        self.covariates = covariates

    def _design(self, rows):
        dummies = [rows[name].to_numpy()[:, None] == levels for name, levels in self.levels_.items()]
        known = dummies[0].any(axis=1) & dummies[1].any(axis=1)
        return np.hstack([*dummies, rows[self.covariates or []].to_numpy(float)]), known

    def fit_controls(self, controls, y):
        self.levels_ = {name: controls[name].unique() for name in ("did_unit", "did_period")}
        root = np.sqrt(controls["did_weight"].to_numpy())
        self.beta_ = np.linalg.lstsq(self._design(controls)[0] * root[:, None], y * root)[0]

    def impute(self, rows):
        design, known = self._design(rows)
        return np.where(known, design @ self.beta_, np.nan)


class RunAggregator(BaseAggregator):
    def terms(self, rows):
        return (rows["did_event_time"] >= 2).map({False: "short", True: "long"}).where(rows["did_treated"])


class Terms(BaseAggregator):
    def __init__(self, function):
        self.function = function

    def terms(self, rows):
        return self.function(rows)


def median_split(rows):
    return pd.Series(np.where(rows["x1"] > rows["x1"].median(), "high", "low"), rows.index).where(rows["did_treated"])
