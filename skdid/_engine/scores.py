"""Per-cluster scores: each cluster's first-order contribution to each estimate.

With ``W`` the first-stage design, ``A`` the second-stage one, weights ``w`` and residuals ``e1`` and ``e2``, cluster
``c`` contributes ``(A'wA)^-1 [A_c' w e2_c - A'wW (W0'wW0)^- W_c' w e1_c]`` (Gardner 2021, section 3). The analytic
methods differ only in ``e2`` and in a small-sample factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from skdid._engine.basis import Design, Expanded, Mixed
from skdid._engine.columns import Family, dense, inverse, nests
from skdid._engine.least_squares import LeastSquares, Loadings
from skdid._engine.second_stage import SecondStage
from skdid._engine.stream import Values, times
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import TooLargeError

MAX_SCORES = 400_000_000


def check_scores(n_clusters: int, n_terms: int) -> None:
    if n_clusters * n_terms > MAX_SCORES:
        raise TooLargeError(
            f"Standard errors for {n_terms:,} terms over {n_clusters:,} clusters, effects or draws are past the limit "
            f"of {MAX_SCORES:,} in their product. Ask for fewer terms, or use coarser clusters."
        )


@dataclass
class FirstStage:
    """A fitted model of Y(0), linearised."""

    fit: LeastSquares
    residuals: Floats
    """Of the fit, so that its weights times these are the moments ``w e1``. Any finite value off its rows."""
    rows: Expanded | Mixed
    """The fit's design, at which Y(0) is predicted."""
    slope: Floats | None = None
    """The derivative of Y(0) in the linear index, if it is not 1."""


@dataclass
class Scores:
    """The scores of one first stage under one clustering."""

    first: FirstStage
    clusters: Family

    @cached_property
    def moments(self) -> Loadings:
        """``W_c' w e1_c``. Where the eliminated levels nest in clusters, their part is zero."""
        fit = self.first.fit
        assert self.clusters.codes is not None
        nested = (block := fit.eliminated) is None or nests(block.codes, block.size, self.clusters.codes)
        zero = sparse.csr_array((self.clusters.size, len(fit.inverse_norms))) if nested else None
        return fit.loadings([self.clusters], times(fit.weights, self.first.residuals), self.first.rows, zero)

    def _target(self, stage: SecondStage, rows: Expanded | Mixed) -> Loadings:
        """``A'wW`` at ``rows``."""
        fit, slope = self.first.fit, self.first.slope
        check_scores(max(self.clusters.size, fit.gram.size), stage.n_terms)
        absorbed = rows.absorbed if isinstance(rows, Expanded) and slope is None else []
        known = stage.mass(absorbed[0]).T if len(absorbed) == 1 and absorbed[0].values is None else None
        return fit.loadings(stage.families, times(stage.weights, slope), rows, known).take(stage.keep)

    def of_difference(self, stage: SecondStage, rows: Expanded, minus: Expanded) -> Floats:
        """The scores of ``A'w`` times the fit's predictions at ``rows`` less those at ``minus``."""
        target = self._target(stage, rows) - self._target(stage, minus)
        scores = np.zeros((self.clusters.size, stage.n_terms))
        self.first.fit.add_sandwich(scores, self.moments, target, np.ones(stage.n_terms))
        return scores

    def two_stage(self, stage: SecondStage, estimate: Floats, residuals: Values) -> Floats:
        return self.two_stage_at(self.first.rows, self.clusters, stage, estimate, residuals)

    def two_stage_at(
        self, rows: Expanded | Mixed, clusters: Family, stage: SecondStage, estimate: Floats, residuals: Values
    ) -> Floats:
        """The scores of a second stage on ``y`` less the predictions at ``rows``, which lie in ``clusters``."""
        target, moments = self._target(stage, rows), self.moments
        scores = dense(stage.by_cluster(clusters, residuals))
        self.first.fit.add_sandwich(scores, moments, target, -1 - estimate * (stage.baseline is not None))
        return stage.unweight(scores)


def _compact(codes: Ints) -> tuple[Ints, int]:
    levels, compact = np.unique(codes, return_inverse=True)
    return compact, len(levels)


def bjs_residuals(effect: Floats, weights: Floats, cells: Ints, clusters: Ints) -> Floats:
    """Effects less their cell's average, as in Borusyak, Jaravel and Spiess (2024), theorem 3.

    With ``v`` the rows' weights in the estimate, the average is ``sum_c (sum v)(sum v effect) / sum_c (sum v)^2``.
    """
    cells, n_cells = _compact(cells)
    pairs, _ = _compact(clusters * n_cells + cells)
    by_cluster = np.bincount(pairs, weights)[pairs] * weights
    average = np.bincount(cells, by_cluster * effect) * inverse(np.bincount(cells, by_cluster))
    return effect - average[cells]


def one_stage_residuals(
    design: Design, effect: Floats, weights: Floats, terms: Ints, rows: Bools
) -> tuple[Floats, int]:
    """Residuals on ``rows`` when each term has its own copy of the design, and the rank that those copies add."""
    residuals, rank = np.zeros(len(effect)), 0
    places = np.flatnonzero(rows)
    places = places[np.argsort(terms[places], kind="stable")]
    for own in np.split(places, np.flatnonzero(np.diff(terms[places])) + 1) if len(places) else []:
        part = design.take(own)
        compact = [_compact(block.codes) for block in part.blocks]
        blocks = [replace(b, codes=codes, size=size) for b, (codes, size) in zip(part.blocks, compact, strict=True)]
        part = Design(blocks, part.covariates)
        fit = LeastSquares(part, weights[own], part.widest)
        residuals[own] = effect[own] - fit.solve(effect[own])[1]
        rank += fit.rank
    return residuals, rank


def small_sample_factor(n_clusters: int, n_rows: int, n_parameters: int) -> float:
    """The square root of Stata's ``G / (G - 1) * (N - 1) / (N - K)``; NaN if no degree of freedom is left."""
    if n_rows <= n_parameters:
        return np.nan
    return float(np.sqrt(n_clusters / (n_clusters - 1) * (n_rows - 1) / (n_rows - n_parameters)))
