"""``AutoImputer``: what it tries, what it chooses, what it says, and its standard errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same
from parts import UnitMedianImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score

from skdid import (
    AutoImputer,
    DiDRegressor,
    FactorImputer,
    FixedEffectImputer,
    HistoryImputer,
    PoissonImputer,
    SyntheticImputer,
)
from skdid._effects.effects import records_of
from skdid._imputers.auto import imputer as auto
from skdid._imputers.auto import trials
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, InputError, NotIdentifiedError, SpecificationWarning
from skdid.model_selection import RolloutSplit, neg_unit_error

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning", "error::RuntimeWarning")
DF = make_panel(48, 10, cohorts=(0, 0, 7), n_covariates=1, random_state=0)
TRENDS = FixedEffectImputer(slopes={"unit": ["time"]})


def fit(df=DF, y="y", candidates=None, **options):
    return DiDRegressor(**ROLES, imputer=AutoImputer(candidates), **options).fit(df, y)


def drifting(path, cohorts=(0, 9, 12)):
    df = make_panel(900, 16, cohorts=cohorts, effect=1.0, random_state=0)
    return df.assign(y=df["y"] + path(df["time"]) * (df["cohort"] > 0))


def test_the_candidates_suit_the_data():
    def tried(y, **options):
        model = DiDRegressor(**ROLES, imputer="auto", **options).fit(DF, y).imputer_
        assert model.scores_.index.equals(model.weights_.index) and model.weights_.sum() == pytest.approx(1)
        return model.scores_.dropna().index.tolist()

    assert tried("y") == ["history", "two_way", "unit_trends"]
    assert tried(np.exp(DF["y"]))[3:] == ["poisson"] and tried("y", covariates=["x1"])[3:] == ["learner"]


def test_no_treated_outcome_is_seen():
    positive = np.exp(DF["y"] / 3)
    first, second = (
        fit(y=y, anticipation=1) for y in (positive, positive.mask((DF["cohort"] > 0) & (DF["time"] > 5), -9))
    )
    pd.testing.assert_series_equal(first.imputer_.scores_, second.imputer_.scores_)
    np.testing.assert_array_equal(first.predict_counterfactual(DF), second.predict_counterfactual(DF))
    assert first.imputer_.weights_["poisson"] > 0


def test_a_score_is_that_of_the_public_splitter_and_scorer(monkeypatch):
    monkeypatch.setattr(trials, "N_SPLITS", 8)
    found = fit(candidates={"a": FixedEffectImputer(), "b": TRENDS}).imputer_
    models = [DiDRegressor(**ROLES, imputer=own) for own in (None, TRENDS)]
    wanted = [cross_val_score(own, DF, DF["y"], cv=RolloutSplit(**ROLES), scoring=neg_unit_error) for own in models]
    np.testing.assert_allclose(found.scores_, np.mean(wanted, axis=1) * (1 / 16 + 1 / 32))
    assert found.weights_.idxmax() == "a"


def test_an_average_has_the_average_prediction_and_scores(monkeypatch):
    monkeypatch.setattr("skdid._inference.analytic.small_sample.MAX_LEVERAGE", 0.0)
    y, parts = np.exp(DF["y"] / 9), {"linear": FixedEffectImputer(), "poisson": PoissonImputer()}
    model, alone = fit(y=y, candidates=parts), [DiDRegressor(**ROLES, imputer=own).fit(DF, y) for own in parts.values()]
    weights = model.imputer_.weights_.to_numpy()
    assert weights.min() > 0.1
    for read in (lambda m: m.predict_counterfactual(DF), lambda m: records_of(m.aggregate("dynamic"))[1].root):
        np.testing.assert_allclose(read(model), np.tensordot(weights, list(map(read, alone)), 1), atol=1e-10)


@pytest.mark.parametrize(("cohorts", "slope"), [((0, 9, 12), 0.05), ((0, 12), 0.1)])
def test_a_backtest_finds_a_drift_that_the_never_treated_cannot_show(cohorts, slope):
    model = fit(drifting(lambda time: slope * time, cohorts))
    assert model.imputer_.weights_["unit_trends"] > 0.95 and model.att_ == pytest.approx(1, abs=0.15)
    assert "% unit_trends" in model.summary() and "times the lowest; it finds an effect of size" in model.summary()
    assert len(model.imputer_.plot().get_legend().get_texts()) == 2
    assert fit(drifting(lambda time: 0, cohorts)).imputer_.weights_["unit_trends"] == 0


def test_a_bad_fit_under_every_candidate_is_a_warning_and_a_note():
    with pytest.warns(SpecificationWarning, match="fit badly under every candidate"):
        model = fit(drifting(lambda time: 0.02 * time**2))
    assert "fit badly" in " ".join(model.aggregate("dynamic").notes)


def test_the_advice_on_anticipation_cures_a_bad_fit():
    df = make_panel(400, 12, cohorts=(0, 8), random_state=0)
    y = df["y"] + 3 * (df["cohort"] - df["time"] == 1)
    with pytest.warns(SpecificationWarning, match="anticipation="):
        fit(df, y)
    assert "badly" not in fit(df, y, anticipation=1).summary()


def test_resamples_keep_the_choice(calls):
    choices, model = calls(auto, "run_trials"), fit(candidates={"a": FixedEffectImputer(), "b": SyntheticImputer()})
    assert "jackknife" in repr(model.effects_) and len(choices) == 1
    only = fit(candidates={"a": TRENDS, "own": UnitMedianImputer()}, y=DF["y"] + 9 * DF["time"], inference="jackknife")
    assert_same(only.effects_, DiDRegressor(**ROLES, imputer=TRENDS, inference="jackknife").fit(DF, "y").effects_)


def test_folds_hold_whole_clusters_and_large_pools_need_few(monkeypatch):
    held, errors = [], trials._errors
    monkeypatch.setattr(trials, "_errors", lambda *given: held.extend(given[2]) or errors(*given))
    df = DF.assign(state=DF["unit"] % 12)
    fit(df, cluster="state")
    assert [df["unit"][test].groupby(df["state"]).nunique().tolist() for test in held[:4]] == [[4, 4]] * 4
    held.clear()
    monkeypatch.setattr(trials, "ENOUGH_CLUSTERS", 8)
    fit()
    assert len(held) == 2


def test_without_never_treated_units_the_backtest_chooses():
    df = make_panel(90, 14, cohorts=(8, 11, 14), random_state=0)
    with pytest.warns(DroppedRowsWarning):
        model = fit(df, df["y"] + df["time"] * np.sin(df["unit"]), {"flat": FixedEffectImputer(), "trends": TRENDS})
    assert model.imputer_.weights_.idxmax() == "trends"


def test_with_nothing_to_hold_out_the_first_candidate_serves():
    df = make_panel(4, 2, cohorts=(0, 2, 2, 2), random_state=0)
    with pytest.warns(SpecificationWarning, match="not compared"):
        model = fit(df, inference=None)
    assert model.imputer_.weights_.tolist() == [1, 0, 0]
    with pytest.raises(InputError, match="no errors to draw"):
        model.imputer_.plot()


def test_a_candidate_that_fails_or_would_cost_rows_is_left_out():
    with pytest.warns(SpecificationWarning, match="left out 'many'.*n_factors"):
        model = fit(candidates={"many": FactorImputer(9), "plain": FixedEffectImputer()})
    assert np.isnan(model.imputer_.scores_["many"]) and "many: left out" in model.summary()
    df = make_panel(60, 10, cohorts=(0, 0, 2, 8), random_state=0)
    model = fit(df, df["y"] + 3 * df["time"] * np.sin(df["unit"]))
    assert (model.row_status_ != "not_identified").all() and "unit_trends: left out" in model.summary()
    with pytest.raises(NotIdentifiedError, match="n_factors"):
        fit(candidates={"many": FactorImputer(9)})


def test_covariates_and_roles_reach_the_candidates():
    found = fit(candidates={"only": HistoryImputer()}, covariates=["x1"], anticipation=1)
    wanted = DiDRegressor(**ROLES, imputer=HistoryImputer(["x1"]), anticipation=1).fit(DF, "y")
    assert_same(pickle.loads(pickle.dumps(found)).aggregate("dynamic"), wanted.aggregate("dynamic"))
    assert_same(fit(DF[::-1]).effects_, fit().effects_)


@pytest.mark.parametrize(
    ("candidates", "message"),
    [
        ([HistoryImputer()], "must map names"),
        ({}, "must map names"),
        ({"ridge": Ridge()}, "inside CrossFitImputer"),
        ({"early": HistoryImputer(anticipation=2)}, "sets 'anticipation'"),
    ],
)
def test_bad_candidates_are_refused(candidates, message):
    with pytest.raises(InputError, match=message):
        fit(candidates=candidates)


@pytest.mark.parametrize("options", [{"covariates": ["x1", "y"]}, {"slopes": {"time": ["y"]}}], ids=str)
def test_no_candidate_gets_the_outcome_as_a_covariate(options):
    with pytest.raises(InputError, match="equals the outcome"):
        fit(candidates={"honest": HistoryImputer(), "peeking": FixedEffectImputer(**options)})


def test_a_candidate_that_is_left_out_leaves_no_trace_in_the_scores():
    df = make_panel(100, 12, cohorts=(0,) * 8 + (9,) * 11 + (2,), random_state=0)
    y, pair = df["y"] + df["time"] * np.sin(df["unit"]), {"history": HistoryImputer(), "two_way": FixedEffectImputer()}
    scores = fit(df, y).imputer_.scores_.dropna()
    pd.testing.assert_series_equal(scores, fit(df, y, pair).imputer_.scores_)


def test_the_leads_of_an_average_say_what_they_are():
    text = repr(fit().aggregate("dynamic"))
    assert "Partly in-sample leads" in text and "% of Y(0), errors of forecasts" in text
