"""FLEX against its regression written out with dense dummies, and against numerical derivatives."""

import re
import warnings

import dense
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from dense import ROLES, assert_matches, assert_same, random_panel
from scipy.special import expit

from skdid import ClusterRobust, DiDRegressor, GroupAggregator, LogitImputer, PoissonImputer, RegressionAggregator
from skdid.datasets import make_cross_sections, make_panel
from skdid.estimators import FLEX
from skdid.exceptions import (
    DroppedRowsWarning,
    FewClustersWarning,
    InferenceWarning,
    InputError,
    NotIdentifiedError,
    SpecificationWarning,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.InferenceWarning", "ignore::skdid.exceptions.SpecificationWarning"
)
XS = ["x1", "x2"]
FAMILIES = {"gaussian": sm.families.Gaussian(), "poisson": sm.families.Poisson(), "logit": sm.families.Binomial()}
OPTIONS = [
    {},
    {"interact": False},
    {"interact": ["x2"]},
    {"leads": True},
    {"trends": True},
    {"cells": "unit"},
    {"cells": "unit", "trends": True},
    {"additive": ["z", "kind"]},
    {"anticipation": 1},
    {"anticipation": 1, "leads": True},
]


def survey(repeats=12, seed=0):
    df, rng = random_panel(seed, n_units=10, repeats=repeats), np.random.default_rng(seed)
    df = df.assign(half=2 * df["unit"] + df["copy"] % 2, z=rng.normal(size=len(df)), old=df["x1"] > 0)
    index = df["y"] / 5 - 0.3
    return df.assign(gaussian=df["y"], poisson=rng.poisson(3 * np.exp(index)), logit=expit(index + df["z"] / 2))


def regressors(df, cells="cohort", interact=True, additive=(), leads=False, trends=False, anticipation=0):
    """Equation 4.1 as named columns, with never treated and the first period as baselines; and which are in cells."""
    lag = (df["time"] - df["cohort"] + anticipation).where(df["cohort"] > 0)
    in_cell, own, other = (lag >= 0) | (leads & (lag < -1)), {}, {"constant": 1.0, **{x: df[x] for x in XS}}
    for (level, time), rows in df[in_cell].groupby([cells, "time"]):
        own[name := f"{cells}[{level}]:time[{time}]"] = 1.0 * df.index.isin(rows.index)
        for x in XS if interact is True else interact or []:
            own[f"{name}:{x}"] = own[name] * (df[x] - np.average(rows[x], weights=rows["w"]))
    for column, base in {cells: df.loc[df["cohort"] == 0, cells].min(), "time": 1}.items():
        for level in set(df[column]) - {base}:
            other[name := f"{column}[{level}]"] = 1.0 * (df[column] == level)
            other |= {f"{name}:{x}": other[name] * df[x] for x in XS if interact is not False}
            if trends and column == cells:
                other[f"{name}:trend"] = other[name] * (df["time"] - 1)
    if additive:
        other |= {"z": df["z"], "kind[b]": 1.0 * (df["kind"] == "b"), "kind[c]": 1.0 * (df["kind"] == "c")}
    X = pd.DataFrame(own | other)
    return X, X.columns.isin(own)


def sandwich(df, X, family="gaussian"):
    """The coefficients, each cluster's influence on them, and Stata's small-sample factor."""
    X, y, w = X.to_numpy(), df[family].to_numpy(), df["w"].to_numpy()
    fit = sm.GLM(y, X, FAMILIES[family], var_weights=w).fit(tol=1e-13)
    clusters = dense.dummies(df, "half")
    scores = clusters.T @ (X * (w * (y - fit.mu))[:, None]) @ dense.bread(X, w * FAMILIES[family].variance(fit.mu))
    return fit.params, scores, len(scores) / (len(scores) - 1) * (len(y) - 1) / (len(y) - X.shape[1])


def delta_method(df, statistic, beta, scores, variance):
    """A statistic of the coefficients and the rows' weights, and each cluster's influence on it by differences."""
    w = df["w"].to_numpy()
    steps = dense.dummies(df, "half").T * (variance == "unconditional")
    moved = [
        [statistic(beta + h * s, w * (1 + h * c)) for s, c in zip(scores, steps, strict=True)] for h in (1e-4, -1e-4)
    ]
    return statistic(beta, w), np.subtract(*moved).reshape(len(scores), -1) / 2e-4


def notes(effects):
    return " ".join(effects.notes)


