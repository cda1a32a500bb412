"""
Which covariates should I control for?
======================================

The selector keeps covariates that predict untreated rows, and those that move differently in the adopting states. It
cannot tell a bad control from a good one, so offer it only covariates that the laws could not have changed: not police
or prisoners, for example.
"""

from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, ClusterBootstrap, FixedEffectImputer
from skdid.datasets import load_castle
from skdid.model_selection import CovariateSelectorCV, PlaceboSplit

df = load_castle()
y, roles = df["l_homicide"], {"unit": "sid", "time": "year", "cohort": "first_treat", "weights": "popwt"}
pipeline = make_pipeline(FixedEffectImputer(**roles), ATTAggregator())
placebos = PlaceboSplit(**roles, horizon=2, random_state=0)
print("R² on placebo periods, without covariates:", cross_val_score(pipeline, df, y, cv=placebos, error_score="raise"))

candidates = ["unemployrt", "poverty", "l_income", "blackm_15_24", "whitem_15_24", "blackm_25_44", "whitem_25_44"]
selector = CovariateSelectorCV(pipeline, candidates).fit(df, y)
print("Selected:", selector.selected_)
print(selector.imbalance_.round(1))
selector.plot().figure.savefig("selection_path.png")

# %%
# A bootstrap around the selector repeats the choice in every draw. Use 999 draws for a paper.

bootstrap = ClusterBootstrap(selector, n_resamples=40, random_state=0).fit(df, y)
print(bootstrap.effects_)
print(bootstrap.selection_frequencies_)
