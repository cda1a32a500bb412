"""Sensitivity to trends that are not parallel: the intervals, the leads that they use, and other tools' estimates."""

import itertools
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES
from reference import SHARED
from scipy import optimize, stats
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    DynamicAggregator,
    Effects,
    FixedEffectImputer,
    PoissonImputer,
    report,
)
from skdid.base import BaseImputer
from skdid.datasets import make_cross_sections, make_panel
from skdid.diagnostics import sensitivity
from skdid.diagnostics._sensitivity import relative_magnitudes
from skdid.diagnostics._sensitivity.target import Target
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, RothSantAnna, StackedDiD, SunAbraham
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError, TooLargeError
from skdid.model_selection import UntreatedKFold

RESTRICTIONS = ["relative_magnitudes", "smoothness"]


def study_of(beta, sigma, n_leads):
    times = [*range(-n_leads - 1, -1), *range(len(beta) - n_leads)]
    return Effects.from_estimates(pd.Series(beta, index=times), sigma)


def ends(result, **options):
    return sensitivity(result, **{"bounds": [0.5, 1]} | options).to_frame().to_numpy()


def random_case(seed, n_leads=3, n_lags=3):
    rng, size = np.random.default_rng(seed), n_leads + n_lags
    root = rng.normal(size=(size + 2, size)) * np.exp(rng.normal(0, 0.6, size)) / size**0.5
    weights = [np.eye(n_lags)[rng.integers(n_lags)], rng.dirichlet(np.ones(n_lags)), rng.normal(size=n_lags)][seed % 3]
    return rng.normal(size=size) * rng.choice([0.3, 1, 4]), root.T @ root, weights


# R's values


def peer_case(name):
    case = next(case for case in json.loads((SHARED / "peer_values.json").read_text()) if case["id"] == name)
    inputs = case["inputs"]
    return case, study_of(inputs["betahat"], inputs["sigma"], inputs["numPrePeriods"]), dict(enumerate(inputs["l_vec"]))


@pytest.mark.parametrize("target", ["first", "average"])
def test_relative_magnitudes_match_honestdid(shared, target):
    case, study, term = peer_case(f"honest_rm_refined_BC_{target}")
    steps, tolerance = Target.read(study, term, None, 0.95).steps, case["tolerance"]
    for row in case["values"]["intervals"]:
        assert ends(study, bounds=row["Mbar"], term=term)[0] == pytest.approx(row["c_lf"], abs=tolerance["c_lf_abs"])
        conditional = relative_magnitudes.interval(steps, row["Mbar"], 0.95, first_stage=0)
        assert conditional == pytest.approx(row["conditional"], abs=tolerance["conditional_abs"])
        identified = relative_magnitudes.identified_set(steps, row["Mbar"])
        assert identified == pytest.approx(row["plug_in_identified_set"], abs=tolerance["identified_set_abs"])


@pytest.mark.parametrize("target", ["first", "average"])
def test_smoothness_matches_honestdid(shared, target):
    case, study, term = peer_case(f"honest_flci_BC_{target}")
    values, tolerance = case["values"], case["tolerance"]
    found = ends(study, restriction="smoothness", bounds=[row["M"] for row in values["exact"]], term=term)
    for own, exact, shipped in zip(found, values["exact"], values["as_shipped"], strict=True):
        assert own == pytest.approx([exact["lb"], exact["ub"]], abs=tolerance["exact_end_points_abs"])
        assert np.ptp(own) / 2 == pytest.approx(exact["half_length"], abs=tolerance["exact_half_length_abs"])
        assert own == pytest.approx([shipped["lb"], shipped["ub"]], abs=tolerance["as_shipped_abs"])


# The paper's programmes, written out in full


