"""The two-stage estimator with a first stage on all rows (Gardner 2021, footnote 8)."""

from dataclasses import replace

import numpy as np

from skdid._aggregators.att import Overall
from skdid._aggregators.group import Groups
from skdid._codes import wide
from skdid._effects.records import Uncertainty
from skdid._imputers.linear.specification import read_design
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._linear.second_stage import SecondStage
from skdid._messages import check_choice
from skdid._panel.panel import Panel
from skdid._two_stage import gmm_scores
from skdid._types import Cluster, Column, Columns, FixedEffects, Floats
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._control_check import ControlCheck
from skdid.base._imputation import Imputation
from skdid.base._rule import Rule, with_note
from skdid.base._status import TREATED
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._left_out import absorbed_notes, note_on_undated, without_known_start
from skdid.estimators._saturated import cell_factor


class FullSampleTwoStage(BaseDiD):
    """Two stages, the first on all rows with treatment terms, which are then left out of Y(0).

    Treated rows help to estimate the fixed effects, which may be more efficient. The price is that effects must not
    vary, within a treatment term, with those fixed effects. Standard errors are GMM ones.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates, fixed_effects
        As in :class:`~skdid.FixedEffectImputer`.
    interactions : {"period", "cell"}, default="period"
        One treatment term per period, as in the paper's Table 2, or per cohort and period. Only ``"cell"`` allows
        effects that differ by cohort.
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
        fixed_effects: FixedEffects = None,
        interactions: str = "period",
        cluster: Cluster = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.interactions = interactions

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("interactions", self.interactions, ("period", "cell"))
        return _FullSampleFit(self, panel)


def _uses_starts(rule: Rule) -> bool:
    has_horizon = isinstance(rule, Overall) and rule.horizon is not None
    reads_start = isinstance(rule, Groups) and ("did_cohort" in rule.by or "did_event_time" in rule.by)
    return rule.kind in ("dynamic", "cohort") or has_horizon or reads_start


class _FullSampleFit(EstimatorFit):
    def __init__(self, model: FullSampleTwoStage, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self._parameters = model.get_params(deep=False)
        design, missing = read_design(panel, model.covariates, model.fixed_effects)
        usable, by_period = panel.present & ~missing, model.interactions == "period"
        self._undated = without_known_start(panel) & panel.treated
        # Always-treated units have no known cohort, so they get treatment cells of their own.
        periods = wide(panel.period.codes)
        keys = periods if by_period else np.where(self._undated, len(panel.grid.lag) + periods, wide(panel.grid.codes))
        cells = cell_factor(keys, panel.treated & usable)
        self._regression = CellRegression(design, cells, panel.y, panel.weights_on(usable), self.all_clusters)
        self._untreated = self._regression.without_cells(self._regression.design)
        y0 = self._untreated.predict(self._regression.coefficients)
        imputation = Imputation(panel, y0, ~panel.treated & ~missing, missing, self._untreated.reason_codes)
        self._rows, self.status = imputation.rows, imputation.status
        if by_period:
            self.notes = ("The first stage takes effects within a period to be the same in every cohort.",)
        self.notes += absorbed_notes(panel, panel.select(model.covariates), self._regression)

    def aggregate(self, rule: Rule) -> Aggregation:
        roles = self.panel.roles
        check = ControlCheck(
            self.all_clusters,
            unit=roles.unit,
            time=roles.time,
            parameters=self._parameters,
            other_cause="Effects that really differ bias this first stage too: DiDRegressor tells the two apart.",
        )
        rows, undated = self._rows, self._undated & self.status.used
        if not (_uses_starts(rule) and undated.any()):
            return self.with_caveats(check.apply(aggregate(rule, rows)))
        note = note_on_undated(self.panel, undated, (rows.kind == TREATED) & ~undated)
        found = self.with_caveats(check.apply(aggregate(rule, replace(rows, kind=rows.kind * ~undated))))
        return replace(found, estimates=with_note(found.estimates, f"{note} They are in none of these terms."))

    def subtract_from(self, scores: Floats, stage: SecondStage, share: Floats) -> None:
        """Subtract from ``scores`` the first stage's influence on Y(0), its prediction without treatment terms."""
        influence = self._regression.influence
        products = influence.with_second_stage(stage, self._untreated)
        self._regression.fit.add_sandwich(scores, influence.moments, products, -share)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        scores = gmm_scores(self, aggregation.stage, self.clusters.columns, aggregation.centre, self._rows.effect)
        return self.clusters.from_scores(scores, self.clusters.clusters_per_term(aggregation), "GMM")
