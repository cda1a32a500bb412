"""Sun and Abraham (2021): the interaction-weighted event study."""

from dataclasses import replace
from typing import Any

import numpy as np

from skdid._effects.parts import Uncertainty
from skdid._engine.columns import dense
from skdid._messages import check_choice
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._steps.aggregator import Aggregation
from skdid._steps.sample import Sample
from skdid._steps.specification import read_design
from skdid._types import Column, Columns
from skdid.estimators._saturated import Saturated


class SunAbraham(Saturated):
    """Unit and period effects with a coefficient for each cohort and event time, averaged by cohort size.

    The period before adoption is the reference. The controls are the never treated or, if there are none, the last
    cohort until it is treated.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates : list of columns or callable, optional
        Additive controls.
    variance : {"fixest", "stata"}, default="fixest"
        ``"fixest"`` takes the cohort shares as fixed, as ``sunab`` does. ``"stata"`` adds their sampling variance, as
        ``eventstudyinteract`` does.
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
        variance: str = "fixest",
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights, cluster)
        self.covariates = covariates
        self.variance = variance

    def _fit(self, panel: Panel, clusters: Factor) -> Sample:
        check_choice("variance", self.variance, ("fixest", "stata"))
        panel.require_absorbing(type(self).__name__)
        return self._regress(panel, clusters, *read_design(panel, self.covariates, None), panel.grid.codes, leads=True)

    def _uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        spread, stage = super()._uncertainty(aggregation), aggregation.stage
        if self.variance == "fixest":
            return spread
        deviations = stage.residuals(aggregation.rows.effect, aggregation.centre)
        shares = stage.unweight(dense(stage.by_cluster(self._clusters.family, deviations)))
        return replace(
            spread, root=np.vstack([spread.root, shares]), notes=("They include the cohort shares' variance.",)
        )
