"""What all the estimators share, the equivalences between them, and ``compare``."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same, random_panel
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, DiDRegressor, DynamicAggregator, FixedEffectImputer, GroupAggregator
from skdid.datasets import make_panel
from skdid.estimators import (
    FLEX,
    TWFE,
    CallawaySantAnna,
    FullSampleTwoStage,
    OneStageFeatures,
    RothSantAnna,
    StackedDiD,
    SunAbraham,
    compare,
)
from skdid.exceptions import DroppedRowsWarning, InputError, SpecificationWarning, TooLargeError

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.InferenceWarning", "ignore::skdid.exceptions.SpecificationWarning"
)


def estimates(model, by="dynamic"):
    return model.aggregate(by).to_frame()["estimate"]


@pytest.mark.parametrize(
    "model", [DiDRegressor(), FLEX(), TWFE(), SunAbraham(), StackedDiD(), FullSampleTwoStage()], ids=str
)
def test_collapsed_cells_equal_the_rows(model):
    df = random_panel(2, repeats=3, keep=0.8)
    cells = df.groupby(["unit", "time", "cohort"])["y"].agg(y="mean", n="size").reset_index()
    by_row = estimates(model.set_params(**ROLES).fit(df, df["y"]))
    np.testing.assert_allclose(estimates(model.set_params(weights="n").fit(cells, cells["y"])), by_row, atol=1e-9)


@pytest.mark.parametrize("name", ["size", "area"])
@pytest.mark.parametrize(
    "model", [TWFE(), SunAbraham(), StackedDiD(), FullSampleTwoStage(), FLEX(cells="unit", interact=False)], ids=str
)
def test_a_covariate_that_the_effects_absorb_is_named(df, model, name):
    df = df.assign(size=np.sqrt(df["unit"]), area=(df["unit"] % 3).map("abc".__getitem__))
    df["kind"] = np.random.default_rng(0).choice(["a", "b"], len(df))
    with pytest.warns(SpecificationWarning, match=f"absorb '{name}', so"):
        model.set_params(**ROLES, covariates=["kind", "x1", name]).fit(df, "y")
    assert "controls for nothing" in " ".join(model.aggregate("dynamic").notes)


def many_levels():
    df = make_panel(2_000, cohorts=(0, 3, 4, 5, 6, 7, 8), random_state=0)
    return df.assign(job=pd.Categorical(np.random.default_rng(0).integers(300, size=len(df))))


def daily_cohorts(n_units, n_periods):
    return make_panel(n_units, n_periods, cohorts=[0, 0, *range(2, n_periods)], random_state=0)


@pytest.mark.parametrize(
    ("model", "data", "way_out"),
    [
        (FLEX(covariates=["job"]), many_levels, "Move 'job' to additive="),
        (CallawaySantAnna(covariates=["job"]), many_levels, "coarser .* categories"),
        (OneStageFeatures(fixed_effects=["unit", "time"]), lambda: make_panel(6_000, random_state=0), "cohort fixed"),
        (FLEX(cells="unit"), lambda: make_panel(5_000, random_state=0), "cohort cells"),
        (CallawaySantAnna(), lambda: daily_cohorts(1_000, 500), "coarser periods"),
        (RothSantAnna(), lambda: daily_cohorts(1_000, 500), "coarser periods"),
        (StackedDiD(controls="not_yet_treated", window=(-400, 9)), lambda: daily_cohorts(1_000, 500), "shorter window"),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "fit") else "",
)
def test_requests_past_the_limits_are_refused_with_a_way_out(model, data, way_out):
    with pytest.raises(TooLargeError, match=way_out):
        model.set_params(**ROLES).fit(data(), "y")


def test_a_category_of_many_levels_is_served_as_an_additive_covariate():
    df = many_levels()
    expected = DiDRegressor(**ROLES, covariates=["job"]).fit(df, "y").att_
    assert FLEX(**ROLES, additive=["job"]).fit(df, "y").att_ == pytest.approx(expected, abs=0.02)


def test_equivalences_of_rios_avila(df):
    fit = lambda model, **options: estimates(model(**ROLES, **options).fit(df, df["y"]))  # noqa: E731
    jwdid = {"fixed_effects": ["unit", "time"]}
    np.testing.assert_allclose(fit(FLEX, **jwdid), fit(DiDRegressor).loc[0:])
    np.testing.assert_allclose(fit(DiDRegressor, inference="bjs"), fit(DiDRegressor))
    for other in (
        fit(SunAbraham),
        fit(CallawaySantAnna, controls="never_treated"),
        fit(DiDRegressor, controls="never_treated"),
    ):
        np.testing.assert_allclose(fit(FLEX, **jwdid, leads=True), other, atol=1e-10)


@pytest.mark.parametrize("leads", [True, False])
def test_anticipation_agrees_across_estimators(df, leads):
    df, shared = df[df["cohort"] != 3], {**ROLES, "anticipation": 2}
    imputation = DiDRegressor(**shared, controls="never_treated" if leads else "not_yet_treated").fit(df, "y")
    others = [FLEX(**shared, leads=leads), SunAbraham(**shared, leads=leads)]
    for model in others + [CallawaySantAnna(**shared, controls="never_treated")] * leads:
        expected = estimates(imputation).loc[None if leads else -2 :]
        pd.testing.assert_series_equal(estimates(model.fit(df, "y")), expected, atol=1e-10)
        assert model.att_ == pytest.approx(imputation.att_)


@pytest.mark.parametrize(
    ("model", "by"),
    [
        (TWFE(), "cohort"),
        (StackedDiD(), "calendar"),
        (TWFE(), ATTAggregator(horizon=2, balanced=True)),
        (CallawaySantAnna(), GroupAggregator("unit")),
        (SunAbraham(), ATTAggregator(scale="ratio")),
        (RothSantAnna(weights="unit"), "att"),
        (RothSantAnna(cluster="cohort"), "att"),
        (StackedDiD(weighting="corrective"), "att"),
        (FLEX(leads=True, trends=True), "att"),
        (FLEX(interact=["x1"]), "att"),
        (TWFE(reference=3), "att"),
    ],
    ids=str,
)
def test_options_that_cannot_be_honoured_are_refused(df, model, by):
    with pytest.raises(InputError):
        model.set_params(**ROLES).fit(df, df["y"]).aggregate(by)


@pytest.mark.parametrize(
    "model", [TWFE, FLEX, SunAbraham, CallawaySantAnna, StackedDiD, RothSantAnna, FullSampleTwoStage]
)
def test_every_estimator_reads_through_the_one_door(df, model):
    months = pd.Series(pd.date_range("2006-09-30", periods=8, freq="ME").strftime("%b %Y"), range(1, 9))
    data = df.assign(time=df["time"].map(months), cohort=df["cohort"].map(months), unit=df["unit"].astype(str))
    data = pd.concat([data, data[:3].assign(unit="gone", y=np.nan)], ignore_index=True).sample(frac=1, random_state=0)
    with pytest.warns(DroppedRowsWarning, match="missing value: 3 rows"):
        found = model(**ROLES).fit(data, data["y"])
    assert_same(found.aggregate("dynamic"), model(**ROLES).fit(df, df["y"]).aggregate("dynamic"))


def test_compare_lists_what_cannot_run(df):
    result = compare(df, df["y"], **ROLES, covariates=["x1"])
    assert list(result.failures) == ["Roth-Sant'Anna"] and "covariates" in repr(result)
    assert result.to_frame().index.names == ["estimator", "event_time"]
    assert_same(
        result.effects["Two-stage"], DiDRegressor(**ROLES, covariates=["x1"]).fit(df, df["y"]).aggregate("dynamic")
    )
    assert (
        len(result.plot().get_legend().get_texts())
        == sum(ax.get_visible() for ax in result.plot(layout="panels").flat)
        == 7
    )


def test_compare_takes_the_users_estimators(df):
    own = {"pipeline": make_pipeline(FixedEffectImputer()), "jackknife": DiDRegressor(inference="jackknife")}
    result = compare(df.assign(state=df["unit"] // 2), df["y"], **ROLES, cluster="state", estimators=own, by="att")
    assert all("40 clusters" in effects.notes[0] for effects in result.effects.values())
    assert result.to_frame()["estimate"].nunique() == 1
    with pytest.raises(InputError, match="Did you mean"):
        compare(df, df["y"], **ROLES | {"time": "tme"})


ROW_LEVEL = [FLEX(covariates=["x1"]), FLEX(family="poisson", variance="conditional"), FullSampleTwoStage()]


BY_CELL = [SunAbraham(), SunAbraham(variance="stata"), CallawaySantAnna(), RothSantAnna(), TWFE(), StackedDiD()]


@pytest.mark.parametrize(
    ("model", "scale"),
    [(model, "difference") for model in ROW_LEVEL + BY_CELL]
    + [(model, scale) for model in ROW_LEVEL for scale in ("percent", "total")]
    + [(SunAbraham(), "total"), (TWFE(), "total")],
    ids=str,
)
def test_a_cumulative_term_is_the_effect_over_that_horizon(df, model, scale):
    model.set_params(**ROLES).fit(df, df["y"] + 20)
    horizons = [dense.table(model.aggregate("att", horizon=k, scale=scale))[0] for k in (2, 3, 4)]
    found = model.aggregate("dynamic", window=(1, 3), cumulative=True, scale=scale)
    np.testing.assert_allclose(dense.table(found), horizons, rtol=1e-9)


@pytest.mark.parametrize("model", [FLEX(leads=True), *BY_CELL[:3], RothSantAnna(beta=1), *BY_CELL[4:]], ids=str)
def test_a_bin_averages_its_event_times_without_the_reference(df, model):
    model.set_params(**ROLES).fit(df, "y")
    single, binned = model.aggregate("dynamic").to_frame().drop(-1), model.aggregate("dynamic", bin_width=3)
    expected = single.groupby(single.index // 3 * 3).apply(
        lambda own: np.average(own["estimate"], weights=own["n_obs"])
    )
    np.testing.assert_allclose(binned.to_frame()["estimate"], expected, atol=1e-10)
    assert_same(model.aggregate("dynamic", window=(0, 2), bin_width=3), model.aggregate("att", horizon=3))


def test_totals_and_percentages_of_flex_are_those_of_imputation(df):
    flex, imputation = (model(**ROLES).fit(df, df["y"] + 20) for model in (FLEX, DiDRegressor))
    factor = np.sqrt(80 / 79 * (len(df) - 1) / (len(df) - flex.parameter_counts_["rank"]))
    for scale in ("percent", "total"):
        found, expected = (
            dense.table(m.aggregate("calendar", cumulative=True, scale=scale)) for m in (flex, imputation)
        )
        np.testing.assert_allclose(found, expected * [1, factor])


@pytest.mark.parametrize(
    ("model", "scale"),
    [(model, "percent") for model in BY_CELL]
    + [(model, "total") for model in (CallawaySantAnna(), RothSantAnna(), StackedDiD(), FLEX(weighting="groups"))]
    + [(FLEX(family="poisson", effect_scale="link"), scale) for scale in ("percent", "total")],
    ids=str,
)
def test_scales_that_an_estimator_lacks_are_refused_by_name(df, model, scale):
    with pytest.raises(InputError, match=f"scale='{scale}'"):
        model.set_params(**ROLES).fit(df, df["y"] + 20).aggregate("att", scale=scale)


@pytest.mark.parametrize("model", [SunAbraham, CallawaySantAnna, FLEX])
def test_cell_estimators_balance_whole_cohorts_only(df, model):
    balanced = DynamicAggregator(window=(0, 2), balanced=True)
    assert model(**ROLES).fit(df, df["y"]).aggregate(balanced).to_frame()["n_obs"].tolist() == [40] * 3
    df = df.query("not (unit == 1 and time == 5)")
    with pytest.raises(InputError, match="some units of a cohort"):
        model(**ROLES).fit(df, df["y"]).aggregate(balanced)
