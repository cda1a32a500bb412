"""``HistoryImputer``: each step against dense formulas, its errors against refits, and what it does to real panels."""

import runpy

import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same
from reference import SHARED
from scipy.linalg import block_diag, toeplitz
from scipy.stats import ttest_ind

from skdid import DiDRegressor, ExitAggregator, GroupAggregator, HistoryImputer, RegressionAggregator, _limits
from skdid._effects.effects import records_of
from skdid._imputers.history import influence, kriging, paths, ridge, variogram
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, InputError, SpecificationWarning, TooLargeError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SPELLS = {"unit": "unit", "time": "time", "treatment": "treated"}


def persistent(seed=0, n_units=60, n_periods=10, cohorts=(0, 0, 6, 8), rho=0.7, tilt=0.0):
    """AR(1) noise and a factor, on which adopters load more by ``tilt``. There is no effect."""
    rng, cohort = np.random.default_rng(seed), np.resize(cohorts, n_units)
    y = rng.normal(size=(n_units, n_periods))
    for period in range(1, n_periods):
        y[:, period] += rho * y[:, period - 1]
    if tilt:
        y += np.outer(rng.normal(size=n_units) + tilt * (cohort > 0), 3 * np.sin(np.arange(n_periods)))
    unit, period = np.indices(y.shape).reshape(2, -1)
    df = pd.DataFrame({"unit": unit, "time": period + 1, "cohort": cohort[unit], "y": y.ravel() + 20 + unit % 5})
    df["treated"], df["size"] = df["cohort"].between(1, df["time"]), rng.normal(size=n_units)[unit]
    return df.assign(x=rng.normal(size=len(df)) / 4 + df["treated"], kind=rng.choice(list("abc"), len(df)))


def fit(df, y="y", roles=ROLES, **options):
    return DiDRegressor(**roles, imputer=HistoryImputer(), **options).fit(df, y)


def with_variogram(monkeypatch, rho):
    monkeypatch.setattr(paths, "fit_variogram", lambda table, *_: 1 - rho ** np.arange(table.shape[1]))
    monkeypatch.setattr(paths, "donor_sets", lambda *_: [])


def awkward():
    """Gaps, spells that end, and weights by unit."""
    df = persistent(n_units=24).sample(frac=0.85, random_state=0)
    return df.assign(treated=df["treated"] & (df["time"] < df["cohort"] + 2), w=1 + df["unit"] % 3)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.EventTimeWarning")
@pytest.mark.parametrize("by_cell", [False, True])
def test_with_white_noise_it_is_the_two_way_model_and_has_its_scores(monkeypatch, by_cell):
    """With weights that vary by cell, the scores take each period's mean share for every unit's own."""
    with_variogram(monkeypatch, 0.0)
    monkeypatch.setattr("skdid._inference.analytic.small_sample.MAX_LEVERAGE", 0.0)
    monkeypatch.setattr(influence, "MAX_LEVERAGE", 0.0)
    df = awkward()
    if by_cell:
        df = pd.concat([df, df[::3].assign(y=df["y"] + df["size"])]).assign(w=lambda d: d["w"] * 1.5 ** -d["time"])
    options = {"weights": "w", "covariates": ["x", "kind"], "inference": "gmm"}
    history, two_way = fit(df, roles=SPELLS, **options), DiDRegressor(**SPELLS, **options).fit(df, "y")
    pd.testing.assert_series_equal(history.coef_, two_way.coef_)
    for by in ("att", "cohort_time", RegressionAggregator(["did_treated", "size"], rows="treated")):
        found, wanted = (model.aggregate(by).to_frame()[["estimate", "std_error"]] for model in (history, two_way))
        np.testing.assert_allclose(found["estimate"], wanted["estimate"], rtol=1e-7)
        np.testing.assert_allclose(found["std_error"], wanted["std_error"], rtol=0.1 if by_cell else 1e-7)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.EventTimeWarning")
