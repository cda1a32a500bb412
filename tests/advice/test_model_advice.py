"""Each message of the GLMs, FLEX, Dask and cross-fitting that recommends a call is triggered, and followed."""

import ast
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same, random_panel
from parts import RunAggregator
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupShuffleSplit, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC

from skdid import CrossFitImputer, DiDRegressor, GroupAggregator, LogitImputer, PoissonImputer
from skdid._blocks import leave_one_out as jackknife
from skdid._blocks import text
from skdid._blocks.dask import routing
from skdid.datasets import make_panel
from skdid.estimators import FLEX
from skdid.exceptions import (
    DroppedRowsWarning,
    InferenceWarning,
    InputError,
    InputWarning,
    NotIdentifiedError,
    OverlapWarning,
    SpecificationWarning,
    TooLargeError,
)

# So a call that follows the advice fails if it draws a warning.
pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "ignore::skdid.exceptions.FewClustersWarning"),
    pytest.mark.usefixtures("one_thread"),
]


@pytest.fixture
def df():
    df = random_panel(0, n_units=60, keep=1)
    return df.assign(count=np.random.default_rng(0).poisson(20 + 5 * df["d"]), old=df["unit"] % 2)


def did(**options):
    return DiDRegressor(**ROLES, **options)


def flex(**options):
    return FLEX(**ROLES, **options)


def said(category, call, *arguments, **options):
    """The message of the error or the first warning, which is an error here."""
    with pytest.raises(category) as caught:
        call(*arguments, **options)
    return str(caught.value)


def options_in(message, *names):
    """The values that the message gives those parameters."""
    return {name: ast.literal_eval(re.search(rf"\b{name}=(\[.*\]|'\w+'|True|False)", message)[1]) for name in names}


def estimates(effects):
    return effects.to_frame()["estimate"]


def coin_flips(n_units=400):
    df = random_panel(0, n_units=n_units, keep=1)
    return df.assign(y=np.random.default_rng(0).random(len(df)) < 0.2 + 0.1 * df["d"])


# Poisson and logit


@pytest.mark.parametrize(
    ("model", "effects"),
    [
        (did(imputer=LogitImputer(), covariates=["kind"]), ["did_cohort", "time"]),
        (did(imputer=LogitImputer(), fixed_effects=["unit", ("region", "time")]), ["did_cohort", ("region", "time")]),
        (flex(family="logit", fixed_effects=["unit", "time", "cut"]), ["did_cohort", "time", "cut"]),
        (flex(family="logit", cells="unit"), ["did_cohort", "time"]),
    ],
)
def test_a_biased_logit_gets_coarser_effects_and_keeps_its_others(model, effects):
    df = coin_flips()
    message = said(SpecificationWarning, clone(model).fit, df, "y")
    advice = options_in(message, "fixed_effects", *["cells"] * ("cells=" in message))
    assert advice["fixed_effects"] == effects
    assert clone(model).set_params(**advice).fit(df, "y").att_ == pytest.approx(0.1, abs=0.07)


def test_a_logit_whose_cohorts_are_too_small_is_sent_to_a_linear_model():
    df = coin_flips(20)
    message = said(SpecificationWarning, did(imputer=LogitImputer()).fit, df, "y")
    assert "linear model" in message and "did_cohort" not in message
    assert np.isfinite(did().fit(df, "y").att_)


def test_successes_become_a_ratio_weighted_by_trials(df):
    assert "trials as weights" in said(InputError, did(imputer=LogitImputer()).fit, df, "count")
    model = did(imputer=LogitImputer(), weights="trials").fit(df.assign(trials=100), df["count"] / 100)
    assert model.att_ == pytest.approx(0.05, abs=0.02)


def test_logarithms_go_back_to_levels(df):
    model, df = did(imputer=PoissonImputer(exposure="w")), df.assign(count=df["count"] * df["w"])
    assert "in levels" in said(InputError, model.fit, df, np.log(df["count"] / 20))
    assert "not their logarithm" in said(InputError, model.fit, df.assign(w=np.log(df["w"])), "count")
    assert estimates(model.fit(df, "count").aggregate(scale="ratio")).item() == pytest.approx(1.25, abs=0.1)


def test_an_impossible_exposure_is_set_to_nan(df):
    model, is_first = did(imputer=PoissonImputer(exposure="w")), df.index == 0
    assert "NaN" in said(InputError, model.fit, df.assign(w=df["w"].mask(is_first, 0)), "count")
    with pytest.warns(DroppedRowsWarning, match="missing value: 1 row"):
        model.fit(df.assign(w=df["w"].mask(is_first)), "count")
    assert model.att_ == pytest.approx(clone(model).fit(df[1:], "count").att_)


