"""Per-cluster scores: each cluster's first-order contribution to each estimate.

With ``W`` the first-stage design, ``A`` the second-stage one, weights ``w`` and residuals ``e1`` and ``e2``, cluster
``c`` contributes ``(A'wA)^-1 [A_c' w e2_c - A'wW (W0'wW0)^- W_c' w e1_c]`` (Gardner 2021, section 3). The analytic
methods differ only in ``e2`` and in a small-sample factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from skdid._codes import nests, pair_codes
from skdid._linear.basis import BasisRows, Design, MixedRows
from skdid._linear.columns import CodedColumns, dense, inverse, sum_by
from skdid._linear.least_squares import LeastSquares, Loadings, RawLoadings, least_squares
from skdid._linear.second_stage import SecondStage
from skdid._linear.stream import Values, times
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import TooLargeError

MAX_SCORES = 120_000_000
_SCORES_PER_ROW = 4


def check_scores(n_clusters: int, n_terms: int, n_rows: int = 0) -> None:
    """A table that is no larger than a few columns of the data is always served."""
    if n_clusters * n_terms > max(MAX_SCORES, _SCORES_PER_ROW * n_rows):
        raise TooLargeError(
            f"Standard errors for {n_terms:,} terms over {n_clusters:,} clusters, effects or draws are past the limit "
            f"of {MAX_SCORES:,} in their product. Ask for fewer terms, or use coarser clusters."
        )


class Influence(Protocol):
    """How each cluster moves a fitted Y(0), to first order."""

    def add_to(self, scores: Floats, stage: SecondStage, scale: Floats) -> None:
        """Add each cluster's contribution to ``A'w Y(0)``, times each term's ``scale``."""


class Linearisation(Protocol):
    """The one hook for analytic standard errors."""

    def influence(self, clusters: CodedColumns) -> Influence: ...


def two_stage_scores(
    influence: Influence,
    stage: SecondStage,
    clusters: CodedColumns,
    estimate: Floats,
    residuals: Values,
    are_centred: bool = True,
) -> Floats:
    """The scores of a second stage on ``y - Y(0)``, before their division by ``A'wA``.

    The ``residuals`` are centred on the ``estimate``, as the stage's own are, or else on something finer.
    """
    check_scores(clusters.size, stage.n_terms, stage.n_rows)
    scores, is_ratio = dense(stage.by_cluster(clusters, residuals)), stage.baseline is not None
    influence.add_to(scores, stage, first_stage_scale(estimate, is_ratio))
    if stage.is_running and are_centred:
        denominators = dense(stage.by_cluster(clusters, stage.baseline))
        if is_ratio:
            influence.add_to(denominators, stage, np.ones(stage.n_terms))
        scores += stage.gram.recentring(denominators, estimate)
    return scores


def first_stage_scale(estimate: Floats, is_ratio: bool) -> Floats:
    """The derivative of a residual in Y(0). It is ``y - Y(0) - estimate``, or ``y - (1 + estimate) Y(0)``."""
    return -1 - estimate if is_ratio else np.full(len(estimate), -1.0)


@dataclass(frozen=True)
class FirstStage:
    """A model of Y(0) that was fitted by least squares, or by iterating them."""

    fit: LeastSquares
    """Of these rows, or of a few points with the same normal equations."""
    design: Design
    weights: Floats
    rows: BasisRows | MixedRows
    residuals: Floats
    """Times the weights, they are the moments ``w e1``. Any finite value off the fitted rows."""
    slope: Floats | None = None
    """The derivative of Y(0) in the linear index, if it is not 1."""

    def influence(self, clusters: CodedColumns) -> "LeastSquaresInfluence":
        return LeastSquaresInfluence(self, clusters)

    def by_row(self, absorb: int | None) -> LeastSquares:
        """The fit of the rows themselves, with the given factor eliminated."""
        if self.rows is self.fit.rows and absorb == self.fit.basis.absorb:
            return self.fit
        return least_squares(self.design, self.weights, absorb)