@pytest.mark.parametrize("batch", [1, 10**6])
def test_predictions_and_time_weights_are_those_of_dense_generalised_least_squares(monkeypatch, batch):
    with_variogram(monkeypatch, 0.6)
    monkeypatch.setattr(kriging, "_BATCH_ENTRIES", batch)
    df = awkward().sort_values(["unit", "time"])
    covariance = block_diag(
        *(
            0.6 ** np.abs(rows[["time"]].to_numpy() - rows["time"].to_numpy()) / rows["w"].iloc[0]
            for _, rows in df.groupby("unit")
        )
    )
    X, on = pd.get_dummies(df[["unit", "time"]].astype(str)).to_numpy(float), df["treated"].to_numpy()
    precision = np.linalg.inv(covariance[~on][:, ~on])
    to_effects = np.linalg.pinv(X[~on].T @ precision @ X[~on], rcond=1e-10) @ X[~on].T @ precision
    to_y0 = X[on] @ to_effects + covariance[on][:, ~on] @ precision @ (np.eye((~on).sum()) - X[~on] @ to_effects)
    model = fit(df, roles=SPELLS, weights="w")
    np.testing.assert_allclose(model.predict_counterfactual(df)[on], to_y0 @ df["y"][~on])
    np.testing.assert_allclose(model.imputer_.time_weights_.sum(), 1)


def test_the_variogram_of_known_processes_is_recovered():
    rng, lag = np.random.default_rng(0), np.arange(12)
    table = rng.normal(size=(40_000, 12)).cumsum(axis=1) + 2 * rng.normal(size=(40_000, 12))
    observed = rng.random(table.shape) < 0.7
    found = variogram.fit_variogram(table * observed, observed, np.ones(len(table)))
    np.testing.assert_allclose(found[1:] / found[1], (4 + lag[1:] / 2) / 4.5, rtol=0.02)
    white = variogram.whitening(found, np.ones(12))
    np.testing.assert_allclose(white @ -toeplitz(found) @ white.T, np.eye(11), atol=1e-9)


@pytest.mark.parametrize(("n_donors", "n_periods"), [(30, 7), (8, 14)])
def test_one_factorisation_holds_every_ridge_regression_and_its_leave_one_out_errors(monkeypatch, n_donors, n_periods):
    monkeypatch.setattr(ridge, "DECAY", 0.0)
    monkeypatch.setattr(ridge, "choose_penalty", lambda *_: 3 / ridge.UNDERSMOOTH)
    monkeypatch.setattr(ridge, "precision_weights", lambda _, weights: weights.copy())
    table, first = np.random.default_rng(0).normal(size=(n_donors, n_periods)), np.diff(np.eye(n_periods), axis=0)
    donors = ridge.Donors(np.arange(n_donors), slice(0, n_periods - 1), np.ones(n_donors))
    found, changes = ridge.Ridge.fit(table, first, donors, 3, np.ones(n_periods)), np.diff(table - table.mean(axis=0))
    scale, penalty = found.whitening.diagonal(1), 3 * np.mean(changes**2)
    errors = (table - table.mean(axis=0)) @ found.whitening.T

    def residuals(period, rows):
        X = np.c_[np.ones(n_donors), changes[:, :period]]
        gram = X[rows].T @ X[rows] + np.diag([0] + [penalty] * period)
        return changes[:, period] - X @ np.linalg.solve(gram, X[rows].T @ changes[rows, period])

    for period in range(n_periods - 1):
        left_out = [residuals(period, np.arange(n_donors) != unit)[unit] for unit in range(n_donors)]
        np.testing.assert_allclose(errors[:, period] / scale[period], residuals(period, slice(None)))
        np.testing.assert_allclose((errors + found.corrections)[:, period] / scale[period], left_out)


def test_the_penalty_is_large_for_noise_and_small_for_signal():
    rng = np.random.default_rng(0)
    history, noise, weights = rng.normal(size=(200, 20)), rng.normal(size=(200, 3)), np.ones(200)
    assert ridge.choose_penalty(history, noise, weights) > 2_000
    assert ridge.choose_penalty(history, noise + history[:, :3] * 3, weights) < 20


