"""
Which model of Y(0) should I trust?
===================================

Real outcomes persist, so a unit's recent past says more than its distant past. This example adds a pretend reform with
a known effect to Gapminder's life expectancy, in 36 random countries of 142. ``imputer="auto"`` chooses the model
without seeing a treated outcome.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from causaldata import gapminder

from skdid import DiDRegressor, HistoryImputer

countries = gapminder.load_pandas().data


def with_reform(seed):
    """The data, with a reform that adds one year of life."""
    adopters = np.random.default_rng(seed).choice(countries["country"].unique(), 36, replace=False)
    reform = countries["country"].map(pd.Series(np.resize([1987, 1997], 36), adopters))
    return countries.assign(reform=reform, life=countries["lifeExp"] + (countries["year"] >= reform))


df, roles = with_reform(0), {"unit": "country", "time": "year", "cohort": "reform"}
models = {"Two-way model": DiDRegressor(**roles), 'imputer="auto"': DiDRegressor(**roles, imputer="auto")}
two_way, auto = (model.fit(df, "life") for model in models.values())
print(two_way.effects_, auto.summary(), sep="\n\n")

# %%
# The upper panels show each candidate's expected error, and the weights that the history model gives to the past. The
# lower ones compare the two event studies with the truth.

figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
auto.imputer_.plot(axes[0, 0]).set_title("Candidates")
HistoryImputer(**roles).fit(df, "life").plot_time_weights(axes[0, 1]).set_title("The history model's weights")
axes[1, 1].sharey(axes[1, 0])
for ax, (title, model) in zip(axes[1], models.items(), strict=True):
    ax.plot([0, 20], [1, 1], "k--", linewidth=1, label="Truth")
    model.aggregate("dynamic").plot(ax).set_title(title)
figure.savefig("choose_a_model.png")

# %%
# One draw can be lucky, so here are the errors in 40 of them.

for title, model in models.items():
    runs = pd.concat(model.fit(with_reform(seed), "life").effects_.to_frame() for seed in range(40))
    error, covers = ((runs["estimate"] - 1) ** 2).mean() ** 0.5, (runs["conf_low"] < 1) & (runs["conf_high"] > 1)
    print(f"{title}: root mean squared error {error:.2f} years; {covers.sum()} of 40 intervals hold the truth")