def polyhedra(beta, sigma, n_leads, weights, bound):
    """For each largest step and sign: the moments, the dual's vertices by enumeration, and a simulated quantile."""
    n_lags = len(weights)
    steps = np.delete(np.diff(np.eye(len(beta) + 1), axis=0), n_leads, axis=1)
    nuisance = np.linalg.svd(weights[None])[2][1:].T
    noise = np.random.default_rng(0).multivariate_normal(0 * beta, sigma, 100_000)
    for largest, sign in itertools.product(range(n_leads), (1, -1)):
        A = np.vstack([steps[n_leads:], -steps[n_leads:]]) - bound * sign * steps[largest]
        covariance, lags = A @ sigma @ A.T, A[:, n_leads:]
        W, vertices = np.column_stack([covariance.diagonal() ** 0.5, lags @ nuisance]), []
        for basis in map(list, itertools.combinations(range(len(A)), n_lags)):
            if abs(np.linalg.det(W[basis])) > 1e-10:
                vertex = np.zeros(len(A))
                vertex[basis] = np.linalg.solve(W[basis].T, np.eye(n_lags)[0])
                vertices += [vertex] if vertex.min() > -1e-10 else []
        vertices = np.array(vertices)
        critical = np.quantile((vertices @ A @ noise.T).max(axis=0), 0.995)
        yield A @ beta, lags @ weights / (weights @ weights), W, covariance, vertices, critical


def hybrid_accepts(theta, moments, slope, W, covariance, vertices, critical):
    y = moments - theta * slope
    statistic, best = (vertices @ y).max(), vertices[(vertices @ y).argmax()]
    if statistic <= 0 or statistic > critical:
        return statistic <= 0
    variance = best @ covariance @ best
    rest, room = y - covariance @ best * statistic / variance, variance - vertices @ covariance @ best
    limits = variance * (vertices @ rest) / np.where(abs(room) > 1e-9, room, np.nan)
    low, high = limits[room > 1e-9].max(initial=-np.inf), limits[room < -1e-9].min(initial=critical)
    tail = stats.norm.sf(np.array([statistic, low, high]) / variance**0.5)
    return (tail[0] - tail[2]) / (tail[1] - tail[2]) >= 0.045 / 0.995


@pytest.mark.parametrize(("seed", "n_leads", "n_lags"), [*((seed, 2, 3) for seed in range(6)), (6, 1, 1), (7, 3, 1)])
def test_hybrid_against_the_general_linear_programme(seed, n_leads, n_lags):
    beta, sigma, weights = random_case(seed, n_leads, n_lags)
    bound = [0.5, 2.0][seed % 2]
    cases = list(polyhedra(beta, sigma, n_leads, weights, bound))
    moments, _, W, _, vertices, _ = cases[0]
    primal = optimize.linprog(np.eye(n_lags)[0], -W, -moments, bounds=(None, None))
    assert primal.fun == pytest.approx((vertices @ moments).max())
    low, high = ends(study_of(beta, sigma, n_leads), bounds=bound, term=dict(enumerate(weights)))[0]
    margin = 0.004 * (high - low)  # the simulated critical value is not exact
    for end, outwards in ((low, -margin), (high, margin)):
        assert any(hybrid_accepts(end - outwards, *case) for case in cases)
        assert not any(hybrid_accepts(end + k * outwards, *case) for case in cases for k in range(1, 150, 3))


@pytest.mark.parametrize("seed", range(6))
def test_fixed_length_interval_against_a_direct_search(seed):
    beta, sigma, weights = random_case(seed)
    bound, times = [0.05, 0.4][seed % 2], np.array([-3, -2, -1, 1, 2, 3.0])
    bends = np.delete(np.diff(np.eye(7), 2, axis=0), 3, axis=1)

    def estimator(free):
        """The last lead's weight cancels any linear trend."""
        partial = np.array([*free, 0, *weights])
        return partial + np.eye(6)[2] * (partial @ times)

    def half_length(v, bias):
        error = (v @ sigma @ v) ** 0.5
        return error * stats.ncx2.ppf(0.95, 1, (bias / error) ** 2) ** 0.5

    def objective(free):
        return half_length(estimator(free), bound * np.abs(np.linalg.pinv(bends).T @ estimator(free)).sum())

    free = np.zeros(2)
    for _ in range(2):
        free = optimize.minimize(objective, free, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}).x
    best = estimator(free)
    bias = -optimize.linprog(-best, np.vstack([bends, -bends]), np.full(10, bound), bounds=(None, None)).fun
    found = ends(study_of(beta, sigma, 3), restriction="smoothness", bounds=bound, term=dict(enumerate(weights)))[0]
    assert found == pytest.approx(best @ beta + np.array([-1, 1]) * half_length(best, bias), abs=1e-4)


