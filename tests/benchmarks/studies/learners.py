"""Coverage with learners. The effect is 1 in every design but the daily one."""

import time

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from workloads import ROLES, nonlinear

from skdid import CrossFitImputer, DiDRegressor
from studies.tools import coverage, interval, repeat, row


def as_rows(untreated, cohort, **columns):
    """Tables of units by periods, or values by unit, as rows."""
    unit, period = (axis.ravel() for axis in np.indices(untreated.shape))
    rows = pd.DataFrame({"unit": unit, "time": period + 1, "cohort": cohort[unit]})
    rows = rows.assign(**{name: x.ravel() if x.ndim == 2 else x[unit] for name, x in columns.items()})
    return rows.assign(y=untreated.ravel() + rows["cohort"].between(1, rows["time"]))


def autoregression(rng, shape, rho, spread):
    values = rng.normal(0, spread, shape)
    for period in range(1, shape[1]):
        values[:, period] = rho * values[:, period - 1] + np.sqrt(1 - rho**2) * values[:, period]
    return values


def adopt(rng, index, dates):
    return np.where(rng.random(len(index)) < expit(index), rng.choice(dates, len(index)), 0)


def unbalanced(seed, n_units=800):
    """A covariate that drifts in adopters and acts nonlinearly; late entry, a fifth of rows missing, and weights."""
    rng, periods = np.random.default_rng(seed), np.arange(8)
    z = rng.normal(size=n_units)
    cohort = adopt(rng, 1.2 * (z > 0.3) - 0.7, [5, 7])
    x = autoregression(rng, (n_units, 8), 0.7, 1.0) + 0.12 * np.outer(cohort > 0, periods)
    untreated = 1.5 * np.tanh(x) + np.outer(0.25 * (z > 0.3), periods) + autoregression(rng, x.shape, 0.4, 1.0)
    rows = as_rows(untreated + z[:, None], cohort, z=z, x=x, w=rng.uniform(0.5, 2, n_units))
    is_seen = (rng.random(len(rows)) > 0.2) & (rows["time"] >= rng.integers(1, 4, n_units)[rows["unit"]])
    return rows[is_seen], ["z", "x"], {"weights": "w"}


def cross_sections(seed, n_states=80, n_rows=24_000):
    """People in states. Adopting states age faster, and a trait of the state bends its trend."""
    rng = np.random.default_rng(seed)
    trait = rng.uniform(-1.5, 1.5, n_states)
    cohort = adopt(rng, 0.8 * trait, [4, 6])
    state, period = rng.choice(n_states, n_rows, p=rng.dirichlet(np.full(n_states, 8))), rng.integers(1, 9, n_rows)
    rows = pd.DataFrame({"unit": state, "time": period, "cohort": cohort[state], "trait": trait[state]})
    rows["age"] = rng.normal(size=n_rows) + 0.06 * period * (rows["cohort"] > 0)
    rows["urban"] = rng.random(n_rows) < expit(rows["trait"])
    untreated = (
        0.05 * np.exp(rows["trait"]) * period + 0.8 * rows["age"] + 0.5 * rows["urban"] + rng.normal(size=n_rows)
    )
    untreated += autoregression(rng, (n_states, 9), 0.5, 0.2)[state, period] + rng.normal(size=n_states)[state]
    return rows.assign(y=untreated + rows["cohort"].between(1, period)), ["trait", "age", "urban"], {}


def clustered(seed, n_clusters=80):
    """Clusters of 4 to 20 units adopt together and share shocks. Trends depend on a trait of each."""
    rng = np.random.default_rng(seed)
    state = np.repeat(np.arange(n_clusters), rng.integers(4, 21, n_clusters))
    trait = rng.uniform(-1.5, 1.5, n_clusters)
    cohort, z = adopt(rng, 0.8 * trait, [4, 6])[state], rng.normal(size=len(state)) + 0.6 * trait[state]
    trend = np.outer(0.2 * np.maximum(z, 0) + 0.1 * np.sin(1.5 * trait[state]), np.arange(8))
    noise = autoregression(rng, (n_clusters, 8), 0.6, 0.4)[state] + rng.normal(size=trend.shape)
    return as_rows(trend + noise, cohort, z=z, trait=trait[state], state=state), ["z", "trait"], {"cluster": "state"}


DESIGNS = {
    "nonlinear, 500 units": lambda seed: (nonlinear(seed, 500), ["z1", "z2"], {}),
    "cross-sections": cross_sections,
    "clustered": clustered,
    "unbalanced": unbalanced,
    "nonlinear, 4,000 units": lambda seed: (nonlinear(seed), ["z1", "z2"], {}),
}


