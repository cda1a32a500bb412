"""Whole inputs as a user of Stata, Excel or a warehouse brings them. The true effect is 2 in each."""

import io
import sqlite3
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from dense import ROLES

from skdid import DiDRegressor, GroupAggregator, RegressionAggregator
from skdid.datasets import make_cross_sections, make_panel
from skdid.exceptions import InputError

DF = make_panel(48, 14, cohorts=(0, 4, 9, 12), effect=2.0, noise=0.0, random_state=0)
NOISY = make_panel(400, effect=2.0, random_state=0)


def dated(periods, starts=None, never=None):
    periods = pd.Series(periods).set_axis(range(1, 15))
    cohort = (periods if starts is None else pd.Series(starts).set_axis(range(1, 15))).reindex(DF["cohort"])
    cohort = cohort.set_axis(DF.index)
    cohort = cohort if never is None else cohort.astype(object).where(DF["cohort"] > 0, never)
    return DF.assign(time=periods.reindex(DF["time"]).array, cohort=cohort)


def via_csv(df, **options):
    return pd.read_csv(io.StringIO(df.to_csv(index=False, **options)))


def via_excel(df):
    df.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


def via_stata(df, **options):
    df.to_stata(file := io.BytesIO(), write_index=False, **options)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def via_sql(df):
    connection = sqlite3.connect(":memory:")
    df.to_sql("rows", connection, index=False)
    read = pd.read_sql("select * from rows", connection)
    connection.close()
    return read


def days(count):
    return pd.Timedelta(days=count)


