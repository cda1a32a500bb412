"""The count of effective clusters, and what ``inference="auto"`` makes of it."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same, random_panel

from skdid import ClusterBootstrap, ClusterRobust, DiDRegressor, Effects, PoissonImputer, RegressionAggregator
from skdid._inference.resampling import refits
from skdid.datasets import make_panel
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, SunAbraham
from skdid.exceptions import FewClustersWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def kish(weights, clusters):
    totals = weights.groupby(clusters).sum()
    return totals.sum() ** 2 / (totals**2).sum()


def by_hand(df, weights, cluster="unit"):
    """The treated and the control count. A period's controls share the weight of its treated rows."""
    treated, controls = weights * df["d"], weights * ~df["d"]
    share = treated.groupby(df["time"]).transform("sum") / controls.groupby(df["time"]).transform("sum")
    return np.floor(1e-6 + 10 * np.array([kish(treated, df[cluster]), kish(controls * share, df[cluster])])) / 10


def noted(effects):
    found = re.search(r"Effective clusters: ([\d.]+) treated and ([\d.]+) control", " ".join(effects.notes))
    return None if found is None else [float(number) for number in found.groups()]


def method(effects):
    return effects.notes[0].removeprefix("Standard errors: ").split()[0].rstrip(",")


def launch(n_treated, n_controls, **options):
    return make_panel(n_treated + n_controls, 6, cohorts=[4] * n_treated + [0] * n_controls, random_state=0, **options)


@pytest.fixture
def uneven():
    df = random_panel(0, keep=1)
    size = np.random.default_rng(0).lognormal(0, 0.6, 24)[df["unit"]]
    return df.assign(y=size * (df["y"] + 20), w=df["w"] * size)


@pytest.mark.parametrize("cluster", ["unit", "state"])
@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("imputer", [None, PoissonImputer()], ids=["linear", "poisson"])
def test_the_count_is_kishs_on_each_side(uneven, cluster, on_dask, imputer):
    model = DiDRegressor(**ROLES, weights="w", cluster=cluster, inference="gmm", imputer=imputer)
    y0 = model.fit(uneven, "y").predict_counterfactual(uneven)
    if on_dask:
        model.fit(dd.from_pandas(uneven, npartitions=2), "y")
    plain, sized = by_hand(uneven, uneven["w"], cluster), by_hand(uneven, uneven["w"] * np.abs(y0), cluster)
    assert (plain != sized).all()
    assert noted(model.effects_) == pytest.approx(plain if imputer is None else sized)
    assert noted(model.aggregate("cohort")) == pytest.approx(plain if imputer is None else sized)
    for scale in ("percent", "total"):
        assert noted(model.aggregate(scale=scale)) == pytest.approx(sized)


@pytest.mark.parametrize("model", [TWFE, CallawaySantAnna, SunAbraham, FLEX])
def test_every_estimator_notes_the_count_and_warns(model):
    df = launch(30, 40).assign(w=1.0, d=lambda df: df["treated"] == 1)
    df.loc[df["unit"] == df.loc[df["d"], "unit"].iloc[0], "w"] = 20.0
    with pytest.warns(FewClustersWarning, match="effective clusters, of 30 treated clusters that are unequal"):
        effects = model(**ROLES, weights="w").fit(df, "y").effects_
    assert noted(effects) == pytest.approx(by_hand(df, df["w"]))
    assert noted(Effects.from_json(effects.to_json())) == noted(effects)


@pytest.mark.parametrize(
    ("n_treated", "n_controls", "wanted", "has_note", "warns"),
    [
        (20, 20, "GMM", False, False),
        (19, 40, "GMM", True, False),
        (40, 10, "GMM", True, False),
        (9, 40, "GMM", True, True),
        (40, 5, "GMM", True, True),
        (4, 40, "jackknife", True, False),
        (40, 4, "jackknife", True, False),
        (3, 40, "jackknife", True, False),
        (2, 12, "placebo", True, False),
        (2, 2, "jackknife", True, False),
        (1, 12, "placebo", True, True),
    ],
)
def test_auto_follows_the_thinner_side(n_treated, n_controls, wanted, has_note, warns):
    df = launch(n_treated, n_controls)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = DiDRegressor(**ROLES).fit(df, "y")
        results = [model.effects_, model.aggregate("dynamic", window=(0, 2)), model.aggregate("cohort")]
    assert {method(effects) for effects in results} == {wanted}
    assert (noted(results[0]) == [n_treated, n_controls]) if has_note else noted(results[0]) is None
    assert any(warning.category is FewClustersWarning for warning in caught) == warns
    assert_same(results[0], DiDRegressor(**ROLES, inference=wanted.lower()).fit(df, "y").effects_)
    assert method(DiDRegressor(**ROLES, inference="gmm").fit(df, "y").effects_) == "GMM"


