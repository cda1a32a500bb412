"""Rows whose Y(0) the data do not determine, and designs that strain the solver."""

import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same
from spellings import assert_same_study, study

from skdid import DiDRegressor
from skdid.estimators import FLEX
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError


def test_always_treated_are_left_to_the_rank_test(df):
    data = df.assign(cohort=df["cohort"].replace(3, 1))
    with pytest.warns(DroppedRowsWarning, match="always treated: 160 rows"):
        found = study(data)
    assert_same_study(found, study(df[df["cohort"] != 3]))
    assert (DiDRegressor(**ROLES, fixed_effects=["time"]).fit(data, df["y"]).row_status_ != "not_identified").all()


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


@pytest.mark.parametrize("seed", range(6))
def test_large_cells_with_collinear_indicators(seed):
    rng, n = np.random.default_rng(seed), 150_000
    df = pd.DataFrame({"unit": rng.integers(3, size=n), "time": rng.integers(1, 4, n), "y": rng.normal(size=n)})
    df["cohort"] = np.array([0, 2, 3])[df["unit"]]
    df["kind"] = pd.Categorical(
        np.where(df["cohort"].between(1, df["time"]) & (rng.random(n) < 0.1), 0, rng.integers(1, 5, n))
    )
    with pytest.warns(DroppedRowsWarning):
        flex = FLEX(**ROLES, covariates=["kind"]).fit(df, df["y"])
    with pytest.warns(DroppedRowsWarning):
        imputation = DiDRegressor(**ROLES, slopes={"unit": ["kind"], "time": ["kind"]}).fit(df, df["y"])
    assert flex.att_ == pytest.approx(imputation.att_, abs=1e-9)


@pytest.mark.parametrize("controls", ["not_yet_treated", "never_treated"])
def test_large_outcomes_do_not_turn_leads_into_references(df, controls):
    model = DiDRegressor(**ROLES, weights="w", controls=controls)
    df["w"] = 1.0 * (df.index > 0)
    expected = model.fit(df, df["y"]).aggregate("dynamic")
    for y in (df["y"] + 1e9, df["y"].mask(df.index == 0, 1e15)):
        found = model.fit(df, y).aggregate("dynamic")
        assert_same(found, expected, 1e-5)
        assert found.notes == expected.notes
