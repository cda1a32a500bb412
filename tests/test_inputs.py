"""Data as users bring them."""

import datetime
import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same, random_panel
from hypothesis import given
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CohortAggregator,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
)
from skdid.exceptions import (
    DroppedRowsWarning,
    EventTimeWarning,
    FewClustersWarning,
    InputError,
    NotIdentifiedError,
    TooLargeError,
)

BY_TREATMENT = {"unit": "unit", "time": "time", "treatment": "treated"}


def study(df, y=None, roles=ROLES, **options):
    return DiDRegressor(**roles, **options).fit(df, df["y"] if y is None else y).aggregate("dynamic")


def assert_same_study(found, expected):
    assert_same(found, expected)
    assert found.to_frame().index.tolist() == expected.to_frame().index.tolist()


def relabel(df, periods, cohorts=None):
    """Periods 1 to 8 under other labels; never treated becomes missing."""
    periods = pd.Series(periods)
    cohorts = periods if cohorts is None else pd.Series(cohorts)
    return df.assign(time=periods.reindex(df["time"] - 1).array, cohort=cohorts.reindex(df["cohort"] - 1).array)


MONTHS = pd.date_range("2006-09-01", periods=8, freq="MS")
QUARTERS = pd.period_range("2006Q3", periods=8, freq="Q")
HOURS = pd.date_range("2006-03-01", periods=8, freq="h", tz="Europe/Berlin")
WORDS = ["one", "two", "three", "four", "five", "six", "seven", "eight"]
PERIODS = {
    "whole float": np.arange(2001.0, 2009),
    "nullable": pd.array(range(2001, 2009), "Int64"),
    "small integer": pd.array(range(1, 9), "UInt8"),
    "month start": MONTHS,
    "month end": MONTHS + pd.offsets.MonthEnd(),
    "business month end": MONTHS + pd.offsets.BMonthEnd(),
    "seconds": MONTHS.as_unit("s"),
    "nanoseconds": MONTHS.as_unit("ns"),
    "zone": MONTHS.tz_localize("Asia/Tokyo"),
    "days over a clock change": pd.date_range("2021-03-11", periods=8, tz="US/Eastern"),
    "hours over a clock change": pd.date_range("2021-11-06 22:00", periods=8, freq="h", tz="US/Eastern"),
    "business days": pd.bdate_range("2021-03-03", periods=8),
    "weeks": pd.date_range("2020-12-07", periods=8, freq="W"),
    "fortnights": pd.date_range("2020-12-07", periods=8, freq="2W"),
    "twice a month": pd.date_range("2020-12-01", periods=8, freq="SMS"),
    "year ends": pd.date_range("2001", periods=8, freq="YE"),
    "half years": pd.date_range("2001", periods=8, freq="6MS"),
    "date": [stamp.date() for stamp in MONTHS],
    "arrow date": pd.array([stamp.date() for stamp in MONTHS], "date32[pyarrow]"),
    "arrow timestamp": pd.array(MONTHS, "timestamp[us][pyarrow]"),
    "period": QUARTERS,
    "duration": pd.to_timedelta(range(1, 9), "D"),
    "ordered": pd.Categorical(WORDS, ["zero", *WORDS, "nine"], ordered=True),
    "ordered numbers": pd.Categorical([10, 11, 12, 1, 2, 3, 4, 5], [10, 11, 12, 1, 2, 3, 4, 5], ordered=True),
    "ordered by spelling": pd.Categorical(MONTHS.strftime("%b %Y"), ordered=True),
    "fiscal years": pd.period_range("2001", periods=8, freq="Y-JUN"),
    "fiscal quarters": pd.period_range("2006Q3", periods=8, freq="Q-MAR"),
    "zoned hours": HOURS,
    "naive hours": HOURS.tz_localize(None),
    "hours as text": HOURS.astype(str),
    "weeks that are not ISO's": [200650, 200651, 200652, 200653, 200701, 200702, 200703, 200704],
    "year text": [str(year) for year in range(997, 1005)],
    "quarter text": QUARTERS.astype(str),
    "quarter last": QUARTERS.strftime("Q%q %Y"),
    "stata month": [f"{stamp.year}m{stamp.month}" for stamp in MONTHS],
    **{form: MONTHS.strftime(form) for form in ("%Y-%m", "%b %Y", "%B %Y", "%Y-%m-%d", "%d%b%Y", "%Y-%m-%d %H:%M:%S")},
    **{form: (MONTHS + pd.offsets.MonthEnd()).strftime(form) for form in ("%m/%d/%Y", "%d.%m.%Y")},
    "text sorted as text": pd.Categorical(MONTHS.strftime("%b %Y")),
    "month code": MONTHS.year * 100 + MONTHS.month,
    "month code as text": MONTHS.strftime("%Y%m"),
    "day code": MONTHS.year * 10_000 + MONTHS.month * 100 + 1,
    "quarter code": QUARTERS.year * 10 + QUARTERS.quarter,
    "week code": [202050, 202051, 202052, 202053, 202101, 202102, 202103, 202104],
    "decimal quarter": QUARTERS.year + QUARTERS.quarter / 10,
    "fraction": 2006 + np.arange(8) / 12,
}


