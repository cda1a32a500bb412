"""No estimator invents an event time for a unit that is treated when it is first seen."""

import dense
import numpy as np
import pytest
from dense import ROLES, assert_same

from skdid.datasets import make_panel
from skdid.estimators import TWFE, CallawaySantAnna, FullSampleTwoStage, StackedDiD, SunAbraham
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.EventTimeWarning")
BY_TREATMENT = {"unit": "unit", "time": "time", "treatment": "d"}


def panel(start=1, late=False):
    """Units 0 to 5 are treated from ``start``. If ``late``, they are first seen when another cohort adopts."""
    df = make_panel(36, 7, cohorts=(0, 3, 5), random_state=0)
    df = df.assign(always=df["unit"] < 6, cohort=df["cohort"].replace(0, np.inf).mask(df["unit"] < 6, start))
    df = df.assign(d=df["time"] >= df["cohort"])
    return df[~df["always"] | (df["time"] >= 3)] if late else df


@pytest.mark.parametrize(
    ("roles", "start", "late"),
    [(ROLES, 1, False), (ROLES, -4, False), (BY_TREATMENT, 1, False), (BY_TREATMENT, 1, True)],
)
def test_twfe_keeps_the_always_treated_as_controls(roles, start, late):
    df = panel(start, late)
    found = TWFE(**roles).fit(df, "y")
    expected = TWFE(**ROLES).fit(df.assign(cohort=df["cohort"].mask(df["always"])), "y")
    for by, options in (
        ("dynamic", {}),
        ("dynamic", {"window": (-2, 2), "bin_endpoints": True}),
        ("att", {"horizon": 2}),
    ):
        ours, theirs = (model.aggregate(by, **options) for model in (found, expected))
        np.testing.assert_allclose(ours.to_frame(), theirs.to_frame(), atol=1e-9)
        assert "No event time is given to the always treated (6 units)" in " ".join(ours.notes)
    assert found.att_ == pytest.approx(expected.att_)


def test_twfe_dates_a_late_entrant_whose_cohort_is_given():
    df = panel(3, late=True)
    assert (
        TWFE(**ROLES).fit(df, "y").aggregate("dynamic").to_frame().loc[4, "n_obs"]
        == (df["cohort"] == 3).groupby(df["unit"]).any().sum()
    )


def test_twfe_controls_for_an_undated_treatment_that_ends():
    df = panel()
    df["d"] &= ~df["always"] | (df["time"] < 5)
    event = (df["time"] - df["cohort"]).where(np.isfinite(df["cohort"]) & ~df["always"])
    labels, D = dense.term_matrix(event.where(event != -1))
    X = np.column_stack([D, df["always"] & df["d"], dense.design(df)])
    found = TWFE(**BY_TREATMENT).fit(df, "y").aggregate("dynamic").to_frame().loc[labels, "estimate"]
    np.testing.assert_allclose(found, dense.wls(X, df["y"].to_numpy(), np.ones(len(df)))[: len(labels)])
    with pytest.raises(NotIdentifiedError, match="none has an event time"):
        TWFE(**BY_TREATMENT).fit(df[df["always"] | np.isinf(df["cohort"])], "y").aggregate("dynamic")


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        SunAbraham(),
        StackedDiD(),
        CallawaySantAnna(),
        CallawaySantAnna(panel=False),
        FullSampleTwoStage(interactions="cell"),
    ],
)
def test_late_entrants_join_no_cohort(model):
    df, model = panel(late=True), model.set_params(**BY_TREATMENT)
    expected = model.fit(df[~df["always"]], "y").aggregate("dynamic")
    with pytest.warns(DroppedRowsWarning, match="always treated"):
        found = model.fit(df, "y").aggregate("dynamic")
    assert_same(found, expected)


def test_a_full_sample_counts_them_overall_but_at_no_event_time():
    df = panel(late=True)
    model = FullSampleTwoStage(**BY_TREATMENT).fit(df, "y")
    assert model.effects_.to_frame()["n_obs"].sum() == df["d"].sum()
    for by, options in (
        ("dynamic", {"window": (0, None)}),
        ("cohort", {}),
        ("cohort_time", {}),
        ("att", {"horizon": 9}),
    ):
        assert model.aggregate(by, **options).to_frame()["n_obs"].sum() == (df["d"] & ~df["always"]).sum()
