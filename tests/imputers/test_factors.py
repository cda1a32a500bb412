"""The factor, matrix-completion and synthetic imputers."""

import json
import pickle
import warnings

import latent
import numpy as np
import pandas as pd
import polars as pl
import pytest
from latent import factor_panel, on_rows, table
from reference import SHARED
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    CalendarAggregator,
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    FactorImputer,
    GroupAggregator,
    MatrixCompletionImputer,
    SyntheticImputer,
)
from skdid._imputers.latent.replicator import FactorDraws
from skdid._imputers.latent.two_way import linked_columns
from skdid._imputers.synthetic import weights as simplex
from skdid.exceptions import (
    ConvergenceError,
    DroppedRowsWarning,
    InputError,
    NotIdentifiedError,
    SpecificationWarning,
    TooLargeError,
)
from skdid.model_selection import BacktestSplit, PlaceboSplit, UntreatedKFold, neg_effect_error

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
TURNOUT = {"unit": "abb", "time": "year", "treatment": "policy_edr"}
POLICIES = ["policy_mail_in", "policy_motor"]
LOW_RANK = [FactorImputer(), FactorImputer(factors_from="all"), MatrixCompletionImputer()]
ALL = [*LOW_RANK, SyntheticImputer()]


def fit(imputer, df, **options):
    return DiDRegressor(**ROLES | options, imputer=imputer).fit(df, df["y"])


def y0(imputer, df, **options):
    return fit(imputer, df, **options).predict_counterfactual(df)


def peer(name):
    return next(case for case in json.loads((SHARED / "peer_values.json").read_text()) if case["id"] == name)["values"]


@pytest.mark.parametrize(
    ("case", "imputer"),
    [
        ("fect_ife_r1_turnout", FactorImputer(1, "all")),
        ("fect_ife_r2_turnout", FactorImputer(2, "all")),
        ("fect_ife_r2_turnout_cov", FactorImputer(2, "all", POLICIES)),
        ("fect_gsynth_r2_turnout", FactorImputer()),
        ("fect_gsynth_r2_turnout_cov", FactorImputer(covariates=POLICIES)),
        ("fect_mc_lambda0.01_turnout", MatrixCompletionImputer(0.01)),
        ("fect_mc_lambda0.01_turnout_cov", MatrixCompletionImputer(0.01, POLICIES)),
    ],
)
def test_fect(shared, case, imputer):
    df, wanted = shared("turnout.csv"), peer(case)
    model = DiDRegressor(**TURNOUT, imputer=imputer, inference=None).fit(df, df["turnout"])
    assert model.att_ == pytest.approx(wanted["att"], abs=1e-6)
    study = model.aggregate("dynamic").to_frame().rename(lambda years: f"e={years // 4}")
    assert study["estimate"].to_dict() == pytest.approx(wanted["by_event_time"], abs=1e-6)
    assert study["n_obs"].to_dict() == wanted["count"]
    assert model.coef_.to_dict() == pytest.approx(wanted.get("beta", {}), abs=1e-6)
    residuals = (df["turnout"] - model.predict_counterfactual(df))[df["policy_edr"] == 0]
    assert (residuals**2).sum() == pytest.approx(wanted["ssr_untreated"], rel=1e-7)
    assert model.imputer_.factors_.shape[1] == wanted.get("rank", imputer.get_params().get("n_factors"))


@pytest.mark.parametrize("inference", ["auto", "placebo"])
def test_fects_parametric_bootstrap(shared, inference):
    df, wanted = shared("turnout.csv"), peer("fect_boot_gsynth_r2_parametric_turnout_cov")
    model = DiDRegressor(**TURNOUT, covariates=POLICIES, imputer=FactorImputer(), inference=inference)
    assert model.fit(df, df["turnout"]).effects_.to_frame()["std_error"].item() == pytest.approx(wanted["se"], rel=0.2)


