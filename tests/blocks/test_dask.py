import collections
import logging
import pickle
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from counted import counting
from dense import ROLES, assert_same, random_panel
from distributed import Client, LocalCluster, SchedulerPlugin

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    LogitImputer,
    RegressionAggregator,
)
from skdid._blocks import timing_scores
from skdid._blocks.dask import partitions
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, EventTimeWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONTHS = pd.Series(pd.date_range("2020-10-01", periods=7, freq="MS"), range(1, 8))


@pytest.fixture
def df():
    df = random_panel(0, n_units=50, switch_off=True).sample(frac=1, random_state=0)
    wide = 10 ** np.random.default_rng(0).uniform(-2, 2, len(df))
    return df.assign(
        y=df["y"].mask(df.index % 41 == 0),
        kind=df["kind"].astype("category"),
        month=df["time"].map(MONTHS),
        wide=wide,
        name="u" + df["unit"].astype(str),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["x1", "kind"], "weights": "w"},
        {"cluster": "cut", "weights": "wide", "fixed_effects": ["unit", ("region", "time")]},
        {
            "unit": "name",
            "time": "month",
            "cohort": None,
            "treatment": "d",
            "cluster": "state",
            "fixed_effects": ["did_cohort", "month"],
        },
        {"controls": "never_treated", "anticipation": 1, "frozen_covariates": ["x1"]},
        {"slopes": {"unit": ["time"]}},
    ],
    ids=str,
)
def test_dask_equals_memory(df, options):
    frame, expected = dd.from_pandas(df, npartitions=3, sort=False), DiDRegressor(**ROLES | options).fit(df, df["y"])
    with pytest.warns(DroppedRowsWarning, match="missing value"):
        model = DiDRegressor(**ROLES | options).fit(frame, frame["y"])
    assert_same(model.effects_, expected.effects_)
    for by in ["dynamic", "cohort_time"]:
        pd.testing.assert_frame_equal(
            model.aggregate(by).to_frame(), expected.aggregate(by).to_frame(), rtol=1e-7, atol=1e-8
        )
    pd.testing.assert_series_equal(model.imputer_.coef_, expected.imputer_.coef_)


def test_other_aggregators_and_the_account(df):
    frame, expected = (
        dd.from_pandas(df, npartitions=70, sort=False).repartition(npartitions=2),
        DiDRegressor(**ROLES).fit(df, df["y"]),
    )
    model = DiDRegressor(**ROLES).fit(frame, "y")
    for by in [
        GroupAggregator(["kind", "region"]),
        ATTAggregator(horizon=2, balanced=True),
        RegressionAggregator(["x1", "kind"]),
    ]:
        assert_same(model.aggregate(by), expected.aggregate(by))
    assert model.summary().splitlines()[2] == expected.summary().splitlines()[2]
    assert model.row_status_.compute().sort_index().tolist() == expected.row_status_.sort_index().tolist()


def test_sorted_partitions_are_not_shuffled_and_may_be_empty(df, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    parts = [df[df["unit"] < 1], df[:0], df[df["unit"] >= 1]]
    frame = dd.from_delayed(list(map(dask.delayed, parts)), meta=df[:0])
    assert_same(DiDRegressor(**ROLES).fit(frame, frame["y"]).effects_, DiDRegressor(**ROLES).fit(df, df["y"]).effects_)


@pytest.mark.parametrize("unit", ["unit", "name", "region"])
@pytest.mark.parametrize("as_index", [False, True])
def test_sorted_partitions_may_cut_through_units_without_a_shuffle(df, unit, as_index, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    df = df.sort_values(unit, ignore_index=True)
    df = df.set_index(unit) if as_index else df
    # Each piece has its own categories, as files written one by one do.
    cuts = [df.iloc[rows] for rows in np.array_split(np.arange(len(df)), 11)]
    cuts = [dask.delayed(rows.assign(kind=rows["kind"].cat.remove_unused_categories())) for rows in cuts]
    frame = dd.from_delayed(cuts, meta=df[:0], verify_meta=False)
    options = ROLES | {"unit": unit, "cohort": None, "treatment": "d", "covariates": ["kind"]}
    model, expected = DiDRegressor(**options).fit(frame, "y"), DiDRegressor(**options).fit(df, "y")
    assert_same(model.effects_, expected.effects_)
    assert model.row_status_.compute().tolist() == expected.row_status_.tolist()


def test_partitions_that_could_not_be_fitted_alone(df):
    df = df.sort_values(["cohort", "unit"])
    df["unit"] = pd.factorize(df["unit"])[0]
    frame = dd.from_delayed([dask.delayed(rows) for _, rows in df.groupby("cohort", dropna=False)], meta=df[:0])
    model, expected = (DiDRegressor(**ROLES, covariates=["x1"], cluster="state").fit(X, "y") for X in (frame, df))
    for by in ["att", "dynamic", "cohort_time"]:
        assert_same(model.aggregate(by), expected.aggregate(by))


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"covariates": ["x1", "x2"]}, 3),
        ({"covariates": ["x1", "kind"], "weights": "wide", "cluster": "cut"}, 4),
        ({"covariates": ["x1"], "cohort": None, "treatment": "d", "fixed_effects": ["did_cohort", "time"]}, 3),
    ],
    ids=str,
)
def test_averages_by_timing_need_no_pass(df, options, most):
    reads, df = collections.Counter(), df.sort_values("unit")
    model, expected = (DiDRegressor(**ROLES | options).fit(X, "y") for X in (counting(df, reads, 4), df))
    pooled = DynamicAggregator(window=(-2, 1), bin_endpoints=True)
    for by in ["dynamic", "cohort", "calendar", "cohort_time", pooled, ATTAggregator(horizon=2)]:
        pd.testing.assert_frame_equal(model.aggregate(by).to_frame(), expected.aggregate(by).to_frame(), atol=1e-8)
    assert model.summary() and set(reads.values()) == {most}


