"""Tables and figures for a paper."""

from skdid.report._counterfactual import plot_counterfactual
from skdid.report._plots import plot_adoption, plot_cohort_time, plot_imputation
from skdid.report._table import ResultsTable, table

__all__ = ["ResultsTable", "plot_adoption", "plot_cohort_time", "plot_counterfactual", "plot_imputation", "table"]
