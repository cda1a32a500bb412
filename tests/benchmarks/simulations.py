"""Coverage of 95% intervals, and the papers' simulations. Usage: python tests/benchmarks/simulations.py STUDY [runs]

The studies are ``methods``, ``papers``, ``selection`` and ``boosting``. Run ``k`` of any study has the seed ``k``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.utils.parallel import Parallel, delayed
from workloads import ROLES, nonlinear

from skdid import ATTAggregator, ClusterBootstrap, ClusterRobust, CrossFitImputer, DiDRegressor
from skdid.datasets import make_panel
from skdid.model_selection import CovariateSelectorCV

SCENARIOS = {
    **{f"50 clusters, {treated} treated": {"treated": treated} for treated in (3, 5, 10, 20, 25)},
    "12 clusters, 6 treated": {"clusters": 12, "treated": 6},
    "Unequal sizes": {"sizes": True},
    "Unequal weights": {"weights": True},
    "Independent errors": {"autocorrelation": 0.0},
    "Autocorrelation 0.95": {"autocorrelation": 0.95},
    "Effects by cohort": {"by_cohort": True},
    "Cross-sections": {"people": 10},
}


def simulate(seed, clusters=50, treated=10, autocorrelation=0.7, sizes=False, weights=False, by_cohort=False, people=0):
    """Ten periods and three cohorts, with AR(1) shocks to each cluster. Returns the rows and their ATT."""
    rng = np.random.default_rng(seed)
    cohorts = ([4, 6, 8] * clusters)[:treated] + [0] * (clusters - treated)
    effect = (lambda time, cohort: (10 - cohort) / 2) if by_cohort else 1.0
    df = make_panel(clusters, cohorts=cohorts, effect=effect, autocorrelation=autocorrelation, random_state=seed)
    df["w"] = rng.lognormal(size=clusters)[df["unit"]] if weights else 1.0
    if sizes or people:
        counts = np.ceil(3 * rng.lognormal(size=clusters))[df["unit"]] if sizes else rng.poisson(people, len(df))
        df = df.loc[df.index.repeat(counts)].reset_index(drop=True)
        df["y"] += rng.normal(size=len(df))
    return df, np.average(df["true_effect"], weights=df["w"] * df["treated"])


def interval(effects, truth):
    row = effects.to_frame().iloc[0]
    return row["conf_low"] <= truth <= row["conf_high"], row["conf_high"] - row["conf_low"], row["estimate"] - truth


def methods_run(seed, scenario):
    df, truth = simulate(seed, **scenario)
    model = DiDRegressor(**ROLES, weights="w")
    wrappers = {
        "gmm": ClusterRobust(model),
        "bjs": ClusterRobust(model, method="bjs"),
        "one_stage": ClusterRobust(
            DiDRegressor(**ROLES, weights="w", fixed_effects=["cohort", "time"]), method="one_stage"
        ),
        "pairs": ClusterBootstrap(model, n_resamples=299, random_state=seed),
        "wild": ClusterBootstrap(model, n_resamples=299, scheme="wild", random_state=seed),
        "jackknife": ClusterRobust(model, method="jackknife"),
    }
    return {name: interval(wrapper.fit(df, df["y"]).effects_, truth) for name, wrapper in wrappers.items()}


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def repeat(runs, function, *arguments):
    results = Parallel(-1)(delayed(quietly)(function, seed, *arguments) for seed in range(runs))
    return {name: np.array([result[name] for result in results], dtype=float) for name in results[0]}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def coverage(covered):
    return f"{100 * covered.mean():.1f} ± {100 * covered.std() / len(covered) ** 0.5:.1f}"


def methods(runs=1_000):
    """Coverage in percent with its Monte Carlo error, and the mean width."""
    row("Design", "gmm", "bjs", "one_stage", "pairs", "wild", "jackknife")
    for name, scenario in SCENARIOS.items():
        row(
            name, *(f"{coverage(x[:, 0])} ({x[:, 1].mean():.2f})" for x in repeat(runs, methods_run, scenario).values())
        )


def two_stage_run(seed, sizes):
    paths = {4: [2, 4, 6, 8], 5: [1, 2, 3, 4], 6: [0.5, 1, 3, 3.5], 0: [0] * 4}
    cohorts = np.repeat([4, 5, 6, 0], [*sizes, 50 - sum(sizes)])
    df = make_panel(
        50,
        cohorts=cohorts,
        effect=lambda e, g: np.array([paths[k] for k in g])[range(len(g)), e.clip(0, 3)],
        random_state=seed,
    )
    model = DiDRegressor(**ROLES).fit(df, df["y"])
    return {"all": model.att_, "four": model.aggregate(ATTAggregator(horizon=4)).to_frame()["estimate"].item()}


def one_stage_run(seed, design, n_units):
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(5 * n_units), 5)
    start = rng.integers(2, 7, n_units)
    level, duration = (start + rng.normal(size=n_units))[unit], time + 2 - start[unit]
    x = rng.normal(1 if design == 3 else level / 25, 1, len(unit))
    effect = [rng.normal(2, 1, len(unit)), duration, duration + x / 4, duration * x / 4][design - 1]
    y = level + rng.normal(size=5)[time] + (design > 2) * x + (duration > 0) * effect + rng.normal(0, 3, len(unit))
    df = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": start[unit], "x": x})
    options = {"fixed_effects": ["cohort", "time"], "covariates": ["x"] * (design > 2)}
    truth = np.array([effect[rows].mean() for rows in (duration > 0, *(duration == r for r in range(1, 5)))])
    rejected = {}
    for name in ("gmm", "one_stage"):
        model = DiDRegressor(**ROLES, **options, inference=name).fit(df, y)
        terms = pd.concat([model.effects_.to_frame(), model.aggregate("dynamic").to_frame().loc[0:]])
        rejected[name] = (truth < terms["conf_low"]) | (truth > terms["conf_high"])
    return rejected


def papers(runs=1_000):
    """Means and standard deviations for the two-stage paper's Table 1; rejection rates for the one-stage paper's."""
    for sizes in [(5, 5, 5), (5, 15, 10)]:
        row(
            sizes,
            *(f"{name}: {x.mean():.2f} ({x.std():.2f})" for name, x in repeat(runs, two_stage_run, sizes).items()),
        )
    for design in (1, 2, 3, 4):
        for n_units in (100, 500, 1_000):
            for name, rejected in repeat(runs, one_stage_run, design, n_units).items():
                row(design, n_units, name, *(f"{rate:.3f}" for rate in rejected.mean(axis=0)))


def selection_run(seed):
    """A confounder weak enough to be missed often, beside three noise columns."""
    rng, df = np.random.default_rng(seed), make_panel(60, 6, cohorts=(0, 3, 5), effect=1.0, random_state=seed)
    columns = {f"x{j}": rng.normal(size=len(df)) + (j == 0) * 0.4 * df["time"] * (df["cohort"] > 0) for j in range(4)}
    df = df.assign(**columns, y=df["y"] + 0.2 * columns["x0"])
    selector = CovariateSelectorCV(DiDRegressor(**ROLES), list(columns), cv=3)
    wrappers = {
        "all four covariates, gmm": DiDRegressor(**ROLES, covariates=list(columns)),
        "selected, gmm": selector,
        "selected, bootstrap": ClusterBootstrap(selector, n_resamples=29, random_state=seed),
    }
    return {name: interval(wrapper.fit(df, df["y"]).effects_, 1) for name, wrapper in wrappers.items()}


def boosting_run(seed):
    df = nonlinear(seed)
    imputer = CrossFitImputer(HistGradientBoostingRegressor(), ["z1", "z2"], **ROLES, cv=2, random_state=seed)
    wrappers = {
        "linear, gmm": DiDRegressor(**ROLES, slopes={"time": ["z1", "z2"]}),
        "boosting, bootstrap": ClusterBootstrap(make_pipeline(imputer), n_resamples=19, random_state=seed),
    }
    return {name: interval(wrapper.fit(df, df["y"]).effects_, 1) for name, wrapper in wrappers.items()}


def learned(function, runs):
    row("Model", "Coverage", "Width", "Bias")
    for name, x in repeat(runs, function).items():
        row(name, coverage(x[:, 0]), f"{x[:, 1].mean():.2f}", f"{x[:, 2].mean():.3f} ± {x[:, 2].std() / runs**0.5:.3f}")


STUDIES = {
    "methods": methods,
    "papers": papers,
    "selection": lambda runs=200: learned(selection_run, runs),
    "boosting": lambda runs=40: learned(boosting_run, runs),
}

if __name__ == "__main__":
    STUDIES[sys.argv[1]](*map(int, sys.argv[2:]))