@pytest.mark.parametrize("kind", PERIODS)
def test_every_kind_of_period(df, kind):
    data = relabel(df, PERIODS[kind])
    model = DiDRegressor(**ROLES, anticipation=1).fit(data, df["y"])
    expected = study(df, anticipation=1)
    assert_same_study(model.aggregate("dynamic"), expected)
    assert_same_study(study(data, roles=BY_TREATMENT, anticipation=1), expected)
    labels = pd.Series(PERIODS[kind])
    assert model.aggregate("calendar").to_frame().index.tolist() == labels[2:].tolist()
    pipe = make_pipeline(FixedEffectImputer(**ROLES, anticipation=1), CohortAggregator(), DynamicAggregator()).fit(
        data, df["y"]
    )
    assert pipe[1].effects_.to_frame().index.tolist() == labels[[2, 4, 6]].tolist()
    pd.testing.assert_series_equal(pipe[2].effects_.to_frame()["estimate"], expected.to_frame()["estimate"])
    np.testing.assert_array_equal(model.predict(data[3:5]), model.predict(data)[3:5])


@pytest.mark.parametrize(
    ("time", "cohort"),
    [
        ("nullable", "whole float"),
        ("month start", "%Y-%m"),
        ("%b %Y", "month start"),
        ("month end", "month start"),
        ("month start", "month end"),
        ("zone", "date"),
        ("month code", "month start"),
        ("month start", "month code"),
        ("fiscal years", "nullable"),
        ("fiscal quarters", "quarter text"),
        ("zoned hours", "naive hours"),
        ("zoned hours", "hours as text"),
        ("hours as text", "zoned hours"),
        ("naive hours", "zoned hours"),
        ("period", "quarter text"),
        ("year ends", "nullable"),
        ("nullable", "year ends"),
        ("month start", "zone"),
    ],
)
def test_cohort_typed_differently_from_time(df, time, cohort):
    assert_same_study(study(relabel(df, PERIODS[time], PERIODS[cohort])), study(df))


@pytest.mark.parametrize(
    ("periods", "cause"),
    [
        (MONTHS.strftime("%m/%d/%Y"), "day and month"),
        (WORDS, "no order"),
        (pd.Categorical(WORDS), "no order"),
        (np.sqrt(np.arange(2, 10)), "regular grid"),
    ],
)
def test_unreadable_periods(df, periods, cause):
    with pytest.raises(InputError, match=cause):
        study(relabel(df, periods))


def test_gaps_between_periods(df):
    years = [2000, 2002, 2004, 2008, 2010, 2012, 2014, 2016]
    data = relabel(df, years)
    model = DiDRegressor(**ROLES, anticipation=1, controls="never_treated").fit(data, df["y"])
    clean = DiDRegressor(**ROLES, anticipation=1, controls="never_treated").fit(df, df["y"])
    assert_same(model.effects_, clean.effects_)
    assert_same(model.aggregate(ATTAggregator(horizon=2)), clean.aggregate(ATTAggregator(horizon=2)))
    assert set(model.aggregate("dynamic").to_frame().index) == set((data["time"] - data["cohort"]).dropna())


