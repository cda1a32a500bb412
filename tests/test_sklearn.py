"""The scikit-learn contract."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from dense import ROLES, assert_same
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted, validate_data

import skdid
from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    ClusterRobust,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    LearnedGroupAggregator,
    RegressionAggregator,
    estimators,
)
from skdid.exceptions import DroppedRowsWarning, InputError
from skdid.model_selection import CovariateSelectorCV, UntreatedKFold

AGGREGATORS = [
    ATTAggregator(),
    DynamicAggregator(),
    skdid.CohortAggregator(),
    skdid.CalendarAggregator(),
    GroupAggregator("cohort"),
    RegressionAggregator("did_treated"),
    LearnedGroupAggregator(Ridge(), ["x1"], n_groups=2, cv=3, random_state=0),
]
MODELS = [
    FixedEffectImputer(**ROLES),
    skdid.PoissonImputer(**ROLES),
    skdid.LogitImputer(**ROLES),
    skdid.FactorImputer(1, min_periods=2, **ROLES),
    skdid.MatrixCompletionImputer(min_periods=2, **ROLES),
    skdid.SyntheticImputer(**ROLES),
    skdid.HistoryImputer(**ROLES),
    skdid.AutoImputer(**ROLES),
    CrossFitImputer(Ridge(), ["x1"], **ROLES, random_state=0),
    DiDRegressor(**ROLES),
    ClusterRobust(DiDRegressor(**ROLES), method="jackknife"),
    ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=5, random_state=0),
    CovariateSelectorCV(DiDRegressor(**ROLES), ["x1"]),
    *(
        getattr(estimators, name)(**ROLES)
        for name in estimators.__all__
        if name.lower() not in ("compare", "comparison")
    ),
]
DATA_FREE = [
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_no_attributes_set_in_init",
    "check_get_params_invariance",
    "check_set_params",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_mixin_order",
    "check_valid_tag_types",
    "check_estimator_tags_renamed",
    "check_parameters_default_constructible",
]


def name_of(estimator):
    return type(estimator).__name__


@pytest.mark.parametrize("estimator", MODELS + AGGREGATORS, ids=name_of)
@pytest.mark.parametrize("check", DATA_FREE)
def test_data_free_checks(estimator, check):
    getattr(estimator_checks, check)(name_of(estimator), estimator)


class OnPanel(BaseEstimator):
    """Gives the checks' unnamed arrays the columns of a panel, and passes the arrays as covariates."""

    def _frame(self, X):
        # Roles that depend on a row's values alone survive the checks' subsetting and shuffling.
        return pd.DataFrame(X, dtype=float).add_prefix("x").assign(unit=0, time=1, cohort=0)

    def fit(self, X, y, sample_weight=None):
        X, y = validate_data(self, X, y, y_numeric=True)
        frame = self._frame(X)
        treated = frame.assign(unit=1, cohort=1)
        weights = None if sample_weight is None else np.concatenate([np.asarray(sample_weight)] * 2)
        model = self.model(**ROLES, fixed_effects=[], covariates=make_column_selector("^x"))
        self.model_ = model.fit(pd.concat([frame, treated]), np.tile(y, 2) + 0.5, weights)
        return self

    def _rows(self, X):
        check_is_fitted(self)
        return self._frame(validate_data(self, X, reset=False))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class RegressorOnPanel(RegressorMixin, OnPanel):
    model = DiDRegressor

    def predict(self, X):
        rows = self._rows(X)
        return self.model_.predict(rows) - 0.5


class ImputerOnPanel(TransformerMixin, OnPanel):
    model = FixedEffectImputer

    def transform(self, X):
        rows = self._rows(X)
        return self.model_.transform(rows)[["did_y0"]].to_numpy()