def flex(df, family="gaussian", **options):
    return FLEX(**ROLES, covariates=XS, weights="w", cluster="half", family=family, **options).fit(df, family)


@pytest.mark.parametrize("variance", ["unconditional", "conditional"])
@pytest.mark.parametrize(
    ("options", "repeats"), [*((own, 12) for own in OPTIONS), ({}, 60), (OPTIONS[7], 150)], ids=str
)
def test_flex_is_equation_4_1(options, repeats, variance):
    df = survey(repeats)
    (X, in_cells), d = regressors(df, **options), df["d"].to_numpy()
    beta, scores, factor = sandwich(df, X)
    model = flex(df, variance=variance, **options)
    table = model.coef_table_
    order = X.columns.get_indexer(table.to_frame().index)
    assert sorted(order) == list(range(len(beta)))
    assert_matches(table, beta[order], factor * scores[:, order].T @ scores[:, order], 1e-7)
    assert model.parameter_counts_["total"] == model.parameter_counts_["rank"] == len(beta)

    def check(effects, by_row):
        mean, own = delta_method(df, lambda b, w: (w * d) @ by_row(b) / (w @ d), beta, scores, variance)
        assert_matches(effects, mean, factor * own.T @ own, 1e-6)

    cells = X.to_numpy() * in_cells
    check(model.effects_, lambda b: cells @ b)
    if moderators := options.get("interact", XS):
        names = [name for name in X.columns[in_cells] if name.endswith("]")]
        places = np.array([X.columns.get_indexer([f"{name}:{x}" for name in names]) for x in moderators])
        indicators = X[names].to_numpy()
        check(model.covariate_effects_, lambda b: indicators @ b[places].T)
        assert_matches(
            model.cell_slopes_, beta[places.ravel()], factor * (own := scores[:, places.ravel()]).T @ own, 1e-7
        )


@pytest.mark.parametrize("variance", ["unconditional", "conditional"])
@pytest.mark.parametrize(
    ("family", "scale"),
    [("gaussian", "difference"), ("gaussian", "ratio")]
    + [(family, scale) for family in ("poisson", "logit") for scale in ("difference", "ratio", "link")],
)
def test_any_average_on_any_scale_follows_the_delta_method(family, scale, variance):
    df = survey().assign(gaussian=lambda d: d["y"] + 10)
    X, in_cells = regressors(df)
    beta, scores, factor = sandwich(df, X, family)
    groups = dense.dummies(df, "old") * df[["d"]].to_numpy()
    mean = (lambda index: index) if scale == "link" else FAMILIES[family].link.inverse

    def statistic(b, w):
        treated, untreated = (w * mean(X.to_numpy() @ own) @ groups for own in (b, b * ~in_cells))
        return treated / untreated if scale == "ratio" else (treated - untreated) / (w @ groups)

    estimate, own = delta_method(df, statistic, beta, scores, variance)
    model = flex(df, family, variance=variance, effect_scale="link" if scale == "link" else "response")
    found = model.aggregate(GroupAggregator("old", scale="difference" if scale == "link" else scale))
    assert_matches(found, estimate, factor * own.T @ own, 1e-6)
    order = X.columns.get_indexer(model.coef_table_.to_frame().index)
    assert_matches(model.coef_table_, beta[order], factor * scores[:, order].T @ scores[:, order], 1e-6)


@pytest.mark.parametrize("cells", ["cohort", "unit"])
@pytest.mark.parametrize("family", FAMILIES)
def test_flex_is_imputation_where_cells_and_effects_share_a_level(cells, family):
    df = survey(seed=1).assign(gaussian=lambda d: d["y"] + 10)
    model = flex(df, family, cells=cells)
    imputation = DiDRegressor(
        **ROLES,
        fixed_effects=[cells, "time"],
        slopes=dict.fromkeys([cells, "time"], XS),
        weights="w",
        cluster="half",
        imputer={"poisson": PoissonImputer(), "logit": LogitImputer()}.get(family),
    ).fit(df, family)
    factor = 20 / 19 * (len(df) - 1) / (len(df) - model.parameter_counts_["rank"])
    asked = [("cohort_time", {}), ("calendar", {"scale": "ratio"}), (GroupAggregator([cells, "did_event_time"]), {})]
    for by, options in [*asked, (RegressionAggregator(["did_treated", "x1"], rows="treated"), {})]:
        expected, found = imputation.aggregate(by, **options), model.aggregate(by, **options)
        assert_matches(found, expected.to_frame()["estimate"], factor * expected.vcov, 1e-7)
        assert "whole" not in notes(found)


