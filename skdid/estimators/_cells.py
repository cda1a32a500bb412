"""Estimators that compare cohorts cell by cell, and average the cells by cohort size."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import Effects
from skdid._effects.parts import Estimates, Uncertainty
from skdid._engine.columns import Family, dense
from skdid._messages import check_choice
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.named import as_aggregator
from skdid._types import Floats, Ints
from skdid.estimators._base import BaseDiD


@dataclass
class CellAverage(Aggregation):
    shares: Floats
    """Each estimated cell's weight in each term."""


class CellEstimator(BaseDiD):
    """A subclass sets ``_cells``, the grid's cells that it estimated, and weights its rows by cohort size."""

    _cells: Ints

    def _estimate(self, shares: Floats) -> Floats:
        raise NotImplementedError

    def _aggregation(self, aggregator: BaseAggregator) -> CellAverage:
        plain, grid = super()._aggregation(aggregator), self._rows.grid
        shares = plain.stage.unweight(
            dense(plain.stage.by_cluster(Family(grid.codes, len(grid.cohort)), None)[self._cells])
        )
        values = pd.Series(self._estimate(shares), index=plain.estimates.values.index)
        return CellAverage(plain.rows, plain.stage, replace(plain.estimates, values=values), shares)

    def _overall_uncertainty(self, parts: CellAverage, whole: CellAverage, weights: Floats, by: str) -> Uncertainty:
        return self._uncertainty(whole)

    def overall(self, by: str) -> Effects:
        """The single summary that the authors' R packages give for an aggregation.

        Parameters
        ----------
        by : {"cohort", "calendar", "dynamic"}
            The cohort effects weighted by cohort size, or the plain mean of the periods' effects or of the lags.
        """
        check_is_fitted(self, "att_")
        check_choice("by", by, ("cohort", "calendar", "dynamic"))
        parts, att = self._aggregation(as_aggregator(by)), self._aggregation(as_aggregator("att"))
        weights = np.ones(parts.shares.shape[1]) if by != "dynamic" else 1.0 * (parts.estimates.values.index >= 0)
        if by == "cohort":
            weights = parts.stage.gram / np.count_nonzero(parts.shares, axis=0)
        weights = np.asarray(weights) / weights.sum()
        shares = parts.shares @ weights[:, None]
        values = pd.Series(self._estimate(shares), index=pd.Index([f"{by} average"], name="term"))
        whole = CellAverage(att.rows, att.stage, Estimates(values, att.estimates.n_obs, "contrast"), shares)
        return whole.effects(self._overall_uncertainty(parts, whole, weights, by))
