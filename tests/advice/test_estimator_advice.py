"""Each message that recommends a call is triggered, and its advice is followed to a result."""

import ast
import re
import warnings
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import ROLES
from latent import factor_panel
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skdid._limits
from skdid import (
    ClusterRobust,
    CohortAggregator,
    DiDRegressor,
    DynamicAggregator,
    Effects,
    FactorImputer,
    FixedEffectImputer,
    GroupAggregator,
    MatrixCompletionImputer,
    PoissonImputer,
    RegressionAggregator,
    SyntheticImputer,
    report,
)
from skdid.datasets import make_panel
from skdid.diagnostics import (
    bacon_decomposition,
    permutation_test,
    power_analysis,
    pretrend_test,
    sensitivity,
    twfe_weights,
)
from skdid.estimators import (
    FLEX,
    TWFE,
    CallawaySantAnna,
    FullSampleTwoStage,
    OneStageFeatures,
    RothSantAnna,
    StackedDiD,
    SunAbraham,
    _base,
)
from skdid.exceptions import (
    ConvergenceError,
    DroppedRowsWarning,
    FewClustersWarning,
    InferenceWarning,
    InputError,
    NotIdentifiedError,
    OverlapWarning,
    SpecificationWarning,
    TooLargeError,
)
from skdid.formula import did2s
from skdid.model_selection import BacktestSplit, CovariateSelectorCV, PlaceboSplit, UntreatedKFold, neg_effect_error

# Advice must not end in one of these, unless a test expects it.
pytestmark = pytest.mark.filterwarnings(
    "error::skdid.exceptions.SpecificationWarning", "error::skdid.exceptions.OverlapWarning"
)
loses_rows = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
BY_TREATMENT = {"unit": "unit", "time": "time", "treatment": "treated"}


def panel(n_units=60, n_periods=8, cohorts=(0, 4, 6), noise=0.1):
    """The effect is 1 everywhere, so every estimator has the same target."""
    df = make_panel(n_units, n_periods, cohorts=cohorts, noise=noise, random_state=0)
    return df.assign(y=df["y"] - df["true_effect"] + df["treated"]).drop(columns="true_effect")


def fit(model, df, roles=ROLES, **changes):
    return clone(model).set_params(**roles | changes).fit(df, "y")


def impute(imputer, df, **changes):
    return fit(DiDRegressor(imputer=clone(imputer).set_params(**changes), inference=None), df)


def is_right(model, within=0.15):
    return abs(model.att_ - 1) < within


def refusal(call, *args, match, kind=(InputError, NotIdentifiedError, TooLargeError), **options):
    with pytest.raises(kind, match=match) as caught:
        call(*args, **options)
    return str(caught.value)


def warning(kind, call, *args, match, **options):
    with pytest.warns(kind, match=match) as caught:
        call(*args, **options)
    return next(str(own.message) for own in caught if re.search(match, str(own.message)))


def settings(message, *names):
    """The values that the message gives these parameters, as a user would paste them."""
    found = {name: re.findall(rf"\b{name}=(\(.*?\)|\[.*?\]|{{.*?}}|'\w+'|\w+(?:\.\d+)?)", message) for name in names}
    return {name: ast.literal_eval(values[-1]) for name, values in found.items() if values}