def test_controls_without_events_go_to_a_linear_model(df):
    y = df["count"] * df["d"]
    assert "linear model" in said(NotIdentifiedError, did(imputer=PoissonImputer()).fit, df, y)
    assert did().fit(df, y).att_ == pytest.approx(y[df["d"]].mean())


@pytest.mark.parametrize(
    ("model", "linear"),
    [(did(imputer=PoissonImputer()), did()), (flex(family="poisson", cells="unit"), flex(cells="unit"))],
)
def test_rows_lost_to_separation_return_in_a_linear_model(df, model, linear):
    silent = df["unit"] == df.loc[df["cohort"] == 0, "unit"].iloc[0]
    df = df.assign(count=df["count"] * ~silent)[silent | df["d"] | (df["time"] < 7)]
    assert re.search("can bias .* linear model", said(DroppedRowsWarning, model.fit, df, "count"))
    assert (linear.fit(df, "count").row_status_[df["d"]] == "treated").all()


# FLEX


@pytest.mark.parametrize("effects", [None, ["cohort", ("region", "time")]], ids=str)
def test_an_unbalanced_panel_gets_unit_effects_beside_its_others(df, effects):
    df = df.assign(y=10 * df["unit"] + df["d"] + (effects is not None) * df["region"] * df["time"])
    df, model = df[~df["d"] | (df["unit"] < 40)], flex(fixed_effects=effects)
    advice = options_in(said(SpecificationWarning, model.fit, df, "y"), "fixed_effects")
    assert model.set_params(**advice).fit(df, "y").att_ == pytest.approx(1)


@pytest.mark.parametrize("start", [{}, {"covariates": ["old"], "interact": False}], ids=len)
def test_a_split_of_cells_gets_effects_of_its_own(df, start):
    y, by = df["d"] * (1 + df["old"]), GroupAggregator("old")
    message = said(SpecificationWarning, flex(**start).fit(df, y).aggregate, by)
    for model in (flex(covariates=["old"], **options_in(message, "interact")), flex(**options_in(message, "cells"))):
        np.testing.assert_allclose(estimates(model.fit(df, y).aggregate(by)), [1, 2])


def test_balancing_units_takes_unit_cells(df):
    df, window = df[(df["unit"] % 4 > 0) | (df["time"] != df["cohort"] + 1)], {"horizon": 2, "balanced": True}
    model = flex(fixed_effects=["unit", "time"]).fit(df, "y")
    advice = options_in(said(InputError, model.aggregate, **window), "cells")
    found, expected = (estimates(model.fit(df, "y").aggregate(**window)) for model in (flex(**advice), did()))
    np.testing.assert_allclose(found, expected)


def test_conditional_errors_that_are_too_small_grow(df):
    model = flex(cells="unit", variance="conditional")
    with pytest.warns(InferenceWarning) as caught:
        small = model.fit(df, "y").effects_.to_frame()["std_error"].item()
    model.set_params(**options_in(str(caught[0].message), "variance"))
    assert model.fit(df, "y").effects_.to_frame()["std_error"].item() > small


@pytest.mark.parametrize(
    ("category", "outcome"),
    [
        (DroppedRowsWarning, "count * (cohort != 4 or time != 5)"),
        (DroppedRowsWarning, "count * (cohort != 4 or d)"),
        (InferenceWarning, "1 + (count > 22) * 30"),
    ],
    ids=["cell of zeros", "history of zeros", "noisy cells"],
)
def test_a_biased_link_scale_gives_way_to_the_response(category, outcome):
    df = random_panel(0, n_units=300, keep=1, repeats=3)
    y = df.assign(count=np.random.default_rng(0).poisson(20, len(df))).eval(outcome, engine="python")
    model = flex(family="poisson", effect_scale="link", cells="unit" if category is InferenceWarning else "cohort")
    message = said(category, model.fit, df, y)
    assert "bias" in message
    model.set_params(**options_in(message, "effect_scale"))
    assert model.fit(df, y).att_ == pytest.approx(did(imputer=PoissonImputer()).fit(df, y).att_)