def test_a_lift_goes_by_size_and_a_slope_by_its_regressor():
    df = launch(30, 30)
    largest = df["unit"] == df.loc[df["cohort"] > 0, "unit"].iloc[0]
    df = df.assign(y=df["y"] + np.where(largest, 1000, 20), spend=df["treated"] * np.where(largest, 50.0, 1.0))
    model = DiDRegressor(**ROLES).fit(df, "y")
    slope = model.aggregate(RegressionAggregator(["spend"], rows="treated"))
    assert [method(effects) for effects in (model.effects_, model.aggregate(scale="percent"), slope)] == [
        "GMM",
        "jackknife",
        "jackknife",
    ]
    assert noted(slope)[0] == np.floor(10 * kish(df["spend"], df["unit"])) / 10


def test_a_slope_counts_its_regressor_net_of_the_others():
    df = launch(30, 30)
    df["spend"] = df["treated"] * (100 + np.random.default_rng(0).lognormal(size=60)[df["unit"]])
    line = RegressionAggregator(["did_treated", "spend"], rows="treated")
    slope, treated = DiDRegressor(**ROLES, inference="gmm").fit(df, "y").aggregate(line), df[df["treated"] == 1]
    # The intercept is extrapolated from far away, so its weights are about those of the slope.
    assert noted(slope)[0] == pytest.approx(kish(abs(treated["spend"] - treated["spend"].mean()), df["unit"]), abs=0.5)


def test_among_many_clusters_only_the_heaviest_are_refitted(monkeypatch):
    df, refitted, draw = launch(3, 207, noise=0.3), [], refits._Job._draw
    df = df.assign(y=np.exp(df["y"] / 5))
    monkeypatch.setattr(refits._Job, "_draw", lambda *args: refitted.append(1) or draw(*args))
    found = DiDRegressor(**ROLES, imputer=PoissonImputer()).fit(df, "y").effects_
    assert len(refitted) == 100 and "leaves out the 100 clusters with the most weight" in repr(found)
    whole = DiDRegressor(**ROLES, imputer=PoissonImputer(), inference="jackknife").fit(df, "y").effects_
    assert found.vcov.to_numpy() == pytest.approx(whole.vcov.to_numpy(), rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        *(DiDRegressor(**ROLES, inference=name) for name in ("auto", "gmm", "bjs", "jackknife")),
        ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=20, random_state=0),
        ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=20, scheme="wild", random_state=0),
        ClusterRobust(TWFE(**ROLES), method="jackknife"),
        TWFE(**ROLES),
        CallawaySantAnna(**ROLES),
        SunAbraham(**ROLES),
    ],
    ids=lambda model: re.sub(r"\s+|\w+='(unit|time|cohort)',?", "", repr(model)),
)
def test_one_cluster_on_each_side_gives_no_standard_error(model):
    df = launch(5, 5).assign(state=lambda df: df["cohort"] > 0)
    with pytest.warns(FewClustersWarning):
        row = model.set_params(cluster="state").fit(df, "y").effects_.to_frame().iloc[0]
    assert np.isfinite(row["estimate"]) and row[["std_error", "p_value", "conf_low"]].isna().all()
    assert "no standard error" in repr(model.effects_)


def test_dask_leaves_gmm_where_memory_does():
    df = launch(3, 20)
    found = DiDRegressor(**ROLES).fit(dd.from_pandas(df, npartitions=2), "y").effects_
    pd.testing.assert_frame_equal(found.to_frame(), DiDRegressor(**ROLES).fit(df, "y").effects_.to_frame())
    assert method(found) == "jackknife"