# Properties


@pytest.mark.parametrize("restriction", RESTRICTIONS)
@pytest.mark.parametrize("seed", range(3))
def test_intervals_follow_the_units_and_the_sign_of_the_outcome(restriction, seed):
    beta, sigma, weights = random_case(seed)
    beta[3:] += 20 * np.sign(weights)
    options = {"restriction": restriction, "term": dict(enumerate(weights))}
    plain = sensitivity(study_of(beta, sigma, 3), bounds=0.5, **options)
    for factor in (-1e-7, 1e8):
        unit = abs(factor) if restriction == "smoothness" else 1
        scaled = sensitivity(study_of(beta * factor, sigma * factor**2, 3), bounds=0.5 * unit, **options)
        assert np.sort(scaled.to_frame().iloc[0] / factor) == pytest.approx(plain.to_frame().iloc[0].to_numpy())
        assert scaled.breakdown / unit == pytest.approx(plain.breakdown)
    below, above = ends(study_of(beta, sigma, 3), bounds=plain.breakdown * np.array([0.999, 1.001]), **options)
    assert below.prod() > 0 > above.prod()


def test_a_linear_trend_does_not_move_the_smoothness_interval():
    beta, sigma, _ = random_case(0)
    tilted = beta + 5 * np.array([-3, -2, -1, 1, 2, 3])
    found = [ends(study_of(values, sigma, 3), restriction="smoothness", term=2) for values in (beta, tilted)]
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("model", [DiDRegressor(**ROLES), DiDRegressor(**ROLES, inference="jackknife"), TWFE(**ROLES)])
def test_a_bound_of_zero_gives_the_usual_interval(df, model):
    result = sensitivity(model.fit(df, df["y"]), bounds=0, term={0: 0.5, 1: 0.5}, level=0.9)
    usual = result.effects.contrast({0: 0.5, 1: 0.5}).to_frame(0.9)[["conf_low", "conf_high"]].to_numpy()
    assert result.to_frame().to_numpy() == pytest.approx(usual) and result.usual_interval == tuple(usual[0])


def test_breakdown_is_zero_without_a_finding():
    assert sensitivity(study_of([0.1, 0.1], np.eye(2), 1)).breakdown == 0
    assert "holds 0 even" in repr(sensitivity(study_of([0.1, 0.1], np.eye(2), 1)))


def test_a_long_study_shows_progress_and_leaves_the_random_state_alone(capsys):
    beta, sigma, _ = random_case(1, 20, 20)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first = ends(study_of(beta, sigma, 20))
    assert "Sensitivity" in capsys.readouterr().err
    assert (first == ends(study_of(beta, sigma, 20))).all() and (state == np.random.get_state()[1]).all()  # noqa: NPY002


def test_printout_and_plot(df, capsys):
    result = sensitivity(DiDRegressor(**ROLES).fit(df, df["y"]), term={0: 0.5, 1: 0.5})
    assert not capsys.readouterr().err
    frame = result.to_frame()
    assert frame.index.name == "bound" and frame.index.tolist() == [0, 0.5, 1, 1.5, 2]
    for text in (" ".join(repr(result).split()), result._repr_html_()):
        assert "average effect at event times 0, 1" in text and "refitted" in text and "Breakdown" in text
    lines = {line.get_label(): line for line in result.plot().lines}
    assert lines["Up to the bound"].get_ydata().reshape(-1, 3)[:, :2] == pytest.approx(frame.to_numpy())
    assert lines[f"Breakdown at {result.breakdown:.3g}"].get_xdata()[0] == result.breakdown


# The right leads


