"""Size and power of the test that learned groups differ."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from workloads import ROLES

from skdid import CrossFitImputer, DiDRegressor, LearnedGroupAggregator
from skdid.datasets import make_panel
from studies.tools import coverage, repeat, row

FEATURES = [f"z{j}" for j in range(5)]
CASES = {
    "two-way; linear": ({}, LinearRegression()),
    "two-way; nearest neighbours": ({}, KNeighborsRegressor(20)),
    "two-way; boosting": ({}, HistGradientBoostingRegressor(max_iter=20, max_depth=3)),
    "two-way, 100 clusters; linear": ({"cluster": "state"}, LinearRegression()),
    "slopes by period; linear": ({"slopes": {"time": FEATURES}}, LinearRegression()),
    "cross-fitted ridge; linear": (
        {"imputer": CrossFitImputer(Ridge(), FEATURES, cv=3, random_state=0)},
        LinearRegression(),
    ),
    "the same with logit odds; linear": (
        {"imputer": CrossFitImputer(Ridge(), FEATURES, cv=3, propensity=LogisticRegression(), random_state=0)},
        LinearRegression(),
    ),
}


def groups_run(seed, case, spread):
    """400 units with five traits, of which the first moves the effect by ``spread``. Errors are autocorrelated."""
    rng, (options, learner) = np.random.default_rng(seed), CASES[case]
    cohorts = np.repeat([0, 4, 6], 4)
    df = make_panel(400, 8, cohorts=cohorts, effect=1.0, autocorrelation=0.5, random_state=seed)
    df = df.assign(state=df["unit"] // 4, **{name: rng.normal(size=400).repeat(8) for name in FEATURES})
    if "cluster" in options:
        df[FEATURES] = (df[FEATURES] + rng.normal(size=(100, 5))[df["state"]]) / np.sqrt(2)
        df["y"] += rng.normal(0, 0.5, (100, 9))[df["state"], df["time"]]
    model = DiDRegressor(**ROLES, **options).fit(df, df["y"] + spread * df["z0"] * df["treated"])
    groups = model.aggregate(LearnedGroupAggregator(learner, FEATURES, random_state=seed))
    return {"rejects": groups.equality_test().p_value < 0.05}


def learned_groups(runs=200):
    row("Y(0); learner of the effect", "Rejects with no differences", "With a spread of 0.3")
    for case in CASES:
        row(case, *(coverage(repeat(runs, groups_run, case, spread)["rejects"]) for spread in (0, 0.3)))


STUDIES = {"learned_groups": learned_groups}
