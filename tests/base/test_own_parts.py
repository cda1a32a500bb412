"""A user's own imputers and aggregators, and any imputer in the regressor."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same, random_panel
from parts import DummyImputer, RunAggregator, Terms, UnitMedianImputer, median_split
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
    report,
)
from skdid.base import BaseAggregator, BaseImputer
from skdid.datasets import make_panel
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, RothSantAnna, SunAbraham, compare
from skdid.exceptions import DroppedRowsWarning, InputError, NotIdentifiedError
from skdid.model_selection import CovariateSelectorCV, UntreatedKFold

quiet = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
WRAPPERS = {
    "jackknife": lambda model: ClusterRobust(model, method="jackknife", cluster="state"),
    "pairs": lambda model: ClusterBootstrap(model, n_resamples=8, random_state=0),
}
ANALYTIC = {
    **{name: lambda model, name=name: ClusterRobust(model, method=name) for name in ("gmm", "bjs")},
    "wild": lambda model: ClusterBootstrap(model, scheme="wild", random_state=0),
}


@quiet
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize(
    "frame", [lambda df: df.sample(frac=1, random_state=0), pl.from_pandas], ids=["pandas", "polars"]
)
def test_an_own_imputer_equals_the_linear_one(wrap, frame):
    df = random_panel(0).assign(x1=lambda d: d["x1"].mask(d.index % 19 == 0), w=lambda d: d["w"] * (d.index % 23 > 0))
    options = {**ROLES, "covariates": ["x1"], "weights": "w", "anticipation": 1}
    own, linear = (wrap(imputer(**options)).fit(frame(df), "y") for imputer in (DummyImputer, FixedEffectImputer))
    pd.testing.assert_series_equal(own.row_status_, linear.row_status_)
    for by in ("att", "dynamic", GroupAggregator("kind"), RunAggregator()):
        assert_same(own.aggregate(by), linear.aggregate(by))


def test_the_hooks_see_controls_alone_and_cannot_touch_the_callers_frame(df):
    class Vandal(UnitMedianImputer):
        def fit_controls(self, controls, y):
            assert not controls["did_treated"].any() and "did_y0" not in controls and y.notna().all()
            assert controls.index.equals(y.index) and controls["x1"].equals(df["x1"][controls.index])
            super().fit_controls(controls, y)
            controls.loc[:, "x1"], y.loc[:] = 0.0, 0.0

    df.loc[0, "y"] = np.nan
    before = df.copy()
    with pytest.warns(DroppedRowsWarning):
        out = Vandal(**ROLES).fit_transform(df, df["y"])
    pd.testing.assert_frame_equal(df, before)
    pd.testing.assert_frame_equal(out[df.columns], before)


def returning(function):
    class Returning(UnitMedianImputer):
        def impute(self, rows):
            return function(super().impute(rows))

    return Returning(**ROLES)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y0: y0.iloc[1:], "one value for each of its 640 rows; got 639"),
        (lambda y0: None, "must be one column"),
        (lambda y0: 1.0, "must be one column"),
        (lambda y0: np.column_stack([y0, y0]), "must be one column"),
        (lambda y0: y0 / 0, "infinite"),
        (lambda y0: ["high"] * len(y0), "must hold numbers"),
        (lambda y0: y0.set_axis(y0.index + 1), "index is not that of its rows"),
    ],
)
def test_what_impute_returns_is_checked(df, function, message):
    with pytest.raises(InputError, match=f"Returning.impute.*{message}"):
        returning(function).fit(df, df["y"])


@pytest.mark.parametrize("function", [list, pd.Series.sort_values, pd.Series.to_frame, pl.from_pandas])
def test_impute_may_return_any_column(df, function):
    np.testing.assert_array_equal(
        returning(function).fit(df, "y").predict(df), UnitMedianImputer(**ROLES).fit(df, "y").predict(df)
    )


def test_a_default_index_beside_shuffled_rows_is_no_guess(df):
    with pytest.raises(InputError, match="default index"):
        returning(pd.Series.sort_index).fit(df.sample(frac=1, random_state=0), "y")


def test_nan_from_impute_is_not_identified(df):
    with pytest.warns(DroppedRowsWarning, match="the imputer gave NaN: 1 row"):
        status = returning(lambda y0: y0.mask(y0.index == 15)).fit(df, "y").row_status_
    assert status[status == "not_identified"].index.tolist() == [15]


def test_a_hook_that_fails_leaves_the_earlier_fit(df):
    class Fragile(UnitMedianImputer):
        def fit_controls(self, controls, y):
            super().fit_controls(controls, y)
            if y.max() > 100:
                raise RuntimeError

    imputer = Fragile(**ROLES)
    with pytest.raises(RuntimeError):
        imputer.fit(df, 1000 * df["y"])
    with pytest.raises(NotFittedError):
        imputer.predict(df)
    before = imputer.fit(df, df["y"]).predict(df), imputer.medians_
    with pytest.raises(RuntimeError):
        imputer.fit(df, 1000 * df["y"])
    assert (imputer.predict(df) == before[0]).all() and imputer.medians_ is before[1]


def test_missing_and_unused_hooks_are_named(df):
    with pytest.raises(InputError, match="defines no fit_controls"):
        BaseImputer(**ROLES).fit(df, "y")
    with pytest.raises(InputError, match="defines no terms"):
        DiDRegressor(**ROLES).fit(df, "y").aggregate(BaseAggregator())
    with pytest.raises(TypeError, match="never calls"):
        type("Ignored", (ATTAggregator,), {"terms": None})
    with pytest.raises(TypeError, match="never calls"):
        type("Ignored", (FixedEffectImputer,), {"impute": None})


@pytest.mark.parametrize("wrap", (WRAPPERS | ANALYTIC).values(), ids=WRAPPERS | ANALYTIC)
@pytest.mark.parametrize("before", ["passthrough", FunctionTransformer()], ids=["sums", "refits"])
def test_an_own_aggregator_equals_groups_of_a_column(wrap, before):
    df = random_panel(1, keep=1).assign(run=lambda d: np.where(d["time"] - d["cohort"] >= 2, "long", "short"))
    df["half"] = np.where(df["x1"] > df["x1"].median(), "high", "low")
    model = wrap(make_pipeline(before, FixedEffectImputer(**ROLES, weights="w"), RunAggregator())).fit(df, "y")
    assert_same(model.effects_, model.aggregate(GroupAggregator("run")))
    assert_same(model.aggregate(Terms(median_split)), model.aggregate(GroupAggregator("half")))
    np.testing.assert_allclose(
        model.estimator_[-1].effects_.to_frame()["estimate"], model.effects_.to_frame()["estimate"]
    )


def test_terms_without_rows_are_absent(df):
    model, order = DiDRegressor(**ROLES).fit(df, "y"), pd.CategoricalDtype(["short", "never", "long"])
    effects = model.aggregate(Terms(lambda rows: RunAggregator().terms(rows).astype(order)))
    assert effects.to_frame().index.tolist() == ["short", "long"]
    with pytest.raises(NotIdentifiedError, match="gave no identified row a label"):
        model.aggregate(Terms(lambda rows: [None] * len(rows)))
    with pytest.raises(InputError, match="Terms.terms must return one value for each"):
        model.aggregate(Terms(lambda rows: rows["cohort"][rows["did_treated"]]))
    assert "in-sample residuals" in repr(model.aggregate(Terms(lambda rows: rows["cohort"])))


@pytest.mark.parametrize("estimator", [CallawaySantAnna, SunAbraham, FLEX, RothSantAnna])
def test_estimators_serve_own_aggregators_of_whole_cells_only(df, estimator):
    model = estimator(**ROLES).fit(df, "y")
    by_cohort = Terms(lambda rows: rows["did_cohort"].where(rows["did_treated"]))
    assert_same(model.aggregate(by_cohort), model.aggregate("cohort"))
    if estimator is not FLEX:
        with pytest.raises(InputError, match="cannot serve Terms"):
            model.aggregate(Terms(median_split))


def test_pooled_regressions_and_dask_refuse_own_parts(df):
    frame = dd.from_pandas(df, 2)
    with pytest.raises(InputError, match="cannot serve RunAggregator"):
        TWFE(**ROLES).fit(df, "y").aggregate(RunAggregator())
    with pytest.raises(InputError, match="Terms may compare .* Dask"):
        DiDRegressor(**ROLES).fit(frame, "y").aggregate(Terms(median_split))
    with pytest.raises(InputError, match="Dask .* UnitMedianImputer"):
        DiDRegressor(**ROLES, imputer=UnitMedianImputer()).fit(frame, "y")


def test_aggregators_that_print_alike_do_not_share_refits(df):
    class ByMask(BaseAggregator):
        def __init__(self, mask):
            self.mask = mask

        def terms(self, rows):
            return pd.Series(self.mask[rows["unit"]], rows.index).where(rows["did_treated"])

    masks = np.zeros((2, 2_000), dtype=bool)
    masks[0, 10:40] = masks[1, 30:70] = True
    first, second = (
        ClusterBootstrap(UnitMedianImputer(**ROLES), n_resamples=5, random_state=0).fit(df, "y") for _ in "ab"
    )
    first.aggregate(ByMask(masks[0]))
    assert_same(first.aggregate(ByMask(masks[1])), second.aggregate(ByMask(masks[1])))


IMPUTERS = [FixedEffectImputer(), PoissonImputer(), CrossFitImputer(Ridge(), cv=2, random_state=0), DummyImputer()]


@pytest.mark.parametrize("imputer", IMPUTERS, ids=lambda imputer: type(imputer).__name__)
def test_the_regressor_serves_every_imputer(imputer):
    df = make_panel(16, 6, cohorts=(0, 4), n_covariates=2, noise=0.1, random_state=0)
    y, model = np.exp(df["y"] / 5), DiDRegressor(**ROLES, covariates=["x1"], imputer=imputer)
    fitted = clone(model).fit(df, y)
    alone = ClusterRobust(clone(imputer).set_params(**ROLES, covariates=["x1"]), method="auto").fit(df, y)
    assert_same(fitted.effects_, alone.effects_)
    assert_same(fitted.aggregate("dynamic", window=(-1, 1)), alone.aggregate(DynamicAggregator(window=(-1, 1))))
    assert_same(pickle.loads(pickle.dumps(fitted)).effects_, fitted.effects_)
    assert imputer.unit is None and type(fitted.imputer_) is type(imputer) and fitted.score(df, y) > 0.5
    assert "x1" in fitted.summary() and "Standard errors: " in fitted.summary()
    assert report.plot_imputation(fitted).size == 1 and report.plot_cohort_time(fitted) and report.table([fitted]).notes
    assert CovariateSelectorCV(model, ["x2"], cv=2).fit(df, y).best_estimator_.covariates == ["x1", "x2"]
    inside = DiDRegressor(**ROLES, imputer=clone(imputer).set_params(covariates=["x1"]))
    assert CovariateSelectorCV(inside, ["x2"], cv=2).fit(df, y).selected_ == ["x2"]
    compared = compare(df, y, **ROLES, covariates=["x1"], estimators={"a": DiDRegressor(imputer=imputer), "b": imputer})
    assert_same(compared.effects["a"], compared.effects["b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"imputer": UnitMedianImputer(), "covariates": ["x1"]}, "UnitMedianImputer does not take covariates"),
        ({"imputer": CrossFitImputer(Ridge()), "controls": "never_treated"}, "does not take controls"),
        ({"imputer": PoissonImputer(covariates=["x2"]), "covariates": ["x1"]}, "covariates is .* but .* Set it in one"),
        ({"imputer": PoissonImputer(anticipation=2), "anticipation": 1}, "anticipation is 1"),
        ({"imputer": Ridge()}, "inside CrossFitImputer"),
        ({"imputer": PoissonImputer}, "an instance"),
        ({"imputer": UnitMedianImputer(), "inference": "gmm"}, "do not hold for UnitMedianImputer"),
    ],
    ids=str,
)
def test_parameters_that_cannot_be_handed_on(df, options, message):
    with pytest.raises(InputError, match=message):
        DiDRegressor(**ROLES, **options).fit(df, "y")


def test_parameters_may_be_set_in_either_or_both(df):
    df, selector = df.assign(state=df["unit"] // 2), make_column_selector("^x")
    expected = DiDRegressor(**ROLES, covariates=["x1", "x2"], anticipation=1, cluster="state").fit(df, "y")
    imputer = FixedEffectImputer(**ROLES, covariates=selector, anticipation=1)
    for model in (DiDRegressor(), DiDRegressor(**ROLES, covariates=selector)):
        assert_same(clone(model.set_params(imputer=imputer, cluster="state")).fit(df, "y").effects_, expected.effects_)
    with pytest.raises(InputError, match="does not take 'windw'"):
        expected.aggregate("dynamic", windw=(0, 1))


@pytest.mark.parametrize(("n_units", "method"), [(44, "jackknife"), (202, "bootstrap")])
def test_auto_is_seeded_named_and_left_until_read(n_units, method, monkeypatch):
    df, calls = make_panel(n_units, 4, cohorts=(0, 3), random_state=0), []
    fit_controls = UnitMedianImputer.fit_controls
    monkeypatch.setattr(UnitMedianImputer, "fit_controls", lambda *given: calls.append(fit_controls(*given)))
    cv = UntreatedKFold(2, **ROLES, random_state=0)
    search = GridSearchCV(DiDRegressor(**ROLES), {"imputer": [UnitMedianImputer()]}, cv=cv, error_score="raise")
    best = search.fit(df, df["y"]).best_estimator_
    assert len(calls) == 3 and method in best.effects_.notes[0]
    n_refits = len(calls)
    assert best.aggregate("dynamic", window=(0, 1)).notes and len(calls) == n_refits
    assert_same(best.effects_, clone(best).fit(df.sample(frac=1, random_state=0), "y").effects_)
