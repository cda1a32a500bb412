"""Conversions and counts: do the Poisson and logit intervals cover, and when do unit effects bias a logit?"""

import numpy as np
import pandas as pd
from scipy.special import expit
from workloads import ROLES

from skdid import DiDRegressor, LogitImputer, PoissonImputer
from studies.tools import coverage, interval, repeat, row


def conversions_run(seed):
    """80 markets over 12 periods. Adopters convert more often, and all log odds rise alike."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(80 * 12), 12)
    df = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": np.resize([0, 0, 6, 9], 80)[unit]})
    treated = df["cohort"].between(1, df["time"]).to_numpy()
    index = rng.normal(-3.5, 0.4, 80)[unit] + 0.7 * (df["cohort"] > 0) + 0.05 * time + rng.normal(0, 0.1, len(df))
    visits = rng.poisson(2_000 * rng.lognormal(0, 0.5, 80)[unit] * (1 + 0.03 * time))
    orders, effect = rng.binomial(visits, expit(index + 0.1 * treated)), expit(index + 0.1) - expit(index)
    df = df.assign(visits=visits, orders=orders, rate=orders / visits)
    on_rate, on_orders = np.average(effect, weights=visits * treated), (effect * visits)[treated].mean()
    models = {
        "linear": (DiDRegressor(**ROLES, weights="visits"), "rate", on_rate),
        "logit": (DiDRegressor(**ROLES, weights="visits", imputer=LogitImputer()), "rate", on_rate),
        "Poisson with exposure": (
            DiDRegressor(**ROLES, imputer=PoissonImputer(exposure="visits")),
            "orders",
            on_orders,
        ),
    }
    return {
        name: interval(m.fit(df, y).effects_, truth) / np.array([1, truth, truth])
        for name, (m, y, truth) in models.items()
    }


def short_panel_run(seed, n_before):
    """One 0/1 outcome for each of 2,000 people in each period, and no effect."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(2_000 * (n_before + 3)), n_before + 3)
    df = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": unit % 2 * (n_before + 1)})
    chance = expit(rng.normal(-2.5, 1, 2_000)[unit] + 0.5 * (unit % 2) + 0.6 * (time >= n_before))
    y, effects = rng.random(len(df)) < chance, {"unit": None, "cohort": ["cohort", "time"]}
    models = {name: DiDRegressor(**ROLES, fixed_effects=own, imputer=LogitImputer()) for name, own in effects.items()}
    return {name: interval(model.fit(df, y).effects_, 0.0) for name, model in models.items()}


def outcomes(runs=400):
    """Bias as a share of the effect on conversions; then, on a tenth of the runs, bias in probability."""
    for name, x in repeat(runs, conversions_run).items():
        row(name, coverage(x[:, 0]), f"{x[:, 2].mean():.1%}")
    for n_before in (3, 6, 12, 30):
        found = repeat(runs // 10, short_panel_run, n_before)
        row(n_before, *(f"{name} effects: {x[:, 2].mean():.3f}" for name, x in found.items()))


STUDIES = {"outcomes": outcomes}
