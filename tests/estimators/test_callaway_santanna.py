"""Callaway and Sant'Anna, and Roth and Sant'Anna."""

import warnings

import numpy as np
import pytest
from dense import ROLES

from skdid.datasets import make_panel
from skdid.estimators import CallawaySantAnna, RothSantAnna
from skdid.exceptions import DroppedRowsWarning

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.InferenceWarning", "ignore::skdid.exceptions.SpecificationWarning"
)


def estimates(model, by="dynamic"):
    return model.aggregate(by).to_frame()["estimate"]


@pytest.mark.parametrize("method", ["dr", "ipw", "reg"])
@pytest.mark.parametrize("panel", [True, False])
def test_callaway_santanna_scores_are_derivatives_in_the_cluster_weights(method, panel):
    df = make_panel(150, 4, cohorts=(0, 0, 2, 3, 4), n_covariates=1, random_state=1).sample(frac=0.9, random_state=0)
    df = df.assign(
        x1=np.random.default_rng(0).normal(size=len(df)) + 0.1 * df["cohort"],
        state=df["unit"] % 7,
        w=1 + df["unit"] % 3,
    )
    model = CallawaySantAnna(**ROLES, covariates=["x1"], method=method, panel=panel, weights="w", cluster="state")

    def moved(state, step):
        return estimates(model.fit(df.assign(w=df["w"] * (1 + step * (df["state"] == state))), df["y"]))

    with pytest.warns(DroppedRowsWarning) if panel else np.errstate():
        scores = np.array([(moved(state, 1e-4) - moved(state, -1e-4)) / 2e-4 for state in range(7)])
        np.testing.assert_allclose(model.fit(df, df["y"]).aggregate("dynamic").vcov, scores.T @ scores, atol=1e-7)


def test_callaway_santanna_leads_use_cohorts_untreated_in_both_periods(df):
    wide, cohort = df.pivot(index="unit", columns="time", values="y"), df.groupby("unit")["cohort"].first()
    change = wide[2] - wide[4]
    found = estimates(CallawaySantAnna(**ROLES).fit(df, df["y"]), "cohort_time")
    assert found[5, 2] == pytest.approx(change[cohort == 5].mean() - change[cohort.isin([0, 7])].mean())
    assert found[5, 4] == 0


@pytest.mark.parametrize("panel", [True, False])
def test_varying_base_measures_anticipation_from_before_the_window(df, panel):
    varying, universal = (
        estimates(
            CallawaySantAnna(**ROLES, anticipation=2, base_period=base, panel=panel).fit(late, "y"), "cohort_time"
        )
        for late in [df[df["cohort"] != 3]]
        for base in ("varying", "universal")
    )
    from_window = [(cohort, period) for cohort, period in varying.index if period >= cohort - 2]
    np.testing.assert_allclose(varying[from_window], universal[from_window])
    change = (
        df.pivot(index="unit", columns="time", values="y").diff(axis=1)[4].groupby(df.groupby("unit")["cohort"].first())
    )
    assert varying[7, 4] == pytest.approx(change.mean()[7] - change.mean()[0])


def test_callaway_santanna_names_cells_without_overlap(df):
    with pytest.warns(DroppedRowsWarning) as caught:
        model = CallawaySantAnna(**ROLES, covariates=["z"], controls="never_treated").fit(
            df.assign(z=df["x1"] + 50 * (df["cohort"] == 5)), df["y"]
        )
    assert "(5, 5)" in str(caught[0].message)
    assert estimates(model, "cohort").index.tolist() == [3, 7]


@pytest.mark.parametrize("per_cohort", [8, 20])
def test_roth_santanna_warns_of_small_cohorts(per_cohort):
    df = make_panel(4 * per_cohort, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        RothSantAnna(**ROLES).fit(df, "y")
    assert any("cohorts of fewer than 20" in str(warning.message) for warning in caught) == (per_cohort < 20)


def test_roth_santanna_with_beta_one_is_callaway_santanna(df):
    first, second = (model.fit(df, df["y"]) for model in (RothSantAnna(**ROLES, beta=1), CallawaySantAnna(**ROLES)))
    np.testing.assert_allclose(estimates(first), estimates(second), atol=1e-10)
