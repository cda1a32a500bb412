"""The two-stage estimator against dense algebra."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_matches, assert_same, random_panel

from skdid import DiDRegressor, DynamicAggregator, FixedEffectImputer, RegressionAggregator, _codes, _threads
from skdid._linear import columns, compress
from skdid._linear import elimination as gram
from skdid._linear.basis import MixedRows
from skdid.datasets import make_panel
from skdid.estimators import FLEX, CallawaySantAnna, SunAbraham
from skdid.exceptions import ConvergenceError, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")

POWERS = ["born", "born2", "born3"]
MODELS = [
    {},
    {"covariates": ["x1", "x2", "kind"]},
    {"fixed_effects": []},
    {"fixed_effects": ["time"], "covariates": ["x1"]},
    {"fixed_effects": ["cohort", "time"], "covariates": ["x1"]},
    {"fixed_effects": ["unit", ("region", "time"), "kind"], "covariates": ["x2"]},
    {"slopes": {"unit": ["time"]}},
    {"slopes": {"time": ["x1"], "region": ["time"]}, "covariates": ["x1"]},
    {"fixed_effects": ["time"], "slopes": {"region": ["x1", "x2"]}},
    {"slopes": {"unit": ["x1"], "time": ["x1", "x2"]}},
]


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_estimates_and_covariance(model, seed):
    df = random_panel(seed, repeats=1 + seed % 2, switch_off=seed % 3 == 0)
    options = {"weights": [None, "w"][seed % 4 > 0], "cluster": ["unit", "state", "cut"][seed // 2]}
    roles = ROLES if seed % 3 else {"unit": "unit", "time": "time", "treatment": "d"}
    fitted = DiDRegressor(**roles, **model, **options).fit(df, df["y"])
    for by in ("att", "dynamic", "cohort", "calendar"):
        labels, estimate, covariance = dense.did(df, by, **model, **options)
        assert_matches(fitted.aggregate(by), estimate, covariance)
        assert by == "att" or fitted.aggregate(by).to_frame().index.tolist() == labels


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("iterative", [False, True])
def test_identified_rows_are_those_of_a_rank_test(model, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(gram, "MAX_DENSE", 0)
    compared = 0
    for seed in range(20):
        df = random_panel(seed, n_units=14, keep=0.3 + 0.03 * seed)
        df["x1"] *= df["d"] | (seed % 5 > 0) | (df["unit"] == 1)
        df["w"] = 10 ** np.random.default_rng(seed).uniform(-3, 3, len(df)) if seed % 2 and not iterative else 1.0
        W, control = dense.design(df, **model), ~df["d"].to_numpy()
        expected = dense.identified(W, control)
        imputer = FixedEffectImputer(**ROLES, **model, weights="w")
        if not expected[~control].any():
            with pytest.raises(NotIdentifiedError):
                imputer.fit(df, df["y"])
            continue
        y0 = imputer.fit(df, df["y"]).predict(df)
        np.testing.assert_array_equal(~np.isnan(y0), expected)
        np.testing.assert_array_equal(imputer.row_status_ == "not_identified", ~expected)
        truth = W @ dense.wls(W, df["y"].to_numpy(), df["w"].to_numpy() * control)
        np.testing.assert_allclose(y0[expected], truth[expected], rtol=1e-7, atol=1e-7)
        compared += 1
    assert compared >= 5


@pytest.mark.parametrize("model", MODELS[:8], ids=str)
def test_iterative_solve_gives_the_same_errors(model, monkeypatch):
    df = random_panel(1)
    options = {**ROLES, **model, "weights": "w", "cluster": "cut"}
    expected = DiDRegressor(**options).fit(df, df["y"]).aggregate("dynamic")
    monkeypatch.setattr(gram, "MAX_DENSE", 0)
    assert_same(DiDRegressor(**options).fit(df, df["y"]).aggregate("dynamic"), expected)


@pytest.mark.parametrize("cluster", ["unit", "state", "cut"])
@pytest.mark.parametrize(
    "model",
    [
        *(DiDRegressor(**model) for model in MODELS),
        *(DiDRegressor(covariates=["x1", "kind"], inference=method) for method in ("jackknife", "bjs")),
        FLEX(covariates=["x1"]),
        SunAbraham(variance="stata"),
        CallawaySantAnna(panel=False),
    ],
    ids=str,
)
def test_sparse_tables_and_small_chunks_change_nothing(model, cluster, monkeypatch):
    df, model = random_panel(1, repeats=2), model.set_params(**ROLES, weights="w", cluster=cluster)
    aggregators = ["dynamic", DynamicAggregator(window=(-1, 1), balanced=True), RegressionAggregator(["x1", "kind"])]
    aggregators = aggregators if isinstance(model, DiDRegressor) else aggregators[:1]
    expected = list(map(model.fit(df, df["y"]).aggregate, aggregators))
    for setting in (
        (_threads, "CHUNK", 50),
        (_codes, "CHUNK", 50),
        (columns, "_NARROW", 0),
        (columns, "DENSE_PER_ROW", 0),
    ):
        monkeypatch.setattr(*setting)
        for found, wanted in zip(map(model.fit(df, df["y"]).aggregate, aggregators), expected, strict=True):
            assert_same(found, wanted)


@pytest.mark.parametrize("model", MODELS[6:], ids=str)
@pytest.mark.parametrize("cluster", ["unit", "cut"])
@pytest.mark.parametrize("slab", [1_024, 7, 2])
def test_a_fit_by_cell_equals_dense_algebra(model, cluster, slab, monkeypatch):
    monkeypatch.setattr(compress, "_SLAB", slab)
    df = random_panel(2, n_units=10, repeats=40, switch_off=True)
    # One unit identifies no slope on x1, which matters only for those treated rows that leave its constant value.
    df.loc[(df["unit"] == df.loc[df["d"], "unit"].iloc[0]) & ~(df["d"] & (df["copy"] < 5)), "x1"] = 3.0
    df.loc[df["copy"] == 7, "w"] = 0.0
    options = {"weights": "w", "cluster": cluster, **model}
    fitted = DiDRegressor(unit="unit", time="time", treatment="d", inference="gmm", **options).fit(df, df["y"])
    assert isinstance(fitted.imputer_._fit.imputation.linearisation.rows, MixedRows)
    df = df[df["w"] > 0]
    identified = dense.identified(dense.design(df, **model), ~df["d"].to_numpy())
    np.testing.assert_array_equal(fitted.row_status_[df.index] == "not_identified", ~identified)
    for by in ("att", "dynamic"):
        assert_matches(fitted.aggregate(by), *dense.did(df.reset_index(drop=True), by, **options)[1:])


@pytest.mark.parametrize("inference", ["gmm", "jackknife", "bjs"])
def test_a_fit_by_cell_equals_one_by_row(inference, monkeypatch):
    df = random_panel(3, n_units=10, repeats=40)
    model = DiDRegressor(**ROLES, slopes={"unit": ["x1"], "time": ["x1"]}, covariates=["x2"], inference=inference)
    aggregators = ["dynamic", RegressionAggregator(["x1", "kind"], rows="treated")]
    found = list(map(model.fit(df, df["y"]).aggregate, aggregators))
    predicted = model.predict_counterfactual(df)
    monkeypatch.setattr(compress, "ROWS_PER_POINT", np.inf)
    for by_cell, by_row in zip(found, map(model.fit(df, df["y"]).aggregate, aggregators), strict=True):
        assert_same(by_cell, by_row)
    np.testing.assert_allclose(predicted, model.predict_counterfactual(df), atol=1e-10)


@pytest.mark.parametrize("repeats", [8, 80])
@pytest.mark.parametrize(
    "model",
    [FLEX(covariates=POWERS), DiDRegressor(covariates=POWERS), DiDRegressor(slopes={"unit": POWERS})],
    ids=str,
)
def test_a_cubic_in_the_year_of_birth_needs_no_centring(model, repeats):
    df, results = random_panel(4, repeats=repeats), []
    born = np.random.default_rng(0).integers(1940, 1990, len(df)).astype(float)
    for values in (born, (born - 1965) / 15):
        X = df.assign(**{name: values**power for power, name in enumerate(POWERS, 1)})
        results.append(model.set_params(**ROLES).fit(X, df["y"] + ((born - 1965) / 15) ** 3).effects_)
    assert_same(*results)


@pytest.mark.parametrize("repeats", [4, 80], ids=["by row", "by cell"])
@pytest.mark.parametrize("size", 10.0 ** np.arange(2, 14) - 1)
@pytest.mark.parametrize("trouble", ["outliers", "offset"])
def test_nearly_redundant_slopes_are_solved_or_refused(trouble, size, repeats):
    df = random_panel(5, n_units=10, repeats=repeats, keep=1.0)
    control, x = ~df["d"].to_numpy(), df["x1"].to_numpy().copy()
    units, periods = dense.dummies(df, "unit"), dense.dummies(df, "time")
    if trouble == "outliers":
        x[np.random.default_rng(0).choice(np.flatnonzero(control), 3)] = size
        model = {"slopes": {"unit": ["x1"], "time": ["x1"]}}
        W = np.column_stack([units, periods[:, 1:], units * x[:, None], periods[:, 1:] * x[:, None]])
    else:
        x += size
        model = {"fixed_effects": ["time"], "slopes": {"unit": ["x1"]}}
        W = np.column_stack([periods, units[:, 1:] * x[:, None], x - size])
    try:
        y0 = FixedEffectImputer(**ROLES, **model).fit(df.assign(x1=x), df["y"]).predict(df.assign(x1=x))
    except ConvergenceError as error:
        assert size > 1e3 and "extreme values" in str(error)
    else:
        W /= np.maximum(np.linalg.norm(W[control], axis=0), 1)
        expected = W @ np.linalg.lstsq(W[control], df["y"][control], rcond=1e-14)[0]
        np.testing.assert_allclose(y0[control], expected[control], atol=1e-6)


@pytest.mark.parametrize("repeats", [4, 80], ids=["by row", "by cell"])
@pytest.mark.parametrize("shift", [0, 1e4, 1e8])
def test_slopes_that_are_redundant_up_to_rounding_are_not_refused(shift, repeats):
    df = random_panel(5, n_units=10, repeats=repeats).assign(x2=lambda d: 0.3 * d["x1"] + shift)
    fits = [DiDRegressor(**ROLES, slopes={"unit": ["x1"], "time": [x]}).fit(df, df["y"]) for x in ("x1", "x2")]
    assert_same(fits[0].effects_, fits[1].effects_, 1e-6)


def test_long_panel_with_many_cohorts():
    df = make_panel(80, 70, cohorts=[0] * 11 + list(range(2, 71)), random_state=0).rename(columns={"treated": "d"})
    assert_matches(DiDRegressor(**ROLES).fit(df, df["y"]).aggregate("dynamic"), *dense.did(df, "dynamic")[1:])


def test_failure_to_converge_is_an_error(monkeypatch):
    df = random_panel(1)
    monkeypatch.setattr(gram, "MAX_DENSE", 0)
    monkeypatch.setattr(gram, "cg", lambda operator, right, **options: (right, 1))
    with pytest.raises(ConvergenceError, match="did not converge"):
        DiDRegressor(**ROLES).fit(df, df["y"])


def test_sparse_products_agree_with_a_sum_over_blocks():
    """With region-by-period effects, regions are separate problems whose joint tables are too big to be dense."""
    df = random_panel(0, n_units=3000).assign(region=lambda d: d["unit"] // 4)
    y0 = FixedEffectImputer(**ROLES, fixed_effects=["unit", ("region", "time")]).fit(df, df["y"]).predict(df)
    for region in (0, 300, 749):
        part = df[df["region"] == region]
        W, control = dense.design(part), ~part["d"].to_numpy()
        expected = np.where(dense.identified(W, control), W @ dense.wls(W, part["y"].to_numpy(), 1.0 * control), np.nan)
        np.testing.assert_allclose(y0[part.index], expected, atol=1e-8)


@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize("controls", ["not_yet_treated", "never_treated"])
def test_choice_of_control_rows(anticipation, controls):
    df = random_panel(2, repeats=2)
    control = (df["cohort"] == 0) | (df["time"] < df["cohort"] - anticipation)
    if controls == "never_treated":
        control &= (df["cohort"] == 0) | (df["time"] == df["time"].where(control).groupby(df["unit"]).transform("max"))
    model = DiDRegressor(**ROLES, anticipation=anticipation, controls=controls, weights="w").fit(df, df["y"])
    np.testing.assert_array_equal(model.row_status_ == "control", control)
    for by in ("att", "dynamic"):
        assert_matches(model.aggregate(by), *dense.did(df, by, control=control.to_numpy(), weights="w")[1:])


@pytest.mark.parametrize("rows", ["all", "treated"])
def test_regression_second_stage(rows):
    df = random_panel(3).assign(dose=lambda d: d["x1"] + 2)
    model = DiDRegressor(**ROLES, weights="w", cluster="cut").fit(df, df["y"])
    W, treated = dense.design(df), df["d"].to_numpy()
    inside = dense.identified(W, ~treated) & (treated | (rows == "all"))
    A = np.column_stack([df["dose"], dense.dummies(df, "kind")]) * inside[:, None]
    expected = dense.two_stage(W, A, df["y"].to_numpy(), df["w"].to_numpy(), ~treated, df["cut"].to_numpy())
    assert_matches(model.aggregate(RegressionAggregator(["dose", "kind"], rows=rows)), *expected)


@pytest.mark.parametrize(
    "model", [{"covariates": ["x1", "x2"]}, {"slopes": {"time": ["x1"]}}, {"slopes": {"cohort": ["x1"]}}], ids=str
)
@pytest.mark.parametrize(("shift", "scale"), [(1e12, 1), (0, 2.0**-60), (0, 2.0**60)])
def test_units_of_a_covariate_do_not_matter(model, shift, scale):
    df = random_panel(4).assign(x1=lambda d: np.round(d["x1"] * 64) / 64)
    moved = df.assign(x1=df["x1"] * scale + shift)
    fits = [DiDRegressor(**ROLES, **model).fit(data, df["y"]).aggregate("dynamic") for data in (df, moved)]
    assert_same(*fits)


def test_covariate_that_the_effects_almost_explain():
    df = random_panel(4).assign(x1=lambda d: np.round(d["x1"] * 64) / 64)
    moved = df.assign(x1=df["x1"] + 1e6 * df["time"] + 1e6 * df["unit"])
    assert_same(*(DiDRegressor(**ROLES, covariates=["x1"]).fit(data, df["y"]).effects_ for data in (df, moved)), 1e-7)


def test_weights_over_six_orders_of_magnitude():
    df = random_panel(5)
    df["w"] = 10 ** np.random.default_rng(0).uniform(-3, 3, len(df))
    model = DiDRegressor(**ROLES, weights="w", covariates=["x1"]).fit(df, df["y"])
    assert_matches(model.aggregate("dynamic"), *dense.did(df, "dynamic", weights="w", covariates=["x1"])[1:])


def test_weakly_connected_chain():
    rng = np.random.default_rng(0)
    chain = [(unit, unit + step, 0) for unit in range(1, 301) for step in (0, 1)]
    df = pd.DataFrame(
        [*chain, (0, 1, 301), (0, 301, 301), (-1, 2, 300), (-1, 300, 300)], columns=["unit", "time", "cohort"]
    )
    df = df.assign(
        d=(df["cohort"] > 0) & (df["time"] >= df["cohort"]),
        y=rng.normal(size=len(df)),
        w=10 ** rng.uniform(-3, 3, len(df)),
    )
    model = DiDRegressor(**ROLES, weights="w", inference="gmm").fit(df, df["y"])
    assert_matches(model.effects_, *dense.did(df, weights="w")[1:])


def test_coefficients_and_effects_rebuild_the_prediction():
    df = random_panel(6).assign(flat=lambda d: d["unit"] % 5 * 1.0, area=lambda d: d["region"].map(str))
    imputer = FixedEffectImputer(**ROLES, covariates=["x1", "kind", "flat", "area"], slopes={"time": ["x2"]}).fit(
        df, df["y"]
    )
    beta = dense.wls(
        dense.design(df, covariates=["x1", "kind"], slopes={"time": ["x2"]}),
        df["y"].to_numpy(),
        1.0 * ~df["d"].to_numpy(),
    )
    first = 1 + df["unit"].nunique() + 7
    np.testing.assert_allclose(
        imputer.coef_[["x1", "kind[b]", "kind[c]"]], [beta[first], *(beta[first + 2 : first + 4] - beta[first + 1])]
    )
    assert imputer.coef_[["flat", "area[1]", "area[2]"]].isna().all()
    imputer.set_params(covariates=["x1", "kind"]).fit(df, df["y"])
    rebuilt = sum(df[name].map(levels) for name, levels in imputer.fixed_effects_.items())
    rebuilt += imputer.coef_["x1"] * df["x1"] + df["time"].map(imputer.slopes_["time"]["x2"]) * df["x2"]
    np.testing.assert_allclose(rebuilt, imputer.predict(df))


@pytest.mark.parametrize("repeats", [1, 3])
def test_frozen_covariate_recovers_the_total_effect(repeats):
    df = random_panel(7, keep=1, repeats=repeats)
    before = np.minimum(df["time"], np.where(df["cohort"] > 0, df["cohort"] - 1, 99))
    df["m"] = np.random.default_rng(0).normal(size=(24, 8))[df["unit"], before] + 2 * df["d"]
    df["y"] = df["unit"] + df["time"] + 3 * df["m"] + df["d"]
    assert DiDRegressor(**ROLES, covariates=["m"]).fit(df, df["y"]).att_ == pytest.approx(1)
    frozen = DiDRegressor(**ROLES, frozen_covariates=["m"]).fit(
        df.assign(m=df["m"].mask(df["d"] & (df["time"] == 7))), df["y"]
    )
    assert frozen.att_ == pytest.approx(7)
    np.testing.assert_allclose(frozen.predict_counterfactual(df[df["d"]]), df["y"][df["d"]] - 7)


def test_triple_differences_are_the_textbook_regression(shared):
    df = (
        shared("abortion_ddd.csv")
        .query("race == 2 and sex == 2 and age in (15, 25) and year in (1985, 1988)")
        .dropna(subset="lnr")
    )
    df = df[df.groupby("fip")["lnr"].transform("size") == 4]
    df = df.assign(d=(df["repeal"] == 1) & (df["age"] == 15) & (df["year"] == 1988))
    effects = [("fip", "age"), ("year", "age"), ("fip", "year")]
    model = DiDRegressor(unit="fip", time="year", treatment="d", fixed_effects=effects).fit(df, df["lnr"])
    means = df.groupby(["repeal", "age", "year"])["lnr"].mean().to_numpy().reshape(2, 2, 2)
    assert model.att_ == pytest.approx(-np.diff(np.diff(np.diff(means), axis=1), axis=0).item())


@pytest.mark.parametrize("code", [1e10, -9.99e12, 8.99e37])
@pytest.mark.parametrize("rows", ["unit == 2", "time == 1", "index % 50 == 0"])
def test_a_huge_code_is_never_silently_taken_for_the_whole_column(df, code, rows):
    df.loc[df.eval(rows), ["x1", "x2"]] = code
    for slopes in ({"time": ["x1", "x2"]}, {"unit": ["x1"]}):
        with pytest.raises(ConvergenceError, match="'x1' has extreme values"):
            FixedEffectImputer(**ROLES, slopes=slopes).fit(df, "y")
    with pytest.warns(UserWarning, match="'x1' has extreme values"):
        FixedEffectImputer(**ROLES, covariates=["x1"]).fit(df, "y")


@pytest.mark.filterwarnings("error::skdid.exceptions.InputWarning")
def test_heavy_tails_and_large_units_are_no_codes(df):
    for x in (
        np.exp(6 * df["x1"] + 10),
        1e12 * df["x1"].clip(lower=0),
        1e9 * np.cos(np.pi / 2 * df.index),
        df["x1"] + 1e10,
    ):
        FixedEffectImputer(**ROLES, covariates=["x"]).fit(df.assign(x=x), "y")
