"""Findings that come from the model or the design, and not from the treatment."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense import ROLES, assert_same
from sklearn.pipeline import make_pipeline

from skdid import (
    ClusterBootstrap,
    ClusterRobust,
    DiDRegressor,
    FixedEffectImputer,
    GroupAggregator,
    PoissonImputer,
    RegressionAggregator,
    SyntheticImputer,
    report,
)
from skdid.datasets import make_cross_sections, make_panel
from skdid.estimators import TWFE, FullSampleTwoStage, compare
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError, SpecificationWarning
from skdid.formula import did2s

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.SpecificationWarning")
RNG = np.random.default_rng(0)
DF = make_panel(300, random_state=0).assign(
    g=RNG.choice(["a", "b", "c"], 300).repeat(10), z=RNG.normal(size=300).repeat(10), x=RNG.normal(size=3_000)
)
BY_GROUP = GroupAggregator("g")
TRENDING = DF["y"] + 0.3 * DF["time"] * (DF["g"] == "a")


def line(name):
    return RegressionAggregator(["did_treated", name], rows="treated")


@pytest.mark.parametrize(
    ("y", "aggregator", "cure"),
    [
        (TRENDING, BY_GROUP, "fixed_effects=['unit', ('g', 'time')]"),
        (TRENDING, GroupAggregator(["g", "did_event_time"]), "fixed_effects=['unit', ('g', 'time')]"),
        (DF["y"] + 2.0 * (DF["time"] > 7) * (DF["g"] == "a"), BY_GROUP, "fixed_effects=['unit', ('g', 'time')]"),
        (DF["y"] + 0.5 * DF["x"], line("x"), "covariates=['x']"),
        (DF["y"] + 0.2 * DF["z"] * DF["time"], line("z"), "slopes={'time': ['z']}"),
    ],
)
def test_a_left_out_column_is_found_and_its_cure_works(y, aggregator, cure):
    with pytest.warns(SpecificationWarning) as caught:
        effects = DiDRegressor(**ROLES).fit(DF, y).aggregate(aggregator)
    assert cure in str(caught[0].message) and str(caught[0].message) in effects.notes
    cured = DiDRegressor(**ROLES, **eval(f"dict({cure})")).fit(DF, y).aggregate(aggregator)
    assert "artefact" not in " ".join(cured.notes)


@pytest.mark.parametrize(
    "run",
    [
        lambda y: make_pipeline(FixedEffectImputer(**ROLES), BY_GROUP).fit(DF, y),
        lambda y: ClusterRobust(make_pipeline(FixedEffectImputer(**ROLES), BY_GROUP)).fit(DF, y),
        lambda y: ClusterBootstrap(DiDRegressor(**ROLES), n_resamples=5).fit(DF, y).aggregate(BY_GROUP),
        lambda y: DiDRegressor(**ROLES, inference=None).fit(DF, y).aggregate(BY_GROUP),
        lambda y: DiDRegressor(**ROLES, imputer=PoissonImputer()).fit(DF, np.exp(y / 4)).aggregate(BY_GROUP),
    ],
)
def test_every_route_checks_and_real_heterogeneity_passes(run):
    with pytest.warns(SpecificationWarning, match="'g', in trend"):
        run(TRENDING)
    run(DF["y"] + 3 * DF["treated"] * (DF["g"] == "a"))


def test_the_full_sample_estimator_checks_too():
    with pytest.warns(SpecificationWarning, match=r"artefact\. Pass fixed_effects=.*DiDRegressor tells"):
        FullSampleTwoStage(**ROLES).fit(DF, TRENDING).aggregate(BY_GROUP)
    FullSampleTwoStage(**ROLES, fixed_effects=["unit", ("g", "time")]).fit(DF, TRENDING).aggregate(BY_GROUP)


def test_a_cure_that_the_imputer_does_not_take_says_so():
    with pytest.warns(SpecificationWarning, match="takes no fixed_effects, so use DiDRegressor with its default"):
        DiDRegressor(**ROLES, imputer=SyntheticImputer(), inference=None).fit(DF, TRENDING).aggregate(BY_GROUP)


def test_people_who_differ_in_level():
    df = make_cross_sections(4_000, 20, n_covariates=1, random_state=0).assign(young=lambda d: d["x1"] > 0)
    with pytest.warns(SpecificationWarning, match=r"covariates=\['young'\]"):
        DiDRegressor(**ROLES).fit(df, "y").aggregate(GroupAggregator("young"))
    with pytest.warns(SpecificationWarning, match="'x1'.*first_stage"):
        did2s(df, "y", "~ 0 | unit + time", "~ treated + treated:x1", "treated", "unit", verbose=False)
    did2s(df, "y", "~ x1 | unit + time", "~ treated + treated:x1", "treated", "unit", verbose=False)


def test_an_interaction_that_neither_column_shows():
    df = DF.assign(p=DF["unit"] // 4 % 2, q=DF["unit"] // 8 % 2)
    with pytest.warns(SpecificationWarning, match=r"\('p', 'q', 'time'\)"):
        DiDRegressor(**ROLES).fit(df, df["y"] + 0.3 * df["time"] * (df["p"] == df["q"])).aggregate(
            GroupAggregator(["p", "q"])
        )


def test_false_alarms_are_rare():
    alarms = 0
    for seed in range(150):
        df = make_panel(80, 6, cohorts=(0, 3, 5), autocorrelation=0.7, random_state=seed)
        effects = DiDRegressor(**ROLES, inference=None).fit(df.assign(g=df["unit"] % 4), "y")
        with warnings.catch_warnings(action="ignore"):
            alarms += "artefact" in " ".join(effects.aggregate(BY_GROUP).notes)
    assert alarms <= 3


@pytest.mark.parametrize("name", ["z", "g", "age"])
def test_an_absorbed_covariate_says_so(name):
    df = DF.assign(age=DF["z"] + DF["time"])
    with pytest.warns(SpecificationWarning, match=rf"absorb '{name}'.*slopes=\{{'time': \['{name}'\]\}}"):
        model = DiDRegressor(**ROLES, covariates=["x", name]).fit(df, "y")
    assert "controls for nothing" in " ".join(model.summary().split())
    assert_same(model.effects_, DiDRegressor(**ROLES, covariates=["x"]).fit(df, "y").effects_)
    DiDRegressor(**ROLES, covariates=[name], slopes={"time": [name]}).fit(df, "y")
    DiDRegressor(**ROLES, covariates=[name], fixed_effects=["cohort", "time"]).fit(df, "y")


def test_a_duplicate_is_not_called_absorbed():
    DiDRegressor(**ROLES, covariates=["x", "twice"]).fit(DF.assign(twice=2 * DF["x"]), "y")
    with pytest.warns(SpecificationWarning, match="absorb 'z'"):
        did2s(DF, "y", "~ x + z | unit + time", "~ treated", "treated", "unit", verbose=False)


@pytest.mark.parametrize("inference", ["gmm", "jackknife", None])
def test_triple_differences_give_real_leads_or_none(inference):
    df = pd.DataFrame(np.indices((40, 8, 2)).reshape(3, -1).T, columns=["state", "year", "group"])
    start = np.array([4, 5, 0, 0])[df["state"] % 4]
    df = df.assign(d=(start > 0) & (df["year"] >= start) & (df["group"] == 1), cell=2 * df["state"] + df["group"])
    y = df["year"] * (start > 0) * df["group"] + 0.1 * np.random.default_rng(0).normal(size=len(df))
    options = {"time": "year", "treatment": "d", "cluster": "state", "inference": inference}
    options["fixed_effects"] = [("state", "group"), ("year", "group"), ("state", "year")]
    by_state, by_cell = (DiDRegressor(unit=unit, **options).fit(df, y) for unit in ("state", "cell"))
    with pytest.warns(SpecificationWarning, match="unit="):
        found = by_state.aggregate("dynamic").to_frame()
    real = by_cell.aggregate("dynamic").to_frame()
    pd.testing.assert_frame_equal(found.iloc[:, :2], real.loc[0:].iloc[:, :2])
    assert real["estimate"].loc[:-1].abs().max() > 0.3
    with pytest.raises(NotIdentifiedError, match="unit="):
        by_state.aggregate("dynamic", window=(-3, -1))


def test_a_window_or_horizon_that_is_not_filled():
    model = DiDRegressor(**ROLES).fit(DF, "y")
    assert "-9 to -8 and 7 to 20 are absent" in " ".join(model.aggregate("dynamic", window=(-9, 20)).notes)
    assert "horizon=7" in " ".join(model.aggregate(horizon=9).notes)
    for effects in (model.aggregate("dynamic", window=(-7, 6)), model.aggregate(horizon=7)):
        assert "absent" not in " ".join(effects.notes)
    with pytest.warns(DroppedRowsWarning):
        model.fit(DF[DF["cohort"] > 0], "y")
    assert "times 4, 5 are absent" in " ".join(model.aggregate("dynamic", window=(0, 5)).notes)


def test_predictions_for_rows_that_were_not_fitted_warn_once():
    old, new = DF[DF["time"] < 10], DF[DF["time"] > 8]
    model, pipe = (
        DiDRegressor(**ROLES).fit(old, "y"),
        make_pipeline(FixedEffectImputer(**ROLES), BY_GROUP).fit(old, "y"),
    )
    for predict in (model.predict, model.predict_counterfactual, model.imputer_.predict, pipe.predict):
        with pytest.warns(DroppedRowsWarning, match="NaN for 300 of 600 rows.*refit") as caught:
            assert np.isnan(predict(new)).sum() == 300
        assert len(caught) == 1


def test_names_stay_as_typed():
    ax = compare(DF, "y", **ROLES, estimators={"_mine": DiDRegressor(), "TWFE": TWFE()}, by="att").plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_mine", "TWFE"]
    model = DiDRegressor(**ROLES).fit(DF.rename(columns={"g": "did_GDP band"}), "y")
    assert model.aggregate(GroupAggregator("did_GDP band")).plot().get_ylabel() == "did_GDP band"
    notes = ["# of states: 40", "- one", "+ two", "1. three", "2) four", "---", "1.5 times"]
    written = report.table([model], notes=notes).to_markdown().split("\n\n")[-7:]
    assert written == [r"\# of states: 40", r"\- one", r"\+ two", r"1\. three", r"2\) four", r"\---", "1.5 times\n"]


def test_a_contrast_keeps_the_notes_of_its_terms():
    study = DiDRegressor(**ROLES).fit(DF, DF["y"] + 20).aggregate("dynamic", scale="ratio", window=(-3, 9))
    leads, lags = (" ".join(study.contrast({a: 0.5, b: 0.5}).contrast([2]).notes) for a, b in [(-2, -1), (0, 1)])
    assert "In-sample leads (-2, -1)" in leads and "In-sample" not in lags
    assert all("ratios" in notes and "absent" in notes and "1 is no effect" not in notes for notes in (leads, lags))
