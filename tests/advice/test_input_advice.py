"""Each message on the input or the aggregation that recommends a call: trigger it, follow it, and see that it helps."""

import re
import warnings
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdid import (
    DiDRegressor,
    ExitAggregator,
    FixedEffectImputer,
    GroupAggregator,
    LearnedGroupAggregator,
    RegressionAggregator,
    SyntheticImputer,
)
from skdid.datasets import make_panel
from skdid.estimators import FLEX, CallawaySantAnna, FullSampleTwoStage
from skdid.exceptions import FewClustersWarning

RNG = np.random.default_rng(0)
DF = make_panel(120, 8, cohorts=(0, 4, 6), n_covariates=1, random_state=0).assign(
    g=RNG.choice(["a", "b"], 120).repeat(8),
    code=RNG.choice([1, 2, 7], 120).repeat(8),
    region=RNG.integers(3, size=120).repeat(8),
    z=RNG.normal(size=120).repeat(8),
    x=RNG.normal(size=960),
)
BY_TREATMENT = {"unit": "unit", "time": "time", "treatment": "treated"}
MONTHS = pd.date_range("2019-09-01", periods=8, freq="MS")


def said(call):
    """All that a call warns of or raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", FewClustersWarning)
        try:
            call()
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught if "skdid" in warning.category.__module__)


def advice(call, pattern):
    """The part of the message that the pattern's group matches, or else all that it matches."""
    match = re.search(pattern, message := said(call))
    assert match, message
    return match[match.lastindex or 0]


def options(text):
    return eval(f"dict({text})", {"np": np, "df": DF, "your_selector": make_column_selector("^x1")})


def fit(df, y="y", roles=ROLES, **options):
    return DiDRegressor(**roles, **options).fit(df, y)


def quietly(call):
    results = []
    assert not said(lambda: results.append(call()))
    return results[0]


def assert_clean(df, *arguments, **options):
    assert_same(quietly(lambda: fit(df, *arguments, **options).aggregate("dynamic")), CLEAN)


def dated(periods, starts=None):
    periods, starts = (dict(enumerate(labels, 1)) for labels in (periods, periods if starts is None else starts))
    return DF.assign(time=DF["time"].map(periods), cohort=DF["cohort"].map(starts))


def converted(df, convert):
    return df.assign(time=convert(df["time"]), cohort=convert(df["cohort"]))


CLEAN = fit(DF).aggregate("dynamic")


@pytest.mark.parametrize(
    "df",
    [
        DF.assign(time=DF["time"] - 1, cohort=(DF["cohort"] - 1).clip(0)),
        DF.replace({"cohort": {0: -99}}),
        dated(MONTHS).fillna({"cohort": pd.Timestamp("1960-01-01")}),
    ],
)
def test_never_treated_as_given(df):
    assert_clean(df, **options(advice(lambda: fit(df), r"[Pp]ass (never_treated=[-\d']+)")))


def test_never_treated_for_a_real_cohort_of_zero():
    df = DF.assign(time=DF["time"] - 4, cohort=DF["cohort"] - 4).query("cohort >= 0 and time <= 2")
    given = options(advice(lambda: fit(df), r"(never_treated=np.inf) if it is a real cohort"))
    df = df.query("time < 2")
    assert quietly(lambda: fit(df, **given)).att_ == pytest.approx(fit(converted(df, lambda own: own + 4)).att_)


@pytest.mark.parametrize(
    ("df", "code"),
    [
        (DF.replace({"cohort": {0: "not yet"}}), "not yet"),
        (DF.replace({"cohort": {0: -5}}), -5),
        (dated(range(2001, 2009)).fillna({"cohort": 44_444}), 44_444),
    ],
)
def test_never_treated_for_a_value_that_is_named(df, code):
    advice(lambda: fit(df), rf"{code}.*never_treated=")
    assert_clean(df, never_treated=code)


