"""Aggregators, the result type and the report."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES, random_panel
from scipy import stats
from sklearn.pipeline import make_pipeline

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    DiDRegressor,
    DynamicAggregator,
    FixedEffectImputer,
    GroupAggregator,
    report,
)
from skdid.datasets import make_panel
from skdid.estimators import TWFE, compare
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
    ("options", "kinds"),
    [
        ({}, ["In-sample lead"]),
        ({"anticipation": 1}, ["In-sample lead", "Out-of-sample lead"]),
        ({"controls": "never_treated"}, ["Out-of-sample lead", "Reference"]),
    ],
    ids=str,
)
def test_every_output_names_its_leads(df, options, kinds):
    effects = DiDRegressor(**ROLES, **options).fit(df, df["y"]).aggregate("dynamic")
    assert [text.get_text() for text in effects.plot().get_legend().get_texts()] == [*kinds, "After adoption"]
    for output in (
        repr(effects),
        effects._repr_html_(),
        str(effects.to_frame().attrs),
        report.table([effects]).to_text(),
    ):
        assert all(kind.lower() in output.lower() for kind in kinds)
    assert (effects.to_frame().loc[-1, ["estimate", "std_error"]] == 0).all() == ("Reference" in kinds)


def test_the_large_statistics_of_large_data_are_printed_in_full():
    df = make_panel(noise=0.005, effect=1.0, random_state=0)
    effects = DiDRegressor(**ROLES).fit(df, df["y"]).effects_
    statistic = effects.to_frame()["statistic"].item()
    assert statistic > 1_000 and f" {statistic:.2f} " in repr(effects)


def test_contrast_and_wald_test(model):
    effects = model.aggregate("dynamic")
    estimate, covariance = effects.to_frame()["estimate"], effects.vcov
    weights = pd.Series({2: 1.0, 0: -1.0}).reindex(estimate.index, fill_value=0)
    for given in ({2: 1, 0: -1}, weights[::-1], list(weights), pd.DataFrame([{0: -1, 2: 1}])):
        dense.assert_matches(effects.contrast(given), weights @ estimate, weights @ covariance @ weights)
    statistic = estimate[[-3, -2]] @ np.linalg.solve(covariance.loc[[-3, -2], [-3, -2]], estimate[[-3, -2]])
    assert effects.wald_test([-3, -2])[:3] == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    assert effects.wald_test(estimate.index < 0) == effects.wald_test(range(-6, 0))
    redundant = effects.contrast(pd.DataFrame([[1, 0], [0, 1], [1, 1]], columns=[-3, -2]))
    assert redundant.wald_test()[:2] == pytest.approx((statistic, 2))
    with pytest.raises(InputError, match="not terms"):
        effects.contrast({99: 1})


def test_wald_test_needs_enough_clusters():
    df = make_panel(4, cohorts=(0, 2), random_state=0)
    with pytest.raises(NotIdentifiedError, match="Too few clusters"):
        DiDRegressor(**ROLES).fit(df, df["y"]).aggregate("calendar").wald_test()


def test_simultaneous_band(df, model):
    for effects in (
        model.aggregate("dynamic"),
        ClusterBootstrap(model, random_state=0).fit(df, df["y"]).aggregate("dynamic"),
    ):
        band = effects.to_frame(simultaneous=True)
        pd.testing.assert_frame_equal(band, effects.to_frame(simultaneous=True))
        draws = np.random.default_rng(1).multivariate_normal(np.zeros(len(band)), effects.vcov, 20_000)
        assert (np.abs(draws) <= (band["conf_high"] - band["estimate"]).to_numpy()).all(axis=1).mean() == pytest.approx(
            0.95, abs=0.015
        )
    assert "Simultaneous band" in [text.get_text() for text in effects.plot(simultaneous=True).get_legend().get_texts()]
    pd.testing.assert_frame_equal(model.effects_.to_frame(simultaneous=True), model.effects_.to_frame())


def test_labels_stay_text(df, model):
    effects = model.aggregate(GroupAggregator("label"))
    results = report.table({NASTY: effects}, notes=[NASTY], stars=True)
    comparison = compare(df, df["y"], **ROLES, estimators={NASTY: TWFE()})
    for markup in (effects._repr_html_(), results.to_html(), results.to_markdown(), comparison._repr_html_()):
        assert "<b>" not in markup and "&lt;b&gt;&amp;amp;" in markup
    escaped = (
        r"\textless{}b\textgreater{}\&amp;\textless{}/b\textgreater{} 5\% \$x\_1\textasciicircum{}2\$ "
        r"\#\{\textasciitilde{}\} \textbackslash{}input\textbar{}*"
    )
    assert results.to_latex().count(escaped) == results.to_text().count(NASTY) == 3
    for ax in (effects.plot(), comparison.plot()):
        ax.figure.canvas.draw()


def test_table_shows_the_numbers(df, model):
    cells = report.table({"A": model, "B": TWFE(**ROLES).fit(df, df["y"])}, by="dynamic", digits=2).to_frame()
    place, (estimate, error) = (
        cells.index.get_loc("0"),
        model.aggregate("dynamic").to_frame().loc[0, ["estimate", "std_error"]],
    )
    assert cells["A"].iloc[place : place + 2].tolist() == [f"{estimate:.2f}", f"({error:.2f})"]
    assert cells.loc["Observations"].tolist() == ["640", "640"]


def test_figures_show_the_data(df, model):
    assert report.plot_adoption(df, **ROLES).images[0].get_array().sum() == df["treated"].sum()
    observed, imputed = report.plot_imputation(model).flat[0].lines[:2]
    cells = model.aggregate("cohort_time").to_frame()["estimate"]
    np.testing.assert_allclose((observed.get_ydata() - imputed.get_ydata())[2:], cells[3])
    np.testing.assert_allclose(report.plot_cohort_time(model).images[0].get_array().compressed(), cells)
