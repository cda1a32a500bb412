"""The other estimators against literal regressions, and the equivalences between them."""

import warnings

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import ROLES, assert_matches, assert_same, random_panel
from sklearn.linear_model import LinearRegression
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
from skdid.exceptions import (
    DroppedRowsWarning,
    InferenceWarning,
    InputError,
    NotIdentifiedError,
    SpecificationWarning,
    TooLargeError,
)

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


@pytest.mark.parametrize(
    ("by", "controls"),
    [*((by, "not_yet_treated") for by in ("att", "dynamic", "cohort", "calendar")), ("dynamic", "never_treated")],
)
def test_one_stage_features_give_the_two_stage_estimates(by, controls):
    df = random_panel(3, n_units=40)
    options = {**ROLES, "covariates": ["x1", "kind"], "weights": "w", "anticipation": int(by == "dynamic")}
    options["controls"] = controls
    features = OneStageFeatures(**options, by=by).fit(df)
    design = features.transform(df)
    model = DiDRegressor(**options, fixed_effects=["cohort", "time"], inference="one_stage").fit(df, df["y"])
    expected = model.aggregate(by).to_frame().query("index >= 0" if by == "dynamic" else "n_obs > 0")
    fit = sm.WLS(df["y"].to_numpy(), design.toarray(), df["w"]).fit(cov_type="cluster", cov_kwds={"groups": df["unit"]})
    np.testing.assert_allclose(
        np.column_stack([fit.params, fit.bse])[: len(expected)], expected[["estimate", "std_error"]], rtol=1e-7
    )
    assert len(set(features.get_feature_names_out())) == design.shape[1] == np.linalg.matrix_rank(design.toarray())


def test_one_stage_features_keep_rows_after_a_spell_out_of_the_effect():
    df = random_panel(3, n_units=40, switch_off=True)
    options = {"unit": "unit", "time": "time", "treatment": "d", "controls": "never_treated"}
    features = OneStageFeatures(**options).fit(df)
    beta = np.linalg.lstsq(features.transform(df).toarray(), df["y"])[0]
    assert beta[0] == pytest.approx(DiDRegressor(**options, fixed_effects=["did_cohort", "time"]).fit(df, "y").att_)
    assert {"ATT", "event_time[-2]", "after"} <= set(features.get_feature_names_out())


@pytest.mark.parametrize("window", [(0, 1), (-1, 2), (2, None), (-4, -2)])
def test_one_stage_errors_do_not_depend_on_the_window_shown(window):
    df, options = random_panel(3, n_units=40), {"fixed_effects": ["cohort", "time"], "anticipation": 1}
    model = DiDRegressor(**ROLES, **options, covariates=["x1"], inference="one_stage").fit(df, "y")
    whole = model.aggregate("dynamic").to_frame()
    pd.testing.assert_frame_equal(model.aggregate("dynamic", window=window).to_frame(), whole.loc[slice(*window)])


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


def test_one_stage_features_in_a_pipeline(df):
    pipe = make_pipeline(OneStageFeatures(**ROLES), LinearRegression()).fit(df, df["y"])
    assert pipe[-1].coef_[0] == pytest.approx(DiDRegressor(**ROLES).fit(df, df["y"]).att_, abs=1e-3)
    with pytest.raises(NotIdentifiedError, match="always treated"):
        OneStageFeatures(**ROLES).fit(df.assign(cohort=df["cohort"].replace(3, 1)))


@pytest.mark.parametrize("interactions", ["period", "cell"])
def test_full_sample_two_stage(interactions):
    df = random_panel(4)
    W, w, y, d = dense.design(df, covariates=["x1"]), df["w"].to_numpy(), df["y"].to_numpy(), df["d"].to_numpy()
    full = np.hstack([W, dense.dummies(df, "time" if interactions == "period" else ("cohort", "time")) * d[:, None]])
    beta, untreated = dense.wls(full, y, w), np.pad(W, [(0, 0), (0, full.shape[1] - W.shape[1])])
    share = w * d / (w @ d)
    estimate = share @ (y - untreated @ beta)
    by_row = share * (y - untreated @ beta - estimate) - w * (y - full @ beta) * (
        full @ dense.bread(full, w) @ untreated.T @ share
    )
    model = FullSampleTwoStage(**ROLES, covariates=["x1"], weights="w", interactions=interactions).fit(df, y)
    assert_matches(model.effects_, estimate, (np.bincount(df["unit"], by_row) ** 2).sum())


@pytest.mark.parametrize("binned", [False, True])
def test_twfe_event_study(binned):
    df = random_panel(5)
    event = (df["time"] - df["cohort"]).where(df["cohort"] > 0).clip(*((-3, 2) if binned else (None, None)))
    labels, D = dense.term_matrix(event.where(event != -1))
    X = np.hstack([D, dense.design(df, covariates=["x1"])])
    beta, covariance = dense.clustered_ols(
        X, df["y"].to_numpy(), df["w"].to_numpy(), df["unit"].to_numpy(), len(labels) + 8
    )
    model = TWFE(**ROLES, covariates=["x1"], weights="w").fit(df, df["y"])
    frame = model.aggregate(DynamicAggregator(window=(-3, 2), bin_endpoints=True) if binned else "dynamic").to_frame()
    np.testing.assert_allclose(
        frame.loc[labels, ["estimate", "std_error"]],
        np.column_stack([beta, covariance.diagonal().clip(0) ** 0.5])[: len(labels)],
    )
    assert frame.loc[-1, "estimate"] == frame.loc[-1, "std_error"] == 0