def symmetric(df, **options):
    return DiDRegressor(**ROLES, controls="never_treated", **options).fit(df, df["y"]).aggregate("dynamic")


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w", "cluster": "state"}, {"covariates": ["x1"]}, {"anticipation": 1}, {"inference": "jackknife"}],
)
def test_in_sample_leads_are_refitted_or_refused(df, options):
    df = df.assign(w=1 + df["unit"] % 3, state=df["unit"] // 3)
    model = DiDRegressor(**ROLES, **options).fit(df, df["y"])
    att, result = model.att_, sensitivity(model, bounds=[0.5, 1])
    assert result.to_frame().to_numpy() == pytest.approx(ends(symmetric(df, **options)))
    assert "refitted with controls='never_treated'" in result.to_frame().attrs["notes"][0]
    assert model.att_ == att and model.controls == "not_yet_treated"
    with pytest.raises(InputError, match="in-sample.*controls='never_treated'"):
        sensitivity(model.aggregate("dynamic"))


def test_a_model_with_one_reference_is_used_as_it_is(df):
    models = [DiDRegressor(**ROLES, controls="never_treated"), SunAbraham(**ROLES), CallawaySantAnna(**ROLES)]
    for model in [*models, TWFE(**ROLES), StackedDiD(**ROLES, window=(-3, 1))]:
        result = sensitivity(model.fit(df, df["y"]), bounds=[0.5, 1])
        assert "refit" not in repr(result)
        assert result.to_frame().to_numpy() == pytest.approx(ends(model.aggregate("dynamic")))


def test_estimators_are_refitted_with_their_own_option(df):
    pairs = [(FLEX(**ROLES), FLEX(**ROLES, leads=True))]
    pairs += [(CallawaySantAnna(**ROLES, base_period="varying"), CallawaySantAnna(**ROLES))]
    efficient, plain = (RothSantAnna(**ROLES, beta=beta).fit(df, "y") for beta in (None, 1))
    assert ends(efficient) == pytest.approx(ends(plain.aggregate("dynamic")))
    for given, right in pairs:
        assert ends(given.fit(df, df["y"])) == pytest.approx(ends(right.fit(df, df["y"]).aggregate("dynamic")))
        with pytest.raises(InputError, match="share no reference"):
            sensitivity(given.aggregate("dynamic"))


def test_refit_through_pipelines_searches_and_wrappers(df):
    expected, imputer = ends(symmetric(df, covariates=["x1"])), FixedEffectImputer(**ROLES, covariates=["x1"])
    scale = ColumnTransformer(
        [("x", StandardScaler(), ["x1"])], remainder="passthrough", verbose_feature_names_out=False
    )
    scale.set_output(transform="pandas")
    search = GridSearchCV(DiDRegressor(**ROLES), {"covariates": [[], ["x1"]]}, cv=UntreatedKFold(**ROLES, n_splits=2))
    unsure = DiDRegressor(**ROLES, covariates=["x1"], controls="never_treated", inference=None)
    for model in (imputer, make_pipeline(scale, imputer), ClusterRobust(make_pipeline(scale, imputer)), search, unsure):
        assert ends(model.fit(df, df["y"])) == pytest.approx(expected)
    short = make_pipeline(imputer, DynamicAggregator(window=(-3, 1)))
    wrapped = ClusterBootstrap(short, n_resamples=49).fit(df, df["y"])
    notes = " ".join(sensitivity(wrapped).notes)
    assert "bootstrap" in notes and "event times -3 to 1" in notes and (ends(wrapped) == ends(wrapped)).all()


def test_refit_reads_any_input_as_the_fit_did(df):
    weights = 1.0 + df["unit"] % 3
    expected = ends(symmetric(df.assign(w=weights), weights="w"))
    assert ends(DiDRegressor(**ROLES).fit(df, df["y"], sample_weight=weights)) == pytest.approx(expected)
    months = pd.date_range("2020-01-01", periods=10, freq="MS")
    messy = df.assign(w=weights, unit="u" + df["unit"].astype(str), time=months[df["time"]]).sample(
        frac=1, random_state=0
    )
    for frame in (messy.set_index(["unit", "time"]), pl.from_pandas(messy)):
        model = DiDRegressor(unit="unit", time="time", treatment="treated", weights="w").fit(frame, "y")
        assert ends(model) == pytest.approx(expected)
    biennial = df.assign(time=2 * df["time"], cohort=2 * df["cohort"])
    model = DiDRegressor(**ROLES).fit(biennial, "y", sample_weight=weights)
    assert ends(model) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("anticipation", [0, 1])
def test_without_never_treated_units_the_last_cohort_is_the_control(anticipation):
    df = make_panel(90, 9, cohorts=(4, 5, 8), random_state=0)
    result = sensitivity(DiDRegressor(**ROLES, anticipation=anticipation).fit(df, "y"), bounds=[0.5, 1])
    early = df[df["time"] < 8 - anticipation].replace({"cohort": {8: 0}})
    assert result.to_frame().to_numpy() == pytest.approx(ends(symmetric(early, anticipation=anticipation)))
    assert any("the last cohort, 8" in note for note in result.notes)


def test_cross_sections_counts_ratios_and_gaps(df):
    sections = make_cross_sections(random_state=0)
    assert ends(DiDRegressor(**ROLES).fit(sections, "y")) == pytest.approx(ends(symmetric(sections)))
    counts = df.assign(y=np.random.default_rng(0).poisson(np.exp(3 + 0.1 * df["y"])))
    model = DiDRegressor(**ROLES, imputer=PoissonImputer(), controls="never_treated").fit(counts, "y")
    assert ends(DiDRegressor(**ROLES, imputer=PoissonImputer()).fit(counts, "y")) == pytest.approx(ends(model))
    ratios = model.aggregate("dynamic", scale="ratio")
    shifted = Effects.from_estimates(ratios.to_frame()["estimate"] - 1, ratios.vcov)
    assert ends(ratios) == pytest.approx(ends(shifted) + 1)
    assert sensitivity(ratios).breakdown == pytest.approx(sensitivity(shifted).breakdown)
    gaps = df[(df["unit"] != 3) | (df["time"] != 6)]
    assert "lack the reference period" in " ".join(sensitivity(DiDRegressor(**ROLES).fit(gaps, "y")).notes)


def test_window_and_pooled_ends(df):
    model = DiDRegressor(**ROLES, controls="never_treated").fit(df, df["y"])
    expected = ends(model.aggregate("dynamic", window=(-3, 2)))
    assert ends(model, window=(-3, 2)) == pytest.approx(expected)
    pooled = model.aggregate("dynamic", window=(-4, 3), bin_endpoints=True)
    assert ends(pooled) == pytest.approx(expected) and "-4, 3 are left out" in " ".join(sensitivity(pooled).notes)
    with pytest.raises(InputError, match="term names 3"):
        sensitivity(pooled, term=3)


def test_percentages_are_served_and_totals_bins_and_cumulative_curves_are_not(df):
    model = DiDRegressor(**ROLES, controls="never_treated").fit(df, df["y"] + 9)
    ratio, percent = (model.aggregate("dynamic", scale=scale) for scale in ("ratio", "percent"))
    assert ends(percent) == pytest.approx(100 * (ends(ratio) - 1))
    assert ends(Effects.from_json(percent.to_json())) == pytest.approx(ends(percent))
    for options, message in [
        ({"scale": "total"}, "Totals"),
        ({"bin_width": 2}, "bins"),
        ({"cumulative": True}, "bins"),
    ]:
        with pytest.raises(InputError, match=message):
            sensitivity(model.aggregate("dynamic", **options))


def test_a_covariance_of_low_rank_gives_finite_intervals_and_no_numerical_warning(df):
    assert np.isfinite(ends(symmetric(df, cluster="time"))).all()
    assert ends(symmetric(make_panel(40, noise=0.0, random_state=0))) == pytest.approx(np.ones((2, 2)))


def test_dask_serves_its_own_event_study_and_refuses_a_refit(df):
    frame = dd.from_pandas(df, 3)
    assert ends(DiDRegressor(**ROLES, controls="never_treated").fit(frame, "y")) == pytest.approx(ends(symmetric(df)))
    with pytest.raises(InputError, match="Dask.*never_treated"):
        sensitivity(DiDRegressor(**ROLES).fit(frame, "y"))


def test_a_refit_shows_the_estimate_that_it_replaced():
    df = make_panel(200, 8, cohorts=(0, *[4, 5, 6, 7, 8] * 10), noise=0.2, random_state=0)
    term = {0: 0.5, 1: 0.5}
    astray = DiDRegressor(**ROLES, inference="gmm").fit(df, df["y"] - 3.0 * (df["cohort"] == 0) * (df["time"] >= 4))
    own = astray.aggregate("dynamic").to_frame().loc[[0, 1], "estimate"].mean()
    with pytest.warns(InferenceWarning, match=f"the model's own is {own:#.4g}. They differ"):
        result = sensitivity(astray, bounds=0, term=term)
    assert result.model_estimate == pytest.approx(own) and abs(result.estimate - own) > 0.3


@pytest.mark.filterwarnings("error::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize("model", [DiDRegressor(), DiDRegressor(inference=None), FLEX()])
def test_a_refit_that_agrees_draws_no_warning(df, model):
    own = model.set_params(**ROLES).fit(df, "y").aggregate("dynamic").to_frame().loc[0, "estimate"]
    assert f"the model's own is {own:#.4g}." in " ".join(sensitivity(model, bounds=0).notes)


@pytest.mark.parametrize("early", [{3: 1, 5: 1, 7: 1}, {3: 3, 5: 0, 7: 1}])
@pytest.mark.parametrize(
    "model",
    [
        DiDRegressor(),
        DiDRegressor(inference="jackknife"),
        DiDRegressor(anticipation=1),
        SunAbraham(),
        CallawaySantAnna(),
    ],
)
def test_a_start_between_waves_is_served_as_if_on_the_next(df, model, early):
    on_waves = df.assign(time=4 * df["time"], cohort=4 * df["cohort"])
    between = on_waves.assign(cohort=on_waves["cohort"] - df["cohort"].map(early).fillna(0))
    for options in ({}, {"term": {0: 0.5, 4: 0.5}, "restriction": "smoothness"}):
        expected = ends(model.set_params(**ROLES).fit(on_waves, "y"), **options)
        assert ends(model.fit(between, "y"), **options) == pytest.approx(expected)


def test_starts_between_waves_in_event_studies_reports_and_on_dask(df):
    on_waves = df.assign(time=10 * df["time"], cohort=10 * df["cohort"])
    expected, study = ends(symmetric(on_waves)), symmetric(on_waves.assign(time=on_waves["time"] + 5))
    assert ends(study) == pytest.approx(expected) and ends(study, term=5) == pytest.approx(expected)
    mixed = on_waves.replace({"cohort": {50: 47}})
    on_dask = DiDRegressor(**ROLES, controls="never_treated").fit(dd.from_pandas(mixed, 2), "y")
    assert ends(on_dask) == pytest.approx(expected)
    assert "each one&#x27;s first treated wave" in report.html(DiDRegressor(**ROLES).fit(mixed, "y"))


class Median(BaseImputer):
    def fit_controls(self, controls, y):
        self.medians_ = y.groupby(controls["did_unit"]).median()

    def impute(self, rows):
        return rows["did_unit"].map(self.medians_)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"imputer": Median()}, "Median cannot measure"),
        ({"fixed_effects": ["time"]}, "unit or cohort fixed effects"),
        ({"slopes": {"unit": ["time"]}}, "restriction='smoothness'"),
    ],
)
def test_models_that_cannot_have_one_reference(df, options, message):
    with pytest.raises(ValueError, match=message):
        sensitivity(DiDRegressor(**ROLES, **options).fit(df, df["y"]))