@pytest.mark.parametrize("cluster", ["unit", "cut"])
@pytest.mark.parametrize("by_table", [True, False], ids=["table", "passes"])
def test_ratios_and_long_panels(df, cluster, by_table, monkeypatch):
    monkeypatch.setattr(timing_scores, "_MAX_VECTOR", 400 * by_table)
    df = df.assign(y=df["y"] + 20)
    fits = [DiDRegressor(**ROLES, cluster=cluster, weights="w").fit(X, "y") for X in (dd.from_pandas(df, 3), df)]
    for by in ("att", "dynamic"):
        pd.testing.assert_frame_equal(*(fit.aggregate(by, scale="ratio").to_frame() for fit in fits), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["far"]},
        {"covariates": ["far", "x2"], "fixed_effects": ["time"]},
        {"covariates": ["x1", "twin", "flat", "trend"]},
        {"fixed_effects": [("unit", "kind"), "time"]},
        {"fixed_effects": ["unit", "time"], "slopes": {"unit": ["kind"]}},
    ],
    ids=str,
)
def test_designs_that_need_more_passes_or_levels(df, options):
    x = np.round(df["x1"] * 64) / 64
    df = df.assign(far=x + 1e12, twin=2 * df["x1"], flat=df["unit"] / 3, trend=df["x2"] + 1e5 * df["time"])
    found, wanted = (DiDRegressor(**ROLES, **options).fit(X, "y") for X in (dd.from_pandas(df, 3), df))
    assert_same(found.aggregate("dynamic"), wanted.aggregate("dynamic"))
    pd.testing.assert_series_equal(found.coef_, wanted.coef_)


def test_what_the_client_receives_does_not_grow_with_the_units(monkeypatch):
    def total(self, *args):
        sums = plain_total(self, *args)
        sizes[n_units] += len(pickle.dumps(sums))
        return sums

    sizes, plain_total = collections.Counter(), partitions.Partitions.total
    monkeypatch.setattr(partitions.Partitions, "total", total)
    for n_units in (1_000, 4_000):
        df = make_panel(n_units, random_state=0).query("time != cohort - 1").eval("d = time >= cohort > 0")
        with pytest.warns(EventTimeWarning, match=f"for {df.query('d')['unit'].nunique():,} units .* more"):
            DiDRegressor(unit="unit", time="time", treatment="d").fit(dd.from_pandas(df, 2), "y")
    assert sizes[4_000] < sizes[1_000] + 100


def test_an_error_in_a_partition_is_not_swallowed(df):
    def load(number):
        reads[number] += 1
        if number == 1 and reads[number] == 3:
            raise OSError("the disk is gone")
        return df[df["unit"] // 25 == number]

    reads = collections.Counter()
    with pytest.raises(OSError, match="the disk is gone"):
        DiDRegressor(**ROLES).fit(dd.from_map(load, [0, 1], meta=df[:0]), "y")


def test_the_outcome_is_no_covariate(df):
    with pytest.raises(InputError, match="equals the outcome"):
        DiDRegressor(**ROLES, covariates=["x1", "y"]).fit(dd.from_pandas(df, 2), "y")


def test_set_output_leaves_a_dask_frame_lazy(df):
    imputer, frame = FixedEffectImputer(**ROLES), dd.from_pandas(df, 2)
    assert imputer.set_output(transform="pandas").fit_transform(frame, "y")["did_y0"].dtype == float
    with pytest.raises(InputError, match="polars"):
        imputer.set_output(transform="polars").transform(frame)


def test_only_named_columns_are_read(df):
    read = set()

    def load(rows, columns=None):
        read.update(columns or df.columns)
        return df.iloc[rows][columns or df.columns]

    frame = dd.from_map(load, [slice(100), slice(100, None)], meta=df[:0])
    model = DiDRegressor(**ROLES, covariates=["x1"], never_treated=0).fit(frame, frame["y"])
    model.aggregate(ATTAggregator(horizon=2))
    assert read == {"unit", "time", "cohort", "x1", "y"}
    model.aggregate(GroupAggregator("region"))
    assert read == {"unit", "time", "cohort", "x1", "y", "region"}
    by_position = DiDRegressor(**ROLES, covariates=[df.columns.get_loc("x1")]).fit(frame, frame["y"])
    assert_same(by_position.effects_, model.effects_)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", np.inf, "1 infinite value"),
        ("w", -1.0, "1 negative value"),
        ("cohort", 99, "differs within 1 unit"),
        ("x1", -np.inf, "1 infinite value"),
        ("state", np.nan, "missing .* in 1 row"),
    ],
)
def test_one_bad_value_in_the_last_partition_is_found(column, value, message):
    df = make_panel(60, n_covariates=1, random_state=0).assign(w=1.0, state=lambda df: df["unit"] % 7 * 1.0)
    df = df.sort_values("cohort", kind="stable", ignore_index=True).assign(unit=lambda df: pd.factorize(df["unit"])[0])
    df.loc[len(df) - 1, column] = value
    with pytest.raises(InputError, match=f"{message}.*found in one partition"):
        DiDRegressor(**ROLES, covariates=["x1"], weights="w", cluster="state").fit(dd.from_pandas(df, 3), "y")


