"""Regressions with a coefficient for every treated cell, and optionally every lead."""

import numpy as np

from skdid._effects.records import Uncertainty
from skdid._engine.basis import Design
from skdid._engine.levels import DesignFactor
from skdid._inference.cell_regression import CellRegression
from skdid._panel.factor import factorize
from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule
from skdid.base._status import RowStatus, kinds
from skdid.estimators._base import EstimatorFit, effect_rows


def cell_factor(keys: Ints, rows: Bools, slopes: tuple[Floats, ...] = ()) -> DesignFactor:
    """One level for each non-negative key among ``rows``, and a last one for all other rows."""
    cells = factorize(np.where(rows, keys, -1))
    cells = cells.keep(np.asarray(cells.labels >= 0))
    return DesignFactor(cells.codes, cells.size, slopes)


class SaturatedFit(EstimatorFit):
    def _regress(
        self, panel: Panel, design: Design, missing: Bools, keys: Ints, leads: bool, slopes: tuple[Floats, ...] = ()
    ) -> None:
        usable, early = panel.present & ~missing, np.zeros(len(missing), dtype=bool)
        reference = early
        if leads:
            has_leads = np.ones(len(panel.grid.lag), dtype=bool)
            if not (panel.cohort.missing & usable).any() and (seen := np.flatnonzero(panel.cohort.seen(usable))).size:
                has_leads = panel.grid.cohort != seen[-1]
                last = panel.cohort.labels[seen[-1]]
                self.notes += (f"No unit is never treated, so the last cohort, {last}, is the control.",)
            early, reference = (panel.within(has_leads & when) for when in (panel.grid.lag < -1, panel.grid.lag == -1))
        in_cell, flaws = panel.treated | early, np.zeros(len(missing), dtype=np.int8)
        while True:
            # Rows whose effect is not identified leave the regression, so that they cannot count in N or K.
            cells = cell_factor(keys, in_cell & usable, slopes)
            self.regression = CellRegression(design, cells, panel.y, panel.weights_on(usable), self.all_clusters)
            flaws, usable = np.maximum(flaws, self.regression.flaws), usable & (self.regression.flaws == 0)
            if not self.regression.flaws.any() or not usable.any():
                break
        kind = kinds(usable, ~in_cell, panel.treated)
        self.rows = effect_rows(panel, self.regression.effect, kind, reference & usable, panel.weights)
        self.status = RowStatus(panel, kind, missing, flaws)

    def aggregate(self, rule: Rule) -> Aggregation:
        return self.aggregate_cells(rule, self.rows)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        scores = self.regression.effect_scores(aggregation.stage)
        factor = self.regression.small_sample_factor(self.clusters.count)
        return self.clusters.from_scores(scores, self.clusters.behind(aggregation), "regression", factor)
