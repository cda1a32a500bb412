"""``RolloutSplit``, ``neg_unit_error``, and searches that were left with scikit-learn's own folds."""

import numpy as np
import pandas as pd
import pytest
from dense import ROLES
from parts import UnitMedianImputer
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, ClusterRobust, DiDRegressor, FactorImputer, FixedEffectImputer, HistoryImputer
from skdid.datasets import make_panel
from skdid.exceptions import NotIdentifiedError
from skdid.model_selection import BacktestSplit, RolloutSplit, neg_effect_error, neg_unit_error

DF = make_panel(60, 10, cohorts=(0, 0, 0, 5, 8, 8), n_covariates=1, random_state=0)


def held_out(df, cv):
    splits = list(cv.split(df))
    assert all(sorted([*train, *test]) == list(range(len(df))) for train, test in splits)
    assert len(splits) == cv.get_n_splits(df)
    return pd.concat(df.iloc[test].assign(fold=fold) for fold, (_, test) in enumerate(splits))


def test_each_never_treated_unit_takes_a_cohorts_dates_once():
    rows = held_out(DF, RolloutSplit(**ROLES))
    units = rows.groupby("unit").agg(start=("time", "min"), count=("time", "size"), folds=("fold", "nunique"))
    assert (rows["cohort"] == 0).all() and (units["folds"] == 1).all() and (units["start"] + units["count"] == 11).all()
    assert units["start"].value_counts().to_dict() == {8: 20, 5: 10}
    pd.testing.assert_frame_equal(held_out(DF[::-1], RolloutSplit(**ROLES)).sort_index(), rows.sort_index())
    assert not held_out(DF, RolloutSplit(**ROLES, random_state=1)).index.equals(rows.index)


def test_clusters_stay_whole_and_those_with_an_adopter_stay_in():
    df = DF.assign(state=DF["unit"] // 2)
    rows = held_out(df, RolloutSplit(99, **ROLES, cluster="state"))
    assert rows.groupby("fold")["unit"].unique().map(sorted).sort_values().tolist() == [
        [k, k + 1] for k in range(0, 60, 6)
    ]


def test_spells_anticipation_and_a_least_history_are_followed():
    df = DF.assign(treated=DF["treated"] & (DF["time"] < DF["cohort"] + 2))
    cv = RolloutSplit(unit="unit", time="time", treatment="treated", anticipation=1, min_train_periods=4)
    assert set(held_out(df, cv).groupby("unit")["time"].agg(tuple)) == {(5, 6), (7, 8, 9)}


def test_the_way_out_without_never_treated_units_works():
    df = DF[DF["cohort"] > 0]
    with pytest.raises(NotIdentifiedError, match="Use BacktestSplit"):
        list(RolloutSplit(**ROLES).split(df))
    assert list(BacktestSplit(**ROLES).split(df))
    with pytest.raises(NotIdentifiedError, match="no rollout to pretend"):
        list(RolloutSplit(**ROLES).split(DF[DF["cohort"] == 0]))


def test_the_score_is_the_weighted_mean_square_of_the_units_mean_errors():
    df = DF.assign(w=1 + DF.index % 4)
    train, test = (df.iloc[rows] for rows in next(RolloutSplit(2, **ROLES).split(df)))
    model = DiDRegressor(**ROLES, weights="w").fit(train, "y")
    sums = test.assign(error=test["w"] * (test["y"] - model.predict(test))).groupby("unit")[["error", "w"]].sum()
    wanted = -np.average((sums["error"] / sums["w"]) ** 2, weights=sums["w"])
    assert neg_unit_error(model, test, test["y"]) == pytest.approx(wanted)
    assert neg_unit_error(DiDRegressor(**ROLES).fit(train, "y", train["w"]), test, "y", test["w"]) == pytest.approx(
        wanted
    )


@pytest.mark.filterwarnings("ignore")
def test_a_search_chooses_well_and_goes_on_without_a_candidate_that_cannot_be_scored():
    grid = {"imputer": [FactorImputer(1, min_periods=6), UnitMedianImputer(), None, HistoryImputer()]}
    search = GridSearchCV(DiDRegressor(**ROLES), grid, cv=RolloutSplit(**ROLES), scoring=neg_unit_error)
    assert search.fit(DF, DF.groupby("unit")["y"].cumsum()).cv_results_["rank_test_score"].tolist() == [4, 3, 2, 1]


@pytest.mark.parametrize("order", ["unit", "time"])
@pytest.mark.parametrize("scoring", [None, neg_unit_error, neg_effect_error])
@pytest.mark.parametrize(
    ("model", "prefix"),
    [
        (DiDRegressor(**ROLES), ""),
        (make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator()), "fixedeffectimputer__"),
        (ClusterRobust(FixedEffectImputer(**ROLES)), "estimator__"),
    ],
    ids=["regressor", "pipeline", "wrapper"],
)
@pytest.mark.filterwarnings("ignore")
def test_a_search_with_the_default_folds_stops(model, prefix, scoring, order):
    df = DF.sort_values(order)
    with pytest.raises(NotIdentifiedError, match="RolloutSplit|BacktestSplit"):
        GridSearchCV(model, {f"{prefix}covariates": [None, ["x1"]]}, scoring=scoring).fit(df, df["y"])


def test_outside_a_search_a_failed_score_is_an_error_or_for_a_clone_nan_with_the_reason():
    model, old, new = DiDRegressor(**ROLES), DF[DF["unit"] < 30], DF[DF["unit"] >= 30]
    with pytest.raises(NotIdentifiedError, match="RolloutSplit"):
        model.fit(old, "y").score(new, "y")
    failed = clone(model).fit(old, "y").score(new, "y")
    assert np.isnan(failed) and "RolloutSplit" in repr(failed)


def test_a_never_treated_unit_that_drops_out_early_gets_no_fold():
    df = DF.query("(cohort > 0 or unit < 6) and not (unit == 0 and time > 4)")
    assert sorted(held_out(df, RolloutSplit(**ROLES)).groupby("fold")["unit"].max()) == [1, 2]
