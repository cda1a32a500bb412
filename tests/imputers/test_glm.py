"""The Poisson and logit imputers: against statsmodels, R, a linear program for separation, and plain refits."""

import re

import dense
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from dense import ROLES, assert_matches, assert_same, random_panel
from scipy.optimize import linprog
from scipy.special import expit

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    DynamicAggregator,
    GroupAggregator,
    LogitImputer,
    PoissonImputer,
    RegressionAggregator,
)
from skdid._imputers.linear.glm_model import GLMModel
from skdid._linear import glm
from skdid._linear.basis import Design, DesignFactor
from skdid._linear.glm import LOGIT, POISSON
from skdid.exceptions import ConvergenceError, DroppedRowsWarning, InputError, NotIdentifiedError, SpecificationWarning

IMPUTERS = {"sales": PoissonImputer(exposure="visits"), "bought": LogitImputer()}


def visitors(seed, repeats=40, n_units=10):
    df, rng = random_panel(seed, n_units=n_units, repeats=repeats), np.random.default_rng(seed)
    df = df.assign(visits=rng.uniform(1, 9, len(df)), mobile=rng.integers(2, size=len(df)), cut=df["cut"] % 4)
    index = np.sin(df["unit"]) / 2 + df["time"] / 10 + 0.3 * df["mobile"] + 0.2 * df["x1"] + 0.4 * df["d"] - 1
    return df.assign(sales=rng.poisson(df["visits"] * np.exp(index)), bought=1 * (rng.random(len(df)) < expit(index)))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("covariate", ["mobile", "x1"], ids=["pooled", "by row"])
@pytest.mark.parametrize("y", IMPUTERS)
def test_estimates_and_errors_are_those_of_a_glm_and_its_derivatives(y, covariate, scale):
    df = visitors(0, repeats=20)
    W, d = dense.design(df, covariates=[covariate])[:, np.r_[1:11, 12:19]], df["d"].to_numpy()
    family = sm.families.Poisson() if y == "sales" else sm.families.Binomial()
    offset = np.log(df["visits"].to_numpy()) * (y == "sales")

    def effect(w):
        fit = sm.GLM(df[y].to_numpy()[~d], W[~d], family, offset=offset[~d], var_weights=w[~d]).fit(tol=1e-13)
        y0 = fit.predict(W, offset=offset)
        return (w * d) @ df[y] / ((w * d) @ y0) if scale == "ratio" else np.average(df[y] - y0, weights=w * d)

    w, cuts = df["w"].to_numpy(), [1e-4 * (df["cut"] == cut).to_numpy() for cut in range(4)]
    scores = np.array([(effect(w * (1 + step)) - effect(w * (1 - step))) / 2e-4 for step in cuts])
    options = {"covariates": [covariate], "weights": "w", "cluster": "cut", "inference": "gmm"}
    model = DiDRegressor(**ROLES, **options, imputer=IMPUTERS[y]).fit(df, y)
    assert_matches(model.aggregate("att", scale=scale), effect(w), scores @ scores, 1e-7)
    y0 = model.predict_counterfactual(pl.DataFrame(df.drop(columns="kind").to_dict("list")))
    assert np.average(df[y] - y0, weights=w * d) == pytest.approx(model.att_)


