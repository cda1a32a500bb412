"""Gardner's two-stage estimator and its GMM variance (Gardner 2021, section 3).

The symbols are those of Butts and Gardner's did2s paper, with weights ``w``:

- ``X1`` is the design of the first stage: unit and period indicators, and any covariates. ``X10`` is ``X1`` with zeros
  in the rows that are no controls.
- ``X2`` is the design of the second stage: the treatment indicator or, in an event study, one for each event time.
- ``e1`` and ``e2`` are the residuals of the two stages, and the subscript ``g`` picks the rows of one cluster.
- ``gamma`` is Gardner's ``(lambda, gamma)``, and ``theta`` is his ``beta``. His sandwich sums over rows, where this one
  sums over clusters. Neither has a small-sample factor.

No matrix of indicators is built. ``_linear`` forms every product below from the rows' integer codes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from skdid._codes import nests
from skdid._limits import check_scores
from skdid._linear.basis import BasisRows, Coefficients, Design, MixedRows
from skdid._linear.columns import CodedColumns, dense, inverse, times
from skdid._linear.compress import few_cells, fit_by_cell
from skdid._linear.glm import GLMFit
from skdid._linear.least_squares import CrossProducts, LeastSquares, RawCrossProducts, least_squares
from skdid._linear.second_stage import SecondStage, StageGram
from skdid._types import Floats

MAX_LEVERAGE = 0.5
"""The cap on a cluster's leverage, in the variances that correct for it."""


def first_stage(X1: Design, y: Floats, w0: Floats, is_unweighted: bool) -> "tuple[Coefficients, FirstStage]":
    """Step 1: regress ``y`` on ``X1`` among the control rows. The weights ``w0`` are zero on all other rows.

    ``gamma = (X10' w X10)^- X10' w y`` solves the first moment condition (did2s, equation 2).
    """
    rows: BasisRows | MixedRows
    if any(factor.slopes for factor in X1.factors) and (cells := few_cells(X1)):
        # Many rows in few cells give the same regression faster from the cells' moments.
        fit, gamma, rows = fit_by_cell(X1, y, w0, X1.widest, cells)
    else:
        fit = least_squares(X1, w0, X1.widest, unit_weights=is_unweighted)
        gamma, rows = fit.coefficients(y), fit.rows
    adjusted_y = (y - rows.stream(gamma)).array()
    return gamma, FirstStage(fit, X1, w0, rows, adjusted_y)


def second_stage(X2_gram: StageGram, X2_adjusted_y: Floats) -> Floats:
    """Step 2, or 2' in an event study: regress the adjusted outcome ``y - X1 gamma`` on ``X2``.

    ``theta = (X2' w X2)^-1 X2' w (y - X1 gamma)`` solves the second moment condition (did2s, equation 3). The two
    products are given as sums, so that those of several blocks of rows can be added first.
    """
    return X2_gram.apply_bread(X2_adjusted_y.copy())


def gmm_scores(
    first: "Influence",
    X2: SecondStage,
    clusters: CodedColumns,
    theta: Floats,
    adjusted_y: Floats,
    *,
    other_e2: Floats | None = None,
    whole: StageGram | None = None,
) -> Floats:
    """One row ``s_g`` for each cluster, so that the covariance of ``theta`` is ``sum_g s_g s_g'``:

    ``s_g = (X2' w X2)^-1 [X2g' w e2g - X2' w X1 (X10' w X10)^- X10g' w e1g]``

    This is the sandwich of Gardner's section 3.3, multiplied out. It is also equation 5 of the did2s paper, whose
    ``W_g`` is misprinted with one cluster's rows in the products that here have all rows.

    Other variances pass ``other_e2``. If ``X2`` is one block of a sample, ``whole`` is ``X2' w X2`` over all of it.
    """
    check_scores(clusters.size, X2.n_terms, X2.n_rows)
    gram = whole or X2.gram
    e2 = X2.residuals(adjusted_y, theta) if other_e2 is None else other_e2
    scores = dense(X2.by_cluster(clusters, e2))  # X2g' w e2g
    share = share_of_y0(theta, X2.baseline is not None)  # 1, as in the paper, unless the terms are ratios
    first.subtract_from(scores, X2, share)  # less X2' w X1 (X10' w X10)^- X10g' w e1g: see LeastSquaresInfluence
    if X2.is_cumulative and other_e2 is None:
        scores += gram.recentring(_denominators(first, X2, clusters), theta)
    return gram.apply_bread(scores)  # times (X2' w X2)^-1


def share_of_y0(theta: Floats, is_ratio: bool) -> Floats:
    """The multiple of Y(0) in ``e2``, which is ``y - Y(0) - theta`` or, for a ratio, ``y - (1 + theta) Y(0)``."""
    return 1 + theta if is_ratio else np.ones(len(theta))


