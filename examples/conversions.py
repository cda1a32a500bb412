"""
Did the new checkout raise conversions?
=======================================

Daily visits and conversions in 50 countries, whose base rates run from about 1% to 10%. The launch raises the odds of
converting by a tenth, so the model of the untreated rate is a logit.
"""

from sklearn.base import clone

from skdid import ATTAggregator, DiDRegressor, LogitImputer, PoissonImputer, report
from skdid.datasets import make_conversions
from skdid.diagnostics import power_analysis

df = make_conversions(random_state=0)
df["rate"] = df["conversions"] / df["visits"]
roles = {"unit": "country", "time": "date", "cohort": "launch"}
model = DiDRegressor(**roles, imputer=LogitImputer(), weights="visits")

# %%
# Before the launch: on the first three months, which lift could two waves of 15 countries detect? The row for no
# effect shows that the default intervals are too narrow on these data, so the real analysis below uses the jackknife.

history, schedule = df[df["date"] < "2024-04-01"], {"2024-02-15": 15, "2024-03-01": 15}
power = power_analysis(model, history, "rate", schedule=schedule, scale="percent", random_state=0, verbose=0)
print(power)
power.plot().figure.savefig("conversions_power.png")

# %%
# The row for no effect shows that the default intervals are too narrow on these data, where a few countries have most
# of the visits. So the analysis after the launch uses the jackknife. With visits as weights, the total of the effects
# on the rate is a number of conversions.

rate = clone(model).set_params(inference="jackknife").fit(df, "rate")
print(rate.aggregate(scale="total"))
print(f"The true total is {df['true_effect'].sum():,.0f}.")
report.plot_counterfactual(rate, scale="percent")[0].figure.savefig("conversions.png")

# %%
# Traffic is a guardrail metric: the launch should not have moved it.

visits = DiDRegressor(**roles, imputer=PoissonImputer(), inference="jackknife").fit(df, "visits")
print(report.table({"Conversion rate": rate, "Visits": visits}, by=ATTAggregator(scale="percent"), intervals=True))
page = report.html(rate, "conversions.html", outcome="the conversion rate")
