"""Rows whose Y(0) is at a bound stay in the effects: against closed forms, a dense fit, and a linear program."""

from itertools import combinations_with_replacement

import dask.dataframe as dd
import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_matches, assert_same, random_panel
from scipy.optimize import linprog

from skdid import ClusterBootstrap, DiDRegressor, GroupAggregator, LogitImputer, PoissonImputer
from skdid._imputers.linear.glm_model import GLMModel
from skdid._inference.resampling.refits import Refits
from skdid.diagnostics import sensitivity
from skdid.estimators import FLEX
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError

pytestmark = [
    pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning"),
    pytest.mark.usefixtures("one_thread"),
]


def rare(seed=0, n_units=40, **options):
    df = random_panel(seed, n_units=n_units, keep=1, **options)
    df["y"] = np.random.default_rng(seed).poisson(np.exp(np.sin(df["unit"]) - 0.8 + 0.3 * df["x1"] + 0.4 * df["d"]))
    history = df["y"].mask(df["d"], 0).groupby(df["unit"]).transform("sum")
    assert options or df.loc[df["d"] & (history == 0), "y"].sum() > 0
    return df


def poisson(**options):
    return DiDRegressor(**ROLES | {"imputer": PoissonImputer(), "inference": "gmm"} | options)


def dense_y0(W, y, w):
    """Newton's method on dummies, run until the infinite coefficients are as good as there."""
    beta = np.zeros(W.shape[1])
    for _ in range(32):
        mean = np.exp(W @ beta)
        step = np.linalg.lstsq(W * np.sqrt(w * mean)[:, None], (y - mean) * np.sqrt(w / mean), rcond=1e-12)[0]
        beta += step
    return np.exp(W @ beta)


def limits(W, side, rows):
    """Whether the likelihood lets each of the ``rows`` rise without end, and whether it lets it fall."""
    bound = side != 0
    cone = -W[bound] * side[bound, None], np.zeros(bound.sum()), W[~bound], np.zeros((~bound).sum()), (-1, 1)
    return np.array([[linprog(-sign * x, *cone).fun < -1e-7 for x in rows] for sign in (1, -1)])


def ratio_of_ratios(df):
    sums = df.groupby([df["cohort"] > 0, df["time"] >= 4])["y"].sum().to_numpy()
    return sums[3] / sums[2] / (sums[1] / sums[0])


def test_one_cohort_has_the_ratio_of_ratios_of_all_its_units():
    df = rare().query("cohort in (0, 4)")
    lift = poisson().fit(df, "y").aggregate(scale="ratio").to_frame()["estimate"].item()
    assert lift == pytest.approx(ratio_of_ratios(df))


@pytest.mark.parametrize("cluster", ["state", "cut"])
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_estimates_and_errors_are_those_of_a_dense_fit_and_its_derivatives(scale, cluster):
    df = rare(n_units=20).assign(y=lambda d: d["y"] * (d["d"] | (d["time"] != 5)))
    W, d, y = dense.design(df, covariates=["x1"]), df["d"].to_numpy(), df["y"].to_numpy()

    def effect(w):
        y0 = dense_y0(W, y, w * ~d)
        return (w * d) @ y / ((w * d) @ y0) if scale == "ratio" else np.average(y - y0, weights=w * d)

    w, steps = df["w"].to_numpy(), 1e-3 * dense.dummies(df, cluster).T
    scores = np.array([(effect(w * (1 + step)) - effect(w * (1 - step))) / 2e-3 for step in steps])
    model = poisson(covariates=["x1"], weights="w", cluster=cluster).fit(df, "y")
    assert_matches(model.aggregate("att", scale=scale), effect(w), scores @ scores, 1e-4)
    np.testing.assert_allclose(model.predict_counterfactual(df), dense_y0(W, y, w * ~d), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"anticipation": 1}, {"controls": "never_treated"}], ids=str)
def test_leads_and_lags_cover_every_adopter(options):
    df = rare()
    model = poisson(**options).fit(df, "y")
    adopters = df.assign(effect=df["y"] - model.predict_counterfactual(df))[df["cohort"] > 0]
    expected = adopters.groupby(adopters["time"] - adopters["cohort"])["effect"].agg(["mean", "size"])
    found = model.aggregate("dynamic").to_frame()
    np.testing.assert_allclose(found[["estimate", "n_obs"]], expected.loc[found.index], atol=1e-9)
    assert adopters["effect"].notna().all()