def boosted(seed, covariates, inference="auto", roles=ROLES, **options):
    imputer = CrossFitImputer(HistGradientBoostingRegressor(), covariates, random_state=seed, **options)
    return DiDRegressor(**roles, imputer=imputer, inference=inference)


def boosting_run(seed, design):
    df, covariates, options = DESIGNS[design](seed)
    model = boosted(seed, covariates, **options).fit(df, df["y"])
    lags = model.aggregate("dynamic").to_frame().loc[0:]
    return {
        "att": interval(model.effects_, 1),
        "error": model.effects_.to_frame()["std_error"].item(),
        "lags": ((lags["conf_low"] <= 1) & (lags["conf_high"] >= 1)).to_numpy(),
        "two-way": DiDRegressor(**ROLES).fit(df, df["y"]).att_ - 1,
    }


def boosting(runs=200):
    row("Design", "Two-way bias", "Bias", "Spread", "Standard error", "Coverage", "Lowest of the lags")
    for design in DESIGNS:
        found = repeat(runs, boosting_run, design)
        covered, _, errors = found["att"].T
        figures = (found["two-way"].mean(), errors.mean(), errors.std(), found["error"].mean())
        row(design, *(f"{x:.3f}" for x in figures), coverage(covered), f"{100 * found['lags'].mean(axis=0).min():.1f}")


def cost_run(seed, n_units):
    df, found = nonlinear(seed, n_units), {}
    for name, model in {
        "plain": boosted(seed, ["z1", "z2"], None, propensity=None),
        "auto": boosted(seed, ["z1", "z2"]),
    }.items():
        start = time.process_time()
        bias = model.fit(df, df["y"]).effects_.to_frame()["estimate"].item() - 1
        found[name] = time.process_time() - start, bias
    return found


def boosting_cost(runs=200):
    row("Units", "Uncorrected: CPU s", "Bias", "Corrected, with interval: CPU s", "Bias", "Ratio")
    for n_units in (500, 4_000):
        plain, auto = (x.mean(axis=0) for x in repeat(runs, cost_run, n_units).values())
        row(n_units, *(f"{x:.3f}" for x in (*plain, *auto)), f"{auto[0] / plain[0]:.2f}")


def daily(seed):
    """Two years of log revenue in 60 stores, each with its own seasons and weekdays. The effect is 0.05."""
    rng, days = np.random.default_rng(seed), np.arange(731)
    cohort = np.resize([0, 430, 494, 563, 627], 60)
    season = rng.uniform(0, 0.3, (60, 1)) * np.sin(2 * np.pi * days / 365.25 + rng.normal(0, 0.8, (60, 1)))
    size = rng.normal(8.5, 0.6, 60)
    untreated = (
        size[:, None] + season + rng.normal(0, 0.1, (60, 7))[:, days % 7] + autoregression(rng, season.shape, 0.5, 0.07)
    )
    rows = as_rows(untreated, cohort, size=size)
    rows["y"] -= 0.95 * rows["cohort"].between(1, rows["time"])
    return rows.assign(weekday=rows["time"] % 7, day=rows["time"] % 365)


def daily_run(seed):
    df, covariates = daily(seed), ["size", "weekday", "day"]
    models = {
        "two-way": DiDRegressor(**ROLES),
        "boosting": boosted(seed, covariates, cv=3),
        "boosting, consecutive, uncorrected": boosted(
            seed, covariates, None, cv=3, changes="consecutive", propensity=None
        ),
    }
    frames = {name: model.fit(df, df["y"]).effects_.to_frame().iloc[0] for name, model in models.items()}
    return {name: (x["estimate"], x.get("conf_low", np.nan), x.get("conf_high", np.nan)) for name, x in frames.items()}


def long_panels(runs=30):
    row("Model", "Lowest", "Highest", "Root mean squared error", "Coverage")
    for name, found in repeat(runs, daily_run).items():
        estimate, low, high = found.T
        figures = estimate.min(), estimate.max(), np.sqrt(np.mean((estimate - 0.05) ** 2))
        row(
            name,
            *(f"{x:.3f}" for x in figures),
            "" if np.isnan(low).all() else coverage((low <= 0.05) & (high >= 0.05)),
        )


STUDIES = {"boosting": boosting, "boosting_cost": boosting_cost, "long_panels": long_panels}