def coarser(df):
    """Two periods become one."""
    return df[df["time"] % 2 == 0].assign(time=df["time"] // 2, cohort=(df["cohort"] + 1) // 2)


# Estimators


@pytest.mark.parametrize("model", [TWFE(), StackedDiD(), SunAbraham(), CallawaySantAnna(), RothSantAnna()])
@pytest.mark.parametrize("by", [GroupAggregator("half"), RegressionAggregator(["did_treated"]), "ratio"])
def test_an_average_that_cells_cannot_give_comes_from_the_regressor(model, by):
    df = panel().assign(half=lambda df: df["unit"] % 2, y=lambda df: df["y"] + 20)
    by = CohortAggregator(scale="ratio") if by == "ratio" else by
    refusal(fit(model, df).aggregate, by, match="cannot serve .* Use DiDRegressor, which")
    found = fit(DiDRegressor(fixed_effects=["unit", ("half", "time")]), df).aggregate(by)
    np.testing.assert_allclose(found.to_frame()["estimate"], 1, atol=0.15)


@pytest.mark.parametrize("model", [SunAbraham(), CallawaySantAnna(), RothSantAnna()])
def test_a_treatment_that_ends_goes_to_the_regressor(model):
    df = panel()
    ends = df["treated"] & (df["time"] == 8)
    df = df.assign(treated=df["treated"] & ~ends, y=df["y"] - ends)
    refusal(fit, model, df, BY_TREATMENT, match="stays on.*DiDRegressor")
    assert is_right(fit(DiDRegressor(), df, BY_TREATMENT))


@pytest.mark.parametrize("model", [TWFE(), StackedDiD(), SunAbraham(), FullSampleTwoStage()])
def test_an_absorbed_covariate_shapes_trends_elsewhere(model):
    df = panel().assign(z=lambda df: np.sin(df["unit"]) + 0.5 * (df["cohort"] > 0))
    df["y"] += df["z"] * df["time"]
    warning(SpecificationWarning, fit, model, df, covariates=["z"], match=r"FLEX\(cov.*CallawaySantAnna\(cov")
    assert not is_right(fit(model, df))
    assert is_right(fit(FLEX(), df, covariates=["z"])) and is_right(fit(CallawaySantAnna(), df, covariates=["z"]))


@pytest.mark.parametrize("model", [SunAbraham(leads=False), FLEX()])
def test_absent_leads_come_with_leads_true(model):
    message = refusal(fit(model, panel()).aggregate, "dynamic", window=(-3, -2), match="no terms before")
    study = fit(model, panel(), **settings(message, "leads")).aggregate("dynamic", window=(-3, -2))
    assert study.to_frame().index.tolist() == [-3, -2]


def test_tiny_cohorts_get_wider_errors_from_the_jackknife():
    df = panel(40, 12, cohorts=(*range(3, 13), *[0] * 10), noise=1)
    with pytest.warns(InferenceWarning, match=r"too small. Use ClusterRobust\(estimator, method='jackknife'\)"):
        own = fit(SunAbraham(), df).effects_
    with warnings.catch_warnings():
        warnings.simplefilter("error", InferenceWarning)
        warnings.simplefilter("ignore", FewClustersWarning)
        advised = ClusterRobust(SunAbraham(**ROLES), method="jackknife").fit(df, "y").effects_
    assert advised.to_frame()["std_error"].item() > own.to_frame()["std_error"].item()


@pytest.mark.filterwarnings("error::skdid.exceptions.FewClustersWarning")
@pytest.mark.parametrize("kind", [TWFE, StackedDiD, CallawaySantAnna, FullSampleTwoStage])
def test_the_advised_jackknife_is_not_advised_again(kind):
    df = panel(16, cohorts=(0, 4))
    warning(FewClustersWarning, fit, kind(), df, match="jackknife")
    assert is_right(ClusterRobust(kind(**ROLES), method="jackknife").fit(df, "y").estimator_)


@pytest.mark.filterwarnings("error::skdid.exceptions.FewClustersWarning")
def test_small_random_cohorts_go_to_the_jackknife_or_to_permutations():
    df = panel(48, cohorts=(0, 0, 3, 4, 5, 6))
    warning(FewClustersWarning, fit, RothSantAnna(), df, match="inference='jackknife'.*permutation_test")
    assert is_right(fit(DiDRegressor(inference="jackknife"), df))
    assert permutation_test(DiDRegressor(**ROLES), df, "y", n_permutations=39, random_state=0).p_value <= 0.05


@pytest.mark.parametrize("cohorts", [(3, 4, 6), (3, 5, 7), (3, 6), (2, 6)])
@pytest.mark.parametrize("step", [1, 4])
def test_twfe_names_the_references_that_it_needs(cohorts, step):
    df = panel(cohorts=cohorts).assign(time=lambda df: step * df["time"], cohort=lambda df: step * df["cohort"])
    message = refusal(fit(TWFE(), df).aggregate, "dynamic", match="second reference")
    study = fit(TWFE(), df, **settings(message, "reference")).aggregate("dynamic")
    assert study.to_frame().loc[0, "estimate"] == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.EventTimeWarning")
def test_people_who_are_seen_once_get_event_times_from_their_group():
    df = panel().assign(person=lambda df: df.index)
    model = TWFE(**BY_TREATMENT, fixed_effects=["unit", "time"])
    refusal(fit(model, df, {"unit": "person"}).aggregate, "dynamic", match="Pass cohort=.*name as unit=")
    for change in ({"unit": "person", "cohort": "cohort", "treatment": None}, {"unit": "unit"}):
        study = fit(model, df, change).aggregate("dynamic")
        assert study.to_frame().loc[0, "estimate"] == pytest.approx(1, abs=0.15)


@loses_rows
@pytest.mark.parametrize("step", [1, 4])
@pytest.mark.parametrize(
    ("cohorts", "options"),
    [
        ((4, 6), {}),
        ((4, 6), {"controls": "not_yet_treated", "window": (-12, 12)}),
        ((4, 6), {"weighting": "corrective", "controls": "never_treated", "window": (-8, 8)}),
        ((0, 4), {"weighting": "corrective", "window": (-20, 20)}),
    ],
)
def test_stacking_names_the_settings_that_give_a_stack(cohorts, options, step):
    df = panel(cohorts=cohorts).assign(time=lambda df: step * df["time"], cohort=lambda df: step * df["cohort"])
    message = refusal(fit, StackedDiD(**options), df, match="No cohort has a stack")
    assert is_right(fit(StackedDiD(**options), df, **settings(message, "window", "controls")))


def test_stacking_advises_nothing_where_nothing_helps():
    assert "=" not in refusal(fit, StackedDiD(), panel(cohorts=(4,)), match="No cohort has a stack")


def test_stacking_shows_a_window_that_it_takes():
    message = refusal(fit, StackedDiD(weighting="corrective"), panel(), match="The window must hold")
    window = ast.literal_eval(re.search(r"\(.*?\)", message).group())
    assert is_right(fit(StackedDiD(weighting="corrective", window=window), panel()))


@pytest.mark.parametrize("options", [{"panel": True, "unit": "cohort"}, {"cluster": "time"}])
def test_rows_that_cannot_be_differenced_serve_as_cross_sections(options):
    message = refusal(fit, CallawaySantAnna(), panel(), **options, match="Differencing within units")
    assert is_right(fit(CallawaySantAnna(), panel(), **options | settings(message, "panel")))


def selected(slope):
    """Adoption follows x, which has no bearing on the outcome."""
    generator, df = np.random.default_rng(0), panel(600, 2, cohorts=(0, 2))
    x = generator.uniform(-2, 2, 600)
    adopts = (generator.logistic(size=600) < slope * x)[df["unit"]]
    untreated = df["y"] - df["treated"]
    return df.assign(x=x[df["unit"]], cohort=2 * adopts, y=untreated + adopts * (df["time"] == 2))


def test_poor_overlap_has_three_cures():
    df, model = selected(6), CallawaySantAnna(covariates=["x"])
    with pytest.warns(OverlapWarning, match="See propensity_. Drop covariates.*keep the units.*method='reg'"):
        chance = fit(model, df).propensity_.droplevel(["cohort", "period"])
    assert is_right(fit(model, df, covariates=None)) and is_right(fit(model, df, method="reg"))
    assert is_right(fit(model, df[df["unit"].map(chance).between(0.1, 0.9)]))


@pytest.mark.parametrize("trim", [None, 0.001])
def test_a_cell_that_the_trimming_rule_costs_names_a_rule_that_keeps_it(trim):
    df, model = selected(1), CallawaySantAnna(covariates=["x"], trim=trim)
    df.loc[df["unit"] == df.loc[df["cohort"] > 0, "unit"].iloc[0], "x"] = 12
    message = refusal(fit, model, df, match="no overlap")
    assert is_right(fit(model, df, **settings(message, "trim")))


def test_a_covariate_that_sets_a_cohort_apart_can_be_coarsened():
    df = selected(0).assign(kind=lambda df: (df["unit"] % 3 + 3 * (df["cohort"] > 0)).astype("category"))
    refusal(fit, CallawaySantAnna(covariates=["kind"]), df, match="Drop or coarsen")
    coarse = df.assign(kind=(df["kind"].astype(int) % 3).astype("category"))
    assert is_right(fit(CallawaySantAnna(covariates=["kind"]), coarse))


def test_one_stage_features_say_how_to_find_the_rows_to_drop():
    df, features = panel(cohorts=(1, 4, 6)), OneStageFeatures(**ROLES)
    message = refusal(features.fit, df, match="Drop them first")
    with pytest.warns(DroppedRowsWarning):
        status = fit(FixedEffectImputer(), df, **settings(message, "fixed_effects")).row_status_
    kept = df[np.asarray(status != "not_identified")]
    coefficients = np.linalg.lstsq(features.fit_transform(kept).toarray(), kept["y"], rcond=None)[0]
    assert coefficients[0] == pytest.approx(1, abs=0.15)


# Limits, lowered to the size of a small request


def cheaper_requests():
    df = panel(120, 12, cohorts=(0, 0, 3, 5, 7, 9)).assign(state=lambda df: df["unit"] % 12)
    features = OneStageFeatures(**ROLES, fixed_effects=["unit", "time"])

    def study(model, data=df, window=None, **changes):
        return partial(lambda: fit(model, data, **changes).aggregate("dynamic", window=window))

    regressor, short = study(DiDRegressor()), {"window": (-2, 1)}
    cs, rs, stacked, sa = CallawaySantAnna(), RothSantAnna(), StackedDiD(), SunAbraham()
    return {
        "cells": ("callaway_santanna", "Comparing", study(cs), [study(cs, coarser(df)), regressor]),
        "scores": ("callaway_santanna", "Standard", study(cs), [study(cs, **short), study(cs, cluster="state")]),
        "averages": ("cells", "Averaging", study(cs), [study(cs, **short), regressor]),
        "cohorts": ("roth_santanna", "Comparing", study(rs), [study(rs, coarser(df)), regressor]),
        "weights": ("roth_santanna", "Weighting", study(rs), [study(rs, **short)]),
        "variance": ("roth_santanna", "Adjusting", lambda: fit(rs, df).aggregate("cohort"), [
            lambda: fit(rs, df, variance="neyman").aggregate("cohort"), lambda: fit(rs, df).aggregate("att")
        ]),
        "stacks": ("stacked", "Stacking", study(stacked), [study(StackedDiD(**short)), study(stacked, coarser(df))]),
        "terms": ("saturated", "Standard", study(sa), [study(sa, **short)]),
        "centring": ("one_stage", "Centring", lambda: features.fit(df), [
            lambda: OneStageFeatures(**ROLES).fit(df), study(DiDRegressor(inference="one_stage"))
        ]),
    }  # fmt: skip


@pytest.mark.parametrize("name", cheaper_requests())
def test_the_advice_past_a_limit_lowers_the_cost(monkeypatch, name):
    module, opening, request, advised = cheaper_requests()[name]
    costs, limit = [], np.inf

    def check_cost(text, remedy, n_bytes=0, seconds=0, n_indicators=0):
        if text.startswith(opening):
            costs.append(n_bytes or seconds)
            skdid._limits.check_cost(text, remedy, seconds=np.inf if costs[-1] > limit else 0)

    monkeypatch.setattr(f"skdid.estimators._{module}.check_cost", check_cost)
    request()
    limit = 0.9 * max(costs)
    refusal(request, match=opening, kind=TooLargeError)
    assert all(call() is not None for call in advised)


def test_too_many_columns_for_a_rank(monkeypatch):
    df, ends = panel(60, 12, cohorts=(0, 3, 9)), {"window": (-2, 2), "bin_endpoints": True}
    monkeypatch.setattr(_base, "MAX_DENSE", 22)
    refusal(fit(TWFE(), df).aggregate, "dynamic", match="coarser periods.*bin_endpoints=True")
    assert len(fit(TWFE(), df).aggregate("dynamic", **ends).to_frame()) == 5
    assert len(fit(TWFE(), coarser(df)).aggregate("dynamic").to_frame()) == 9
    refusal(fit, SunAbraham(), df, match="coarser periods or, in FLEX, cohort cells; or DiDRegressor")
    assert is_right(fit(SunAbraham(), coarser(df))) and is_right(fit(DiDRegressor(), df))


@pytest.mark.parametrize(
    ("limit", "imputer", "advice", "others"),
    [
        (("_limits.MAX_CELLS", 500), FactorImputer(1), "coarser.*FixedEffectImputer", [FixedEffectImputer()]),
        (
            ("_imputers.latent.factor_model.MAX_FACTOR_WORK", 20_000),
            FactorImputer(2),
            "fewer, or Matrix",
            [FactorImputer(1), MatrixCompletionImputer()],
        ),
        (
            ("_limits.MAX_COMPLETION_WORK_CV", 5_000),
            MatrixCompletionImputer(),
            "coarser.*a number.*FactorImputer",
            [MatrixCompletionImputer(0.1), FactorImputer(1)],
        ),
        (
            ("_imputers.synthetic.imputer.MAX_SYNTHETIC_PERIODS", 10),
            SyntheticImputer(),
            "coarser periods, or FactorImputer",
            [FactorImputer(1)],
        ),
    ],
)
def test_a_table_that_is_too_large(monkeypatch, limit, imputer, advice, others):
    df = panel(40, 16, cohorts=(0, 13))
    monkeypatch.setattr(f"skdid.{limit[0]}", limit[1])
    refusal(impute, imputer, df, match=advice, kind=TooLargeError)
    assert all(is_right(impute(other, df)) for other in others)
    assert "coarser" not in advice or is_right(impute(imputer, coarser(df)))


# Factors, matrix completion and synthetic controls


@pytest.mark.parametrize(
    "imputer", [FactorImputer(1), FactorImputer(4), FactorImputer(1, "all"), MatrixCompletionImputer()]
)
@pytest.mark.parametrize(("n_periods", "start"), [(8, 2), (8, 4), (3, 3)])
def test_short_histories_name_the_settings_that_fit_them(imputer, n_periods, start):
    df = panel(n_periods=n_periods, cohorts=(0, start), noise=0.01)
    message = refusal(impute, imputer, df, match="min_periods=.*FixedEffectImputer")
    assert is_right(impute(imputer, df, **settings(message, "min_periods", "n_factors")), 0.3)
    assert is_right(impute(FixedEffectImputer(), df))


@loses_rows
@pytest.mark.parametrize("n_never", [0, 2])
def test_too_few_never_treated_units_for_the_factors(n_never):
    df = factor_panel(n_treated=30, n_controls=n_never, n_periods=14, noise=0.01)
    message = refusal(impute, FactorImputer(2), df, match="factors_from='all'")
    assert is_right(impute(FactorImputer(2), df, **settings(message, "factors_from")))
    assert n_never == 0 or np.isfinite(impute(FactorImputer(2), df, **settings(message, "n_factors")).att_)


@loses_rows
def test_never_treated_units_with_short_histories_name_the_setting_that_admits_them():
    df = panel(cohorts=(0, 7), noise=0.01)
    df = df[(df["cohort"] > 0) | (df["time"] >= 5)]
    message = refusal(impute, FactorImputer(0), df, match="never-treated unit with 5 control periods")
    # Only then are the periods known in which the adopters' histories count.
    message = refusal(impute, FactorImputer(0), df, **settings(message, "min_periods"), match="2 usable control")
    assert is_right(impute(FactorImputer(0), df, **settings(message, "min_periods")))


def test_a_table_too_small_to_cross_validate_takes_a_penalty():
    df = panel(2, 3, cohorts=(0, 3))
    refusal(impute, MatrixCompletionImputer(min_periods=2), df, match="Pass a number as the penalty")
    assert is_right(impute(MatrixCompletionImputer(0.1, min_periods=2), df), 0.5)


def flat_start(never_treated):
    """The factor hardly moves in the five control periods of unit 0, so that its loading is all noise."""
    df, generator = panel(30, 14, cohorts=(0, 12) if never_treated else (12, 14)), np.random.default_rng(0)
    df["cohort"] = df["cohort"].mask(df["unit"] == 0, 6)
    factor = np.r_[1e-4 * generator.normal(size=5), 3 * generator.normal(size=9)]
    noise = generator.normal(size=len(df)) * np.where(df["unit"] == 0, 0.5, 1e-6)
    treated = (df["cohort"] > 0) & (df["time"] >= df["cohort"])
    return df.assign(y=generator.normal(size=30)[df["unit"]] * factor[df["time"] - 1] + noise + treated)


@loses_rows
@pytest.mark.parametrize("never_treated", [True, False])
def test_a_runaway_factor_model_has_a_way_out(never_treated):
    df, imputer = flat_start(never_treated), FactorImputer(1, "never_treated" if never_treated else "all")
    message = refusal(impute, imputer, df, match="raise min_periods.*at most 5.*fewer.*Matrix", kind=ConvergenceError)
    assert "factors_from" not in message
    assert is_right(impute(imputer, df, min_periods=6))
    assert is_right(impute(imputer, df, n_factors=0), 3) and is_right(impute(MatrixCompletionImputer(), df), 3)


def test_a_covariate_that_a_factor_model_absorbs_can_be_dropped():
    df = factor_panel().assign(z=lambda df: np.sin(df["unit"]))
    with pytest.warns(SpecificationWarning, match="Drop it"):
        expected = impute(FactorImputer(), df, covariates=["x", "z"]).att_
    assert impute(FactorImputer(), df, covariates=["x"]).att_ == pytest.approx(expected)


def test_a_fit_without_factors_has_some_with_less_penalty():
    df = factor_panel()
    for none, some in (
        (FactorImputer(0), FactorImputer(1)),
        (MatrixCompletionImputer(9), MatrixCompletionImputer(0.01)),
    ):
        refusal(fit(none, df).plot_factors, match="more factors or less penalty")
        assert np.ravel(fit(some, df).plot_factors())[0].lines


@loses_rows
def test_synthetic_controls_without_never_treated_units():
    df = panel(n_periods=12, cohorts=(7, 11))
    refusal(impute, SyntheticImputer(), df, match="End the sample.*MatrixCompletionImputer.*factors_from='all'")
    assert is_right(impute(SyntheticImputer(), df[df["time"] < 11]))
    assert is_right(impute(MatrixCompletionImputer(), df)) and is_right(
        impute(FactorImputer(factors_from="all"), df), 0.5
    )


@loses_rows
def test_synthetic_controls_whose_donors_have_gaps():
    df = panel(n_periods=10, cohorts=(0, 9))
    gaps = df[(df["cohort"] > 0) | (df["time"] != 1 + df["unit"] // 2 % 2)]
    refusal(impute, SyntheticImputer(), gaps, match="Drop the periods.*FactorImputer or MatrixCompletionImputer")
    assert is_right(impute(SyntheticImputer(), gaps[gaps["time"] > 2]))
    assert is_right(impute(FactorImputer(), gaps)) and is_right(impute(MatrixCompletionImputer(), gaps))
    score = partial(cross_val_score, SyntheticImputer(**ROLES), df, df["y"], error_score="raise")
    refusal(score, cv=UntreatedKFold(2, **ROLES), match="BacktestSplit or PlaceboSplit")
    assert all(
        np.isfinite(score(cv=split(**ROLES, min_train_periods=2))).all() for split in (BacktestSplit, PlaceboSplit)
    )


def test_synthetic_controls_with_one_period_before_adoption():
    refusal(impute, SyntheticImputer(), panel(cohorts=(0, 2)), match="Use FixedEffectImputer")
    assert is_right(impute(FixedEffectImputer(), panel(cohorts=(0, 2))))


# Sensitivity


def ends(result, **options):
    return sensitivity(result, bounds=0, **options).to_frame().iloc[0].tolist()


def covers(result, effect=1, **options):
    low, high = ends(result, **options)
    return effect - 0.3 < low < effect + 0.05 and effect - 0.05 < high < effect + 0.3


@pytest.mark.parametrize(
    ("model", "by", "options", "advice"),
    [
        (DiDRegressor(), "dynamic", {}, r"in-sample.*sensitivity\(model\)"),
        (CallawaySantAnna(base_period="varying"), "dynamic", {}, r"sensitivity\(model\)"),
        (DiDRegressor(), "att", {}, "Pass the fitted model.*term="),
        (SunAbraham(), "dynamic", {"bin_width": 2}, "without bins"),
        (SunAbraham(), "dynamic", {"scale": "total"}, "scale='difference'"),
    ],
)
def test_a_result_that_sensitivity_refuses_is_served_from_its_model(model, by, options, advice):
    model = fit(model, panel())
    refusal(ends, model.aggregate(by, **options), match=advice)
    assert covers(model, term={0: 0.5, 1: 0.5})


def test_several_references_become_one_in_the_regressor():
    df = panel().assign(time=lambda df: 2 * df["time"], cohort=lambda df: df["cohort"].map({0: 0, 4: 7, 6: 12}))
    model, advice = fit(DiDRegressor(controls="never_treated"), df), "Pass a fitted DiDRegressor itself"
    refusal(ends, model.aggregate("dynamic"), match=advice)
    refusal(ends, fit(TWFE(reference=(-1, -3)), panel()), match=advice)
    assert covers(model) and covers(fit(DiDRegressor(), panel()))


@pytest.mark.parametrize("model", [FullSampleTwoStage(), DiDRegressor(imputer=SyntheticImputer())])
def test_a_model_without_a_reference_points_to_the_linear_imputer(model):
    refusal(ends, fit(model, panel()), match="Use the linear, Poisson or logit imputer")
    assert covers(fit(DiDRegressor(), panel()))


def test_unit_trends_give_way_to_smoothness():
    df = panel().assign(y=lambda df: df["y"] + 0.5 * df["time"] * (df["cohort"] > 0))
    message = refusal(ends, fit(DiDRegressor(slopes={"unit": ["time"]}), df), match="leave them out")
    with pytest.warns(InferenceWarning, match="They differ"):
        assert covers(fit(DiDRegressor(), df), **settings(message, "restriction"))


def test_another_tools_numbers_reach_sensitivity():
    study = fit(SunAbraham(), panel()).aggregate("dynamic")
    estimates, vcov = study.to_frame()["estimate"].drop(-1), study.vcov.drop(index=-1, columns=-1)
    refusal(ends, estimates, match=r"Effects.from_estimates\(estimates, vcov\)")
    assert covers(Effects.from_estimates(estimates, vcov))


def test_a_dask_fit_names_the_option_that_needs_no_refit():
    frame = dd.from_pandas(panel(), 2)
    message = refusal(ends, fit(DiDRegressor(), frame), match="not refitted")
    assert covers(fit(DiDRegressor(), frame, **settings(message, "controls")))


def test_a_dropped_cluster_column_has_two_cures():
    df = panel().assign(state=lambda df: df["unit"] % 30)

    def wrapped(dropped, **options):
        step = FunctionTransformer(lambda X: X.drop(columns=dropped))
        pipeline = make_pipeline(step, FixedEffectImputer(**ROLES, **options), DynamicAggregator())
        return ClusterRobust(pipeline, cluster="state").fit(df, df["y"])

    message = refusal(ends, wrapped(["state"]), match="Let that column pass")
    assert covers(wrapped([])) and covers(wrapped(["state"], **settings(message, "controls")))


def test_a_window_cures_a_singular_covariance():
    model = fit(SunAbraham(), panel(6, 12, cohorts=(0, 11)))
    refusal(ends, model, restriction="smoothness", match="fewer leads, with window=")
    assert np.isfinite(ends(model, restriction="smoothness", window=(-3, 0))).all()


def test_a_window_cures_too_many_terms():
    times = pd.Index([*range(-300, -1), *range(200)])
    study = Effects.from_estimates(pd.Series(1.0 * (times >= 0), times), 1e-4 * np.eye(len(times)))
    message = refusal(ends, study, match="past the limit")
    assert covers(study, restriction="smoothness", **settings(message, "window"))


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
def test_a_window_is_advised_only_where_it_leaves_out_a_lone_cluster():
    df = panel(cohorts=(0, 4)).assign(cohort=lambda df: df["cohort"].mask(df["unit"] == 0, 8))
    model = fit(SunAbraham(), df)
    assert "Leave them out with window=" in " ".join(sensitivity(model, bounds=0).notes)
    assert "Only 1 treated" not in " ".join(sensitivity(model, bounds=0, window=(-3, 0)).notes)
    notes = " ".join(sensitivity(fit(SunAbraham(), df[df["cohort"] != 4]), bounds=0).notes)
    assert "Only 1 treated" in notes and "window=" not in notes


# Other diagnostics


def test_an_unbalanced_panel_can_be_decomposed_in_two_ways():
    df = panel().drop(index=[3, 20])
    message = refusal(bacon_decomposition, df, "y", **ROLES, match="Drop them, or use twfe_weights")
    balanced = df[~df["unit"].isin(map(int, re.findall(r"\d+", message)))]
    assert bacon_decomposition(balanced, "y", **ROLES).estimate == pytest.approx(fit(TWFE(), balanced).att_)
    assert twfe_weights(df, "y", **ROLES).to_frame()["weight"].sum() == pytest.approx(1)


def test_too_many_cohorts_can_be_decomposed_in_two_ways(monkeypatch):
    df = panel(cohorts=(0, 3, 4, 5, 6))
    monkeypatch.setattr("skdid.diagnostics._bacon.MAX_BACON_COHORTS", 3)
    refusal(bacon_decomposition, df, "y", **ROLES, match="coarser periods, or twfe_weights")
    assert bacon_decomposition(coarser(df), "y", **ROLES).estimate == pytest.approx(1, abs=0.15)
    assert twfe_weights(df, "y", **ROLES).to_frame()["weight"].sum() == pytest.approx(1)


@pytest.mark.filterwarnings("error::skdid.exceptions.FewClustersWarning")
def test_fewer_leads_are_advised_only_while_there_are_some_to_spare():
    test = partial(pretrend_test, y="y", **ROLES)
    refusal(test, panel(cohorts=(0, 4)), leads=3, match="Test fewer leads")
    assert test(panel(cohorts=(0, 4)), leads=2).p_value > 0.01
    warning(FewClustersWarning, test, panel(24, cohorts=(0, 7)), leads=4, match="Test fewer leads")
    assert test(panel(24, cohorts=(0, 7)), leads=1).p_value > 0.01
    assert "fewer" not in warning(FewClustersWarning, test, panel(4, cohorts=(0, 7)), leads=1, match="Too few")
    assert "fewer" not in refusal(test, panel(cohorts=(4,)), leads=1, match="not identified")


def power(model, df, schedule, n_runs=3):
    return power_analysis(model, df, "y", schedule=schedule, effects=[0, 1], n_runs=n_runs, random_state=0, verbose=0)


@pytest.mark.parametrize(
    ("options", "schedule", "advice"),
    [
        ({"inference": None}, {5: 20}, "Set its inference"),
        ({"unit": "cohort"}, {5: 20}, "Name the unit"),
        ({}, {12: 20}, "move the plan back in time"),
        ({}, {5: 200}, "Start fewer"),
    ],
)
def test_a_plan_that_cannot_be_played(options, schedule, advice):
    refusal(power, DiDRegressor(**ROLES | options), panel(), schedule, match=advice)
    assert power(DiDRegressor(**ROLES), panel(), {5: 20}).to_frame().loc[1, "power"] == 1


@loses_rows
def test_a_schedule_after_every_adoption_can_be_moved():
    df = panel(cohorts=(6, 7))
    refusal(power, DiDRegressor(**ROLES), df, {8: 20}, match="earlier schedule=")
    assert power(DiDRegressor(**ROLES), df, {4: 20}).to_frame().loc[1, "power"] == 1


def test_false_alarms_fall_with_the_jackknife():
    df, model = panel(20, 4, cohorts=(0,)), DiDRegressor(**ROLES, inference="gmm")
    message = warning(InferenceWarning, power, model, df, {3: 2}, 100, match="With no effect")
    advised = power(model.set_params(**settings(message, "inference")), df, {3: 2}, 100)
    assert advised.to_frame().loc[0, "power"] < 0.11


def test_the_jackknife_is_not_advised_to_those_who_use_it():
    df = panel(20, 4, cohorts=(0,))
    # There are two trends, and adopters that all have the same one show no spread.
    df["y"] = 1e-3 * df["y"] + df["time"] * np.where(df["unit"] % 2, 1, -1)
    model = DiDRegressor(**ROLES, inference="jackknife")
    assert "jackknife" not in warning(InferenceWarning, power, model, df, {3: 3}, 60, match="With no effect")


# Model selection


@loses_rows
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (FixedEffectImputer(slopes={"unit": ["time"]}), {"slopes": {"unit": ["time"]}}),
        (FactorImputer(1), {"min_train_periods": 5}),
    ],
)
def test_a_split_that_knows_the_richest_model_can_be_scored(model, options):
    df = panel(n_periods=12, cohorts=(0, 3, 7, 9))
    score = partial(
        cross_val_score, model.set_params(**ROLES), df, df["y"], scoring=neg_effect_error, error_score="raise"
    )
    refusal(score, cv=BacktestSplit(horizons=[1, 2], **ROLES), match="richest model's")
    refusal(score, cv=KFold(2), match="Split with skdid.model_selection.BacktestSplit")
    assert (score(cv=BacktestSplit(horizons=[1, 2], **ROLES, **options)) > -0.1).all()


@pytest.mark.parametrize(
    ("split", "cure"),
    [
        (UntreatedKFold(40, **ROLES), {"n_splits": 2}),
        (PlaceboSplit(9, **ROLES), {"n_splits": 2}),
        (PlaceboSplit(2, **ROLES, min_train_periods=9), {"min_train_periods": 2}),
        (BacktestSplit(horizons=1, **ROLES, min_train_periods=9), {"min_train_periods": 2}),
    ],
)
def test_an_empty_fold_names_what_to_lower(split, cure):
    df = panel(6, 6, cohorts=(0, 5))
    refusal(list, split.split(df), match="fewer splits, or a smaller min_train_periods")
    vars(split).update(cure)
    assert all(len(test) for _, test in split.split(df))


def test_a_history_without_adopters_is_split_by_placebos():
    df = panel(cohorts=(0,))
    refusal(lambda: list(BacktestSplit(**ROLES).split(df)), match="use PlaceboSplit")
    assert np.isfinite(cross_val_score(FixedEffectImputer(**ROLES), df, df["y"], cv=PlaceboSplit(**ROLES))).all()


def test_a_candidate_that_no_row_has_can_be_dropped():
    df = panel().assign(z=lambda df: np.sin(df.index), empty=lambda df: df["time"].where(df["treated"]))
    refusal(CovariateSelectorCV(DiDRegressor(**ROLES), ["z", "empty"]).fit, df, "y", match="'empty'.*Drop it")
    assert is_right(CovariateSelectorCV(DiDRegressor(**ROLES), ["z"]).fit(df, "y"))


def test_a_candidate_that_was_set_aside_can_be_named_in_the_estimator():
    df = panel().assign(z=lambda df: 1.0 * ((df["cohort"] == 4) & (df["unit"] < 45)))
    selector = CovariateSelectorCV(DiDRegressor(**ROLES), ["z"])
    message = warning(SpecificationWarning, selector.fit, df, "y", match="to give up those rows")
    with pytest.warns(DroppedRowsWarning), warnings.catch_warnings():
        warnings.simplefilter("ignore", SpecificationWarning)
        model = fit(DiDRegressor(), df, **settings(message, "covariates", "slopes"))
    assert is_right(model) and (np.asarray(model.row_status_ == "not_identified") == df["z"] * df["treated"]).all()


# Formulas and reports


def test_an_absorbed_term_of_a_formula_gets_a_slope_in_each_period():
    df = panel().assign(z=lambda df: np.sin(df["unit"]) + 0.5 * (df["cohort"] > 0))
    df["y"] += df["z"] * df["time"]
    run = partial(did2s, df, "y", second_stage="~ treated", treatment="treated", cluster_var="unit", verbose=False)
    message = warning(SpecificationWarning, run, "~ z | unit + time", match="in its place")
    term = re.search(r"i\(.*?\)", message).group().replace("period", "time")
    assert run(f"~ {term} | unit + time").to_frame()["estimate"].item() == pytest.approx(1, abs=0.15)


def test_an_infinite_term_of_a_formula_can_be_made_finite():
    df = panel().assign(dose=lambda df: np.e * df["treated"])
    run = partial(
        did2s, yname="y", first_stage="~ 0 | unit + time", treatment="treated", cluster_var="unit", verbose=False
    )
    refusal(run, df, second_stage="~ log(dose)", match="0 takes a row out of the term")
    found = run(df.assign(log_dose=np.log(df["dose"].replace(0, 1))), second_stage="~ log_dose")
    assert found.to_frame()["estimate"].item() == pytest.approx(1, abs=0.15)


def test_reports_say_what_they_take():
    model = fit(DiDRegressor(), df := panel())
    refusal(report.html, model.effects_, match=r"use table\(\)")
    assert f"{model.att_:.3f}" in str(report.table(model.effects_))
    refusal(report.table, [model.effects_], by="cohort", match="Pass the estimators")
    assert {"4", "6"} <= set(report.table([model], by="cohort").to_frame().index)
    refusal(report.plot_adoption, model, match=r"plot_adoption\(df, unit=")
    assert report.plot_adoption(df, **ROLES).has_data()
    message = refusal(report.plot_imputation, model, cohorts=[5], match="Pass cohorts=")
    assert np.size(report.plot_imputation(model, cohorts=ast.literal_eval(message.rpartition(": ")[2][:-1]))) == 2


def test_a_report_on_unequal_units_points_to_a_model_that_fits_them():
    df = panel(noise=0.02)
    df["y"] = np.exp(df["unit"] % 5 + df["cohort"] / 4 + 0.2 * df["time"] + 0.01 * np.sin(df.index))
    linear, poisson = (fit(DiDRegressor(imputer=imputer), df) for imputer in (None, PoissonImputer()))
    assert "PoissonImputer fits better" in report.html(linear)
    assert abs(poisson.att_) < abs(linear.att_) / 50 and "fits better" not in report.html(poisson)