def test_sensitivity_refits_every_adopter():
    df = rare(n_units=100)
    found = sensitivity(poisson().fit(df, "y"), bounds=[0]).to_frame().iloc[-1]
    effects = []
    for cohort in (3, 4, 6):
        own, never = (df[df["cohort"] == group].groupby("time")["y"].mean() for group in (cohort, 0))
        effects += list((own - own[cohort - 1] * never / never[cohort - 1]).loc[cohort:])
    assert (found["conf_low"] + found["conf_high"]) / 2 == pytest.approx(np.mean(effects), abs=0.02)


def test_the_jackknife_is_leaving_out_each_unit_and_is_near_gmm():
    df = rare()
    left_out = np.array([poisson().fit(df[df["unit"] != unit], "y").att_ for unit in range(40)])
    gmm, jackknife = (poisson(inference=name).fit(df, "y") for name in ("gmm", "jackknife"))
    assert_matches(jackknife.effects_, gmm.att_, 39 / 40 * ((left_out - gmm.att_) ** 2).sum())
    np.testing.assert_allclose(dense.table(gmm.effects_), dense.table(jackknife.effects_), rtol=0.2)


def test_every_bootstrap_draw_is_the_ratio_of_ratios_of_some_clusters():
    df = rare(n_units=100).query("cohort in (0, 4)")
    model = ClusterBootstrap(poisson(cluster="region"), n_resamples=12, random_state=0).fit(df, "y")
    samples = combinations_with_replacement([rows for _, rows in df.groupby("region")], 3)
    possible = np.array([ratio_of_ratios(pd.concat(sample, ignore_index=True)) for sample in samples])
    assert np.abs(model.aggregate(scale="ratio").draws.to_numpy() - possible).min(axis=1).max() < 1e-7


def test_a_stand_in_without_earlier_events_is_a_placebo_like_the_others():
    df = random_panel(0, n_units=12, keep=1).assign(cohort=lambda d: 4 * (d["unit"] == 0))
    df["y"] = np.random.default_rng(0).poisson(3, len(df)) * ((df["unit"] != 1) | (df["time"] >= 4))
    effects = poisson(inference="placebo").fit(df, "y").effects_
    errors = effects.to_frame()["estimate"].item() - effects.draws["ATT"].to_numpy()
    assert len(errors) == 11 and np.isfinite(errors).all() and errors.argmax() == 0


def test_the_jackknife_on_dask_keeps_the_zeros():
    df = rare().assign(half=lambda d: d["unit"] % 2)
    model = poisson(inference="jackknife", cluster="half")
    left_out = np.array([poisson().fit(df[df["half"] != half], "y").att_ for half in (0, 1)])
    full = poisson().fit(df, "y").att_
    assert_matches(model.fit(dd.from_pandas(df, 2), "y").effects_, full, ((left_out - full) ** 2).sum() / 2, 1e-6)


def test_pooled_resamples_keep_the_zeros_too(monkeypatch, calls):
    from_pooled_rows = calls(Refits, "_from_pooled_rows")
    df = rare(n_units=15, repeats=4).assign(y=lambda d: d["y"] * (d["d"] | (d["unit"] % 4 > 0)))
    pooled = ClusterBootstrap(poisson(), n_resamples=4, random_state=0).fit(df, "y").effects_.draws
    assert from_pooled_rows
    monkeypatch.setattr(GLMModel, "shortcut", lambda *_: None)
    np.testing.assert_allclose(
        pooled, ClusterBootstrap(poisson(), n_resamples=4, random_state=0).fit(df, "y").effects_.draws
    )


@pytest.mark.parametrize("fixed_effects", [["unit", "state", "time"], ["time", "state", "cohort", "unit"]], ids=str)
def test_effects_that_the_units_span_change_nothing(fixed_effects):
    df = rare().assign(y=lambda d: d["y"] * (d["d"] | (d["state"] > 3)))
    assert_same(poisson(fixed_effects=fixed_effects).fit(df, "y").effects_, poisson().fit(df, "y").effects_)


def zero_unit_and_period(df):
    return df.assign(y=df["y"] * (df["d"] | (df["time"] != 5))), {}


def zero_category(df):
    return df.assign(y=df["y"] * (df["kind"] != "a")), {"covariates": ["kind"]}


def period_with_only_zero_units(df):
    silent = df["unit"] == df.loc[df["cohort"] == 0, "unit"].iloc[0]
    return df.assign(y=df["y"] * ~silent)[silent | df["d"] | (df["time"] < 7)], {}


def unit_with_only_zero_periods(df):
    df = df[(df["cohort"] != 3) | (df["time"] != 1)]
    return df.assign(y=df["y"] * (df["time"] != 2)), {}


