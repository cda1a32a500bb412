"""A/A tests on the real panels of ``../shared``. Nothing was launched, so every effect that is found is an error.

The runs that a study takes are for each panel.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.utils.parallel import Parallel, delayed
from workloads import ROLES

from skdid import (
    ClusterBootstrap,
    CrossFitImputer,
    DiDRegressor,
    FactorImputer,
    FixedEffectImputer,
    LogitImputer,
    MatrixCompletionImputer,
    PoissonImputer,
    SyntheticImputer,
)
from skdid.exceptions import FewClustersWarning, InferenceWarning
from studies.tools import row

SOURCE = Path(__file__).resolve().parents[3].parent / "shared" / "real_panels.py"
TREATED = {"1": 1, "3": 3, "a fifth": None}
SCALES = {"mean": "difference", "lift": "percent", "total": "total"}
IMPUTERS = {
    "linear": FixedEffectImputer(),
    "Poisson": PoissonImputer(),
    "logit": LogitImputer(),
    "factors": FactorImputer(2),
    "matrix completion": MatrixCompletionImputer(),
    "synthetic": SyntheticImputer(),
    "learner": CrossFitImputer(RidgeCV()),
}
INFERENCE = {
    **{name: DiDRegressor(**ROLES, inference=name) for name in ("auto", "gmm", "bjs", "jackknife", "placebo")},
    "one_stage": DiDRegressor(**ROLES, fixed_effects=["cohort", "time"], inference="one_stage"),
    **{
        name: ClusterBootstrap(DiDRegressor(**ROLES), scheme=name, n_resamples=199, random_state=0)
        for name in ("pairs", "wild")
    },
}


def read_out(model, df):
    """For each scale: the estimate, whether its interval covers zero, and whether a note or a warning came with it."""
    found = []
    with warnings.catch_warnings(record=True) as at_fit:
        warnings.simplefilter("always")
        try:
            model.fit(df, "y")
        except ValueError:
            return [{"scale": scale, "estimate": np.nan, "covers": np.nan, "silent": False} for scale in SCALES]
    for scale, option in SCALES.items():
        with warnings.catch_warnings(record=True) as later:
            warnings.simplefilter("always")
            try:
                effects = model.aggregate(scale=option)
            except ValueError:
                found.append({"scale": scale, "estimate": np.nan, "covers": np.nan, "silent": False})
                continue
        result = effects.to_frame().iloc[0]
        covers = np.nan if np.isnan(result["std_error"]) else float(result["conf_low"] <= 0 <= result["conf_high"])
        is_warned = any(issubclass(w.category, FewClustersWarning | InferenceWarning) for w in [*at_fit, *later])
        is_silent = not is_warned and "Effective clusters" not in repr(effects)
        found.append(
            {"scale": scale, "estimate": result["estimate"], "covers": covers, "silent": covers == 0 and is_silent}
        )
    return found


def can_model(name, table):
    return table.min() >= 0 and (name != "logit" or table.max() <= 1) if name in ("Poisson", "logit") else True


def panel_runs(panel, seeds, models, treated, assignment):
    source = runpy.run_path(SOURCE)
    table, rows = source["load"](panel), []
    for seed in seeds:
        for label in treated:
            df = source["rollout"](table, seed, assignment, TREATED[label])
            for name, model in models.items():
                if can_model(name, table):
                    labels = {"panel": panel, "seed": seed, "treated": label, "model": name}
                    rows += [labels | found for found in read_out(model, df)]
    return pd.DataFrame(rows)


def rollouts(runs, models, treated=tuple(TREATED), assignment="random", n_jobs=-1):
    """One row for each rollout, model and scale. Each panel has seeds of its own."""
    panels = enumerate(runpy.run_path(SOURCE)["NAMES"])
    jobs = [delayed(panel_runs)(name, 1000 * k + np.arange(runs), models, treated, assignment) for k, name in panels]
    return pd.concat(Parallel(n_jobs)(jobs), ignore_index=True)


def percent(values):
    return "-" if values.isna().all() else f"{100 * values.mean():.1f}"


def report(found, errors=False):
    """Coverage on each scale, and the share of runs with a false alarm in silence or with no interval."""
    row("Model", "Treated", "Runs", *SCALES, "Silent false alarms", "No interval", *["Error"] * errors)
    means = found[found["scale"] == "mean"]
    for (name, label), own in found.groupby(["model", "treated"], sort=False):
        by_scale, mean = own.groupby("scale", sort=False), own[own["scale"] == "mean"]
        cells = [*by_scale["covers"].agg(percent), f"{100 * by_scale['silent'].mean().max():.1f}"]
        cells.append(percent(mean["covers"].isna()))
        if errors:
            linear = means[(means["model"] == "linear") & (means["treated"] == label)]
            pairs = mean.merge(linear, on=["panel", "seed"]).dropna(subset=["estimate_x", "estimate_y"])
            squares = (pairs[["estimate_x", "estimate_y"]] ** 2).groupby(pairs["panel"]).mean()
            cells.append(f"{np.exp(np.log(squares['estimate_x'] / squares['estimate_y']).mean() / 2):.2f}")
        row(name, label, f"{len(mean):,}", *cells)


def with_imputers(names):
    return {name: DiDRegressor(**ROLES, imputer=IMPUTERS[name]) for name in names}


def imputers(runs=6):
    """Matrix completion is the slowest by far, so it gets a third of the runs."""
    slow = "matrix completion"
    found = rollouts(runs, with_imputers(name for name in IMPUTERS if name != slow))
    report(pd.concat([found, rollouts(runs // 3, with_imputers([slow]))]), errors=True)


def households(runs=200):
    """The Poisson lift, with a random half of all the households treated."""
    source = runpy.run_path(SOURCE)
    row("Panel", "Bias", "Spread", "Coverage")
    for name in (name for name in source["NAMES"] if name.startswith("household")):
        table, model = source["load"](name), DiDRegressor(**ROLES, imputer=PoissonImputer())
        frames = (source["rollout"](table, seed, "random", len(table) // 2, len(table)) for seed in range(runs))
        found = pd.DataFrame([run[1] for run in Parallel(-1)(delayed(read_out)(model, df) for df in frames)])
        row(name, f"{found['estimate'].mean():.2f}", f"{found['estimate'].std():.2f}", percent(found["covers"]))


STUDIES = {
    "real_default": lambda runs=64: report(rollouts(runs, with_imputers(["linear", "Poisson"]))),
    "real_inference": lambda runs=12: report(rollouts(runs, INFERENCE)),
    "real_imputers": imputers,
    "real_households": households,
}