@pytest.mark.parametrize("fit_on_dask", [True, False])
def test_transform_is_lazy(df, fit_on_dask):
    frame, imputer = dd.from_pandas(df, npartitions=3, sort=False), FixedEffectImputer(**ROLES, covariates=["x1"])
    expected = imputer.fit(df, df["y"]).transform(df)
    imputer.fit(frame, "y") if fit_on_dask else None
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        lazy = imputer.transform(frame)
    pd.testing.assert_frame_equal(lazy.compute().filter(like="did_"), expected.filter(like="did_"))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"inference": "bjs"}, "bjs"),
        ({"imputer": LogitImputer()}, "LogitImputer"),
        ({"covariates": lambda frame: ["x1"]}, "callable"),
        ({"slopes": ["x1"]}, "slopes must map"),
    ],
)
def test_unsupported_options_are_named(df, options, named):
    frame = dd.from_pandas(df, npartitions=2)
    with pytest.raises(InputError, match=named):
        DiDRegressor(**ROLES, **options).fit(frame, frame["y"])
    with pytest.raises(InputError, match="Dask"):
        ClusterBootstrap(DiDRegressor(**ROLES)).fit(frame, frame["y"])


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("column", ["kind", "unit"])
def test_a_unit_cut_between_partitions_with_different_categories(column, ordered):
    df = make_panel(20, random_state=0).assign(kind=lambda d: (d["time"] + d["unit"]) % (2 + (d["unit"] > 14)))
    parts = [part.astype({column: pd.CategoricalDtype(ordered=ordered)}) for part in (df[:55], df[55:])]
    frame = dd.from_delayed(list(map(dask.delayed, parts)), meta=parts[1][:0], verify_meta=False)
    model = DiDRegressor(**ROLES, covariates=["kind"])
    assert_same(model.fit(frame, "y").effects_, model.fit(df.astype({column: "category"}), "y").effects_)


@pytest.mark.parametrize("early", [["0.5", "1.5"], ["1", "2"], ["a", "b"]], ids=str)
@pytest.mark.parametrize("late", [["0.5", "2"], ["1", "3"]], ids=str)
def test_a_text_regressor_is_read_from_all_partitions(early, late):
    df = make_panel(40, random_state=0)
    df["dose"] = np.where(df["unit"] < 20, np.resize(early, len(df)), np.resize(late, len(df)))
    aggregator = RegressionAggregator(["dose"], rows="treated")
    assert_same(*(DiDRegressor(**ROLES).fit(X, "y").aggregate(aggregator) for X in (dd.from_pandas(df, 2), df)))


class LoseAWorker(SchedulerPlugin):
    """Drops the worker that finishes the 40th task, with the data that it holds."""

    finished, lost = 0, None

    def start(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *args, **kwargs):
        self.finished += finish == "memory"
        if self.finished == 40 and self.lost is None:
            self.lost = kwargs["worker"]
            self.scheduler.loop.add_callback(self.scheduler.remove_worker, self.lost, stimulus_id=str(time.time()))


def test_a_lost_worker_changes_nothing(df):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL, "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster, Client(cluster):
        plugin = LoseAWorker()
        plugin.start(cluster.scheduler)
        cluster.scheduler.add_plugin(plugin)
        frame = dd.from_pandas(df, npartitions=4, sort=False)
        found = DiDRegressor(**ROLES, covariates=["x1"]).fit(frame, frame["y"]).aggregate("dynamic")
        assert plugin.lost is not None and plugin.lost not in cluster.scheduler.workers
    assert_same(found, DiDRegressor(**ROLES, covariates=["x1"]).fit(df, df["y"]).aggregate("dynamic"))
