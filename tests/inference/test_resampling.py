"""The jackknife and the bootstrap against plain refits."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_matches, assert_same, random_panel
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    RegressionAggregator,
)
from skdid._inference.resampling.refits import _Job
from skdid.datasets import make_panel
from skdid.estimators import TWFE
from skdid.exceptions import FewClustersWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")


MODELS = [
    {},
    {"covariates": ["x1", "kind"]},
    {"fixed_effects": ["cohort", "time"], "covariates": ["x1"]},
    {"fixed_effects": ["state", ("region", "time")]},
    {"slopes": {"unit": ["x2"], "time": ["x1"]}},
]


def refitting(*steps):
    """A step before the imputer forces real refits."""
    return make_pipeline(FunctionTransformer(), *steps)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("cluster", ["unit", "state", "cut"])
def test_jackknife_is_brute_force(model, cluster):
    df = random_panel(0)
    fitted = DiDRegressor(**ROLES, **model, weights="w", cluster=cluster, inference="jackknife").fit(df, df["y"])
    clusters = df[cluster][fitted.row_status_ != "not_identified"].unique()
    for by in ("att", "dynamic"):

        def estimates(data, by=by):
            labels, values, _ = dense.did(data, by, weights="w", **model)
            return pd.Series(values, labels)

        full = estimates(df)
        deviations = np.array([estimates(df[df[cluster] != left]).reindex(full.index) - full for left in clusters])
        assert_matches(fitted.aggregate(by), full, deviations.T @ deviations * (1 - 1 / len(clusters)))


@pytest.mark.parametrize(("treated", "total", "df"), [(3, 50, 2.2629), (25, 50, 48), (49, 50, 49)])
def test_jackknife_degrees_of_freedom(treated, total, df):
    data = make_panel(total, cohorts=([4, 6, 8] * 20)[:treated] + [0] * (total - treated), random_state=0)
    row = DiDRegressor(**ROLES, inference="jackknife").fit(data, data["y"]).effects_.to_frame().iloc[0]
    assert (row["conf_high"] - row["estimate"]) / row["std_error"] == pytest.approx(stats.t.ppf(0.975, df), rel=1e-4)


def test_jackknife_has_no_error_for_a_term_of_one_cluster():
    df = make_panel(20, cohorts=[4] + [6] * 5 + [0] * 14, random_state=0)
    with pytest.warns(FewClustersWarning, match="permutation_test"):
        effects = DiDRegressor(**ROLES, inference="jackknife").fit(df, df["y"]).aggregate("cohort")
    assert effects.to_frame()["std_error"].isna().tolist() == [True, False]
    assert np.isfinite(effects.contrast({6: 2}).to_frame()["std_error"]).all()


AGGREGATORS = [
    DynamicAggregator(),
    ATTAggregator(horizon=2, balanced=True),
    DynamicAggregator(window=(-2, 3), balanced=True),
    GroupAggregator(["did_cohort", "kind"]),
    RegressionAggregator(["x1", "kind"], rows="treated"),
]


@pytest.mark.parametrize(
    "model", [*MODELS, {"controls": "never_treated", "anticipation": 1}, {"frozen_covariates": ["x1"]}], ids=str
)
@pytest.mark.parametrize("cluster", ["unit", "state"])
def test_fast_draws_equal_refits_also_where_draws_lose_rows(model, cluster):
    df = random_panel(1, n_units=12, keep=0.9)
    df = df[(df["time"] < 7) | df["d"] | (df["unit"] == df["unit"][df["cohort"] == 0].iloc[0])]
    imputer, options = (
        FixedEffectImputer(**ROLES, **model, weights="w"),
        {"cluster": cluster, "n_resamples": 15, "random_state": 0},
    )
    fast, slow = (
        ClusterBootstrap(pipe, **options).fit(df, df["y"]) for pipe in (make_pipeline(imputer), refitting(imputer))
    )
    for by in ["calendar", *AGGREGATORS[: 5 if len(model) == 0 or "covariates" in model else 1]]:
        np.testing.assert_allclose(fast.aggregate(by).draws, slow.aggregate(by).draws, atol=1e-8, rtol=1e-8)
    assert "Draws lost" in repr(fast.aggregate("calendar")) or not fast.aggregate("calendar").draws.isna().any(
        axis=None
    )


@pytest.mark.parametrize("cluster", ["state", "cut"])
def test_draws_are_refits_on_resampled_clusters(cluster):
    df = random_panel(2)
    boot = ClusterBootstrap(
        DiDRegressor(**ROLES, covariates=["x1"]), cluster=cluster, n_resamples=5, random_state=0
    ).fit(df, df["y"])
    for number, found in enumerate(boot.effects_.draws["ATT"]):
        drawn = np.sort(df[cluster].unique())[boot._inference.variance.plan.clusters(number)]
        sample = pd.concat([df[df[cluster] == label] for label in drawn], ignore_index=True)
        assert found == pytest.approx(dense.did(sample, covariates=["x1"])[1][0], abs=1e-8)


def test_the_fast_path_makes_no_refit(df, monkeypatch):
    monkeypatch.setattr(_Job, "run", None)
    for wrapper in (
        ClusterBootstrap(DiDRegressor(**ROLES), random_state=0),
        ClusterRobust(DiDRegressor(**ROLES), method="jackknife"),
    ):
        assert (wrapper.fit(df, df["y"]).aggregate("cohort").to_frame()["std_error"] > 0).all()


def test_a_seed_fixes_the_draws(df):
    def draws(data, **options):
        return (
            ClusterBootstrap(refitting(FixedEffectImputer(**ROLES)), n_resamples=6, **options)
            .fit(data, data["y"])
            .effects_.draws
        )

    df["unit"] = "u" + df["unit"].astype(str)
    expected = draws(df, random_state=1)
    pd.testing.assert_frame_equal(draws(df, random_state=1, n_jobs=2, verbose=1), expected)
    pd.testing.assert_frame_equal(draws(df.sample(frac=1, random_state=0), random_state=1), expected)
    assert not np.allclose(draws(df, random_state=np.random.default_rng(0)), expected)


@pytest.mark.parametrize(("cluster", "relabelled"), [("state", True), ("cut", False)])
def test_copies_get_new_units_only_where_units_nest(cluster, relabelled):
    df, seen = random_panel(0, keep=1), []
    spy = FunctionTransformer(lambda X: seen.append(X) or X)
    ClusterBootstrap(
        make_pipeline(spy, FixedEffectImputer(**ROLES)), cluster=cluster, n_resamples=2, random_state=0
    ).fit(df, df["y"])
    assert ("did_source_unit" in seen[-1]) == relabelled
    assert seen[-1].duplicated(["unit", "time"]).any() != relabelled
    assert not relabelled or seen[-1].duplicated(["did_source_unit", "time"]).any()


@pytest.mark.parametrize("options", [{}, {"scheme": "wild"}, {"stratify": True}], ids=str)
def test_bootstrap_agrees_with_gmm_on_many_clusters(options):
    df = make_panel(200, autocorrelation=0.5, effect=1.0, random_state=0)
    model = DiDRegressor(**ROLES)
    boot = ClusterBootstrap(model, random_state=0, **options).fit(df, df["y"])
    np.testing.assert_allclose(
        dense.table(boot.aggregate("cohort")), dense.table(model.fit(df, df["y"]).aggregate("cohort")), rtol=0.15
    )


def test_stratified_draws_keep_every_cohort():
    df = make_panel(20, cohorts=[4, 4, 6, 6] + [0] * 16, random_state=0)
    lost = [
        ClusterBootstrap(DiDRegressor(**ROLES), stratify=s, random_state=0)
        .fit(df, df["y"])
        .aggregate("cohort")
        .draws.isna()
        .sum()
        .sum()
        for s in (True, False)
    ]
    assert lost[0] == 0 < lost[1]


def test_wild_weights_are_webbs_for_few_clusters():
    df = make_panel(6, cohorts=(0, 4), random_state=0)
    draws = ClusterBootstrap(DiDRegressor(**ROLES), scheme="wild", random_state=0).fit(df, df["y"]).effects_.draws
    assert draws["ATT"].round(12).nunique() > 2**6


def test_percentile_interval(df):
    effects = ClusterBootstrap(DiDRegressor(**ROLES), interval="percentile", random_state=0).fit(df, df["y"]).effects_
    np.testing.assert_allclose(
        effects.to_frame(0.9).loc["ATT", ["conf_low", "conf_high"]], effects.draws["ATT"].quantile([0.05, 0.95])
    )


def test_other_estimators_can_be_resampled(df):
    jackknife = ClusterRobust(TWFE(**ROLES), method="jackknife").fit(df, df["y"])
    np.testing.assert_allclose(dense.table(jackknife.effects_), dense.table(jackknife.estimator_.effects_), rtol=0.1)
    with pytest.raises(InputError, match="ClusterBootstrap"):
        ClusterRobust(TWFE(**ROLES)).fit(df, df["y"])


def both_paths(df, aggregator, **options):
    steps = FixedEffectImputer(**ROLES), aggregator
    pipes = make_pipeline(*steps), make_pipeline(FunctionTransformer(), *steps)
    return [
        ClusterBootstrap(pipe, n_resamples=25, random_state=0, **options).fit(df, df["y"]).effects_.draws
        for pipe in pipes
    ]


@pytest.mark.parametrize(
    "aggregator",
    [
        GroupAggregator("unit"),
        GroupAggregator("did_unit"),
        RegressionAggregator(["did_treated", "unit"], rows="treated"),
    ],
    ids=str,
)
def test_aggregators_see_the_users_unit_labels_in_draws(df, aggregator):
    np.testing.assert_allclose(*both_paths(df, aggregator), atol=1e-8)


def test_a_column_that_is_unit_and_cohort_is_not_relabelled():
    df = make_panel(24, cohorts=(0, 3, 4, 5, 6, 7, 8, 9), random_state=0).assign(copy=lambda d: d["cohort"])
    pipes = [
        make_pipeline(FunctionTransformer(), FixedEffectImputer(**ROLES | {"unit": unit}))
        for unit in ("cohort", "copy")
    ]
    assert_same(*(ClusterBootstrap(pipe, n_resamples=20, random_state=0).fit(df, df["y"]).effects_ for pipe in pipes))


@pytest.mark.parametrize("aggregator", [DynamicAggregator(), DynamicAggregator(window=(-1, 1), balanced=True)], ids=str)
def test_both_paths_lose_the_same_terms(aggregator):
    df = make_panel(8, 6, cohorts=[4, 4] + [0] * 6, random_state=0).query("not (unit == 0 and time == 4)")
    fast, slow = both_paths(df, aggregator)
    assert fast.isna().all(axis=1).any()
    np.testing.assert_allclose(fast, slow, atol=1e-8)


def test_a_resample_without_the_baseline_level_is_lost(df):
    df = df.assign(
        a=(df["time"] % 2).map(str) + "a", b=np.where(df["unit"] == 1, "first", np.where(df["unit"] < 40, "p", "q"))
    )
    pipe = make_pipeline(FixedEffectImputer(**ROLES), RegressionAggregator(["a", "b"], rows="treated"))
    assert ClusterRobust(pipe, method="jackknife").fit(df, df["y"]).effects_.to_frame()["std_error"].isna().all()