def test_a_share_weighted_by_its_trials_equals_the_trials():
    df = visitors(1)
    cells = df.groupby(["unit", "time", "cohort"])["bought"].agg(rate="mean", n="size").reset_index()
    by_row = DiDRegressor(**ROLES, imputer=LogitImputer()).fit(df, "bought")
    by_cell = DiDRegressor(**ROLES, imputer=LogitImputer(), weights="n").fit(cells, "rate")
    assert_same(by_row.aggregate("dynamic"), by_cell.aggregate("dynamic"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cluster", ["state", "cut"])
@pytest.mark.parametrize(
    "options",
    [{"covariates": ["mobile"]}, {"controls": "never_treated"}, {"fixed_effects": ["cohort", "time"]}],
    ids=str,
)
@pytest.mark.parametrize("y", IMPUTERS)
def test_pooled_resamples_equal_those_of_the_rows(monkeypatch, y, options, cluster):
    df = visitors(2, repeats=70, n_units=8).assign(
        state=lambda d: d["unit"] % 5, w=lambda d: d["w"] * (d.index % 50 > 0)
    )
    model = DiDRegressor(**ROLES, **options, weights="w", cluster=cluster, imputer=IMPUTERS[y])
    asked = [
        ATTAggregator(scale="ratio"),
        DynamicAggregator(window=(0, 1), cumulative=True, scale="total"),
        GroupAggregator("mobile"),
        RegressionAggregator(["did_treated", "mobile"], rows="treated"),
    ]

    def draws():
        fitted = ClusterBootstrap(model, n_resamples=3, random_state=1).fit(df, y)
        return np.hstack([fitted.aggregate(by).draws for by in asked])

    pool, sizes = GLMModel.shortcut, []

    def recording(*arguments):
        if (found := pool(*arguments)) is not None:
            sizes.append(len(found.panel))
        return found

    monkeypatch.setattr(GLMModel, "shortcut", recording)
    fast = draws()
    monkeypatch.setattr(GLMModel, "shortcut", lambda *_: None)
    np.testing.assert_allclose(fast, draws(), rtol=1e-7, atol=1e-9)
    assert len(sizes) == 3 and max(sizes) < len(df) / 3 and np.isfinite(fast).any(axis=0).all()


def test_jackknife_of_pooled_rows_is_leaving_out_each_unit():
    df = visitors(3)
    model = DiDRegressor(**ROLES, imputer=IMPUTERS["sales"], inference="jackknife")
    left_out = np.array([model.fit(df[df["unit"] != unit], "sales").att_ for unit in range(10)])
    full = model.fit(df, "sales").att_
    assert_matches(model.effects_, full, 0.9 * ((left_out - full) ** 2).sum())


@pytest.mark.parametrize("y", IMPUTERS)
def test_pooling_keeps_carryover_rows_apart_from_the_controls_of_their_cohort_and_period(y):
    df = visitors(3).assign(state=lambda d: d["unit"] % 5, half=lambda d: d.index % 2)
    df = df.assign(unit=2 * df["unit"] + df["half"], on=df["d"] & (df["time"] <= df["cohort"] + df["half"]))
    roles = {"unit": "unit", "time": "time", "treatment": "on", "cluster": "state", "carryover": 1}
    model = DiDRegressor(**roles, fixed_effects=["state", "time"], imputer=IMPUTERS[y], inference="jackknife")
    left_out = np.array([model.fit(df[df["state"] != state], y).att_ for state in range(5)])
    full = model.fit(df, y).att_
    assert_matches(model.effects_, full, 0.8 * ((left_out - full) ** 2).sum())


def separated_rows(W, side):
    """The rows that some direction moves towards their bound while it moves none away, and none between bounds."""
    bound, n = side != 0, np.count_nonzero(side)
    gains = np.hstack([-W[bound] * side[bound, None], np.eye(n)])
    fixed = np.hstack([W[~bound], np.zeros((len(W) - n, n))])
    costs, limits = np.r_[np.zeros(W.shape[1]), -np.ones(n)], [(None, None)] * W.shape[1] + [(0, 1)] * n
    found = np.zeros(len(W), dtype=bool)
    found[bound] = linprog(costs, gains, np.zeros(n), fixed, np.zeros(len(fixed)), limits).x[W.shape[1] :] > 0.5
    return found


def sparse_case(seed, family):
    rng = np.random.default_rng(seed)
    n = rng.integers(15, 70)
    df = pd.DataFrame({"a": rng.integers(5, size=n), "b": rng.integers(4, size=n)})
    df["x"], df["z"] = rng.normal(size=n).round(1), rng.integers(1, 9, n) * (rng.random(n) < 0.1)
    index = df["x"].to_numpy() * rng.choice([1, 3]) - 1
    y = rng.poisson(np.exp(index.clip(max=3))) if family is POISSON else rng.random(n) < expit(index)
    factors = [DesignFactor(df[name].to_numpy(), 6) for name in "ab"]
    design = Design(factors, [df[name].to_numpy(float) for name in "xz"])
    return design, dense.design(df, ["a", "b"], ["x", "z"]), 1.0 * y


@pytest.mark.parametrize("family", [POISSON, LOGIT], ids=["Poisson", "logit"])
@pytest.mark.parametrize("seed", [*range(24), 212])
def test_separation_is_what_a_linear_program_finds(seed, family):
    design, W, y = sparse_case(seed, family)
    expected = separated_rows(W, (y == 1) * (family is LOGIT) - 1.0 * (y == 0))
    if expected.all():
        with pytest.raises(NotIdentifiedError, match="nothing to fit"):
            glm.fit_glm(family, design, y, np.ones(len(y)))
        return
    found = glm.fit_glm(family, design, y, np.ones(len(y)))
    np.testing.assert_array_equal(found.separated, expected)
    np.testing.assert_allclose(((y - found.means.mean) * ~expected) @ W, 0, atol=1e-7)


@pytest.mark.parametrize("y", IMPUTERS)
def test_an_extreme_covariate_is_no_separation(y):
    df = visitors(4, repeats=20)
    outlier = df.index[~df["d"] & (df[y] == 0)][0]
    df.loc[outlier, "x1"] = -1e6
    model = DiDRegressor(**ROLES, covariates=["x1"], imputer=IMPUTERS[y])
    assert model.fit(df, y).att_ == pytest.approx(model.fit(df.drop(outlier), y).att_)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")
def test_unit_effects_on_a_short_binary_panel_draw_a_warning():
    df = visitors(6, repeats=1, n_units=200)
    with pytest.warns(SpecificationWarning, match=re.escape("fixed_effects=['did_cohort', 'time']")):
        LogitImputer(**ROLES).fit(df, "bought")
    LogitImputer(**ROLES, fixed_effects=["did_cohort", "time"]).fit(df, "bought")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("controls", ["not_yet_treated", "never_treated"])
def test_missing_and_zero_exposures(controls):
    df = visitors(7, repeats=1, n_units=30)
    absent, closed = df.index % 11 == 0, (df.index % 11 == 5) & (df["d"] | (df["cohort"] == 0))
    df = df.assign(visits=df["visits"].mask(absent).mask(closed, 0), sales=(df["sales"] + 1).mask(closed, 0))
    imputer = PoissonImputer(**ROLES, exposure="visits", controls=controls)
    with pytest.warns(DroppedRowsWarning, match=f"missing value: {absent.sum()} rows"):
        y0 = imputer.fit(df, "sales").predict(df)
    assert np.isnan(y0[absent]).all() and not np.nansum(y0[closed]) and (y0[closed] == 0).any()
    rest = df[~absent & ~closed]
    np.testing.assert_allclose(y0[~absent & ~closed], imputer.fit(rest, "sales").predict(rest))


@pytest.mark.parametrize(
    ("imputer", "y", "message"),
    [
        (LogitImputer(), "sales", "outside .0, 1.*trials as weights"),
        (PoissonImputer(), "x1", "negative value"),
        (PoissonImputer(exposure="x1"), "sales", "not their logarithm"),
        (PoissonImputer(exposure="mobile"), "sales", "is 0 in .* rows whose outcome is not"),
        (PoissonImputer(exposure="visit"), "sales", "Did you mean 'visits'"),
        (PoissonImputer(exposure="kind"), "sales", "must hold numbers"),
    ],
)
def test_bad_outcomes_and_exposures(imputer, y, message):
    with pytest.raises(InputError, match=message):
        DiDRegressor(**ROLES, imputer=imputer).fit(visitors(8, repeats=2), y)


@pytest.mark.parametrize("y", IMPUTERS)
def test_refusals_name_the_public_class(y):
    df, imputer = visitors(9), IMPUTERS[y]
    model = DiDRegressor(**ROLES, imputer=imputer)
    for name in ("bjs", "one_stage"):
        with pytest.raises(InputError, match=f"With {type(imputer).__name__},"):
            ClusterRobust(model, method=name).fit(df, y)


def test_proportional_fitting_leaves_newton_one_step(monkeypatch):
    df, model = visitors(3), PoissonImputer(**ROLES, weights="w")
    with monkeypatch.context() as patch:
        patch.setattr(glm, "MAX_ITERATIONS", 1)
        found = model.fit(df, "sales").predict(df)
        patch.setattr(glm, "_proportional_fit", lambda *_: None)
        with pytest.raises(ConvergenceError):
            model.fit(df, "sales")
    monkeypatch.setattr(glm, "_proportional_fit", lambda *_: None)
    np.testing.assert_allclose(found, model.fit(df, "sales").predict(df), rtol=1e-9)


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(glm, "MAX_ITERATIONS", 2)
    with pytest.raises(ConvergenceError, match="logit"):
        LogitImputer(**ROLES).fit(visitors(9), "bought")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.SpecificationWarning")
@pytest.mark.parametrize("covariate", ["mobile", "x1"])
@pytest.mark.parametrize("slopes", [None, {"unit": ["time"]}], ids=["plain", "trends"])
@pytest.mark.parametrize("y", ["y", *IMPUTERS])
def test_first_stage_coefficients_have_clustered_errors(y, slopes, covariate):
    df = visitors(0, repeats=60).assign(size=lambda d: np.sqrt(d["unit"]))
    options = {"covariates": [covariate, "size", "kind"], "slopes": slopes, "weights": "w", "cluster": "cut"}
    table = DiDRegressor(**ROLES, **options, imputer=IMPUTERS.get(y)).fit(df, y).coef_table_
    df = df[~df["d"]]
    parts = [
        df[[covariate]],
        dense.dummies(df, "kind")[:, 1:],
        dense.dummies(df, "unit"),
        dense.dummies(df, "time")[:, 1:],
    ]
    W = np.hstack(parts + [dense.dummies(df, "unit")[:, 1:] * df[["time"]].to_numpy()] * bool(slopes))
    family = {"y": sm.families.Gaussian, "sales": sm.families.Poisson, "bought": sm.families.Binomial}[y]()
    fit = sm.GLM(df[y], W, family, offset=np.log(df["visits"]) * (y == "sales"), var_weights=df["w"]).fit(tol=1e-13)
    moments = dense.dummies(df, "cut").T @ (W * (df["w"] * (df[y] - fit.mu)).to_numpy()[:, None])
    scores = moments @ dense.bread(W, df["w"].to_numpy() * family.variance(fit.mu))[:, :3]
    assert_matches(table, fit.params[:3], scores.T @ scores, 1e-7)
    assert table.to_frame().index.tolist() == [covariate, "kind[b]", "kind[c]"] and "'size'" in " ".join(table.notes)
    assert not hasattr(DiDRegressor(**ROLES).fit(visitors(0, repeats=1), "y"), "coef_table_")