@pytest.mark.parametrize(
    ("start", "ask", "names"),
    [
        ({"effect_scale": "link"}, lambda m: m.effects_, ["family"]),
        ({"family": "poisson", "effect_scale": "link"}, lambda m: m.aggregate(scale="ratio"), ["effect_scale"]),
        ({"weighting": "groups"}, lambda m: m.aggregate(scale="total"), ["weighting"]),
        ({}, lambda m: m.aggregate("dynamic", window=(-3, -2)), ["leads"]),
        ({"trends": True}, lambda m: m.aggregate("dynamic", window=(-3, -2)), ["leads", "trends"]),
        ({"leads": True}, lambda m: m.trends_, ["leads", "trends"]),
        ({"covariates": ["x1"], "interact": False}, lambda m: m.covariate_effects_, ["interact"]),
    ],
)
def test_flex_names_every_option_that_a_request_needs(df, start, ask, names):
    message = said(ValueError, lambda: ask(flex(**start).fit(df, "count")))
    assert np.isfinite(estimates(ask(flex(**start | options_in(message, *names)).fit(df, "count")))).all()


def test_a_covariate_that_separates_is_not_called_absorbed(df):
    df = df.assign(shut=1.0 * (df.index % 6 == 0)).eval("count = count * (1 - shut)")
    found = flex(family="poisson", additive=["shut"]).fit(df, "count").aggregate(scale="ratio")
    assert estimates(found).item() == pytest.approx(1.25, abs=0.1)


def test_an_absorbed_covariate_gets_slopes_by_period(df):
    y = df["d"] + df["old"] * df["time"]
    advice = options_in(said(SpecificationWarning, flex(additive=["old"], cells="unit").fit, df, y), "interact")
    assert flex(covariates=["old"], cells="unit", **advice).fit(df, y).att_ == pytest.approx(1)


def test_a_category_too_large_to_interact_becomes_additive():
    df = random_panel(0, n_units=200, keep=1, repeats=20)
    df["job"] = pd.Categorical(np.random.default_rng(0).integers(900, size=len(df)))
    y = df["d"] + df["job"].cat.codes % 7
    assert "Move 'job' to additive=" in said(TooLargeError, flex(covariates=["job"]).fit, df, y)
    assert flex(additive=["job"]).fit(df, y).att_ == pytest.approx(1)


# Dask


@pytest.mark.parametrize(
    ("start", "words", "cure"),
    [
        ({"inference": "placebo"}, "'jackknife'", {"inference": "jackknife"}),
        ({"covariates": lambda X: ["x1"]}, "list the columns", {"covariates": ["x1"]}),
        ({"cluster": ["state", "cut"]}, "one column", {"cluster": "state"}),
        ({"imputer": PoissonImputer(), "inference": "jackknife"}, "'gmm'", {"inference": "gmm"}),
    ],
)
def test_an_option_that_dask_refuses_has_one_that_it_serves(df, monkeypatch, start, words, cure):
    monkeypatch.setattr(jackknife, "MAX_REFITS", 10)
    frame, model = dd.from_pandas(df, 2), did(**start)
    assert words in said((InputError, TooLargeError), model.fit, frame, "count")
    assert_same(*(clone(model).set_params(**cure).fit(X, "count").effects_ for X in (frame, df)))


@pytest.mark.parametrize(
    "options", [{"imputer": LogitImputer()}, {"imputer": PoissonImputer(), "slopes": {"unit": ["x1"]}}], ids=len
)
def test_a_model_that_dask_refuses_is_fitted_in_memory(df, options):
    frame = dd.from_pandas(df[df["cohort"] != 3].assign(y=df["count"] / 100), 2)
    assert re.search(r"X\.compute\(\)|in memory", said(InputError, did(**options).fit, frame, "y"))
    assert did(**options).fit(frame.compute(), "y").att_ > 0


def test_vectors_become_columns_of_the_dask_frame(df):
    frame = dd.from_pandas(df.set_index("time", drop=False), 2, sort=False)
    assert "name of its column" in said(InputError, did().fit, frame, df["y"])
    assert "column's name" in said(InputError, did().fit, frame, frame["y"].repartition(npartitions=3))
    assert "weights= column" in said(InputError, did().fit, frame, "y", frame["w"])
    assert_same(
        did(weights="w").fit(frame.repartition(npartitions=3), "y").effects_, did().fit(df, "y", df["w"]).effects_
    )


