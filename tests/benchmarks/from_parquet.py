"""Dask on one thread, with 5,000,000 rows from Parquet. Usage: python tests/benchmarks/from_parquet.py

Times are CPU times, the best of three, and include reading the files.
"""

import tempfile
import time
import timeit

import dask
import dask.dataframe as dd
from threadpoolctl import threadpool_limits
from workloads import ROLES, panel

from skdid import DiDRegressor


def study(frame):
    return DiDRegressor(**ROLES, covariates=["x1"]).fit(frame, "y").aggregate("dynamic").to_frame()


def cpu_seconds(job):
    return min(timeit.repeat(job, timer=time.process_time, number=1, repeat=3))


if __name__ == "__main__":
    df = panel(500_000, n_covariates=1)
    floor = cpu_seconds(lambda: [df.groupby(key)["y"].transform("mean") for key in ("unit", "time")])
    # Idle BLAS threads spin, which would count as CPU time.
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        dd.from_pandas(df, 5).to_parquet(folder)
        for name, job in {"In memory": lambda: study(df), "On Dask": lambda: study(dd.read_parquet(folder))}.items():
            seconds = cpu_seconds(job)
            print(f"{name}: {seconds:.2f} s, {seconds / floor:.1f} floors")
