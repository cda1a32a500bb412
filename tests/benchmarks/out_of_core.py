"""An event study on Parquet files, on two workers of 3 GiB. Usage: python tests/benchmarks/out_of_core.py [millions]

The files hold a million rows each, and are deleted afterwards. ``--scattered`` spreads every unit over two files, so
that the rows must be shuffled.
"""

import resource
import sys
import tempfile
import time

import dask
import dask.dataframe as dd
from distributed import Client, LocalCluster
from workloads import ROLES, panel

from skdid import DiDRegressor


def write(folder, number, scattered):
    df = panel(100_000, n_covariates=1, seed=number)
    df["unit"] += 100_000 * number
    for half, rows in df.groupby(df["time"] % 2 * scattered):
        rows.to_parquet(f"{folder}/{half}-{number:04}.parquet", index=False)


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(millions, scattered):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "3GiB",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with tempfile.TemporaryDirectory() as folder, LocalCluster(**options) as cluster, Client(cluster) as client:
        dask.compute(*(dask.delayed(write)(folder, number, scattered) for number in range(millions)))
        frame, start = dd.read_parquet(folder), time.perf_counter()

        def report(step):
            workers, own = max(client.run(peak_gib).values()), peak_gib()
            print(
                f"{step}: {time.perf_counter() - start:.0f} s so far; peak GiB: workers {workers:.2f}, client {own:.2f}"
            )

        model = DiDRegressor(**ROLES, covariates=["x1"]).fit(frame, frame["y"])
        report("fit")
        print(model.aggregate("dynamic"), "The true lags are 1 + 0.1 e.", sep="\n")
        report("event study")
        print(f"{model.imputer_.transform(frame)['did_y0'].count().compute():,} rows imputed")
        report("transform")


if __name__ == "__main__":
    main(next((int(word) for word in sys.argv[1:] if word.isdigit()), 100), "--scattered" in sys.argv)