def test_time_varying_covariates_or_weights_part_flex_from_imputation_on_a_balanced_panel():
    df = random_panel(0, keep=1).assign(by_unit=lambda d: 1 + d["unit"] % 4)

    def gap(**options):
        own = FLEX(**ROLES, fixed_effects=["unit", "time"], interact=False, **options)
        return abs(own.fit(df, "y").att_ - DiDRegressor(**ROLES, **options).fit(df, "y").att_)

    assert max(gap(), gap(weights="by_unit")) < 1e-10 < 1e-3 < min(gap(weights="w"), gap(covariates=["x1"]))


@pytest.mark.parametrize("variance", ["unconditional", "conditional"])
@pytest.mark.parametrize("cells", ["cohort", "unit"])
def test_trends_are_cohort_means_of_the_trend_coefficients(cells, variance):
    df = survey()
    X, _ = regressors(df, cells, trends=True)
    beta, scores, factor = sandwich(df, X)
    has_trend = np.array(
        [X.get(name.removesuffix(":trend")) if name.endswith("trend") else 0 * df["w"] for name in X]
    ).T
    cohorts = dense.dummies(df, "cohort") * ~df[["d"]].to_numpy()

    def statistic(b, w):
        means = w * (has_trend @ b) @ cohorts / (w @ cohorts)
        return means[1:] - means[0]

    estimate, own = delta_method(df, statistic, beta, scores, variance)
    model = flex(df, cells=cells, trends=True, variance=variance)
    assert_matches(model.trends_, estimate, factor * own.T @ own, 1e-6)
    assert model.trends_.to_frame().index.tolist() == [3, 4, 6]
    with pytest.warns(FewClustersWarning, match="rejects too often"):
        test = model.trend_test()
    assert test.statistic == pytest.approx(estimate @ np.linalg.solve(factor * own.T @ own, estimate), rel=1e-5)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
def test_trends_without_never_treated_units_or_enough_periods():
    df = make_panel(90, cohorts=(2, 5, 9), noise=0.0, random_state=0)
    model = FLEX(**ROLES, trends=True).fit(df, df["y"] + 0.5 * df["time"] * (df["cohort"] == 5))
    assert model.trends_.to_frame()["estimate"].to_dict() == {5: pytest.approx(0.5)}
    assert "less that of cohort 9" in notes(model.trends_)
    for name in ("trends_", "cell_slopes_", "covariate_effects_"):
        assert not hasattr(FLEX(**ROLES).fit(df, "y"), name)


def test_coefficients_count_the_clusters_of_the_way_that_has_fewest():
    model = FLEX(**ROLES, trends=True, cluster=["unit", "cut"]).fit(survey(), "y")
    assert model.trends_.to_frame()["n_treated_clusters"].tolist() == [2, 2, 2]
    assert model.coef_table_.to_frame().loc["constant", "n_treated_clusters"] == 9


def test_coefficients_that_are_not_identified_are_left_out():
    df = survey()
    df["x2"] = df["x2"].mask((df["cohort"] == 4) & (df["time"] == 5), 1.0)
    model = flex(df, additive=["region"], cells="cohort", fixed_effects=["unit", "time"])
    names, slopes = model.coef_table_.to_frame().index, model.cell_slopes_.to_frame().index
    assert {"cohort[4]:time[5]", "cohort[4]:time[5]:x1", "cohort[4]:x2", "time[2]:x2", "x2"} <= set(names)
    assert not {"cohort[4]:time[5]:x2", "region", "constant"} & set(names)
    assert "not identified: 2 coefficients" in notes(model.coef_table_)
    assert ("x1", 4, 5) in slopes and ("x2", 4, 5) not in slopes and slopes.names == ["covariate", "cohort", "time"]


def test_flex_counts_parameters_as_the_paper_does():
    df = make_cross_sections(60_000, 34, 14, cohorts=[8] * 5 + [10] * 8 + [0] * 21, n_covariates=7, random_state=0)
    model = FLEX(**ROLES, covariates=[f"x{j}" for j in range(1, 8)], cells="unit").fit(df, df["y"])
    # The first row of Table 7 with all interactions: 75 treated cells.
    assert model.parameter_counts_.tolist() == [7, 75, 0, 46, 525, 0, 322, 0, 976, 976]