def test_synthdid(shared):
    df, exact = shared("california_prop99.csv"), peer("synthdid_exact_california_prop99")
    model = DiDRegressor(unit="State", time="Year", treatment="treated", imputer=SyntheticImputer())
    row = model.fit(df, df["PacksPerCapita"]).effects_.to_frame().iloc[0]
    assert row[["estimate", "std_error"]].tolist() == pytest.approx(
        [exact["att"], exact["placebo_se_all_controls"]], abs=1e-6
    )
    assert model.aggregate("calendar").to_frame()["estimate"].tolist() == pytest.approx(exact["effect_curve"], abs=1e-6)
    assert model.imputer_.unit_weights_[1989].to_dict() == pytest.approx(exact["omega"], abs=1e-6)
    assert model.imputer_.time_weights_[1989].rename(str).to_dict() == pytest.approx(exact["lambda"], abs=1e-6)
    shipped = peer("synthdid_default_california_prop99")
    assert row["estimate"] == pytest.approx(shipped["att"], abs=0.003)
    assert row["std_error"] == pytest.approx(shipped["placebo_se"], rel=0.25)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("n_factors", "symptom"), [(1, r"takes Y\(0\) to -1057"), (2, "drifts away")])
def test_a_runaway_fit_is_refused_and_the_way_out_works(shared, n_factors, symptom):
    df, roles = shared("hh2019.csv"), {"unit": "bfs", "time": "year", "treatment": "indirect"}
    with pytest.raises(ConvergenceError, match=f"no minimum.*{symptom}.*factors_from='never_treated'"):
        FactorImputer(n_factors, "all", **roles).fit(df, df["nat_rate_ord"])
    for imputer in (FactorImputer(n_factors, **roles), MatrixCompletionImputer(**roles)):
        assert np.nanmax(np.abs(imputer.fit(df, df["nat_rate_ord"]).predict(df))) < 70


@pytest.mark.parametrize("design", ["plain", "weights and gaps", "switching off", "anticipation", "long"])
def test_against_textbook_fits(design):
    df = factor_panel(1, 3, 6, 14, 1) if design == "long" else factor_panel(1, 4, 10, 11, 1)
    options, weights = {"covariates": ["x"]}, 1.0
    if design == "weights and gaps":
        df = df.drop(df.sample(12, random_state=0).index)
        options, weights = options | {"weights": "w"}, df["w"]
    if design == "switching off":
        df["d"] &= df["time"] < 11
        options |= {"cohort": None, "treatment": "d"}
    control = ~df["d"]
    if design == "anticipation":
        options, control = options | {"anticipation": 1}, ~df["cohort"].between(1, df["time"] + 1)
    y, w, x = table(df, df["y"]), table(df, weights * control), table(df, df["x"])
    donors = df.groupby("unit")["cohort"].first().to_numpy() == 0
    for imputer, wanted in [
        (FactorImputer(1, "all"), latent.interactive(y, w, x, 1)[3]),
        (FactorImputer(1), latent.xu(y, w, x, donors, 1)),
        (MatrixCompletionImputer(0.005), latent.soft_impute(y, w, x, 0.005)),
    ]:
        assert y0(imputer, df, **options) == pytest.approx(on_rows(df, wanted), abs=1e-5)


@pytest.mark.parametrize("imputer", [FactorImputer(0, "all"), MatrixCompletionImputer(1e3)])
def test_without_factors_it_is_the_two_way_model(imputer):
    df = (
        factor_panel().assign(kind=lambda df: np.array(list("abc"))[df.index % 7 % 3]).sample(frac=0.95, random_state=0)
    )
    ours, linear = (fit(own, df, covariates=["x", "kind"], weights="w") for own in (imputer, None))
    assert ours.predict_counterfactual(df) == pytest.approx(linear.predict_counterfactual(df))
    pd.testing.assert_series_equal(ours.coef_, linear.coef_)
    with pytest.raises(InputError, match="no factor to draw"):
        ours.imputer_.plot_factors()


@pytest.mark.parametrize("anticipation", [0, 2])
def test_staggered_synthetic_controls_are_block_ones(anticipation):
    df = factor_panel()
    y, cohort = table(df, df["y"]), df.groupby("unit")["cohort"].first().to_numpy()
    effect = (df["y"] - y0(SyntheticImputer(), df, anticipation=anticipation))[
        df["time"] >= df["cohort"] - anticipation
    ]
    for start in (9, 11):
        wanted = latent.synthetic_did(y[cohort == 0], y[cohort == start], start - 1 - anticipation)
        assert effect[df["cohort"] == start].mean() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(("shape", "zeta"), [((12, 200), 0.5), ((12, 200), 0.02), ((500, 160), 0.1), ((6, 30), 1e-3)])
