"""The jackknife, text, slopes, Poisson models and later rows on Dask, each against the same call in memory."""

import collections
import logging

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from counted import counting
from dense import ROLES, random_panel
from distributed import Client, LocalCluster
from sklearn.base import clone

from skdid import (
    ATTAggregator,
    DiDRegressor,
    DynamicAggregator,
    ExitAggregator,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
    RegressionAggregator,
)
from skdid._blocks import leave_one_out as jackknife
from skdid._blocks.dask import routing
from skdid.datasets import make_panel
from skdid.exceptions import (
    DroppedRowsWarning,
    FewClustersWarning,
    InferenceWarning,
    InputError,
    NotIdentifiedError,
    TooLargeError,
)

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("one_thread")]
SWITCHING = {"cohort": None, "treatment": "d"}


@pytest.fixture
def df():
    df = random_panel(0, n_units=50, switch_off=True).sort_values("unit", kind="stable", ignore_index=True)
    rng = np.random.default_rng(0)
    hours = rng.uniform(0.5, 3, len(df))
    return df.assign(
        y=df["y"].mask(df.index % 41 == 0),
        wide=10 ** rng.uniform(-2, 2, len(df)),
        name="u" + df["unit"].astype(str),
        year=df["time"] + 2000,
        hours=np.where(df.index % 53 == 0, np.nan, hours),
        count=rng.poisson(hours * np.exp(0.5 * df["x1"] + df["unit"] % 3 - 1)) * (df["unit"] % 11 > 0),
    )


def split(df, count=3):
    return dd.from_pandas(df, count, sort=False)


def fits(df, y="y", **options):
    return [DiDRegressor(**ROLES | options).fit(X, y) for X in (split(df), df)]


def assert_agree(models, *aggregators):
    for by in aggregators or ["dynamic"]:
        found, expected = (model.aggregate(by).to_frame() for model in models)
        assert expected["std_error"].gt(0).any()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-8, atol=1e-10, check_index_type=False)
    pd.testing.assert_series_equal(*(model.coef_ for model in models), rtol=1e-8)
    assert models[0].row_status_.compute().sort_index().tolist() == models[1].row_status_.sort_index().tolist()


@pytest.mark.parametrize(
    "options",
    [{"covariates": ["x1"], "weights": "w"}, {"cluster": "state", "fixed_effects": ["did_cohort", "time"]}],
    ids=str,
)
def test_jackknife(df, options):
    running = DynamicAggregator(cumulative=True, scale="percent")
    others = GroupAggregator("kind"), RegressionAggregator(["x2"]), ATTAggregator(horizon=2, balanced=True)
    assert_agree(fits(df.assign(y=df["y"] + 20), inference="jackknife", **options), "dynamic", running, *others)


@pytest.mark.parametrize(("cluster", "passes"), [("unit", 5), ("pair", 4)])
def test_jackknife_of_thousands_of_clusters_needs_no_refit(cluster, passes):
    df, reads = (
        make_panel(2_400, 5, cohorts=[0, 3, 4], random_state=0).eval("pair = unit % 1200"),
        collections.Counter(),
    )
    model = DiDRegressor(**ROLES, cluster=cluster, inference="jackknife")
    found, expected = (model.fit(X, "y").effects_.to_frame() for X in (counting(df, reads), df))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)
    assert set(reads.values()) == {passes}


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "third", "slopes": {"third": ["time"]}},
        {"cluster": "across", **SWITCHING},
        {"cluster": "third", "imputer": PoissonImputer(), "y": "count"},
    ],
    ids=str,
)
def test_jackknife_refits_where_sums_cannot_serve(df, options):
    df = df.assign(third=df["unit"] % 3, across=(df["unit"] + df["time"]) % 3)
    assert_agree(fits(df, inference="jackknife", **options), ExitAggregator() if "treatment" in options else "dynamic")


