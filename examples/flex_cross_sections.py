"""
How do I use repeated cross-sections?
=====================================

FLEX on a simulated survey, with the paper's three plots: effects by event time, by period and by cohort.
"""

import matplotlib.pyplot as plt

from skdid import report
from skdid.datasets import make_cross_sections
from skdid.estimators import FLEX

df = make_cross_sections(100_000, n_units=120, effect=lambda time, cohort: 0.1 * time + 0.8 / cohort, random_state=0)
df["y"] += 0.1 * df["x1"] * df["treated"]
model = FLEX(unit="unit", time="time", cohort="cohort", covariates=["x1", "x2"], leads=True).fit(df, df["y"])
print(model.effects_)
print(model.parameter_counts_)

# %%
# The effect rises by 0.1 with ``x1``, and does not depend on ``x2``.

print(model.covariate_effects_)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, by in zip(axes, ["dynamic", "calendar", "cohort"], strict=True):
    model.aggregate(by).plot(ax)
figure.savefig("flex.png")
report.plot_cohort_time(model).figure.savefig("flex_cells.png")
