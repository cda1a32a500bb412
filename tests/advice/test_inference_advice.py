"""Each message about standard errors that recommends a call is triggered, and its advice followed."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import ROLES
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    CohortAggregator,
    CrossFitImputer,
    DiDRegressor,
    FactorImputer,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
    RegressionAggregator,
)
from skdid import _limits as limits
from skdid.datasets import make_panel
from skdid.diagnostics import permutation_test
from skdid.estimators import TWFE, CallawaySantAnna


def launch(n_treated, n_controls, copies=1):
    cohorts = [4] * n_treated + [0] * n_controls
    df = make_panel(len(cohorts), 6, cohorts=cohorts, n_covariates=1, random_state=0)
    df = pd.concat([df.assign(sex=copy) for copy in range(copies)], ignore_index=True)
    noise = np.random.default_rng(0).normal(size=len(df))
    return df.assign(y=df["y"] + 30 + noise, state=df["unit"] // 2, part=df["unit"] % 7, half=df["time"] % 2)


def did(**options):
    return DiDRegressor(**ROLES | options)


def heard(model, df, by="att", **options):
    """The result, if there is one, and all that was said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            effects, said = model.fit(df, "y").aggregate(by, **options), []
        except ValueError as error:
            effects, said = None, [str(error)]
    return effects, " ".join([*(str(warning.message) for warning in caught), *said])


def helps(model, df, by="att", **options):
    effects, said = heard(model, df, by, **options)
    assert not said
    return (effects.to_frame()["std_error"] > 0).all()


def placebos(model):
    return ClusterBootstrap(model, scheme="placebo", n_resamples=20, random_state=0)


def pairs(model, n_resamples=20):
    return ClusterBootstrap(model, n_resamples=n_resamples, random_state=0)


def jackknife(model):
    return ClusterRobust(model, method="jackknife")


