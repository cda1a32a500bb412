"""The forward selection of covariates."""

import numpy as np
import pytest
from dense import ROLES, assert_same, random_panel
from scipy import stats
from sklearn.base import clone
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    FactorImputer,
    FixedEffectImputer,
    LogitImputer,
    MatrixCompletionImputer,
    PoissonImputer,
)
from skdid.base import BaseImputer
from skdid.datasets import make_panel
from skdid.exceptions import InputError, SpecificationWarning
from skdid.model_selection import CovariateSelectorCV, PlaceboSplit, UntreatedKFold


def weakly_confounded():
    rng, df = np.random.default_rng(0), make_panel(60, 6, cohorts=(0, 3, 5), effect=1.0, random_state=0)
    df["weak"] = rng.normal(size=len(df)) + 0.4 * df["time"] * (df["cohort"] > 0)
    return df.assign(noise=rng.normal(size=len(df)), kind=rng.choice(list("abcdef"), len(df)), state=df["unit"] // 2)


def test_an_imbalanced_candidate_is_kept_and_shown():
    df = weakly_confounded().assign(w=lambda d: 1 + d["unit"] % 3, year=lambda d: d["time"] / 3)
    model = DiDRegressor(**ROLES, cluster="state")
    selector = CovariateSelectorCV(model, ["noise", "weak", "kind", "year"]).fit(df, df["y"], df["w"])
    assert selector.selected_ == selector.best_estimator_.covariates == ["weak"] and selector.imbalance_["year"] == 0
    for name in ("noise", "weak"):
        own = clone(model).fit(df, df[name], df["w"]).effects_.to_frame()["statistic"].item()
        assert selector.imbalance_[name] == pytest.approx(own)
    p = min(clone(model).fit(df, df["kind"] == k, df["w"]).effects_.to_frame()["p_value"].item() for k in "abcdef")
    assert abs(selector.imbalance_["kind"]) == pytest.approx(stats.norm.isf(min(6 * p, 1) / 2))
    bars = selector.plot().figure.axes[-1]
    assert bars.texts[-1].get_text() == "weak, kept"
    assert sorted(bar.get_width() for bar in bars.patches) == sorted(selector.imbalance_.abs())
    assert selector.set_params(keep_imbalanced=False).fit(df, df["y"], df["w"]).selected_ == []


def test_a_copy_of_a_covariate_in_the_model_is_not_imbalanced():
    df = weakly_confounded().assign(weak=lambda d: d["weak"] - d["weak"].mean(), twin=lambda d: d["weak"])
    selector = CovariateSelectorCV(DiDRegressor(**ROLES, covariates=["weak"]), ["twin"]).fit(df, df["y"])
    assert selector.selected_ == [] and selector.imbalance_["twin"] == 0


def with_traits(n_units=300):
    rng = np.random.default_rng(0)
    z, other = rng.normal(size=(2, n_units))
    cohorts = np.where(rng.random(n_units) < 1 / (1 + np.exp(-z)), rng.choice([4, 6], n_units), 0)
    df = make_panel(n_units, 7, cohorts=cohorts, effect=1.0, n_covariates=1, random_state=0)
    return df.assign(z=z.repeat(7), other=other.repeat(7), side=np.where(z > 0, "high", "low").repeat(7))


@pytest.mark.parametrize("name", ["z", "side"])
@pytest.mark.parametrize("strength", [0.0, 0.4], ids=["by imbalance", "by prediction"])
def test_a_constant_candidate_enters_with_a_slope_by_period(name, strength):
    df = with_traits()
    y, own = df["y"] + strength * df["z"] * df["time"], {"did_cohort": ["x1"]}
    fast, slow = (
        CovariateSelectorCV(
            make_pipeline(*steps, FixedEffectImputer(**ROLES, slopes=own)),
            ["other", name],
            cv=3,
            keep_imbalanced=not strength,
        ).fit(df, y)
        for steps in ([], [FunctionTransformer()])
    )
    assert fast.selected_ == slow.selected_ == [name]
    assert fast.att_ == pytest.approx(DiDRegressor(**ROLES, slopes=own | {"time": [name]}).fit(df, y).att_)
    np.testing.assert_allclose(fast.cv_results_["mean_test_score"], slow.cv_results_["mean_test_score"], atol=1e-9)


def test_bootstrap_counts_candidates_that_enter_by_slopes():
    df = with_traits()
    selector = CovariateSelectorCV(DiDRegressor(**ROLES), ["z"], cv=2)
    assert ClusterBootstrap(selector, n_resamples=3, random_state=0).fit(df, df["y"]).selection_frequencies_["z"] == 1


@pytest.mark.parametrize("name", ["adopts", "after"])
def test_a_candidate_that_marks_the_treated_is_set_aside(df, name):
    df = df.assign(adopts=df["cohort"] > 0, after=df["treated"] * df["x2"] ** 2)
    with pytest.warns(SpecificationWarning, match=f"set aside '{name}'"):
        selector = CovariateSelectorCV(DiDRegressor(**ROLES), [name]).fit(df, df["y"])
    assert selector.selected_ == [] and selector.att_ == DiDRegressor(**ROLES).fit(df, df["y"]).att_


class OwnRegression(BaseImputer):
    def __init__(self, *, covariates=None, **roles):
        super().__init__(**roles)
        self.covariates = covariates

    def fit_controls(self, controls, y):
        self.model_ = Ridge().fit(controls[["time", *(self.covariates or [])]], y)

    def impute(self, rows):
        return self.model_.predict(rows[self.model_.feature_names_in_])


@pytest.mark.parametrize(
    "imputer",
    [
        FixedEffectImputer(),
        PoissonImputer(),
        LogitImputer(),
        FactorImputer(1, min_periods=8),
        MatrixCompletionImputer(0.01, min_periods=3),
        CrossFitImputer(Ridge(), cv=2, propensity=None),
        OwnRegression(),
    ],
    ids=lambda imputer: type(imputer).__name__,
)
@pytest.mark.parametrize("in_imputer", [False, True])
def test_selector_serves_every_imputer_that_takes_covariates(imputer, in_imputer):
    df = make_panel(40, 12, cohorts=(0, 0, 10), n_covariates=2, noise=0.2, random_state=0)
    df = df.assign(noise=np.random.default_rng(1).normal(size=len(df)), y=1 / (1 + np.exp(1 - df["y"] / 3)))
    model = DiDRegressor(**ROLES, imputer=clone(imputer), inference=None)
    model.set_params(**{"imputer__covariates" if in_imputer else "covariates": ["x2"]})
    selector = CovariateSelectorCV(model, ["noise", "x1"], cv=3).fit(df, df["y"])
    assert selector.selected_ == ["x1"] and selector.best_estimator_.imputer_.covariates == ["x2", "x1"]


def test_feature_selectors_are_pointed_to_ours(df):
    search = SequentialFeatureSelector(DiDRegressor(**ROLES), n_features_to_select=1, cv=PlaceboSplit(**ROLES))
    with pytest.raises(InputError, match="CovariateSelectorCV"):
        search.fit(df, df["y"])


quiet = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")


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


@pytest.mark.parametrize("parameter", ["covariates", "slopes"])
@pytest.mark.parametrize("wrap", [False, True])
def test_a_selector_never_picks_the_cluster(df, parameter, wrap):
    data = df[[*ROLES.values(), "x1"]].assign(state=df["unit"] // 2)

    def fit(columns):
        options = {
            **ROLES,
            "fixed_effects": ["time"],
            parameter: columns if parameter == "covariates" else {"time": columns},
        }
        model = (
            ClusterRobust(DiDRegressor(**options), cluster="state")
            if wrap
            else DiDRegressor(**options, cluster="state")
        )
        return model.fit(data, df["y"]).effects_

    for selector in (lambda X: X.columns, lambda X: np.ones(X.shape[1], bool)):
        assert_same(fit(selector), fit(["x1"]))
