"""FLEX's two variances, and its test of trends."""

from itertools import product

import numpy as np
from scipy.special import expit
from workloads import ROLES

from skdid import ClusterRobust
from skdid.datasets import make_cross_sections
from skdid.estimators import FLEX
from studies.tools import coverage, interval, repeat, row

PAPER = [3, 4, 5, 8, 9, 10, 10, 10, 10, 11, 13, 13, 14] + [0] * 21
"""The cohorts of the first example in Deb, Norton, Wooldridge and Zabel (their Table 1), over 14 years."""


def survey(seed, cohorts, persistence, spread=0.0):
    """30 people in each state and year, state-by-year shocks, and state effects of mean 1 and the given spread."""
    rng, n_states = np.random.default_rng([seed, 1]), len(cohorts)
    df = make_cross_sections(420 * n_states, n_states, 14, cohorts=cohorts, effect=0.0, random_state=seed)
    shocks = rng.normal(0, 0.2, (n_states, 15))
    for year in range(1, 15):
        shocks[:, year] += persistence * shocks[:, year - 1]
    effect = rng.normal(1, spread, n_states)[df["unit"]] * df["treated"]
    return df.assign(y=df["y"] + shocks[df["unit"], df["time"]] + effect, effect=effect)


def variance_run(seed, persistence, spread):
    df = survey(seed, PAPER, persistence, spread)
    return {
        f"{variance}, {cells} cells": interval(FLEX(**ROLES, cells=cells, variance=variance).fit(df, "y").effects_, 1)
        for variance in ("unconditional", "conditional")
        for cells in ("cohort", "unit")
    }


def nonlinear_run(seed):
    """The same cohorts, with an effect of 0.3 on the link scale."""
    df, rng = survey(seed, PAPER, 0.5), np.random.default_rng([seed, 2])
    shocks = rng.normal(0, 0.15, (34, 15))[df["unit"], df["time"]]
    index = rng.normal(0, 0.2, 34)[df["unit"]] + df["time"] / 20 + shocks + 0.3 * df["treated"] - 1
    outcomes = {"poisson": rng.poisson(np.exp(index)), "logit": rng.random(len(df)) < expit(index)}
    found = {}
    for (family, y), cells in product(outcomes.items(), ("cohort", "unit")):
        effects = FLEX(**ROLES, cells=cells, family=family, effect_scale="link").fit(df, y).effects_
        found[f"{family}, {cells} cells"] = *interval(effects, 0.3), "biased" in " ".join(effects.notes)
    model = ClusterRobust(FLEX(**ROLES, family="poisson", effect_scale="link"), method="jackknife")
    return found | {"poisson, jackknife": (*interval(model.fit(df, outcomes["poisson"]).effects_, 0.3), False)}


def trend_run(seed, size):
    df = survey(seed, np.repeat([0, 6, 9, 12], size), 0.5)
    models = {cells: FLEX(**ROLES, cells=cells, trends=True).fit(df, "y") for cells in ("cohort", "unit")}
    return {cells: model.trend_test().p_value < 0.05 for cells, model in models.items()}


def flex(runs=400):
    """Coverage by the shocks' persistence and the effects' spread."""
    for design in [(0.0, 0.0), (0.7, 0.0), (0.7, 0.5)]:
        row(design, *(f"{name}: {coverage(x[:, 0])}" for name, x in repeat(runs, variance_run, *design).items()))


def flex_link(runs=400):
    """Coverage, bias and the share of runs that warn of bias."""
    for name, x in repeat(runs, nonlinear_run).items():
        row(name, coverage(x[:, 0]), f"{x[:, 2].mean():.3f}", f"{x[:, 3].mean():.0%}")


def flex_trends(runs=400):
    """The size of the trend test, by the number of clusters in each cohort."""
    for size in (3, 10, 25):
        row(size, *(f"{name} cells: {coverage(x)}" for name, x in repeat(runs, trend_run, size).items()))


STUDIES = {"flex": flex, "flex_link": flex_link, "flex_trends": flex_trends}
