"""Gardner's one-stage regression and his full-sample first stage."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import ROLES, assert_matches, random_panel
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from skdid import DiDRegressor
from skdid.estimators import FullSampleTwoStage, OneStageFeatures
from skdid.exceptions import NotIdentifiedError

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.InferenceWarning", "ignore::skdid.exceptions.SpecificationWarning"
)


@pytest.mark.parametrize(
    ("by", "controls"),
    [*((by, "not_yet_treated") for by in ("att", "dynamic", "cohort", "calendar")), ("dynamic", "never_treated")],
)
def test_one_stage_features_give_the_two_stage_estimates(by, controls):
    df = random_panel(3, n_units=40)
    options = {**ROLES, "covariates": ["x1", "kind"], "weights": "w", "anticipation": int(by == "dynamic")}
    options["controls"] = controls
    features = OneStageFeatures(**options, by=by).fit(df)
    design = features.transform(df)
    model = DiDRegressor(**options, fixed_effects=["cohort", "time"], inference="one_stage").fit(df, df["y"])
    expected = model.aggregate(by).to_frame().query("index >= 0" if by == "dynamic" else "n_obs > 0")
    fit = sm.WLS(df["y"].to_numpy(), design.toarray(), df["w"]).fit(cov_type="cluster", cov_kwds={"groups": df["unit"]})
    np.testing.assert_allclose(
        np.column_stack([fit.params, fit.bse])[: len(expected)], expected[["estimate", "std_error"]], rtol=1e-7
    )
    assert len(set(features.get_feature_names_out())) == design.shape[1] == np.linalg.matrix_rank(design.toarray())


def test_one_stage_features_keep_rows_after_a_spell_out_of_the_effect():
    df = random_panel(3, n_units=40, switch_off=True)
    options = {"unit": "unit", "time": "time", "treatment": "d", "controls": "never_treated"}
    features = OneStageFeatures(**options).fit(df)
    beta = np.linalg.lstsq(features.transform(df).toarray(), df["y"])[0]
    assert beta[0] == pytest.approx(DiDRegressor(**options, fixed_effects=["did_cohort", "time"]).fit(df, "y").att_)
    assert {"ATT", "event_time[-2]", "after"} <= set(features.get_feature_names_out())


@pytest.mark.parametrize("window", [(0, 1), (-1, 2), (2, None), (-4, -2)])
def test_one_stage_errors_do_not_depend_on_the_window_shown(window):
    df, options = random_panel(3, n_units=40), {"fixed_effects": ["cohort", "time"], "anticipation": 1}
    model = DiDRegressor(**ROLES, **options, covariates=["x1"], inference="one_stage").fit(df, "y")
    whole = model.aggregate("dynamic").to_frame()
    pd.testing.assert_frame_equal(model.aggregate("dynamic", window=window).to_frame(), whole.loc[slice(*window)])


def test_one_stage_features_in_a_pipeline(df):
    pipe = make_pipeline(OneStageFeatures(**ROLES), LinearRegression()).fit(df, df["y"])
    assert pipe[-1].coef_[0] == pytest.approx(DiDRegressor(**ROLES).fit(df, df["y"]).att_, abs=1e-3)
    with pytest.raises(NotIdentifiedError, match="always treated"):
        OneStageFeatures(**ROLES).fit(df.assign(cohort=df["cohort"].replace(3, 1)))


@pytest.mark.parametrize("interactions", ["period", "cell"])
def test_full_sample_two_stage(interactions):
    df = random_panel(4)
    W, w, y, d = dense.design(df, covariates=["x1"]), df["w"].to_numpy(), df["y"].to_numpy(), df["d"].to_numpy()
    full = np.hstack([W, dense.dummies(df, "time" if interactions == "period" else ("cohort", "time")) * d[:, None]])
    beta, untreated = dense.wls(full, y, w), np.pad(W, [(0, 0), (0, full.shape[1] - W.shape[1])])
    share = w * d / (w @ d)
    estimate = share @ (y - untreated @ beta)
    by_row = share * (y - untreated @ beta - estimate) - w * (y - full @ beta) * (
        full @ dense.bread(full, w) @ untreated.T @ share
    )
    model = FullSampleTwoStage(**ROLES, covariates=["x1"], weights="w", interactions=interactions).fit(df, y)
    assert_matches(model.effects_, estimate, (np.bincount(df["unit"], by_row) ** 2).sum())