def test_other_refusals(df):
    study = symmetric(df)
    for options in [
        *({"term": term} for term in (-1, -2, 9, 0.5, True, "att", [0, 1], {}, {0: 0}, {0: np.nan}, {0: 1, -3: 1})),
        *({"bounds": bounds} for bounds in ([], [-1], [np.inf], [np.nan], "1", [True])),
        *({"level": level} for level in (95, 0.05, "0.9")),
        {"restriction": "RM"},
        {"window": 3},
    ]:
        with pytest.raises(InputError):
            sensitivity(study, **options)
    for result, message in [
        (study.to_frame(), "from_estimates"),
        (study.contrast({0: 1}), "not by event time"),
        (symmetric(df, inference=None), "needs the covariance"),
        (TWFE(**ROLES, reference=[-1, -6]).fit(df, "y"), "several periods"),
    ]:
        with pytest.raises(InputError, match=message):
            sensitivity(result)
    with pytest.raises(NotIdentifiedError, match="No lead"):
        sensitivity(study, window=(-1, 2))
    with pytest.raises(NotIdentifiedError, match="singular"):
        sensitivity(symmetric(df.assign(state=df["unit"] % 3), cluster="state"), restriction="smoothness")
    with pytest.raises(TooLargeError):
        sensitivity(study_of(np.ones(500), np.eye(500), 250))
    with pytest.warns(FewClustersWarning, match="-6.*window="):
        sensitivity(symmetric(df[(df["cohort"] != 7) | (df["unit"] == 3)]))


