"""Two-way clustering."""

import json
import warnings

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
from dense import ROLES
from parts import UnitMedianImputer
from reference import SHARED
from scipy import stats
from sklearn.compose import make_column_selector
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    CohortAggregator,
    CrossFitImputer,
    DiDRegressor,
    FixedEffectImputer,
    PoissonImputer,
    RegressionAggregator,
)
from skdid.datasets import make_cross_sections, make_panel
from skdid.diagnostics import permutation_test, pretrend_test, sensitivity
from skdid.estimators import (
    FLEX,
    TWFE,
    CallawaySantAnna,
    FullSampleTwoStage,
    RothSantAnna,
    StackedDiD,
    SunAbraham,
    compare,
)
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore:The two-way covariance")
CASTLE = {"unit": "sid", "time": "year", "cohort": "first_treat", "cluster": ["sid", "year"]}


def peer(name):
    return next(case for case in json.loads((SHARED / "peer_values.json").read_text()) if case["id"] == name)["values"]


@pytest.fixture
def castle(shared):
    return shared("castle.csv")


@pytest.fixture
def crossed():
    """Units in states, and in industries that cut across them, with shocks to each."""
    rng, df = np.random.default_rng(0), make_panel(240, 6, cohorts=(0, 3, 5), n_covariates=1, random_state=0)
    state, industry = rng.integers(15, size=240)[df["unit"]], rng.integers(12, size=240)[df["unit"]]
    y = df["y"] + rng.normal(size=(15, 7, 7))[state, df["cohort"], df["time"]] + 9
    y += rng.normal(size=(12, 7, 7))[industry, df["cohort"], df["time"]]
    return df.assign(state=state, industry=industry, w=rng.uniform(0.5, 2, len(df)), y=y.clip(lower=0))


def clipped(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * values.clip(min=0) @ vectors.T


def test_castle_matches_fixest_and_did2s(castle):
    row, expected = TWFE(**CASTLE).fit(castle, "l_homicide").effects_.to_frame().iloc[0], peer("twoway_twfe_castle")
    assert row["estimate"] == pytest.approx(expected["coef"], rel=1e-7)
    assert row["std_error"] == pytest.approx(expected["fixest_default"]["se"], rel=1e-7)
    assert row["p_value"] == pytest.approx(expected["fixest_default"]["p"], rel=1e-7)
    with pytest.warns(FewClustersWarning, match="5 treated clusters.*both ways"):
        effects = DiDRegressor(**CASTLE).fit(castle, "l_homicide").effects_
    row = effects.to_frame().iloc[0]
    assert row["std_error"] == pytest.approx(peer("twoway_did2s_castle")["se_twoway_by_hand"], rel=1e-5)
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(row["statistic"]))
    assert "by sid (50) and year (11)" in effects.notes[0] and "repaired" not in repr(effects)


def test_castle_event_study_is_repaired_as_in_fixest(castle):
    with pytest.warns(InferenceWarning, match="not positive semi-definite"):
        study = TWFE(**CASTLE).fit(castle, "l_homicide").aggregate("dynamic")
    errors = study.to_frame()["std_error"].rename("e={}".format).to_dict()
    assert errors == pytest.approx(peer("twoway_twfe_event_castle")["se_default"] | {"e=-1": 0}, rel=1e-6)
    assert any("repaired" in note for note in study.notes)


