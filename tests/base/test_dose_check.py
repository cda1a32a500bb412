"""The check on the control rows for a dose, which is 0 on all of them. The true return is 0 throughout."""

import re
import warnings

import numpy as np
import pytest
from dense import ROLES

from skdid import DiDRegressor, GroupAggregator, PoissonImputer, RegressionAggregator
from skdid.datasets import make_panel
from skdid.exceptions import SpecificationWarning

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")
SLOPE = RegressionAggregator(["did_treated", "spend"], rows="treated")


def markets(seed=0, season=0.0):
    """Spend follows size, and a season lifts every market by the same share."""
    rng, df = np.random.default_rng(seed), make_panel(100, 12, cohorts=(0, 9), random_state=seed)
    size = 1_000 * rng.lognormal(0, 0.6, 100)[df["unit"]]
    y = size * (1 + season * (df["time"] > 8)) + rng.normal(0, 30, len(df))
    return df.assign(y=y, spend=0.05 * size * df["treated"], tier=np.where(df["treated"], 1 + (size > 1_000), 0))


def advice(df, aggregator=SLOPE, **options):
    with pytest.warns(SpecificationWarning, match="artefact") as caught:
        effects = DiDRegressor(**ROLES, **options).fit(df, "y").aggregate(aggregator)
    message = str(caught[0].message)
    assert message in effects.notes
    return effects.to_frame()["estimate"].iloc[-1], message


def follow(message):
    return DiDRegressor(**ROLES, **eval("dict(" + re.search(r"Pass (.*?[\]}])\.", message)[1] + ")"))


@pytest.mark.parametrize(
    "spend",
    [
        lambda d: d["spend"],
        lambda d: d["spend"].where(d["treated"]),
        lambda d: d["spend"].groupby(d["unit"]).transform("max"),
    ],
    ids=["0 before", "missing before", "the same in all of a unit's rows"],
)
def test_spend_that_follows_size_is_seen_and_both_cures_work(spend):
    df = markets(season=0.1).assign(spend=spend)
    slope, message = advice(df)
    assert slope == pytest.approx(2, abs=0.3) and "size, which 'spend' follows" in message
    assert "PoissonImputer" in message and "'unit_size' each unit's mean outcome" in message
    df["unit_size"] = df["y"].where(df["time"] < 9).groupby(df["unit"]).transform("mean")
    for model in (follow(message), DiDRegressor(**ROLES, imputer=PoissonImputer())):
        assert abs(model.fit(df, "y").aggregate(SLOPE).to_frame()["estimate"].iloc[-1]) < 0.3


def test_tiers_of_a_dose_are_seen_too():
    assert "size, which 'tier' follows" in advice(markets(season=0.1), GroupAggregator("tier"))[1]


def test_a_trend_in_the_later_dose_is_seen_and_its_cure_works():
    df = markets()
    dose = np.random.default_rng(1).random(100)[df["unit"]] * (df["cohort"] > 0)
    df = df.assign(spend=dose * df["treated"], y=df["y"] + 40 * dose * df["time"])
    slope, message = advice(df)
    assert slope > 200 and "later 'spend', in trend" in message
    assert abs(follow(message).fit(df, "y").aggregate(SLOPE).to_frame()["statistic"].iloc[-1]) < 2.5


def test_false_alarms_are_rare_where_y0_is_right():
    with warnings.catch_warnings(action="ignore"):
        fits = (DiDRegressor(**ROLES, inference=None).fit(markets(seed), "y") for seed in range(60))
        assert sum("artefact" in " ".join(fit.aggregate(SLOPE).notes) for fit in fits) <= 5
