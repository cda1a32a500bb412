"""Requests at and past the stated limits, under a 4 GiB cap. Usage: python tests/benchmarks/limits.py"""

import resource
import time
import warnings

import numpy as np
import pandas as pd
from workloads import ROLES, panel

from skdid import DiDRegressor, GroupAggregator
from skdid.exceptions import TooLargeError


def fit(df, **options):
    return DiDRegressor(**ROLES, **options).fit(df, df["y"])


def levels(df, count):
    return df.assign(level=pd.Categorical(np.random.default_rng(0).integers(count, size=len(df))))


REQUESTS = {
    "100,000 periods": lambda df: fit(panel(10, 100_000, cohorts=(0, 50_000))),
    "1,000,000 timestamps": lambda df: fit(df.assign(time=pd.to_datetime(df.index, unit="s"))),
    "covariate of 1,000 levels": lambda df: fit(levels(df, 1_000), covariates=["level"]),
    "covariate of 100,000 levels": lambda df: fit(levels(df, 100_000), covariates=["level"]),
    "third fixed effect of 100,000 levels": lambda df: fit(
        levels(df, 100_000), fixed_effects=["unit", "time", "level"]
    ),
    "1,000 terms by 100,000 clusters": lambda df: fit(levels(df, 1_000)).aggregate(GroupAggregator("level")),
    "a term for each unit": lambda df: fit(df).aggregate(GroupAggregator("unit")),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
    warnings.simplefilter("ignore")
    million = panel(100_000)
    for name, request in REQUESTS.items():
        start, outcome = time.perf_counter(), "served"
        try:
            request(million)
        except TooLargeError:
            outcome = "refused"
        print(f"{name}: {outcome} in {time.perf_counter() - start:.1f} s", flush=True)
