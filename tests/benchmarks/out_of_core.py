"""An event study on two Dask workers of 3 GiB. Usage: python tests/benchmarks/out_of_core.py [millions ...] [--kill]

Each partition is a million rows of 100,000 units, made from its seed whenever a pass reads it, so no disk is needed.
The time that this takes is measured apart. Each size runs in a process and a cluster of its own.

``--kill`` fits twice, and ends one of the cluster's workers in the middle of the second fit. ``--transform`` also
imputes every row. ``--scattered`` spreads every unit over two partitions, so that the rows must be shuffled.
"""

import argparse
import logging
import multiprocessing
import os
import resource
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster, get_worker
from workloads import COHORTS, ROLES

from skdid import DiDRegressor

UNITS, PERIODS, SLOPE = 100_000, 10, 0.3


def true_effect(event_time):
    return (event_time >= 0) * (1 + 0.1 * event_time)


def rows(number, n_units=UNITS):
    """The model of ``workloads.panel`` with one covariate. Uniform noise is several times cheaper than normal."""
    rng, period, cohorts = np.random.default_rng(number), np.arange(1, PERIODS + 1), np.array(COHORTS)[:, None]
    group, level = rng.integers(len(cohorts), size=n_units), rng.normal(size=(n_units, 1))
    x, y = rng.uniform(-np.sqrt(3), np.sqrt(3), (2, n_units, PERIODS))
    x += 0.3 * level
    y += level + SLOPE * x + (np.sqrt(period) + (cohorts > 0) * true_effect(period - cohorts))[group]
    unit = np.arange(number * n_units, (number + 1) * n_units).repeat(PERIODS)
    timing = {"unit": unit, "time": np.tile(period, n_units), "cohort": cohorts[group].repeat(PERIODS)}
    return pd.DataFrame(timing | {"x1": x.ravel(), "y": y.ravel()}, copy=False)


def partition(number, scattered):
    """On a worker, which keeps count of its reads and their CPU time."""
    start = time.thread_time()
    if scattered:
        frame = pd.concat([rows(number // 2 * 2 + half)[number % 2 :: 2] for half in (0, 1)], ignore_index=True)
    else:
        frame = rows(number)
    vars(get_worker()).setdefault("reads", []).append(time.thread_time() - start)
    return frame


def usage(dask_worker=None):
    own, reads = resource.getrusage(resource.RUSAGE_SELF), vars(dask_worker).get("reads", []) if dask_worker else []
    return {"cpu": own.ru_utime + own.ru_stime, "peak": own.ru_maxrss / 2**20, "reads": len(reads), "made": sum(reads)}


def usage_of_workers(client):
    return pd.DataFrame(client.run(usage)).T


@contextmanager
def two_workers():
    options = {"memory_limit": "3GiB", "host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        # Imports are not to be timed.
        client.run(lambda: DiDRegressor(**ROLES).fit(rows(0, 500), "y").att_)
        yield client


def frame_of(millions, scattered=False):
    return dd.from_map(partition, range(millions), args=[scattered], meta=rows(0, 0))


def study(frame):
    model = DiDRegressor(**ROLES, covariates=["x1"]).fit(frame, "y")
    return model, model.aggregate("dynamic").to_frame()


@contextmanager
def measured(step, client, millions):
    before, own, start = usage_of_workers(client), usage(), time.perf_counter()
    yield
    seconds, after = time.perf_counter() - start, usage_of_workers(client)
    spent = (after - before).sum()
    if not after.index.equals(before.index):
        raise SystemExit("A worker was restarted, so the figures are incomplete.")
    cpu = spent["cpu"] - spent["made"] + usage()["cpu"] - own["cpu"]
    print(
        f"{millions:,} million rows, {step}: {seconds:.0f} s on the clock, {spent['reads'] / millions:.1f} passes\n"
        f"  CPU: {spent['made']:.0f} s to make the rows, {cpu:.0f} s for the rest\n"
        f"  A row: {1e3 * seconds / millions:.0f} ns on the clock, {1e3 * cpu / millions:.0f} ns of CPU for the rest\n"
        f"  Peak GiB: {after['peak'].max():.2f} a worker, {usage()['peak']:.2f} the client with the scheduler",
        flush=True,
    )


def check(model, table):
    errors = (table["estimate"] - true_effect(table.index.to_numpy(dtype=float))).abs()
    scaled = (errors / table["std_error"]).max()
    print(f"  {len(table)} terms lie within {errors.max():.1e}, or {scaled:.1f} standard errors, of the true effects")
    print(f"  The slope on x1 is {model.coef_['x1']:.5f}, for a true {SLOPE}", flush=True)
    if not scaled < 4:
        raise SystemExit(f"The estimates miss the truth:\n{table}")


def run(millions, scattered, transform):
    with two_workers() as client:
        frame = frame_of(millions, scattered)
        with measured("fit and event study", client, millions):
            model, table = study(frame)
        check(model, table)
        if transform:
            with measured("transform", client, millions):
                count = model.imputer_.transform(frame)["did_y0"].count().compute()
            print(f"  {count:,} rows were imputed", flush=True)


def run_and_kill(millions):
    with two_workers() as client, ThreadPoolExecutor(1) as background:
        _, expected = study(frame_of(millions))
        reads, (victim, process) = usage_of_workers(client)["reads"].sum(), client.run(os.getpid).popitem()
        second = background.submit(study, frame_of(millions))
        while (done := usage_of_workers(client)["reads"].sum() - reads) < reads / 2 and not second.done():
            time.sleep(0.02)
        if second.done():
            raise SystemExit("The fit ended before a worker could be killed. Ask for more rows.")
        os.kill(process, signal.SIGKILL)
        model, found = second.result()
        assert victim not in client.nthreads()
    print(f"{millions:,} million rows: a worker was killed after {done:.0f} of {reads:.0f} reads")
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    print("  The event study is identical to that of the undisturbed fit")
    check(model, found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", type=int, nargs="*")
    for flag in ("--kill", "--transform", "--scattered"):
        parser.add_argument(flag, action="store_true")
    asked = parser.parse_args()
    for size in asked.millions or [10 if asked.kill else 100]:
        job = (run_and_kill, size) if asked.kill else (run, size, asked.scattered, asked.transform)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(*job).result()