def test_simplex_weights_meet_the_optimality_conditions(shape, zeta):
    rng = np.random.default_rng(0)
    columns, target = rng.normal(size=shape), rng.normal(size=shape[0])
    weights = simplex.simplex_weights(columns, target, zeta)
    gap = columns @ weights - target
    gradient = columns.T @ (gap - gap.mean()) / len(gap) + zeta**2 * weights
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert gradient[weights > 0].max() - gradient.min() < 1e-9


@pytest.mark.parametrize("imputer", ALL)
def test_invariances(imputer):
    df = factor_panel()
    wanted = y0(imputer, df, weights="w")
    days = pd.Series(pd.date_range("2020", periods=12, freq="MS"), range(1, 13))
    other = df.assign(
        unit="u" + (df["unit"] * 7 % 20).astype(str), time=df["time"].map(days), cohort=df["cohort"].map(days)
    ).assign(y=1e4 * df["y"] + 1e6 * df["unit"], w=df["w"] / 1e3)
    other = other.sample(frac=1, random_state=0)
    found = (y0(imputer, other, weights="w")[np.argsort(other.index)] - 1e6 * df["unit"]) / 1e4
    assert found.to_numpy() == pytest.approx(wanted, abs=1e-6)
    restored = pickle.loads(pickle.dumps(fit(imputer, pl.from_pandas(df), weights="w")))
    assert restored.predict_counterfactual(df.iloc[::-5]) == pytest.approx(wanted[::-5])
    assert y0(imputer, df.assign(y=df["y"] + 50 * df["d"]), weights="w") == pytest.approx(wanted)


@pytest.mark.parametrize("imputer", ALL)
def test_rows_of_a_cell_are_averaged(imputer):
    df, options = factor_panel(), {} if isinstance(imputer, SyntheticImputer) else {"covariates": ["x"]}
    halves = [df.assign(y=df["y"] + k, x=df["x"] - k, w=df["w"] * share) for k, share in ((3, 0.25), (-1, 0.75))]
    absent = df.assign(y=99.0, w=0.0, time=df["time"] + 1)
    found = fit(imputer, pd.concat([*halves, absent], ignore_index=True), weights="w", **options)
    assert found.att_ == pytest.approx(fit(imputer, df, weights="w", **options).att_, abs=1e-6)


@pytest.mark.parametrize("source", ["never_treated", "all"])
@pytest.mark.parametrize("true_factors", [0, 1, 2])
def test_factors_that_have_nothing_to_explain_are_not_fitted(source, true_factors):
    df = factor_panel(n_factors=true_factors, noise=0)
    model = fit(FactorImputer(2, source), df, covariates=["x"])
    assert model.predict_counterfactual(df) == pytest.approx(df["y0"], abs=1e-6)
    assert model.imputer_.factors_.shape[1] == true_factors


def dropped(imputer, df, match, **options):
    with pytest.warns(DroppedRowsWarning, match=match):
        model = fit(imputer, df, **options)
    lost = model.row_status_ == "not_identified"
    with warnings.catch_warnings(action="ignore"):
        assert np.isnan(model.predict_counterfactual(df)[lost]).all()
    return model, df[lost]


def test_more_factors_than_the_controls_support():
    df = factor_panel(n_factors=1, noise=0)
    noisy = df.assign(y=df["y"] + (df["unit"] == 0) * np.sin(df["time"]))
    assert set(dropped(FactorImputer(), noisy, "support only 1 factor", covariates=["x"])[1]["unit"]) == {0}
    with pytest.raises(NotIdentifiedError, match="needs 4 never-treated units.*have 3.*factors_from='all'"):
        fit(FactorImputer(3), factor_panel(n_controls=3))
    _, lost = dropped(FactorImputer(3, "all"), factor_panel(n_controls=3, n_treated=20), "fewer than 4 control units")
    assert set(lost["time"]) == {11, 12}
    with pytest.raises(NotIdentifiedError, match="needs 13"):
        fit(FactorImputer(12), factor_panel())


def test_a_factor_that_is_flat_before_adoption_identifies_no_loading():
    df = factor_panel(n_factors=0, noise=0)
    df["y"] += (df["unit"] % 5) * np.maximum(df["time"] - 8, 0)
    model, lost = dropped(FactorImputer(1), df, "do not vary", covariates=["x"])
    assert set(lost["cohort"]) == {9}
    assert model.att_ == pytest.approx(1)


