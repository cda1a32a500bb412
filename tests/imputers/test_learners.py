"""What a learner gains over a linear model, and what it cannot impute."""

import numpy as np
import pytest
from benchmarks.workloads import nonlinear
from dense import ROLES, random_panel
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, CrossFitImputer, DiDRegressor
from skdid.exceptions import DroppedRowsWarning


def test_boosting_removes_the_bias_of_a_linear_model():
    df = nonlinear(0)
    linear = DiDRegressor(**ROLES, slopes={"time": ["z1", "z2"]}).fit(df, df["y"]).att_
    pipe = make_pipeline(
        CrossFitImputer(HistGradientBoostingRegressor(), ["z1", "z2"], **ROLES, random_state=0), ATTAggregator()
    )
    assert abs(pipe.fit(df, df["y"])[-1].effects_.to_frame()["estimate"].item() - 1) < 0.15 * (linear - 1)


def test_cross_fit_weights_of_one_and_unsupported_categories():
    df = random_panel(0, n_units=40, repeats=5, keep=0.7)
    df["kind"] = df["kind"].mask(odd := df["d"] & (df["time"] == 7), "new")
    imputer = CrossFitImputer(Ridge(), ["x1", "kind"], **ROLES, random_state=0)
    with pytest.warns(DroppedRowsWarning, match="without support|prediction is NaN"):
        plain, ones = (imputer.fit(df, df["y"], weights).predict(df) for weights in (None, np.ones(len(df))))
    np.testing.assert_allclose(plain, ones)
    np.testing.assert_array_equal(np.isnan(plain), odd)