@pytest.mark.parametrize("variance", ["unconditional", "conditional"])
def test_an_additive_category_equals_its_indicators(variance):
    df = survey().assign(area=lambda d: d["half"].mod(3).map("abc".__getitem__))
    df = df.assign(b=df["area"] == "b", c=df["area"] == "c")
    assert_same(*(flex(df, additive=names, variance=variance).effects_ for names in (["area"], ["b", "c"])))


@pytest.mark.parametrize("cells", ["cohort", "unit"])
def test_group_weights_and_a_subpopulation(cells):
    df = survey().query("unit + time < 9 or copy < 8")
    X, in_cells = regressors(df, cells, leads=True)
    beta, scores, factor = sandwich(df, X)
    by_group = df.groupby(cells)["y"].transform("size") / df.groupby([cells, "time"])["y"].transform("size")
    times, terms = dense.term_matrix((df["time"] - df["cohort"]).where((df["cohort"] > 0) & df["old"]))
    terms, effects = terms * by_group.to_numpy()[:, None], X.to_numpy() * in_cells
    estimate, own = delta_method(
        df, lambda b, w: w * (effects @ b) @ terms / (w @ terms), beta, scores, "unconditional"
    )
    found = flex(df, cells=cells, leads=True, weighting="groups", subpopulation="old").aggregate("dynamic")
    assert found.to_frame().index.tolist() == times and "subpopulation old" in notes(found)
    assert_matches(found, estimate, factor * own.T @ own, 1e-6)


def test_the_jackknife_repeats_every_option():
    df = survey().assign(old=lambda d: d["old"].map({True: "yes", False: "no"}))
    options = {"family": "poisson", "effect_scale": "link", "weighting": "groups", "subpopulation": "old"}
    model = FLEX(**ROLES, additive=["kind"], **options)
    left_out = np.array([model.fit(df[df["cut"] != cut], "poisson").att_ for cut in range(9)])
    frame, full = pl.DataFrame(df.to_dict("list")), model.fit(df, "poisson").att_
    found = ClusterRobust(model, cluster="cut", method="jackknife").fit(frame, "poisson").effects_
    assert_matches(found, full, 8 / 9 * ((left_out - full) ** 2).sum())
    assert "logarithm of the mean" in notes(found)


def test_a_treated_cell_of_zeros_keeps_its_effect_on_the_mean():
    df = survey()
    zeros = (df["cohort"] == 4) & (df["time"] == 6)
    df["poisson"] = df["poisson"].mask(zeros, 0)
    found = FLEX(**ROLES, family="poisson").fit(df, "poisson")
    options = {"fixed_effects": ["cohort", "time"], "imputer": PoissonImputer(), "inference": "gmm"}
    expected = DiDRegressor(**ROLES, **options).fit(df, "poisson")
    ratio = dense.table(found.aggregate("cohort_time")) / dense.table(expected.aggregate("cohort_time"))
    np.testing.assert_allclose(ratio, np.broadcast_to([1, ratio[0, 1]], ratio.shape), rtol=1e-7)
    with pytest.warns(DroppedRowsWarning, match=f"separation .*: {zeros.sum()} rows"):
        on_link = FLEX(**ROLES, family="poisson", effect_scale="link").fit(df, "poisson")
    np.testing.assert_array_equal(on_link.row_status_ == "not_identified", zeros)