def _denominators(first: "Influence", X2: SecondStage, clusters: CodedColumns) -> Floats:
    """Each cluster's part of each term's denominator. Cumulative terms need it to centre the earlier terms' rows."""
    denominators = dense(X2.by_cluster(clusters, X2.baseline))
    if X2.baseline is not None:
        first.subtract_from(denominators, X2, -np.ones(X2.n_terms))
    return denominators


class Influence(Protocol):
    """How each cluster moves the fitted Y(0), to first order."""

    def subtract_from(self, scores: Floats, X2: SecondStage, share: Floats) -> None:
        """Subtract each cluster's effect on ``X2' w Y(0)``, times each term's ``share``."""


class Linearisation(Protocol):
    """What a model of Y(0) must offer to get analytic standard errors."""

    def influence(self, clusters: CodedColumns) -> Influence: ...


@dataclass(frozen=True)
class FirstStage:
    """A fitted first stage. For a Poisson or logit model, it is the last of the reweighted regressions."""

    fit: LeastSquares
    design: Design
    weights: Floats
    rows: BasisRows | MixedRows
    """``X1``, in the basis that the solver found."""
    residuals: Floats
    """``e1`` on the control rows. In a linear model, it is the adjusted outcome on all rows."""
    slope: Floats | None = None
    """The derivative of Y(0) in the linear index, if it is not 1."""

    @classmethod
    def of_glm(
        cls, glm: GLMFit, design: Design, y: Floats, weights: Floats, exposure: Floats | None = None
    ) -> "FirstStage":
        """Its weights times its residuals are the moments ``weights * (y - exposure * mean)``."""
        mean, slope = glm.means.mean, glm.means.slope
        if exposure is not None:
            mean, slope = mean * exposure, slope * exposure
        return cls(glm.fit, design, weights * slope * ~glm.separated, glm.rows, (y - mean) * inverse(slope), slope)

    def by_row(self, absorb: int | None) -> LeastSquares:
        """The same regression on the rows themselves, with the given factor eliminated."""
        if self.rows is self.fit.rows and absorb == self.fit.basis.absorb:
            return self.fit
        return least_squares(self.design, self.weights, absorb)

    def influence(self, clusters: CodedColumns) -> "LeastSquaresInfluence":
        return LeastSquaresInfluence(self, clusters)


@dataclass(frozen=True)
class LeastSquaresInfluence:
    """The correction for the first stage in the scores: ``X2' w X1 (X10' w X10)^- X10g' w e1g``."""

    first: FirstStage
    clusters: CodedColumns

    def subtract_from(self, scores: Floats, X2: SecondStage, share: Floats) -> None:
        X2_X1 = self.with_second_stage(X2, self.first.rows)
        if self._is_nested:
            # Fixed effects that nest in the clusters contribute zero, so free their block.
            X2_X1 = X2_X1._replace(absorbed=np.empty((X2.n_terms, 0)))
        # The solver holds (X10' w X10)^-, and puts it between the two products.
        self.first.fit.add_sandwich(scores, self.moments, X2_X1, -share)

    def with_second_stage(self, X2: SecondStage, X1: BasisRows | MixedRows) -> CrossProducts:
        """``X2' w X1``."""
        fit, slope = self.first.fit, self.first.slope
        check_scores(max(self.clusters.size, fit.gram.size), X2.n_terms, X2.n_rows)
        # The product with the unit indicators also counts the clusters of each term, so ``X2`` makes and caches it.
        absorbed = X1.absorbed if isinstance(X1, BasisRows) and slope is None else []
        known = X2.weight_sum(absorbed[0]).T if len(absorbed) == 1 and absorbed[0].values is None else None
        return fit.cross_products(X2.columns, times(X2.weights, slope), X1, known).take(X2.keep)

    @cached_property
    def moments(self) -> CrossProducts | RawCrossProducts:
        """``X10g' w e1g`` for each cluster."""
        first, is_nested = self.first, self._is_nested
        zero = sparse.csr_array((self.clusters.size, len(first.fit.inverse_norms))) if is_nested else None
        raw = first.fit.raw_cross_products([self.clusters], times(first.weights, first.residuals), first.rows, zero)
        # With clusters that are finer than the units, this table stays sparse only in its raw form.
        return raw if not is_nested and self.clusters.size > len(first.fit.inverse_norms) else first.fit.net(raw)

    @cached_property
    def _is_nested(self) -> bool:
        """Whether the largest set of fixed effects nests in the clusters, so that its moments are zero in each."""
        if (absorb := self.first.fit.basis.absorb) is None:
            return True
        assert self.clusters.codes is not None
        eliminated = self.first.design.factors[absorb]
        return nests(eliminated.codes, eliminated.size, self.clusters.codes)
