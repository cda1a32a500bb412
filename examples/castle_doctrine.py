"""
Did castle-doctrine laws raise homicide?
========================================

The main job on real data (Cheng and Hoekstra 2013): 50 states, of which 21 widened the right to use lethal force
between 2005 and 2009. The outcome is the log homicide rate.
"""

from skdid import DiDRegressor, DynamicAggregator, report
from skdid.datasets import load_castle
from skdid.diagnostics import pretrend_test

df = load_castle()
roles = {"unit": "sid", "time": "year", "cohort": "first_treat"}
model = DiDRegressor(**roles, weights="popwt").fit(df, df["l_homicide"])
print(model.summary())

# %%
# Two cohorts are a single state each. Their estimates stand, and a warning says not to trust their errors.

print(model.aggregate("cohort"))

# %%
# The event study, over the event times that more than a few states reach. Its leads are in-sample, and so understate
# any pre-trend; ``pretrend_test`` measures it.

ax = model.aggregate(DynamicAggregator(window=(-7, 3))).plot()
ax.set_title("Castle-doctrine laws and log homicides")
ax.figure.savefig("castle_event_study.png", dpi=130)
print(pretrend_test(df, df["l_homicide"], **roles, weights="popwt", leads=3))

# %%
# The design, and what the model takes each cohort's untreated path to be.

report.plot_adoption(df, **roles).figure.savefig("castle_adoption.png")
report.plot_imputation(model).flat[0].figure.savefig("castle_imputation.png")
print("Saved castle_event_study.png, castle_adoption.png and castle_imputation.png")
