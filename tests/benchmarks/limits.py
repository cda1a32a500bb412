"""Requests at and past the stated limits, each in a process of its own under a 4 GiB cap and two CPU minutes.

Usage: python tests/benchmarks/limits.py [part of a name]
"""

import multiprocessing
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from workloads import ROLES, panel

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    FixedEffectImputer,
    GroupAggregator,
    RegressionAggregator,
    diagnostics,
    report,
)
from skdid.estimators import FLEX, CallawaySantAnna, OneStageFeatures, RothSantAnna, StackedDiD, SunAbraham
from skdid.exceptions import TooLargeError
from skdid.formula import did2s


def fit(df, **options):
    return DiDRegressor(**ROLES, **options).fit(df, "y")


def levels(count, n_units=100_000):
    df = panel(n_units)
    return df.assign(level=pd.Categorical(np.random.default_rng(0).integers(count, size=len(df))))


def by_level(count, n_units=100_000, **options):
    return fit(levels(count, n_units), **options).aggregate(GroupAggregator("level"))


def by_unit(n_units=45_000):
    return fit(panel(n_units), cluster="state").aggregate(GroupAggregator("unit"))


def bootstrap(df, by="att", **options):
    return ClusterBootstrap(DiDRegressor(**ROLES), **options).fit(df, "y").aggregate(by).to_frame(simultaneous=True)


def many_cohorts(count):
    return panel(2 * count, count).assign(cohort=lambda d: d["unit"] % count + 2)


def second_stage(count):
    df = levels(count, 5_000).assign(d=lambda d: d["cohort"].between(1, d["time"]))
    return did2s(df, "y", "~ 0 | unit + time", "~ d + i(level)", "d", "state", verbose=False)


def study(estimator, df):
    return estimator.set_params(**ROLES).fit(df, "y").aggregate("dynamic")


def one_stage(df, **options):
    return OneStageFeatures(**ROLES, **options).fit_transform(df)