@pytest.mark.parametrize(("rho", "wanted"), [(0.0, [0.2] * 5), (1.0, [0, 0, 0, 0, 1])])
def test_the_time_weights_tend_to_the_best_ones(rho, wanted):
    weights = fit(persistent(0, 30_000, 8, (0, 0, 6), rho)).imputer_.time_weights_
    assert weights.index.tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(weights[6], wanted, atol=0.03)


def test_the_time_weights_give_the_estimate():
    df = persistent(cohorts=(0, 0, 7))
    model, means = fit(df), df.pivot_table("y", "time", "cohort")
    gaps = means[7] - means[0]
    assert model.att_ == pytest.approx(gaps.loc[7:].mean() - gaps.loc[:6] @ model.imputer_.time_weights_[7])
    assert model.imputer_.plot_time_weights().get_ylabel() == "Time weight"


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize(
    ("design", "options"),
    [({"tilt": 1.5}, {}), ({}, {"covariates": ["x", "kind"]}), ({"cohorts": (5, 5, 7, 7, 9, 10), "tilt": 1.0}, {})],
    ids=["imbalance", "covariates", "none never treated"],
)
def test_each_clusters_score_is_close_to_its_change_in_the_jackknife(design, options):
    df = persistent(n_units=120, **design)
    models = [fit(df, inference=method, **options) for method in ("gmm", "jackknife")]
    line, groups = RegressionAggregator(["did_treated", "size"], rows="treated"), GroupAggregator("kind")
    for by, more in [("att", {"scale": "percent"}), ("dynamic", {"window": (-3, 2)}), (line, {}), (groups, {})]:
        scores, changes = (records_of(model.aggregate(by, **more))[1].root for model in models)
        assert (np.linalg.norm(scores + changes, axis=0) < 0.3 * np.linalg.norm(changes, axis=0)).all(), by


def test_chunks_of_groups_give_the_same_errors(monkeypatch, calls):
    model, chunks = fit(persistent(n_units=600)), calls(influence, "unit_influences")
    whole = model.aggregate("dynamic")
    monkeypatch.setattr(influence, "_CHUNK_GROUPS", 2)
    monkeypatch.setattr(influence, "_CACHE_ENTRIES", 1)
    assert_same(model.aggregate("dynamic"), whole)
    assert len(chunks) == 1 + 10


def test_no_level_order_label_or_treated_outcome_matters():
    df = persistent().sample(frac=0.9, random_state=0).assign(w=lambda d: 1 + d["unit"] % 3)
    wanted = fit(df, weights="w")
    moved = df.assign(y=df["y"] + 100 * df["size"] + df["time"] ** 2, unit=-df["unit"], w=df["w"] / 7)[::-1]
    assert_same(fit(moved, weights="w").aggregate("dynamic"), wanted.aggregate("dynamic"), 1e-6)
    changed = fit(df, df["y"] + 9 * df["x"] * df["treated"], weights="w")
    np.testing.assert_allclose(changed.predict_counterfactual(df), wanted.predict_counterfactual(df))


@pytest.mark.parametrize("rho", [0.0, 1.0])
@pytest.mark.parametrize("units", [[2], range(60)], ids=["one cell", "a whole period"])
def test_a_cell_of_almost_no_weight_hardly_counts(rho, units):
    df = persistent(rho=rho)
    cell = df["unit"].isin(units) & (df["time"] == 5)
    df = df.assign(w=np.where(cell, 1e-9, 1.0))
    assert fit(df, df["y"] + 100 * cell * df["size"], weights="w").att_ == pytest.approx(
        fit(df, weights="w").att_, abs=1e-3
    )


