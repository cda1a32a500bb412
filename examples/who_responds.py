"""
Who responds most?
==================

Each of 1,000 firms has five traits. Only small, young firms gain much, but the analyst does not know that. A learner
ranks the firms out of fold, and the actual effect in each quarter of the ranking shows whether it found anything.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from skdid import DiDRegressor, LearnedGroupAggregator
from skdid.datasets import make_panel

traits = ["size", "age", "exports", "debt", "wages"]
df = make_panel(1_000, 8, cohorts=(0, 4, 6), effect=0.5, random_state=0)
df[traits] = np.random.default_rng(0).normal(size=(1_000, 5))[df["unit"]]
outcomes = {
    "The same effect for all": df["y"],
    "Small, young firms gain more": df["y"] + 1.5 * (df["treated"] & (df["size"] < 0) & (df["age"] < 0)),
}

aggregator = LearnedGroupAggregator(HistGradientBoostingRegressor(max_iter=30, max_depth=3), traits, random_state=0)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained")
for ax, (title, y) in zip(axes, outcomes.items(), strict=True):
    model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, y)
    groups = model.aggregate(aggregator)
    print(title, groups, f"Test of equal effects: p = {groups.equality_test().p_value:.3f}\n", sep="\n")
    groups.plot(ax).set_title(title)
figure.savefig("who_responds.png")

# %%
# The mean traits of each group show who responds: the top quarter is small and young.

aggregator.fit(model.imputer_.transform(df), y)
print(df.groupby(aggregator.groups_)[traits].mean().round(2))
