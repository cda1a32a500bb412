"""Estimators that compare cohorts cell by cell, and average the cells by cohort size."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._aggregators.named import rule_for
from skdid._effects.effects import Effects
from skdid._effects.records import Estimates, Uncertainty
from skdid._limits import check_cost
from skdid._linear.columns import CodedColumns, dense
from skdid._messages import check_choice
from skdid._types import Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.estimators._base import BaseDiD, EstimatorFit


@dataclass(frozen=True)
class CellAverage(Aggregation):
    shares: Floats
    """Each estimated cell's weight in each term."""


class CellFit(EstimatorFit):
    """A subclass sets ``cells``, the estimated cohort-period cells, and ``rows``, weighted by cohort size."""

    cells: Ints
    rows: RowEffects
    has_totals = False

    @abstractmethod
    def estimate(self, shares: Floats) -> Floats: ...

    def aggregate(self, rule: Rule) -> CellAverage:
        plain, grid = self.aggregate_cells(rule, self.rows), self.panel.grid
        n_terms = plain.stage.n_terms
        check_cost(
            f"Averaging {len(self.cells):,} cohort-period cells into {n_terms:,} terms",
            "Ask for fewer terms, for example with a window, or use DiDRegressor.",
            n_bytes=32 * len(self.cells) * n_terms,
        )
        weight_sum = dense(plain.stage.by_cluster(CodedColumns(grid.codes, len(grid.cohort)), None)[self.cells])
        shares = plain.stage.gram.apply_bread(weight_sum)
        values = pd.Series(self.estimate(shares), index=plain.estimates.values.index)
        return CellAverage(plain.rule, plain.rows, plain.stage, replace(plain.estimates, values=values), shares)

    def overall_uncertainty(self, parts: CellAverage, whole: CellAverage, weights: Floats, by: str) -> Uncertainty:
        return self.uncertainty(whole)

    def overall(self, by: str) -> Effects:
        parts, att = self.aggregate(rule_for(by)), self.aggregate(rule_for("att"))
        if by == "cohort":
            weights = parts.stage.gram.matrix / np.count_nonzero(parts.shares, axis=0)
        elif by == "dynamic":
            weights = 1.0 * (parts.estimates.values.index.to_numpy() >= 0)
        else:
            weights = np.ones(parts.shares.shape[1])
        weights = weights / weights.sum()
        shares = parts.shares @ weights[:, None]
        values = pd.Series(self.estimate(shares), index=pd.Index([f"{by} average"], name="term"))
        estimates = Estimates(values, att.estimates.n_obs, "contrast", notes=att.estimates.notes)
        whole = replace(att, estimates=estimates, shares=shares)
        spread = self.overall_uncertainty(parts, whole, weights, by)
        return whole.effects(self.clusters.reviewed(estimates, spread, self.clusters.counts(att)))


class CellEstimator(BaseDiD):
    def overall(self, by: str) -> Effects:
        """The single summary that the authors' R packages give for an aggregation.

        Parameters
        ----------
        by : {"cohort", "calendar", "dynamic"}
            The cohort effects weighted by cohort size, or the plain mean of the periods' effects or of the lags.
        """
        fit = self.__skdid_fitted__()
        assert isinstance(fit, CellFit)
        check_choice("by", by, ("cohort", "calendar", "dynamic"))
        return fit.overall(by)
