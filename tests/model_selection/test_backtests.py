"""Backtests, and searches whose candidates cannot be compared."""

import pickle

import pytest
import sklearn
from dense import ROLES, random_panel
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    CrossFitImputer,
    DiDRegressor,
    FactorImputer,
    FixedEffectImputer,
    MatrixCompletionImputer,
    PoissonImputer,
    SyntheticImputer,
)
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, InputError, NotIdentifiedError
from skdid.model_selection import BacktestSplit, neg_effect_error

TRENDS = {"unit": ["time"]}


@pytest.mark.parametrize("anticipation", [0, 1])
def test_backtests_hold_out_the_last_untreated_periods_of_every_adopter(anticipation):
    df = random_panel(0, n_units=60, n_periods=8, repeats=2, keep=0.6).replace({"cohort": {3: 9999, 4: 7}})
    early = df[df["cohort"].between(1, 8) & (df["time"] < df["cohort"] - anticipation)]
    from_end, from_start = (early.groupby("unit")["time"].rank(method="dense", ascending=up) for up in (False, True))
    cv = BacktestSplit([1, 3], **ROLES, anticipation=anticipation, min_train_periods=2)
    for horizon, (train, test) in zip([1, 3], cv.split(df), strict=True):
        assert test.tolist() == early.index[(from_end <= horizon) & (from_start > 2)].tolist()
        assert sorted([*train, *test]) == list(range(len(df)))


@pytest.mark.parametrize(
    ("start", "n_periods", "horizons"), [(3, 6, [1]), (6, 9, [1, 2]), (9, 16, [1, 2, 3]), (101, 112, [4, 8, 12])]
)
def test_default_horizons_follow_the_panel(start, n_periods, horizons):
    df, cv = make_panel(4, n_periods, cohorts=(0, start), random_state=0), BacktestSplit(**ROLES)
    assert [len(test) // 2 for _, test in cv.split(df)] == horizons and cv.get_n_splits(df) == len(horizons)


def test_backtest_refusals(df):
    for horizons in ([], [0], "long"):
        with pytest.raises(InputError, match="horizon"):
            next(BacktestSplit(horizons, **ROLES).split(df))
    with pytest.raises(NotIdentifiedError, match="nothing to backtest"):
        next(BacktestSplit(**ROLES).split(df.assign(cohort=0)))


# Without routing, a search hands its weights to the scorer only from scikit-learn 1.7 on.
@pytest.mark.parametrize("routing", [True] if sklearn.__version__.startswith("1.6.") else [False, True])
def test_effect_error_is_the_squared_effect_of_an_earlier_start(routing):
    df = make_panel(90, 10, cohorts=(0, 6, 8), n_covariates=1, random_state=0).assign(w=lambda d: 1 + d["x1"] ** 2)
    before = df[~df["treated"]]
    placebo = before.assign(cohort=(before["cohort"] - 2).clip(lower=0))
    cv = BacktestSplit(2, **ROLES)
    for imputer in (FixedEffectImputer(), CrossFitImputer(Ridge(), propensity=None, random_state=0)):
        model = DiDRegressor(**ROLES, imputer=imputer, inference=None)
        expected = -(clone(model).fit(placebo, placebo["y"], placebo["w"]).att_ ** 2)
        with sklearn.config_context(enable_metadata_routing=routing):
            search = GridSearchCV(model, {}, cv=cv, scoring=neg_effect_error, error_score="raise")
            assert search.fit(df, df["y"], sample_weight=df["w"]).best_score_ == pytest.approx(expected, rel=0.02)
    pipe = make_pipeline(FunctionTransformer(), FixedEffectImputer(**ROLES, weights="w"), ATTAggregator())
    scores = cross_val_score(pipe, df, df["y"], cv=cv, scoring=pickle.loads(pickle.dumps(neg_effect_error)))
    assert scores == pytest.approx(-(DiDRegressor(**ROLES, weights="w").fit(placebo, placebo["y"]).att_ ** 2))


def test_effect_error_reads_no_treated_outcome_and_skips_no_row_silently(df):
    model = DiDRegressor(**ROLES).fit(df, df["y"])
    with pytest.warns(DroppedRowsWarning, match=f"{df['treated'].sum()} treated rows"):
        assert neg_effect_error(model, df, df["y"].mask(df["treated"], 1e9)) == pytest.approx(0)
    with pytest.raises(NotIdentifiedError, match="same rows"):
        neg_effect_error(model, df.assign(unit=df["unit"] + 500), df["y"])


def test_a_search_across_kinds_of_imputer_drops_the_biased_ones():
    df = make_panel(240, 16, cohorts=(0, 9, 12), effect=1.0, n_covariates=1, noise=0.3, random_state=0)
    y = df["y"] - 0.5 * df["x1"] + 0.1 * df["time"] * (df["cohort"] > 0) + 20
    grid = [
        {"slopes": [TRENDS]},
        {"imputer": [None, PoissonImputer(), FactorImputer(1), MatrixCompletionImputer(0.01), SyntheticImputer()]},
        {"imputer": [CrossFitImputer(Ridge(), ["x1"], cv=2, random_state=0)]},
    ]
    search = GridSearchCV(DiDRegressor(**ROLES), grid, cv=BacktestSplit(**ROLES), scoring=neg_effect_error)
    assert search.set_params(error_score="raise").fit(df, y).best_params_ == {"slopes": TRENDS}