POISSON, FACTORS, TWO_WAYS = (
    {"imputer": PoissonImputer()},
    {"imputer": FactorImputer(0, min_periods=3)},
    {"cluster": ["state", "part"]},
)
CASES = {
    "few treated": ((7, 30), did(), "inference='jackknife' in DiDRegressor", [did(inference="jackknife")]),
    "few controls": ((30, 7), did(), "inference='jackknife' in DiDRegressor", [did(inference="jackknife")]),
    "another estimator": ((7, 30), TWFE(**ROLES), "method='jackknife'", [jackknife(TWFE(**ROLES))]),
    "lost draws": ((3, 30), pairs(did(), 99), "Draws lost.*method='jackknife'", [jackknife(did())]),
    "one under auto": ((1, 12), did(), "inference='placebo' chooses", [did(inference="placebo")]),
    "one under gmm": ((1, 12), did(inference="gmm"), "scheme='placebo'", [did(inference="placebo"), placebos(did())]),
    "two under gmm": ((2, 12), did(inference="gmm"), "inference='placebo'", [did(inference="placebo")]),
    "one under the jackknife": ((1, 12), jackknife(did()), "inference='placebo'", [did(inference="placebo")]),
    "one in cells": ((1, 12), CallawaySantAnna(**ROLES), r"DiDRegressor\(inference='pl", [did(inference="placebo")]),
    "no pool": ((4, 4), did(inference="placebo"), "or use the jackknife", [did(inference="jackknife")]),
    "no imputer": ((2, 12), placebos(TWFE(**ROLES)), "Pass a DiDRegressor", [placebos(did())]),
    "no formula": (
        (25, 25),
        did(**FACTORS, inference="gmm"),
        "Use 'auto' or 'jackknife', or ClusterBootstrap",
        [did(**FACTORS), did(**FACTORS, inference="jackknife"), pairs(did(**FACTORS))],
    ),
    "not linear": (
        (15, 15),
        did(**POISSON, inference="bjs"),
        "use 'gmm', 'jackknife' or pairs",
        [did(**POISSON, inference="gmm"), did(**POISSON, inference="jackknife"), pairs(did(**POISSON))],
    ),
    "one stage": (
        (25, 25),
        did(inference="one_stage"),
        r"fixed_effects=\['did_cohort', time\], or 'gmm'",
        [did(inference="one_stage", fixed_effects=["did_cohort", "time"]), did(inference="gmm")],
    ),
    "two ways": (
        (40, 40),
        did(**TWO_WAYS, inference="jackknife"),
        "one cluster column",
        [did(cluster="state", inference="jackknife")],
    ),
    "few in two ways": ((40, 40), did(**TWO_WAYS), "in one way", [did(cluster="part", inference="jackknife")]),
    "one cluster": ((25, 25), did(cluster="sex"), "Use finer ones", [did()]),
    "frozen": (
        (25, 25),
        ClusterRobust(FrozenEstimator(did().fit(launch(25, 25), "y"))),
        "Pass the estimator itself",
        [ClusterRobust(did())],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_model_that_a_message_names_gives_an_interval_and_no_message(case):
    shape, model, advice, cures = CASES[case]
    df = launch(*shape)
    assert pd.Series([heard(model, df)[1]]).str.contains(advice).item()
    assert all(helps(cure, df) for cure in cures)


@pytest.mark.parametrize("inference", ["auto", "gmm", "jackknife", "placebo"])
@pytest.mark.parametrize("shape", [(1, 1), (20, 1)])
def test_no_refused_method_is_named_where_none_can_serve(inference, shape):
    said = heard(did(inference=inference), launch(*shape))[1]
    assert "add" in said.lower() and "inference='placebo'" not in said and "se the jackknife" not in said


@pytest.mark.parametrize("inference", ["bjs", "one_stage"])
def test_formulas_for_differences_pass_a_lift_on(inference):
    df, model = launch(25, 25), did(inference=inference, fixed_effects=["did_cohort", "time"])
    assert "'gmm' or 'jackknife'" in heard(model, df, scale="percent")[1]
    assert all(helps(model.set_params(inference=name), df, scale="percent") for name in ("gmm", "jackknife"))


def test_placebos_for_subgroups_need_them_as_units():
    df, by = launch(1, 12, copies=2), GroupAggregator("sex")
    assert "Make each subgroup a unit and keep the clusters" in heard(did(inference="placebo"), df, by)[1]
    assert helps(did(unit="group", cluster="unit", inference="placebo"), df.eval("group = 2 * unit + sex"), by)


def test_placebos_need_units_that_nest_and_terms_of_adopters():
    df, slope = launch(2, 12).eval("piece = unit + 100 * half * (cohort == 0)"), ["did_treated", "x1"]
    assert "Cluster at the level at which treatment" in heard(did(cluster="piece", inference="placebo"), df)[1]
    assert helps(did(cluster="unit", inference="placebo"), df)
    assert "Keep the terms to the adopters'" in heard(did(inference="placebo"), df, RegressionAggregator(slope))[1]
    assert helps(did(inference="placebo"), df, RegressionAggregator(slope, rows="treated"))


def test_a_learners_subgroups():
    df, by = launch(40, 60), RegressionAggregator(["did_treated", "x1"], rows="treated")
    learner = CrossFitImputer(Ridge(), ["x1"], cv=2, random_state=0, propensity=None)
    assert "scheme='pairs'" in heard(did(imputer=learner, inference="gmm"), df, by)[1]
    assert helps(pairs(did(imputer=learner), 5), df, by)


def test_too_many_refits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_REFITTED_ROWS", 250_000)
    df = launch(25, 25)
    assert "use ClusterBootstrap or analytic errors" in heard(did(**POISSON, inference="jackknife"), df)[1]
    assert "Use fewer draws" in heard(pairs(did(**POISSON), 99), df)[1]
    assert helps(pairs(did(**POISSON), 10), df) and helps(did(**POISSON, inference="gmm"), df)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_permutation_test_serves_one_cluster_and_one_number():
    df, imputer = launch(1, 12), FixedEffectImputer(**ROLES)
    assert "permutation_test" in heard(TWFE(**ROLES), df)[1]
    assert 0 < permutation_test(TWFE(**ROLES), df, "y").p_value <= 1
    df = df.assign(cohort=df["cohort"].mask(df["unit"] == df.loc[df["cohort"] == 0, "unit"].iloc[0], 5))
    with pytest.raises(ValueError, match="or in no aggregator"):
        permutation_test(make_pipeline(imputer, CohortAggregator()), df, df["y"], n_permutations=5)
    with pytest.raises(ValueError, match="Permute at a finer level"):
        permutation_test(imputer, df, "y", cluster="part", n_permutations=5)
    assert permutation_test(make_pipeline(imputer), df, df["y"], n_permutations=5).p_value > 0


def test_dask():
    few, one = (dd.from_pandas(launch(*shape), npartitions=2) for shape in ((7, 30), (1, 12)))
    assert "Use inference='jackknife'" in heard(did(), few)[1] and helps(did(inference="jackknife"), few)
    assert "call X.compute() first" in heard(did(), one)[1]
    assert "placebo" in heard(did(), one.compute())[0].notes[0]
