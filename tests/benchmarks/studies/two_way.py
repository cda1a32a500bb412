"""Coverage of two-way clustered intervals, and of the terms after an exit."""

import numpy as np
from workloads import ROLES

from skdid import DiDRegressor
from skdid.datasets import make_panel
from skdid.estimators import TWFE
from studies.tools import coverage, interval, repeat, report_models, row


def industries(seed, count):
    """Treatment is assigned by state and by industry, and each has shocks that wander."""
    rng, df = np.random.default_rng([seed, 1]), make_panel(2500, 6, cohorts=(0,), random_state=seed)
    state, industry = rng.integers(count, size=(2, 2500))[:, df["unit"]]
    shocks = rng.normal(0, 0.4, (2, count, 7)).cumsum(axis=2)
    is_covered = rng.random((2, count)) < 0.7
    cohort = 4 * (is_covered[0, state] & is_covered[1, industry])
    y = df["y"] + shocks[0, state, df["time"]] + shocks[1, industry, df["time"]] + (cohort > 0) * (df["time"] >= 4)
    return df.assign(state=state, industry=industry, cohort=cohort, y=y), ["state", "industry"]


def periods(seed, count):
    """100 units whose errors persist, and a shock in each period that the adopters share."""
    rng, start = np.random.default_rng([seed, 1]), count // 2
    df = make_panel(100, count, cohorts=(0, start, start + 2), effect=1.0, random_state=seed)
    wander = rng.normal(0, 0.15, (100, count + 1)).cumsum(axis=1)[df["unit"], df["time"]]
    return df.assign(y=df["y"] + wander + rng.normal(0, 0.5, count + 1)[df["time"]] * (df["cohort"] > 0)), [
        "unit",
        "time",
    ]


def two_way_run(seed, design, count):
    df, ways = design(seed, count)
    models = {"one way": DiDRegressor(**ROLES, cluster=ways[0]), "gmm": DiDRegressor(**ROLES, cluster=ways)}
    models["TWFE"] = TWFE(**ROLES, cluster=ways)
    return {name: interval(model.fit(df, "y").effects_, 1) for name, model in models.items()}


def two_way(runs=1000):
    row("Design", "gmm, first way only", "gmm, two ways", "TWFE, two ways")
    for design, count in [(industries, 50), (industries, 15), (periods, 60), (periods, 12)]:
        found = repeat(runs, two_way_run, design, count).values()
        row(f"{count} {design.__name__}", *(coverage(x[:, 0]) for x in found))


def exit_run(seed):
    """Spells of two periods with an effect of 1, of which 0.5 lingers for one more."""
    df = make_panel(200, 10, cohorts=(0, 3, 5, 7), effect=0.0, random_state=seed)
    since = (df["time"] - df["cohort"]).where(df["cohort"] > 0)
    df = df.assign(on=since.between(0, 1), y=df["y"] + since.between(0, 1) + 0.5 * (since == 2))
    found = {}
    for carryover in (0, 1):
        model = DiDRegressor(unit="unit", time="time", treatment="on", carryover=carryover).fit(df, "y")
        found[f"ATT, carryover={carryover}"] = interval(model.effects_, 1)
        found[f"exit term 0, carryover={carryover}"] = interval(model.aggregate("exit", window=(0, 0)), 0.5)
    return found


STUDIES = {"two_way": two_way, "exits": lambda runs=1000: report_models(exit_run, runs)}
