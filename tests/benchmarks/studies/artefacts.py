"""How often the check on the control rows fires, with and without a column that Y(0) leaves out."""

import warnings
from functools import partial

import numpy as np
from sklearn.pipeline import make_pipeline
from workloads import ROLES

from skdid import DiDRegressor, FixedEffectImputer, GroupAggregator, PoissonImputer, RegressionAggregator
from skdid.datasets import make_cross_sections, make_panel
from skdid.exceptions import SpecificationWarning
from studies.tools import repeat, row


def fires(model, df, y, aggregator):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(model, DiDRegressor):
            model.fit(df, y).aggregate(aggregator)
        else:
            make_pipeline(model, aggregator).fit(df, y)
    return any(warning.category is SpecificationWarning for warning in caught)


def artefact_run(seed, size):
    """The effects truly differ by the column in every design. ``size`` scales what it also does to Y(0)."""
    rng, plain, by_group = np.random.default_rng(seed), DiDRegressor(**ROLES), GroupAggregator("g")
    line = RegressionAggregator(["did_treated", "g"], rows="treated")

    def panel(n_units=200, levels=2, **options):
        df = make_panel(n_units, autocorrelation=0.6, random_state=seed, **options)
        return df.assign(g=rng.integers(levels, size=n_units)[df["unit"]])

    def check(df, shape, model=plain, aggregator=by_group, link=lambda y: y):
        return fires(model, df, link(df["y"] + df["treated"] * df["g"] + size * shape(df) * df["g"]), aggregator)

    def trend(df):
        return 0.2 * df["time"]

    states = panel(600).assign(state=lambda d: d["unit"] % 20, g=lambda d: d["unit"] % 20 // 10)
    states["y"] += rng.normal(0, 0.3, (20, 11))[states["state"], states["time"]]
    uneven = panel().sample(frac=0.7, random_state=seed).assign(w=lambda d: rng.lognormal(size=200)[d["unit"]])
    people = make_cross_sections(5_000, 12, n_covariates=0, random_state=seed).assign(g=rng.integers(2, size=5_000))
    return {
        "Two groups, trend": check(panel(), trend),
        "The same in a bare pipeline": check(panel(), trend, FixedEffectImputer(**ROLES)),
        "40 units": check(panel(40), trend),
        "20 groups, trend": check(panel(levels=20), lambda df: trend(df) / 10),
        "A late step": check(panel(), lambda df: 1.0 * (df["time"] > 7)),
        "No never treated": check(panel(cohorts=(4, 6, 8, 10)), trend),
        "Gaps and unequal weights": check(uneven, trend, DiDRegressor(**ROLES, weights="w")),
        "20 clusters with shocks": check(states, trend, DiDRegressor(**ROLES, cluster="state")),
        "Cross-sections of 12 units, level": check(people, lambda df: 0.3),
        "A moderator, level": check(panel().assign(g=rng.normal(size=2_000)), lambda df: 0.2, aggregator=line),
        "Poisson, trend": check(
            panel(), trend, DiDRegressor(**ROLES, imputer=PoissonImputer()), link=lambda y: np.exp(y / 3)
        ),
    }


def dose_run(seed, size):
    """Spend is 0 before adoption. ``size`` scales a season that lifts every unit by 5%, or a trend in the dose."""
    rng, line = np.random.default_rng(seed), RegressionAggregator(["did_treated", "spend"], rows="treated")

    def check(n_units, follows_size):
        df = make_panel(n_units, 12, cohorts=(0, 9), random_state=seed)
        level, dose = rng.lognormal(0, 0.8, n_units)[df["unit"]], rng.random(n_units)[df["unit"]]
        spend = (level if follows_size else dose) * df["treated"]
        left_out = level * (df["time"] > 8) if follows_size else dose * df["time"] * (df["cohort"] > 0)
        y = level * rng.normal(1, 0.05, len(df)) + spend + 0.05 * size * left_out
        return fires(DiDRegressor(**ROLES), df.assign(spend=spend), y, line)

    return {
        "A dose, trend": check(100, False),
        "A dose that follows size, 100 units": check(100, True),
        "The same with 30 units": check(30, True),
    }


def artefacts(runs=500, run=artefact_run):
    clean, confounded = repeat(runs, run, 0), repeat(runs // 5, run, 1)
    row("Design", "Y(0) is right", "Y(0) leaves the column out")
    for name in clean:
        row(name, f"{100 * clean[name].mean():.1f}", f"{100 * confounded[name].mean():.0f}")


STUDIES = {"artefacts": artefacts, "doses": partial(artefacts, run=dose_run)}