# Other tools' estimates


def test_from_estimates_keeps_the_numbers_however_they_are_laid_out(df):
    study = symmetric(df)
    estimates, vcov = study.to_frame()["estimate"], study.vcov
    unknown = vcov.copy()
    unknown.loc[-1, :] = unknown.loc[:, -1] = np.nan
    for arguments in [
        (estimates, vcov),
        (estimates, unknown),
        (estimates.drop(-1), vcov),
        (estimates[::-1].to_dict(), vcov.to_numpy()[::-1, ::-1].tolist()),
        (estimates.set_axis(estimates.index.astype(float))[::-1], vcov),
        (estimates, pd.DataFrame(vcov.to_numpy())),
    ]:
        brought = Effects.from_estimates(*arguments)
        kept = brought.to_frame().index
        pd.testing.assert_frame_equal(brought.to_frame().iloc[:, :6], study.to_frame().loc[kept].iloc[:, :6])
        assert brought.vcov.to_numpy() == pytest.approx(vcov.loc[kept, kept].to_numpy())
        assert ends(brought) == pytest.approx(ends(study))
    assert brought.wald_test([-3, -2]) == pytest.approx(study.wald_test([-3, -2]))
    assert "clusters." not in repr(brought) and "lusters" not in repr(report.table([brought])) and brought.plot()


