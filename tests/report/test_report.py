"""Figures with dates, tables, and the page for a manager."""

import os
import re
import shutil
from html import escape
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import ROLES
from matplotlib import dates
from matplotlib import pyplot as plt
from sklearn.pipeline import make_pipeline

from skdid import ClusterRobust, DiDRegressor, FixedEffectImputer, GroupAggregator, PoissonImputer, report
from skdid.datasets import make_conversions, make_panel, make_stores
from skdid.estimators import FLEX, TWFE, CallawaySantAnna

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORES = make_stores(40, 140, random_state=0)
BY_STORE = {"unit": "store", "time": "date", "cohort": "launch"}
MODEL = DiDRegressor(**BY_STORE, imputer=PoissonImputer()).fit(STORES, "revenue")
DF = make_panel(80, random_state=0)


def test_the_generated_effects_are_the_true_ones():
    treated = STORES["date"] >= STORES["launch"]
    np.testing.assert_allclose(STORES["true_effect"], treated * STORES["revenue"] * 0.05 / 1.05)
    assert STORES.equals(make_stores(40, 140, random_state=0)) and STORES["launch"].nunique() == 4
    with_effect, without = (make_conversions(odds_ratio=ratio, random_state=0) for ratio in (1.5, 1))
    gain = with_effect["conversions"].sum() - without["conversions"].sum()
    assert gain == pytest.approx(with_effect["true_effect"].sum(), rel=0.03)


@pytest.mark.parametrize(
    ("frequency", "count", "write"),
    [
        ("D", 12, lambda x: x),
        ("D", 400, lambda x: x.dt.date),
        ("B", 70, lambda x: x.dt.strftime("%Y-%m-%d")),
        ("W-MON", 104, lambda x: x),
        ("MS", 30, lambda x: x.dt.strftime("%B %Y")),
        ("QS", 20, lambda x: x.dt.to_period("Q")),
        ("YE", 12, lambda x: x),
        ("h", 60, lambda x: x.dt.tz_localize("UTC")),
    ],
)
def test_ticks_never_overlap(frequency, count, write):
    df = make_panel(12, count, cohorts=(0, count // 2, count - 3), random_state=0)
    periods = write(pd.Series(pd.date_range("2019-01-07", periods=count, freq=frequency), range(1, count + 1)))
    df = df.assign(time=df["time"].map(periods), cohort=df["cohort"].map(periods))
    model = DiDRegressor(**ROLES).fit(df, "y")
    axes = [report.plot_imputation(model).flat[0], report.plot_counterfactual(model)[2], report.plot_cohort_time(model)]
    for ax in [*axes, report.plot_adoption(df, **ROLES), model.aggregate("calendar").plot()]:
        ax.figure.draw_without_rendering()
        low, high = ax.get_xlim()
        shown = [text for text in ax.get_xticklabels() if text.get_text() and low <= text.get_position()[0] <= high]
        boxes = [text.get_window_extent() for text in shown]
        assert boxes and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_long_series_is_a_line_on_real_dates():
    effects = MODEL.aggregate("calendar", scale="percent")
    ax, frame = effects.plot(), effects.to_frame()
    (line,) = [line for line in ax.lines if line.get_linestyle() == "-" and len(line.get_xdata()) == len(frame)]
    np.testing.assert_allclose(line.get_xydata(), np.c_[dates.date2num(frame.index), frame["estimate"]])
    assert ax.collections and ax.get_ylabel().startswith("Effect on revenue (%)")
    assert "Fewer than 20 treated clusters" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert MODEL.aggregate("dynamic", bin_width=7).plot().get_xlabel() == "Days since adoption"


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_the_heat_map_is_centred_on_no_effect(scale, null):
    assert report.plot_cohort_time(MODEL.aggregate("cohort_time", scale=scale)).images[0].norm(null) == pytest.approx(
        0.5
    )


def test_the_counterfactual_figure_shows_the_fit():
    top, middle, bottom = report.plot_counterfactual(MODEL, smooth=1)
    adopters = STORES.assign(y0=MODEL.predict_counterfactual(STORES)).dropna(subset="launch").groupby("date")
    for line, name in zip(top.lines, ["revenue", "y0"], strict=False):
        np.testing.assert_allclose(line.get_ydata(), adopters[name].mean())

    def curve(ax):
        return next(line.get_ydata() for line in ax.lines if line.get_linewidth() == 1.1)

    np.testing.assert_allclose(curve(middle), MODEL.aggregate("calendar").to_frame()["estimate"])
    assert curve(bottom)[-1] == pytest.approx(MODEL.aggregate(scale="total").to_frame()["estimate"].item())
    assert len(curve(report.plot_counterfactual(MODEL)[1])) == 9


def test_tables_choose_their_digits_and_show_intervals():
    models = {str(size): DiDRegressor(**ROLES).fit(DF, DF["y"] * size) for size in (1e-4, 1, 1e6)}
    cells = report.table(models).to_frame().iloc[0]
    for (size, model), cell in zip(models.items(), cells, strict=True):
        assert float(cell) == pytest.approx(model.att_, rel=0.01), size
    assert [len(cell.partition(".")[2]) for cell in cells] == [6, 3, 0]
    assert report.table(models, digits=3).to_frame().iloc[0, 0] == "0.000"
    low, high = models["1"].effects_.to_frame(0.9).loc["ATT", ["conf_low", "conf_high"]]
    table = report.table(models, intervals=True, level=0.9)
    assert table.to_frame().iloc[1, 1] == f"[{low:.3f}, {high:.3f}]" and table.notes[0].startswith("90% intervals")
    assert "00:00" not in report.table([MODEL], by="cohort_time").to_text() + MODEL.summary()


def words(page):
    return " ".join(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL).split())


def test_the_page_states_the_fit(tmp_path):
    page = report.html(MODEL, tmp_path / "report.html")
    lift = MODEL.aggregate(scale="percent").to_frame().iloc[0]
    assert (tmp_path / "report.html").read_text("utf-8") == page and "http" not in re.sub(r'"data:[^"]*"', "", page)
    found = re.search(r"raised revenue by an estimated ([\d.]+)% \(95% interval ([\d.]+)% to ([\d.]+)%", page)
    np.testing.assert_allclose(np.array(found.groups(), float), lift[["estimate", "conf_low", "conf_high"]], atol=0.05)
    assert "per store and day" in page and words(page).count("No concern") == 2 and "PoissonImputer" not in page
    assert "Take care. There are 40 clusters, with treated rows in 24. Given their weights" in words(page)


def test_the_page_names_what_is_wrong_with_this_fit():
    df = make_panel(24, cohorts=(0, 1, 6), random_state=0).assign(z=lambda d: d["unit"] / 2)
    text = words(
        report.html(DiDRegressor(**ROLES, covariates=["z"]).fit(df, df["y"] - 2.0 * df["time"] * (df["cohort"] == 6)))
    )
    assert "Treatment lowered" in text and "3 of the 3 checks" in text and "always treated: 80 rows" in text
    assert "controls for nothing" in text and "Lift" not in text
    assert "PoissonImputer fits better" in report.html(DiDRegressor(**BY_STORE).fit(STORES, "revenue"))
    assert "no clear effect on y" in report.html(
        DiDRegressor(**ROLES).fit(DF.assign(y=DF["y"] - DF["true_effect"]), "y")
    )


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(FixedEffectImputer(**ROLES)),
        ClusterRobust(make_pipeline(FixedEffectImputer(**ROLES), GroupAggregator("g")), method="jackknife"),
        FLEX(**ROLES),
        CallawaySantAnna(**ROLES),
        TWFE(**ROLES),
        "dask",
    ],
    ids=lambda model: type(model).__name__,
)
def test_any_model_has_a_page(model):
    df = DF.assign(g=DF["unit"] % 3, y=DF["y"] + 10)
    fitted = DiDRegressor(**ROLES).fit(dd.from_pandas(df, 2), "y") if model == "dask" else model.fit(df, df["y"])
    page = report.html(fitted)
    assert (
        "effect on y" in page
        and "<img" in page
        and "could not be drawn" not in page
        and "nan" not in words(page).split()
    )


