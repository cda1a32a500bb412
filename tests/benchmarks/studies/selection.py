"""Choosing covariates and models, and what the intervals are worth afterwards. The effect is 1."""

import numpy as np
from sklearn.model_selection import GridSearchCV
from workloads import ROLES

from skdid import DiDRegressor
from skdid.datasets import make_panel
from skdid.model_selection import BacktestSplit, CovariateSelectorCV, PlaceboSplit, neg_effect_error
from studies.tools import coverage, interval, repeat, report_models, row


def selection_run(seed):
    """A confounder weak enough to be missed often, beside three noise columns."""
    rng, df = np.random.default_rng(seed), make_panel(60, 6, cohorts=(0, 3, 5), effect=1.0, random_state=seed)
    columns = {f"x{j}": rng.normal(size=len(df)) + (j == 0) * 0.4 * df["time"] * (df["cohort"] > 0) for j in range(4)}
    df = df.assign(**columns, y=df["y"] + 0.2 * columns["x0"])
    models = {
        "all four covariates": DiDRegressor(**ROLES, covariates=list(columns)),
        "selected": CovariateSelectorCV(DiDRegressor(**ROLES), list(columns), cv=3),
        "by prediction alone": CovariateSelectorCV(DiDRegressor(**ROLES), list(columns), cv=3, keep_imbalanced=False),
    }
    return {name: interval(model.fit(df, df["y"]).effects_, 1) for name, model in models.items()}


def search_run(seed, drift):
    """Adopters drift from the rest by this much a period, under noise of 1. Unit trends are unbiased."""
    df, trends = make_panel(1_000, 16, cohorts=(0, 9, 12), effect=1.0, random_state=seed), {"unit": ["time"]}
    y, found = df["y"] + drift * df["time"] * (df["cohort"] > 0), {}
    ways = {"BacktestSplit, neg_effect_error": {"cv": BacktestSplit(**ROLES), "scoring": neg_effect_error}}
    if drift == 0.05:
        ways["PlaceboSplit, R²"] = {"cv": PlaceboSplit(3, **ROLES, random_state=seed)}
    for name, options in ways.items():
        search = GridSearchCV(DiDRegressor(**ROLES), {"slopes": [None, trends]}, error_score="raise", **options)
        found[name] = search.fit(df, y).best_index_, *interval(search.best_estimator_.effects_, 1)
    return found


def search(runs=200):
    row("Drift", "Search", "Picks unit trends, %", "Coverage", "Width", "Bias")
    for drift in (0.05, 0.0, 0.02):
        for name, found in repeat(runs, search_run, drift).items():
            picks, covered, width, bias = found.T
            row(
                drift, name, f"{100 * picks.mean():.1f}", coverage(covered), f"{width.mean():.2f}", f"{bias.mean():.3f}"
            )


STUDIES = {"selection": lambda runs=200: report_models(selection_run, runs), "search": search}
