"""CPU time of the factor, matrix-completion and synthetic imputers.

Usage: python tests/benchmarks/factor_speed.py size
       python tests/benchmarks/factor_speed.py fect RSCRIPT

The second needs an Rscript that has the package fect, and the public data sets in ../shared/data.
"""

import sys
import time
import warnings
from pathlib import Path

from studies.factors import factors
from studies.tools import row
from workloads import ROLES, peak_bytes

from skdid import DiDRegressor, FactorImputer, MatrixCompletionImputer, SyntheticImputer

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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"size": size}[sys.argv[1]](*sys.argv[2:])