def period_without_controls(df):
    return df[df["d"] | (df["time"] < 7)], {}


def covariate_that_separates(df):
    shut = np.where(df.index % 6 == 0, df["w"], 0.0)
    df = df.assign(y=(df["y"] + 1) * (shut == 0), shut=np.where(df["d"] & (df.index % 17 == 0), -1, shut))
    return df, {"covariates": ["x1", "shut"]}


def unit_that_was_always_shut(df):
    shut = (df.index % 9 == 0) | ((df["cohort"] == 3) & (df["unit"] < 12) & (df["time"] < 4))
    return df.assign(y=(df["y"] + 1) * ~shut, shut=1.0 * shut), {"covariates": ["shut"]}


def two_separations(df):
    """A covariate beside a period of zeros, and a value so extreme that it only looks like separation."""
    df, options = unit_that_was_always_shut(df)
    far = df.index == df.index[~df["d"] & (df["shut"] == 0)][0]
    df = df.assign(y=df["y"] * (df["d"] | (df["time"] != 5)) * ~far, x1=df["x1"].mask(far, 1e6))
    return df, {"covariates": [*options["covariates"], "x1"]}


BY_LEVEL = [
    zero_unit_and_period,
    zero_category,
    period_with_only_zero_units,
    unit_with_only_zero_periods,
    period_without_controls,
]


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("case", [*BY_LEVEL, covariate_that_separates, unit_that_was_always_shut])
def test_y0_is_zero_exactly_where_a_linear_program_says_so(case):
    df, options = case(rare(n_units=20))
    W, d = dense.design(df, **options), df["d"].to_numpy()
    rises, falls = limits(W[~d], -1.0 * (df["y"] == 0).to_numpy()[~d], W[d])
    model = poisson(**options).fit(df, "y")
    y0 = model.predict_counterfactual(df)[d]
    np.testing.assert_array_equal(y0 == 0, falls & ~rises)
    np.testing.assert_array_equal(np.isnan(y0), rises)
    np.testing.assert_array_equal(model.row_status_[d] == "not_identified", rises)
    assert falls.any() and model.att_ == pytest.approx(np.nanmean(df["y"][d] - y0))


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (period_with_only_zero_units, "separation .* can bias"),
        (unit_with_only_zero_periods, "separation .* can bias"),
        (period_without_controls, r"effect\. no controls in that period: \d+ rows \(period 7\)\."),
    ],
)
def test_rows_that_stay_undetermined_are_reported_with_their_cause(case, reason):
    with pytest.warns(DroppedRowsWarning, match=reason):
        poisson().fit(case(rare())[0], "y")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize(
    "more", [{}, {"slopes": {"region": ["x2"]}, "fixed_effects": ["unit", "state", "time"], "cluster": "cut"}], ids=len
)
@pytest.mark.parametrize("case", [*BY_LEVEL, covariate_that_separates, unit_that_was_always_shut, two_separations])
def test_dask_agrees_with_memory(case, more):
    df, options = case(rare())
    found, expected = (poisson(**options, **more).fit(X, "y") for X in (dd.from_pandas(df, 3), df))
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"))
    np.testing.assert_allclose(found.predict_counterfactual(df), expected.predict_counterfactual(df), rtol=1e-7)
    assert found.summary().splitlines()[:4] == expected.summary().splitlines()[:4]


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("by", ["unit", "time", "covariate"])
def test_a_logit_keeps_rows_at_either_bound(by, value):
    df = rare(n_units=10, repeats=40).assign(y=lambda d: d["y"].clip(upper=1))
    hit = df.index % 7 == 0 if by == "covariate" else df[by] == df.loc[df["d"], by].iloc[0]
    df = df.assign(y=df["y"].mask(hit & ~df["d"], value), z=1.0 * hit)
    model = poisson(imputer=LogitImputer(), covariates=["z"] if by == "covariate" else None)
    y0 = model.fit(df, "y").predict_counterfactual(df)
    assert (y0[hit] == value).all() and model.att_ == pytest.approx((df["y"] - y0)[df["d"]].mean())
    np.testing.assert_allclose(
        y0[~hit], poisson(imputer=LogitImputer()).fit(df[~hit], "y").predict_counterfactual(df[~hit])
    )


def test_dask_leaves_out_a_group_without_a_ratio_as_memory_does():
    df = zero_unit_and_period(rare())[0].assign(phase=lambda d: d["time"].clip(4, 6))
    with pytest.warns(DroppedRowsWarning, match="zero in every row of 5"):
        by_phase = GroupAggregator("phase", scale="ratio")
        assert_same(*(poisson().fit(X, "y").aggregate(by_phase) for X in (dd.from_pandas(df, 2), df)))


