"""Designs in which a shortcut could give a plausible wrong number."""

import dense
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dense import ROLES, assert_same, random_panel
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    RegressionAggregator,
)
from skdid.datasets import make_panel
from skdid.diagnostics import permutation_test
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, RothSantAnna, StackedDiD, SunAbraham
from skdid.exceptions import DroppedRowsWarning, FewClustersWarning, InputError
from skdid.formula import did2s


def both_paths(df, aggregator, **options):
    steps = FixedEffectImputer(**ROLES), aggregator
    pipes = make_pipeline(*steps), make_pipeline(FunctionTransformer(), *steps)
    return [
        ClusterBootstrap(pipe, n_resamples=25, random_state=0, **options).fit(df, df["y"]).effects_.draws
        for pipe in pipes
    ]


@pytest.mark.parametrize("model", [DiDRegressor, CallawaySantAnna])
def test_few_control_clusters_warn(model, recwarn):
    staggered = make_panel(43, cohorts=[4] * 20 + [8] * 20 + [0] * 3, random_state=0)
    model(**ROLES).fit(staggered, staggered["y"])
    assert not recwarn
    with pytest.warns(FewClustersWarning, match="3 control clusters"):
        model(**ROLES).fit(staggered.assign(cohort=staggered["cohort"].replace(8, 4)), staggered["y"])


@pytest.mark.parametrize(
    "model",
    [
        SunAbraham(),
        CallawaySantAnna(controls="never_treated"),
        FLEX(leads=True),
        RothSantAnna(beta=1),
        StackedDiD(),
        TWFE(),
    ],
    ids=str,
)
def test_a_reference_across_a_gap_does_not_dilute_a_lead(model):
    df = make_panel(60, 8, cohorts=(4, 7, 0), effect=0.0, noise=0, random_state=0).query("time != 6")
    y = df["y"] + 3 * ((df["cohort"] == 4) & (df["time"] == 2))
    lead = model.set_params(**ROLES).fit(df, y).aggregate("dynamic").to_frame().loc[-2]
    assert (lead["estimate"], lead["n_obs"]) == pytest.approx((3, 20))


@pytest.mark.parametrize(
    "aggregator",
    [
        GroupAggregator("unit"),
        GroupAggregator("did_unit"),
        RegressionAggregator(["did_treated", "unit"], rows="treated"),
    ],
    ids=str,
)
def test_aggregators_see_the_users_unit_labels_in_draws(df, aggregator):
    np.testing.assert_allclose(*both_paths(df, aggregator), atol=1e-8)


def test_a_column_that_is_unit_and_cohort_is_not_relabelled():
    df = make_panel(24, cohorts=(0, 3, 4, 5, 6, 7, 8, 9), random_state=0).assign(copy=lambda d: d["cohort"])
    pipes = [
        make_pipeline(FunctionTransformer(), FixedEffectImputer(**ROLES | {"unit": unit}))
        for unit in ("cohort", "copy")
    ]
    assert_same(*(ClusterBootstrap(pipe, n_resamples=20, random_state=0).fit(df, df["y"]).effects_ for pipe in pipes))


@pytest.mark.parametrize("aggregator", [DynamicAggregator(), DynamicAggregator(window=(-1, 1), balanced=True)], ids=str)
def test_both_paths_lose_the_same_terms(aggregator):
    df = make_panel(8, 6, cohorts=[4, 4] + [0] * 6, random_state=0).query("not (unit == 0 and time == 4)")
    fast, slow = both_paths(df, aggregator)
    assert fast.isna().all(axis=1).any()
    np.testing.assert_allclose(fast, slow, atol=1e-8)


def test_a_resample_without_the_baseline_level_is_lost(df):
    df = df.assign(
        a=(df["time"] % 2).map(str) + "a", b=np.where(df["unit"] == 1, "first", np.where(df["unit"] < 40, "p", "q"))
    )
    pipe = make_pipeline(FixedEffectImputer(**ROLES), RegressionAggregator(["a", "b"], rows="treated"))
    assert ClusterRobust(pipe, method="jackknife").fit(df, df["y"]).effects_.to_frame()["std_error"].isna().all()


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


