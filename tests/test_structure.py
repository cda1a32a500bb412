"""What one pipeline promises: shortcuts are refits, Dask checks what memory checks, and nothing reads its callers."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same
from sklearn import config_context
from sklearn.base import clone, is_regressor
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FactorImputer,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
    RegressionAggregator,
    _messages,
)
from skdid._blocks import block_fit
from skdid._effects.effects import records_of
from skdid._two_stage import LeastSquaresInfluence
from skdid.datasets import make_panel
from skdid.estimators import FLEX, compare
from skdid.exceptions import DroppedRowsWarning, EventTimeWarning, SpecificationWarning
from skdid.formula import did2s
from skdid.model_selection import CovariateSelectorCV

RNG = np.random.default_rng(0)
DF = make_panel(18, 10, cohorts=(0, 0, 7), n_covariates=1, random_state=0).assign(
    cut=RNG.integers(5, size=180), count=RNG.poisson(5, 180), w=RNG.integers(1, 3, 180)
)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def errors(effects):
    return effects.to_frame()["std_error"].to_numpy()


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(
    "by",
    [ATTAggregator(horizon=2, balanced=True), DynamicAggregator(window=(0, 1), balanced=True)],
    ids=["att", "lags"],
)
def test_a_resample_keeps_the_balanced_units_of_the_fit(by, on_dask):
    model = DiDRegressor(**ROLES, cluster="cut", inference="jackknife").fit(
        dd.from_pandas(DF, 2) if on_dask else DF, "y"
    )
    assert_same(model.aggregate(by), model.aggregate(clone(by).set_params(balanced=False)))


@pytest.mark.parametrize("imputer", [None, FactorImputer(1), PoissonImputer()], ids=repr)
@pytest.mark.parametrize("column", ["did_y0", "did_weight"])
def test_a_shortcut_steps_aside_for_a_column_that_it_would_change(imputer, column):
    df = pd.concat([DF] * 9, ignore_index=True).assign(count=np.random.default_rng(0).poisson(5, 9 * 180))
    line = RegressionAggregator(["did_treated", column], rows="treated")
    model = DiDRegressor(**ROLES, weights="w", imputer=imputer, inference="jackknife").fit(df, "count")
    plain = clone(model).set_params(inference=None)
    left_out = [plain.fit(df[df["unit"] != unit], "count").aggregate(line).to_frame()["estimate"] for unit in range(18)]
    deviations = np.array(left_out) - model.aggregate(line).to_frame()["estimate"].to_numpy()
    np.testing.assert_allclose(errors(model.aggregate(line)), np.sqrt(17 / 18 * (deviations**2).sum(axis=0)), rtol=1e-6)


@pytest.mark.parametrize("method", ["gmm", "jackknife"])
def test_scores_carry_their_clusters_labels(method):
    def by_label(df):
        spread = records_of(DiDRegressor(**ROLES, inference=method).fit(df, "y").effects_)[1]
        return pd.Series(spread.root[:, 0], spread.cluster_labels).sort_index()

    df = DF.assign(unit="u" + DF["unit"].astype(str))
    pd.testing.assert_series_equal(by_label(df), by_label(df[::-1]))


def test_draws_carry_their_seeds():
    first, second = (
        records_of(ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=5, random_state=0).fit(DF, y).effects_)[1]
        for y in ("y", "count")
    )
    assert first.seeds.tolist() == second.seeds.tolist() and first.cluster_labels.tolist() == list(range(18))


@pytest.mark.parametrize("inference", ["auto", "jackknife", None])
@pytest.mark.parametrize(
    "by", [GroupAggregator("g"), RegressionAggregator(["did_treated", "g"], rows="treated")], ids=repr
)
def test_dask_checks_the_control_rows_as_memory_does(inference, by):
    df = make_panel(90, 8, cohorts=(0, 4, 6), random_state=0).assign(g=lambda d: d["unit"] // 3 % 2)
    df["y"] += 0.2 * df["g"] * df["time"]
    said = []
    for X in (df, dd.from_pandas(df, 3)):
        with pytest.warns(SpecificationWarning, match="control rows also differ") as caught:
            effects = DiDRegressor(**ROLES, inference=inference).fit(X, "y").aggregate(by)
        said.append(([str(one.message) for one in caught if one.category is SpecificationWarning], effects.notes))
    assert said[0] == said[1]


@pytest.mark.parametrize("units", [100, 10_000])
def test_the_check_on_a_large_dask_frame_reads_a_sample(monkeypatch, units):
    monkeypatch.setattr(block_fit, "_SAMPLE_ROWS", 2_400)
    monkeypatch.setattr(block_fit, "_SAMPLE_UNITS", units)
    sizes, sample = [], block_fit._sample
    monkeypatch.setattr(block_fit, "_sample", lambda *args: sizes.append(len(rows := sample(*args))) or rows)
    df = make_panel(900, 8, cohorts=(0, 4, 6), random_state=0).assign(g=lambda d: d["unit"] // 3 % 2)

    def notes(trend):
        frame = dd.from_pandas(df.assign(y=df["y"] + trend * df["g"] * df["time"]), 2)
        return " ".join(DiDRegressor(**ROLES).fit(frame, "y").aggregate(GroupAggregator("g")).notes)

    assert "control rows" not in notes(0) and 2_000 < sum(sizes) < 2_800
    with pytest.warns(SpecificationWarning):
        assert "control rows also differ by 'g'" in notes(0.5)


@pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")
def test_the_check_on_dask_respects_the_clusters_without_inference():
    df = make_panel(240, random_state=0).assign(state=lambda d: d["unit"] // 12, g=lambda d: d["state"] % 2)
    df["y"] += 0.3 * np.random.default_rng(2).normal(size=21)[df["state"]] * df["time"]
    model = DiDRegressor(**ROLES, cluster="state", inference=None).fit(dd.from_pandas(df, 2), "y")
    assert "control rows" not in repr(model.aggregate(GroupAggregator("g")))


def test_a_fit_on_shuffled_partitions_pickles():
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        model = DiDRegressor(**ROLES).fit(dd.from_pandas(DF.sort_values("time", ignore_index=True), 2), "y")
    assert_same(*(own.aggregate(GroupAggregator("w")) for own in (pickle.loads(pickle.dumps(model)), model)))


def test_later_refits_keep_the_routing_of_the_fit():
    model = ClusterRobust(make_pipeline(FunctionTransformer(), FixedEffectImputer(**ROLES)), method="jackknife")
    with config_context(enable_metadata_routing=True):
        routed = clone(model).fit(DF, DF["y"], sample_weight=DF["w"])
    assert_same(*(own.aggregate(GroupAggregator("w")) for own in (routed, model.fit(DF, DF["y"], DF["w"]))))


def test_compare_gives_errors_to_a_selector_around_an_imputer():
    selectors = {type(own).__name__: CovariateSelectorCV(own, ["x1"]) for own in (FixedEffectImputer(), DiDRegressor())}
    found = compare(DF, "y", **ROLES, estimators=selectors, by="att").to_frame()["std_error"]
    assert found.iloc[0] == pytest.approx(found.iloc[1])


@pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")
@pytest.mark.parametrize("level", ["a", "z"])
def test_a_category_with_one_absorbed_level_still_controls(level):
    df = DF.assign(kind=np.where(DF["unit"] == 0, level, np.where(DF["w"] == 1, "u", "v")))
    model = DiDRegressor(**ROLES, covariates=["kind"])
    assert model.fit(df, df["y"] + 5 * (df["kind"] == "v")).att_ == pytest.approx(model.fit(df, "y").att_)


def test_each_call_warns_once_whoever_makes_it():
    gappy = DF.assign(y=DF["y"].mask(DF.index == 1))
    for call, expected in [
        (lambda: compare(gappy, "y", **ROLES), 1),
        (lambda: joblib.Parallel()(joblib.delayed(DiDRegressor(**ROLES).fit)(gappy, "y") for _ in range(3)), 3),
    ]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        assert [one.filename for one in caught if one.category is DroppedRowsWarning] == [__file__] * expected


def test_silence_stays_in_its_thread():
    with _messages.silenced(EventTimeWarning), ThreadPoolExecutor(1) as pool:
        assert _messages.is_silenced(EventTimeWarning)
        assert not pool.submit(_messages.is_silenced, EventTimeWarning).result()


def test_did2s_sets_no_warning_filter(monkeypatch):
    before, during, fit = list(warnings.filters), [], ClusterRobust.fit
    monkeypatch.setattr(ClusterRobust, "fit", lambda *args: during.append(list(warnings.filters)) or fit(*args))
    did2s(DF, "y", "~ 0 | unit + time", "~ treated", "treated", "unit", verbose=False)
    assert during == [before]


@pytest.mark.parametrize(
    "wrap", [lambda model: model, lambda model: make_pipeline(FunctionTransformer(), model)], ids=["alone", "pipeline"]
)
def test_showing_a_model_computes_nothing(wrap, calls):
    model = DiDRegressor(**ROLES, covariates=["x1"])
    fitted, scores = wrap(model).fit(DF, DF["y"]), calls(LeastSquaresInfluence, "subtract_from")
    assert "DiDRegressor" in fitted._repr_mimebundle_()["text/html"] and not scores
    assert errors(model.effects_) > 0 and scores


@pytest.mark.parametrize("wrap", [ClusterRobust, ClusterBootstrap, CovariateSelectorCV])
def test_a_wrapper_is_what_it_wraps(wrap):
    assert is_regressor(wrap(DiDRegressor(**ROLES))) and not is_regressor(wrap(FixedEffectImputer(**ROLES)))


def test_a_fit_keeps_a_polars_frame_as_it_was():
    columns = {name: DF[name].to_numpy().copy() for name in ("unit", "time", "cohort", "y", "cut")}
    model = DiDRegressor(**ROLES).fit(pl.DataFrame(columns), "y")
    columns["cut"][:] = 0
    assert_same(*(fit.aggregate(GroupAggregator("cut")) for fit in (model, clone(model).fit(DF, "y"))))


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": Ridge(), "cv": KFold(3, shuffle=True)},
        {"estimator": StackingRegressor([("ridge", Ridge())], cv=KFold(2, shuffle=True))},
        {
            "estimator": GridSearchCV(
                Ridge(), {"alpha": np.geomspace(1, 99, 9)}, cv=RepeatedKFold(n_splits=2, n_repeats=1)
            )
        },
    ],
    ids=["folds", "stack", "search"],
)
def test_the_seed_reaches_every_splitter(options):
    imputer = CrossFitImputer(**{"cv": 2} | options, covariates=["x1"], propensity=None, random_state=0, **ROLES)
    np.testing.assert_array_equal(imputer.fit(DF, "y").predict(DF), imputer.fit(DF, "y").predict(DF))


def test_weights_reach_a_default_regressor_and_a_final_pipeline():
    def y0(learner):
        imputer = CrossFitImputer(learner, ["x1"], weights="w", propensity=None, cv=2, random_state=0, **ROLES)
        return imputer.fit(DF, "y").predict(DF)

    np.testing.assert_allclose(y0(TransformedTargetRegressor()), y0(LinearRegression()))
    finals = make_pipeline(StandardScaler(), LinearRegression()), LinearRegression()
    np.testing.assert_allclose(*(y0(StackingRegressor([("ridge", Ridge())], final, cv=2)) for final in finals))


def test_refits_run_on_a_backend_that_has_no_generators():
    model = ClusterBootstrap(FLEX(**ROLES), n_resamples=3, random_state=0)
    with joblib.parallel_config(backend="multiprocessing"):
        found = clone(model).fit(DF, "y").effects_
    assert_same(found, model.fit(DF, "y").effects_)