def test_text_with_too_many_values_becomes_numbers_or_fixed_effects(df, monkeypatch):
    monkeypatch.setattr(text, "_MOST_LABELS", 3)
    frame, model = dd.from_pandas(df.assign(x1="$" + df["x1"].astype(str)), 2), did(covariates=["x1"])
    assert "remove any signs" in said(TooLargeError, model.fit, frame, "y")
    assert_same(clone(model).fit(frame.assign(x1=frame["x1"].str[1:]), "y").effects_, model.fit(df, "y").effects_)
    assert "fixed_effects=" in said(TooLargeError, did(covariates=["kind"]).fit, frame, "y")
    found = did(fixed_effects=["unit", "time", "kind"]).fit(frame.compute(), "y")
    assert_same(found.effects_, did(covariates=["kind"]).fit(df, "y").effects_)


def test_partitions_of_different_types_get_one_type(df):
    parts = [dask.delayed(df[:210]), dask.delayed(df[210:].astype({"y": str}))]
    frame = dd.from_delayed(parts, meta=df[:0], verify_meta=False)
    assert "astype" in said(InputError, did().fit, frame, "y")
    frame = dd.from_delayed([part.astype({"y": float}) for part in parts], meta=df[:0], verify_meta=False)
    assert_same(did().fit(frame, "y").effects_, did().fit(df, "y").effects_)


def test_own_terms_become_a_column_on_dask(df):
    df["run"] = np.where(df["time"] - df["cohort"] >= 2, "long", "short")
    model = did().fit(dd.from_pandas(df, 2), "y")
    assert "GroupAggregator" in said(InputError, model.aggregate, RunAggregator())
    assert_same(model.aggregate(GroupAggregator("run")), did().fit(df, "y").aggregate(RunAggregator()))


def test_a_large_models_predictions_meet_their_rows(df, monkeypatch):
    monkeypatch.setattr(routing, "_MAX_UNITS", 5)
    frame = dd.from_pandas(df.assign(row=df.index).set_index(df.index % 5), 2, sort=False)
    model = did().fit(frame, "y")
    assert re.search(r"set_index .* transform\(X\)", said(InputWarning, model.predict, frame))
    imputed, indexed = model.imputer_.transform(frame).compute(), frame.set_index("row")
    np.testing.assert_allclose(imputed["did_y0"], model.predict_counterfactual(df))
    np.testing.assert_allclose(indexed.assign(p=model.predict(indexed))["p"].compute(), model.predict(df))


# Cross-fitting


def learned(estimator=None, covariates=("x1",), weights=None, **options):
    imputer = CrossFitImputer(estimator or Ridge(), list(covariates), random_state=0, **options)
    return did(imputer=imputer, weights=weights)


@pytest.fixture
def panel():
    df = make_panel(200, 6, cohorts=(0, 0, 4), n_covariates=1, effect=1.0, noise=0.1, random_state=0)
    return df.assign(w=1 + df["unit"] % 3, empty=np.nan, marker=(df["cohort"] > 0) + np.sin(df["unit"]) / 3)


@pytest.mark.parametrize(
    ("category", "start", "words", "cure"),
    [
        (OverlapWarning, {"covariates": ["x1", "marker"]}, "drop covariates that only predict adoption", {}),
        (NotIdentifiedError, {"covariates": ["x1", "empty"]}, "Drop it", {}),
        (InputError, {"estimator": KNeighborsRegressor(), "weights": "w"}, "another learner", {"weights": "w"}),
        (InputError, {"cv": GroupShuffleSplit(random_state=0)}, "KFold", {"cv": KFold()}),
        (
            InputError,
            {"propensity": LinearSVC()},
            "CalibratedClassifierCV",
            {"propensity": CalibratedClassifierCV(LinearSVC(), cv=2)},
        ),
    ],
)
def test_cross_fitting_recovers_the_effect_once_advised(panel, category, start, words, cure):
    assert words in said(category, learned(**start).fit, panel, "y")
    assert learned(**cure).fit(panel, "y").att_ == pytest.approx(1, abs=0.1)


def test_a_category_that_varies_within_a_period_becomes_indicators(panel):
    df = pd.concat([panel.assign(kind=kind) for kind in "ab"], ignore_index=True)
    encoder = make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough")
    assert "without an encoder" in said(
        InputError, learned(make_pipeline(encoder, Ridge()), ["x1", "kind"]).fit, df, "y"
    )
    assert learned(Ridge(), ["x1", "kind"]).fit(df, "y").att_ == pytest.approx(1, abs=0.1)
    assert "indicators as numbers" in said(InputError, did(frozen_covariates=["kind"]).fit, df, "y")
    model = did(covariates=["x1"], frozen_covariates=["kind"])
    assert model.fit(df.assign(kind=1.0 * (df["kind"] == "a")), "y").att_ == pytest.approx(1, abs=0.1)
