"""The two-stage estimator with a first stage on all rows (Gardner 2021, footnote 8)."""

from typing import Any

from skdid._effects.parts import Uncertainty
from skdid._inference.cell_regression import CellRegression
from skdid._messages import check_choice
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.imputer import Imputation
from skdid._steps.sample import Sample
from skdid._steps.specification import read_design
from skdid._types import Column, Columns
from skdid.estimators._base import BaseDiD
from skdid.estimators._saturated import cell_block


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
        never_treated: Any = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: Any = None,
        interactions: str = "period",
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights, cluster)
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.interactions = interactions

    def _fit(self, panel: Panel, clusters: Factor) -> Sample:
        check_choice("interactions", self.interactions, ("period", "cell"))
        design, missing = read_design(panel, self.covariates, self.fixed_effects)
        usable = panel.present & ~missing
        cells = cell_block(
            panel.period.codes if self.interactions == "period" else panel.grid.codes, panel.treated & usable
        )
        self._regression = regression = CellRegression(design, cells, panel.y, panel.weights_on(usable), clusters)
        self._untreated = regression.without_cells(regression.design)
        y0 = self._untreated.predict(regression.coefficients)
        imputation = Imputation(panel, y0, ~panel.treated & ~missing, missing, self._untreated.flaws)
        self._rows = imputation.rows
        if self.interactions == "period":
            self._notes = ("The first stage takes effects within a period to be the same in every cohort.",)
        return imputation.sample

    def _aggregation(self, aggregator: BaseAggregator) -> Aggregation:
        return aggregator._aggregate(self._rows)

    def _uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        stage, centre = aggregation.stage, aggregation.centre
        scores = self._regression.scores.two_stage_at(
            self._untreated, self._clusters.family, stage, centre, stage.residuals(self._rows.effect, centre)
        )
        return self._clusters.from_scores(scores, self._clusters.behind(aggregation), "GMM")