@pytest.mark.parametrize("never", [np.nan, None, pd.NaT, pd.NA, np.inf, "", " ", "never", 0, -1, 9, 9999])
def test_ways_to_say_never(df, never):
    assert_same_study(study(df.assign(cohort=df["cohort"].astype(object).where(df["cohort"] > 0, never))), study(df))


@pytest.mark.parametrize("never", [0, 9999, "", datetime.date(9999, 12, 31)])
def test_ways_to_say_never_beside_dates(df, never):
    data = relabel(df, PERIODS["date"])
    assert_same_study(study(data.assign(cohort=data["cohort"].where(df["cohort"] > 0, never))), study(df))


def test_zero_as_cohort_and_period(df):
    shifted = df.assign(time=df["time"] - 4, cohort=np.where(df["cohort"] > 0, df["cohort"] - 4, 0))
    with pytest.raises(InputError, match="never_treated="):
        study(shifted)
    assert_same_study(study(shifted, never_treated=0), study(df))
    real = df.assign(time=df["time"] - 3, cohort=(df["cohort"] - 3).where(df["cohort"] > 0))
    assert_same_study(study(real), study(df))
    model = DiDRegressor(**ROLES).fit(real, df["y"])
    np.testing.assert_allclose(model.predict(real[real["cohort"] == 0]), model.predict(real)[real["cohort"] == 0])


def test_a_start_just_after_the_sample_still_anticipates(df):
    data = df.assign(cohort=df["cohort"].replace(7, 9))
    status = DiDRegressor(**ROLES, anticipation=1).fit(data, df["y"]).row_status_
    assert status[(data["cohort"] == 9)].eq("held_out").eq(data["time"][data["cohort"] == 9] == 8).all()


def test_always_treated_are_left_to_the_rank_test(df):
    data = df.assign(cohort=df["cohort"].replace(3, 1))
    with pytest.warns(DroppedRowsWarning, match="always treated: 160 rows"):
        found = study(data)
    assert_same_study(found, study(df[df["cohort"] != 3]))
    assert (DiDRegressor(**ROLES, fixed_effects=["time"]).fit(data, df["y"]).row_status_ != "not_identified").all()


def test_cohort_that_differs_within_a_unit(df):
    df.loc[df.index[df["unit"] == 17][2], "cohort"] = 5
    with pytest.raises(InputError, match="differs within 1 unit: 17"):
        study(df)


@pytest.mark.parametrize("words", [(0, 1), (0.0, 1.0), ("no", "Yes"), ("FALSE", "TRUE"), ("0", "1")])
@pytest.mark.parametrize("convert", [lambda x: x, pd.Series.convert_dtypes, lambda x: x.astype("category")])
def test_ways_to_write_treatment(df, words, convert):
    data = df.assign(treated=convert(df["treated"].map(dict(zip([False, True], words, strict=True)))))
    assert_same_study(study(data, roles=BY_TREATMENT), study(df))


def test_other_treatment_values_are_named(df):
    with pytest.raises(InputError, match="0.5"):
        study(df.assign(treated=df["treated"] * 0.5), roles=BY_TREATMENT)


def test_uncertain_start_of_treatment(df):
    data = df[~((df["unit"] == 1) & (df["time"] == 3))]
    with pytest.warns(EventTimeWarning, match=r"1 unit \(1\)"):
        model = DiDRegressor(**BY_TREATMENT).fit(data, data["y"])
    assert model.att_ == pytest.approx(DiDRegressor(**ROLES).fit(data, data["y"]).att_)


def small(cohorts, periods):
    rows = [(unit, time, cohort) for unit, cohort in enumerate(cohorts) for time in periods[unit % len(periods)]]
    frame = pd.DataFrame(rows, columns=["unit", "time", "cohort"])
    return frame.assign(treated=(frame["cohort"] > 0) & (frame["time"] >= frame["cohort"]))


def test_period_without_controls():
    df = small([2, 3, 2, 3], [range(1, 5)])
    with pytest.warns(DroppedRowsWarning, match=r"no controls in that period: 8 rows \(period 3, period 4\)"):
        model = DiDRegressor(**ROLES).fit(df, 10.0 * df["time"])
    assert model.att_ == pytest.approx(0, abs=1e-12)
    assert (model.row_status_ == "treated").eq((df["cohort"] == 2) & (df["time"] == 2)).all()


