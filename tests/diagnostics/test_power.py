"""Power before a launch."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import ATTAggregator, DiDRegressor, DynamicAggregator, FixedEffectImputer, PoissonImputer
from skdid.datasets import make_panel, make_stores
from skdid.diagnostics import power_analysis
from skdid.diagnostics._rollouts import Rollouts
from skdid.estimators import CallawaySantAnna
from skdid.exceptions import InferenceWarning, TooLargeError

PLAIN = {"unit": "unit", "time": "time"}
HISTORY = make_panel(60, 8, cohorts=[0], random_state=0)[["unit", "time", "y"]].assign(y=lambda d: d["y"] + 20)


def analyse(model, X=HISTORY, y="y", **options):
    return power_analysis(model, X, y, **{"n_runs": 6, "random_state": 0, "verbose": 0} | options)


def test_power_agrees_with_the_closed_form():
    history = make_panel(1_000, 10, cohorts=[0], random_state=1)[["unit", "time", "y"]]
    error = np.sqrt((1 / 300 + 1 / 700) * (1 / 6 + 1 / 4))
    effects = error * np.array([0, 1, 2, 2.8, -2])
    result = analyse(DiDRegressor(**PLAIN), history, schedule={7: 300}, effects=effects, n_runs=400)
    expected = stats.norm.cdf(effects / error - 1.96) + stats.norm.cdf(-effects / error - 1.96)
    frame = result.to_frame()
    assert (np.abs(frame["power"] - expected) < 3 * np.sqrt(expected * (1 - expected) / 400)).all()
    assert result.minimum_detectable_effect == pytest.approx(2.8 * error, rel=0.08)
    np.testing.assert_allclose(frame["coverage"], 1 - frame["power"][0])
    np.testing.assert_allclose(frame["rmse"], error, rtol=0.1)
    assert frame["bias"].abs().max() < 3 * error / 20


@pytest.mark.parametrize(("scale", "effect"), [("difference", 0.5), ("percent", 2.5), ("ratio", 0.97), ("total", 40)])
@pytest.mark.parametrize("options", [{}, {"inference": "jackknife"}, {"imputer": PoissonImputer()}], ids=str)
def test_one_fit_a_run_equals_a_fit_for_each_effect(scale, effect, options):
    model = DiDRegressor(**PLAIN, **options)
    models = model, make_pipeline(FunctionTransformer(), model)
    fast, slow = (analyse(own, schedule={4: 10, 6: 15}, effects=[effect], scale=scale, n_runs=3) for own in models)
    pd.testing.assert_frame_equal(fast.to_frame(), slow.to_frame(), rtol=1e-7)


@pytest.mark.parametrize("scale", ["difference", "percent", "ratio", "total"])
def test_the_detectable_effect_is_where_power_reaches_80_percent(scale):
    result = analyse(DiDRegressor(**PLAIN), scale=scale, n_runs=40)
    smallest, frame = result.minimum_detectable_effect, result.to_frame()
    assert len(frame) == 7 and frame.index[0] == (scale == "ratio") and frame.index[-1] > smallest
    assert (
        analyse(DiDRegressor(**PLAIN), scale=scale, n_runs=40, effects=smallest + 1e-9).to_frame()["power"].item()
        >= 0.8
    )
    assert "half of the units" in repr(result) and result.plot().get_ylabel()


@pytest.mark.parametrize("roles", [ROLES, {**PLAIN, "treatment": "treated"}])
def test_a_real_rollout_gives_its_schedule_and_none_of_its_effects(roles):
    df = make_panel(60, random_state=0)
    results = [analyse(DiDRegressor(**roles), df, y, effects=[0, 1]) for y in (df["y"], df["y"] + 99 * df["treated"])]
    pd.testing.assert_frame_equal(*(result.to_frame() for result in results))
    assert "15 from 4, 15 from 6, 15 from 8, of 60 units" in results[0].notes[0]


def test_the_schedule_is_dealt_to_units_or_to_whole_clusters():
    df = make_stores(20, 30, random_state=0).drop(columns="launch").assign(chain=lambda d: d["store"].str[-1])
    schedule, roles = (
        {"2024-01-10": 4, pd.Timestamp("2024-01-20 09:00"): 6},
        {"unit": "store", "time": "date", "cohort": "go"},
    )
    for cluster in (None, "chain"):
        frame, treated = Rollouts.plan(DiDRegressor(**roles, cluster=cluster), df, "revenue", schedule).deal(0)
        assert frame.groupby("go")["store"].nunique().to_dict() == {
            pd.Timestamp("2024-01-10"): 4,
            pd.Timestamp("2024-01-20"): 6,
        }
        np.testing.assert_array_equal(treated, frame["date"] >= frame["go"])
        assert (frame.groupby("chain")["go"].nunique(dropna=False) == 1).all() == (cluster is not None)


def test_a_seed_gives_one_result_for_any_jobs_order_or_frame(capsys):
    model, before = DiDRegressor(**PLAIN), HISTORY.copy()
    expected = analyse(model, verbose=1).to_frame()
    assert "Rollouts" in capsys.readouterr().err
    for X, options in [(HISTORY, {"n_jobs": 2}), (HISTORY[::-1], {}), (pl.from_pandas(HISTORY), {})]:
        pd.testing.assert_frame_equal(analyse(model, X, **options).to_frame(), expected)
    pd.testing.assert_frame_equal(
        analyse(make_pipeline(FixedEffectImputer(**PLAIN), ATTAggregator())).to_frame(), expected
    )
    assert HISTORY.equals(before) and model.cohort is None


def test_other_estimators():
    frame = analyse(CallawaySantAnna(**PLAIN), effects=[0, 5]).to_frame()
    assert frame["power"][5] == 1 and frame["bias"][5] == pytest.approx(frame["bias"][0])


def test_an_a_a_test_that_fails_says_so():
    with pytest.warns(InferenceWarning, match="With no effect"):
        found = analyse(DiDRegressor(**PLAIN, inference="gmm"), schedule={5: 2}, effects=0, n_runs=60)
    assert found.to_frame()["coverage"][0] < 0.85


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (DiDRegressor(**PLAIN), {"schedule": {9: 5}}, "move the plan back"),
        (DiDRegressor(**PLAIN), {"schedule": {4: 61}}, "Start fewer"),
        (DiDRegressor(**PLAIN), {"schedule": {4: 0.5}}, "whole number"),
        (DiDRegressor(**PLAIN), {"schedule": [4]}, "must map"),
        (DiDRegressor(**PLAIN), {"schedule": {4: 60}}, "no interval"),
        (DiDRegressor(**PLAIN), {"effects": [0], "scale": "ratio"}, "above 0"),
        (DiDRegressor(**PLAIN, inference=None), {}, "needs intervals"),
        (make_pipeline(FixedEffectImputer(**PLAIN), DynamicAggregator()), {}, "one number"),
        (DiDRegressor(**PLAIN), {"n_runs": 10**9}, "limit"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(TooLargeError if cause == "limit" else ValueError, match=cause):
        analyse(model, **options)
