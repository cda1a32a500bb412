"""Pipelines inside wrappers, what a fit keeps, and what a resample keeps of its fit."""

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from dense import ROLES, assert_same, random_panel
from parts import UnitMedianImputer
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
    RegressionAggregator,
    report,
)
from skdid.datasets import make_panel
from skdid.diagnostics import permutation_test
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, OneStageFeatures
from skdid.exceptions import FewClustersWarning, InputError
from skdid.model_selection import CovariateSelectorCV, UntreatedKFold

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
WRAPPERS = {
    "gmm": ClusterRobust,
    "jackknife": lambda model: ClusterRobust(model, method="jackknife"),
    "pairs": lambda model: ClusterBootstrap(model, n_resamples=6, random_state=0),
}
wrappers = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@pytest.fixture
def df():
    return make_panel(20, 6, cohorts=(0, 3, 5), n_covariates=2, random_state=0)


class Lag(TransformerMixin, BaseEstimator):
    """Someone else's step, with a parameter that is named like one of skdid's."""

    def __init__(self, unit="unit"):
        self.unit = unit

    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def transform(self, X):
        return X.assign(lag=X.groupby(self.unit)["treated"].shift(fill_value=False))


@wrappers
def test_nesting_pipelines_changes_nothing(df, wrap):
    first, imputer, lag, last = Lag(), FixedEffectImputer(**ROLES), Lag(), RegressionAggregator(["did_treated", "lag"])
    expected = wrap(make_pipeline(imputer, last)).fit(Lag().transform(df), "y").effects_
    for steps in [
        (imputer, make_pipeline(lag, make_pipeline(last))),
        (make_pipeline(make_pipeline(first), imputer), last),
        (make_pipeline(imputer, lag, last), "passthrough"),
    ]:
        assert_same(wrap(make_pipeline(*steps)).fit(df, df["y"]).effects_, expected)


def test_every_reader_finds_a_nested_aggregator(df):
    pipe = make_pipeline(FixedEffectImputer(**ROLES), make_pipeline(ATTAggregator(horizon=1))).fit(df, df["y"])
    wanted = pipe[-1][-1].effects_.to_frame()["estimate"].item()
    assert permutation_test(pipe, df, df["y"], n_permutations=1).statistic == pytest.approx(wanted)
    assert float(report.table([pipe], digits=9).to_frame().iloc[0, 0]) == pytest.approx(wanted)
    selector = CovariateSelectorCV(pipe, ["z"]).fit(df.assign(z=0.0), df["y"])
    assert selector.effects_.to_frame()["estimate"].item() == pytest.approx(wanted)


@wrappers
def test_steps_that_cannot_be_served_are_named(df, wrap):
    imputer, fitted = (
        FixedEffectImputer(**ROLES),
        make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator()).fit(df, "y"),
    )
    doubling = FunctionTransformer(lambda X: X.assign(x1=2 * X["x1"]))
    for model, named in [
        (FrozenEstimator(fitted), "FrozenEstimator"),
        (make_pipeline(FrozenEstimator(fitted[0]), ATTAggregator()), "FrozenEstimator"),
        (make_pipeline(imputer, FrozenEstimator(fitted[1])), "FrozenEstimator"),
        (make_pipeline(imputer, make_union(ATTAggregator())), "FeatureUnion"),
        (make_pipeline(make_union(imputer)), "FeatureUnion"),
        (make_pipeline(imputer, FunctionTransformer(lambda X: X[["x1"]]), Ridge()), "Ridge"),
        (make_pipeline(imputer, RegressionAggregator("x1"), doubling), "changed 'x1'"),
        (make_pipeline(Lag(), Ridge()), "holds no skdid"),
    ]:
        with pytest.raises(InputError, match=named):
            wrap(model).fit(df, df["y"])


@wrappers
def test_a_frozen_step_before_the_imputer_works(df, wrap):
    pipes = (make_pipeline(step, FixedEffectImputer(**ROLES)) for step in (FrozenEstimator(Lag().fit(df)), Lag()))
    assert_same(*(wrap(pipe).fit(df, df["y"]).effects_ for pipe in pipes))


