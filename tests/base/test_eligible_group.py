"""Treatment that reaches only the young in each state. They are 0.5 below the others, and the effect is 0.1."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from skdid import DiDRegressor, PoissonImputer
from skdid.datasets import make_cross_sections
from skdid.estimators import FLEX, TWFE, FullSampleTwoStage, compare
from skdid.exceptions import SpecificationWarning

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")
ROLES = {"unit": "state", "time": "year", "treatment": "d"}
DF = pd.DataFrame(np.indices((12, 8, 4, 2)).reshape(4, -1).T, columns=["state", "year", "age", "female"])
DF["young"] = DF["age"] < 2
DF["d"] = DF["young"] & (DF["year"] >= np.array([3, 5, 99])[DF["state"] % 3])
DF["y"] = 3 + DF["state"] / 10 + np.sin(DF["year"]) - 0.5 * DF["young"] + 0.1 * DF["d"]


def warning_of(model, df=DF):
    with pytest.warns(SpecificationWarning, match="eligible group") as caught:
        assert model.fit(df, "y").att_ < 0
    return str(caught[0].message)


@pytest.mark.parametrize("kind", [DiDRegressor, FullSampleTwoStage, FLEX, TWFE])
def test_the_wrong_sign_draws_a_warning_whose_calls_give_the_effect(kind):
    options = {} if kind is TWFE else {"fixed_effects": ["state", "year", "female"]}
    message = warning_of(model := kind(**ROLES, **options))
    assert message in model.aggregate("dynamic").notes
    if options:
        effects = eval(re.search(r"fixed_effects=(\[.*?\])", message)[1])
        assert "female" in effects
        assert kind(**ROLES, fixed_effects=effects).fit(DF, "y").att_ == pytest.approx(0.1)
    unit, made_by = re.search(r"unit='(\w+)', made by (.*?ngroup\(\))", message).groups()
    df = DF.assign(**{unit: eval(made_by, {"df": DF})})
    assert kind(**ROLES | {"unit": unit}, cluster="state").fit(df, "y").att_ == pytest.approx(0.1)


def test_every_route_warns():
    warning_of(DiDRegressor(**ROLES, imputer=PoissonImputer()))
    warning_of(DiDRegressor(**ROLES), dd.from_pandas(DF, 3))
    for estimator in (DiDRegressor(), TWFE()):
        with pytest.warns(SpecificationWarning, match="eligible group"):
            compare(DF, "y", **ROLES, estimators={"one": estimator}, by="att")


def test_a_group_that_no_column_marks():
    assert "'group' for the column that marks it" in warning_of(DiDRegressor(**ROLES), DF[[*ROLES.values(), "y"]])


@pytest.mark.parametrize("partitions", [None, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["young"]},
        {"fixed_effects": ["state", "year", "age"]},
        {"fixed_effects": [("state", "young"), ("year", "young"), ("state", "year")]},
    ],
)
def test_a_model_that_tells_the_groups_apart_is_left_alone(options, partitions):
    X = DF if partitions is None else dd.from_pandas(DF, partitions)
    assert DiDRegressor(**ROLES, **options).fit(X, "y").att_ == pytest.approx(0.1)


def test_a_start_within_a_period_and_a_few_slips_are_no_eligible_group():
    df = make_cross_sections(4_000, 20, random_state=0)
    chance = np.random.default_rng(0).random(len(df))
    for untreated in ((df["time"] == df["cohort"]) & (chance < 0.5), chance < 0.005):
        model = DiDRegressor(unit="unit", time="time", treatment="d")
        assert "eligible" not in model.fit(df.assign(d=df["treated"] & ~untreated), "y").summary()
