"""Groups that a learner finds, and the test that they differ."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    FixedEffectImputer,
    GroupAggregator,
    LearnedGroupAggregator,
)
from skdid.datasets import make_panel
from skdid.estimators import FLEX, CallawaySantAnna
from skdid.exceptions import InputError, SpecificationWarning

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")


def panel(seed=0, n_units=240, slope=1.0):
    rng, df = np.random.default_rng(seed), make_panel(n_units, 6, cohorts=(0, 3, 5), effect=1.0, random_state=seed)
    df = df.assign(**{name: rng.normal(size=n_units).repeat(6) for name in ("z", "noise")}, state=df["unit"] // 4)
    df["kind"], df["w"] = np.where(df["z"] > 0, "a [big]", "small"), rng.uniform(0.5, 2, n_units).repeat(6)
    return df.assign(y=df["y"] + 10 + slope * df["z"] * df["treated"])


def learned(learner=None, features=("z", "noise"), **options):
    return LearnedGroupAggregator(
        LinearRegression() if learner is None else learner, list(features), **{"random_state": 0} | options
    )


def test_terms_are_the_mean_effects_in_quantile_groups_of_the_prediction():
    df = panel()
    pipe = make_pipeline(FixedEffectImputer(**ROLES, weights="w"), learned()).fit(df, df["y"])
    groups, model = pipe[-1].groups_, DiDRegressor(**ROLES, weights="w")
    assert groups.notna().equals(df["treated"])
    np.testing.assert_allclose(df["w"].groupby(groups).sum() / (df["w"] @ df["treated"]), 0.25, atol=0.03)
    found = model.fit(df, df["y"]).aggregate(learned())
    given = model.fit(df.assign(group=groups), df["y"]).aggregate(GroupAggregator("group")).to_frame()
    table, count = found.to_frame(), given["n_treated_clusters"].to_numpy()
    assert table.index.tolist() == [1, 2, 3, 4] and table["estimate"].is_monotonic_increasing
    np.testing.assert_allclose(table["estimate"], given["estimate"])
    np.testing.assert_allclose(table["estimate"], pipe[-1].effects_.to_frame()["estimate"])
    np.testing.assert_allclose(table["std_error"], given["std_error"] * np.sqrt(count / (count - 1)), rtol=0.02)
    assert found.equality_test().p_value < 1e-6
    new = pd.DataFrame({"noise": [0.0, 0.0], "z": [-1.0, 1.0]})
    np.testing.assert_allclose(pickle.loads(pickle.dumps(pipe))[-1].predict_effect(new), [0, 2], atol=0.3)


class Spy(RegressorMixin, BaseEstimator):
    taught = None

    def fit(self, X, y):
        self.seen_ = set(X["state"])
        return self

    def predict(self, X):
        Spy.taught.update((teacher, pupil) for teacher in self.seen_ for pupil in set(X["state"]))
        return np.zeros(len(X))


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize("cv", [2, 3, 4, 5])
def test_no_cluster_teaches_itself_or_its_own_teacher(cv):
    df, aggregator = panel(n_units=120), learned(Spy(), ["state"], cv=cv)
    pipe = make_pipeline(FixedEffectImputer(**ROLES), aggregator)
    for effects in (
        lambda: DiDRegressor(**ROLES, cluster="state").fit(df, df["y"]).aggregate(aggregator),
        lambda: DiDRegressor(**ROLES, cluster=["time", "state"]).fit(df, df["y"]).aggregate(aggregator),
        lambda: DiDRegressor(**ROLES, cluster="state", inference=None).fit(df, df["y"]).aggregate(aggregator),
        lambda: ClusterRobust(pipe, cluster="state").fit(df, df["y"]).effects_,
        lambda: clone(pipe).set_params(learnedgroupaggregator__cluster="state").fit(df, df["y"])[-1].effects_,
    ):
        Spy.taught = set()
        n_obs = effects().to_frame()["n_obs"]
        assert Spy.taught and not Spy.taught & {(pupil, teacher) for teacher, pupil in Spy.taught}
        assert len(n_obs) == 4 and n_obs.sum() == pytest.approx(
            df["treated"].sum() / (1 + (cv == 2)), rel=0.1 * (cv == 2)
        )


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SpecificationWarning")
def test_a_learner_that_memorises_units_finds_no_differences_where_there_are_none():
    p_values = []
    for seed in range(15):
        df = panel(seed, slope=0.0)
        groups = DiDRegressor(**ROLES).fit(df, df["y"]).aggregate(learned(KNeighborsRegressor(3), random_state=seed))
        p_values.append(groups.equality_test().p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.05


def test_errors_widen_where_y0_shares_the_features():
    df, names = panel(slope=0.0), ["z", "noise"]
    model = DiDRegressor(**ROLES, slopes={"time": names}).fit(df, df["y"])
    found, groups = model.aggregate(learned()), learned().fit(model.imputer_.transform(df), df["y"]).groups_
    given = model.fit(df.assign(group=groups), df["y"]).aggregate(GroupAggregator("group"))
    assert found.equality_test().statistic < 0.95 * given.equality_test().statistic and "error in Y(0)" in repr(found)


def test_a_trend_that_y0_leaves_out_is_seen_in_the_controls():
    df = panel(slope=0.0)
    y = df["y"] + 0.3 * df["z"] * df["time"]
    with pytest.warns(SpecificationWarning, match=r"groups learned.*slopes=.*'z', 'noise'"):
        assert DiDRegressor(**ROLES).fit(df, y).aggregate(learned()).equality_test().p_value < 0.001
    for cured in ({"slopes": {"time": ["z"]}}, {"imputer": CrossFitImputer(Ridge(), ["z"], cv=2, random_state=0)}):
        assert DiDRegressor(**ROLES, **cured).fit(df, y).aggregate(learned()).equality_test().p_value > 0.05


@pytest.mark.parametrize("scale", ["difference", "percent", "total"])
def test_resamples_keep_the_groups(scale):
    df = panel(n_units=120)
    pipe = make_pipeline(
        FixedEffectImputer(**ROLES), learned(n_groups=2, scale=scale, random_state=np.random.RandomState(0))
    )
    wrappers = [
        ClusterRobust(pipe),
        ClusterRobust(pipe, method="jackknife"),
        ClusterBootstrap(pipe, n_resamples=99, random_state=0),
    ]
    tables = [wrapper.fit(df, df["y"]).effects_.to_frame() for wrapper in wrappers]
    for wrapper, table in zip(wrappers, tables, strict=True):
        np.testing.assert_allclose(table["estimate"], wrapper.estimator_[-1].effects_.to_frame()["estimate"])
        np.testing.assert_allclose(table["std_error"], tables[0]["std_error"], rtol=0.25)


@pytest.mark.parametrize(
    "learner",
    [
        RandomForestRegressor(3, max_depth=2),
        make_pipeline(make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough"), Ridge()),
    ],
    ids=["forest", "encoder"],
)
def test_categories_shuffled_rows_and_polars(learner):
    df, aggregator = panel(n_units=120), learned(learner, ["kind", "noise", "did_event_time"], n_groups=2, cv=3)
    expected = DiDRegressor(**ROLES).fit(df, df["y"]).aggregate(aggregator).to_frame()
    shuffled = pl.from_pandas(df.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(DiDRegressor(**ROLES).fit(shuffled, "y").aggregate(aggregator).to_frame(), expected)
    assert np.diff(expected["estimate"]) > 0.8
    aggregator.fit(FixedEffectImputer(**ROLES).fit_transform(df, df["y"]), df["y"])
    assert aggregator.predict_effect(df[df["z"] > 0].assign(did_event_time=0)).mean() > 1.4


def test_missing_features_and_refusals():
    df = panel(n_units=120).assign(gappy=lambda d: d["z"].mask(d.index % 9 == 2))
    model = DiDRegressor(**ROLES).fit(df, df["y"])
    groups = model.aggregate(learned(HistGradientBoostingRegressor(max_iter=3), ["gappy"], cv=3))
    assert groups.to_frame()["n_obs"].sum() == df["treated"].sum()
    for aggregator, message in [
        (learned(features=["gappy"]), r"treated rows lack 'gappy'"),
        (learned(features=["did_y0"]), "outcome or its Y"),
        (LearnedGroupAggregator(Ridge(), make_column_selector(dtype_include="number")), "'y' is the outcome"),
        (learned(features=[]), "at least one column"),
        (learned(features=["zz"]), "Did you mean 'z'"),
        (learned(n_groups=1), "n_groups"),
        (learned(cv=81), "clusters with treated rows"),
        (learned("ridge"), "regressor"),
    ]:
        with pytest.raises(InputError, match=message):
            model.aggregate(aggregator)
    for other in (FLEX(**ROLES), CallawaySantAnna(**ROLES)):
        with pytest.raises(InputError, match="DiDRegressor"):
            other.fit(df, df["y"]).aggregate(learned())
    with pytest.raises(NotFittedError, match="pipeline"):
        learned(DummyRegressor()).predict_effect(df)
