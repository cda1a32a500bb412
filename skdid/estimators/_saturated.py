"""Regressions with a coefficient for every treated cell, and optionally every lead."""

import numpy as np

from skdid._effects.parts import Uncertainty
from skdid._engine.basis import Design
from skdid._engine.levels import Block
from skdid._inference.cell_regression import CellRegression
from skdid._panel.factor import Factor, factorize
from skdid._panel.panel import Panel
from skdid._steps.aggregator import Aggregation
from skdid._steps.rows import kinds
from skdid._steps.sample import Sample
from skdid._types import Bools, Floats, Ints
from skdid.estimators._base import BaseDiD, effect_rows


def cell_block(keys: Ints, rows: Bools, slopes: tuple[Floats, ...] = ()) -> Block:
    """One level for each non-negative key among ``rows``, and a last one for all other rows."""
    cells = factorize(np.where(rows, keys, -1))
    cells = cells.keep(np.asarray(cells.labels >= 0))
    return Block(cells.codes, cells.size, slopes)


class Saturated(BaseDiD):
    def _regress(
        self,
        panel: Panel,
        clusters: Factor,
        design: Design,
        missing: Bools,
        keys: Ints,
        leads: bool,
        slopes: tuple[Floats, ...] = (),
    ) -> Sample:
        usable, early = panel.present & ~missing, np.zeros(len(missing), dtype=bool)
        reference = early
        if leads:
            has_leads = np.ones(len(panel.grid.lag), dtype=bool)
            if not (panel.cohort.missing & usable).any() and (seen := np.flatnonzero(panel.cohort.seen(usable))).size:
                has_leads = panel.grid.cohort != seen[-1]
                self._notes = (
                    f"No unit is never treated, so the last cohort, {panel.cohort.labels[seen[-1]]}, is the control.",
                )
            early, reference = (panel.within(has_leads & when) for when in (panel.grid.lag < -1, panel.grid.lag == -1))
        in_cell, flaws = panel.treated | early, np.zeros(len(missing), dtype=np.int8)
        while True:
            # Rows whose effect is not identified leave the regression, so that they cannot count in N or K.
            cells = cell_block(keys, in_cell & usable, slopes)
            self._regression = CellRegression(design, cells, panel.y, panel.weights_on(usable), clusters)
            flaws, usable = np.maximum(flaws, self._regression.flaws), usable & (self._regression.flaws == 0)
            if not self._regression.flaws.any() or not usable.any():
                break
        kind = kinds(usable, ~in_cell, panel.treated)
        self._rows = effect_rows(panel, self._regression.effect, kind, reference & usable, panel.weights)
        return Sample(panel, kind, missing, flaws)

    def _uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        scores = self._regression.effect_scores(aggregation.stage)
        factor = self._regression.small_sample_factor(self._clusters.count)
        return self._clusters.from_scores(scores, self._clusters.behind(aggregation), "regression", factor)