@pytest.mark.parametrize("imputer", LOW_RANK)
def test_units_with_too_few_control_periods_change_nothing(imputer):
    df = factor_panel()
    df.loc[df["unit"] == 0, "cohort"] = 5
    model, lost = dropped(imputer, df, r"fewer than 5 control periods: 12 rows \(unit 0\)")
    assert model.att_ == pytest.approx(fit(imputer, df.drop(lost.index)).att_)
    assert (fit(clone(imputer).set_params(min_periods=4), df).row_status_ != "not_identified").all()


@pytest.mark.parametrize("imputer", [FactorImputer(1, min_periods=3), FactorImputer(1, "all", min_periods=3)])
def test_one_period_in_common_does_not_link_a_factor(imputer):
    df = factor_panel(n_factors=1, noise=0, n_controls=20).assign(cohort=lambda df: 7 * (df["unit"] < 6))
    df["y"] = df["y0"] + df["cohort"].between(1, df["time"])
    df = df[(df["unit"] < 6) | np.where(df["unit"] % 2, df["time"] <= 8, df["time"] >= 8)]
    model, lost = dropped(imputer, df, "not connected", covariates=["x"])
    assert set(lost.loc[lost["unit"] < 6, "time"]) == {9, 10, 11, 12}
    assert model.att_ == pytest.approx(1)


@pytest.mark.parametrize("seed", range(12))
def test_linked_cells_are_determined(seed):
    """No direction that leaves the observed cells' fit as it is moves a cell that is called determined."""
    rng, need = np.random.default_rng(seed), 1 + seed % 3
    observed = rng.random((10, 8)) < 0.13 + 0.14 * need
    left, right = rng.normal(size=(10, need)), rng.normal(size=(8, need))
    jacobian = np.hstack([np.kron(np.eye(10), right), np.einsum("ik,ts->itsk", left, np.eye(8)).reshape(80, -1)])
    seen = jacobian[observed.ravel()]
    is_free = (np.abs(jacobian - jacobian @ np.linalg.pinv(seen) @ seen).max(axis=1) > 1e-7).reshape(10, 8)
    blocks = list(linked_columns(observed, need))
    assert blocks
    for columns in blocks:
        assert not is_free[observed[:, columns].sum(axis=1) >= need][:, columns].any()


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SpecificationWarning")
@pytest.mark.parametrize("imputer", LOW_RANK)
def test_covariates_that_are_redundant_or_without_support(imputer):
    df = factor_panel().assign(level=lambda df: df["unit"] ** 2 + df["time"], twice=lambda df: 2 * df["x"] + 1, one=1.0)
    with pytest.warns(SpecificationWarning, match="absorb 'level', 'one' on"):
        model = fit(imputer, df, covariates=["x", "level", "twice", "one"])
    assert model.att_ == pytest.approx(fit(imputer, df, covariates=["x"]).att_, abs=1e-6)
    assert model.coef_.isna().all()
    df["late"] = 1.0 * (df["d"] & (df["time"] == 12))
    for name in ("late", "label"):
        _, lost = dropped(imputer, df.assign(label=df["late"].map({0: "no", 1: "yes"})), "support", covariates=[name])
        assert lost.index.equals(df.index[df["late"] == 1])


def test_a_covariate_that_varies_in_adopters_alone_has_no_coefficient_from_the_never_treated():
    df = factor_panel().assign(own=lambda df: df["x"] * (df["unit"] == 1))
    assert set(dropped(FactorImputer(), df, "without support: 12 rows", covariates=["own"])[1]["unit"]) == {1}


@pytest.mark.parametrize("imputer", LOW_RANK)
def test_the_parts_add_up_and_are_drawn(imputer):
    df = factor_panel().assign(unit=lambda df: "u" + df["unit"].astype(str))
    fitted = fit(imputer, df, covariates=["x"]).imputer_
    factors, loadings, effects = fitted.factors_, fitted.loadings_, fitted.fixed_effects_
    total = (loadings.loc[df["unit"]].to_numpy() * factors.loc[df["time"]].to_numpy()).sum(axis=1)
    total += df["unit"].map(effects["unit"]) + df["time"].map(effects["time"]) + fitted.coef_["x"] * df["x"]
    assert fitted.predict(df) == pytest.approx(total, abs=1e-6)
    assert (factors.T @ factors / 12).to_numpy() == pytest.approx(np.eye(factors.shape[1]))
    assert loadings.var().is_monotonic_decreasing
    assert fitted.plot_factors().lines[1].get_ydata() == pytest.approx(factors[1])
    adopters = fitted.plot_loadings().collections[1].get_offsets()
    assert np.sort(adopters[:, 0].data) == pytest.approx(np.sort(loadings.loc[[f"u{k}" for k in range(6)], 1]))


