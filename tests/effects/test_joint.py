"""Joint tests of terms."""

import numpy as np
import pytest
from dense import ROLES
from scipy import stats

from skdid import DiDRegressor
from skdid.estimators import SunAbraham
from skdid.exceptions import InferenceWarning, InputError, NotIdentifiedError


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


@pytest.mark.parametrize("inference", ["gmm", "jackknife"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_equivalence_is_two_one_sided_tests_on_each_term(df, inference, scale):
    model = DiDRegressor(**ROLES, controls="never_treated", inference=inference).fit(df, df["y"] + 9)
    study, null = model.aggregate("dynamic", scale=scale), float(scale == "ratio")
    leads = study.to_frame(0.9).loc[-4:-2]
    df_by_term = [study.wald_test(term).df_denominator for term in leads.index]
    for bound in (0.01, 0.1, 1.0):
        above = stats.t.sf((leads["estimate"] - null + bound) / leads["std_error"], df_by_term)
        below = stats.t.cdf((leads["estimate"] - null - bound) / leads["std_error"], df_by_term)
        test = study.equivalence_test(bound, [-4, -3, -2, -1])
        assert test.p_value == pytest.approx(max(*above, *below)) and test.bound == bound
    assert test.smallest_bound == pytest.approx((leads[["conf_low", "conf_high"]] - null).abs().max(axis=None))
    assert study.equivalence_test(test.smallest_bound, leads.index).p_value == pytest.approx(0.05)
    assert study.equivalence_test(1.0) == study.equivalence_test(1.0, study.to_frame().index)


def test_equivalence_warns_of_in_sample_terms_and_refuses_bad_input(df):
    study = DiDRegressor(**ROLES).fit(df, df["y"]).aggregate("dynamic")
    with pytest.warns(InferenceWarning, match="-2 hold rows that Y"):
        study.equivalence_test(1, [-2, 0])
    for bound in (0, -1, np.nan, np.inf, "1", True, [0, 1]):
        with pytest.raises(InputError, match="bound must be positive"):
            study.equivalence_test(bound)
    with pytest.raises(NotIdentifiedError, match="no standard error"):
        SunAbraham(**ROLES).fit(df, df["y"]).aggregate("dynamic").equivalence_test(1, -1)
