"""``HistoryImputer`` and ``imputer="auto"``: on real panels, on known truths, and in the TROP paper's designs."""

import runpy
import time

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from sklearn.utils.parallel import Parallel, delayed
from workloads import ROLES

from skdid import DiDRegressor, HistoryImputer, SyntheticImputer
from studies.real import SOURCE
from studies.tools import coverage, interval, quietly, repeat, row

MODELS = {"two-way": None, "history": HistoryImputer(), "auto": "auto"}
ECONOMIC = ("state_wages", "state_unemployment", "country_gdp", "oecd_gdp", "spanish_regions", "state_smoking")


def read_out(df, truth=0.0):
    """For each model: whether it covers, its width, its error, and the seconds for the fit and for the interval."""
    found = {}
    for name, imputer in MODELS.items():
        start = time.perf_counter()
        model = DiDRegressor(**ROLES, imputer=imputer).fit(df, "y")
        fitted = time.perf_counter()
        found[name] = (*interval(model.effects_, truth), fitted - start, time.perf_counter() - start)
    return found


def panel_runs(panel, seeds, n_treated):
    source, rows = runpy.run_path(SOURCE), []
    table = source["load"](panel)
    for seed in seeds:
        assignment = source["ASSIGNMENTS"][seed % 3]
        found = quietly(read_out, source["rollout"](table, seed, assignment, n_treated))
        rows += [(panel, assignment, name, *values) for name, values in found.items()]
    return pd.DataFrame(rows, columns=["panel", "assignment", "model", "covers", "width", "error", "fit", "all"])


def rollouts(runs, n_treated=None):
    """The defaults were tuned on the first, third, fifth panel and so on, with seeds under 20,000."""
    names = runpy.run_path(SOURCE)["NAMES"]
    jobs = [delayed(panel_runs)(name, 200_000 + 1000 * k + np.arange(runs), n_treated) for k, name in enumerate(names)]
    found = pd.concat(Parallel(-1)(jobs))
    return found.assign(half=np.where(found["panel"].isin(names[::2]), "first half", "second half"))


def real(runs=180):
    found = rollouts(runs)
    row("Model", "Panels", "Error", "Worst panel", "random", "large", "growing", "Width", "Plain fits")
    for name in MODELS:
        for half, part in [("all", found), *found.groupby("half")]:
            own, plain = (part[part["model"] == model] for model in (name, "two-way"))
            rmse, plain_rmse = ((x["error"] ** 2).groupby(x["panel"]).mean() ** 0.5 for x in (own, plain))
            covers = own.groupby("assignment")["covers"].mean()[["random", "large", "growing"]]
            width = own.groupby("panel")["width"].mean() / (2 * 1.96 * rmse)
            cost = own.groupby("panel")["all"].median() / plain.groupby("panel")["fit"].median()
            error = f"{np.exp(np.log(rmse / plain_rmse).mean()):.3f}", f"{(rmse / plain_rmse).max():.2f}"
            row(name, half, *error, *(f"{100 * x:.1f}" for x in covers), f"{width.mean():.2f}", f"{cost.max():.0f}")


def few(runs=12):
    row("Treated", *MODELS)
    for count, n_runs in ((1, runs), (2, runs // 2), (3, 5 * runs)):
        found = rollouts(n_runs, count)
        row(count, *(coverage(found.loc[found["model"] == name, "covers"]) for name in MODELS))


def long(y, cohort):
    unit, period = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": period + 1, "cohort": cohort[unit], "y": y.ravel()})


def by_level(seed):
    """The two-way truth, with adopters whose fixed effects lie three standard deviations from the controls'."""
    rng, cohort = np.random.default_rng(seed), np.r_[np.resize([6, 8], 40), np.zeros(160, int)]
    df = long((rng.normal(size=200) + 3 * (cohort > 0))[:, None] + rng.normal(size=(200, 10)), cohort)
    return df.assign(y=df["y"] + np.sqrt(df["time"]) + df["cohort"].between(1, df["time"]))


def known_truth(seed, design):
    make = by_level if design == "by level" else runpy.run_path(SOURCE.with_name("workloads.py"))[design]
    return read_out(make(seed), truth=1.0)


def known(runs=600):
    row("Design", "Model", "Bias", "RMSE", "Coverage")
    for design in ("by level", "factors", "drifting"):
        for name, x in repeat(runs, known_truth, design).items():
            row(design, name, f"{x[:, 2].mean():.3f}", f"{np.sqrt((x[:, 2] ** 2).mean()):.3f}", coverage(x[:, 0]))


def placebo_design(table):
    """A rank-4 signal, and the covariance of AR(2) noise that is as large as the residuals' (Arkhangelsky et al.)."""
    left, values, right = np.linalg.svd((table := (table - table.mean()) / table.std()), full_matrices=False)
    signal = left[:, :4] * values[:4] @ right[:4]
    noise = table - signal
    first, second = np.linalg.lstsq(np.c_[noise[:, 1:-1].ravel(), noise[:, :-2].ravel()], noise[:, 2:].ravel())[0]
    correlations = [1, first / (1 - second)]
    while len(correlations) < table.shape[1]:
        correlations.append(first * correlations[-1] + second * correlations[-2])
    shape = toeplitz(correlations)
    return signal, shape * np.linalg.norm(noise.T @ noise / len(noise)) / np.linalg.norm(shape)


def placebo_errors(seed, signal, covariance):
    rng, (n_units, n_periods) = np.random.default_rng(seed), signal.shape
    adopts = rng.permutation(n_units) < 10
    y = signal + rng.multivariate_normal(np.zeros(n_periods), covariance, n_units)
    df, imputers = long(y, adopts * (n_periods - 9)), {"synthetic": SyntheticImputer(), **MODELS}
    errors = {
        name: DiDRegressor(**ROLES, imputer=own, inference=None).fit(df, "y").att_ for name, own in imputers.items()
    }
    # The best time weights that sum to one, if the covariance of a unit's path were known.
    changes = np.delete(np.eye(n_periods) - np.eye(n_periods)[0], 0, axis=0)
    true, gap = (
        changes @ (np.cov(signal.T) + covariance) @ changes.T,
        changes @ (y[adopts].mean(0) - y[~adopts].mean(0)),
    )
    return errors | {"oracle": (gap[-10:] - true[-10:, :-10] @ np.linalg.solve(true[:-10, :-10], gap[:-10])).mean()}


def trop(runs=400):
    """Errors as a share of synthetic difference-in-differences', with 10 random units treated for 10 periods."""
    load = runpy.run_path(SOURCE)["load"]
    errors = {name: pd.DataFrame(repeat(runs, placebo_errors, *placebo_design(load(name)))) for name in ECONOMIC}
    rmse = pd.DataFrame({name: (found**2).mean() ** 0.5 for name, found in errors.items()})
    row("Model", *ECONOMIC, "Geometric mean")
    for name, ratios in (rmse / rmse.loc["synthetic"]).iterrows():
        row(name, *(f"{ratio:.2f}" for ratio in [*ratios, np.exp(np.log(ratios).mean())]))


STUDIES = {"history_real": real, "history_few": few, "history_known": known, "history_trop": trop}