@pytest.mark.parametrize("ref", ["-1", "c(-1, -2)", "[-1]"])
def test_a_literal_second_argument_of_i_is_the_reference(df, ref):
    df["rel"] = np.where(df["cohort"] > 0, df["time"] - df["cohort"], -1)
    assert_same(
        *(
            did2s(df, "y", "~ 0 | unit + time", f"~ i(rel, {x}{ref})", "treated", "unit", verbose=False)
            for x in ("", "ref=")
        )
    )


@pytest.mark.parametrize("model", [SunAbraham, CallawaySantAnna, FLEX])
def test_cell_estimators_balance_whole_cohorts_only(df, model):
    balanced = DynamicAggregator(window=(0, 2), balanced=True)
    assert model(**ROLES).fit(df, df["y"]).aggregate(balanced).to_frame()["n_obs"].tolist() == [40] * 3
    df = df.query("not (unit == 1 and time == 5)")
    with pytest.raises(InputError, match="some units of a cohort"):
        model(**ROLES).fit(df, df["y"]).aggregate(balanced)


def test_the_actual_assignment_is_among_the_permutations():
    df = make_panel(10, cohorts=[5] + [0] * 9, random_state=0)
    with pytest.warns(DroppedRowsWarning):
        test = permutation_test(
            make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator(horizon=2)), df, df["y"].mask(df["time"] == 5)
        )
    assert np.isclose(test.null_distribution, test.statistic).sum() == 1


def test_no_nested_effect_counts_in_the_small_sample_factor():
    df, effects = (
        random_panel(0, n_units=60, keep=1).assign(state=lambda d: d["unit"] // 10),
        ["unit", ("state", "time")],
    )
    X = np.column_stack([df["d"], dense.design(df, effects)])
    beta, covariance = dense.clustered_ols(X, df["y"].to_numpy(), np.ones(len(df)), df["state"].to_numpy(), 2)
    dense.assert_matches(
        TWFE(**ROLES, fixed_effects=effects, cluster="state").fit(df, df["y"]).effects_, beta[0], covariance[0, 0]
    )


def test_cross_fit_weights_of_one_and_unsupported_categories():
    df = random_panel(0, n_units=40, repeats=5, keep=0.7)
    df["kind"] = df["kind"].mask(odd := df["d"] & (df["time"] == 7), "new")
    imputer = CrossFitImputer(Ridge(), ["x1", "kind"], **ROLES, random_state=0)
    with pytest.warns(DroppedRowsWarning, match="without support|prediction is NaN"):
        plain, ones = (imputer.fit(df, df["y"], weights).predict(df) for weights in (None, np.ones(len(df))))
    np.testing.assert_allclose(plain, ones)
    np.testing.assert_array_equal(np.isnan(plain), odd)


def test_corrective_stacking_ignores_unit_and_period_levels_on_unbalanced_data():
    df, model = random_panel(0, n_units=50), StackedDiD(**ROLES, window=(-2, 1), weighting="corrective")
    moved = df["y"] + 100 * (df["unit"] % 7) + 100 * (df["time"] == 3)
    assert_same(*(model.fit(df, y).aggregate("dynamic") for y in (df["y"], moved)))


@pytest.mark.parametrize("parameter", ["covariates", "slopes"])
@pytest.mark.parametrize("wrap", [False, True])
def test_a_selector_never_picks_the_cluster(df, parameter, wrap):
    data = df[[*ROLES.values(), "x1"]].assign(state=df["unit"] // 2)

    def fit(columns):
        options = {
            **ROLES,
            "fixed_effects": ["time"],
            parameter: columns if parameter == "covariates" else {"time": columns},
        }
        model = (
            ClusterRobust(DiDRegressor(**options), cluster="state")
            if wrap
            else DiDRegressor(**options, cluster="state")
        )
        return model.fit(data, df["y"]).effects_

    for selector in (lambda X: X.columns, lambda X: np.ones(X.shape[1], bool)):
        assert_same(fit(selector), fit(["x1"]))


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


def test_an_arrow_nan_is_missing(df):
    units = pd.arrays.ArrowExtensionArray(pa.array(np.where(df.index == 0, np.nan, df["unit"])))
    with pytest.raises(InputError, match="'unit' is missing"):
        DiDRegressor(**ROLES).fit(df.assign(unit=units), df["y"])