def test_jackknife_of_a_unit_that_identifies_others():
    df = make_panel(12, 6, cohorts=[3, 5], random_state=0)
    df.loc[df["unit"] == 7, "cohort"] = 0
    models = fits(df, inference="jackknife")
    assert_agree(models, "att", "dynamic")
    with pytest.warns(FewClustersWarning, match="no standard error for 5, 6"):
        models[0].aggregate("calendar")


def test_jackknife_refuses_many_refits(df, monkeypatch):
    monkeypatch.setattr(jackknife, "MAX_REFITS", 2)
    with pytest.raises(TooLargeError, match=r"again for \d+ clusters, and the limit is 2"):
        DiDRegressor(**ROLES, cluster="cut", inference="jackknife").fit(split(df), "y")


@pytest.mark.parametrize(
    ("early", "late"),
    [(["a", "b", ""], ["c", "a"]), (["1", "2"], ["0.5", "3", "NA"]), (["1", "2"], ["3"]), (["NA"], ["DE", "FR", "."])],
    ids=str,
)
def test_text_covariates_are_read_from_all_partitions(df, early, late):
    df["text"] = np.where(df.index < len(df) / 2, np.resize(early, len(df)), np.resize(late, len(df)))
    models = fits(df, covariates=["x1", "text"])
    assert_agree(models)
    np.testing.assert_allclose(models[0].predict(df), models[1].predict(df), rtol=1e-8)


@pytest.mark.parametrize("options", [{"frozen_covariates": ["text"]}, {"slopes": {"time": ["text"]}}], ids=str)
def test_text_may_be_frozen_or_have_slopes(df, options):
    assert_agree(fits(df.assign(text=np.where(df["x2"] > 0, "up", "down")), **options))


@pytest.mark.parametrize(("n_units", "message"), [(1_200, "1,200 categories"), (2_100, "2,000 or more")])
def test_categories_are_counted_over_all_partitions(n_units, message):
    df = make_panel(n_units, 3, cohorts=[0, 3], random_state=0).assign(name=lambda df: "u" + df["unit"].astype(str))
    with pytest.raises(TooLargeError, match=message):
        DiDRegressor(**ROLES, covariates=["name"]).fit(split(df), "y")


@pytest.mark.parametrize(
    "options",
    [
        {"slopes": {"time": ["x1", "x2"]}, "weights": "wide"},
        {"slopes": {"state": ["year"]}, "cluster": "state", "covariates": ["x1"]},
        {"slopes": {"unit": ["time"], "did_cohort": ["x1"], "kind": ["x2"]}},
        {"slopes": {("region", "time"): ["x1", "twin", "far"]}, "fixed_effects": ["state", ("region", "time")]},
        {"slopes": {"half": ["far"], "time": ["flat"]}, "fixed_effects": ["state", "time"]},
    ],
    ids=str,
)
def test_slopes_by_any_factor(df, options):
    df = df.assign(twin=2 * df["x1"], far=np.round(df["x2"] * 64) / 64 + 1e9, flat=df["unit"] % 2, half=df["state"] % 2)
    models = fits(df, **options)
    assert_agree(models)
    assert models[0].summary().splitlines()[1] == models[1].summary().splitlines()[1]
    np.testing.assert_allclose(*(model.predict(df.assign(x1=df["x2"])) for model in models), rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["x1"], "imputer": PoissonImputer(exposure="hours"), "weights": "w"},
        {"covariates": ["x1", "kind"], "fixed_effects": ["did_cohort", "time"], "cluster": "cut", **SWITCHING},
        {"slopes": {"region": ["x1"]}, "weights": "wide", "cluster": "cut"},
    ],
    ids=str,
)
def test_poisson(df, options):
    df = df.assign(count=df["count"] * (df["time"] != 2))
    models = fits(df, "count", **{"imputer": PoissonImputer()} | options)
    assert_agree(models, "dynamic", ATTAggregator(scale="ratio"), GroupAggregator("region"))
    np.testing.assert_allclose(*(model.predict(df) for model in models), rtol=1e-8)
    found, expected = (dict(model.imputer_.__skdid_fitted__().row_counts.dropped) for model in models)
    assert {why: own.n_rows for why, own in found.items()} == {why: own.n_rows for why, own in expected.items()}