def test_dasks_jackknife_leaves_out_a_period_without_a_ratio():
    df, model = zero_unit_and_period(rare())[0], poisson(cluster="region", inference="jackknife")
    with pytest.warns(DroppedRowsWarning, match="zero in every row of 5"):
        assert_same(*(model.fit(X, "y").aggregate("calendar", scale="ratio") for X in (dd.from_pandas(df, 2), df)))


def test_dask_finds_separation_beside_slopes_without_intercepts():
    df = rare().assign(shut=lambda d: 1.0 * (d.index % 9 == 0)).eval("y = (y + 1) * (1 - shut)")
    model = poisson(covariates=["shut"], slopes={"kind": ["x2"]})
    assert_same(*(model.fit(X, "y").effects_ for X in (dd.from_pandas(df, 2), df)))


def test_a_term_whose_y0_is_zero_has_a_difference_and_no_ratio():
    df = zero_unit_and_period(rare())[0]
    model = poisson().fit(df, "y")
    assert model.aggregate("calendar").to_frame().loc[5, "estimate"] == pytest.approx(
        df.query("d and time == 5")["y"].mean()
    )
    with pytest.warns(DroppedRowsWarning, match="zero in every row of 5"):
        ratios = model.aggregate("calendar", scale="ratio")
    treated = df.assign(y0=model.predict_counterfactual(df))[df["d"]].groupby("time")[["y", "y0"]].sum().drop(5)
    pd.testing.assert_series_equal(ratios.to_frame()["estimate"], treated["y"] / treated["y0"], check_names=False)
    assert "no ratio" in " ".join(ratios.notes) and ratios.to_frame()["std_error"].gt(0).all()
    with pytest.raises(NotIdentifiedError, match="positive mean Y.0."):
        poisson().fit(df[~df["d"] | (df["time"] == 5)], "y").aggregate(GroupAggregator("region", scale="ratio"))


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("case", [*BY_LEVEL, covariate_that_separates, unit_that_was_always_shut])
def test_flex_with_unit_cells_keeps_the_rows_that_imputation_keeps(case, scale):
    df, options = case(rare())
    flex = FLEX(**ROLES, family="poisson", cells="unit", additive=options.get("covariates"))
    found, expected = flex.fit(df, "y"), poisson(**options).fit(df, "y")
    pd.testing.assert_series_equal(found.row_status_[df["d"]], expected.row_status_[df["d"]])
    ratio = np.divide(*(dense.table(model.aggregate("cohort", scale=scale)) for model in (found, expected)))
    np.testing.assert_allclose(ratio, np.broadcast_to([1, ratio[0, 1]], ratio.shape), rtol=1e-6)


@pytest.mark.parametrize("silent_cohort", [None, 3])
@pytest.mark.parametrize("fixed_effects", [("cohort", "time"), ("unit", "time")], ids=str)
def test_flex_with_cohort_cells_is_a_dense_fit_over_every_adopter(fixed_effects, silent_cohort):
    df = rare().assign(y=lambda d: d["y"] * (d["unit"] % 7 > 0) * (d["d"] | (d["cohort"] != silent_cohort)))
    W, d, y = dense.design(df, fixed_effects), df["d"].to_numpy(), df["y"].to_numpy()
    full = np.hstack([W, dense.dummies(df, ("cohort", "time")) * d[:, None]])
    index = np.log(dense_y0(full, y, df["w"].to_numpy()))
    y0 = np.exp(W @ np.linalg.lstsq(W[~d], index[~d], rcond=1e-11)[0])
    model = FLEX(**ROLES, family="poisson", fixed_effects=list(fixed_effects), weights="w").fit(df, "y")
    assert (model.row_status_ != "not_identified").all()
    assert model.att_ == pytest.approx(np.average(y - y0, weights=df["w"] * d), abs=1e-5)


@pytest.mark.parametrize("value", [0, 1])
def test_a_flex_logit_keeps_adopters_at_either_bound(value):
    df = rare(n_units=10, repeats=40).assign(y=lambda d: d["y"].clip(upper=1))
    df["y"] = df["y"].mask((df["cohort"] == 4) & ~df["d"], value)
    found = FLEX(**ROLES, family="logit").fit(df, "y").aggregate("cohort").to_frame().loc[4, "estimate"]
    assert found == pytest.approx(df.query("d and cohort == 4")["y"].mean() - value)
