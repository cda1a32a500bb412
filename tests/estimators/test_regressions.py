"""TWFE, Sun-Abraham and stacking against literal regressions."""

import dense
import numpy as np
import pytest
from dense import ROLES, assert_same, random_panel

from skdid import DynamicAggregator
from skdid.datasets import make_panel
from skdid.estimators import TWFE, StackedDiD, SunAbraham
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, NotIdentifiedError

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.InferenceWarning", "ignore::skdid.exceptions.SpecificationWarning"
)


def estimates(model, by="dynamic"):
    return model.aggregate(by).to_frame()["estimate"]


@pytest.mark.parametrize("binned", [False, True])
def test_twfe_event_study(binned):
    df = random_panel(5)
    event = (df["time"] - df["cohort"]).where(df["cohort"] > 0).clip(*((-3, 2) if binned else (None, None)))
    labels, D = dense.term_matrix(event.where(event != -1))
    X = np.hstack([D, dense.design(df, covariates=["x1"])])
    beta, covariance = dense.clustered_ols(
        X, df["y"].to_numpy(), df["w"].to_numpy(), df["unit"].to_numpy(), len(labels) + 8
    )
    model = TWFE(**ROLES, covariates=["x1"], weights="w").fit(df, df["y"])
    frame = model.aggregate(DynamicAggregator(window=(-3, 2), bin_endpoints=True) if binned else "dynamic").to_frame()
    np.testing.assert_allclose(
        frame.loc[labels, ["estimate", "std_error"]],
        np.column_stack([beta, covariance.diagonal().clip(0) ** 0.5])[: len(labels)],
    )
    assert frame.loc[-1, "estimate"] == frame.loc[-1, "std_error"] == 0


def test_twfe_names_its_second_reference(df):
    df = df[df["cohort"] > 0]
    with pytest.raises(NotIdentifiedError, match=r"reference=\(-1, -6, -5\)"):
        TWFE(**ROLES).fit(df, df["y"]).aggregate("dynamic")
    assert (estimates(TWFE(**ROLES, reference=(-1, -6, -5)).fit(df, df["y"]))[[-6, -1]] == 0).all()


def test_sun_abraham_warns_of_cohorts_of_few_clusters(df):
    with pytest.warns(InferenceWarning, match="about 50% .* too small.*jackknife"):
        SunAbraham(**ROLES).fit(df[df["unit"] < 8], "y")


def test_sun_abraham_without_never_treated_uses_the_last_cohort(df):
    df = df[df["cohort"] > 0]
    with pytest.warns(DroppedRowsWarning, match="no controls in that period"):
        model = SunAbraham(**ROLES).fit(df, df["y"])
    early = df[df["time"] < 7]
    assert_same(model.aggregate("dynamic"), SunAbraham(**ROLES).fit(early, early["y"]).aggregate("dynamic"))


def test_corrective_stacking_averages_cohorts_by_size():
    df = make_panel(60, cohorts=(0, 4, 4, 4, 6), effect=lambda time, cohort: cohort + time, noise=0, random_state=0)
    model = StackedDiD(**ROLES, window=(-2, 1), weighting="corrective").fit(df, df["y"])
    np.testing.assert_allclose(estimates(model), [0, 0, 4.5, 5.5], atol=1e-10)
    assert (model.row_status_[df["treated"] & (df["time"] > df["cohort"] + 1)] == "held_out").all()


def test_no_nested_effect_counts_in_the_small_sample_factor():
    df, effects = (
        random_panel(0, n_units=60, keep=1).assign(state=lambda d: d["unit"] // 10),
        ["unit", ("state", "time")],
    )
    X = np.column_stack([df["d"], dense.design(df, effects)])
    beta, covariance = dense.clustered_ols(X, df["y"].to_numpy(), np.ones(len(df)), df["state"].to_numpy(), 2)
    dense.assert_matches(
        TWFE(**ROLES, fixed_effects=effects, cluster="state").fit(df, df["y"]).effects_, beta[0], covariance[0, 0]
    )


def test_corrective_stacking_ignores_unit_and_period_levels_on_unbalanced_data():
    df, model = random_panel(0, n_units=50), StackedDiD(**ROLES, window=(-2, 1), weighting="corrective")
    moved = df["y"] + 100 * (df["unit"] % 7) + 100 * (df["time"] == 3)
    assert_same(*(model.fit(df, y).aggregate("dynamic") for y in (df["y"], moved)))
