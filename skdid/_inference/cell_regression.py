"""One regression with treatment cells, as TWFE, FLEX, Sun-Abraham, stacking and the pre-trend test run it."""

from dataclasses import replace

import numpy as np

from skdid._engine.basis import BasisRows, Design, spans
from skdid._engine.columns import CodedColumns, nests
from skdid._engine.compress import Grouping, compress, few_cells
from skdid._engine.least_squares import least_squares
from skdid._engine.levels import DesignFactor
from skdid._engine.scores import FirstStage, small_sample_factor
from skdid._engine.second_stage import SecondStage
from skdid._panel.factor import Factor
from skdid._types import Floats, Ints


class CellRegression:
    """Regress ``y`` on a design and on ``cells``, whose last level means no cell.

    A row's effect is its fitted value less its fitted value outside any cell. That does not depend on how the
    columns are centred or which are dropped, and it is identified exactly when the second prediction is.
    """

    def __init__(self, design: Design, cells: DesignFactor, y: Floats, weights: Floats, clusters: Factor) -> None:
        self.design, self.weights = Design([*design.factors, cells], design.covariates), weights
        self._clusters = clusters
        rows: Ints | slice
        if joint := few_cells(self.design, Grouping(clusters.codes, clusters.size)):
            points, y, weights, rows = compress(self.design, y, weights, joint)
        else:
            points, rows = self.design, slice(None)
        self.fit = least_squares(points, weights, points.widest)
        self.coefficients, fitted = self.fit.solve(y)
        first = FirstStage(self.fit, points, weights, self.fit.rows, y - fitted)
        self.influence = first.influence(CodedColumns(clusters.codes[rows], clusters.size))
        self.places = np.flatnonzero((cells.codes < cells.size - 1) & (self.weights > 0))
        self._in_cells = self.expand_both(self.design.take(self.places))
        self.flaws = np.zeros(len(self.weights), dtype=np.int8)
        self.flaws[self.places] = self._in_cells[1].flaws
        self.effect = np.zeros(len(self.weights))
        self.effect[self.places] = np.where(self._in_cells[1].flaws == 0, self.difference(self._in_cells), 0.0)

    def without_cells(self, design: Design) -> BasisRows:
        cells = design.factors[-1]
        outside = replace(cells, codes=np.full(design.n_rows, cells.size - 1))
        return self.fit.basis.expand(Design([*design.factors[:-1], outside], design.covariates))

    def expand_both(self, design: Design) -> tuple[BasisRows, BasisRows]:
        return self.fit.basis.expand(design), self.without_cells(design)

    def difference(self, both: tuple[BasisRows, BasisRows]) -> Floats:
        return both[0].predict(self.coefficients) - both[1].predict(self.coefficients)

    def effect_scores(self, stage: SecondStage, source: Ints | None = None) -> Floats:
        """The scores of a second stage on the effects, its weights taken as fixed.

        ``source`` gives each of the regression's rows its row in the second stage, if they differ.
        """
        own = stage.take(self.places if source is None else source[self.places])
        return stage.gram.unweight(self.influence.of_difference(own, *self._in_cells))

    def n_parameters(self, count_nested: bool = False) -> int:
        """The rank. As in fixest and reghdfe, effects nested in the clusters count as one constant."""
        rows = self.weights > 0
        nested = [
            DesignFactor(factor.codes, factor.size)
            for factor in self.design.factors[:-1]
            if factor.intercept
            and not count_nested
            and nests(factor.codes[rows], factor.size, self._clusters.codes[rows])
        ]
        # A factor that a finer one spans adds no rank, and would only cost a factorisation.
        nested.sort(key=lambda factor: -factor.size)
        design = Design([factor for place, factor in enumerate(nested) if not spans(nested[:place], factor)])
        nested_rank = least_squares(design, rows.astype(float), 0, unit_weights=True).rank if nested else 1
        return self.fit.rank - nested_rank + 1

    def small_sample_factor(self, n_clusters: int, n_parameters: int | None = None) -> float:
        count = self.n_parameters() if n_parameters is None else n_parameters
        return small_sample_factor(n_clusters, int(np.count_nonzero(self.weights)), count)
