"""
How large a violation of parallel trends does a result survive?
===============================================================

Castle-doctrine laws and the log homicide rate (Cheng and Hoekstra 2013). The leads look flat, but they are noisy, and
a referee will ask what follows if the trends were only roughly parallel.
"""

from skdid import DiDRegressor
from skdid.datasets import load_castle
from skdid.diagnostics import sensitivity

df = load_castle()
model = DiDRegressor(unit="sid", time="year", cohort="first_treat", weights="popwt").fit(df, df["l_homicide"])

# %%
# The target is the effect in the first year, and the window keeps the event times that most adopters reach. The
# model's own leads are in-sample, so it is refitted with the year before adoption as the reference.

magnitudes = sensitivity(model, bounds=[0, 0.25, 0.5, 0.75, 1], window=(-5, 2))
print(magnitudes)
magnitudes.plot().figure.savefig("sensitivity_magnitudes.png")

# %%
# The result is fragile: it does not survive a shock after adoption as large as the largest one before. The event
# study shows why. No lead differs from zero, but the equivalence test cannot show that they are all below 0.1 either.

study = model.set_params(controls="never_treated").fit(df, df["l_homicide"]).aggregate("dynamic", window=(-5, 2))
study.plot().figure.savefig("sensitivity_event_study.png")
print(study.equivalence_test(0.1, [-5, -4, -3, -2]))

# %%
# If the worry is a slow drift and not a shock, bound the change in its slope. A bound of 0 allows any straight line.
# Here the target is the mean effect over the first three years.

three_years = {0: 1 / 3, 1: 1 / 3, 2: 1 / 3}
smooth = sensitivity(study, restriction="smoothness", bounds=[0, 0.005, 0.01, 0.02, 0.03], term=three_years)
print(smooth)
smooth.plot().figure.savefig("sensitivity_smoothness.png")
