"""Tables and figures show the numbers that they are given."""

import numpy as np
import pytest
from dense import ROLES

from skdid import DiDRegressor, GroupAggregator, report
from skdid.estimators import TWFE, compare

NASTY = r"<b>&amp;</b> 5% $x_1^2$ #{~} \input|*"


@pytest.fixture
def model(df):
    return DiDRegressor(**ROLES).fit(df.assign(label=np.where(df["unit"] < 40, NASTY, "plain")), df["y"])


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