@pytest.mark.parametrize("wrap", [*WRAPPERS.values(), lambda model: CovariateSelectorCV(model, ["z"], cv=2)])
@pytest.mark.parametrize("model", [DiDRegressor(**ROLES), make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator())])
def test_routed_weights_reach_every_score(df, wrap, model):
    options = {"cv": UntreatedKFold(4, **ROLES, random_state=0), "params": {"sample_weight": 1.0 + df["unit"] ** 2}}
    with sklearn.config_context(enable_metadata_routing=True):
        # scikit-learn 1.6 wants a bare pipeline to ask for the weights itself.
        bare = clone(model).set_score_request(sample_weight=True)
        found, wanted = (
            cross_validate(own, df.assign(z=0.0), df["y"], error_score="raise", **options)["test_score"]
            for own in (wrap(model), bare)
        )
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(("output", "kind"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame)])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
def test_set_output_with_and_without_unused_columns(df, output, kind, frame):
    pipe = make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator())
    expected = pipe.fit(df, df["y"]).predict(df)
    out = clone(pipe.set_output(transform=output)).fit(frame(df), df["y"]).transform(frame(df.drop(columns="y")))
    assert isinstance(out, kind) and "y" not in out.columns
    np.testing.assert_allclose(out["did_y0"], expected)
    with sklearn.config_context(transform_output=output):
        assert isinstance(FixedEffectImputer(**ROLES).fit_transform(frame(df), df["y"]), kind)


@wrappers
@pytest.mark.parametrize("imputer", [FixedEffectImputer, PoissonImputer])
def test_a_read_only_cache_changes_nothing(df, wrap, imputer, tmp_path):
    y, steps = np.exp(df["y"] / 3).mask(df.index == 3), (imputer(**ROLES, covariates=["x1"]), DynamicAggregator())
    expected = wrap(make_pipeline(*steps)).fit(df, y).effects_
    for _ in range(2):
        memory = joblib.Memory(tmp_path, mmap_mode="r", verbose=0)
        assert_same(wrap(make_pipeline(*steps, memory=memory)).fit(df, y).effects_, expected)
    assert len(list(tmp_path.rglob("output.pkl"))) == 1