def test_cells_of_very_unequal_sizes_cost_no_precision():
    errors = []
    for seed in range(20):
        df = persistent(seed, rho=0).assign(n=np.exp(1.5 * np.random.default_rng(-seed % 99).normal(size=600)))
        y = (df["y"] - 20 - df["unit"] % 5).sample(frac=1, random_state=seed).to_numpy() / df["n"] ** 0.5
        errors.append([fit(df, y, weights="n").att_, DiDRegressor(**ROLES, weights="n").fit(df, y).att_])
    history, two_way = np.linalg.norm(errors, axis=0)
    assert history < 1.1 * two_way


def test_cross_sections_are_their_weighted_cell_means():
    people = pd.concat([persistent(seed) for seed in range(3)]).sample(frac=0.9, random_state=0).reset_index()
    cells = people.groupby(["unit", "time", "cohort"])["y"].agg(["mean", "size"]).reset_index()
    found, wanted = (
        model.effects_.to_frame().iloc[0, :2] for model in (fit(people), fit(cells, "mean", weights="size"))
    )
    np.testing.assert_allclose(found, wanted)


def test_a_lead_is_out_of_sample(monkeypatch):
    monkeypatch.setattr(paths, "fit_variogram", lambda table, *_: np.arange(table.shape[1]) ** 0.5)
    df = persistent(cohorts=(0, 6))
    bumped = df["y"] + 5 * (df["cohort"] - df["time"] == 2)
    before, after = (fit(df, y).aggregate("dynamic") for y in ("y", bumped))
    change = after.to_frame()["estimate"] - before.to_frame()["estimate"]
    np.testing.assert_allclose(change.loc[:-2], [0, 0, 0, 5], atol=0.005)
    assert "Out-of-sample leads (-5 to -1)" in repr(after) and "one period ahead" in repr(after)


def test_a_donors_forecast_leaves_the_donor_out(monkeypatch):
    monkeypatch.setattr(paths, "fit_variogram", lambda table, *_: 1.0 * np.arange(table.shape[1]))
    monkeypatch.setattr(ridge, "choose_penalty", lambda *_: 4.0)
    df = persistent(0, 30, 40, (0, 0, 30))
    cell = (df["unit"] == 0) & (df["time"] == 40)
    before, after = (fit(df, y).predict_counterfactual(df)[cell] for y in ("y", df["y"] + cell))
    assert after == pytest.approx(before, abs=0.1)


def test_with_two_periods_it_is_welchs_test_of_the_changes():
    df = persistent(0, 18, 2, (0, 0, 2))
    changes, found = df.groupby("unit")["y"].diff().dropna(), fit(df).effects_.to_frame().iloc[0]
    wanted = ttest_ind(changes[df["cohort"] > 0], changes[df["cohort"] == 0], equal_var=False)
    np.testing.assert_allclose(found[["conf_low", "conf_high"]].to_numpy(float), wanted.confidence_interval())


@pytest.mark.parametrize("number", range(2))
def test_the_variogram_of_autocorrelated_changes_is_the_variance_of_their_sum(number):
    variances = [toeplitz(variogram.OF_CHANGES[number] ** np.arange(lag)).sum() for lag in range(1, 9)]
    shape = variogram.shapes(9)[6 + number]
    np.testing.assert_allclose(shape[1:] / shape[1], variances)


def test_a_single_earlier_period_is_the_reference():
    df = make_panel(40, 2, cohorts=(0, 2), random_state=0)
    assert "The reference (-1)" in repr(fit(df).aggregate("dynamic"))
    assert fit(df).att_ == pytest.approx(DiDRegressor(**ROLES).fit(df, "y").att_)


def test_anticipation_and_carryover_leave_the_fit():
    df = persistent(cohorts=(0, 0, 5)).assign(treated=lambda d: d["treated"] & (d["time"] < 7))
    touched = df["y"] + 4 * ((df["cohort"] > 0) & df["time"].isin([4, 7]))
    plain, moved = (fit(df, y, SPELLS, anticipation=1, carryover=1) for y in ("y", touched))
    assert moved.att_ == pytest.approx(plain.att_)
    first, second = (model.aggregate(ExitAggregator()).to_frame()["estimate"] for model in (plain, moved))
    assert (second - first).max() == pytest.approx(4)


