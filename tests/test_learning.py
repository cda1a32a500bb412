"""Splitters, selection, learners and the Poisson model."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from benchmarks.workloads import nonlinear
from dense import ROLES, random_panel
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, RandomizedSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    FixedEffectImputer,
    PoissonImputer,
)
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, NotIdentifiedError
from skdid.model_selection import CovariateSelectorCV, PlaceboSplit, UntreatedKFold

quiet = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
IMPUTERS = [FixedEffectImputer(**ROLES), PoissonImputer(**ROLES), CrossFitImputer(Ridge(), **ROLES, random_state=0)]


@pytest.mark.parametrize("splitter", [UntreatedKFold, PlaceboSplit])
@pytest.mark.parametrize("model", [{}, {"slopes": {"unit": ["time"]}, "covariates": ["kind"]}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_folds_hold_whole_imputable_control_cells(splitter, model, seed):
    df = random_panel(seed, n_units=40, keep=0.4, repeats=2)
    control = ((df["cohort"] == 0) | (df["time"] < df["cohort"] - 1)).to_numpy()
    folds = list(
        splitter(3, **ROLES, **model, anticipation=1, min_train_periods=2, random_state=seed).split(df, df["y"])
    )
    cell, W = df["unit"] * 10 + df["time"], dense.design(df, **model)
    for train, test in folds:
        assert sorted([*train, *test]) == list(range(len(df))) and control[test].all()
        assert not set(cell[train]) & set(cell[test])
        training = control & np.isin(np.arange(len(df)), train)
        assert dense.identified(W, training)[test].all()
        assert df[training].groupby("unit")["time"].nunique()[df["unit"][test]].min() >= 2
    assert len(folds) == 3 and not pd.Series(np.concatenate([test for _, test in folds])).duplicated().any()


def test_k_folds_cover_the_controls_and_placebos_take_the_last_periods(df):
    tests = [test for _, test in UntreatedKFold(**ROLES, random_state=0).split(df)]
    assert (
        sorted(np.concatenate(tests)) == list(np.flatnonzero(~df["treated"]))
        and np.ptp([len(test) for test in tests]) <= 1
    )
    for _, test in PlaceboSplit(**ROLES, horizon=2, random_state=0).split(df):
        assert set(df["cohort"][test].replace(0, 9) - df["time"][test]) == {1, 2}


@pytest.mark.parametrize("splitter", [UntreatedKFold, PlaceboSplit])
def test_copies_stay_on_one_side(df, splitter):
    twice = pd.concat([df, df.assign(unit=df["unit"] + 100)], ignore_index=True).assign(
        did_source_unit=lambda d: d["unit"] % 100
    )
    for _, test in splitter(**ROLES, random_state=0).split(twice):
        assert set(test[test < len(df)] + len(df)) == set(test[test >= len(df)])


@pytest.mark.parametrize("imputer", IMPUTERS, ids=lambda x: type(x).__name__)
def test_treated_outcomes_reach_no_score_selection_or_y0(df, imputer):
    def results(y):
        pipe = make_pipeline(clone(imputer).set_params(covariates=["x1"]), ATTAggregator())
        scores = cross_val_score(pipe, df, y, cv=UntreatedKFold(3, **ROLES, random_state=0), error_score="raise")
        path = CovariateSelectorCV(pipe, ["x2"], cv=2).fit(df, y).cv_results_["mean_test_score"]
        return np.concatenate([scores, path, pipe.fit_transform(df, y)["did_y0"]])

    y = np.exp(df["y"] / 3)
    np.testing.assert_array_equal(results(y), results(y.mask(df["treated"], 1e9)))


@pytest.mark.parametrize("search", [GridSearchCV, lambda *a, **k: RandomizedSearchCV(*a, n_iter=2, **k)])
@pytest.mark.filterwarnings("error")
def test_searches(df, search):
    roles = {"unit": "unit", "time": "time", "treatment": "treated"}
    found = search(
        DiDRegressor(**roles),
        {"covariates": [None, ["x1"]]},
        cv=UntreatedKFold(**roles, random_state=0),
        error_score="raise",
    )
    assert found.fit(df, df["y"]).best_params_ == {"covariates": ["x1"]}
    assert "chosen" in repr(ClusterRobust(found).fit(df, df["y"]).effects_)


@quiet
@pytest.mark.parametrize(
    "model",
    [DiDRegressor(**ROLES), make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator())],
    ids=["regressor", "pipeline"],
)
def test_ordinary_splitters_meet_the_rule_on_scores(df, model):
    with pytest.raises(NotIdentifiedError, match="UntreatedKFold"):
        cross_val_score(model, df, df["y"], cv=GroupKFold(), groups=df["unit"], error_score="raise")
    model = clone(model).set_params(
        **{
            name: ["x1"]
            for name in model.get_params()
            if name.endswith(("_covariates", "covariates")) and "frozen" not in name
        }
    )
    gaps = df.assign(x1=df["x1"].mask(df.index == 0))
    with pytest.warns(DroppedRowsWarning, match="1 row with missing"):
        assert model.fit(df, df["y"]).score(gaps, df["y"]) == model.score(df[1:], df["y"][1:])


def test_scoring_unfitted_treated_rows_warns(df):
    held = df["treated"] & (df["unit"] < 8)
    with pytest.warns(InferenceWarning, match="selects on the effect"):
        DiDRegressor(**ROLES).fit(df[~held], df["y"][~held]).score(df[held], df["y"][held])


def confounded(seed, n_units=500, n_noise=15):
    rng, df = (
        np.random.default_rng(seed),
        make_panel(n_units, 6, cohorts=(0, 3, 5), effect=1.0, n_covariates=1, random_state=seed),
    )
    df["confounder"] = rng.normal(size=len(df)) + 0.1 * df["time"] * (df["cohort"] > 0)
    return df.assign(
        y=df["y"] + 0.5 * df["confounder"], **{f"noise{k}": rng.normal(size=len(df)) for k in range(n_noise)}
    )


def test_selector_finds_the_real_covariates():
    candidates = ["x1", "confounder", *(f"noise{k}" for k in range(15))]
    chosen = [
        CovariateSelectorCV(DiDRegressor(**ROLES), candidates).fit(df, df["y"]).selected_
        for df in map(confounded, range(20))
    ]
    assert np.mean([{"x1", "confounder"} <= set(names) and len(names) <= 4 for names in chosen]) >= 0.9


@quiet
@pytest.mark.parametrize("weights", [None, "w"])
def test_gram_search_equals_plain_refits(weights):
    df = random_panel(0, n_units=60).assign(twin=lambda d: 2 * d["x1"], flat=lambda d: d["unit"] / 3)
    df = df.assign(
        y=df["y"] + (df["kind"] == "b") + df["cut"] / 4,
        cut=df["cut"].mask(df.index % 31 == 0),
        rare=1.0 * (df.index == 9),
    )
    imputer, candidates = (
        FixedEffectImputer(**ROLES, covariates=["x2"], slopes={"region": ["time"]}),
        ["x1", "x2", "kind", "cut", "flat", "rare"],
    )
    cv = UntreatedKFold(**ROLES, random_state=0)
    steps = ([], [FunctionTransformer()])
    fast, slow = (
        CovariateSelectorCV(make_pipeline(*s, imputer, ATTAggregator()), candidates, cv=cv).fit(
            df, df["y"], df.get(weights)
        )
        for s in steps
    )
    assert fast.selected_ == slow.selected_ and set(fast.selected_) == {"x1", "kind", "cut"}
    np.testing.assert_allclose(fast.cv_results_["mean_test_score"], slow.cv_results_["mean_test_score"], atol=1e-9)
    assert fast.best_estimator_[0].covariates == ["x2", *fast.selected_]
    assert fast.effects_.to_frame()["estimate"].item() == fast.att_ and fast.plot().get_legend()


def test_bootstrap_repeats_the_selection():
    df = confounded(0, n_units=60, n_noise=2)
    selector = CovariateSelectorCV(DiDRegressor(**ROLES), ["x1", "noise0", "noise1"])
    boot = ClusterBootstrap(selector, n_resamples=12, random_state=0).fit(df, df["y"] + df["x1"])
    assert boot.selection_frequencies_["x1"] == 1 > boot.selection_frequencies_["noise0"]
    assert "not uniformly valid" in repr(boot.effects_)


def test_boosting_removes_the_bias_of_a_linear_model():
    df = nonlinear(0)
    linear = DiDRegressor(**ROLES, slopes={"time": ["z1", "z2"]}).fit(df, df["y"]).att_
    pipe = make_pipeline(
        CrossFitImputer(HistGradientBoostingRegressor(), ["z1", "z2"], **ROLES, random_state=0), ATTAggregator()
    )
    assert abs(pipe.fit(df, df["y"])[-1].effects_.to_frame()["estimate"].item() - 1) < 0.15 * (linear - 1)


def counts(seed, n_units=30):
    df = random_panel(seed, n_units=n_units, keep=1)
    return df.assign(
        y=np.random.default_rng(seed).poisson(np.exp(1.5 + np.sin(df["unit"]) + 0.3 * df["x1"] + 0.4 * df["d"]))
    )


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_poisson_matches_a_glm_and_its_derivatives(scale):
    df = counts(0)
    W, d = dense.design(df, covariates=["x1"])[:, np.r_[1:31, 32:39]], df["d"].to_numpy()

    def effect(w):
        y0 = np.exp(
            W @ sm.GLM(df["y"][~d], W[~d], sm.families.Poisson(), var_weights=w[~d]).fit(tol=1e-13).params.to_numpy()
        )
        return (w * d) @ df["y"] / ((w * d) @ y0) if scale == "ratio" else np.average(df["y"] - y0, weights=w * d)

    w, cuts = df["w"].to_numpy(), [1e-4 * (df["cut"] == cut).to_numpy() for cut in range(9)]
    scores = np.array([(effect(w * (1 + step)) - effect(w * (1 - step))) / 2e-4 for step in cuts])
    pipe = make_pipeline(PoissonImputer(**ROLES, covariates=["x1"], weights="w"), ATTAggregator(scale=scale))
    dense.assert_matches(ClusterRobust(pipe, cluster="cut").fit(df, df["y"]).effects_, effect(w), scores @ scores, 1e-6)


@quiet
def test_poisson_errors_agree_with_the_bootstrap():
    df, pipe = counts(1, n_units=150), make_pipeline(PoissonImputer(**ROLES))
    robust, boot = (
        wrapper.fit(df, df["y"]).effects_
        for wrapper in (ClusterRobust(pipe), ClusterBootstrap(pipe, n_resamples=150, random_state=0))
    )
    np.testing.assert_allclose(dense.table(boot), dense.table(robust), rtol=0.15)


@pytest.mark.parametrize("by", ["unit", "covariate"])
def test_poisson_separation(by):
    df = counts(2)
    unit = df["unit"][df["d"]].iloc[0]
    hit = df["unit"] == unit if by == "unit" else df.index % 9 == 0
    df = df.assign(y=(df["y"] + 1).mask(hit & ~df["d"], 0), z=df["x2"] + hit * df["w"] * (by == "covariate"))
    imputer = PoissonImputer(**ROLES, covariates=["x2", "z"])
    with pytest.warns(DroppedRowsWarning, match="separation|prediction is NaN"):
        y0 = imputer.fit(df, df["y"]).predict(df)
    np.testing.assert_array_equal(np.isnan(y0), hit)
    np.testing.assert_allclose(y0[~hit], imputer.fit(df[~hit], df["y"][~hit]).predict(df[~hit]), rtol=1e-7)
