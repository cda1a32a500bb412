"""Coverage of the lift and the total in store rollouts."""

import runpy
from pathlib import Path

from skdid import DiDRegressor, PoissonImputer
from skdid.datasets import make_stores
from studies.tools import interval, report_models

SHARED = Path(__file__).parents[4] / "shared" / "workloads.py"
ROLES = {"unit": "store", "time": "date", "cohort": "launch"}


def intervals(df):
    results = {}
    for inference in ("gmm", "jackknife"):
        model = DiDRegressor(**ROLES, imputer=PoissonImputer(), inference=inference).fit(df, "revenue")
        for scale, truth in (("percent", 5.0), ("total", df["true_effect"].sum())):
            results[f"{inference}, {scale}"] = interval(model.aggregate(scale=scale), truth)
    return results


def stores_run(seed):
    return intervals(make_stores(40, 365, random_state=seed))


def seasons_run(seed):
    """Sixty stores with strong seasons of their own, of which only twelve never launch."""
    return intervals(runpy.run_path(str(SHARED))["stores"](seed))


STUDIES = {
    "stores": lambda runs=200: report_models(stores_run, runs),
    "seasons": lambda runs=200: report_models(seasons_run, runs),
}
