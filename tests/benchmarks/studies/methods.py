"""Coverage of each kind of standard error."""

import numpy as np
import pandas as pd
from workloads import ROLES

from skdid import ClusterBootstrap, ClusterRobust, DiDRegressor
from skdid.base import BaseImputer
from skdid.datasets import make_panel
from studies.tools import coverage, interval, repeat, report_models, row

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


def methods(runs=1_000):
    """Coverage in percent with its Monte Carlo error, and the mean width."""
    row("Design", "gmm", "bjs", "one_stage", "pairs", "wild", "jackknife")
    for name, scenario in SCENARIOS.items():
        row(
            name, *(f"{coverage(x[:, 0])} ({x[:, 1].mean():.2f})" for x in repeat(runs, methods_run, scenario).values())
        )


class MedianPolishImputer(BaseImputer):
    """A robust two-way model, which has no analytic errors."""

    def fit_controls(self, controls, y):
        table = y.groupby([controls["did_unit"], controls["did_period"]]).mean().unstack()
        values, by_period = table.to_numpy(), np.zeros(table.shape[1])
        for _ in range(3):
            by_unit = np.nanmean(values - by_period, axis=1)
            by_period = np.nanmedian(values - by_unit[:, None], axis=0)
        self.units_, self.periods_ = pd.Series(by_unit, table.index), pd.Series(by_period, table.columns)

    def impute(self, rows):
        return rows["did_unit"].map(self.units_) + rows["did_period"].map(self.periods_)


def auto_run(seed):
    results = {}
    for name in ("50 clusters, 5 treated", "50 clusters, 20 treated", "12 clusters, 6 treated"):
        df, truth = simulate(seed, **SCENARIOS[name])
        results[name] = interval(DiDRegressor(**ROLES, imputer=MedianPolishImputer()).fit(df, df["y"]).effects_, truth)
    return results


STUDIES = {"methods": methods, "auto": lambda runs=200: report_models(auto_run, runs)}
