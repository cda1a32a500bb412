"""Coverage after selection and with learners."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from workloads import ROLES, nonlinear

from skdid import ClusterBootstrap, CrossFitImputer, DiDRegressor
from skdid.datasets import make_panel
from skdid.model_selection import CovariateSelectorCV
from studies.tools import interval, report_models


def selection_run(seed):
    """A confounder weak enough to be missed often, beside three noise columns."""
    rng, df = np.random.default_rng(seed), make_panel(60, 6, cohorts=(0, 3, 5), effect=1.0, random_state=seed)
    columns = {f"x{j}": rng.normal(size=len(df)) + (j == 0) * 0.4 * df["time"] * (df["cohort"] > 0) for j in range(4)}
    df = df.assign(**columns, y=df["y"] + 0.2 * columns["x0"])
    selector = CovariateSelectorCV(DiDRegressor(**ROLES), list(columns), cv=3)
    wrappers = {
        "all four covariates, gmm": DiDRegressor(**ROLES, covariates=list(columns)),
        "selected, gmm": selector,
        "selected, bootstrap": ClusterBootstrap(selector, n_resamples=29, random_state=seed),
    }
    return {name: interval(wrapper.fit(df, df["y"]).effects_, 1) for name, wrapper in wrappers.items()}


def boosting_run(seed):
    df = nonlinear(seed)
    imputer = CrossFitImputer(HistGradientBoostingRegressor(), ["z1", "z2"], **ROLES, cv=2, random_state=seed)
    wrappers = {
        "linear, gmm": DiDRegressor(**ROLES, slopes={"time": ["z1", "z2"]}),
        "boosting, bootstrap": ClusterBootstrap(make_pipeline(imputer), n_resamples=19, random_state=seed),
    }
    return {name: interval(wrapper.fit(df, df["y"]).effects_, 1) for name, wrapper in wrappers.items()}


STUDIES = {
    "selection": lambda runs=200: report_models(selection_run, runs),
    "boosting": lambda runs=40: report_models(boosting_run, runs),
}
