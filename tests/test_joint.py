"""Joint tests of terms."""

import numpy as np
import pytest
from dense import ROLES
from scipy import stats

from skdid import DiDRegressor
from skdid.estimators import SunAbraham
from skdid.exceptions import InputError, NotIdentifiedError


@pytest.mark.parametrize("inference", ["gmm", "jackknife"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_equality_is_the_wald_test_of_successive_differences(df, inference, scale):
    effects = DiDRegressor(**ROLES, inference=inference).fit(df, df["y"] + 9).aggregate("cohort", scale=scale)
    steps = np.diff(np.eye(3), axis=0)
    gap = steps @ effects.to_frame()["estimate"].to_numpy()
    statistic = gap @ np.linalg.solve(steps @ effects.vcov.to_numpy() @ steps.T, gap)
    test = effects.equality_test()
    p = stats.chi2.sf(statistic, 2) if inference == "gmm" else stats.f.sf(statistic / 2, 2, test.df_denominator)
    assert (test.statistic, test.df, test.p_value) == pytest.approx((statistic, 2, p))
    pair = effects.contrast({3: 1, 7: -1}).to_frame()["p_value"].item()
    assert effects.equality_test([7, 3, 7]).p_value == pytest.approx(pair)
    assert effects.equality_test([True, False, True]).p_value == pytest.approx(pair)


def test_equality_leaves_out_the_reference_unless_it_is_named(df):
    study = SunAbraham(**ROLES).fit(df, df["y"]).aggregate("dynamic")
    assert study.equality_test() == study.equality_test(study.to_frame().index.drop(-1))
    assert study.equality_test([-1, 0, 1]).statistic == pytest.approx(study.wald_test([0, 1]).statistic)


def test_equality_refusals(df):
    model = DiDRegressor(**ROLES).fit(df, df["y"])
    with pytest.raises(InputError, match="two terms"):
        model.effects_.equality_test()
    with pytest.raises(NotIdentifiedError, match="no standard error"):
        model.effects_.contrast([[1], [1]]).equality_test()
    with pytest.raises(InputError, match="no covariance"):
        model.set_params(inference=None).fit(df, df["y"]).aggregate("cohort").equality_test()