def test_poisson_takes_a_pass_an_iteration(capsys):
    df, reads = make_panel(60, n_covariates=1, random_state=0), collections.Counter()
    with dask.config.set({"skdid.progress-after": 0}):
        DiDRegressor(**ROLES, covariates=["x1"], imputer=PoissonImputer()).fit(
            counting(df.eval("y = y**2"), reads), "y"
        )
    shown = capsys.readouterr().err
    iterations = sum(f"iteration {number}:" in shown for number in range(50))
    assert 3 <= iterations <= 8 and set(reads.values()) == {3 + iterations}


def test_poisson_shortens_steps_that_overshoot(df):
    rng = np.random.default_rng(1)
    df = df.assign(x1=rng.standard_t(1.5, len(df)))
    df["count"] = 1e6 * np.exp(rng.normal(0, 4, len(df)) + np.tanh(df["x1"]))
    assert_agree(fits(df, "count", imputer=PoissonImputer(), covariates=["x1"], fixed_effects=["time"]))


def test_poisson_names_what_it_cannot_fit(df):
    frame = split(df.assign(nothing=0))
    with pytest.raises(NotIdentifiedError, match="nothing to fit"):
        PoissonImputer(**ROLES).fit(frame, "nothing")
    with pytest.raises(InputError, match="negative"):
        PoissonImputer(**ROLES).fit(frame, "x1")
    with pytest.raises(InputError, match="slopes by the unit"):
        PoissonImputer(**ROLES, slopes={"unit": ["time"]}).fit(frame, "count")


@pytest.mark.parametrize("unit", ["unit", "name"])
@pytest.mark.parametrize("fitted", ["sorted", "shuffled", "memory"])
def test_later_rows_find_their_units(df, fitted, unit):
    rows = df.sample(frac=1, random_state=0) if fitted == "shuffled" else df.sort_values(unit)
    model = DiDRegressor(**ROLES | SWITCHING | {"unit": unit}, frozen_covariates=["x1"], weights="w")
    expected, frame = clone(model).fit(df, "y"), split(rows)
    model.fit(rows if fitted == "memory" else frame, "y")
    later = df.sample(frac=0.7, random_state=1).astype({"unit": float})
    later.iloc[:2, later.columns.get_loc(unit)] = [np.nan, 999 if unit == "unit" else "zz"]
    later.index = later.index % 7
    for X, same in [(frame, rows), (split(later, 2), later)]:
        with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
            lazy, predicted = model.imputer_.transform(X), model.predict(X)
        wanted = expected.imputer_.transform(same)
        pd.testing.assert_frame_equal(lazy.compute(), wanted, rtol=1e-8, check_dtype=False)
        np.testing.assert_allclose(predicted.compute(), expected.predict(same), rtol=1e-8)
    with pytest.warns(DroppedRowsWarning, match="prediction is NaN"):
        np.testing.assert_allclose(model.predict(later), expected.predict(later), rtol=1e-8)
    for found, wanted in [(model, expected), (model.imputer_, expected.imputer_)]:
        assert found.score(frame, "y") == pytest.approx(wanted.score(df, "y"), rel=1e-10)


def test_score_weighs_warns_and_refuses_as_in_memory(df):
    held_out = (df["time"] == df["cohort"]) & (df["unit"] % 2 == 0)
    (model, expected), frame = fits(df[~held_out]), split(df.assign(y=df["y"] + 1e6 * (df["unit"] > 30)))
    wanted = expected.score(frame.compute(), "y", df["w"])
    for X in (frame, frame.compute(), pl.from_pandas(frame.compute())):
        with pytest.warns(InferenceWarning, match="not fitted are being scored"):
            assert model.score(X, X["y"], X["w"]) == pytest.approx(wanted, rel=1e-10)
    with pytest.raises(NotIdentifiedError, match="Cannot impute"):
        model.score(frame.assign(unit=frame["name"]), "y")