def test_twfe_names_its_second_reference(df):
    df = df[df["cohort"] > 0]
    with pytest.raises(NotIdentifiedError, match=r"reference=\(-1, -6, -5\)"):
        TWFE(**ROLES).fit(df, df["y"]).aggregate("dynamic")
    assert (estimates(TWFE(**ROLES, reference=(-1, -6, -5)).fit(df, df["y"]))[[-6, -1]] == 0).all()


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


def test_sun_abraham_warns_of_cohorts_of_few_clusters(df):
    with pytest.warns(InferenceWarning, match="about 50% .* too small.*jackknife"):
        SunAbraham(**ROLES).fit(df[df["unit"] < 8], "y")


def test_sun_abraham_without_never_treated_uses_the_last_cohort(df):
    df = df[df["cohort"] > 0]
    with pytest.warns(DroppedRowsWarning, match="no controls in that period"):
        model = SunAbraham(**ROLES).fit(df, df["y"])
    early = df[df["time"] < 7]
    assert_same(model.aggregate("dynamic"), SunAbraham(**ROLES).fit(early, early["y"]).aggregate("dynamic"))


@pytest.mark.parametrize("method", ["dr", "ipw", "reg"])
@pytest.mark.parametrize("panel", [True, False])
def test_callaway_santanna_scores_are_derivatives_in_the_cluster_weights(method, panel):
    df = make_panel(150, 4, cohorts=(0, 0, 2, 3, 4), n_covariates=1, random_state=1).sample(frac=0.9, random_state=0)
    df = df.assign(
        x1=np.random.default_rng(0).normal(size=len(df)) + 0.1 * df["cohort"],
        state=df["unit"] % 7,
        w=1 + df["unit"] % 3,
    )
    model = CallawaySantAnna(**ROLES, covariates=["x1"], method=method, panel=panel, weights="w", cluster="state")

    def moved(state, step):
        return estimates(model.fit(df.assign(w=df["w"] * (1 + step * (df["state"] == state))), df["y"]))

    with pytest.warns(DroppedRowsWarning) if panel else np.errstate():
        scores = np.array([(moved(state, 1e-4) - moved(state, -1e-4)) / 2e-4 for state in range(7)])
        np.testing.assert_allclose(model.fit(df, df["y"]).aggregate("dynamic").vcov, scores.T @ scores, atol=1e-7)


def test_callaway_santanna_leads_use_cohorts_untreated_in_both_periods(df):
    wide, cohort = df.pivot(index="unit", columns="time", values="y"), df.groupby("unit")["cohort"].first()
    change = wide[2] - wide[4]
    found = estimates(CallawaySantAnna(**ROLES).fit(df, df["y"]), "cohort_time")
    assert found[5, 2] == pytest.approx(change[cohort == 5].mean() - change[cohort.isin([0, 7])].mean())
    assert found[5, 4] == 0


@pytest.mark.parametrize("panel", [True, False])
def test_varying_base_measures_anticipation_from_before_the_window(df, panel):
    varying, universal = (
        estimates(
            CallawaySantAnna(**ROLES, anticipation=2, base_period=base, panel=panel).fit(late, "y"), "cohort_time"
        )
        for late in [df[df["cohort"] != 3]]
        for base in ("varying", "universal")
    )
    from_window = [(cohort, period) for cohort, period in varying.index if period >= cohort - 2]
    np.testing.assert_allclose(varying[from_window], universal[from_window])
    change = (
        df.pivot(index="unit", columns="time", values="y").diff(axis=1)[4].groupby(df.groupby("unit")["cohort"].first())
    )
    assert varying[7, 4] == pytest.approx(change.mean()[7] - change.mean()[0])


def test_callaway_santanna_names_cells_without_overlap(df):
    with pytest.warns(DroppedRowsWarning) as caught:
        model = CallawaySantAnna(**ROLES, covariates=["z"], controls="never_treated").fit(
            df.assign(z=df["x1"] + 50 * (df["cohort"] == 5)), df["y"]
        )
    assert "(5, 5)" in str(caught[0].message)
    assert estimates(model, "cohort").index.tolist() == [3, 7]


def test_corrective_stacking_averages_cohorts_by_size():
    df = make_panel(60, cohorts=(0, 4, 4, 4, 6), effect=lambda time, cohort: cohort + time, noise=0, random_state=0)
    model = StackedDiD(**ROLES, window=(-2, 1), weighting="corrective").fit(df, df["y"])
    np.testing.assert_allclose(estimates(model), [0, 0, 4.5, 5.5], atol=1e-10)
    assert (model.row_status_[df["treated"] & (df["time"] > df["cohort"] + 1)] == "held_out").all()


@pytest.mark.parametrize("per_cohort", [8, 20])
def test_roth_santanna_warns_of_small_cohorts(per_cohort):
    df = make_panel(4 * per_cohort, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        RothSantAnna(**ROLES).fit(df, "y")
    assert any("cohorts of fewer than 20" in str(warning.message) for warning in caught) == (per_cohort < 20)


def test_roth_santanna_with_beta_one_is_callaway_santanna(df):
    first, second = (model.fit(df, df["y"]) for model in (RothSantAnna(**ROLES, beta=1), CallawaySantAnna(**ROLES)))
    np.testing.assert_allclose(estimates(first), estimates(second), atol=1e-10)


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
