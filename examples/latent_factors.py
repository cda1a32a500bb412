"""
What if trends are not parallel, for reasons that I cannot observe?
===================================================================

Units respond differently to two common shocks, and the adopters respond more. The two-way model takes that for an
effect. A search that asks each model to predict the adopters' last untreated periods notices, without seeing a treated
outcome. The true effect is 1 throughout.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

from skdid import DiDRegressor, FactorImputer, MatrixCompletionImputer, SyntheticImputer
from skdid.datasets import make_panel
from skdid.model_selection import BacktestSplit, neg_effect_error

rng = np.random.default_rng(0)
cohort = np.r_[np.resize([31, 36], 40), np.zeros(80, int)]
shocks = np.array([np.linspace(-2, 2, 40), np.sin(np.arange(40) / 2)]) + rng.normal(0, 0.3, (2, 40))
loadings = rng.normal(size=(120, 2)) + 0.7 * (cohort > 0)[:, None]
df = make_panel(120, 40, cohorts=cohort, effect=1.0, autocorrelation=0.0, random_state=0)
y = df["y"] + (loadings @ shocks).ravel()

roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
candidates = {
    "Two-way": None,
    "1 factor": FactorImputer(1),
    "2 factors": FactorImputer(2),
    "3 factors": FactorImputer(3),
    "Matrix completion": MatrixCompletionImputer(),
    "Synthetic": SyntheticImputer(),
}
search = GridSearchCV(
    DiDRegressor(**roles),
    {"imputer": list(candidates.values())},
    cv=BacktestSplit([2, 4, 6, 8], **roles),
    scoring=neg_effect_error,
).fit(df, y)

models = {name: DiDRegressor(**roles, imputer=imputer).fit(df, y) for name, imputer in candidates.items()}
results = pd.DataFrame({"Estimate": {name: model.att_ for name, model in models.items()}})
results["Backtest error"] = np.sqrt(-search.cv_results_["mean_test_score"])
chosen = results.index[search.best_index_]
print(results.round(2), search.best_estimator_.summary(), sep="\n\n")

figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
for ax, name in zip(axes[0], ["Two-way", chosen], strict=True):
    ax.plot([-0.3, 9.3], [1, 1], "k--", linewidth=1, label="Truth")
    models[name].aggregate("dynamic", window=(-12, 9)).plot(ax).set_title(name)
axes[0, 1].sharey(axes[0, 0])
results["Backtest error"][::-1].plot.barh(ax=axes[1, 0], xlabel="Root mean squared effect where there is none")
axes[1, 0].set_title("What the search saw")
models["2 factors"].imputer_.plot_loadings(axes[1, 1]).set_title("Why trends differ")
figure.savefig("latent_factors.png")
