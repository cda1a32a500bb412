"""Regressions on unit effects and timing alone, run on a balanced panel's cohort-by-period table.

All units of a cohort have the same regressors, so the table's means give the same coefficients as the rows, with
cohort effects in the place of unit effects. The rows are needed only for the scores.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from skdid._codes import nests
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._limits import check_scores
from skdid._linear.basis import Design, DesignFactor
from skdid._linear.least_squares import small_sample_factor
from skdid._linear.second_stage import SecondStage
from skdid._panel.cohort_table import CohortTable
from skdid._panel.factor import Crossed, Factor, factorize
from skdid._panel.panel import Panel
from skdid._types import Floats, Ints


def table_for(panel: Panel, clusters: Factor) -> CohortTable | None:
    """The panel's cohort-by-period table, if it has one and units are nested in one-way clusters."""
    if panel.cohort_table is None or isinstance(clusters, Crossed):
        return None
    return panel.cohort_table if nests(panel.unit.codes, panel.unit.size, clusters.codes) else None


def by_cluster(table: CohortTable, clusters: Factor, loadings: Floats, scores: Floats) -> Floats:
    """The units' scores, as :meth:`CohortTable.unit_scores` gives them, summed within clusters."""
    by_unit = table.unit_scores(loadings, scores)
    codes, units = np.append(clusters.codes[table.unit_rows], clusters.size - 1), np.arange(len(by_unit))
    if np.array_equal(codes, units):
        return by_unit
    return np.asarray(sparse.csr_array((np.ones(len(units)), (codes, units)), (clusters.size, len(units))) @ by_unit)


class TableRegression(CellRegression):
    """A regression in which each ``source`` row of the panel represents its cohort-period cell.

    A weight of zero leaves the cell out. The design's first factor holds the unit effects.
    """

    def __init__(
        self, table: CohortTable, source: Ints, design: Design, cells: DesignFactor, weights: Floats, clusters: Factor
    ) -> None:
        self._table, self._cell, self._real_clusters = table, table.cells_of(source), clusters
        units = factorize(design.factors[0].codes)
        design = Design([DesignFactor(units.codes, units.size), *design.factors[1:]])
        each_cell = Factor(self._cell, pd.RangeIndex(len(table)))
        super().__init__(
            design, cells, table.means[self._cell], table.weight_sum[self._cell] * (weights > 0), each_cell
        )

    def effect_scores(self, stage: SecondStage, source: Ints | None = None, centre: Floats | None = None) -> Floats:
        table = self._table
        check_scores(self._real_clusters.size, stage.n_terms, stage.n_rows)
        stage = replace(stage.take(table.rows), weights=table.weight_sum)
        # With residuals of one, a cell's score is the weight that the estimate puts on its mean.
        ones = replace(self.influence.first, residuals=np.ones(len(self._cell))).influence(self.influence.clusters)
        loadings, scores = (
            self._scores(influence, stage, self._cell, centre)[:-1] for influence in (ones, self.influence)
        )
        return by_cluster(table, self._real_clusters, loadings, scores)

    def n_parameters(self, count_nested: bool = False, n_effects: int | None = None) -> int:
        units, used = self.design.factors[0], self.weights > 0
        counts = np.zeros(units.size, dtype=int)
        counts[units.codes[used]] = self._table.counts[self._cell[used]]
        return self.fit.rank - int(np.count_nonzero(counts)) + (int(counts.sum()) if count_nested else 1)

    def small_sample_factor(self, n_clusters: int, n_parameters: int | None = None) -> float:
        count = self.n_parameters() if n_parameters is None else n_parameters
        return small_sample_factor(n_clusters, int(self._table.counts[self._cell[self.weights > 0]].sum()), count)