def test_few_never_treated_units_are_joined_by_later_adopters():
    last = np.repeat([19, 15, 12, 9, 4], [3, 3, 4, 4, 20])
    sets = ridge.donor_sets(last, np.ones(len(last)))
    assert [(len(own.units), own.rows) for own in sets] == [(6, slice(9, 15)), (14, slice(4, 9)), (34, slice(0, 4))]
    with pytest.warns(DroppedRowsWarning):
        assert "by persistence, for lack of donors" in fit(persistent(n_units=4, cohorts=(4, 6, 8, 9))).summary()


def test_exact_trends_are_carried_forward_under_any_weights():
    df = persistent(n_units=300, cohorts=(0, 0, 8))
    model = fit(df.assign(w=1.5 ** df["time"]), df["size"] * df["time"], weights="w")
    assert model.predict_counterfactual(df)[df["treated"]] == pytest.approx(
        (df["size"] * df["time"])[df["treated"]], abs=0.05
    )


def test_a_yearly_cycle_is_carried_forward():
    df, rng = persistent(0, 12, 120, (0, 100), rho=0), np.random.default_rng(0)
    df["y"] += 10 * np.sin(2 * np.pi * df["time"] / 52.18 + rng.uniform(0, 6, 12)[df["unit"]])
    assert (df["y"] - fit(df).predict_counterfactual(df))[df["treated"]].std() < 1.5


@pytest.mark.parametrize("design", [{"rho": 0.0}, {"rho": 1.0, "n_units": 16}, {"tilt": 0.5, "n_periods": 14}], ids=str)
def test_intervals_cover_for_adopters_of_any_level(design):
    frames = (persistent(seed, **design) for seed in range(150))
    found = pd.concat(fit(df, df["y"] + 10 * (df["cohort"] > 0)).effects_.to_frame() for df in frames)
    assert 0.91 <= (found["p_value"] > 0.05).mean() <= 0.995


def test_the_errors_of_clusters_of_many_units_allow_for_their_leverage():
    df = persistent(n_units=96, n_periods=14, cohorts=(0, 0, 9, 11), rho=0).assign(state=lambda d: d["unit"] % 16)
    df["y"] += 2 * np.random.default_rng(0).normal(size=(16, 15))[df["state"], df["time"]]
    model = fit(df, cluster="state")
    factors = influence._inflation(model.imputer_._model().weights, np.arange(96) % 16)
    assert (factors[np.arange(96) % 4 < 2] > 1.1).all() and (factors[np.arange(96) % 4 >= 2] < 1.1).all()


def test_refusals_and_cautions_give_a_way_out(monkeypatch):
    df = persistent()
    with pytest.raises(InputError, match="hold whole units.*Cluster by the unit"):
        fit(df, cluster=["unit", "time"])
    with pytest.warns(SpecificationWarning, match="absorb 'size'.*Drop it"):
        assert_same(fit(df, covariates=["size"]).effects_, fit(df).effects_)
    for limit in ("MAX_GAP_WORK", "MAX_HISTORY_PERIODS"):
        with monkeypatch.context() as patch, pytest.raises(TooLargeError, match="coarser.*FixedEffectImputer"):
            patch.setattr(_limits, limit, 9)
            fit(df)


@pytest.mark.parametrize("imputer", [HistoryImputer(), "auto"], ids=str)
@pytest.mark.parametrize("panel", ["country_gdp", "market_sales"])
def test_it_more_than_halves_the_error_on_persistent_real_panels(shared, panel, imputer):
    source = runpy.run_path(SHARED / "real_panels.py")
    frames = [source["rollout"](source["load"](panel), seed, source["ASSIGNMENTS"][seed % 3]) for seed in range(9)]
    errors = [[DiDRegressor(**ROLES, imputer=own).fit(df, "y").att_ for df in frames] for own in (imputer, None)]
    assert np.linalg.norm(errors[0]) < 0.5 * np.linalg.norm(errors[1])
