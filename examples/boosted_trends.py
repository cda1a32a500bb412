"""
What if trends are not linear in the covariates?
================================================

Untreated trends depend on the square of a covariate that also drives adoption. Linear slopes by period miss it;
gradient boosting on within-unit changes does not. One fit gives its intervals, and ``overlap_`` shows
how many controls stand behind them. The true effect is 1 throughout.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from skdid import CrossFitImputer, DiDRegressor
from skdid.datasets import make_panel

rng = np.random.default_rng(0)
z = rng.uniform(-2, 2, 4_000)
cohort = np.where(rng.random(4_000) < 0.1 + 0.15 * z**2, rng.choice([4, 6], 4_000), 0)
df = make_panel(4_000, 8, cohorts=cohort, effect=1.0, random_state=0).assign(z=z.repeat(8))
y = df["y"] + 0.3 * df["z"] ** 2 * df["time"]

roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
linear = DiDRegressor(**roles, slopes={"time": ["z"]}).fit(df, y)
imputer = CrossFitImputer(HistGradientBoostingRegressor(), ["z"], random_state=0)
boosted = DiDRegressor(**roles, imputer=imputer).fit(df, y)
print(boosted.imputer_.overlap_)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, {"Linear Y(0)": linear, "Boosted Y(0)": boosted}.items(), strict=True):
    print(name, model.aggregate("att"), sep="\n")
    ax.plot([-0.3, 4.3], [1, 1], "k--", linewidth=1, label="Truth")
    model.aggregate("dynamic").plot(ax).set_title(name)
figure.savefig("boosted_trends.png")
