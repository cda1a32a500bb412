"""The pre-trend test."""

import dense
import numpy as np
import pytest
from dense import ROLES, random_panel
from scipy import stats

from skdid.datasets import make_panel
from skdid.diagnostics import pretrend_test
from skdid.exceptions import FewClustersWarning, NotIdentifiedError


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