MODELS = [
    FixedEffectImputer(**ROLES),
    CrossFitImputer(Ridge(), ["x1"], **ROLES, random_state=0),
    DiDRegressor(**ROLES),
    ClusterRobust(DiDRegressor(**ROLES)),
    ClusterBootstrap(TWFE(**ROLES), n_resamples=3, random_state=0),
    CovariateSelectorCV(DiDRegressor(**ROLES), ["x1"]),
    FLEX(**ROLES),
    CallawaySantAnna(**ROLES),
    OneStageFeatures(**ROLES),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_fit_that_fails_changes_nothing(df, model):
    model, one_cohort = clone(model), df[df["cohort"] == 3]
    with pytest.raises(ValueError):
        model.fit(one_cohort, one_cohort["y"])
    with pytest.raises(NotFittedError):
        sklearn.utils.validation.check_is_fitted(model)
    before = dict(vars(model.fit(df, df["y"])))
    with pytest.raises(ValueError):
        model.fit(one_cohort, one_cohort["y"])
    assert vars(model).keys() == before.keys() and all(vars(model)[name] is value for name, value in before.items())


@pytest.mark.parametrize(
    "model",
    [
        DiDRegressor(**ROLES, imputer=UnitMedianImputer()),
        ClusterRobust(PoissonImputer(**ROLES), method="jackknife"),
        ClusterBootstrap(CovariateSelectorCV(DiDRegressor(**ROLES), ["x1"], cv=2), n_resamples=3, random_state=0),
    ],
    ids=["regressor", "panel refits", "frame refits"],
)
def test_nothing_fitted_aliases_the_callers_arrays(df, model):
    df, y, weights = df.assign(half=df["unit"] % 2), np.exp(df["y"].to_numpy() / 3), 1.0 + df["unit"].to_numpy()
    first, second = (clone(model).fit(df, y, sample_weight=weights) for _ in range(2))
    expected = first.aggregate(GroupAggregator("half"))
    y[:], weights[:], df.loc[:, ["half", "x1"]] = 1.0, 1.0, 0
    assert_same(second.aggregate(GroupAggregator("half")), expected)


def draws(model, df, **options):
    return ClusterBootstrap(model, n_resamples=12, random_state=0, **options).fit(df, df["y"]).effects_.draws


def alone(model):
    return model


def after_a_step(model):
    return make_pipeline(FunctionTransformer(), model)


def in_a_search(model):
    def whole(X, y=None, groups=None):
        yield np.arange(len(X)), np.arange(len(X))

    cv = type("Whole", (), {"split": staticmethod(whole), "get_n_splits": staticmethod(lambda *_, **__: 1)})()
    return GridSearchCV(model, {}, cv=cv, scoring=lambda *_: 0.0, error_score="raise")


@pytest.mark.parametrize("hold", [alone, after_a_step, in_a_search])
def test_the_unit_as_a_covariate_stays_a_category(df, hold):
    df = df.assign(y=df["y"] + 5 * (df["cohort"] > 0), unit="s" + df["unit"].astype(str))
    as_covariate = TWFE(**ROLES, fixed_effects=["time"], covariates=["unit"])
    np.testing.assert_allclose(draws(hold(as_covariate), df), draws(TWFE(**ROLES), df))


@pytest.mark.parametrize("hold", [alone, after_a_step])
@pytest.mark.parametrize(("rare", "kind"), [("2.5", float), ("other", "category")])
def test_text_keeps_its_reading_in_a_draw_without_the_value_that_decided_it(df, hold, rare, kind):
    text = pd.Series(np.random.default_rng(0).choice(["1", "2", "7"], len(df))).mask(df.index == 0, rare)
    text, model = text.replace("7", "7.5") if kind == "category" else text, hold(TWFE(**ROLES, covariates=["x"]))
    np.testing.assert_allclose(draws(model, df.assign(x=text)), draws(model, df.assign(x=text.astype(kind))))


@pytest.mark.parametrize("hold", [alone, after_a_step])
def test_a_draw_keeps_the_calendar(hold):
    """Only unit 0 is seen in period 4, so a draw without it must not take every second month for the frequency."""
    df = make_panel(12, 9, cohorts=(0, 5), random_state=0).query("time % 2 == 1 or (time == 4 and unit == 0)")
    months = pd.Series(pd.date_range("2020-01", periods=9, freq="MS"), range(1, 10))
    dated = df.assign(time=df["time"].map(months), cohort=df["cohort"].map(months))
    pipe = hold(make_pipeline(UnitMedianImputer(**ROLES), DynamicAggregator()))
    pd.testing.assert_frame_equal(draws(pipe, dated), draws(pipe, df))
    assert draws(pipe, dated)[4].notna().all()


class FoldSpy(RegressorMixin, BaseEstimator):
    training_sets = ()

    def fit(self, X, y):
        FoldSpy.training_sets += (frozenset(X["tag"]),)
        return self

    def predict(self, X):
        return np.zeros(len(X))


@pytest.mark.parametrize("wrap", list(WRAPPERS.values())[1:], ids=list(WRAPPERS)[1:])
@pytest.mark.parametrize("hold", [alone, after_a_step])
def test_resamples_keep_the_folds(df, wrap, hold, monkeypatch):
    monkeypatch.setattr(FoldSpy, "training_sets", ())
    wrap(hold(CrossFitImputer(FoldSpy(), ["tag"], **ROLES, cv=2))).fit(df.assign(tag=df["unit"]), df["y"])
    first, second, *later = FoldSpy.training_sets
    assert not first & second and later and all(own <= first or own <= second for own in later)


def test_a_role_that_an_earlier_step_makes_is_made_again(df):
    def add_weights(X):
        return X.assign(w=np.exp(X["x1"] / X["x1"].std()))

    df, model = df.assign(state=df["unit"] // 4), DiDRegressor(**ROLES, weights="w")
    wrapper = ClusterRobust(make_pipeline(FunctionTransformer(add_weights), model), cluster="state", method="jackknife")
    found = wrapper.fit(df, df["y"]).effects_.to_frame().iloc[0]
    left_out = np.array([model.fit(add_weights(df[df["state"] != state]), "y").att_ for state in range(5)])
    assert found["std_error"] == pytest.approx(np.sqrt(4 / 5 * ((left_out - found["estimate"]) ** 2).sum()))


def test_a_resample_without_a_reference_is_lost_for_the_event_study_alone():
    df = make_panel(12, 7, cohorts=[6] + [4] * 5 + [0] * 6, random_state=0)
    boot = ClusterBootstrap(TWFE(**ROLES, reference=(-1, -5)), n_resamples=12, random_state=0).fit(df, "y")
    with pytest.warns(FewClustersWarning, match="Draws lost"):
        lost = boot.aggregate("dynamic").draws[0].isna()
    assert boot.effects_.draws.notna().all(axis=None) and 0 < lost.sum() < 12


def test_refits_that_fail_are_counted_with_their_reason():
    class Picky(UnitMedianImputer):
        def fit_controls(self, controls, y):
            if not (controls["state"] == 0).any():
                raise ValueError("state 0 is needed")
            super().fit_controls(controls, y)

    df = random_panel(0)
    effects = ClusterBootstrap(Picky(**ROLES), cluster="state", n_resamples=12, random_state=0).fit(df, "y").effects_
    n_lost = effects.draws["ATT"].isna().sum()
    assert 1 < n_lost < 12 and f"{n_lost} resamples could not be estimated. The first said: state 0" in " ".join(
        effects.notes
    )
