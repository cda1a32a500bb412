"""Tables and figures for a paper, and a page for a reader who is no econometrician."""

from skdid.report._counterfactual import plot_counterfactual
from skdid.report._page import html
from skdid.report._plots import plot_adoption, plot_cohort_time, plot_imputation
from skdid.report._table import ResultsTable, table

__all__ = [
    "ResultsTable",
    "html",
    "plot_adoption",
    "plot_cohort_time",
    "plot_counterfactual",
    "plot_imputation",
    "table",
]
