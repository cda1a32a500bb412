"""Learners as Y(0): the correction and its errors, gaps, missing values, and the kinds of learner."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from benchmarks.workloads import nonlinear
from dense import ROLES, random_panel
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor, StackingRegressor, VotingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    RegressionAggregator,
)
from skdid._imputers.cross_fit import correction
from skdid._inference.analytic import small_sample
from skdid.datasets import make_cross_sections, make_panel
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, InputError, NotIdentifiedError, OverlapWarning
from skdid.model_selection import BacktestSplit, neg_effect_error

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.SpecificationWarning")
quiet = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")


def model(learner, covariates, roles=ROLES, inference="auto", **options):
    imputer = CrossFitImputer(learner, covariates, **{"cv": 2, "random_state": 0} | options)
    return DiDRegressor(**roles, imputer=imputer, inference=inference)


def column(effects, name="estimate"):
    return effects.to_frame()[name].to_numpy()


class KnownTrend(RegressorMixin, BaseEstimator):
    """Too steep, so that no stretch is put on it."""

    def fit(self, X, y, sample_weight=None):
        return self

    def predict(self, X):
        return 2 * X["z"].to_numpy() * (X["did_elapsed"].to_numpy() if "z_trend" in X else 1)


def known_probabilities(z):
    odds = np.exp(np.outer(z, [0.0, 0.8, 0.3]))
    return odds / odds.sum(axis=1, keepdims=True)


class KnownOdds(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, sample_weight=None):
        return self

    def predict_proba(self, X):
        return known_probabilities(X["z"].to_numpy())


def confounded(n_units=90, seed=0, n_periods=6):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n_units)
    cohorts = np.array([0, 3, 5])[(known_probabilities(z).cumsum(axis=1) < rng.random((n_units, 1))).sum(axis=1)]
    df = make_panel(n_units, n_periods, cohorts=cohorts, effect=1.0, random_state=seed)
    df = df.assign(z=z[df["unit"]], w=rng.uniform(1, 3, n_units)[df["unit"]], state=df["unit"] // 6)
    return df.assign(y=df["y"] + 0.5 * df["z"] * df["time"] + 20)


def test_correction_is_the_odds_weighted_mean_of_the_controls_errors():
    df = confounded()
    y, units = df["y"].to_numpy().reshape(-1, 6), df.iloc[::6]
    z, w, cohort = (units[name].to_numpy() for name in ("z", "w", "cohort"))
    errors, p, y0 = np.diff(y) - 2 * z[:, None], known_probabilities(z), y.copy()
    for place, g in ((1, 3), (2, 5)):
        for s in range(g, 7):
            odds = p[:, place] / np.maximum(p[:, 0] + p[:, 2] * (s < 5), 0.01)
            shift = np.average(errors[:, s - 2], weights=w * odds * ((cohort == 0) | (cohort > s)))
            y0[cohort == g, s - 1] = (y0[:, s - 2] + 2 * z + shift)[cohort == g]
    imputer = CrossFitImputer(KnownTrend(), ["z"], **ROLES, weights="w", propensity=KnownOdds())
    treated = df["treated"].to_numpy()
    np.testing.assert_allclose(imputer.fit_transform(df, df["y"])["did_y0"][treated], y0.ravel()[treated])
    share = w * p[:, 2] / p[:, 0] * (cohort == 0)
    share = share[cohort == 0] / share.sum()
    np.testing.assert_allclose(imputer.control_weights_[5][np.flatnonzero(cohort == 0)], share)
    expected = [(cohort == 5).sum(), len(share), 1 / (share @ share), share.max()]
    np.testing.assert_allclose(imputer.overlap_.loc[5].iloc[:4], expected)


@quiet
@pytest.mark.parametrize(("changes", "repeats"), [("consecutive", 1), ("consecutive", 2), ("from_baseline", 1)])
def test_scores_are_the_derivatives_in_each_clusters_weight(monkeypatch, changes, repeats):
    for module in (correction, small_sample):
        monkeypatch.setattr(module, "MAX_LEVERAGE", 0.0)
    monkeypatch.setattr("skdid._imputers.cross_fit.changes.FromBaseline.least_stretch", 1.0)
    monkeypatch.setattr("skdid._imputers.cross_fit.propensity._MIN_GROUP_CLUSTERS", 1)
    rng, df = np.random.default_rng(1), pd.concat([confounded()] * repeats, ignore_index=True)
    df = df.assign(y=df["y"] + rng.normal(size=len(df)), w=df["w"] * rng.uniform(1, 2, len(df)), state=df["unit"] % 5)
    df = df.assign(odd=df.index % 2).sample(frac=0.85, random_state=0)
    by = [
        ATTAggregator(scale="ratio"),
        DynamicAggregator(),
        GroupAggregator("odd"),
        RegressionAggregator(["did_treated", "z"]),
    ]
    fit = model(KnownTrend(), ["z"], ROLES | {"cluster": "state"}, propensity=KnownOdds(), changes=changes)

    def estimates(factor):
        moved = clone(fit).set_params(inference=None).fit(df, df["y"], df["w"] * factor)
        return np.concatenate([column(moved.aggregate(aggregator)) for aggregator in by])

    steps = [1e-5 * (df["state"] == state) for state in range(5)]
    scores = np.array([(estimates(1 + step) - estimates(1 - step)) / 2e-5 for step in steps])
    fit.set_params(inference="gmm").fit(df, df["y"], df["w"])
    errors = np.concatenate([column(fit.aggregate(aggregator), "std_error") for aggregator in by])
    np.testing.assert_allclose(errors, np.linalg.norm(scores, axis=0), rtol=1e-5, atol=1e-8)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.FewClustersWarning")
def test_each_clusters_residual_is_freed_of_its_leverage():
    df = make_panel(18, 2, cohorts=(0, 0, 2), random_state=0)
    found = model(DummyRegressor(strategy="constant", constant=0), None, inference="gmm").fit(df, "y").effects_
    changes = df.pivot(index=["cohort", "unit"], columns="time", values="y").diff(axis=1)[2].groupby("cohort")
    assert column(found, "std_error") ** 2 == pytest.approx((changes.var() / (changes.size() - 1)).sum())


def test_analytic_errors_agree_with_the_jackknife_and_the_wild_bootstrap():
    df = confounded(240, seed=2).assign(state=lambda d: d["unit"] // 10)
    fit = model(LinearRegression(), ["z"], ROLES | {"cluster": "state"})
    analytic = fit.fit(df, df["y"]).aggregate("dynamic", window=(0, 3))
    for other in (ClusterRobust(fit, method="jackknife"), ClusterBootstrap(fit, scheme="wild", random_state=0)):
        errors = column(other.fit(df, df["y"]).aggregate("dynamic", window=(0, 3)), "std_error")
        np.testing.assert_allclose(errors, column(analytic, "std_error"), rtol=0.15)
    assert "orthogonal" in repr(analytic) and "effective controls" in fit.summary()
    restored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(restored.aggregate("dynamic", window=(0, 3)).to_frame(), analytic.to_frame())


@pytest.mark.filterwarnings("ignore::skdid.exceptions.FewClustersWarning")
def test_a_second_way_keeps_the_allowance_for_few_treated_clusters():
    df = make_panel(240, 6, cohorts=(0,), random_state=0).assign(state=lambda d: d["unit"] // 4)
    df["cohort"] = 4 * (df["state"] < 4)
    one, two = (
        column(model(Ridge(), None, ROLES | {"cluster": cluster}, "gmm").fit(df, "y").effects_, "std_error")
        for cluster in ("state", ["state", "unit"])
    )
    assert two == pytest.approx(one)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_clusters_that_split_a_unit_period_give_one_error_in_any_order_of_rows():
    df = make_cross_sections(n_units=12, random_state=0).assign(trade=lambda d: d.index % 7)
    fit = model(Ridge(), ["x1"], ROLES | {"cluster": ["unit", "trade"]})
    first, second = (column(fit.fit(rows, "y").effects_, "std_error") for rows in (df, df[::-1]))
    assert first == pytest.approx(second)


def test_clusters_that_cut_across_units_get_the_noise_of_the_last_control_period():
    df = make_panel(2_000, 16, cohorts=(0, 11), random_state=0).assign(row=lambda d: d.index)
    imputer = CrossFitImputer(DummyRegressor(), **ROLES, cluster="unit", random_state=0)
    error = column(ClusterRobust(imputer, cluster="row").fit(df, df["y"]).effects_, "std_error")
    assert error == pytest.approx(np.sqrt((1 + 1 / 6) * 2 / 1_000), rel=0.06)


@pytest.mark.parametrize(
    ("learner", "propensity", "is_right"),
    [
        (LinearRegression(), DummyClassifier(), True),
        (DummyRegressor(), LogisticRegression(), True),
        (DummyRegressor(), "auto", True),
        (DummyRegressor(), DummyClassifier(), False),
    ],
    ids=["learner", "classifier", "auto", "neither"],
)
@pytest.mark.filterwarnings("error::skdid.exceptions.OverlapWarning")
def test_one_right_model_is_enough(learner, propensity, is_right):
    df = confounded(3_000)
    assert (abs(model(learner, ["z"], propensity=propensity).fit(df, df["y"]).att_ - 1) < 0.12) == is_right


@pytest.mark.filterwarnings("error::skdid.exceptions.OverlapWarning")
def test_correction_removes_what_an_underfitted_learner_leaves():
    df, stump = nonlinear(0), DecisionTreeRegressor(max_depth=2)
    corrected, plain = (
        model(stump, ["z1", "z2"], inference=None, propensity=p).fit(df, df["y"]) for p in ("auto", None)
    )
    assert abs(corrected.att_ - 1) < 0.4 * (plain.att_ - 1)
    assert not hasattr(plain.imputer_, "overlap_")


def test_without_the_correction_the_numbers_are_those_of_the_first_release():
    df = make_panel(200, 8, n_covariates=2, random_state=0)
    df = df.assign(k=(df["unit"] % 3).map("abc".__getitem__), w=1 + df["unit"] % 4 + df["time"] / 9, s=df["unit"] // 4)
    df["d"] = df["treated"] & ((df["time"] < 6) | (df["unit"] % 3 == 0))
    released = [
        (ROLES, 60.5000874249951),
        (ROLES | {"weights": "w", "cluster": "s", "anticipation": 1}, 32.07481159602856),
        ({"unit": "unit", "time": "time", "treatment": "d"}, 33.68101218114702),
    ]
    for roles, checksum in released:
        imputer = CrossFitImputer(Ridge(), ["x1", "k", "x2"], **roles, random_state=0, propensity=None)
        assert imputer.fit(df, df["y"]).predict(df) @ np.cos(np.arange(len(df))) == pytest.approx(checksum, rel=1e-10)


@quiet
@pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning", "ignore::skdid.exceptions.EventTimeWarning")
@pytest.mark.parametrize("propensity", ["auto", None])
@pytest.mark.parametrize(("repeats", "weights"), [(1, None), (3, "w")])
@pytest.mark.parametrize("changes", ["consecutive", "from_baseline"])
def test_a_right_learner_is_exact_across_gaps(propensity, repeats, weights, changes):
    df = random_panel(0, n_units=90, repeats=repeats, keep=0.75, switch_off=True)
    df = df.assign(z=np.sin(df["unit"]), x=np.cos(df["unit"] * df["time"]) + df["time"] * (df["cohort"] > 0) / 2)
    df["y0"] = df["unit"] + np.cos(df["time"]) + df["z"] * df["time"] + 2 * df["x"]
    df = df[(df["time"] < 7) | df["d"]]
    roles = {"unit": "unit", "time": "time", "treatment": "d", "weights": weights}
    imputer = CrossFitImputer(LinearRegression(), ["z", "x"], **roles, propensity=propensity, changes=changes, cv=2)
    fitted = df[(df["unit"] + df["time"]) % 9 > 0]
    out = imputer.set_params(random_state=0).fit_transform(fitted, fitted["y0"] + 5 * fitted["d"])
    linear = FixedEffectImputer(**roles).fit(fitted, fitted["y0"])
    assert list(out) == list(linear.transform(fitted))
    y0 = imputer.predict(df)
    np.testing.assert_allclose(y0, df["y0"].mask(np.isnan(linear.predict(df))), atol=1e-7)
    np.testing.assert_array_equal(y0[df.index.isin(fitted.index)], out["did_y0"])


def test_long_panels_do_not_cumulate_errors():
    errors = {"auto": [], "consecutive": []}
    for seed in range(2):
        df = make_panel(40, 240, cohorts=(0, 120), effect=1.0, n_covariates=2, random_state=seed)
        for changes, found in errors.items():
            fit = model(
                DecisionTreeRegressor(max_depth=6), ["x1", "x2"], propensity=None, changes=changes, inference=None
            )
            found.append(abs(fit.fit(df, df["y"]).att_ - 1))
    assert max(errors["auto"]) < 0.1 < 0.3 < max(errors["consecutive"])


@pytest.mark.parametrize("changes", ["consecutive", "from_baseline"])
def test_invariances(changes):
    df = confounded()
    fit = model(Ridge(), ["z"], ROLES | {"weights": "w"}, changes=changes)
    expected = fit.fit(df, df["y"]).aggregate("dynamic").to_frame()
    moved = df.assign(y=df["y"] + np.sin(df["unit"]) + df["time"] ** 2, w=7 * df["w"]).sample(frac=1, random_state=0)
    moved["unit"] = moved["unit"].map("u{:03d}".format)
    pd.testing.assert_frame_equal(fit.fit(moved, moved["y"]).aggregate("dynamic").to_frame(), expected)


def test_a_forest_does_not_see_the_order_of_the_rows(df):
    df["unit"], fit = df["unit"].map("u{}".format), model(RandomForestRegressor(2, max_depth=2), ["x1"])
    assert fit.fit(df, "y").att_ == pytest.approx(clone(fit).fit(df.sample(frac=1, random_state=0), "y").att_)


def test_parts_of_cohorts_say_what_their_errors_leave_out():
    df, by = confounded().assign(high=lambda d: d["z"] > 0), GroupAggregator("high")
    assert "linear part" in " ".join(model(Ridge(), ["z"]).fit(df, "y").aggregate(by).notes)
    own = model(Ridge(), ["z"], propensity=LogisticRegression()).fit(df, "y")
    assert "split cohorts" not in " ".join(own.aggregate("cohort_time").notes)
    with pytest.warns(InferenceWarning, match="split cohorts"):
        own.aggregate(by)


def test_poor_overlap_warns_and_small_cohorts_pool():
    df = make_panel(400, 8, cohorts=[0] * 50 + [3, 4] + [5] * 20 + [6] * 28, random_state=0)
    df["z"] = (df["cohort"] > 0) + np.sin(df["unit"]) / 3
    with pytest.warns(OverlapWarning, match="overlap for cohort '3 to 5'"):
        fit = model(Ridge(), ["z"], propensity=DecisionTreeClassifier(max_depth=1)).fit(df, df["y"])
    assert fit.imputer_.overlap_.index.tolist() == ["3 to 5", 6] and "poor overlap" in fit.summary()
    with pytest.warns(OverlapWarning):
        assert np.isfinite(column(model(Ridge(), ["z"]).fit(df, df["y"]).effects_, "std_error"))


def gappy():
    df = make_panel(80, 6, cohorts=(0, 4), n_covariates=2, effect=1.0, random_state=0)
    kind = (df["unit"] % 3).map("abc".__getitem__).mask(df.index % 23 == 0)
    return df.assign(x2=df["x2"].mask(df.index % 7 == 0), kind=kind)


@pytest.mark.parametrize(
    "learner",
    [
        HistGradientBoostingRegressor(max_iter=3),
        make_pipeline(SimpleImputer(), Ridge()),
        make_pipeline(make_column_transformer((TargetEncoder(), ["kind"]), remainder=SimpleImputer()), Ridge()),
    ],
    ids=["trees", "imputed", "encoded"],
)
@pytest.mark.parametrize("changes", ["consecutive", "from_baseline"])
def test_missing_covariates_reach_a_learner_that_accepts_them(learner, changes):
    df = gappy()
    fit = model(learner, ["x1", "x2", "kind"], propensity=LogisticRegression(C=0.01), changes=changes).fit(df, df["y"])
    assert set(fit.row_status_) == {"control", "treated"} and abs(fit.att_ - 1) < 0.6


def test_missing_covariates_are_counted_for_a_learner_that_refuses_them():
    df, fit = gappy(), model(GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=2), ["x1", "x2"])
    complete = df.dropna(subset="x2")
    with pytest.warns(DroppedRowsWarning, match=f"missing value: {len(df) - len(complete)} rows"):
        att = fit.fit(df, df["y"]).att_
    assert att == fit.fit(complete, complete["y"]).att_
    np.testing.assert_array_equal(np.isnan(fit.predict_counterfactual(df)), df["x2"].isna())
    with pytest.raises(NotIdentifiedError, match="No control row has a value of 'x2'"):
        fit.fit(df.assign(x2=np.nan), df["y"])


def test_means_over_cross_sections_hide_no_missing_value_from_the_learner():
    survey = make_cross_sections(4_000, 20, 6, cohorts=(0, 4), random_state=0)
    survey["x2"] = survey["x2"].mask(survey.index % 10 == 0)
    with pytest.warns(DroppedRowsWarning, match="missing value: 400 rows"):
        model(Ridge(), ["x1", "x2"], propensity=None).fit(survey, survey["y"])
    fit = model(make_pipeline(SimpleImputer(), Ridge()), ["x1", "x2"], propensity=None).fit(survey, survey["y"])
    assert "missing" not in set(fit.row_status_)


class Names(DummyRegressor):
    def fit(self, X, y, sample_weight=None):
        self.names_ = list(X)
        return super().fit(X, y)


def awkward(df):
    renamed = {"x1": 'a "b": [c]', "x2": "a_"}
    df = df.assign(**{"a ": df["x1"] ** 2, "a__change": df["x2"] ** 2, "kind_u": 1.0 * df["unit"], "did_period_2": 1.0})
    df["kind"] = (df["unit"] % 4).map(["u", "{v}", "[v]", "w, x"].__getitem__)
    return df.rename(columns=renamed), [*renamed.values(), "a ", "a__change", "kind_u", "did_period_2", "kind"]


def test_feature_names_are_unique_and_safe(df):
    df, covariates = awkward(df)
    names = model(Names(), covariates, propensity=None).fit(df, df["y"]).imputer_.estimators_[0].names_
    assert len({name.replace(" ", "_") for name in names}) == len(names) == 6 + 4 + 4 + 1 + 6
    assert not set("".join(names)) & set('[]{}":,') and {"a_", "a__change", "kind_u"} < set(names)


def test_lightgbm_takes_the_names(df):
    lightgbm = pytest.importorskip("lightgbm")
    df, covariates = awkward(df)
    options = {"n_estimators": 2, "verbose": -1, "n_jobs": 1}
    fit = model(lightgbm.LGBMRegressor(**options), covariates, propensity=lightgbm.LGBMClassifier(**options))
    assert np.isfinite(fit.fit(df, df["y"]).att_)


def scaled():
    return make_pipeline(StandardScaler(), LinearRegression())


@pytest.mark.parametrize(
    "learner",
    [
        scaled(),
        VotingRegressor([("plain", LinearRegression()), ("none", "drop")]),
        VotingRegressor([("plain", LinearRegression()), ("scaled", scaled())]),
        make_pipeline(StandardScaler(), VotingRegressor([("scaled", scaled())])),
        GridSearchCV(scaled(), {"standardscaler__with_std": [True]}, cv=2),
        GridSearchCV(VotingRegressor([("scaled", scaled())]), {}, cv=2),
        TransformedTargetRegressor(scaled(), transformer=StandardScaler()),
    ],
    ids=["pipeline", "vote", "vote of pipelines", "nested", "search", "search of a vote", "transformed"],
)
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_regressor_inside_any_learner(df, learner, routing):
    df["w"], roles = np.exp(df["x2"]), ROLES | {"weights": "w"}
    expected = model(LinearRegression(), ["x1"], roles, propensity=None).fit(df, df["y"]).att_
    with sklearn.config_context(enable_metadata_routing=routing):
        assert model(learner, ["x1"], roles, propensity=None).fit(df, df["y"]).att_ == pytest.approx(expected)


@pytest.mark.parametrize("weights", [None, "w"])
def test_stacks_and_classifier_pipelines_agree_with_routing_on_and_off(df, weights):
    df["w"] = 1 + df["unit"] % 3
    stack = StackingRegressor([("ridge", RidgeCV()), ("scaled", scaled())], cv=2)
    classifier = make_pipeline(StandardScaler(), LogisticRegression())
    fit = model(stack, ["x1"], ROLES | {"weights": weights}, propensity=classifier)
    expected = fit.fit(df, df["y"]).att_
    with sklearn.config_context(enable_metadata_routing=True):
        assert fit.fit(df, df["y"]).att_ == pytest.approx(expected)


class Spy(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.seen_ = set(X["tag"])
        return self

    def predict(self, X):
        assert not self.seen_ & set(X["tag"])
        return np.zeros(len(X))


class SpyClassifier(DummyClassifier):
    def fit(self, X, y):
        self.seen_ = set(X["tag"])
        return super().fit(X, y)

    def predict_proba(self, X):
        assert not self.seen_ & set(X["tag"])
        return super().predict_proba(X)


@pytest.mark.filterwarnings("ignore:The groups parameter")
@pytest.mark.parametrize("options", [{}, {"cluster": "tag"}, {"cv": KFold(3)}], ids=str)
def test_no_cluster_is_predicted_by_a_learner_that_saw_it(df, options):
    df["tag"] = df["unit"] // (4 if "cluster" in options else 1)
    imputer = CrossFitImputer(Spy(), ["tag"], **ROLES, **options, propensity=SpyClassifier())
    boot = ClusterBootstrap(make_pipeline(imputer), n_resamples=3, random_state=0)
    assert np.isfinite(boot.fit(df, df["y"]).effects_.draws).all(axis=None)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
def test_folds_take_a_wrappers_clusters_unless_those_cut_across_units(df):
    df["tag"], imputer = df["unit"] // 4, CrossFitImputer(Spy(), ["tag"], **ROLES, cv=2, random_state=0)
    for cluster in ("tag", ["time", "tag"]):
        assert column(ClusterRobust(make_pipeline(imputer), cluster=cluster).fit(df, df["y"]).effects_, "std_error") > 0
    fit = model(Ridge(), ["x1"])
    assert fit.fit(df, df["y"]).att_ == clone(fit).set_params(cluster="time").fit(df, df["y"]).att_


class FoldLog(DummyRegressor):
    seen = None

    def fit(self, X, y):
        FoldLog.seen.append(set(X["tag"]))
        return super().fit(X, y)


@pytest.mark.parametrize("held", ["plain", "searched", "candidate"])
def test_the_jackknife_keeps_the_folds(held):
    df = make_panel(8, 5, cohorts=(0, 4), random_state=0).assign(tag=lambda d: d["unit"])
    fit, cv = model(FoldLog(), ["tag"], propensity=None), BacktestSplit(1, **ROLES)
    if held != "plain":
        estimator, grid = (fit, {}) if held == "searched" else (DiDRegressor(**ROLES), {"imputer": [fit.imputer]})
        fit = GridSearchCV(estimator, grid, cv=cv, scoring=neg_effect_error)
    FoldLog.seen = []
    ClusterRobust(fit, method="jackknife").fit(df, df["y"])
    first, second = FoldLog.seen[:2]
    assert len(FoldLog.seen) >= 18 and all(seen <= first or seen <= second for seen in FoldLog.seen)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.EventTimeWarning")
def test_a_backtest_before_a_spell_that_ends_is_the_placebo_effect():
    df = make_panel(40, 12, cohorts=(0, 7), random_state=0).assign(on=lambda d: d["treated"] & (d["time"] < 9))
    roles, held = {"unit": "unit", "time": "time", "treatment": "on"}, (df["cohort"] == 7) & df["time"].isin([5, 6])
    fit = model(DummyRegressor(strategy="constant", constant=0.0), None, roles, inference=None, propensity=None)
    ((train, test),) = BacktestSplit(2, **roles).split(df)
    score = neg_effect_error(fit.fit(df.iloc[train], "y"), df.iloc[test], "y")
    errors = df["y"] - fit.set_params(anticipation=2).fit(df, "y").predict_counterfactual(df)
    assert -score == pytest.approx(errors[held].mean() ** 2)


def test_cross_sections_and_encoders(df):
    df["kind"] = (df["unit"] % 5).map("abcde".__getitem__)
    learner = make_pipeline(make_column_transformer((TargetEncoder(), ["kind"]), remainder="passthrough"), Ridge())
    assert np.isfinite(CrossFitImputer(learner, ["kind"], **ROLES, random_state=0).fit(df, df["y"]).predict(df)).all()
    survey = make_cross_sections(effect=2.0, random_state=0)
    found = model(Ridge(1e-3), ["x1", "x2"]).fit(survey, survey["y"]).effects_.to_frame().iloc[0]
    assert found["conf_low"] < 2 < found["conf_high"] < found["conf_low"] + 0.4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity": "logit"}, "Choose from 'auto', None"),
        ({"propensity": Ridge()}, "must be a scikit-learn classifier"),
        ({"propensity": SVC()}, "predict_proba"),
        ({"changes": "daily"}, "from_baseline"),
        ({"estimator": StandardScaler()}, "must be a scikit-learn regressor"),
        ({"estimator": Ridge}, "must be a scikit-learn regressor"),
        ({"estimator": KNeighborsRegressor(), "weights": "w"}, "sample_weight"),
        ({"propensity": None}, "ClusterBootstrap"),
    ],
    ids=str,
)
def test_refusals(df, options, message):
    imputer = CrossFitImputer(**{"estimator": Ridge(), "covariates": ["x1"]} | options, **ROLES)
    with pytest.raises(InputError, match=message):
        ClusterRobust(imputer).fit(df.assign(w=1 + df["unit"]), df["y"])