def test_disconnected_blocks():
    df = small([0, 0, 3] * 2, [range(1, 4), range(4, 7), range(1, 7)])
    y = df["time"] + 2.0 * df["treated"] + 100 * (df["unit"] % 3 == 1)
    with pytest.warns(DroppedRowsWarning, match="not connected"):
        model = DiDRegressor(**ROLES).fit(df, y)
    assert model.att_ == pytest.approx(2)
    assert model.aggregate("calendar").to_frame().index.tolist() == [3]


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_covariate_without_support(df, size):
    odd = df["treated"] & (df["unit"] < 10)
    with pytest.warns(DroppedRowsWarning, match="covariate without support"):
        model = DiDRegressor(**ROLES, covariates=["z", "x1"]).fit(df.assign(z=odd * df["x2"] * size), df["y"])
    assert (model.row_status_ == "not_identified").eq(odd).all()


def test_unit_trend_needs_two_control_rows(df):
    data = df[(df["unit"] != 1) | (df["time"] > 1)]
    with pytest.warns(DroppedRowsWarning, match=r"slopes: 6 rows \(unit 1\)"):
        DiDRegressor(**ROLES, slopes={"unit": ["time"]}).fit(data, data["y"])


@pytest.mark.parametrize(
    ("cohorts", "cause"),
    [
        ([2, 2], "no controls in that period"),
        ([0, 1], "always treated"),
        ([0, 0], "no treated row"),
        ([1, 1], "no control rows"),
    ],
)
def test_nothing_left_says_why(cohorts, cause):
    df = small(cohorts, [range(1, 4)])
    with pytest.raises(NotIdentifiedError, match=cause):
        DiDRegressor(**ROLES).fit(df, 1.0 * df["time"])


@pytest.mark.parametrize(
    "model",
    [
        {"fixed_effects": ["unit", "time", "region", "cohort"], "covariates": ["x1"]},
        {"covariates": ["x1", "flat", "one", "time"]},
        {"covariates": ["x1", "twin", "fahrenheit"]},
        {"covariates": ["x1"], "slopes": {"unit": ["flat"], "time": ["one"]}},
    ],
    ids=str,
)
def test_redundancy_is_harmless(df, model):
    df = df.assign(
        region=df["unit"] % 3, flat=np.log(df["unit"] + 0.1), one=0.1, twin=df["x1"], fahrenheit=df["x1"] * 1.8 + 32
    )
    assert_same_study(study(df, **model), study(df, covariates=["x1"]))