def test_the_penalty_is_chosen_on_held_out_cells_and_kept_in_resamples():
    df = factor_panel(n_controls=30, n_periods=16)
    model = fit(MatrixCompletionImputer(), df, inference="jackknife")
    errors, penalty = model.imputer_.cv_errors_, model.imputer_.penalty_
    assert errors[penalty] == errors.min() < errors.iloc[0] / 2
    fixed = fit(MatrixCompletionImputer(penalty), df, inference="jackknife")
    assert model.effects_.to_frame().to_numpy() == pytest.approx(fixed.effects_.to_frame().to_numpy())
    noise = fit(MatrixCompletionImputer(), factor_panel(n_factors=0, n_controls=60), covariates=["x"]).imputer_
    assert noise.penalty_ >= noise.cv_errors_.index[1]


def test_what_an_unbalanced_panel_costs_a_synthetic_control():
    df = factor_panel()
    gaps = df.index[df.set_index(["unit", "time"]).index.isin([(0, 3), (10, 12), (1, 12)])]
    model, lost = dropped(SyntheticImputer(), df.drop(gaps), r"cannot be a donor: 11 rows \(unit 10\).*\(unit 0\)")
    assert set(lost["unit"]) == {0, 10}
    assert model.att_ == pytest.approx(fit(SyntheticImputer(), df.drop(gaps).drop(lost.index)).att_)
    by_unit, by_period = model.imputer_.unit_weights_, model.imputer_.time_weights_
    assert 10 not in by_unit.index
    assert [*by_unit.sum(), *by_period.sum()] == pytest.approx([1] * 4)
    assert not by_period.loc[9:, 9].any()
    assert model.imputer_.plot_time_weights().lines[0].get_ydata() == pytest.approx(by_period[9])
    assert model.imputer_.plot_unit_weights(n_units=5).lines[0].get_xdata().max() <= by_unit[9].max()