def test_the_page_in_a_browser(tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        (pytest.fail if os.environ.get("SKDID_NO_SKIPS") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    name = '<b id="typed">$x_1$ & "y"</b>' + "w" * 60
    data = STORES.assign(**{name: STORES["revenue"].mask(STORES.index == 3)}, store=name + STORES["store"])
    text = report.html(DiDRegressor(**BY_STORE).fit(data, name), tmp_path / "report.html", title=name)
    assert escape(name) in text
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        chromium = playwright.chromium.launch(executable_path=browser, args=quiet)
        for width, natural in [(1280, 1332), (360, 720)]:
            page, requests = chromium.new_page(viewport={"width": width, "height": 800}), []
            page.on("request", lambda request, requests=requests: requests.append(request.url))
            page.goto((tmp_path / "report.html").as_uri())
            assert page.inner_text("h1") == name and page.query_selector("#typed") is None
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [natural] * 3
            assert [url for url in requests if not url.startswith("data:")] == [page.url]
        chromium.close()


POSITIVE = DF.assign(sales=DF["y"] + 50, log_sales=np.log(DF["y"] + 50), w=1 + DF["unit"] % 3)


@pytest.mark.parametrize(
    ("y", "outcome", "name"), [(np.log(POSITIVE["sales"]), None, "log(sales)"), ("log_sales", "turnover", "turnover")]
)
def test_a_logarithm_gets_no_lift_whatever_it_is_called(y, outcome, name):
    text = words(report.html(DiDRegressor(**ROLES).fit(POSITIVE, y), outcome=outcome))
    assert f"raised {name} by" in text and "Lift" not in text and "taken to be a logarithm" in text


def test_the_page_is_true_of_gaps_weights_and_two_clusterings():
    data = POSITIVE.assign(time=2000 + 2 * DF["time"], cohort=2000 + 2 * DF["cohort"].where(DF["cohort"] > 0))
    text = words(report.html(DiDRegressor(**ROLES, weights="w", cluster=["unit", "time"]).fit(data, "sales")))
    assert "1 observed period earlier" in text and "Weighted total" in text
    assert "10 clusters in the sparser of two clusterings, with treated rows in 7" in text


def test_the_page_says_what_twfe_assumes():
    assert "wrong sign" in words(report.html(TWFE(**ROLES).fit(DF, "y")))


@pytest.mark.parametrize("size", [(7, 4.2), (3.5, 3)])
def test_a_title_clears_the_legend(df, size):
    ax = plt.subplots(figsize=size, layout="constrained")[1]
    DiDRegressor(unit="unit", time="time", cohort="cohort", anticipation=1).fit(df, "y").aggregate("dynamic").plot(ax)
    title = ax.set_title("A title that is as wide as the axes")
    ax.figure.canvas.draw()
    assert title.get_window_extent().y0 >= ax.get_legend().get_window_extent().y1
