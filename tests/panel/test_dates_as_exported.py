"""Periods as spreadsheets and preprocessing steps leave them: short years, stray labels, serial dates and scaling."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same
from sklearn.compose import make_column_transformer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from skdid import DiDRegressor
from skdid._panel.time.scales import Calendar
from skdid.datasets import make_panel
from skdid.exceptions import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.InputWarning")
DF = make_panel(24, 14, cohorts=(0, 4, 9), n_covariates=1, random_state=0)
YEARS, MONTHS = np.arange(2001, 2015), pd.date_range("2019-06-01", periods=14, freq="MS")


def dated(periods, starts=None):
    periods, starts = (dict(enumerate(labels, 1)) for labels in (periods, periods if starts is None else starts))
    return DF.assign(time=DF["time"].map(periods), cohort=DF["cohort"].map(starts))


def study(df, **options):
    return DiDRegressor(**ROLES, **options).fit(df, "y").aggregate("dynamic")


def serial(dates):
    return (pd.DatetimeIndex(dates) - pd.Timestamp("1899-12-30")).days


CLEAN = study(DF)


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d"])
@pytest.mark.parametrize(
    ("first", "step"), [("2022-03-25", "D"), ("2023-01-02", "7D"), ("2022-03-31", "ME"), ("2011-01-01", "QS")]
)
def test_the_only_evenly_spaced_reading_of_two_digit_years_is_taken(first, step, form):
    assert_same(study(dated(pd.date_range(first, periods=14, freq=step).strftime(form))), CLEAN)


def test_two_digit_years_are_read_rightly_or_refused():
    rng, n_read = np.random.default_rng(0), 0
    for _ in range(150):
        first = pd.Timestamp("2001") + pd.Timedelta(days=rng.integers(9_000))
        step = rng.choice(["D", "B", "7D", "14D", "MS", "ME", "QS", "QE", "YS", "YE"])
        dates = pd.date_range(first, periods=rng.integers(3, 30), freq=step)
        dates = dates.delete(rng.integers(len(dates))) if rng.random() < 0.3 else dates
        labels = dates.strftime(["%d/%m/%y", "%m/%d/%y", "%y/%m/%d"][rng.integers(3)])
        try:
            found = Calendar(labels, "time").locate(labels, "time")
        except InputError as error:
            assert "ambiguous" in str(error)
            continue
        np.testing.assert_array_equal(np.diff(found), np.diff(Calendar(dates, "time").locate(dates, "time")), labels)
        n_read += 1
    assert n_read > 100


@pytest.mark.parametrize(
    ("labels", "stray"),
    [
        ([f"{year}-{year % 100 + 1:02}" for year in YEARS], "2007-8"),
        ([f"{year}-{(year + 1) % 100:02}" for year in range(1998, 2012)], "2004-5"),
        (YEARS.astype(str), "Unnamed: 68"),
        ([f"FY{year}" for year in YEARS], "Total"),
        (MONTHS.strftime("%Y-%m-%d"), "2019-12-32"),
        (MONTHS.strftime("%b %Y"), "Dez 2019"),
        (MONTHS.to_period("M"), "unknown"),
        (pd.period_range("2015Q1", periods=14, freq="Q").astype(str), "2016Q5"),
        (MONTHS.strftime("%Y%m%d").astype(int), 20191301),
    ],
)
def test_one_label_that_cannot_be_read_is_named(labels, stray):
    df = dated([*labels[:6], stray, *labels[7:]])
    with pytest.raises(InputError) as caught:
        study(df)
    assert f"the others are: {stray!r}. " in str(caught.value)


@pytest.mark.parametrize("periods", [MONTHS, MONTHS.to_period("M"), MONTHS.strftime("%b %Y")])
def test_serial_starts_beside_dates_are_dates(periods):
    assert_same(study(dated(periods, serial(MONTHS) + 9)), CLEAN)
    assert_same(study(dated(periods, [*serial(MONTHS[:6]), *MONTHS[6:]])), CLEAN)


@pytest.mark.parametrize("column", ["time", "cohort"])
def test_serial_dates_among_years_are_their_years(column):
    mixed = np.where(YEARS == 2009, serial(["2009-07-01"])[0], YEARS)
    with pytest.warns(InputWarning, match="Excel's serial dates, such as 39995 for 2009-07-01"):
        found = study(dated(mixed, YEARS) if column == "time" else dated(YEARS, mixed))
    assert_same(found, CLEAN)
    assert "Excel" in " ".join(found.notes)


@pytest.mark.parametrize("step", ["7D", "MS", "YS"])
def test_serial_periods_draw_a_warning(step):
    with pytest.warns(InputWarning, match="Excel's serial dates"):
        study(dated(serial(pd.date_range("2005", periods=14, freq=step))))


def test_serial_starts_are_never_silently_never():
    with pytest.warns(InputWarning, match="Excel's serial dates.*never or always treated"):
        study(DF.replace({"cohort": {9: 43_800}}))


@pytest.mark.parametrize("code", [9_999, 30_000, 32_767, 50_000, 99_999])
def test_a_large_code_for_never_is_no_serial_date(code):
    assert_same(study(dated(YEARS).fillna({"cohort": code})), CLEAN)


@pytest.mark.parametrize("periods", [np.arange(1, 15), YEARS, MONTHS.strftime("%Y%m").astype(int)])
@pytest.mark.parametrize("columns", [["time", "cohort"], ["time"], ["cohort"]])
@pytest.mark.parametrize(
    "step", [StandardScaler(), MinMaxScaler(), RobustScaler(), MaxAbsScaler(), SimpleImputer(), KNNImputer()], ids=repr
)
def test_a_step_that_changes_time_or_cohort_is_named(step, columns, periods):
    df = dated(periods)
    before = make_column_transformer((step, columns), remainder="passthrough", verbose_feature_names_out=False)
    pipeline = make_pipeline(before.set_output(transform="pandas"), DiDRegressor(**ROLES, inference=None))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            att = pipeline.fit(df, df["y"])[-1].att_
        except ValueError as error:
            att, caught = np.nan, [*caught, error]
    said = " ".join(str(getattr(one, "message", one)) for one in caught)
    # Neighbours' means can be whole numbers, which show only as cohorts that differ within a unit.
    is_named = "a scaler or an imputer" in said or "differs within" in said
    assert is_named or att == pytest.approx(DiDRegressor(**ROLES).fit(DF, "y").att_), said
