"""Randomisation inference."""

import itertools

import dense
import numpy as np
import pytest
from dense import ROLES
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, DiDRegressor, FixedEffectImputer
from skdid.datasets import make_panel
from skdid.diagnostics import permutation_test
from skdid.exceptions import DroppedRowsWarning, InputError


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


def test_the_actual_assignment_is_among_the_permutations():
    df = make_panel(10, cohorts=[5] + [0] * 9, random_state=0)
    with pytest.warns(DroppedRowsWarning):
        test = permutation_test(
            make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator(horizon=2)), df, df["y"].mask(df["time"] == 5)
        )
    assert np.isclose(test.null_distribution, test.statistic).sum() == 1