@pytest.mark.parametrize("ways", [["state", "industry"], ["time", "unit"]])
@pytest.mark.parametrize(
    ("model", "by"),
    [
        (DiDRegressor(**ROLES, weights="w", covariates=["x1"], inference="gmm"), "att"),
        (DiDRegressor(**ROLES, inference="gmm"), "dynamic"),
        (DiDRegressor(**ROLES, covariates=["x1"], inference="gmm"), RegressionAggregator(["did_treated", "x1"])),
        (DiDRegressor(**ROLES, imputer=PoissonImputer(), inference="gmm"), CohortAggregator(scale="ratio")),
        (ClusterRobust(make_pipeline(FixedEffectImputer(**ROLES))), "cohort"),
        (FullSampleTwoStage(**ROLES), "att"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_two_ways_are_the_sum_of_each_less_their_intersection(crossed, ways, model, by):
    df = crossed.assign(both=crossed.groupby(ways).ngroup())
    first, second, both, two_way = (
        model.set_params(cluster=cluster).fit(df, "y").aggregate(by).vcov.to_numpy()
        for cluster in (*ways, "both", ways)
    )
    assert two_way == pytest.approx(clipped(first + second - both), abs=1e-10)


@pytest.mark.parametrize(("ways", "nested"), [(["state", "industry"], 240), (["state", "time"], 245)])
def test_regression_against_dense_dummies(crossed, ways, nested):
    df = crossed.sample(frac=0.95, random_state=0)
    X = np.column_stack([df["treated"], df["x1"], np.eye(240)[df["unit"]], np.eye(7)[df["time"]][:, 2:]])
    bread = np.linalg.solve(X.T * df["w"].to_numpy() @ X, X.T * df["w"].to_numpy())
    scores = df.assign(score=bread[0] * (df["y"] - X @ bread @ df["y"]))
    first, second, both = ((scores.groupby(keys)["score"].sum() ** 2).sum() for keys in (*ways, ways))
    fewest, parameters = df[ways].nunique().min(), X.shape[1] - nested + 1
    variance = (first + second - both) * fewest / (fewest - 1) * (len(df) - 1) / (len(df) - parameters)
    effects = TWFE(**ROLES, covariates=["x1"], weights="w", cluster=ways).fit(df, "y").effects_
    assert effects.vcov.iloc[0, 0] == pytest.approx(variance) and effects.wald_test().df_denominator == fewest - 1


@pytest.mark.parametrize(
    "model",
    [
        SunAbraham(**ROLES),
        SunAbraham(**ROLES, variance="stata"),
        StackedDiD(**ROLES, window=(-2, 1)),
        FLEX(**ROLES, covariates=["x1"], leads=True),
        CallawaySantAnna(**ROLES),
        DiDRegressor(**ROLES, controls="never_treated"),
        DiDRegressor(**ROLES, inference="one_stage", fixed_effects=["cohort", "time"]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_clustering_inside_the_other_changes_nothing(crossed, model):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InferenceWarning)
        one, two = (
            model.set_params(cluster=c).fit(crossed, "y").aggregate("dynamic") for c in ("state", ["unit", "state"])
        )
    assert two.to_frame().to_numpy() == pytest.approx(one.to_frame().to_numpy(), nan_ok=True)
    assert two.notes[1:] == one.notes[1:]


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
def test_any_spelling_and_any_rows_give_the_same_errors(crossed):
    def error(df, cluster, **options):
        return DiDRegressor(**ROLES, **options, cluster=cluster).fit(df, "y").effects_.vcov.iloc[0, 0]

    expected = error(crossed[crossed["industry"] > 0], ["state", "industry"], covariates=["x1"])
    messy = crossed.assign(y=crossed["y"].where(crossed["industry"] > 0), state="s" + crossed["state"].astype(str))
    messy = messy.sample(frac=1, random_state=0)
    positions = [messy.columns.get_loc(name) for name in ("industry", "state")]
    for df, cluster in [(messy, ("industry", "state")), (pl.from_pandas(messy), positions)]:
        selector = make_column_selector("x1|state|industry")
        assert error(df, cluster, covariates=selector) == pytest.approx(expected)
    assert error(crossed, ["state"]) == error(crossed, "state")
    model = DiDRegressor(**ROLES, covariates=selector, cluster=["state", "industry"])
    assert model.fit(crossed, "y").coef_.index.tolist() == ["x1"]


def test_cross_sections_and_the_functions_that_take_clusters(crossed):
    df, ways = make_cross_sections(random_state=0), ["unit", "time"]
    df["both"] = df.groupby(ways).ngroup()
    first, second, both, two_way = (
        DiDRegressor(**ROLES, cluster=cluster).fit(df, "y").effects_.vcov.iloc[0, 0]
        for cluster in (*ways, "both", ways)
    )
    assert two_way == pytest.approx(first + second - both)
    one, two = (pretrend_test(crossed, "y", **ROLES, leads=1, cluster=c) for c in ("state", ["state", "unit"]))
    assert (two.p_value, *two.df) == pytest.approx((one.p_value, *one.df))
    ways = ["state", "industry"]
    assert all("two ways" in found.notes[0] for found in compare(crossed, "y", **ROLES, cluster=ways).effects.values())
    assert "two ways" in " ".join(sensitivity(DiDRegressor(**ROLES, cluster=ways).fit(crossed, "y")).notes)


def test_bjs_and_callaway_santanna_combine_their_scores_in_the_same_way(crossed):
    pairs = [
        (DiDRegressor(**ROLES, inference="bjs"), ["unit", "time"]),
        (CallawaySantAnna(**ROLES), ["state", "industry"]),
    ]
    for model, ways in pairs:
        df = crossed.assign(both=crossed.groupby(ways).ngroup())
        first, second, both, two_way = (
            model.set_params(cluster=cluster).fit(df, "y").effects_.vcov.iloc[0, 0] for cluster in (*ways, "both", ways)
        )
        assert two_way == pytest.approx(first + second - both)


def test_an_effect_for_each_cohort_and_period_hides_shocks_to_periods(crossed):
    with pytest.warns(InferenceWarning, match="no residual variation between the clusters of time"):
        SunAbraham(**ROLES, cluster=["state", "time"]).fit(crossed, "y")


def test_a_negative_variance_gives_no_standard_error():
    df = make_panel(12, 4, cohorts=(0, 3), effect=1.0, random_state=0)
    with pytest.warns(InferenceWarning, match="No variance is left for 1 term"):
        frame = DiDRegressor(**ROLES, cluster=["unit", "time"]).fit(df, "y").effects_.to_frame()
    assert frame[["std_error", "p_value", "conf_low"]].isna().all(axis=None)


def test_refusals(crossed):
    ways = ["state", "industry"]
    model = DiDRegressor(**ROLES, cluster=ways)
    for estimator in [
        DiDRegressor(**ROLES, cluster=ways, inference="jackknife"),
        DiDRegressor(**ROLES, cluster=ways, imputer=UnitMedianImputer()),
        ClusterRobust(model, method="jackknife"),
        ClusterRobust(TWFE(**ROLES), cluster=ways, method="jackknife"),
        DiDRegressor(**ROLES, cluster=ways, inference="placebo"),
        ClusterBootstrap(model),
        ClusterBootstrap(model, scheme="placebo"),
        ClusterBootstrap(DiDRegressor(**ROLES), cluster=ways, scheme="wild"),
    ]:
        with pytest.raises(InputError, match="cannot honour the two ways"):
            estimator.fit(crossed, "y")
    with pytest.raises(InputError, match="permutation_test resamples"):
        permutation_test(model, crossed, "y")
    with pytest.raises(InputError, match="Two-way clustering.*Dask"):
        model.fit(dd.from_pandas(crossed, 2), "y")
    with pytest.raises(InputError, match="cluster other than the unit"):
        RothSantAnna(**ROLES, cluster=ways).fit(crossed, "y")
    for cluster in ([], ["state", "state"], ["state", "industry", "time"]):
        for kind in (DiDRegressor, TWFE):
            with pytest.raises(InputError, match="two different ones"):
                kind(**ROLES, cluster=cluster).fit(crossed, "y")
    with pytest.raises(InputError, match="'industry' is missing"):
        model.fit(crossed.assign(industry=crossed["industry"].mask(crossed["unit"] == 1)), "y")
    with pytest.raises(NotIdentifiedError, match="'industry' has one"):
        model.fit(crossed.assign(industry=1), "y")


def test_a_learner_takes_two_ways(crossed):
    imputer = CrossFitImputer(Ridge(), ["x1"], propensity=LogisticRegression(), random_state=0)
    one, two = (
        DiDRegressor(**ROLES, imputer=imputer, cluster=cluster).fit(crossed, "y").effects_.to_frame().iloc[0]
        for cluster in ("state", ["state", "time"])
    )
    assert two["estimate"] == pytest.approx(one["estimate"]) and two["n_treated_clusters"] == 4
    assert 0 < two["std_error"] != one["std_error"]


def test_clusters_finer_than_the_units_in_chunks_and_on_dask(crossed, monkeypatch):
    df = crossed.assign(half=2 * crossed["unit"] + crossed["time"] % 2)
    model = DiDRegressor(**ROLES, covariates=["x1"], weights="w", cluster="half")
    expected = model.fit(dd.from_pandas(df, 2), "y").aggregate("dynamic").vcov.to_numpy()
    monkeypatch.setattr("skdid._linear.least_squares._SMALL_PRODUCT", 500)
    assert model.fit(df, "y").aggregate("dynamic").vcov.to_numpy() == pytest.approx(expected)
