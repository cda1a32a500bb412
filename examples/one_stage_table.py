"""
Do one stage and two stages agree?
==================================

The layout of Table 2 in Gardner's one-stage paper: the estimates are the same and only the standard errors differ.
The paper weights by yearly population and controls for police in levels. This copy of the data has average population
and log police, so the numbers are close to the paper's, not equal. The paper's ``Dk`` is event time ``k - 1``.
"""

from skdid import DiDRegressor, DynamicAggregator, report
from skdid.datasets import load_castle

df = load_castle()
options = {
    "unit": "sid",
    "time": "year",
    "cohort": "first_treat",
    "weights": "popwt",
    "covariates": ["l_police"],
    "fixed_effects": ["first_treat", "year"],
}
columns = {}
for name, inference in [("One-stage", "one_stage"), ("Two-stage", "gmm")]:
    model = DiDRegressor(**options, inference=inference).fit(df, df["l_homicide"])
    placebo = DiDRegressor(**options, inference=inference, anticipation=4).fit(df, df["l_homicide"])
    columns[f"{name} ATT"] = model
    columns[f"{name} dynamic"] = model.aggregate(DynamicAggregator(window=(0 if name == "One-stage" else None, None)))
    columns[f"{name} placebo"] = placebo.aggregate(DynamicAggregator(window=(-4, None)))

results = report.table(columns, digits=4)
print(results)
results  # noqa: B018 (a notebook or the gallery shows it as HTML)
