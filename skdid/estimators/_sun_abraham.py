"""Sun and Abraham (2021): the interaction-weighted event study."""

from dataclasses import replace

import numpy as np

from skdid._effects.records import Uncertainty
from skdid._engine.columns import dense
from skdid._imputers.specification import read_design
from skdid._messages import check_choice
from skdid._panel.panel import Panel
from skdid._types import Column, Columns
from skdid.base._aggregation import Aggregation
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._saturated import SaturatedFit


class SunAbraham(BaseDiD):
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
        never_treated: object = None,
        weights: Column = None,
        covariates: Columns = None,
        variance: str = "fixest",
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights, cluster)
        self.covariates = covariates
        self.variance = variance

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("variance", self.variance, ("fixest", "stata"))
        panel.require_absorbing(type(self).__name__)
        return _InteractionFit(self, panel)


class _InteractionFit(SaturatedFit):
    def __init__(self, model: SunAbraham, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self._has_fixed_shares = model.variance == "fixest"
        self._regress(panel, *read_design(panel, model.covariates, None), panel.grid.codes, leads=True)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        spread, stage = super().uncertainty(aggregation), aggregation.stage
        if self._has_fixed_shares:
            return spread
        deviations = stage.residuals(aggregation.rows.effect, aggregation.centre)
        shares = stage.gram.unweight(dense(stage.by_cluster(self.clusters.columns, deviations)))
        notes = ("They include the cohort shares' variance.",)
        return replace(spread, root=np.vstack([spread.root, shares]), notes=notes)
