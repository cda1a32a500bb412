"""Percentages, totals, bins and cumulative curves, each against a plainer route to the same number."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same, random_panel
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    CalendarAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FactorImputer,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
)
from skdid.base import BaseAggregator
from skdid.datasets import make_panel
from skdid.exceptions import InputError, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning", "ignore::UserWarning")
DF = make_panel(36, 12, cohorts=(0, 0, 0, 0, 7, 9), n_covariates=1, random_state=0).assign(
    y=lambda d: np.exp(2 + d["y"] / 5), w=lambda d: 1.0 + d["unit"] % 3, state=lambda d: d["unit"] % 18
)
LINEAR = DiDRegressor(**ROLES, weights="w", covariates=["x1"])
METHODS = {
    "gmm": LINEAR,
    "by state": DiDRegressor(**ROLES, weights="w", cluster="state"),
    "jackknife": ClusterRobust(LINEAR, method="jackknife"),
    "jackknife by refits": ClusterRobust(make_pipeline(FunctionTransformer(), LINEAR), method="jackknife"),
    "pairs": ClusterBootstrap(LINEAR, n_resamples=30, random_state=0),
    "percentile": ClusterBootstrap(LINEAR, n_resamples=30, interval="percentile", random_state=0),
    "wild": ClusterBootstrap(LINEAR, n_resamples=30, scheme="wild", random_state=0),
    "placebo": ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=15, scheme="placebo", random_state=0),
    "poisson": DiDRegressor(**ROLES, weights="w", imputer=PoissonImputer()),
    "factors": DiDRegressor(**ROLES, imputer=FactorImputer(n_factors=1), inference="jackknife"),
    "learner": DiDRegressor(**ROLES, imputer=CrossFitImputer(Ridge(), ["x1"], cv=2, random_state=0)),
}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


@pytest.fixture(scope="module", params=METHODS)
def model(request):
    return METHODS[request.param].fit(DF, "y")


def test_percent_and_total_restate_the_ratio_and_the_difference(model):
    ratio, percent, difference, total = (
        model.aggregate("cohort", scale=scale).to_frame() for scale in ("ratio", "percent", "difference", "total")
    )
    np.testing.assert_allclose(percent[NUMBERS], 100 * (ratio[NUMBERS] - [1, 0, 1, 1]), atol=1e-9)
    weights = DF["w"] if "weights='w'" in repr(model) else pd.Series(1.0, DF.index)
    mass = weights[DF["treated"]].groupby(DF["cohort"]).sum()
    np.testing.assert_allclose(total[NUMBERS], difference[NUMBERS].mul(mass, axis=0))
    np.testing.assert_allclose(percent["p_value"], ratio["p_value"])
    np.testing.assert_allclose(total["p_value"], difference["p_value"])


class UpTo(BaseAggregator):
    def __init__(self, period, scale):
        self.period, self.scale = period, scale

    def terms(self, rows):
        return pd.Series("so far", rows.index).where(rows["did_treated"] & (rows["did_period"] <= self.period))


@pytest.mark.parametrize("scale", ["difference", "percent", "total"])
def test_a_cumulative_term_is_the_average_of_all_its_rows(model, scale):
    columns = [*NUMBERS, "n_obs", "n_treated_clusters"]
    curve = model.aggregate("dynamic", cumulative=True, scale=scale).to_frame()
    assert curve.index.tolist() == list(range(6))
    for time in (0, 3, 5):
        np.testing.assert_allclose(
            curve.loc[[time], columns], model.aggregate(horizon=time + 1, scale=scale).to_frame()[columns], rtol=1e-6
        )
    curve = model.aggregate("calendar", cumulative=True, scale=scale).to_frame()
    np.testing.assert_allclose(
        curve.loc[[10], columns], model.aggregate(UpTo(10, scale)).to_frame()[columns], rtol=1e-6
    )


def test_the_total_is_the_weighted_sum_of_the_rows_effects():
    model = LINEAR.fit(DF, "y")
    effects = (DF["w"] * (DF["y"] - model.predict_counterfactual(DF)))[DF["treated"]]
    found = model.aggregate("calendar", scale="total", cumulative=True).to_frame()["estimate"]
    np.testing.assert_allclose(found, effects.groupby(DF["time"]).sum().cumsum())


@pytest.mark.parametrize("scale", ["difference", "total"])
def test_bjs_and_one_stage_curves(scale):
    bjs = DiDRegressor(**ROLES, inference="bjs").fit(DF, "y")
    found = bjs.aggregate("dynamic", cumulative=True, scale=scale).to_frame()
    np.testing.assert_allclose(found.loc[[4], NUMBERS], bjs.aggregate(horizon=5, scale=scale).to_frame()[NUMBERS])
    one_stage = DiDRegressor(**ROLES, fixed_effects=["cohort", "time"], inference="one_stage").fit(DF, "y")
    totals = one_stage.aggregate("calendar", scale="total")
    assert_same(one_stage.aggregate("calendar", scale="total", cumulative=True), totals.contrast(np.tri(6)))


@pytest.mark.parametrize("seed", range(3))
def test_resampled_ratios_from_sums_equal_refits(seed):
    df = random_panel(seed, n_units=30, keep=0.8).assign(y=lambda d: d["y"] + 30)
    imputer = FixedEffectImputer(**ROLES, weights="w", covariates=["x1"])
    for wrap in (
        lambda x: ClusterRobust(x, method="jackknife"),
        lambda x: ClusterBootstrap(x, n_resamples=20, random_state=0),
    ):
        fast, slow = (
            wrap(make_pipeline(*steps)).fit(df, "y") for steps in ([imputer], [FunctionTransformer(), imputer])
        )
        for by, options in [("dynamic", {}), ("calendar", {"cumulative": True})]:
            assert_same(*(model.aggregate(by, scale="percent", **options) for model in (fast, slow)))


@pytest.mark.parametrize("steps", [[], [FunctionTransformer()]], ids=["from sums", "by refits"])
def test_a_cumulative_term_outlives_the_one_cluster_that_has_its_last_rows(steps):
    df = DF.assign(cohort=DF["cohort"].mask(DF["unit"] == DF.loc[DF["cohort"] == 7, "unit"].min(), 5))
    model = ClusterRobust(make_pipeline(*steps, FixedEffectImputer(**ROLES)), method="jackknife").fit(df, "y")
    curve = model.aggregate("dynamic", cumulative=True).to_frame()
    np.testing.assert_allclose(curve[NUMBERS].iloc[-1:], model.effects_.to_frame()[NUMBERS])


def test_bins_are_groups_of_event_times(model):
    binned = model.aggregate("dynamic", bin_width=4, scale="percent")
    assert binned.to_frame().index.tolist() == [-8, -4, 0, 4]

    class Bins(BaseAggregator):
        def terms(self, rows):
            return rows["did_event_time"] // 4 * 4

    np.testing.assert_allclose(
        binned.to_frame()["std_error"], model.aggregate(Bins(scale="percent")).to_frame()["std_error"]
    )
    assert "last bin is short: it ends at 5" in " ".join(binned.notes)


def test_windows_with_bins_and_cumulation():
    model = LINEAR.fit(DF, "y")
    cut = model.aggregate("dynamic", bin_width=3, window=(-4, 3))
    assert cut.to_frame()["n_obs"].to_dict() == {-6: 12, -3: 36, 0: 36, 3: 12}
    assert "first bin is short: it starts at -4" in " ".join(cut.notes)
    pooled = model.aggregate("dynamic", bin_width=3, window=(-3, 2), bin_endpoints=True).to_frame()
    assert pooled["estimate"][0] == pytest.approx(model.att_)
    whole = model.aggregate("dynamic", cumulative=True).to_frame()
    late = model.aggregate("dynamic", cumulative=True, window=(2, 4)).to_frame()
    pd.testing.assert_frame_equal(late, whole.loc[2:4])
    by_three = model.aggregate("dynamic", cumulative=True, bin_width=3).to_frame()
    np.testing.assert_allclose(by_three, whole.loc[[2, 5]])


@pytest.mark.parametrize("cluster", [None, "state"])
@pytest.mark.parametrize(
    "aggregator",
    [
        DynamicAggregator(cumulative=True, scale="percent"),
        DynamicAggregator(cumulative=True, scale="ratio", window=(0, 3), balanced=True),
        DynamicAggregator(bin_width=3, scale="total"),
        CalendarAggregator(cumulative=True, scale="total"),
        GroupAggregator("w", scale="total"),
    ],
    ids=repr,
)
def test_dask_equals_memory(aggregator, cluster):
    model = DiDRegressor(**ROLES, weights="w", cluster=cluster)
    found, expected = (model.fit(X, "y").aggregate(aggregator).to_frame() for X in (dd.from_pandas(DF, 2), DF))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


def test_what_makes_no_sense_is_refused():
    model = DiDRegressor(**ROLES).fit(DF, DF["y"] - 100)
    with pytest.raises(NotIdentifiedError, match="'percent' needs a positive mean Y"):
        model.aggregate(scale="percent")
    for options in ({"bin_width": 0}, {"bin_width": 1.5}, {"cumulative": True, "window": (-3, -1)}, {"scale": "%"}):
        with pytest.raises(InputError):
            model.aggregate("dynamic", **options)
