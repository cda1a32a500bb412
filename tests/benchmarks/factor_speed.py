"""CPU time of the factor, matrix-completion and synthetic imputers.

Usage: python tests/benchmarks/factor_speed.py size
       python tests/benchmarks/factor_speed.py fect RSCRIPT

The second needs an Rscript that has the package fect, and the public data sets in ../shared/data.
"""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from sklearn.model_selection import GridSearchCV
from studies.factors import factors
from studies.tools import row
from workloads import ROLES, peak_bytes

from skdid import ClusterBootstrap, DiDRegressor, FactorImputer, MatrixCompletionImputer, SyntheticImputer
from skdid.model_selection import BacktestSplit, neg_effect_error

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def cpu_seconds(job, repeats=3):
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def size():
    imputers = [FactorImputer(), FactorImputer(2, "all"), MatrixCompletionImputer(0.0001), SyntheticImputer()]
    small, large = (factors(0, n_units // 5, n_units * 4 // 5, 200) for n_units in (1_000, 10_000))
    floor = cpu_seconds(lambda: [large.groupby(key)["y"].transform("mean") for key in ("unit", "time")], 5)
    row("Imputer", "Seconds", "Floors", "Frames", "Times that of 1,000 units")
    for imputer in imputers:

        def fit(df, imputer=imputer):
            return DiDRegressor(**ROLES, imputer=imputer, inference=None).fit(df, df["y"])

        few, many = (cpu_seconds(lambda df=df: fit(df), 2) for df in (small, large))
        frames = peak_bytes(lambda: fit(large)) / large.memory_usage(deep=True).sum()
        row(f"`{imputer}`", f"{many:.2f}", f"{many / floor:.0f}", f"{frames:.1f}", f"{many / few:.1f}")


SETS = {
    "turnout": (
        "turnout",
        {"unit": "abb", "time": "year", "treatment": "policy_edr"},
        ["policy_mail_in", "policy_motor"],
    ),
    "hh2019": ("nat_rate_ord", {"unit": "bfs", "time": "year", "treatment": "indirect"}, []),
}
DRAWS, CHOICE = "CV=FALSE, se=TRUE, nboots=200", "r=c(0, 5), CV=TRUE"


def resampled(imputer, scheme="pairs"):
    def job(model, roles):
        return ClusterBootstrap(model.set_params(imputer=imputer), n_resamples=200, scheme=scheme, random_state=0)

    return job


def searched(source):
    def job(model, roles):
        model.set_params(imputer=FactorImputer(factors_from=source))
        grid, cv = {"imputer__n_factors": range(6)}, BacktestSplit(**roles)
        return GridSearchCV(model, grid, cv=cv, scoring=neg_effect_error)

    return job


def tuned(model, roles):
    return model.set_params(imputer=MatrixCompletionImputer())


JOBS = [
    ("turnout", "200 draws, `never_treated`", f'method="gsynth", r=2, {DRAWS}', resampled(FactorImputer())),
    ("turnout", "200 draws, `all`", f'method="ife", r=2, {DRAWS}', resampled(FactorImputer(2, "all"))),
    (
        "turnout",
        "200 draws, completion",
        f'method="mc", lambda=0.01, {DRAWS}',
        resampled(MatrixCompletionImputer(0.01)),
    ),
    (
        "turnout",
        "200 placebos, against fect's parametric draws",
        f'method="gsynth", r=2, vartype="parametric", {DRAWS}',
        resampled(FactorImputer(), "placebo"),
    ),
    ("turnout", "0 to 5 factors, `never_treated`", f'method="gsynth", {CHOICE}', searched("never_treated")),
    ("turnout", "0 to 5 factors, `all`", f'method="ife", {CHOICE}', searched("all")),
    ("turnout", "choosing the penalty", 'method="mc", CV=TRUE', tuned),
    ("hh2019", "200 draws, `never_treated`", f'method="gsynth", r=2, {DRAWS}', resampled(FactorImputer())),
    (
        "hh2019",
        "200 draws, completion",
        f'method="mc", lambda=0.005, {DRAWS}',
        resampled(MatrixCompletionImputer(0.005)),
    ),
    ("hh2019", "0 to 5 factors, `never_treated`", f'method="gsynth", {CHOICE}', searched("never_treated")),
    ("hh2019", "choosing the penalty", 'method="mc", CV=TRUE', tuned),
]


def r_seconds(rscript, name, options):
    outcome, roles, covariates = SETS[name]
    formula = f"{outcome} ~ {' + '.join([roles['treatment'], *covariates])}"
    script = f"""
        suppressMessages(library(fect)); d <- read.csv("{DATA / name}.csv")
        spent <- system.time(fect({formula}, data=d, index=c("{roles["unit"]}", "{roles["time"]}"), force="two-way",
                                  parallel=FALSE, seed=1, {options}))
        cat("\\n", spent[1] + spent[2])"""
    return float(
        subprocess.run([rscript, "-"], input=script, capture_output=True, text=True, check=True).stdout.split()[-1]
    )


def fect(rscript):
    row("Data", "Job", "fect", "skdid", "Times faster")
    for name, label, options, job in JOBS:
        (outcome, roles, covariates), df = SETS[name], pd.read_csv(DATA / f"{name}.csv")
        estimator = job(DiDRegressor(**roles, covariates=covariates or None), roles)
        ours, theirs = cpu_seconds(partial(estimator.fit, df, df[outcome]), 2), r_seconds(rscript, name, options)
        row(name, label, f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"size": size, "fect": fect}[sys.argv[1]](*sys.argv[2:])
