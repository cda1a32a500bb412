"""
How much revenue did the rollout add?
=====================================

Sixty stores of very different sizes, of which 36 launch in four waves. The true lift is 5%.
"""

from skdid import DiDRegressor, PoissonImputer, report
from skdid.datasets import make_stores

df = make_stores(n_days=365, random_state=0)
model = DiDRegressor(unit="store", time="date", cohort="launch", imputer=PoissonImputer(), inference="jackknife")
model.fit(df, "revenue")
print(model.aggregate(scale="percent"))
print(model.aggregate(scale="total"))
print(f"The true total is {df['true_effect'].sum():,.0f}.")

# %%
# What happened against what would have, and the lift in each week since launch.

report.plot_counterfactual(model, scale="percent")[0].figure.savefig("store_revenue.png")
model.aggregate("dynamic", scale="percent", bin_width=7, window=(-56, 111)).plot().figure.savefig("weekly_lift.png")

# %%
# One page with all of this, its checks and its caveats.

page = report.html(model, "store_revenue.html", title="The store rollout")
