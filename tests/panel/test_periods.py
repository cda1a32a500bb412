"""Every way to write periods, cohorts and treatment."""

import datetime

import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same
from sklearn.pipeline import make_pipeline
from spellings import BY_TREATMENT, MONTHS, PERIODS, WORDS, assert_same_study, relabel, study

from skdid import ATTAggregator, CohortAggregator, DiDRegressor, DynamicAggregator, FixedEffectImputer, GroupAggregator
from skdid.datasets import make_panel
from skdid.exceptions import EventTimeWarning, InputError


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


def test_several_values_may_mean_never(df):
    data = df.assign(cohort=df["cohort"].mask((df["cohort"] == 0) & (df["unit"] < 40), -5))
    assert (
        DiDRegressor(**ROLES, never_treated=[0, -5]).fit(data, df["y"]).att_
        == DiDRegressor(**ROLES).fit(df, df["y"]).att_
    )


def test_month_codes_within_one_year_take_a_later_cohort():
    df = make_panel(30, 4, cohorts=(3, 5), random_state=0)
    coded = df.assign(time=df["time"] + 200600, cohort=df["cohort"] + 200600)
    assert_same(*(DiDRegressor(**ROLES).fit(data, df["y"]).aggregate("dynamic") for data in (df, coded)))


def test_groups_of_text_periods_are_in_time_order(df):
    months = pd.Series(pd.date_range("2006-09", periods=8, freq="MS").strftime("%b %Y"), range(1, 9))
    model = DiDRegressor(**ROLES).fit(df.assign(time=df["time"].map(months), cohort=df["cohort"].map(months)), df["y"])
    assert model.aggregate(GroupAggregator("time")).to_frame().index.tolist() == months.loc[3:].tolist()
    assert_same(model.aggregate(GroupAggregator("cohort")), model.aggregate("cohort"))
