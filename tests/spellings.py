"""Ways to write the same panel, and the check that they give the same event study."""

import numpy as np
import pandas as pd
from dense import ROLES, assert_same

from skdid import DiDRegressor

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
