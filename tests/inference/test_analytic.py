"""The analytic standard errors besides GMM, and the warnings about few clusters."""

import dense
import numpy as np
import pytest
from dense import ROLES, assert_same, random_panel

from skdid import DiDRegressor, RegressionAggregator
from skdid.datasets import make_panel
from skdid.estimators import CallawaySantAnna
from skdid.exceptions import FewClustersWarning, InferenceWarning


def test_one_treated_cluster(df):
    data = df[(df["cohort"] == 0) | (df["unit"] == 1)]
    with pytest.warns(FewClustersWarning, match="Only 1 treated cluster"):
        assert np.isfinite(DiDRegressor(**ROLES).fit(data, data["y"]).att_)


pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")


@pytest.mark.parametrize("by", ["att", "dynamic", "cohort", "calendar"])
@pytest.mark.parametrize("seed", range(3))
def test_one_stage_is_the_literal_regression(by, seed):
    df = random_panel(seed, n_units=40)
    model = {"fixed_effects": ["cohort", "time"], "covariates": ["x1"]}
    W, w = dense.design(df, **model), df["w"].to_numpy()
    _, D = dense.term_matrix(dense.term_keys(df, by, df["d"]).where(df["d"]))
    X = np.hstack([D, W, *(d[:, None] * (W - np.average(W, axis=0, weights=w * d)) for d in D.T)])
    beta, covariance = dense.clustered_ols(X, df["y"].to_numpy(), w, df["state"].to_numpy())
    fitted = DiDRegressor(**ROLES, **model, weights="w", cluster="state", inference="one_stage").fit(df, df["y"])
    k = D.shape[1]
    np.testing.assert_allclose(
        dense.table(fitted.aggregate(by))[-k:],
        np.column_stack([beta, np.sqrt(covariance.diagonal().clip(0))])[:k],
        rtol=1e-8,
    )


def test_one_stage_warns_under_unit_effects(df):
    with pytest.warns(InferenceWarning, match="footnote 14"):
        DiDRegressor(**ROLES, inference="one_stage").fit(df, df["y"])


def test_bjs_treats_a_regression_on_treatment_as_the_att():
    df = random_panel(0)
    model = DiDRegressor(**ROLES, weights="w", inference="bjs").fit(df, df["y"])
    assert_same(model.aggregate(RegressionAggregator("did_treated")), model.effects_)


def test_guidance_on_few_treated_clusters(recwarn):
    df = make_panel(50, cohorts=[4] * 5 + [0] * 45, random_state=0)
    assert "†" in DiDRegressor(**ROLES).fit(df, df["y"]).summary()
    (warning,) = recwarn
    assert (
        warning.category is FewClustersWarning
        and "Only 5 treated" in str(warning.message)
        and "jackknife" in str(warning.message)
    )
    DiDRegressor(**ROLES, inference="jackknife").fit(df, df["y"])
    assert len(recwarn) == 1


@pytest.mark.parametrize("model", [DiDRegressor, CallawaySantAnna])
def test_few_control_clusters_warn(model, recwarn):
    staggered = make_panel(46, cohorts=[4] * 20 + [10] * 20 + [0] * 6, random_state=0)
    model(**ROLES).fit(staggered, staggered["y"])
    assert not recwarn
    with pytest.warns(FewClustersWarning, match="6 control clusters"):
        model(**ROLES).fit(staggered.assign(cohort=staggered["cohort"].replace(10, 4)), staggered["y"])
