"""Seeded data of the shapes on which speed is judged, and the tools that time a job."""

import time
import tracemalloc

import numpy as np
import pandas as pd

from skdid.datasets import make_panel

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
COHORTS = (0, 0, 0, 4, 5, 6, 7, 8, 9)


def _with_outcome(rows, rng, n_covariates):
    level = rng.normal(size=rows["unit"].max() + 1)[rows["unit"]]
    since = rows["time"] - rows["cohort"]
    y = (
        level
        + np.sqrt(rows["time"])
        + ((rows["cohort"] > 0) & (since >= 0)) * (1 + 0.1 * since)
        + rng.normal(size=len(rows))
    )
    covariates = {f"x{j + 1}": rng.normal(size=len(rows)) + 0.3 * level for j in range(n_covariates)}
    return rows.assign(**covariates, y=y + 0.3 * sum(covariates.values()))


def panel(n_units, n_periods=10, cohorts=COHORTS, n_covariates=0, missing=0.0, seed=0):
    """Units in 40 states, which adopt at different dates."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(n_units * n_periods), n_periods)
    state = rng.permutation(n_units)[unit] % 40
    rows = pd.DataFrame({"unit": unit, "time": period + 1, "cohort": np.resize(cohorts, 40)[state], "state": state})
    rows = _with_outcome(rows, rng, n_covariates)
    return rows[rng.random(len(rows)) >= missing].reset_index(drop=True) if missing else rows


def survey():
    """440,000 people in 34 states and 14 years, with 7 covariates."""
    rng = np.random.default_rng(0)
    state, period = rng.integers(34, size=440_000), rng.integers(1, 15, 440_000)
    cohort = np.resize([0, 0, 0, 8, 9, 10, 11, 12], 34)[state]
    return _with_outcome(pd.DataFrame({"unit": state, "time": period, "cohort": cohort, "state": state}), rng, 7)


def nonlinear(seed, n_units=4_000):
    """Trends are a nonlinear function of two covariates that also drive adoption. The effect is 1."""
    rng = np.random.default_rng(seed)
    df, z = make_panel(n_units, 8, cohorts=[0], random_state=seed), rng.uniform(-2, 2, (n_units, 2))
    slope = 0.3 * z[:, 0] ** 2 + 0.3 * (z[:, 0] * z[:, 1] > 0)
    cohort = np.where(rng.random(n_units) < 0.1 + 0.45 * slope, rng.choice([4, 6], n_units), 0)
    df = df.assign(z1=z[df["unit"], 0], z2=z[df["unit"], 1], cohort=cohort[df["unit"]])
    return df.assign(y=df["y"] + slope[df["unit"]] * df["time"] + df["cohort"].between(1, df["time"]))


WORKLOADS = {
    "small": lambda: panel(1_000, 31, (0, 0, 0, 8, 12, 16, 20, 24)),
    "million": lambda: panel(100_000),
    "million_covariates": lambda: panel(100_000, n_covariates=3, missing=0.1),
    "ten_million": lambda: panel(1_000_000),
    "survey": survey,
}


def covariates(df):
    return [name for name in df if name.startswith("x")]


def seconds(job, repeats=3):
    """The best of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def floor(df):
    """The time that pandas takes to average the outcome by unit and by period."""
    return seconds(lambda: [df.groupby(key)["y"].transform("mean") for key in ("unit", "time")], 5)


def peak_bytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
