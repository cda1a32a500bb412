"""Redraw the figures that the manual and the README show. Usage: python docs/figures.py"""

from pathlib import Path

from skdid import DiDRegressor, PoissonImputer, report
from skdid.datasets import load_castle, make_stores


def save(figure, name):
    figure.savefig(Path(__file__).with_name("_static") / f"{name}.png", dpi=100, metadata={"Software": None})


df = load_castle().rename(columns={"l_homicide": "log homicide rate"})
castle = DiDRegressor(unit="sid", time="year", cohort="first_treat", weights="popwt").fit(df, "log homicide rate")
save(castle.aggregate("dynamic", window=(-7, 3)).plot().figure, "castle_event_study")

top, *others = report.plot_counterfactual(castle)
top.set_subplotspec(top.figure.add_gridspec(1, 1)[0])
for ax in others:
    ax.remove()
top.tick_params(labelbottom=True)
top.figure.set_size_inches(7, 3.4)
save(top.figure, "castle_counterfactual")

stores = DiDRegressor(unit="store", time="date", cohort="launch", imputer=PoissonImputer(), inference="jackknife")
stores.fit(make_stores(100, 365, random_state=0), "revenue")
save(report.plot_counterfactual(stores, scale="percent")[0].figure, "rollout_counterfactual")
