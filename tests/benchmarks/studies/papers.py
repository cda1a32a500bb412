"""The simulations in Gardner's papers."""

import numpy as np
import pandas as pd
from workloads import ROLES

from skdid import ATTAggregator, DiDRegressor
from skdid.datasets import make_panel
from studies.tools import repeat, row


def two_stage_run(seed, sizes):
    paths = {4: [2, 4, 6, 8], 5: [1, 2, 3, 4], 6: [0.5, 1, 3, 3.5], 0: [0] * 4}
    cohorts = np.repeat([4, 5, 6, 0], [*sizes, 50 - sum(sizes)])
    df = make_panel(
        50,
        cohorts=cohorts,
        effect=lambda e, g: np.array([paths[k] for k in g])[range(len(g)), e.clip(0, 3)],
        random_state=seed,
    )
    model = DiDRegressor(**ROLES).fit(df, df["y"])
    return {"all": model.att_, "four": model.aggregate(ATTAggregator(horizon=4)).to_frame()["estimate"].item()}


def one_stage_run(seed, design, n_units):
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(5 * n_units), 5)
    start = rng.integers(2, 7, n_units)
    level, duration = (start + rng.normal(size=n_units))[unit], time + 2 - start[unit]
    x = rng.normal(1 if design == 3 else level / 25, 1, len(unit))
    effect = [rng.normal(2, 1, len(unit)), duration, duration + x / 4, duration * x / 4][design - 1]
    y = level + rng.normal(size=5)[time] + (design > 2) * x + (duration > 0) * effect + rng.normal(0, 3, len(unit))
    df = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": start[unit], "x": x})
    options = {"fixed_effects": ["cohort", "time"], "covariates": ["x"] * (design > 2)}
    truth = np.array([effect[rows].mean() for rows in (duration > 0, *(duration == r for r in range(1, 5)))])
    rejected = {}
    for name in ("gmm", "one_stage"):
        model = DiDRegressor(**ROLES, **options, inference=name).fit(df, y)
        terms = pd.concat([model.effects_.to_frame(), model.aggregate("dynamic").to_frame().loc[0:]])
        rejected[name] = (truth < terms["conf_low"]) | (truth > terms["conf_high"])
    return rejected


def papers(runs=1_000):
    """Means and standard deviations for the two-stage paper's Table 1; rejection rates for the one-stage paper's."""
    for sizes in [(5, 5, 5), (5, 15, 10)]:
        row(
            sizes,
            *(f"{name}: {x.mean():.2f} ({x.std():.2f})" for name, x in repeat(runs, two_stage_run, sizes).items()),
        )
    for design in (1, 2, 3, 4):
        for n_units in (100, 500, 1_000):
            for name, rejected in repeat(runs, one_stage_run, design, n_units).items():
                row(design, n_units, name, *(f"{rate:.3f}" for rate in rejected.mean(axis=0)))


STUDIES = {"papers": papers}