def test_the_level_at_which_treatment_starts():
    df = DF.assign(county=DF["unit"], unit=DF["unit"] // 4)
    advice(lambda: fit(df), "name as unit= the level")
    assert_clean(df, roles=ROLES | {"unit": "county"})


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m.%d.%y"])
def test_a_format_that_is_offered(form):
    df = dated(pd.date_range("2019-01-01", periods=8, freq="MS").strftime(form))
    assert repr(form) in advice(lambda: fit(df), "where the format is (.*)")
    assert_clean(converted(df, lambda own: pd.to_datetime(own, format=form)))


@pytest.mark.parametrize(
    ("dates", "form"),
    [(pd.date_range("2019-01-27", periods=8), "%d.%m"), (pd.date_range("2019-01-27", periods=8), "%b %d")],
)
def test_to_datetime_for_labels_with_two_readings(dates, form):
    df = dated(dates.strftime(form))
    advice(lambda: fit(df), r"pd.to_datetime\(..., format=...\)")
    assert_clean(converted(df, lambda own: pd.to_datetime(own + " 2019", format=f"{form} %Y")))


def test_months_as_text():
    df = dated([f"{date.year}.{date.month}" for date in MONTHS])
    advice(lambda: fit(converted(df, pd.to_numeric)), "dtype=str")
    assert_clean(df)


def test_the_conversion_of_serial_dates():
    df = dated((MONTHS - pd.Timestamp("1899-12-30")).days)
    call = advice(lambda: fit(df), r"pd.to_datetime\(.*?\)")
    assert_clean(cured := converted(df, lambda values: eval(call, {"pd": pd, "values": values})))
    assert cured["time"].min() == MONTHS[0]


def test_an_order_for_categories():
    words = ["one", "two", "three", "four", "five", "six", "seven", "eight"]
    advice(lambda: fit(dated(words)), "to an ordered categorical")
    df = converted(dated(words), lambda own: own.astype(pd.CategoricalDtype(sorted(words), ordered=True)))
    advice(lambda: fit(df, inference=None), r"\.cat\.reorder_categories")
    assert_clean(df.assign(time=df["time"].cat.reorder_categories(words)))


def test_the_zone_of_local_days():
    days = pd.date_range("2020-01-06", periods=8, tz="Asia/Tokyo")
    df = converted(dated(days, days + pd.Timedelta(hours=12)), lambda own: own.dt.tz_convert("UTC"))
    advice(lambda: fit(df), r"both columns with \.dt\.tz_convert")
    assert_clean(converted(df, lambda own: own.dt.tz_convert("Asia/Tokyo")))


def test_periods_for_labels_that_could_be_first_or_last_days():
    sundays = pd.date_range("2020-01-05", periods=8, freq="7D")
    df = dated(sundays, sundays + pd.Timedelta(days=3))
    advice(lambda: fit(df), r"convert time with \.dt\.to_period")
    assert_clean(df.assign(time=df["time"].dt.to_period("W-SAT")))


@pytest.mark.parametrize("as_seconds", [False, True])
def test_periods_for_raw_timestamps(as_seconds):
    df = dated(pd.date_range("2020-01-06", periods=8))
    df["time"] += pd.to_timedelta(np.arange(len(df)), unit="s")
    if as_seconds:
        df = converted(df, lambda own: (own - pd.Timestamp(0)).dt.total_seconds())
    exec(advice(lambda: fit(df), r"df\['time'\] = .*?'D'\)|df\['time'\] -= .*?86_400"), {"pd": pd, "df": df})
    assert_clean(df)


def test_periods_for_too_many_timestamps():
    df = dated(MONTHS).loc[DF.index.repeat(105)]
    df["time"] += pd.to_timedelta(np.arange(len(df)), unit="s")
    method = advice(lambda: fit(df), r"\.dt\.to_period\(.*?\)")
    assert quietly(lambda: fit(df.assign(time=eval(f"df['time']{method}", {"df": df})))).att_ == pytest.approx(
        fit(DF).att_
    )


def test_the_cohort_for_an_uncertain_start():
    df = DF[(DF["cohort"] != 4) | (DF["time"] != 4) | (DF["unit"] % 2 == 0)]
    advice(lambda: fit(df, roles=BY_TREATMENT), "Pass cohort= to state the start")
    assert quietly(lambda: fit(df)).aggregate("cohort").to_frame().index.tolist() == [4, 6]


def test_a_cohort_or_a_dose_that_was_given_as_treatment():
    advice(
        lambda: fit(DF, roles=BY_TREATMENT | {"treatment": "cohort"}), "use cohort=; for a dose.*RegressionAggregator"
    )
    df = DF.assign(dose=DF["treated"] * DF["code"], y=DF["y"] + 5 * DF["treated"] * DF["code"])
    line = RegressionAggregator(["did_treated", "dose"], rows="treated")
    slope = quietly(lambda: fit(df, roles=BY_TREATMENT).aggregate(line)).to_frame().loc["dose", "estimate"]
    assert slope == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize(
    "model", [CallawaySantAnna(**BY_TREATMENT), DiDRegressor(**BY_TREATMENT, imputer=SyntheticImputer())]
)
def test_a_treatment_that_switches_off(model):
    df = DF.assign(treated=DF["treated"] & (DF["time"] < 8))
    advice(lambda: model.fit(df, "y"), "DiDRegressor with its default imputer. Or pass cohort=")
    assert (quietly(lambda: fit(df, roles=BY_TREATMENT)).row_status_ == "treated").sum() == df["treated"].sum()


def test_treatment_for_carryover_and_exits():
    df = DF.assign(treated=DF["treated"] & (DF["time"] < 7))
    advice(lambda: fit(df, carryover=1), "Pass treatment=")
    advice(lambda: fit(df).aggregate(ExitAggregator()), "needs a treatment= column")
    advice(lambda: FLEX(**ROLES).fit(df, "y").aggregate(ExitAggregator()), "Use DiDRegressor")
    assert 0 in quietly(lambda: fit(df, roles=BY_TREATMENT, carryover=1).aggregate(ExitAggregator())).to_frame().index


@pytest.mark.parametrize("library", ["dask", "polars"])
def test_loading_a_lazy_frame(library):
    X = dd.from_pandas(DF, 2) if library == "dask" else pl.from_pandas(DF).lazy()
    call = advice(lambda: FLEX(**ROLES).fit(X, "y"), r"Call (X\.\w+\(\))")
    assert FLEX(**ROLES).fit(eval(call, {"X": X}), "y").att_ == pytest.approx(fit(DF).att_)


def test_names_for_a_polars_selector():
    X, selector = pl.from_pandas(DF), pl.selectors.starts_with("x")
    names = eval(advice(lambda: fit(X, covariates=selector), r"X\.select\S*"), {"X": X, "selector": selector})
    assert fit(X, covariates=names).att_ == pytest.approx(fit(DF, covariates=["x1", "x"]).att_)


def test_a_column_transformer_that_keeps_the_roles():
    def run(columns, output="pandas", **options):
        step = make_column_transformer((StandardScaler(), columns), remainder="passthrough", **options)
        return make_pipeline(step.set_output(transform=output), DiDRegressor(**ROLES)).fit(DF, DF["y"])[-1]

    advice(lambda: run(["x"], "default"), r"set_output\(transform='pandas'\)")
    names = options(advice(lambda: run(["x"]), "verbose_feature_names_out=False"))
    advice(lambda: run(["x", "time", "cohort"], **names), "let the role columns pass through")
    assert_same(quietly(lambda: run(["x"], **names)).aggregate("dynamic"), CLEAN)


def test_the_nearest_name():
    assert_clean(
        DF, roles=ROLES | {"cohort": advice(lambda: fit(DF, roles=ROLES | {"cohort": "Cohorts"}), "mean '(.*)'")}
    )


@pytest.mark.parametrize("method", [".str[0]", ".astype(str)"])
def test_cells_that_hold_lists(method):
    df = DF.assign(unit=[[unit] for unit in DF["unit"]])
    assert method in said(lambda: fit(df))
    assert_clean(df.assign(unit=eval(f"df['unit']{method}")))


def test_text_that_looks_like_numbers():
    df = DF.assign(price=(DF.index % 30).astype(str))
    advice(lambda: fit(df, covariates=["price"]), r"pd.to_numeric.*astype\('category'\)")
    assert len(quietly(lambda: fit(df.assign(price=pd.to_numeric(df["price"])), covariates=["price"])).coef_) == 1
    levels = quietly(lambda: fit(df.astype({"price": "category"}), covariates=["price"]))
    assert levels.att_ == pytest.approx(fit(df, fixed_effects=["unit", "time", "price"]).att_)


def test_fixed_effects_for_a_covariate_of_dates():
    df = DF.assign(day=MONTHS[RNG.integers(8, size=len(DF))])
    advice(lambda: fit(df, covariates=["day"]), "list it under fixed_effects")
    right = fit(df.assign(day=df["day"].dt.month_name()), covariates=["day"])
    assert quietly(lambda: fit(df, fixed_effects=["unit", "time", "day"])).att_ == pytest.approx(right.att_)


def test_pairing_y_with_its_rows():
    X = DF.set_axis(DF.index + 1)
    y = X["y"].rename("sales").iloc[::-1]
    assert_clean(X, eval(advice(lambda: fit(X, y), r"y\.loc\[X\.index\]")))
    y = DF["y"].rename("sales").set_axis(DF.index.astype(str))
    assert_clean(DF, eval(advice(lambda: fit(DF, y), r"y\.to_numpy\(\)")))
    X, y = DF.iloc[::-1].reset_index(drop=True), DF["y"]
    assert_clean(X, eval(advice(lambda: fit(X, y), r"Take it from (X\['y'\])")))


def test_a_list_for_fixed_effects():
    given = eval(advice(lambda: fit(DF, fixed_effects=("unit", "time")), r"Pass a list: (\[.*?\])"))
    assert_clean(DF, fixed_effects=given)


def test_an_intercept_for_slopes_that_are_far_from_zero():
    df, slopes = DF.assign(far=DF["x"] + 1e12), {"g": ["far"]}
    advice(lambda: fit(df, fixed_effects=["time"], slopes=slopes), "list the factor of its slopes under fixed_effects")
    found = quietly(lambda: fit(df, fixed_effects=["time", "g"], slopes=slopes))
    assert found.att_ == pytest.approx(fit(df, fixed_effects=["time", "g"], slopes={"g": ["x"]}).att_, abs=1e-4)


def test_coarser_fixed_effects():
    df = DF[DF["cohort"] != 6].query("cohort == 0 or time >= 4 or unit % 2 == 0")
    df = df[(df["unit"] % 2 == 0) != df["treated"].astype(bool)]
    advice(lambda: fit(df.query("time >= 4")), "coarser fixed effects")
    assert np.isfinite(quietly(lambda: fit(df.query("time >= 4"), fixed_effects=["g", "time"])).att_)


def test_a_horizon_and_a_window_that_the_data_fill():
    model = fit(DF)
    (horizon,) = re.findall(r"horizon=(\d+)", " ".join(model.aggregate(horizon=9).notes))
    reach = re.search(r"reach from (\S+) to (\d+)", " ".join(model.aggregate("dynamic", window=(-9, 9)).notes))
    for effects in (
        model.aggregate(horizon=int(horizon)),
        model.aggregate("dynamic", window=tuple(map(int, reach.groups()))),
    ):
        assert "absent" not in " ".join(effects.notes)


def test_a_window_for_balance_and_for_bins():
    model = fit(DF)
    window = options(advice(lambda: model.aggregate("dynamic", bin_endpoints=True), r"window=\(.*\)"))
    assert quietly(lambda: model.aggregate("dynamic", bin_endpoints=True, **window)).to_frame()["n_obs"].sum() == 640
    advice(lambda: model.aggregate("dynamic", balanced=True, **window), "Use a shorter horizon or window")
    assert quietly(lambda: model.aggregate("dynamic", balanced=True, window=(-2, 2))).to_frame()["n_obs"].nunique() == 1


def test_a_regressor_that_is_missing():
    df = DF.assign(dose=DF["code"].where(DF["treated"] == 1))
    rows = options(advice(lambda: fit(df).aggregate(RegressionAggregator(["dose"])), "rows='treated'"))
    filled = quietly(lambda: fit(df.fillna({"dose": 0})).aggregate(RegressionAggregator(["dose"])))
    assert_same(quietly(lambda: fit(df).aggregate(RegressionAggregator(["dose"], **rows))), filled)


def test_a_learner_for_features_that_are_missing():
    model = fit(DF.assign(z=DF["z"].mask(DF["unit"] < 9)))
    advice(lambda: model.aggregate(LearnedGroupAggregator(LinearRegression(), ["z"])), "SimpleImputer.*HistGradient")
    for learner in (make_pipeline(SimpleImputer(), LinearRegression()), HistGradientBoostingRegressor(max_iter=5)):
        groups = LearnedGroupAggregator(learner, ["z"], n_groups=2, cv=3, random_state=0)
        assert len(quietly(lambda groups=groups: model.aggregate(groups)).to_frame()) == 2


def test_learned_groups_that_y0_leaves_out():
    df = DF.rename(columns={"time": "year"}).assign(y=DF["y"] + DF["z"] * DF["time"])
    groups, roles = LearnedGroupAggregator(LinearRegression(), ["z"], random_state=0), ROLES | {"time": "year"}
    given = options(advice(lambda: fit(df, roles=roles).aggregate(groups), r"slopes=\{.*?\}"))
    assert np.ptp(quietly(lambda: fit(df, roles=roles, **given).aggregate(groups)).to_frame()["estimate"]) < 1.5


def test_fitting_learned_groups():
    model, aggregator = fit(DF), LearnedGroupAggregator(LinearRegression(), ["z"], random_state=0)
    call = advice(lambda: aggregator.predict_effect(DF), r"aggregator\.fit\(.*\)")
    eval(call, {"aggregator": aggregator, "model": model, "X": DF, "y": DF["y"]})
    np.testing.assert_allclose(
        *(own.to_frame()["estimate"] for own in (aggregator.effects_, model.aggregate(aggregator)))
    )


def line(*names):
    return RegressionAggregator(["did_treated", *names], rows="treated")


LEFT_OUT = {
    "a group's trend": (DF["time"] * (DF["g"] == "a"), GroupAggregator("g")),
    "the trend of a code": (DF["time"] * (DF["code"] == 2), GroupAggregator("code")),
    "two groups' trends": (DF["time"] * (1.0 * (DF["g"] == "a") + (DF["code"] == 2)), GroupAggregator(["g", "code"])),
    "a level": (2 * DF["x"], line("x")),
    "a level and a trend": (2 * DF["x"] + 0.5 * DF["z"] * DF["time"], line("x", "z")),
}
OWN_OPTIONS = {
    "none": {},
    "effects": {"fixed_effects": ["unit", ("region", "time")], "covariates": ["x1"]},
    "slopes": {"slopes": {"time": ["x1"]}},
    "a selector": {"covariates": make_column_selector("^x1")},
}
CURE = r"Pass (.*?[\]}])(?=\.|, and keep)"


@pytest.mark.parametrize("own", OWN_OPTIONS)
@pytest.mark.parametrize("kind", LEFT_OUT)
def test_the_cure_for_an_artefact_keeps_the_other_options(kind, own):
    (left_out, aggregator), own = LEFT_OUT[kind], OWN_OPTIONS[own]
    y = DF["y"] + left_out
    cured = own | options(advice(lambda: fit(DF, y, **own).aggregate(aggregator), CURE))
    # What the user's own terms and the cure span cannot move the effects.
    y += 5 * DF["x1"] * bool(own) + 5 * DF["region"] * DF["time"] * ("fixed_effects" in own)
    assert_same(quietly(lambda: fit(DF, y, **cured).aggregate(aggregator)), fit(DF, **cured).aggregate(aggregator))


def test_the_cure_takes_the_place_of_a_covariate_that_it_absorbs():
    df = DF.assign(g=DF["x"] > 0, y=DF["y"] + DF["time"] * (DF["x"] > 0))
    cured = options(advice(lambda: fit(df, covariates=["g", "x1"]).aggregate(GroupAggregator("g")), CURE))
    assert list(quietly(lambda: fit(df, **cured)).coef_.index) == ["x1"]


@pytest.mark.parametrize(
    "model",
    [
        partial(FLEX, cells="unit"),
        FullSampleTwoStage,
        partial(DiDRegressor, imputer=SyntheticImputer(), inference=None),
    ],
)
@pytest.mark.parametrize("kind", ["a group's trend", "the trend of a code"])
def test_the_cure_suits_the_model(kind, model):
    left_out, aggregator = LEFT_OUT[kind]
    message = said(lambda: model(**ROLES).fit(DF, DF["y"] + left_out).aggregate(aggregator))
    cured = (DiDRegressor if "use DiDRegressor" in message else model)(**ROLES, **options(re.search(CURE, message)[1]))
    found = quietly(lambda: cured.fit(DF, DF["y"] + left_out).aggregate(aggregator))
    assert_same(found, cured.fit(DF, "y").aggregate(aggregator))


def test_the_cure_in_a_bare_pipeline():
    def run(y, **options):
        steps = FixedEffectImputer(**ROLES, **options), FunctionTransformer(), aggregator
        return make_pipeline(*steps).fit(DF, y)[-1].effects_.to_frame()["estimate"].to_numpy()

    left_out, aggregator = LEFT_OUT["a group's trend"]
    cured = options(advice(lambda: run(DF["y"] + left_out), CURE))
    np.testing.assert_allclose(quietly(lambda: run(DF["y"] + left_out, **cured)), run(DF["y"], **cured))
