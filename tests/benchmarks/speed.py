"""Time and memory of each job, as ratios within one run. Usage: python tests/benchmarks/speed.py [name ...]"""

import sys
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_limits
from workloads import ROLES, WORKLOADS, covariates, floor, panel, peak_bytes, seconds

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    HistoryImputer,
    LogitImputer,
    PoissonImputer,
)
from skdid.estimators import FLEX, compare
from skdid.model_selection import CovariateSelectorCV


@cache
def million():
    return WORKLOADS["million"]()


def study(df, **options):
    return DiDRegressor(**ROLES, covariates=covariates(df), **options).fit(df, df["y"]).aggregate("dynamic").to_frame()


def on_one_thread(df):
    with threadpool_limits(1):
        return study(df)


def lift_by_jackknife(df):
    model = DiDRegressor(**ROLES, inference="jackknife").fit(df, df["y"] + 100)
    return model.aggregate("dynamic", scale="percent").to_frame()


def pipeline():
    return make_pipeline(FixedEffectImputer(**ROLES), DynamicAggregator())


def text_and_dates():
    df, months = million(), pd.Series(pd.date_range("2020", periods=10, freq="MS"), range(1, 11))
    return df.assign(unit="u" + df["unit"].astype(str), time=df["time"].map(months), cohort=df["cohort"].map(months))


def two_large_factors():
    df = million()
    return df.assign(region=np.random.default_rng(0).integers(3_000, size=100_000)[df["unit"]])


def long_panel():
    df = panel(2_000, 2_000)
    return df.assign(cohort=np.where(df["unit"] % 3, df["unit"] % 1_999 + 2, 0))


def selection(df, *before):
    imputer = make_pipeline(*before, FixedEffectImputer(**ROLES))
    return CovariateSelectorCV(imputer, covariates(df)).fit(df, df["y"])


def candidates():
    df = panel(10_000, n_covariates=2)
    return df.assign(**{f"x{j}": np.random.default_rng(j).normal(size=len(df)) for j in range(3, 51)})


def conversions():
    """500,000 visits in 40 markets and 24 periods."""
    rng = np.random.default_rng(0)
    unit, time = rng.integers(40, size=500_000), rng.integers(1, 25, 500_000)
    df = pd.DataFrame({"unit": unit, "time": time, "cohort": np.resize([0, 8, 12, 16], 40)[unit]})
    return df.assign(y=1.0 * (rng.random(len(df)) < 0.05 + 0.001 * unit), minutes=rng.uniform(1, 9, len(df)), n=1)


def collapsed(df):
    sums = {"y": "mean", "minutes": "mean", "n": "sum"}
    return df.groupby(["unit", "time", "cohort"], as_index=False).agg(sums)


def glm_jobs():
    """Each fit on the rows, and on their cells with the time that pandas takes to make those."""
    for name, imputer in {"logit": LogitImputer(), "exposure": PoissonImputer(exposure="minutes")}.items():
        for inference in ("gmm", "jackknife"):
            job = partial(study, imputer=imputer, inference=inference)
            yield f"{name}, {inference}", (conversions, job)
            yield f"{name}, {inference}, collapsed", (conversions, lambda df, job=job: job(collapsed(df), weights="n"))


JOBS = {
    "small": (WORKLOADS["small"], study),
    "million": (million, study),
    "million, history": (million, lambda df: study(df, imputer=HistoryImputer())),
    "million, text units and dates": (text_and_dates, study),
    "million, pipeline": (million, lambda df: ClusterRobust(pipeline()).fit(df, df["y"]).effects_.to_frame()),
    "million_covariates": (WORKLOADS["million_covariates"], study),
    "ten_million": (WORKLOADS["ten_million"], study),
    "ten_million, one thread": (WORKLOADS["ten_million"], on_one_thread),
    "survey, FLEX": (
        WORKLOADS["survey"],
        lambda df: FLEX(**ROLES, covariates=covariates(df), cells="unit").fit(df, df["y"]),
    ),
    "survey, covariates": (WORKLOADS["survey"], study),
    "survey, slopes": (
        WORKLOADS["survey"],
        lambda df: study(df, slopes=dict.fromkeys(["unit", "time"], covariates(df))),
    ),
    "jackknife": (million, lambda df: study(df, inference="jackknife")),
    "jackknife, percent": (million, lift_by_jackknife),
    "999 draws, ATT": (million, lambda df: ClusterBootstrap(DiDRegressor(**ROLES), random_state=0).fit(df, df["y"])),
    "999 draws, event study": (million, lambda df: ClusterBootstrap(pipeline(), random_state=0).fit(df, df["y"])),
    "compare": (million, lambda df: compare(df, df["y"], **ROLES)),
    "two large factors": (two_large_factors, lambda df: study(df, fixed_effects=["unit", ("region", "time")])),
    "long panel": (long_panel, study),
    "50 covariates": (lambda: panel(100_000, n_covariates=50), study),
    **dict(glm_jobs()),
    "selection": (candidates, selection),
    "selection by refits": (candidates, lambda df: selection(df, FunctionTransformer())),
}


def main(names):
    warnings.simplefilter("ignore")
    print("| Job | Rows | Seconds | Floors | Floors of million | Extra MiB | Frames |\n|---|--:|--:|--:|--:|--:|--:|")
    for name in names or JOBS:
        make, job = JOBS[name]
        df = make()
        memory = peak_bytes(lambda job=job, df=df: job(df))
        time = seconds(lambda job=job, df=df: job(df), 1 if "refits" in name else 3)
        ratios = f"{time / floor(df):.1f} | {time / floor(million()):.1f}"
        size = df.memory_usage(deep=True).sum()
        print(
            f"| {name} | {len(df):,} | {time:.3f} | {ratios} | {memory / 2**20:,.0f} | {memory / size:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
