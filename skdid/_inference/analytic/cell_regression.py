"""One regression with treatment cells, as TWFE, FLEX, Sun-Abraham, stacking and the pre-trend test run it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdid._codes import nests
from skdid._linear.basis import BasisRows, Coefficients, Design, DesignFactor, UnidentifiedReason, spans
from skdid._linear.columns import CodedColumns
from skdid._linear.compress import Grouping, compress, few_cells
from skdid._linear.glm import Family, FittedMeans, fit_glm
from skdid._linear.least_squares import CrossProducts, least_squares, small_sample_factor
from skdid._linear.second_stage import SecondStage
from skdid._panel.factor import Factor, ways_of
from skdid._two_stage import FirstStage, LeastSquaresInfluence
from skdid._types import Bools, Floats, Ints


class CellPrediction(NamedTuple):
    """Predictions for the rows that are in a treatment cell."""

    rows: BasisRows
    values: Floats
    slope: Floats | None = None
    """The derivative of the values in the index, if it is not 1."""


def _outside_cells(design: Design) -> Design:
    cells = design.factors[-1]
    outside = replace(cells, codes=np.full(design.n_rows, cells.size - 1))
    return Design([*design.factors[:-1], outside], design.covariates)


class CellRegression:
    """Regress ``y`` on a design and on ``cells``, whose last level means no cell.

    A row's effect is its fitted value less its fitted value outside any cell. That does not depend on how the
    columns are centred or which are dropped, and it is identified exactly when the latter value is.
    """

    def __init__(self, design: Design, cells: DesignFactor, y: Floats, weights: Floats, clusters: Factor) -> None:
        self.design, self.weights = Design([*design.factors, cells], design.covariates), weights
        self._clusters = clusters
        self.separated: Bools = np.zeros(len(y), dtype=bool)
        self.lost: Bools = np.zeros(len(y), dtype=bool)
        """The rows that separation leaves unidentified."""
        self.points, self.coefficients, self.influence = self._solve(y)
        self.fit = self.influence.first.fit
        self.cell_rows = np.flatnonzero((cells.codes < cells.size - 1) & (weights > 0))
        self.reason_codes = np.zeros(len(y), dtype=np.int8)
        self.inside, self.outside = self._predict(y)
        self.effect = np.zeros(len(y))
        self.effect[self.cell_rows] = np.where(
            self.reason_codes[self.cell_rows], 0.0, self.inside.values - self.outside.values
        )

    def _solve(self, y: Floats) -> tuple[Design, Coefficients, LeastSquaresInfluence]:
        """The fitted design, which may pool rows, its coefficients, and each cluster's influence on the index."""
        points, weights, clusters = self.design, self.weights, self._clusters
        rows: Ints | slice = slice(None)
        if joint := few_cells(self.design, Grouping(clusters.codes, clusters.size)):
            points, y, weights, rows = compress(self.design, y, weights, joint)
        fit = least_squares(points, weights, points.widest)
        coefficients, fitted = fit.solve(y)
        first = FirstStage(fit, points, weights, fit.rows, y - fitted)
        return points, coefficients, first.influence(CodedColumns(clusters.codes[rows], clusters.size))

    def _predict(self, y: Floats) -> tuple[CellPrediction, CellPrediction]:
        """Predict the rows in cells with and without their cell's effect, and set their ``reason_codes``."""
        design = self.design.take(self.cell_rows)
        inside, outside = self.fit.basis.expand(design), self.without_cells(design)
        coefficients, self.reason_codes[self.cell_rows] = self.coefficients, outside.reason_codes
        return CellPrediction(inside, inside.predict(coefficients)), CellPrediction(
            outside, outside.predict(coefficients)
        )

    @property
    def absorbed(self) -> Bools:
        """Which covariates add nothing to the fixed effects."""
        return self.fit.basis.covariates.absorbed

    def without_cells(self, design: Design) -> BasisRows:
        return self.fit.basis.expand(_outside_cells(design))

    def fitted_means(self, rows: Ints) -> Floats:
        return self.fit.basis.expand(self.design.take(rows)).predict(self.coefficients)

    def effect_scores(self, stage: SecondStage, source: Ints | None = None, centre: Floats | None = None) -> Floats:
        """The scores of a second stage on the effects, its weights taken as fixed.

        ``source`` gives each of the regression's rows its row in the second stage, if they differ. Ratios need their
        ``centre``, since the fit moves their denominators too.
        """
        return self._scores(self.influence, stage, source, centre)

    def _scores(
        self, influence: LeastSquaresInfluence, stage: SecondStage, source: Ints | None, centre: Floats | None
    ) -> Floats:
        in_cells = stage.take(self.cell_rows if source is None else source[self.cell_rows])
        inside, outside = self._target(in_cells, self.inside), self._target(in_cells, self.outside)
        scores = np.zeros((self._clusters.size, stage.n_terms))
        self.fit.add_sandwich(scores, influence.moments, inside - outside, np.ones(stage.n_terms))
        if stage.baseline is not None:
            assert centre is not None
            denominators = np.zeros_like(scores)
            self.fit.add_sandwich(denominators, influence.moments, outside, np.ones(stage.n_terms))
            scores -= denominators * centre
            if stage.is_cumulative:
                scores += stage.gram.recentring(denominators, centre)
        return stage.gram.apply_bread(scores)

    def _target(self, stage: SecondStage, of: CellPrediction) -> CrossProducts:
        if of.slope is not None:
            stage = replace(stage, weights=of.slope if stage.weights is None else stage.weights * of.slope)
        return self.influence.with_second_stage(stage, of.rows)

    def n_parameters(self, count_nested: bool = False, n_effects: int | None = None) -> int:
        """The rank. As in fixest and reghdfe, effects nested in the clusters count as one constant.

        Factors after the first ``n_effects`` are covariates, and always count.
        """
        rows = (self.weights > 0) & ~self.separated
        nested = [
            DesignFactor(factor.codes, factor.size)
            for factor in self.design.factors[:-1][:n_effects]
            if factor.intercept
            and not count_nested
            and any(nests(factor.codes[rows], factor.size, way.codes[rows]) for way in ways_of(self._clusters))
        ]
        # A factor that a finer one spans adds no rank, and would only cost a factorisation.
        nested.sort(key=lambda factor: -factor.size)
        design = Design([factor for position, factor in enumerate(nested) if not spans(nested[:position], factor)])
        nested_rank = least_squares(design, rows.astype(float), 0, unit_weights=True).rank if nested else 1
        return self.fit.rank - nested_rank + 1

    def small_sample_factor(self, n_clusters: int, n_parameters: int | None = None) -> float:
        count = self.n_parameters() if n_parameters is None else n_parameters
        # Separated controls say nothing about the coefficients, so N leaves them out, as in fixest.
        n_idle = np.count_nonzero(self.separated) - np.count_nonzero(self.separated[self.cell_rows])
        return small_sample_factor(n_clusters, int(np.count_nonzero(self.weights) - n_idle), count)


