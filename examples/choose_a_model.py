"""
Which model of Y(0) should I trust?
===================================

Adopters drift away from the other units by 0.05 a period, which is small beside the noise in any one row. R² prefers
the model that ignores the drift. A backtest of the effect does not. The true effect is 1.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV

from skdid import DiDRegressor
from skdid.datasets import make_panel
from skdid.model_selection import BacktestSplit, neg_effect_error

df = make_panel(1_000, 16, cohorts=(0, 9, 12), effect=1.0, random_state=0)
y, roles = df["y"] + 0.05 * df["time"] * (df["cohort"] > 0), {"unit": "unit", "time": "time", "cohort": "cohort"}

candidates = {"Unit and period fixed effects": None, "With unit trends": {"unit": ["time"]}}
search = GridSearchCV(
    DiDRegressor(**roles),
    {"slopes": list(candidates.values())},
    cv=BacktestSplit([2, 3, 4], **roles),
    scoring={"effect": neg_effect_error, "r2": "r2"},
    refit="effect",
).fit(df, y)
scores = pd.DataFrame(search.cv_results_, index=list(candidates))
print(pd.DataFrame({"R²": scores["mean_test_r2"], "placebo effect": (-scores["mean_test_effect"]) ** 0.5}).round(3))
print(search.best_estimator_.effects_)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, slopes) in zip(axes, candidates.items(), strict=True):
    ax.plot([-0.3, 7.3], [1, 1], "k--", linewidth=1, label="Truth")
    DiDRegressor(**roles, slopes=slopes).fit(df, y).aggregate("dynamic").plot(ax).set_title(name)
figure.savefig("choose_a_model.png")