@dataclass(frozen=True)
class LeastSquaresInfluence:
    """``A'wW (W0'wW0)^- W_c' w e1_c``, from the ``target`` on its left and the ``moments`` on its right."""

    first: FirstStage
    clusters: CodedColumns

    @cached_property
    def _is_nested(self) -> bool:
        """Whether the eliminated levels nest in the clusters. Their moments are then zero, and they move nothing."""
        if (absorb := self.first.fit.basis.absorb) is None:
            return True
        assert self.clusters.codes is not None
        eliminated = self.first.design.factors[absorb]
        return nests(eliminated.codes, eliminated.size, self.clusters.codes)

    @cached_property
    def moments(self) -> Loadings | RawLoadings:
        """``W_c' w e1_c``."""
        first, is_nested = self.first, self._is_nested
        zero = sparse.csr_array((self.clusters.size, len(first.fit.inverse_norms))) if is_nested else None
        raw = first.fit.raw_loadings([self.clusters], times(first.weights, first.residuals), first.rows, zero)
        # Clusters that are finer than the units, as the cells of two-way clustering are, would each fill every period.
        return raw if not is_nested and self.clusters.size > len(first.fit.inverse_norms) else first.fit.net(raw)

    def target(self, stage: SecondStage, rows: BasisRows | MixedRows) -> Loadings:
        """``A'wW`` at ``rows``."""
        fit, slope = self.first.fit, self.first.slope
        check_scores(max(self.clusters.size, fit.gram.size), stage.n_terms, stage.n_rows)
        absorbed = rows.absorbed if isinstance(rows, BasisRows) and slope is None else []
        known = stage.mass(absorbed[0]).T if len(absorbed) == 1 and absorbed[0].values is None else None
        return fit.loadings(stage.columns, times(stage.weights, slope), rows, known).take(stage.keep)

    def add_to(self, scores: Floats, stage: SecondStage, scale: Floats) -> None:
        target = self.target(stage, self.first.rows)
        if self._is_nested:
            # This table is as large as the scores, so it makes room for the moments.
            target = target._replace(absorbed=np.empty((stage.n_terms, 0)))
        self.first.fit.add_sandwich(scores, self.moments, target, scale)


def _compact(codes: Ints) -> tuple[Ints, int]:
    levels, compact = np.unique(codes, return_inverse=True)
    return compact, len(levels)


def bjs_residuals(effect: Floats, weights: Floats, cells: Ints, clusters: Ints) -> Floats:
    """Effects less their cell's average, as in Borusyak, Jaravel and Spiess (2024), theorem 3.

    With ``v`` the rows' weights in the estimate, the average is ``sum_c (sum v)(sum v effect) / sum_c (sum v)^2``.
    """
    cells, n_cells = _compact(cells)
    pairs, _ = _compact(pair_codes(clusters, cells, n_cells))
    by_cluster = sum_by(pairs, weights)[pairs] * weights
    average = sum_by(cells, by_cluster * effect) * inverse(sum_by(cells, by_cluster))
    return effect - average[cells]


def one_stage_residuals(
    design: Design, effect: Floats, weights: Floats, terms: Ints, rows: Bools
) -> tuple[Floats, int]:
    """Residuals on ``rows`` when each term has its own copy of the design, and the rank that those copies add."""
    residuals, rank = np.zeros(len(effect)), 0
    if not rows.any():
        return residuals, rank
    places = np.flatnonzero(rows)
    places = places[np.argsort(terms[places], kind="stable")]
    for own in np.split(places, np.flatnonzero(np.diff(terms[places])) + 1):
        part = design.take(own)
        compact = [_compact(factor.codes) for factor in part.factors]
        factors = [replace(b, codes=codes, size=size) for b, (codes, size) in zip(part.factors, compact, strict=True)]
        part = Design(factors, part.covariates)
        fit = least_squares(part, weights[own], part.widest)
        residuals[own] = effect[own] - fit.solve(effect[own])[1]
        rank += fit.rank
    return residuals, rank


def small_sample_factor(n_clusters: int, n_rows: int, n_parameters: int) -> float:
    """The square root of Stata's ``G / (G - 1) * (N - 1) / (N - K)``; NaN if no degree of freedom is left."""
    if n_rows <= n_parameters:
        return np.nan
    return float(np.sqrt(n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_parameters)))