@pytest.mark.parametrize(
    ("times", "options", "reference"),
    [
        ([-3, -2, 0, 1], {}, -1),
        ([-6, -4, 0, 2], {}, -2),
        ([-4, -3, -1, 0], {}, -2),
        ([-2, -1, 1, 2], {}, 0),
        ([-9, -3, -1, 0], {"reference": -2}, -2),
    ],
)
def test_from_estimates_finds_the_reference(times, options, reference):
    study = Effects.from_estimates(pd.Series(1.0, times), np.eye(4), **options)
    assert f"measured from {reference}." in " ".join(sensitivity(study, term=times[-1]).notes)


def test_from_estimates_refuses_what_it_cannot_read():
    good, eye = pd.Series([0.1, 1.0], [-2, 0]), np.eye(2)
    for arguments, message in [
        (([0.1, 1.0], eye), "Series"),
        ((good.set_axis(["lead2", "lag0"]), eye), "whole event times"),
        ((good.set_axis([0, 0]), eye), "more than once"),
        ((good * np.nan, eye), "not finite"),
        ((good.map({0.1: "a", 1.0: "b"}), eye), "numbers"),
        ((good, [1, 1]), "Standard errors alone"),
        ((good, pd.DataFrame(eye, ["a", "b"], ["a", "b"])), "Relabel"),
        ((good, [[1, 0.5], [0, 1]]), "symmetric"),
        ((good, [[1, 2], [2, 1]]), "semi-definite"),
        ((good, -eye), "negative variance"),
    ]:
        with pytest.raises(InputError, match=message):
            Effects.from_estimates(*arguments)
    with pytest.raises(InputError, match="exactly zero"):
        Effects.from_estimates(good, eye, reference=-2)
    with pytest.raises(InputError, match="reference="):
        sensitivity(Effects.from_estimates(pd.Series(1.0, [-2, -1, 0]), np.eye(3)))


def test_the_report_has_the_analysis_or_says_why_not(df):
    model = DiDRegressor(**ROLES).fit(df, df["y"] + 3 * df["treated"])
    page, first = report.html(model), sensitivity(model)
    average = sensitivity(model, term=dict.fromkeys(range(4), 0.25))
    for subject, found in (("first treated period", first), ("first 4 periods", average)):
        assert f"{subject} can be told from none up to a multiple of {found.breakdown:.2g}," in page
    low, high = first.to_frame().loc[1]
    assert f"<td>1</td><td>{low:.2f} to {high:.2f}</td>" in page and "refitted" in page
    page = report.html(DiDRegressor(**ROLES, imputer=Median(), inference=None).fit(df, "y"))
    assert "could not be worked out. This Median cannot measure" in page
