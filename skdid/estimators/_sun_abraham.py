"""Sun and Abraham (2021): the interaction-weighted event study."""

from dataclasses import replace
from functools import partial

import numpy as np

from skdid._effects.records import Uncertainty
from skdid._imputers.linear.specification import read_design
from skdid._messages import check_choice
from skdid._panel.panel import Panel
from skdid._types import Cluster, Column, Columns
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule
from skdid.estimators._base import BaseDiD, EstimatorFit, effect_rows
from skdid.estimators._left_out import absorbed_notes, without_known_start
from skdid.estimators._saturated import SaturatedFit
from skdid.estimators._table_regression import table_for


class SunAbraham(BaseDiD):
    """Two-way fixed effects with a coefficient for each cohort and event time, averaged by cohort size.

    The last period before adoption and any anticipation is the reference. The controls are the never treated or, if
    there are none, the last cohort until it is treated.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates : list of columns or callable, optional
        Additive controls.
    variance : {"fixest", "stata"}, default="fixest"
        ``"fixest"`` takes the cohort shares as fixed, as ``sunab`` does. ``"stata"`` adds their sampling variance, as
        ``eventstudyinteract`` does.
    anticipation : int, default=0
        Observed periods before adoption that may be affected. They are leads, and never serve as controls.
    leads : bool, default=True
        ``False`` keeps only those leads, and makes all earlier rows controls. With ``anticipation=2`` that is the
        aggregated event study of Gardner (2021).
    """

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        covariates: Columns = None,
        variance: str = "fixest",
        anticipation: int = 0,
        leads: bool = True,
        cluster: Cluster = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.covariates = covariates
        self.variance = variance
        self.anticipation = anticipation
        self.leads = leads

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("variance", self.variance, ("fixest", "stata"))
        panel.require_absorbing(type(self).__name__)
        return _InteractionFit(self, panel)


class _InteractionFit(SaturatedFit):
    def __init__(self, model: SunAbraham, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self._has_fixed_shares = model.variance == "fixest"
        design, missing = read_design(panel, model.covariates, None)
        table = None if panel.select(model.covariates) else table_for(panel, self.all_clusters)
        undated = without_known_start(panel)
        reference = self._regress(panel, design, missing, panel.grid.codes, model.leads, table=table, undated=undated)
        effect = self.regression.effect if table is None else table.spread(self.regression.effect)
        self.rows = effect_rows(panel, effect, self.status.kind, reference, panel.weights)
        self.notes += absorbed_notes(panel, panel.select(model.covariates), self.regression)
        self._warn_if_cells_absorb_clusters(panel.cohort, "ClusterRobust(estimator, method='jackknife')")

    def aggregate(self, rule: Rule) -> Aggregation:
        return self._with_absent_leads(rule, partial(self.aggregate_cells, rows=self.rows))

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        self.check_terms(aggregation.stage.n_terms)
        scores = self.regression.effect_scores(aggregation.stage)
        factor = self.regression.small_sample_factor(self.clusters.count)
        spread = self.clusters.from_scores(scores, self.clusters.clusters_per_term(aggregation), "regression", factor)
        if self._has_fixed_shares:
            return spread
        shares = self.clusters.from_scores(self._share_scores(aggregation), spread.n_treated_clusters, "regression")
        notes = (*dict.fromkeys(spread.notes + shares.notes), "They include the cohort shares' variance.")
        return replace(spread, root=np.vstack([spread.root, shares.root]), notes=notes)