def test_missing_values_are_counted_once_at_the_callers_line(df):
    df = df.assign(w=1 + df["unit"] % 3, state=df["unit"] // 2)
    data = df.assign(y=df["y"].mask(df.index % 17 == 5), x1=df["x1"].mask(df.index % 29 == 6)).reindex(
        range(len(df) + 3)
    )
    options = {"covariates": ["x1"], "weights": "w", "cluster": "state"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ClusterBootstrap(make_pipeline("passthrough", DiDRegressor(**ROLES, **options)), n_resamples=5).fit(
            data, data["y"]
        )
    (warning,) = [w for w in caught if w.category is DroppedRowsWarning]
    complete = data.dropna()
    assert warning.filename == __file__ and f"missing value: {len(data) - len(complete)} rows" in str(warning.message)
    assert (model.row_status_ == "missing").sum() == len(data) - len(complete)
    with pytest.warns(DroppedRowsWarning):
        assert_same_study(study(data, **options), study(complete, **options))


@pytest.mark.parametrize("column", ["unit", "time", "treated", "state", "w"])
def test_missing_role(df, column):
    df = df.assign(w=1.0, state=df["unit"] // 2)
    df[column] = df[column].mask(df.index < 2)
    with pytest.raises(InputError, match=f"'{column}' is missing .* 2 rows"):
        study(df, roles=BY_TREATMENT, weights="w", cluster="state")


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("w", -1, "'w' has 1 negative"),
        ("w", np.inf, "'w' has 1 infinite"),
        ("y", -np.inf, "y has 1 infinite"),
        ("x1", np.inf, "'x1' has 1 infinite"),
        ("unit", np.inf, "'unit' has 1 infinite"),
        ("time", np.inf, "'time' has .*infinite"),
    ],
)
def test_wrong_values(df, column, value, cause):
    df = df.assign(w=1.0).astype({column: float})
    df.loc[3, column] = value
    with pytest.raises(InputError, match=cause):
        study(df, weights="w", covariates=["x1"])


@pytest.mark.parametrize("inference", ["gmm", "jackknife", "one_stage"])
def test_zero_weight_is_absence(df, inference):
    df["w"] = 1.0 * (df["unit"] > 3) * (df["time"] != 4)
    options = {"weights": "w", "anticipation": 1, "inference": inference, "fixed_effects": ["cohort", "time"]}
    assert_same_study(study(df, **options), study(df[df["w"] > 0], **options))


@pytest.mark.parametrize("convert", [repr, lambda x: decimal.Decimal(repr(x))])
def test_numbers_stored_otherwise(df, convert):
    df["w"] = 1 + df["x2"].abs()
    data = df.assign(**{name: [convert(x) for x in df[name].tolist()] for name in ("y", "w", "x1")})
    assert_same_study(study(data, weights="w", covariates=["x1"]), study(df, weights="w", covariates=["x1"]))


def test_text_that_looks_like_numbers_is_not_made_into_indicators(df):
    for text in (df.index.astype(str), df["x1"].astype(str).mask(df.index == 0, "unknown")):
        with pytest.raises(InputError, match="looks like numbers"):
            study(df.assign(x=text), covariates=["x"])


def test_misspelt_column(df):
    with pytest.raises(InputError, match="Did you mean 'cohort'"):
        study(df, roles=ROLES | {"cohort": "Cohrot"})


def test_outcome_in_another_order(df):
    with pytest.raises(InputError, match="index of y differs"):
        study(df, df["y"].sample(frac=1, random_state=0))
    with pytest.raises(InputError, match="639"):
        study(df, df["y"].to_numpy()[1:])


FRAMES = {
    "duplicate index": lambda df: df.set_axis([7] * len(df)),
    "multi-index": lambda df: df.set_index(["unit", "time"]),
    "unused categories": lambda df: df.astype(
        {"unit": pd.CategoricalDtype(range(-5, 99)), "time": pd.CategoricalDtype(range(20))}
    ),
    "nullable": pd.DataFrame.convert_dtypes,
    "arrow": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda df: (
        pl.from_pandas(relabel(df, MONTHS.strftime("%b %Y")))
        .with_columns(pl.col("time", "cohort", "kind").cast(pl.Categorical))
        .to_pandas(use_pyarrow_extension_array=True)
    ),
    "objects": lambda df: df.astype(object),
    "huge ids": lambda df: df.assign(unit=df["unit"] + 2**62),
    "polars": pl.from_pandas,
    "polars types": lambda df: pl.from_pandas(relabel(df, MONTHS)).with_columns(
        pl.col("time", "cohort").cast(pl.Date), pl.col("unit").cast(pl.String).cast(pl.Categorical)
    ),
    "polars enum": lambda df: pl.from_pandas(relabel(df, WORDS)).with_columns(
        pl.col("time", "cohort").cast(pl.Enum(WORDS))
    ),
    "polars zone": lambda df: pl.from_pandas(relabel(df, PERIODS["zone"])),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_kinds_of_frame(df, kind):
    df["kind"] = np.random.default_rng(0).choice(["a", "b"], len(df))
    data, options = FRAMES[kind](df), {**ROLES, "covariates": ["x1", "kind"]}
    pipe = make_pipeline(FixedEffectImputer(**options), GroupAggregator(["kind", "did_cohort"]), DynamicAggregator())
    assert_same_study(ClusterRobust(pipe).fit(data, data["y"]).effects_, study(df, covariates=["x1", "kind"]))
    assert type(pipe.fit(data, data["y"]).transform(data)) is type(data)
    assert ClusterBootstrap(make_pipeline(pipe[0], "passthrough", pipe[1]), n_resamples=3).fit(
        data, data["y"]
    ).effects_.draws.shape == (3, 6)


def test_array_with_positions(df):
    array = df[["unit", "time", "cohort", "x1"]].to_numpy()
    assert_same_study(
        study(array, df["y"].to_numpy(), {"unit": 0, "time": 1, "cohort": 2}, covariates=[3]),
        study(df, covariates=["x1"]),
    )


@pytest.mark.parametrize("form", ["csv", "stata", "excel", "parquet"])
def test_files_read_back(df, tmp_path, form):
    data = relabel(df, MONTHS).assign(
        unit=pd.Categorical("state " + df["unit"].astype(str)),
        treated=pd.Categorical(df["treated"].map({True: "Yes", False: "No"})),
    )
    path = tmp_path / f"panel.{ {'stata': 'dta', 'excel': 'xlsx'}.get(form, form) }".replace(" ", "")
    options = (
        {"write_index": False, "convert_dates": {"time": "tm", "cohort": "tm"}} if form == "stata" else {"index": False}
    )
    getattr(data, f"to_{form}")(path, **options)
    back = getattr(pd, f"read_{form}")(path)
    for roles in (ROLES, BY_TREATMENT):
        assert_same_study(study(back, roles=roles), study(df))


def test_one_treated_cluster(df):
    data = df[(df["cohort"] == 0) | (df["unit"] == 1)]
    with pytest.warns(FewClustersWarning, match="Only 1 treated cluster"):
        assert np.isfinite(DiDRegressor(**ROLES).fit(data, data["y"]).att_)


def test_requests_past_a_limit_are_refused():
    df = pd.DataFrame({"unit": np.arange(200_000) // 2, "time": np.arange(200_000) % 2 + 1, "y": 0.5})
    df["cohort"] = df["unit"] % 2 * 2
    with pytest.raises(TooLargeError, match="limit is 100,000 periods"):
        study(df.assign(time=pd.to_datetime(df.index, unit="s")))
    with pytest.raises(TooLargeError, match="fixed_effects"):
        study(df.assign(name=df["unit"].astype("category")), covariates=["name"])
    with pytest.raises(TooLargeError, match="fewer terms"):
        DiDRegressor(**ROLES).fit(df, df["y"]).aggregate(GroupAggregator("unit"))


CHANGES = {
    "shuffled": lambda df, rng: df.sample(frac=1, random_state=rng),
    "relabelled": lambda df, rng: df.assign(unit=np.char.add("u", rng.permutation(99).astype(str))[df["unit"]]),
    "unit constant": lambda df, rng: df.assign(y=df["y"] + 100 * (df["unit"] == rng.integers(24))),
    "period constant": lambda df, rng: df.assign(y=df["y"] + 100 * (df["time"] == rng.integers(1, 8))),
    "shifted": lambda df, rng: df.assign(time=df["time"] + (k := rng.integers(-9, 3000)), cohort=df["cohort"] + k),
    "rescaled weights": lambda df, rng: df.assign(w=df["w"] * 10 ** rng.uniform(-9, 9)),
}


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("change", CHANGES)
@given(seed=st.integers(0, 10**6), keep=st.floats(0.5, 1), inference=st.sampled_from(["gmm", "bjs", "jackknife"]))
def test_invariance(change, seed, keep, inference):
    df = random_panel(seed, keep=keep).assign(cohort=lambda d: d["cohort"].where(d["cohort"] > 0))
    model = DiDRegressor(**ROLES, weights="w", covariates=["x1"], inference=inference)
    expected, changed = model.fit(df, df["y"]).aggregate("dynamic"), CHANGES[change](df, np.random.default_rng(seed))
    untouched = changed.copy(deep=True)
    assert_same_study(model.fit(changed, changed["y"]).aggregate("dynamic"), expected)
    pd.testing.assert_frame_equal(changed, untouched)
    assert len(model.row_status_) == len(df)


def test_later_edits_by_the_caller_do_not_reach_the_fit(df):
    df["group"] = df["unit"] % 3
    model = DiDRegressor(**ROLES, covariates=["x1"], inference="jackknife").fit(df, df["y"])
    before = model.aggregate(GroupAggregator("group"))
    df.loc[:, ["y", "x1", "group", "unit"]] = 0
    assert_same(model.aggregate(GroupAggregator("group")), before)
