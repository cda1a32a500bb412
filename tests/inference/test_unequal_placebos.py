"""Placebos for adopters that differ from their stand-ins, and columns that were made from the cohort."""

import numpy as np
import pandas as pd
import pytest
from dense import ROLES
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import ClusterBootstrap, DiDRegressor, FixedEffectImputer, PoissonImputer
from skdid.datasets import make_panel
from skdid.diagnostics import permutation_test

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def markets(seed, adopter_size, n_units=21, n_periods=24, power=1.0):
    """Unit 0 adopts for the last four periods, to no effect. The noise is ``size ** power``."""
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    size = np.append(adopter_size, rng.lognormal(0, 0.5, n_units - 1))[unit]
    y = 100 * size + 5 * size**power * rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "time": time + 1, "cohort": (unit == 0) * (n_periods - 3), "y": y})


def error(model, df, **options):
    return model.fit(df, "y").aggregate(**options).to_frame()["std_error"].item()


@pytest.mark.parametrize("imputer", [None, PoissonImputer()], ids=["linear", "poisson"])
@pytest.mark.parametrize(("size", "power"), [(10, 1.0), (0.3, 1.0), (16, 0.5)])
def test_the_error_is_that_of_the_adopters_own_noise(imputer, size, power):
    # The 20 controls' sizes have a mean of 1.13 and a mean square of 1.65. Poisson scales their noise to the adopter.
    controls = (1.65 if power == 1 else 1.13) / 20 * (1 if imputer is None else (size / 1.13) ** 2)
    truth = 5 * np.sqrt((size ** (2 * power) + controls) * (1 / 4 + 1 / 20))
    model = DiDRegressor(**ROLES, imputer=imputer)
    errors = [error(model, markets(seed, size, power=power)) for seed in range(10)]
    assert np.median(errors) == pytest.approx(truth, rel=0.3)
    unscaled = error(ClusterBootstrap(model, scheme="placebo", rescale=False), markets(0, size, power=power))
    assert unscaled != pytest.approx(truth, rel=0.5)


def test_units_that_are_alike_are_left_unscaled():
    model, df = DiDRegressor(**ROLES), markets(0, 10, power=0)
    assert error(model, df) == error(ClusterBootstrap(model, scheme="placebo", rescale=False), df)
    assert "as noisy as the never treated" in repr(model.effects_)


@pytest.mark.parametrize("imputer", [None, PoissonImputer()], ids=["linear", "poisson"])
def test_a_mean_a_total_and_a_lift_agree_on_significance(imputer):
    df, verdicts = markets(1, 10), set()
    for lift in (-0.5, -0.08, -0.04, 0, 0.04, 0.08, 1):
        launched = df.assign(y=df["y"] * (1 + lift * df["cohort"].between(1, df["time"])))
        model = DiDRegressor(**ROLES, imputer=imputer).fit(launched, "y")
        rows = [model.aggregate(scale=scale).to_frame().iloc[0] for scale in ("difference", "total", "percent")]
        (verdict,) = {row["p_value"] < 0.05 for row in rows} | {row["conf_low"] * row["conf_high"] > 0 for row in rows}
        verdicts.add(verdict)
    assert verdicts == {False, True}


@pytest.mark.parametrize("share", [-1.02, -0.98, 0.98, 1.02])
def test_a_lift_and_a_mean_agree_at_the_edge_of_significance(share):
    df, model = markets(1, 0.1, power=0), DiDRegressor(**ROLES)
    found = model.fit(df, "y").effects_.to_frame().iloc[0]
    effect = share * (found["conf_high"] - found["estimate"]) - found["estimate"]
    model.fit(df, df["y"] + effect * df["cohort"].between(1, df["time"]))
    for scale in ("difference", "percent"):
        assert (model.aggregate(scale=scale).to_frame()["p_value"].item() < 0.05) == (abs(share) > 1)


@pytest.fixture
def derived():
    df = make_panel(12, 8, cohorts=[5] + [0] * 11, random_state=0)
    return df.assign(ever=1.0 * (df["cohort"] > 0), group=np.where(df["cohort"] > 0, "adopter", "other"))


OWN_TREND = {"slopes": {"did_cohort": ["time"]}}


@pytest.mark.parametrize("key", ["ever", "group"])
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_a_column_made_from_the_cohort_moves_in_placebos(derived, key, in_pipeline):
    def draws(**options):
        model = FixedEffectImputer(**ROLES, **options)
        model = make_pipeline(FunctionTransformer(), model) if in_pipeline else model
        return ClusterBootstrap(model, scheme="placebo").fit(derived, derived["y"]).effects_.draws.to_numpy()

    assert draws(slopes={key: ["time"]}) == pytest.approx(draws(**OWN_TREND))
    assert draws().std() != pytest.approx(draws(**OWN_TREND).std(), rel=0.1)


def test_a_column_made_from_the_cohort_moves_in_permutations(derived):
    def p_value(**options):
        return permutation_test(DiDRegressor(**ROLES, **options), derived, "y").null_distribution

    assert p_value(fixed_effects=["ever", "time"]) == pytest.approx(p_value(fixed_effects=["did_cohort", "time"]))
    assert p_value(slopes={"group": ["time"]}) == pytest.approx(p_value(**OWN_TREND))