class CellGLM(CellRegression):
    """A Poisson or logit cell regression. Effects are differences in the mean or, with ``on_link``, in the index."""

    def __init__(
        self,
        design: Design,
        cells: DesignFactor,
        y: Floats,
        weights: Floats,
        clusters: Factor,
        family: Family,
        on_link: bool,
    ) -> None:
        self._family, self._on_link = family, on_link
        super().__init__(design, cells, y, weights, clusters)

    def _solve(self, y: Floats) -> tuple[Design, Coefficients, LeastSquaresInfluence]:
        cells = self.design.factors[-1]
        glm = fit_glm(self._family, self.design, y, self.weights, controls=cells.codes == cells.size - 1)
        self._limits = glm.limits
        self.separated, self._means = glm.separated, np.where(glm.separated, y, glm.means.mean)
        on_index = replace(FirstStage.of_glm(glm, self.design, y, self.weights), slope=None)
        return glm.points, glm.coefficients, on_index.influence(CodedColumns(self._clusters.codes, self._clusters.size))

    def _predict(self, y: Floats) -> tuple[CellPrediction, CellPrediction]:
        inside, outside = super()._predict(y)
        family, cell_rows, reason_codes = self._family, self.cell_rows, outside.rows.reason_codes
        y0 = FittedMeans.of(
            family, _outside_cells(self.design.take(cell_rows)), outside.values, reason_codes, self._limits
        )
        separated = self.separated[cell_rows]
        if self._on_link:
            # A mean at its bound has no finite index.
            infinite = (y0.reason_codes == 0) & (separated | (reason_codes != 0))
            self.lost[cell_rows], self.reason_codes[cell_rows[infinite]] = (
                y0.lost | infinite,
                UnidentifiedReason.UNEXPLAINED,
            )
            return inside, outside
        # Separated rows do have an effect on the mean, and dropping them would select on the outcome.
        self.lost[cell_rows], self.reason_codes[cell_rows] = y0.lost, y0.reason_codes
        slope = family.slope(np.where(separated, 0.0, inside.values)) * ~separated
        return CellPrediction(inside.rows, self._means[cell_rows], slope), CellPrediction(
            outside.rows, y0.mean, y0.slope
        )

    @property
    def absorbed(self) -> Bools:
        """A covariate that varies only on separated rows has no coefficient, but it does control for them."""
        return super().absorbed if self._limits is None else self._limits.basis.covariates.absorbed

    def fitted_means(self, rows: Ints) -> Floats:
        return self._means[rows]