def said(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function()
    return " ".join(str(w.message) for w in caught if w.category in (InferenceWarning, SpecificationWarning))


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_link_effects_of_cells_with_few_events_draw_a_warning_with_the_size_of_the_bias(family):
    df, rng = make_cross_sections(80_000, 200, random_state=0), np.random.default_rng(0)
    y = rng.poisson(0.3, len(df)) if family == "poisson" else rng.random(len(df)) < 0.3
    model = FLEX(**ROLES, family=family, effect_scale="link")
    assert not said(lambda: model.fit(df, y))
    unbiased, message = model.att_, said(lambda: model.set_params(cells="unit").fit(df, y))
    stated = float(re.search(r"biased, by up to about (-0\.\d+)", message)[1])
    # To second order, for the mean of 40 rows.
    expected = {"poisson": -1 / (2 * 40 * 0.3), "logit": -(1 - 2 * 0.3) / (2 * 40 * 0.3 * 0.7)}[family]
    assert stated == pytest.approx(expected, rel=0.2) and model.att_ < unbiased + expected / 2


def test_attrition_draws_a_warning_whose_cure_works():
    df = make_panel(effect=2.0, noise=0.0, random_state=0)
    leavers = (df["cohort"] == 4) & (df["unit"] < 100)
    whole = df.assign(y=df["y"] + 10 * leavers)
    left = whole[~(leavers & (df["time"] > 6))]
    model, cured = FLEX(**ROLES), FLEX(**ROLES, fixed_effects=["unit", "time"])
    assert "25 units" in said(lambda: model.fit(left, "y")) and "fixed_effects=['unit', 'time']" in notes(
        model.effects_
    )
    assert not said(lambda: cured.fit(left, "y")) and cured.att_ == pytest.approx(2)
    people, gap = left.assign(unit=np.arange(len(left))), whole.query("cohort != 4 or time != 2")
    for clean in (whole, people, gap, make_cross_sections(random_state=0)):
        assert not said(lambda clean=clean: model.fit(clean, "y"))


def test_conditional_errors_warn_where_cells_hold_few_clusters(df):
    assert not said(lambda: FLEX(**ROLES, variance="conditional").fit(df, "y"))
    assert not said(lambda: FLEX(**ROLES, cells="unit").fit(df, "y"))
    assert "100%" in said(lambda: FLEX(**ROLES, variance="conditional", cells="unit").fit(df, "y"))
    assert "33%" in said(lambda: FLEX(**ROLES, variance="conditional").fit(df[df["unit"] < 12], "y"))


def test_terms_that_the_model_cannot_tell_apart_draw_a_warning():
    df = survey()
    plain, by_kind = FLEX(**ROLES).fit(df, "y"), FLEX(**ROLES, covariates=["kind"], cells="unit").fit(df, "y")
    for by in ("kind", "unit"):
        assert "effect of the whole" in said(lambda by=by: plain.aggregate(GroupAggregator(by)))
        assert "whole" not in said(lambda by=by: by_kind.aggregate(GroupAggregator(by)))
    assert not said(lambda: plain.aggregate(GroupAggregator(["cohort", "time"])))
    assert "effect of the whole" in said(lambda: FLEX(**ROLES, subpopulation="old").fit(df, "y"))


def test_groups_whose_controls_drift_apart_draw_a_warning_whose_cure_works():
    df = make_cross_sections(8_000, effect=1.0, random_state=0).assign(south=lambda d: d["unit"] // 4 % 2)
    drifting = df["y"] + 0.2 * df["south"] * df["time"]

    def by_region(y, **options):
        return said(lambda: FLEX(**ROLES, cells="unit", **options).fit(df, y).aggregate(GroupAggregator("south")))

    assert "Pass covariates=['south']" in by_region(drifting)
    assert not by_region(drifting, covariates=["south"]) and not by_region(df["y"])


def test_an_event_study_for_each_group_has_its_leads():
    df = survey()
    model = FLEX(**ROLES, covariates=["old"], leads=True)
    by_group = model.fit(df, "y").aggregate(GroupAggregator(["old", "did_event_time"])).to_frame().loc[True]
    alone = model.set_params(subpopulation="old").fit(df, "y").aggregate("dynamic")
    np.testing.assert_allclose(by_group[["estimate", "std_error"]], dense.table(alone), atol=1e-12)
    assert by_group.index[0] == -5


def test_a_window_with_absent_leads_names_the_option(df):
    model = FLEX(**ROLES, anticipation=1).fit(df, "y")
    assert "before event time -1. Fit it with leads=True" in notes(model.aggregate("dynamic", window=(-3, 2)))
    assert "leads=True" not in notes(model.aggregate("dynamic", window=(-1, 2))) + notes(model.aggregate("dynamic"))
    with pytest.raises(NotIdentifiedError, match="leads=True"):
        model.aggregate("dynamic", window=(-4, -2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["x1"], "additive": ["x1"]}, "both covariates and additive"),
        ({"effect_scale": "link"}, "one scale"),
        ({"family": "probit"}, "Choose from"),
        ({"family": "logit"}, "outside .0, 1."),
        ({"subpopulation": "x1"}, "must be 0/1"),
        ({"subpopulation": "gappy"}, "missing in"),
        ({"subpopulation": "never"}, "No identified treated row is in"),
        ({"family": "poisson", "effect_scale": "link"}, "effect_scale='response'"),
    ],
)
def test_what_flex_cannot_honour_is_refused(options, message):
    df = survey().assign(gappy=lambda d: d["old"].where(d["copy"] > 0), never=lambda d: d["cohort"] == 0)
    with pytest.raises((InputError, NotIdentifiedError), match=message):
        FLEX(**ROLES, **options).fit(df, "poisson").aggregate("att", scale="ratio")