@pytest.mark.filterwarnings("ignore:The prediction is NaN")  # for rows of weight zero
@estimator_checks.parametrize_with_checks([RegressorOnPanel(), ImputerOnPanel()])
def test_checks_with_data(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    check(estimator)


@pytest.mark.parametrize("estimator", MODELS, ids=name_of)
def test_fit_pickle_and_clone(df, estimator):
    def output(model):
        if hasattr(model, "aggregate"):
            return model.aggregate("dynamic").to_frame().to_numpy()
        return model.predict(df) if hasattr(model, "predict") else model.transform(df).toarray()

    with pytest.raises(NotFittedError):
        output(clone(estimator))
    fitted = clone(estimator).fit(df, 1 / (1 + np.exp(-df["y"] / 3)))
    assert list(fitted.feature_names_in_) == list(df) and sklearn.utils.estimator_html_repr(fitted)
    np.testing.assert_array_equal(output(pickle.loads(pickle.dumps(fitted))), output(fitted))
    assert all(name.startswith("_") or name.endswith("_") for name in vars(fitted).keys() - vars(estimator).keys())


def test_transform_keeps_rows_index_and_columns(df):
    df = df.sample(frac=1, random_state=0).set_axis([f"r{k // 2}" for k in range(len(df))])
    pipe = make_pipeline(FixedEffectImputer(**ROLES), *AGGREGATORS)
    out = pipe.fit_transform(df, df["y"])
    pd.testing.assert_frame_equal(out[df.columns], df)
    pd.testing.assert_frame_equal(out, pipe.transform(df))
    assert list(out) == list(pipe.get_feature_names_out())
    np.testing.assert_array_equal(out["did_event_time"], (df["time"] - df["cohort"]).where(df["cohort"] > 0))
    pd.testing.assert_frame_equal(pipe.set_output(transform="pandas").transform(df[df.columns[::-1]]), out)
    assert isinstance(pipe.set_output(transform="polars").fit_transform(df, df["y"]), pl.DataFrame)


def test_predict_on_any_rows(df):
    model = DiDRegressor(unit="unit", time="time", treatment="treated", fixed_effects=["did_cohort", "time"]).fit(
        df, df["y"]
    )
    predicted, last = model.predict(df), df["time"] == 8
    np.testing.assert_allclose(model.predict(df.loc[last, ["unit", "time", "treated"]]), predicted[last])
    cells = (df["y"] - predicted)[df["treated"]].groupby([df["cohort"], df["time"]]).mean()
    np.testing.assert_allclose(cells, 0, atol=1e-12)
    assert model.score(df, df["y"]) == pytest.approx(r2_score(df["y"], predicted)) and len(model.predict(df[:0])) == 0
    with pytest.warns(DroppedRowsWarning, match="not seen"):
        assert np.isnan(model.predict(df[last].assign(time=9))).all()


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "wrapper",
    [ClusterRobust, lambda model: ClusterBootstrap(model, n_resamples=4, random_state=0)],
    ids=["robust", "bootstrap"],
)
def test_sample_weight_is_the_weights_column(df, routing, wrapper):
    df["w"] = np.random.default_rng(0).uniform(0.2, 3, len(df))
    expected = wrapper(DiDRegressor(**ROLES, weights="w")).fit(df, df["y"]).effects_
    pipe = make_pipeline(FunctionTransformer(), FixedEffectImputer(**ROLES), ATTAggregator())
    search = GridSearchCV(
        DiDRegressor(**ROLES), {"covariates": [None]}, cv=UntreatedKFold(2, **ROLES), error_score="raise"
    )
    with sklearn.config_context(enable_metadata_routing=routing):
        for model in (pipe, DiDRegressor(**ROLES), search):
            assert_same(wrapper(model).fit(df, df["y"], sample_weight=df["w"]).effects_, expected)
        name = "sample_weight" if routing else "fixedeffectimputer__sample_weight"
        np.testing.assert_array_equal(pipe.fit_transform(df, df["y"], **{name: df["w"]})["did_weight"], df["w"])
        assert_same(wrapper(pipe).fit(df, df["y"], **{name: df["w"]}).effects_, expected)
    with pytest.raises(InputError, match="Keep one"):
        DiDRegressor(**ROLES, weights="w").fit(df, df["y"], sample_weight=df["w"])


def upstream(step, columns, **options):
    return make_column_transformer((step, columns), **{"verbose_feature_names_out": False} | options).set_output(
        transform="pandas"
    )


def test_column_transformer_upstream(df):
    df["state"] = df["unit"] // 2
    first = upstream("passthrough", [*ROLES.values(), "x1", "x2"])
    imputer = FixedEffectImputer(**ROLES, covariates=make_column_selector(dtype_include="number"))
    pipe = make_pipeline(first, upstream(StandardScaler(), ["x1"], remainder="passthrough"), imputer, ATTAggregator())
    expected = DiDRegressor(**ROLES, covariates=["x1", "x2"], cluster="state").fit(df, df["y"]).effects_
    assert_same(ClusterRobust(pipe, cluster="state").fit(df, df["y"]).effects_, expected)
    with pytest.raises(InputError, match="verbose_feature_names_out=False"):
        make_pipeline(first.set_params(verbose_feature_names_out=True), imputer).fit(df, df["y"])


@pytest.mark.parametrize("wrapper", [ClusterRobust, ClusterBootstrap])
def test_altered_role_column_is_refused(df, wrapper):
    pipe = make_pipeline(upstream(SimpleImputer(), ["cohort"], remainder="passthrough"), FixedEffectImputer(**ROLES))
    with pytest.raises(InputError, match="changed the role column 'cohort'"), pytest.warns(DroppedRowsWarning):
        wrapper(pipe).fit(df.assign(cohort=df["cohort"].replace(0, np.nan)), df["y"])


def test_steps_after_the_imputer_may_only_add_columns(df):
    def fit(change):
        pipe = make_pipeline(FixedEffectImputer(**ROLES), FunctionTransformer(change), RegressionAggregator("dose"))
        return ClusterRobust(pipe).fit(df, df["y"]).effects_

    assert_same(fit(lambda X: X.assign(dose=X["did_treated"])), DiDRegressor(**ROLES).fit(df, df["y"]).effects_)
    with pytest.raises(InputError, match="changed 'did_y0'"):
        fit(lambda X: X.assign(dose=1, did_y0=0))


@pytest.mark.parametrize(
    "covariates", [["copy"], make_column_selector(dtype_include="number")], ids=["named", "selected"]
)
def test_the_outcome_is_no_covariate(df, covariates):
    with pytest.raises(InputError, match="equals the outcome"):
        DiDRegressor(**ROLES, covariates=covariates).fit(df.assign(copy=df["y"].astype("float32")), df["y"])


@pytest.mark.parametrize(
    "options",
    [
        {"treatment": "treated"},
        {"cohort": None},
        {"unit": None},
        {"time": "unit"},
        {"anticipation": -1},
        {"anticipation": 1.5},
        {"controls": "all"},
        {"inference": "ols"},
        {"slopes": ["x1"]},
        {"fixed_effects": ("unit", "time")},
        {"cluster": "nowhere"},
        {"weights": ["x1"]},
    ],
    ids=str,
)
def test_bad_parameters(df, options):
    with pytest.raises(InputError):
        DiDRegressor(**ROLES | options).fit(df, df["y"])