@pytest.mark.parametrize("weights", [None, "by_unit"])
@pytest.mark.parametrize("covariates", [None, ["x", "w"]])
@pytest.mark.parametrize("wrapper", [ClusterRobust(None, method="jackknife"), ClusterBootstrap(None, n_resamples=25)])
def test_resamples_from_the_table_equal_refits(wrapper, covariates, weights, calls):
    from_table = calls(FactorDraws, "residuals")
    df = factor_panel(n_controls=8).drop([3, 20]).assign(state=lambda df: df["unit"] // 2, half=lambda df: df["x"] > 0)
    df = pd.concat([df, df.assign(y=df["y"] + df["w"], x=df["x"] * 2)], ignore_index=True)
    df["y"] += 20
    df["by_unit"] = np.where(df["cohort"] > 0, df["w"], 1.0)
    imputer, options = FactorImputer(covariates=covariates, weights=weights, **ROLES), {"cluster": "state"}
    options |= {"random_state": 0} if isinstance(wrapper, ClusterBootstrap) else {}
    with warnings.catch_warnings(action="ignore"):
        fast, slow = (
            clone(wrapper).set_params(estimator=estimator, **options).fit(df, df["y"])
            for estimator in (imputer, make_pipeline(FunctionTransformer(), imputer))
        )
        assert from_table
        assert fast.aggregate(scale="percent").vcov.to_numpy() == pytest.approx(slow.aggregate(scale="percent").vcov)
        for by in ("att", "dynamic", GroupAggregator("half"), CalendarAggregator(scale="total", cumulative=True)):
            pd.testing.assert_frame_equal(fast.aggregate(by).vcov, slow.aggregate(by).vcov, rtol=1e-5, atol=1e-8)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
def test_the_released_splitters_score_them():
    df = factor_panel(n_controls=30, n_periods=16)
    grid = {"imputer": [None, *ALL]}
    cv = PlaceboSplit(3, horizon=2, min_train_periods=5, random_state=0, **ROLES)
    scores = GridSearchCV(DiDRegressor(**ROLES), grid, cv=cv, error_score="raise").fit(df, df["y"]).cv_results_
    assert (scores["mean_test_score"][1:] > scores["mean_test_score"][0]).all()
    scattered = UntreatedKFold(3, min_train_periods=5, random_state=0, **ROLES)
    models = [DiDRegressor(**ROLES, covariates=["x"], imputer=FactorImputer(count, "all")) for count in range(3)]
    assert np.argmax([cross_val_score(model, df, df["y"], cv=scattered).mean() for model in models]) == 2


def test_one_backtest_compares_them_all():
    df = factor_panel(3, n_treated=12, n_controls=40, n_periods=24)
    grid = [
        {"imputer": [None, *ALL[1:]]},
        {"imputer": [FactorImputer()], "imputer__n_factors": [1, 2]},
    ]
    search = GridSearchCV(
        DiDRegressor(**ROLES), grid, cv=BacktestSplit(**ROLES), scoring=neg_effect_error, error_score="raise"
    )
    scores = search.fit(df, df["y"] - 0.5 * df["x"]).cv_results_["mean_test_score"]
    assert scores.argmin() == 0
    assert scores[-1] > scores[-2]
    assert search.best_estimator_.att_ == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("imputer", "change", "error", "match"),
    [
        (FactorImputer(-1), {}, InputError, "n_factors"),
        (FactorImputer(1.5), {}, InputError, "n_factors"),
        (FactorImputer(factors_from="never"), {}, InputError, "factors_from"),
        (FactorImputer(min_periods=0), {}, InputError, "min_periods"),
        (FactorImputer(covariates=["y"]), {}, InputError, "equals the outcome"),
        (MatrixCompletionImputer(0), {}, InputError, "above zero"),
        (MatrixCompletionImputer("auto"), {}, InputError, "'cv'"),
        (FactorImputer(), {"cohort": 9}, NotIdentifiedError, "factors_from='all'"),
        (SyntheticImputer(), {"cohort": 9}, NotIdentifiedError, "there are none"),
        (SyntheticImputer(), {"y": lambda df: df["y"].mask(df.index % 11 == 0)}, NotIdentifiedError, "without gaps"),
    ],
)
def test_refusals(imputer, change, error, match):
    with pytest.raises(error, match=match):
        fit(imputer, factor_panel().assign(**change))


def test_a_synthetic_control_needs_treatment_to_stay_on():
    with pytest.raises(InputError, match="stays on"):
        fit(
            SyntheticImputer(),
            factor_panel().assign(d=lambda df: df["d"] & (df["time"] < 12)),
            cohort=None,
            treatment="d",
        )


@pytest.mark.parametrize("imputer", ALL)
def test_a_large_table_is_refused_at_once(imputer):
    count = np.arange(20_000)
    df = pd.DataFrame({"unit": count, "time": count % 1_500 + 1, "cohort": 9 * (count % 2), "y": np.sin(count)})
    with pytest.raises(TooLargeError, match="20,000 units by 1,500 periods"):
        fit(imputer, df)


EXACT_OUTCOMES = {
    "two-way": lambda df: 10 + np.sin(df["unit"]) + np.sqrt(df["time"]),
    "constant": lambda df: 0 * df["unit"] + 5.0,
    "by unit": lambda df: 1e6 + df["unit"],
    "by period": lambda df: 0.1 * df["time"],
}


@pytest.mark.parametrize("outcome", EXACT_OUTCOMES)
@pytest.mark.parametrize("imputer", [*ALL, MatrixCompletionImputer(0.1)])
def test_an_exact_two_way_outcome_is_imputed_exactly(imputer, outcome):
    df = factor_panel()
    untreated = EXACT_OUTCOMES[outcome](df)
    np.testing.assert_allclose(y0(imputer, df.assign(y=untreated + df["d"]), inference=None), untreated, atol=1e-7)


@pytest.mark.parametrize("imputer", LOW_RANK)
def test_an_exact_fit_with_a_covariate_and_weights_is_imputed_exactly(imputer):
    df = factor_panel().assign(z=lambda df: np.cos(df.index), w=lambda df: 1 + df.index % 4)
    untreated, imputer = EXACT_OUTCOMES["two-way"](df) + 3 * df["z"], clone(imputer).set_params(covariates=["z"])
    found = y0(imputer, df.assign(y=untreated + df["d"]), weights="w", inference=None)
    np.testing.assert_allclose(found, untreated, atol=1e-7)
