"""How periods and start dates are read."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from skdid import DiDRegressor, DynamicAggregator, FixedEffectImputer
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, InputError, InputWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.InputWarning")
N, STARTS = 16, (5, 9, 13)
DF = make_panel(24, N, cohorts=(0, *STARTS), random_state=0)
EXPECTED = DiDRegressor(**ROLES).fit(DF, "y").aggregate("dynamic")


def written(periods, starts=None, never=None):
    """The panel with other labels for its periods, and for its three cohorts."""
    periods = pd.Series(periods)
    starts = periods.iloc[[start - 1 for start in STARTS]] if starts is None else pd.Series(starts)
    cohort = starts.set_axis(STARTS).reindex(DF["cohort"]).set_axis(DF.index)
    cohort = cohort if never is None else cohort.where(DF["cohort"] > 0, never)
    return DF.assign(time=periods.iloc[DF["time"] - 1].array, cohort=cohort)


def assert_read(data, **options):
    model = DiDRegressor(**ROLES, **options).fit(data, "y")
    found = model.aggregate("dynamic")
    assert found.to_frame().index.tolist() == EXPECTED.to_frame().index.tolist()
    assert_same(found, EXPECTED)
    return model


def text(form):
    return lambda dates: dates.strftime(form)


def each(write):
    return lambda dates: [write(date) for date in dates]


AS_DATES = [
    lambda dates: dates,
    lambda dates: dates.as_unit("s"),
    lambda dates: dates.date,
    text("%Y-%m-%d"),
    text("%d%b%Y"),
    text("%B %d, %Y"),
    lambda dates: dates.strftime("%Y%m%d").astype(int),
    lambda dates: dates.tz_localize("Asia/Kolkata"),
]
MONTHS = [
    *map(text, ["%Y-%m", "%m.%Y", "%Y.%m", "%m%Y", "%Y%m", "%m/%Y", "%b %Y", "%b-%y"]),
    each(lambda date: f"{date.year}.{date.month}"),
    each(lambda date: f"{date.year}m{date.month}"),
    each(lambda date: int(f"{date.year}{date.month}")),
    each(lambda date: int(f"{date.month}{date.year}")),
    each(lambda date: float(f"{date.month}.{date.year}")),
    lambda dates: dates.to_period("M"),
]
QUARTERS = [
    each(lambda date: f"{date.year}Q{date.quarter}"),
    each(lambda date: f"Q{date.quarter} {date.year}"),
    each(lambda date: f"{date.quarter}Q{date.year}"),
    each(lambda date: date.year * 10 + date.quarter),
    lambda dates: dates.to_period("Q"),
]
CALENDARS = {
    "D": [lambda dates: dates.to_period("D")],
    "W-MON": [text("%G-W%V"), lambda dates: dates.to_period("W")],
    "2W-MON": [],
    "4W-MON": [],
    "SMS-16": [],
    "MS": MONTHS,
    "2MS": [],
    "QS": QUARTERS,
    "QS-FEB": [lambda dates: dates.to_period("Q-JAN")],
    "2QS": [],
    "YS": [lambda dates: dates.year, lambda dates: dates.to_period("Y")],
    "YS-JUL": [lambda dates: dates.to_period("Y-JUN")],
    "YS-OCT": [],
}


@pytest.mark.parametrize("frequency", CALENDARS)
@settings(max_examples=20)
@given(data=st.data(), day=st.integers(0, 9_000), shares=st.lists(st.floats(0, 0.999), min_size=3, max_size=3))
def test_any_calendar_with_starts_anywhere_in_a_period_equals_integers(frequency, data, day, shares):
    edges = pd.date_range(pd.Timestamp("1995-01-01") + pd.Timedelta(days=day), periods=N + 1, freq=frequency)
    first = edges[[start - 1 for start in STARTS]]
    starts = (first + (edges[list(STARTS)] - first) * np.array(shares)).normalize()
    writers = [*AS_DATES, *CALENDARS[frequency]]
    if frequency in ("MS", "QS", "YS"):
        writers.append(lambda dates: edges[1:] - pd.Timedelta(days=1))
    assert_read(
        written(data.draw(st.sampled_from(writers))(edges[:-1]), data.draw(st.sampled_from(AS_DATES[:6]))(starts))
    )


MONTH_STARTS = pd.date_range("2019-02-01", periods=N, freq="MS")
DAYS = pd.date_range("2019-12-24", periods=N)
SPELLINGS = {
    **{f"month {number}": write(MONTH_STARTS) for number, write in enumerate(MONTHS)},
    **{form: MONTH_STARTS.strftime(form) for form in ("%y%m", "%m%y", "%m.%y")},
    **{form: DAYS.strftime(form) for form in ("%d%m%Y", "%m%d%Y", "%y%m%d", "%m/%d/%Y 0:00")},
    "mmyy as numbers": MONTH_STARTS.strftime("%m%y").astype(int),
    "quarter.year": [f"{k % 4 + 1}.{2019 + k // 4}" for k in range(N)],
    "FY2019": [f"FY{2005 + k}" for k in range(N)],
    "FY 99": [f"FY {(95 + k) % 100:02}" for k in range(N)],
    "FY19 Q1": [f"FY{19 + k // 4} Q{k % 4 + 1}" for k in range(N)],
    "2015-16": [f"{1995 + k}-{(96 + k) % 100:02}" for k in range(N)],
    "2015/2016": [f"{2005 + k}/{2006 + k}" for k in range(N)],
    "Stata's weeks": [f"{2020 + (k + 45) // 52}w{(k + 45) % 52 + 1}" for k in range(N)],
    "Stata's weeks as dates": [
        pd.Timestamp(2020 + (k + 45) // 52, 1, 1) + pd.Timedelta(weeks=(k + 45) % 52) for k in range(N)
    ],
    "week codes without a 53rd": [100 * (2020 + (k + 45) // 52) + (k + 45) % 52 + 1 for k in range(N)],
    "Excel's day numbers": 42_005 + np.arange(N),
    "Stata's day numbers": 20_185 + np.arange(N),
    "fractions as text": [str(2019 + k / 4) for k in range(N)],
    "waves in alphabetical order": pd.Categorical([f"Wave {k + 1}" for k in range(N)], ordered=True),
    "London's days in UTC": pd.date_range("2021-10-24", periods=N, tz="Europe/London").tz_convert("UTC"),
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_spellings(kind):
    assert_read(written(SPELLINGS[kind]))


def test_school_years_that_could_be_months():
    df = make_panel(cohorts=(0, 4, 6), random_state=0)
    years = {k: f"{2000 + k}-{k + 1:02}" for k in range(1, 11)}
    model = DiDRegressor(**ROLES).fit(df.assign(time=df["time"].map(years), cohort=df["cohort"].map(years)), "y")
    assert "school or fiscal years" in model.summary() and model.aggregate("dynamic").to_frame().index[-1] == 6


@pytest.mark.parametrize(
    ("periods", "starts", "cause"),
    [
        ([float(f"{date.year}.{date.month}") for date in MONTH_STARTS], None, "October"),
        (MONTH_STARTS.strftime("%d%m%Y"), None, "ambiguous"),
        (SPELLINGS["FY2019"], MONTH_STARTS[:3], "cannot be placed"),
        (SPELLINGS["2015-16"], [2000, 2004, 2008], "cannot be placed"),
    ],
)
def test_what_cannot_be_read_is_refused(periods, starts, cause):
    with pytest.raises(InputError, match=cause):
        assert_read(written(periods, starts))


@pytest.mark.parametrize("frequency", ["W-SUN", "W-WED", "3D"])
def test_a_label_that_could_be_either_end_says_which_was_taken(frequency):
    periods = pd.date_range("2021-01-01", periods=N, freq=frequency)
    assert_read(written(periods))
    with pytest.warns(InputWarning, match="taken as the last day"):
        model = assert_read(written(periods, periods[[4, 8, 12]] - pd.Timedelta(days=2)))
    assert "taken as the last day" in " ".join(model.effects_.notes)


def test_a_period_has_a_length_and_a_month_name_may_not():
    months, starts = pd.period_range("2001-01", periods=N, freq="6M"), ["2003-03-10", "2005-02-01", "2007-06-30"]
    months = months.to_timestamp().to_period("M")
    assert_read(written(months, ["2002-09-10", "2005-01-31", "2006-08-01"]))
    with pytest.warns(InputWarning, match="first month"):
        assert_read(written(months.astype(str), starts))


def test_a_year_names_the_fiscal_year_that_starts_in_it():
    assert_read(written(pd.date_range("2001-07-01", periods=N, freq="YS-JUL"), [2005, 2009, 2013]))
    assert_read(written(SPELLINGS["FY2019"], [2009, 2013, 2017], never=0))


@pytest.mark.parametrize("frequency", ["D", "W-MON", "MS"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles", "Pacific/Auckland", "Europe/London"])
def test_instants_are_compared(frequency, zone):
    periods = pd.date_range("2021-03-22", periods=N, freq=frequency, tz=zone)
    first = periods[[4, 8, 12]]
    for starts in (first, first + pd.Timedelta(hours=20)):
        assert_read(written(periods.tz_convert("UTC"), starts))
        assert_read(written(periods, starts.tz_convert("UTC")))
    assert_read(written(periods.tz_convert("UTC"), first.tz_convert("UTC")))
    assert_read(written(periods, first.astype(str)))


def test_local_days_in_utc_beside_other_starts_are_a_guess():
    periods = pd.date_range("2021-01-04", periods=N, tz="Europe/Berlin").tz_convert("UTC")
    with pytest.warns(InputWarning, match="tz_convert"):
        DiDRegressor(**ROLES).fit(written(periods, periods[[4, 8, 12]] + pd.Timedelta(hours=9)), "y")


def test_shifts_of_hours_and_minutes():
    for step in ("6h", "15min"):
        periods = pd.date_range("2021-03-01", periods=N, freq=step)
        assert_read(written(periods, periods[[4, 8, 12]] + 0.6 * pd.Timedelta(step)))


def test_an_alphabetical_order_that_nothing_confirms_is_named():
    names = pd.Categorical([f"{season} {2015 + k}" for k in range(8) for season in ("Spring", "Fall")], ordered=True)
    with pytest.warns(InputWarning, match="order: 'Fall 2015', 'Fall 2016'"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DroppedRowsWarning)
        DiDRegressor(**ROLES).fit(written(names), "y")


def test_waves_through_a_stata_file():
    data, file = written([f"Wave {k + 1}" for k in range(N)], never="never"), io.BytesIO()
    data.astype({"time": "category", "cohort": "category"}).to_stata(file, write_index=False)
    assert_read(pd.read_stata(io.BytesIO(file.getvalue())))


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("effects", [None, ["time"]])
@pytest.mark.parametrize(
    ("periods", "code", "shown"),
    [
        (DAYS, pd.Timestamp("1960-01-01"), "'1960-01-01'"),
        (DAYS.date, pd.Timestamp("1899-12-30").date(), "'1899-12-30'"),
        (2000 + np.arange(N), -99, "-99"),
        (2000 + np.arange(N), 999, "999"),
        (42_005 + np.arange(N), 9999, "9999"),
        (DAYS.strftime("%Y%m%d").astype(int), 19000101, "19000101"),
    ],
)
def test_a_code_for_never_that_reads_as_always_treated(periods, code, shown, effects):
    data = written(periods, never=code)
    with pytest.warns(InputWarning, match=f"never_treated={shown}"):
        DiDRegressor(**ROLES, fixed_effects=effects).fit(data, "y")
    assert_read(data, never_treated=shown.strip("'"))


def test_zero_beside_another_code_for_never():
    with pytest.warns(InputWarning, match="never_treated=0"), pytest.warns(DroppedRowsWarning, match="never_treated="):
        DiDRegressor(**ROLES, never_treated=13).fit(DF, "y")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("step", [StandardScaler(), MinMaxScaler(), SimpleImputer()])
@pytest.mark.parametrize("columns", [["cohort"], ["time", "cohort"]])
def test_a_step_that_changes_time_or_cohort_is_named(step, columns):
    data = DF.assign(cohort=DF["cohort"].replace({0: np.nan, 13: 14}))
    before = make_column_transformer((step, columns), remainder="passthrough", verbose_feature_names_out=False)
    with pytest.raises((InputWarning, InputError, NotIdentifiedError), match="scaler or an imputer"):
        make_pipeline(before.set_output(transform="pandas"), DiDRegressor(**ROLES)).fit(data, data["y"])


@pytest.mark.parametrize("kept", [0.0, 0.3])
def test_raw_timestamps_lead_with_the_loss_and_give_the_cure(kept):
    rng, data = np.random.default_rng(0), written(DAYS)
    data["time"] += pd.to_timedelta(rng.integers(1, 80_000, len(data)) * (rng.random(len(data)) > kept), "s")
    warnings.simplefilter("ignore", InputWarning)
    with pytest.raises((DroppedRowsWarning, NotIdentifiedError), match=r"^(Most treated|No treated).*dt\.to_period"):
        DiDRegressor(**ROLES).fit(data, "y")


def test_the_summary_says_how_time_was_read():
    mondays = pd.date_range("2021-01-04", periods=N, freq="W-MON")
    summary = " ".join(assert_read(written(mondays, mondays[[4, 8, 12]] + pd.Timedelta(days=2))).summary().split())
    assert "from 2021-01-04 to 2021-04-19, read as weeks, each dated by its first day" in summary
    assert "2021-02-01 (given as 2021-02-03), 2021-03-01 (given as 2021-03-03)" in summary


@pytest.mark.parametrize(
    "periods",
    [
        pd.Categorical(list("qwertyuiopasdfgh"), list("qwertyuiopasdfgh"), ordered=True),
        pd.Categorical(np.roll(np.arange(N), 3), np.roll(np.arange(N), 3), ordered=True),
        pd.period_range("2019-03", periods=N, freq="M"),
        pd.period_range("2019Q3", periods=N, freq="Q-JUN"),
        pd.period_range("2019-03-01", periods=N, freq="W-SAT"),
    ],
    ids=lambda periods: str(periods.dtype),
)
def test_polars_output_keeps_the_order_of_periods(periods):
    pipe = make_pipeline(FixedEffectImputer(**ROLES), DynamicAggregator()).set_output(transform="polars")
    data = written(periods)
    found = pipe.fit(data, data["y"])[-1].effects_.to_frame()["estimate"]
    assert isinstance(pipe.transform(data), pl.DataFrame)
    pd.testing.assert_series_equal(found, EXPECTED.to_frame()["estimate"])
    assert_read(pipe.transform(data))


def cycle(parts, base=100, skip=2):
    return [base * (2015 + k // len(parts)) + parts[k % len(parts)] for k in range(skip, skip + N)]


ADJACENT = {
    "school years as 201516": [100 * (2005 + k) + 6 + k for k in range(N)],
    "school years as 20152016": [10_000 * (2005 + k) + 2006 + k for k in range(N)],
    "school years as 9899": [f"{(95 + k) % 100:02}{(96 + k) % 100:02}" for k in range(N)],
    "13 periods": cycle(range(1, 14)),
    "pay periods": cycle(range(1, 27), skip=18),
    "trimesters": cycle([1, 2, 3], base=10),
    "terms as 201510": cycle([10, 20, 30]),
    "quarters as 2015-3": [f"{2015 + k // 4}-{k % 4 + 1}" for k in range(N)],
    "quarters as 3/2015": [f"{k % 4 + 1}/{2015 + k // 4}" for k in range(N)],
    "quarters of 13 weeks": pd.date_range("2015-01-03", periods=N, freq="91D"),
    "years of 52 or 53 weeks": pd.date_range(
        "2005-12-01", periods=N, freq=pd.offsets.FY5253(weekday=5, startingMonth=12, variation="nearest")
    ),
    "12.19 and 1.20 as numbers": MONTH_STARTS.strftime("%m.%y").astype(float),
    "SAS's 24DEC19": DAYS.strftime("%d%b%y").str.upper(),
    "SAS's datetimes": DAYS.strftime("%d%b%Y:00:00:00"),
    "Sept": MONTH_STARTS.strftime("%b %Y").str.replace("Sep", "Sept"),
}


@pytest.mark.parametrize("kind", ADJACENT)
def test_adjacent_periods_are_one_step_apart(kind):
    assert_read(written(ADJACENT[kind]))


def test_whole_numbers_with_a_gap_stay_numbers():
    data = DF.assign(time=DF["time"] + 120, cohort=DF["cohort"].where(DF["cohort"] > 0) + 120)
    data = data[data["time"].isin([124, 125, 126, 127, 130, 131])]
    assert "read as whole numbers" in DiDRegressor(**ROLES).fit(data, "y").summary()


def test_false_and_true_are_two_periods():
    data = DF[DF["time"].isin([4, 5]) & DF["cohort"].isin([0, 5])]
    flags = data.assign(time=data["time"] == 5, cohort=np.where(data["cohort"] == 5, 1, np.nan))
    assert_same(*(DiDRegressor(**ROLES).fit(own, "y").effects_ for own in (flags, data)))


WITH_A_GAP = pd.date_range("2019-06-01", periods=N + 1, freq="MS").delete(3)
LATE_JANUARY = pd.date_range("2021-01-24", periods=N)


@pytest.mark.parametrize(
    "periods",
    [
        WITH_A_GAP.strftime("%m%y"),
        WITH_A_GAP.strftime("%m.%y").astype(float),
        pd.bdate_range("2020-12-21", periods=N + 1).delete(4).strftime("%m%d%y"),
        LATE_JANUARY.strftime("%d.%m"),
        LATE_JANUARY.strftime("%b %d"),
        DAYS.strftime("%m%d").astype(int),
        [(95 + k) % 100 for k in range(N)],
        [100 * (k % 4 + 1) + 15 + k // 4 for k in range(N)],
    ],
    ids=lambda periods: str(periods[0]),
)
def test_dates_with_a_part_left_off_are_never_put_in_another_order(periods):
    with pytest.raises(InputError, match=r"looks like da.*pd\.to_datetime"):
        assert_read(written(periods))
    assert_read(written(pd.Categorical(periods, periods, ordered=True)))


def as_codes(dates, form="%Y%m"):
    return pd.DatetimeIndex(dates).strftime(form).astype(int)


def test_the_periods_say_what_the_digits_of_a_start_count():
    # On their own, 201902 and 202002 would be second quarters, and 20162 and 20172 second half-years.
    months, quarters = pd.date_range("2018-10", periods=N, freq="MS"), pd.date_range("2015-04", periods=N, freq="QS")
    data = written(months, [201902, 201902, 201902]).query("cohort.isna() or unit % 4 == 1")
    assert DiDRegressor(**ROLES).fit(data, "y").aggregate("dynamic").to_frame().index[0] == -4
    assert_read(written(quarters, [20162, 20172, 20182]))
    mondays = pd.date_range("2020-12-07", periods=N, freq="7D")
    assert_read(written(mondays + pd.Timedelta(weeks=14), [202115, 202119, 202123]))
    with pytest.raises(InputError, match="months or weeks"):
        assert_read(written(mondays, [202101, 202105, 202109]))
    assert_read(written(as_codes(months), as_codes(months[[4, 8, 12]] + pd.Timedelta(days=9), "%Y%m%d")))
    assert_read(written(2000 + np.arange(N), [20040701, 20080301, 20121231]))
    assert_read(written(2000 + np.arange(N), [200407, 200803, 201212]))


@pytest.mark.parametrize(
    ("periods", "starts", "clue"),
    [
        (cycle([1, 2, 3, 4], skip=0), ["2016-02-10", "2017-03-10", "2018-01-10"], "could also be months"),
        ([*MONTH_STARTS[:-1], MONTH_STARTS[-2] + pd.Timedelta(days=1)], ["2019-06-10"] * 3, "taken as the last day"),
        (pd.Categorical([f"{N - k} years before" for k in range(N)], ordered=True), None, "only alphabetical"),
    ],
)
def test_a_reading_that_is_a_guess_says_so(periods, starts, clue):
    with pytest.raises(InputWarning, match=clue):
        assert_read(written(periods, starts))


@pytest.mark.parametrize(
    ("periods", "code"),
    [
        (as_codes(MONTH_STARTS), 999912),
        (as_codes(MONTH_STARTS), 300001),
        (as_codes(DAYS, "%Y%m%d"), 99991231),
        (DAYS.astype(str), "0000-00-00"),
        (DAYS.date, datetime.date.max),
        (DAYS.to_period("D"), pd.Period("9999-12-31")),
        (ADJACENT["13 periods"], 209901),
        (ADJACENT["years of 52 or 53 weeks"], pd.Timestamp("2200-01-01")),
        (pd.date_range("2021-01-01", periods=N, freq="SMS-16"), pd.Timestamp("2200-01-01")),
    ],
)
def test_the_far_future_is_never_also_with_anticipation(periods, code):
    found, expected = (
        DiDRegressor(**ROLES, anticipation=2).fit(data, "y") for data in (written(periods, never=code), DF)
    )
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"))


@pytest.mark.parametrize(("periods", "code"), [(as_codes(MONTH_STARTS), -99), (DAYS.astype(str), "control")])
def test_only_the_start_that_cannot_be_read_is_named(periods, code):
    with pytest.raises(InputError, match=rf"among the periods: '?{code}[.0']*\. Write"):
        assert_read(written(periods, never=code))


@pytest.mark.filterwarnings("error")
def test_weeks_draw_no_warning_from_pandas():
    DiDRegressor(**ROLES, inference=None).fit(written(pd.date_range("2021-01-04", periods=N, freq="7D")), "y")