REQUESTS = {
    "100,000 periods": lambda: fit(panel(10, 100_000, cohorts=(0, 50_000))).aggregate("dynamic").to_frame(0.9, True),
    "1,000,000 timestamps": lambda: fit(panel(100_000).assign(time=pd.to_datetime(range(10**6), unit="s"))),
    "covariate of 1,000 levels": lambda: fit(levels(1_000), covariates=["level"]).effects_,
    "covariate of 100,000 levels": lambda: fit(levels(100_000), covariates=["level"]),
    "third fixed effect of 100,000 levels": lambda: fit(levels(100_000), fixed_effects=["unit", "time", "level"]),
    "1,190 terms by 100,000 clusters": lambda: by_level(1_190).to_frame(),
    "1,190 terms by 100,000 clusters, band": lambda: by_level(1_190).to_frame(simultaneous=True),
    "1,190 terms by 100,000 clusters, equality": lambda: by_level(1_190).equality_test(),
    "1,190 terms by 100,000 clusters, jackknife": lambda: by_level(1_190, inference="jackknife"),
    "1,190 terms by 100,000 clusters, bjs": lambda: by_level(1_190, inference="bjs"),
    "200 groups, with the check on control rows": lambda: by_level(200),
    "a term for each of 100,000 units": lambda: fit(panel(100_000)).aggregate(GroupAggregator("unit")),
    "30,000 terms, band": lambda: by_unit().to_frame(simultaneous=True),
    "30,000 terms, joint test": lambda: by_unit().wald_test(),
    "30,000 terms, table and plot": lambda: (report.table([effects := by_unit()]).to_markdown(), effects.plot()),
    "30,000 terms, covariance": lambda: by_unit().vcov,
    "14,000 terms, covariance": lambda: by_unit(21_500).vcov,
    "3,900 terms by 10,000 clusters, band": lambda: by_level(3_900, 10_000).to_frame(simultaneous=True),
    "second stage of 2,900 columns": lambda: second_stage(2_900),
    "second stage of 25,000 columns": lambda: second_stage(25_000),
    "second stage of 1,000 levels, bjs": lambda: fit(levels(1_000), cluster="state", inference="bjs").aggregate(
        RegressionAggregator(["level", "time"], rows="treated")
    ),
    "1,000,000 draws": lambda: bootstrap(panel(40), n_resamples=10**6),
    "1,000,000,000 draws": lambda: bootstrap(panel(40), n_resamples=10**9),
    "1,000,000 draws of 100,000 clusters": lambda: bootstrap(panel(100_000), n_resamples=10**6),
    "100,000 wild draws of 30,000 terms": lambda: bootstrap(
        panel(45_000), GroupAggregator("unit"), n_resamples=10**5, scheme="wild", cluster="state"
    ),
    "jackknife by 100,000 refits": lambda: ClusterRobust(
        make_pipeline(FunctionTransformer(), FixedEffectImputer(**ROLES)), method="jackknife"
    ).fit(panel(100_000), "y"),
    "1,000,000,000 permutations": lambda: diagnostics.permutation_test(
        DiDRegressor(**ROLES), panel(80), "y", n_permutations=10**9
    ),
    "1,000 cohorts, by cohort and period": lambda: fit(many_cohorts(1_000)).aggregate("cohort_time"),
    "1,000 cohorts, heat map": lambda: report.plot_cohort_time(fit(many_cohorts(1_000))),
    "1,000 cohorts, Bacon": lambda: diagnostics.bacon_decomposition(many_cohorts(1_000), "y", **ROLES).plot(),
    "1,000 cohorts, TWFE weights": lambda: diagnostics.twfe_weights(many_cohorts(1_000), "y", **ROLES).plot(),
    "1,000 cohorts, 900 leads": lambda: diagnostics.pretrend_test(many_cohorts(1_000), "y", **ROLES, leads=900),
    "FLEX, 300 levels": lambda: study(FLEX(covariates=["level"]), levels(300, 2_000)),
    "FLEX, 130 levels": lambda: study(FLEX(covariates=["level"]), levels(130, 2_000)),
    "FLEX, 20 levels on 1,000,000 rows": lambda: study(FLEX(covariates=["level"]), levels(20)),
    "FLEX, 1,000 additive levels": lambda: study(FLEX(additive=["level"]), levels(1_000)),
    "FLEX, 130 levels, coefficients": lambda: (
        FLEX(**ROLES, covariates=["level"]).fit(levels(130, 2_000), "y").coef_table_
    ),
    "FLEX, logit, 38 levels": lambda: study(
        FLEX(covariates=["level"], family="logit"), levels(38, 2_000).assign(y=lambda d: d["y"] > 3)
    ),
    "FLEX, cells for 100,000 units": lambda: study(FLEX(cells="unit"), panel(100_000)),
    "FLEX, cells for 4,000 units, coefficients": lambda: FLEX(**ROLES, cells="unit").fit(panel(4_000), "y").coef_table_,
    "Callaway-Sant'Anna, 120 levels": lambda: study(CallawaySantAnna(covariates=["level"]), levels(120, 2_000)),
    "Callaway-Sant'Anna, 300 levels": lambda: study(CallawaySantAnna(covariates=["level"]), levels(300)),
    "Callaway-Sant'Anna, 300 cohorts": lambda: study(CallawaySantAnna(), many_cohorts(300)),
    "Callaway-Sant'Anna, 1,000 cohorts": lambda: study(CallawaySantAnna(), many_cohorts(1_000)),
    "Roth-Sant'Anna, 230 cohorts": lambda: study(RothSantAnna(), many_cohorts(230)),
    "Roth-Sant'Anna, 1,000 cohorts": lambda: study(RothSantAnna(), many_cohorts(1_000)),
    "Sun-Abraham, 1,000 cohorts": lambda: study(SunAbraham(), many_cohorts(1_000)),
    "stacks of 9,500,000 rows": lambda: study(StackedDiD(), panel(365_000, missing=0.1)),
    "stacks of 26,000,000 rows": lambda: study(StackedDiD(), panel(1_000_000, missing=0.1)),
    "one-stage design, 3,900 units": lambda: one_stage(panel(3_900), fixed_effects=["unit", "time"]),
    "one-stage design, 150 levels": lambda: one_stage(levels(150), covariates=["level"]),
    "one-stage design, 1,000 levels": lambda: one_stage(levels(1_000), covariates=["level"]),
}


def attempt(name):
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
    warnings.simplefilter("ignore")
    start, outcome = time.process_time(), "served"
    try:
        REQUESTS[name]()
    except TooLargeError:
        outcome = "refused"
    except ValueError as error:
        outcome = f"answered with {type(error).__name__}"
    print(f"{name}: {outcome} in {time.process_time() - start:.1f} CPU s", flush=True)


if __name__ == "__main__":
    for name in (name for name in REQUESTS if "".join(sys.argv[1:]) in name):
        process = multiprocessing.Process(target=attempt, args=(name,))
        process.start()
        process.join()
        if process.exitcode:
            print(f"{name}: FAILED", flush=True)
