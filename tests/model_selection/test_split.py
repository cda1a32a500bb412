"""Splitters, and searches that use them."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, random_panel
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, RandomizedSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, ClusterRobust, CrossFitImputer, DiDRegressor, FixedEffectImputer, PoissonImputer
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, NotIdentifiedError
from skdid.model_selection import CovariateSelectorCV, PlaceboSplit, UntreatedKFold

quiet = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")


IMPUTERS = [FixedEffectImputer(**ROLES), PoissonImputer(**ROLES), CrossFitImputer(Ridge(), **ROLES, random_state=0)]


@pytest.mark.parametrize("splitter", [UntreatedKFold, PlaceboSplit])
@pytest.mark.parametrize("model", [{}, {"slopes": {"unit": ["time"]}, "covariates": ["kind"]}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_folds_hold_whole_imputable_control_cells(splitter, model, seed):
    df = random_panel(seed, n_units=40, keep=0.4, repeats=2)
    control = ((df["cohort"] == 0) | (df["time"] < df["cohort"] - 1)).to_numpy()
    folds = list(
        splitter(3, **ROLES, **model, anticipation=1, min_train_periods=2, random_state=seed).split(df, df["y"])
    )
    cell, W = df["unit"] * 10 + df["time"], dense.design(df, **model)
    for train, test in folds:
        assert sorted([*train, *test]) == list(range(len(df))) and control[test].all()
        assert not set(cell[train]) & set(cell[test])
        training = control & np.isin(np.arange(len(df)), train)
        assert dense.identified(W, training)[test].all()
        assert df[training].groupby("unit")["time"].nunique()[df["unit"][test]].min() >= 2
    assert len(folds) == 3 and not pd.Series(np.concatenate([test for _, test in folds])).duplicated().any()


def test_k_folds_cover_the_controls_and_placebos_take_the_last_periods(df):
    tests = [test for _, test in UntreatedKFold(**ROLES, random_state=0).split(df)]
    assert (
        sorted(np.concatenate(tests)) == list(np.flatnonzero(~df["treated"]))
        and np.ptp([len(test) for test in tests]) <= 1
    )
    for _, test in PlaceboSplit(**ROLES, horizon=2, random_state=0).split(df):
        assert set(df["cohort"][test].replace(0, 9) - df["time"][test]) == {1, 2}


@pytest.mark.parametrize("splitter", [UntreatedKFold, PlaceboSplit])
def test_copies_stay_on_one_side(df, splitter):
    twice = pd.concat([df, df.assign(unit=df["unit"] + 100)], ignore_index=True).assign(
        did_source_unit=lambda d: d["unit"] % 100
    )
    for _, test in splitter(**ROLES, random_state=0).split(twice):
        assert set(test[test < len(df)] + len(df)) == set(test[test >= len(df)])


@pytest.mark.parametrize("imputer", IMPUTERS, ids=lambda x: type(x).__name__)
def test_treated_outcomes_reach_no_score_selection_or_y0(df, imputer):
    def results(y):
        pipe = make_pipeline(clone(imputer).set_params(covariates=["x1"]), ATTAggregator())
        scores = cross_val_score(pipe, df, y, cv=UntreatedKFold(3, **ROLES, random_state=0), error_score="raise")
        path = CovariateSelectorCV(pipe, ["x2"], cv=2).fit(df, y).cv_results_["mean_test_score"]
        return np.concatenate([scores, path, pipe.fit_transform(df, y)["did_y0"]])

    y = np.exp(df["y"] / 3)
    np.testing.assert_array_equal(results(y), results(y.mask(df["treated"], 1e9)))


@pytest.mark.parametrize("search", [GridSearchCV, lambda *a, **k: RandomizedSearchCV(*a, n_iter=2, **k)])
@pytest.mark.filterwarnings("error", "ignore::skdid.exceptions.EventTimeWarning")
def test_searches(df, search):
    roles = {"unit": "unit", "time": "time", "treatment": "treated"}
    found = search(
        DiDRegressor(**roles),
        {"covariates": [None, ["x1"]]},
        cv=UntreatedKFold(**roles, random_state=0),
        error_score="raise",
    )
    assert found.fit(df, df["y"]).best_params_ == {"covariates": ["x1"]}
    assert "chosen" in repr(ClusterRobust(found).fit(df, df["y"]).effects_)


@quiet
@pytest.mark.parametrize(
    "model",
    [DiDRegressor(**ROLES), make_pipeline(FixedEffectImputer(**ROLES), ATTAggregator())],
    ids=["regressor", "pipeline"],
)
def test_ordinary_splitters_meet_the_rule_on_scores(df, model):
    with pytest.raises(NotIdentifiedError, match="UntreatedKFold"):
        cross_val_score(model, df, df["y"], cv=GroupKFold(), groups=df["unit"], error_score="raise")
    model = clone(model).set_params(
        **{
            name: ["x1"]
            for name in model.get_params()
            if name.endswith(("_covariates", "covariates")) and "frozen" not in name
        }
    )
    gaps = df.assign(x1=df["x1"].mask(df.index == 0))
    with pytest.warns(DroppedRowsWarning, match="1 row with missing"):
        assert model.fit(df, df["y"]).score(gaps, df["y"]) == model.score(df[1:], df["y"][1:])


def test_scoring_unfitted_treated_rows_warns(df):
    held = df["treated"] & (df["unit"] < 8)
    with pytest.warns(InferenceWarning, match="selects on the effect"):
        DiDRegressor(**ROLES).fit(df[~held], df["y"][~held]).score(df[held], df["y"][held])