def assert_right_or_said(run, clue=None):
    """``run`` gives the clean result, or an error or a warning that has the ``clue``."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            study = run().aggregate("dynamic").to_frame()["estimate"]
        except InputError as error:
            assert clue is not None and clue in str(error), error
            return
    if clue is None or not any(clue in str(warning.message) for warning in caught):
        assert study.index.tolist() == list(range(-11, 11))
        np.testing.assert_allclose(study, 2.0 * (study.index >= 0), atol=1e-5)


MONTHS, MONDAYS = pd.date_range("2019-06-01", periods=14, freq="MS"), pd.date_range("2020-11-02", periods=14, freq="7D")
HALVES, RETAIL = pd.date_range("2012", periods=14, freq="6MS"), MONDAYS[0] + days(7) * np.cumsum([4, 4, 5] * 5)[:14]
STATA_WEEKS = pd.date_range("2020-11-04", periods=8, freq="7D").append(pd.date_range("2021", periods=6, freq="7D"))
TIME = {
    "Stata %th": (lambda: via_stata(dated(HALVES), convert_dates={"time": "th", "cohort": "th"}), None),
    "Stata %tw beside %td": (
        lambda: via_stata(dated(STATA_WEEKS, STATA_WEEKS + days(4)), convert_dates={"time": "tw", "cohort": "td"}),
        None,
    ),
    "Stata's 2019m6 with a dot for never": (lambda: dated([f"{d.year}m{d.month}" for d in MONTHS], never="."), None),
    "Excel's Jun-19 beside real dates": (lambda: via_excel(dated(MONTHS.strftime("%b-%y"), MONTHS + days(9))), None),
    "Excel dates with a dash for never": (lambda: via_excel(dated(MONTHS, never="-")), None),
    "06.2019 through a CSV file": (lambda: via_csv(dated(MONTHS.strftime("%m.%Y"))), None),
    "SQL text with an end-of-time date": (
        lambda: via_sql(dated(MONDAYS.astype(str), (MONDAYS + days(3)).astype(str), "9999-12-31 00:00:00")),
        None,
    ),
    "a warehouse's UTC timestamps as text": (
        lambda: dated(MONDAYS.strftime("%Y-%m-%d 00:00:00 UTC"), MONDAYS.strftime("%Y-%m-%d 14:30:00 UTC")),
        None,
    ),
    "a 4-4-5 retail calendar": (lambda: dated(RETAIL, RETAIL + days(10)), None),
    "weeks that start on Sunday": (lambda: dated(MONDAYS - days(1), MONDAYS + days(2)), "last day"),
}


@pytest.mark.parametrize("kind", TIME)
def test_time(kind):
    make, clue = TIME[kind]
    assert_right_or_said(lambda: DiDRegressor(**ROLES).fit(make(), "y"), clue)


X = pd.Series(np.random.default_rng(0).integers(1, 6, len(DF)))
GAPS = (DF.index % 37 == 20) & (DF["unit"] > 8)
WITH_X = DF.assign(x=X.mask(GAPS).astype("Int64"), y=DF["y"] + 3 * X)


def fit(X, y="y", **options):
    return DiDRegressor(**ROLES, **options).fit(X, y)


def late(values, other):
    return values.astype(object).mask(DF["time"] > 10, other)


ROWS = {
    "y from before a merge": (lambda: fit(pd.DataFrame({"time": range(14, 0, -1)}).merge(DF), DF["y"]), "order"),
    "the log of y from before a sort": (
        lambda: fit(DF.assign(y=np.exp(DF["y"])).sort_values("time", ignore_index=True), np.log(np.exp(DF["y"]))),
        "order",
    ),
    "y from before a groupby": (
        lambda: fit(DF.groupby(["time", "unit"], as_index=False).mean(), DF["y"]),
        "order",
    ),
    "Stata's .b in a covariate": (lambda: fit(via_csv(WITH_X, na_rep=".b"), covariates=["x"]), None),
    "Excel's #DIV/0! in the outcome": (lambda: fit(via_csv(DF.assign(y=DF["y"].mask(GAPS)), na_rep="#DIV/0!")), None),
    "Excel's dash in a covariate": (lambda: fit(via_csv(WITH_X, na_rep="-"), covariates=["x"]), None),
    "NUMERIC with NULL": (
        lambda: fit(WITH_X.assign(x=[None if pd.isna(x) else Decimal(int(x)) for x in WITH_X["x"]]), covariates=["x"]),
        None,
    ),
    "CHAR padding in later extracts": (
        lambda: fit(DF.assign(unit=late(ids := "S" + DF["unit"].astype(str), ids.str.ljust(6)))),
        "spaces",
    ),
    "ids that Excel holds as numbers and as text": (
        lambda: fit(DF.assign(unit=late(DF["unit"], DF["unit"].astype(str)))),
        "differ only",
    ),
    "county codes that lost their zeros in one file": (
        lambda: fit(DF.assign(unit=late(DF["unit"].map("{:05}".format), DF["unit"].astype(str)))),
        "differ only",
    ),
}


@pytest.mark.parametrize("kind", ROWS)
def test_rows(kind):
    assert_right_or_said(*ROWS[kind])


RNG = np.random.default_rng(1)
SIZE, PEOPLE = RNG.lognormal(size=400).repeat(10), make_cross_sections(8_000, 24, effect=2.0, random_state=0)
BIG, TIMES = SIZE > 1, NOISY["time"]


def split(df, y, aggregator, **options):
    return fit(df, y, **options).aggregate(aggregator)


FINDINGS = {
    "value labels that trend apart": lambda: split(
        via_stata(NOISY.assign(urban=pd.Categorical(np.where(BIG, "urban", "rural")))),
        NOISY["y"] + 0.2 * BIG * TIMES,
        GroupAggregator("urban"),
    ),
    "quartiles of a size that compounds": lambda: split(
        NOISY.assign(quartile=pd.qcut(SIZE, 4)), NOISY["y"] + 0.2 * np.log(SIZE) * TIMES, GroupAggregator("quartile")
    ),
    "a region's own season": lambda: split(
        NOISY.assign(north=BIG), NOISY["y"] + 1.5 * BIG * np.sin(TIMES / 2), GroupAggregator("north")
    ),
    "a survey by sex": lambda: split(PEOPLE.assign(female=PEOPLE["x1"] > 0), "y", GroupAggregator("female")),
    "a skewed moderator": lambda: split(
        NOISY.assign(size=SIZE),
        NOISY["y"] + 0.2 * SIZE * TIMES,
        RegressionAggregator(["did_treated", "size"], rows="treated"),
    ),
    "groups of the outcome itself": lambda: split(NOISY.assign(high=NOISY["y"] > 2), "y", GroupAggregator("high")),
    "groups by the first period's outcome": lambda: split(
        (df := make_panel(3_000, 4, cohorts=(0, 2), effect=2.0, random_state=0)).assign(
            high=df.groupby("unit")["y"].transform("first") > 0
        ),
        "y",
        GroupAggregator("high"),
    ),
    "a float32 covariate that never changes": lambda: fit(
        via_stata(NOISY.assign(size=SIZE).astype({"size": "f4"})), covariates=["size"]
    ),
    "a national rate as a covariate": lambda: fit(NOISY.assign(rate=np.sin(TIMES)), covariates=["rate"]),
    "a state name as a covariate": lambda: fit(
        NOISY.assign(state="state " + (NOISY["unit"] % 7).astype(str)), covariates=["state"]
    ),
}


@pytest.mark.parametrize("kind", FINDINGS)
def test_findings(kind):
    with pytest.warns(UserWarning, match="artefact|controls for nothing"):
        FINDINGS[kind]()
