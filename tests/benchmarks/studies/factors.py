"""Bias and coverage where trends are not parallel, and of placebo intervals."""

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from workloads import ROLES

from skdid import DiDRegressor, FactorImputer, MatrixCompletionImputer, SyntheticImputer
from skdid.model_selection import BacktestSplit, neg_effect_error
from studies.methods import simulate
from studies.tools import coverage, interval, repeat, row

IMPUTERS = {
    "factor": FactorImputer(),
    "two-way": None,
    "synthetic": SyntheticImputer(),
    "matrix completion": MatrixCompletionImputer(),
}
CANDIDATES = {"two-way": None, "synthetic": SyntheticImputer()} | {
    f"{k} factors": FactorImputer(k) for k in range(1, 5)
}
DESIGNS = {
    "2 treated": {"n_treated": 2},
    "9 treated": {"n_treated": 9},
    "10 treated": {"n_treated": 10},
    "3 treated, 15 controls, 20 periods": {"n_treated": 3, "n_controls": 15, "n_periods": 20},
    "1 treated, autocorrelation 0.7": {"n_treated": 1, "persistence": 0.7},
    "5 treated, autocorrelation 0.7": {"n_treated": 5, "persistence": 0.7},
    "20 treated, autocorrelation 0.7": {"persistence": 0.7},
    "5 treated, twice as noisy": {"n_treated": 5, "noisier": 2},
    "1 treated, twice as noisy": {"n_treated": 1, "noisier": 2},
}
LINEAR_DESIGNS = {
    "50 clusters, 1 treated": {"treated": 1},
    "10 clusters, 1 treated": {"clusters": 10, "treated": 1},
    "Unequal sizes, 1 treated": {"treated": 1, "sizes": True},
    "Unequal weights, 3 treated": {"treated": 3, "weights": True},
}


def factors(seed, n_treated=20, n_controls=80, n_periods=40, persistence=0.0, noisier=1):
    """Two latent factors, on which adopters load more heavily. The effect is 1."""
    rng = np.random.default_rng(seed)
    cohort = np.r_[np.resize([n_periods - 9, n_periods - 4], n_treated), np.zeros(n_controls, int)]
    paths = np.array([np.linspace(-2, 2, n_periods), np.sin(np.arange(n_periods) / 2)])
    paths += rng.normal(0, 0.5, paths.shape)
    loadings = rng.normal(size=(len(cohort), 2)) + 0.7 * (cohort > 0)[:, None]
    levels, noise = rng.normal(size=(len(cohort), 1)), rng.normal(size=(len(cohort), n_periods))
    for period in range(1, n_periods):
        noise[:, period] = persistence * noise[:, period - 1] + (1 - persistence**2) ** 0.5 * noise[:, period]
    noise[cohort > 0] *= noisier
    unit, time = (axis.ravel() for axis in np.indices(noise.shape))
    df = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohort[unit]})
    return df.assign(y=(levels + loadings @ paths + noise).ravel() + df["cohort"].between(1, df["time"]))


def run(seed, imputer, design):
    df = factors(seed, **design)
    effects = DiDRegressor(**ROLES, imputer=imputer).fit(df, df["y"]).effects_
    return {"result": (*interval(effects, 1), "placebo" in effects.notes[0])}


def report(names, runs, imputer, design):
    covered, width, error, by_placebo = repeat(runs, run, imputer, design)["result"].T
    bias = f"{error.mean():.2f} ± {error.std() / runs**0.5:.2f}"
    row(*names, bias, f"{error.std():.2f}", coverage(covered), f"{width.mean():.2f}", f"{by_placebo.mean():.0%}")


def imputers(runs=200):
    row("Imputer", "Treated", "Bias", "SD", "Coverage", "Width", "By placebo")
    for name, imputer in IMPUTERS.items():
        for n_treated in (1, 5, 20):
            report((name, n_treated), runs, imputer, {"n_treated": n_treated})


def designs(runs=200):
    row("Design", "Bias", "SD", "Coverage", "Width", "By placebo")
    for name, design in DESIGNS.items():
        report((name,), runs, FactorImputer(), design)


def linear_run(seed, design):
    df, truth = simulate(seed, **design)
    models = {name: DiDRegressor(**ROLES, weights="w", inference=name) for name in ("gmm", "placebo")}
    return {name: interval(model.fit(df, df["y"]).effects_, truth) for name, model in models.items()}


def linear(runs=400):
    row("Design", "gmm", "placebo")
    for name, design in LINEAR_DESIGNS.items():
        row(name, *(f"{coverage(x[:, 0])} ({x[:, 1].mean():.2f})" for x in repeat(runs, linear_run, design).values()))


def search_run(seed):
    df, grid = factors(seed), {"imputer": list(CANDIDATES.values())}
    search = GridSearchCV(DiDRegressor(**ROLES), grid, cv=BacktestSplit(**ROLES), scoring=neg_effect_error)
    return {"result": (*interval(search.fit(df, df["y"]).best_estimator_.effects_, 1), search.best_index_)}


def searches(runs=200):
    covered, _, error, chosen = repeat(runs, search_run)["result"].T
    row(*CANDIDATES, "Bias", "Coverage")
    row(*np.bincount(chosen.astype(int), minlength=len(CANDIDATES)), f"{error.mean():.2f}", coverage(covered))


STUDIES = {"factors": imputers, "factor_designs": designs, "factor_search": searches, "placebo": linear}