def test_a_large_models_transform_of_the_fitted_files_reads_only_its_neighbours(tmp_path, monkeypatch):
    def shard(predictor, imputation, categories):
        units.append(len(imputation.panel.unit.labels))
        return plain(predictor, imputation, categories)

    df, units, plain = make_panel(100, n_covariates=6, random_state=0), [], routing.Shard.of
    split(df, 7).to_parquet(tmp_path)
    imputer = FixedEffectImputer(**ROLES).fit(dd.read_parquet(tmp_path), "y")
    monkeypatch.setattr(routing.Shard, "of", shard)
    monkeypatch.setattr(routing, "_deliver", None)
    monkeypatch.setattr(routing, "_MAX_UNITS", 99)
    found = imputer.transform(dd.read_parquet(tmp_path)).to_delayed()[3].compute()
    assert 14 <= sum(units) <= 30
    np.testing.assert_allclose(found["did_y0"], clone(imputer).fit(df, "y").predict(df.loc[found.index]))


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        (
            "unit",
            lambda values: values.astype(str),
            r"declares 'unit' as numbers \(int64\), but partition 1 holds text",
        ),
        ("y", lambda values: values.astype(str), "declares y as numbers"),
        ("time", lambda values: pd.to_datetime(values, unit="D"), "partition 1 holds dates"),
        ("name", lambda values: values.str.len(), "'name' as text or objects .* holds numbers"),
        ("x1", lambda values: values.round().astype("category"), "'x1' as numbers .* holds categories"),
    ],
)
def test_a_partition_must_hold_what_is_declared(df, column, change, message):
    first, second = df[df["unit"] < 25], df[df["unit"] >= 25]
    parts = map(dask.delayed, [first, second.assign(**{column: change(second[column])})])
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(list(parts), meta=df[:0], verify_meta=False)
    with pytest.raises(InputError, match=message):
        DiDRegressor(**ROLES, covariates=["x1", "name"]).fit(frame, "y")


def test_numbers_of_another_type_are_no_disagreement(df):
    first, second = df[df["unit"] < 25], df[df["unit"] >= 25].assign(x1=None)
    second = second.astype({"unit": float, "time": "int8", "y": object})
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(list(map(dask.delayed, [first, second])), meta=df[:0], verify_meta=False)
    assert DiDRegressor(**ROLES).fit(frame, "y").att_ == pytest.approx(DiDRegressor(**ROLES).fit(df, "y").att_)
    model = DiDRegressor(**ROLES, covariates=["x1"])
    assert model.fit(frame, "y").att_ == pytest.approx(model.fit(first, "y").att_)


@pytest.mark.parametrize(("seconds", "is_shown"), [(0, True), (600, False), (None, False)])
def test_only_long_passes_show_progress(df, capsys, seconds, is_shown):
    with dask.config.set({"skdid.progress-after": seconds}):
        DiDRegressor(**ROLES).fit(split(df), "y")
    shown = capsys.readouterr().err
    assert ("Fitting Y(0): 100%" in shown and "3/3" in shown) if is_shown else not shown


def test_on_a_cluster(df, capsys):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "protocol": "tcp"}
    settings, later = {"skdid.progress-after": 0, "dataframe.shuffle.method": "p2p"}, df.sample(frac=1, random_state=0)
    with LocalCluster(n_workers=1, processes=False, **options) as cluster, Client(cluster), dask.config.set(settings):
        model, expected = fits(df, inference="jackknife")
        assert "Leaving out each unit: 100%" in capsys.readouterr().err
        assert_agree([model, expected], "att")
        np.testing.assert_allclose(model.predict(split(later, 2)).compute(), expected.predict(later), rtol=1e-8)
        with pytest.raises(InputError, match="infinite"):
            clone(model).fit(split(df.assign(y=np.inf)), "y")


def test_another_treatment_is_read_by_whole_units(df):
    (model, expected), frame = fits(df, **SWITCHING), split(df)
    found = model.imputer_.transform(frame.assign(d=frame["time"] > 0)).compute()
    pd.testing.assert_frame_equal(found, expected.imputer_.transform(df.assign(d=True)), check_dtype=False)
