import itertools

import dense
import numpy as np
import pytest
from dense import ROLES, random_panel
from scipy import stats

from skdid import DiDRegressor
from skdid.datasets import make_panel
from skdid.diagnostics import bacon_decomposition, permutation_test, pretrend_test, twfe_weights
from skdid.estimators import TWFE
from skdid.exceptions import FewClustersWarning, InputError, NotIdentifiedError


def test_pretrend_test_is_the_regression_on_untreated_rows():
    df = random_panel(0, n_units=60)
    test = pretrend_test(df, df["y"].mask(df["d"], 1e6), **ROLES, covariates=["x1"], weights="w", leads=2)
    df = df[~df["d"]].groupby("unit").filter(lambda rows: len(rows) > 1)
    event = df["time"] - df["cohort"]
    X = np.hstack([dense.term_matrix(event.where(event.between(-2, -1)))[1], dense.design(df, covariates=["x1"])])
    beta, covariance = dense.clustered_ols(X, df["y"].to_numpy(), df["w"].to_numpy(), df["unit"].to_numpy(), 2 + 6 + 1)
    dense.assert_matches(test.effects, beta[:2], covariance[:2, :2])
    statistic = beta[:2] @ np.linalg.solve(covariance[:2, :2], beta[:2]) / 2
    assert (test.statistic, test.p_value) == pytest.approx(
        (statistic, stats.f.sf(statistic, 2, df["unit"].nunique() - 1))
    )
    assert test.equivalence_p_value(test.equivalence_bound(0.1)) == pytest.approx(0.1)
    assert test.equivalence_p_value(1e-3) > 0.5 and "Equivalence" in repr(test)


def test_pretrend_test_says_when_it_cannot_work():
    df = make_panel(4, cohorts=(0, 8), random_state=0)
    with pytest.warns(FewClustersWarning, match="Too few clusters for 5 leads"):
        assert np.isnan(pretrend_test(df, df["y"], **ROLES, leads=5).p_value)
    with pytest.raises(NotIdentifiedError, match="fewer leads"):
        pretrend_test(df, df["y"], **ROLES, leads=7)


@pytest.mark.parametrize("roles", [ROLES, {"unit": "unit", "time": "time", "treatment": "treated"}], ids=str)
def test_permutations_are_enumerated(roles):
    dates = (3, 4, 0, 0)
    df = make_panel(8, 5, cohorts=dates, random_state=0).assign(state=lambda d: d["unit"] % 4)
    test = permutation_test(DiDRegressor(**roles), df, df["y"], cluster="state")
    frames = [df.assign(cohort=np.take(order, df["state"])) for order in set(itertools.permutations(dates))]
    expected = np.array([dense.did(data.assign(d=data["cohort"].between(1, data["time"])))[1][0] for data in frames])
    np.testing.assert_allclose(np.sort(test.null_distribution), np.sort(expected), atol=1e-10)
    assert test.exact and test.p_value == np.mean(np.abs(expected) >= abs(test.statistic) - 1e-9)
    assert "sharp null" in repr(test) and test.plot().get_legend()


def test_permutations_are_sampled(df):
    first, second = (
        permutation_test(DiDRegressor(**ROLES), df, df["y"], n_permutations=19, random_state=0) for _ in range(2)
    )
    assert not first.exact and first.p_value == 1 / 20
    np.testing.assert_array_equal(first.null_distribution, second.null_distribution)
    with pytest.raises(InputError, match="several adoption dates"):
        permutation_test(DiDRegressor(**ROLES), df.assign(state=df["unit"] // 2), df["y"], cluster="state")


@pytest.mark.parametrize("weights", [None, "w"])
def test_both_decompositions_give_the_twfe_estimate(df, weights):
    df["w"] = 1 + df["unit"] % 3
    roles = ROLES | {"weights": weights}
    twfe, cells = TWFE(**roles).fit(df, df["y"]).att_, twfe_weights(df, df["y"], **roles)
    effects = DiDRegressor(**roles).fit(df, df["y"]).aggregate("cohort_time").to_frame()["estimate"]
    assert cells.to_frame()["weight"].sum() == pytest.approx(1)
    assert cells.to_frame()["weight"].to_numpy() @ effects.to_numpy() == pytest.approx(twfe) == cells.estimate
    df["cohort"] = df["cohort"].replace(3, 1)
    bacon = bacon_decomposition(df, df["y"], **roles)
    assert bacon.estimate == pytest.approx(TWFE(**roles).fit(df, df["y"]).att_)
    assert len(bacon.plot().collections) == 4 and len(cells.plot().get_legend().get_texts()) == 3


def test_bacon_refuses_an_unbalanced_panel(df):
    with pytest.raises(InputError, match="balanced panel.*: 0"):
        bacon_decomposition(df[1:], df["y"][1:], **ROLES)
