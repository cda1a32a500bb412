"""Codes take one, two or four bytes. No result may depend on which."""

import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from code_guard import guarded
from dense import ROLES, assert_matches, assert_same, did, random_panel

from skdid import ClusterBootstrap, DiDRegressor, FactorImputer, GroupAggregator, PoissonImputer, _codes
from skdid._panel.factor import factorize
from skdid.datasets import make_panel
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, StackedDiD, SunAbraham

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EDGES = [125, 126, 127, 128, 129, 32_765, 32_766, 32_767, 32_768, 32_769]


@pytest.mark.parametrize("count", EDGES)
@pytest.mark.parametrize("spell", [np.asarray, lambda x: x - 70, lambda x: 3 * x, lambda x: x / 2], ids="0-3/")
def test_every_label_and_the_missing_one_keep_their_own_code(count, spell):
    values = spell(np.random.default_rng(0).permutation(2 * count) // 2)
    factor = factorize(values).sorted()
    np.testing.assert_array_equal(factor.values(), values)
    assert not factor.missing.any()
    pd.testing.assert_series_equal(
        pd.Series(factor.only(values > values.min()).values()), pd.Series(values).where(values > values.min())
    )
    codes = np.unique(values, return_inverse=True)[1]
    np.testing.assert_array_equal(factor.paired_with(factor), codes * (count + 2))


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32"])
def test_a_narrow_column_may_span_more_than_its_type_holds(dtype):
    values = np.array([-128, 127, 0, -128], dtype)
    np.testing.assert_array_equal(factorize(values).values(), values)


@pytest.mark.parametrize(("n_units", "n_periods"), [(126, 7), (127, 7), (128, 7), (10, 126), (10, 127), (10, 128)])
def test_fits_at_the_edge_of_one_byte_match_dense_dummies(n_units, n_periods):
    df = random_panel(0, n_units, n_periods, keep=0.99)
    assert_matches(DiDRegressor(**ROLES, inference="gmm").fit(df, "y").aggregate("dynamic"), *did(df, "dynamic")[1:])


@pytest.mark.parametrize("n_units", [126, 4_000, 32_766])
@pytest.mark.parametrize(
    "model",
    [
        DiDRegressor(**ROLES, fixed_effects=["unit", ("region", "time")], covariates=["kind"], inference="bjs"),
        DiDRegressor(**ROLES, cluster=["unit", "cut"]),
        DiDRegressor(**ROLES, imputer=PoissonImputer(), cluster="cut"),
        DiDRegressor(**ROLES, imputer=FactorImputer(0), inference=None),
        ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=3, random_state=0),
        *(estimator(**ROLES) for estimator in (FLEX, TWFE, CallawaySantAnna, StackedDiD, SunAbraham)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_results_are_those_of_wide_codes(monkeypatch, model, n_units):
    df = random_panel(0, n_units, keep=0.95).assign(unit=lambda d: d["unit"] + 1, y=lambda d: d["y"].abs())
    narrow = model.fit(df, "y").aggregate("dynamic").to_frame()
    original = _codes.code_type
    for name, module in list(sys.modules.items()):
        if name.startswith("skdid.") and vars(module).get("code_type") is original:
            monkeypatch.setattr(module, "code_type", lambda size: np.dtype(np.intp))
    assert factorize(df["time"]).codes.dtype == np.intp
    pd.testing.assert_frame_equal(narrow, model.fit(df, "y").aggregate("dynamic").to_frame(), rtol=1e-10)


def test_groups_past_one_byte_keep_their_own_means():
    df = make_panel(600, 4, cohorts=(0, 3), random_state=0).assign(group=lambda d: d["unit"] % 299)
    model = DiDRegressor(**ROLES, inference=None).fit(df, "y")
    means = (df["y"] - model.predict_counterfactual(df))[df["treated"] == 1].groupby(df["group"]).mean()
    assert len(means) > 128
    np.testing.assert_allclose(model.aggregate(GroupAggregator("group")).to_frame()["estimate"], means)


@pytest.mark.parametrize(
    "careless",
    [lambda x: x * 3 + 1, lambda x: x + x, np.sqrt, lambda x: np.where(x > 0, x, 300), lambda x: np.unique(x[1:]) * 2],
)
def test_the_guard_refuses_what_may_overflow(careless):
    with pytest.raises(AssertionError, match="may overflow"):
        careless(guarded(np.arange(3, dtype=np.int8)))


def test_a_sparse_grid_that_fits_two_bytes_is_split_by_kind_without_overflow():
    """Few rows on many cohorts and periods are coded by hashing, and that must not hand on narrow cell numbers."""
    rng = np.random.default_rng(0)
    df = make_panel(340, 170, cohorts=[0] * 170 + list(range(2, 171)), random_state=0)
    df = df[(rng.random(len(df)) < 0.05) | (df["time"] == 1) | (df["unit"] == df["unit"][df["cohort"] == 0].min())]
    model = DiDRegressor(**ROLES)
    expected = model.fit(df, "y").aggregate("cohort_time", scale="total")
    assert_same(model.fit(dd.from_pandas(df, 3), "y").aggregate("cohort_time", scale="total"), expected)
