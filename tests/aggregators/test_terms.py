"""Which rows each aggregator averages."""

import numpy as np
import pytest
from dense import ROLES, random_panel
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, DiDRegressor, DynamicAggregator, FixedEffectImputer, GroupAggregator
from skdid.datasets import make_panel
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, RothSantAnna, StackedDiD, SunAbraham
from skdid.exceptions import InputError, NotIdentifiedError

NASTY = r"<b>&amp;</b> 5% $x_1^2$ #{~} \input|*"


@pytest.fixture
def model(df):
    return DiDRegressor(**ROLES).fit(df.assign(label=np.where(df["unit"] < 40, NASTY, "plain")), df["y"])


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize(
    "aggregator",
    [
        ATTAggregator(horizon=2),
        ATTAggregator(horizon=3, balanced=True),
        DynamicAggregator(window=(-2, 1)),
        DynamicAggregator(window=(-2, 2), balanced=True),
        DynamicAggregator(window=(-2, 1), bin_endpoints=True),
        GroupAggregator(["kind", "did_cohort"]),
    ],
    ids=str,
)
def test_terms_are_weighted_means_of_the_rows(aggregator):
    df = random_panel(0, n_units=60)
    pipe = make_pipeline(FixedEffectImputer(**ROLES, weights="w"), aggregator).fit(df, df["y"])
    rows = pipe.transform(df).dropna(subset=["did_y0", "did_event_time"])
    if isinstance(aggregator, GroupAggregator):
        rows, keys = rows[rows["d"]], aggregator.by
    else:
        low, high = getattr(aggregator, "window", None) or (0, aggregator.horizon - 1)
        if not getattr(aggregator, "bin_endpoints", False):
            rows = rows[rows["did_event_time"].between(low, high)]
        if aggregator.balanced:
            rows = rows[rows.groupby("unit")["time"].transform("size") == high - low + 1]
        keys = rows["did_event_time"].clip(low, high) * isinstance(aggregator, DynamicAggregator)
    expected = rows.groupby(keys).apply(
        lambda part: np.average(part["y"] - part["did_y0"], weights=part["w"]), include_groups=False
    )
    frame = pipe[-1].effects_.to_frame()
    np.testing.assert_allclose(frame["estimate"], expected)
    assert (
        list(frame) == ["estimate", "n_obs"]
        and frame["n_obs"].sum() == len(rows)
        and "ClusterRobust" in repr(pipe[-1].effects_)
    )
    np.testing.assert_allclose(
        DiDRegressor(**ROLES, weights="w").fit(df, df["y"]).aggregate(aggregator).to_frame()["estimate"], expected
    )


@pytest.mark.parametrize(
    ("aggregator", "error"),
    [
        (ATTAggregator(horizon=0), InputError),
        (ATTAggregator(balanced=True), InputError),
        (DynamicAggregator(window=(2, 1)), InputError),
        (DynamicAggregator(window=(-6, 5), balanced=True), NotIdentifiedError),
        (DynamicAggregator(window=(50, 60)), NotIdentifiedError),
        ("event", InputError),
    ],
    ids=str,
)
def test_impossible_aggregations(model, aggregator, error):
    with pytest.raises(error):
        model.aggregate(aggregator)


@pytest.mark.parametrize(
    "model",
    [
        SunAbraham(),
        CallawaySantAnna(controls="never_treated"),
        FLEX(leads=True),
        RothSantAnna(beta=1),
        StackedDiD(),
        TWFE(),
    ],
    ids=str,
)
def test_a_reference_across_a_gap_does_not_dilute_a_lead(model):
    df = make_panel(60, 8, cohorts=(4, 7, 0), effect=0.0, noise=0, random_state=0).query("time != 6")
    y = df["y"] + 3 * ((df["cohort"] == 4) & (df["time"] == 2))
    lead = model.set_params(**ROLES).fit(df, y).aggregate("dynamic").to_frame().loc[-2]
    assert (lead["estimate"], lead["n_obs"]) == pytest.approx((3, 20))
