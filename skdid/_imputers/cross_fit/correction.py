"""The orthogonal correction of a learner's Y(0), and each cluster's influence through it.

Let ``u`` be the control cells' outcomes less the learner's path. For each group ``g`` of cohorts, ``c_g`` is the fit
of a :class:`ChangeRegression` of ``u`` under weights that make the controls resemble the group. A cell ``i`` of the
group then has ``Y(0) = path_i + c_g(i) + (u - c_g)(anchor of i)``. Errors in the path and in the weights enter only as
their product, so the influence takes both as given.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from skdid._codes import nests
from skdid._limits import check_scores
from skdid._linear.columns import CodedColumns, dense, effective_count, indicators, inverse, scale_rows, sum_by
from skdid._linear.second_stage import SecondStage
from skdid._two_stage import MAX_LEVERAGE
from skdid._types import Bools, Floats, Ints, Matrix


def averaging(groups: Ints, size: int, weights: Floats) -> sparse.csr_array:
    """The matrix that takes each group's weighted mean."""
    matrix = indicators(groups, size, weights * inverse(sum_by(groups, weights, size))[groups]).T.tocsr()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True)
class Differences:
    """The operator ``D`` from values by cell to changes: ``(Dv)[k] = v[ends[k]] - (averages @ v)[origins[k]]``."""

    ends: Ints
    origins: Ints
    averages: sparse.csr_array
    """The matrix that averages cells into origins. ``D`` is never formed, as a long baseline would make it huge."""

    @classmethod
    def successive(cls, cells: Ints, unit: Ints) -> "Differences":
        """Differences between consecutive entries of ``cells`` that belong to the same unit."""
        same = unit[cells[1:]] == unit[cells[:-1]]
        return cls(cells[1:][same], cells[:-1][same], sparse.eye_array(len(unit), format="csr"))

    def start(self, values: Floats) -> Floats:
        return (self.averages @ values)[self.origins]

    def of(self, values: Floats) -> Floats:
        return values[self.ends] - self.start(values)

    def cross(self, left: sparse.csr_array, right: Matrix, weights: Floats) -> Matrix:
        """``(D left)' diag(weights) (D right)``."""
        by_origin = indicators(self.origins, self.averages.shape[0], weights)
        left_end, left_start = left[self.ends].T, (self.averages @ left).T
        if isinstance(right, np.ndarray):
            changes = self.of(right)
            return left_end @ (changes.T * weights).T - left_start @ (by_origin.T @ changes)
        right_end, right_start = right[self.ends], self.averages @ right
        return (
            left_end @ scale_rows(right_end, weights)
            - (left_end @ by_origin) @ right_start
            - left_start @ (by_origin.T @ right_end)
            + left_start @ scale_rows(right_start, by_origin.sum(axis=0))
        )


@dataclass(frozen=True)
class ChangeRegression:
    """Weighted least squares of ``Dv`` on ``DP`` and ``DX``, for period indicators ``P`` and covariates ``X``.

    On a complete panel, the step between two period effects is simply the weighted mean of that period's changes.
    """

    differences: Differences
    weights: Floats
    periods: sparse.csr_array
    covariates: Floats
    penalty: float = 0.0
    """A ridge penalty on the covariates, as a share of each one's own sum of squares."""

    @cached_property
    def _factors(self) -> SuperLU:
        gram = sparse.csr_array(self.differences.cross(self.periods, self.periods, self.weights))
        gram.eliminate_zeros()
        # Only differences between connected periods are identified, so tie each component to the preceding period.
        firsts = np.unique(connected_components(gram, directed=False)[1], return_index=True)[1]
        size = gram.shape[0]
        ties = indicators(firsts, size) - indicators(np.maximum(firsts - 1, 0), size, (firsts > 0).astype(float))
        return splu(sparse.csc_array(gram + ties.T @ ties * (gram.diagonal().mean() or 1.0)))

    def __getstate__(self) -> dict[str, object]:
        # SciPy's LU factorisation cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def solve_periods(self, totals: Floats) -> Floats:
        """``(P'D'wDP)^- totals``."""
        return self._factors.solve(totals) if totals.size else totals

    def period_effects(self, values: Floats) -> Floats:
        """The fit of ``values`` on the periods alone."""
        return self.solve_periods(self.differences.cross(self.periods, values, self.weights))

    def net(self, values: Floats) -> Floats:
        """``values`` less their period effects."""
        return values - self.periods @ self.period_effects(values)

    @cached_property
    def bread(self) -> Floats:
        """``(X'D'wDX + penalty)^-``, with ``X`` net of its period effects."""
        changes = self.differences.of(self.net(self.covariates))
        gram = (changes.T * self.weights) @ changes
        rounding = 1e-18 * (self.weights @ self.covariates[self.differences.ends] ** 2)
        scale = np.sqrt(inverse(gram.diagonal() * (gram.diagonal() > rounding)))
        if not scale.any():
            return np.zeros_like(gram)
        scale = scale * scale[:, None]
        return linalg.pinvh(gram * scale + self.penalty * np.eye(len(gram)), rtol=1e-11) * scale

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """The period effects and the covariates' slopes."""
        changes = self.weights * self.differences.of(self.net(values))
        slopes = self.bread @ (changes @ self.differences.of(self.covariates))
        return self.period_effects(values - self.covariates @ slopes), slopes


@dataclass(frozen=True)
class Anchors:
    """The control cells that set the level of Y(0): one control cell, or the mean of all the unit's control cells."""

    averages: sparse.csr_array
    """One row for each cell, and then one for each unit's mean."""
    of_imputed: Ints
    of_control: Ints
    """Each cell's anchor, as a row of ``averages``. Control rows use this one and other rows use ``of_imputed``."""

    @classmethod
    def of(cls, unit: Ints, weight_sum: Floats, on_last: bool) -> "Anchors":
        """Cells come sorted by unit and period. ``weight_sum`` is the weight of their control rows."""
        size, cells = len(unit), np.arange(len(unit))
        means = averaging(unit, unit.max() + 1, weight_sum)
        averages = sparse.vstack([sparse.eye_array(size, format="csr"), means], format="csr")
        before = np.maximum.accumulate(np.where(weight_sum > 0, cells, -1))
        after = np.minimum.accumulate(np.where(weight_sum > 0, cells, size)[::-1])[::-1]
        last = np.where((before >= 0) & (unit[before] == unit), before, after)
        return cls(averages, last if on_last else size + unit, size + unit)

    def levels(self, values: Floats) -> Floats:
        """``values`` at each cell's anchors: row 0 for imputed rows, and row 1 for control rows."""
        return (self.averages @ values)[np.array([self.of_imputed, self.of_control])]


@dataclass(frozen=True)
class Correction:
    """The linearisation of a corrected Y(0). Arrays are by cell unless stated otherwise."""

    regressions: Sequence[ChangeRegression]
    fitted: Floats
    """``c_g``, with one row for each group."""
    comparisons: Floats
    """Each control cell's comparison weight, with one row per group. A row sums to the group's treated weight."""
    group: Ints
    unit: Ints
    cluster: Ints
    """The clusters used for the folds. Units nest in them."""
    period: Ints
    anchors: Anchors
    rows: Ints
    """The positions of the fitted rows. ``cell``, ``is_control``, ``shares`` and ``residuals`` are by fitted row."""
    cell: Ints
    is_control: Bools
    shares: Floats
    """A control row's share of its cell's control weight; 0 for other rows."""
    residuals: Floats

    def influence(self, clusters: CodedColumns) -> "CorrectionInfluence":
        assert clusters.codes is not None
        return CorrectionInfluence(self, clusters.codes[self.rows], clusters.size)

    def effective_controls(self, clusters: Ints) -> float:
        """Kish's effective number of control clusters for the overall effect, given each row's cluster."""
        return effective_count(sum_by(clusters[self.rows], self.shares * self.comparisons.sum(axis=0)[self.cell]))


@dataclass(frozen=True)
class CorrectionInfluence:
    correction: Correction
    cluster: Ints
    """The cluster of each fitted row."""
    n_clusters: int

    def _by_cell_and_cluster(self, values: Floats) -> sparse.csr_array:
        model = self.correction
        shape = len(model.unit), self.n_clusters
        return sparse.csr_array((model.shares * values, (model.cell, self.cluster)), shape=shape)

    @cached_property
    def _moments(self) -> list[tuple[Matrix, Floats]]:
        """For each group, the clusters' moments ``P'D'w De`` and ``X'D'w De``, with ``e`` its regression's residual."""
        model, moments = self.correction, []
        of_own_group = model.fitted[model.group, np.arange(len(model.group))]
        for regression, fitted in zip(model.regressions, model.fitted, strict=True):
            shift = of_own_group - fitted - model.anchors.levels(of_own_group - fitted)[1]
            residuals = self._by_cell_and_cluster(model.residuals + shift[model.cell])
            weights = regression.weights / (1 - self._leverage(regression))
            columns = regression.periods, regression.net(regression.covariates)
            by_period, by_covariate = (regression.differences.cross(residuals, part, weights) for part in columns)
            moments.append((by_period, by_covariate))
        return moments

    def _leverage(self, regression: ChangeRegression) -> Floats:
        """For each change, its cluster's leverage through the period effects and slopes, at most ``MAX_LEVERAGE``."""
        model, ends, weights = self.correction, regression.differences.ends, regression.weights
        cluster = model.cluster.astype(np.intp)
        # Leverage uses the variance's clusters only if each holds whole fold clusters; finer ones may split a change.
        if nests(cluster[model.cell], cluster.max() + 1, self.cluster):
            cluster[model.cell] = self.cluster
        cluster, period = cluster[ends], model.period[ends]
        pairs = np.unique(cluster * (period.max() + 1) + period, return_inverse=True)[1]
        of_periods = sum_by(pairs, weights)[pairs] * inverse(sum_by(period, weights))[period]
        changes = regression.differences.of(regression.net(regression.covariates))
        of_slopes = sum_by(cluster, weights * np.einsum("kj,kj->k", changes @ regression.bread, changes))[cluster]
        return np.minimum(of_periods + of_slopes, MAX_LEVERAGE)

    def subtract_from(self, scores: Floats, stage: SecondStage, share: Floats) -> None:
        model, anchors = self.correction, self.correction.anchors
        check_scores(model.regressions[0].periods.shape[1], stage.n_terms)
        anchor = np.where(model.is_control, anchors.of_control[model.cell], anchors.of_imputed[model.cell])
        stage = stage.take(model.rows)
        on_cells = sparse.csr_array(stage.by_cluster(CodedColumns(model.cell, len(model.unit)), None))
        on_anchors = sparse.csr_array(stage.by_cluster(CodedColumns(anchor, anchors.averages.shape[0]), None))
        group_of_anchor = np.zeros(on_anchors.shape[0], dtype=int)
        group_of_anchor[anchor] = model.group[model.cell]
        for group, (regression, (by_period, by_covariate)) in enumerate(
            zip(model.regressions, self._moments, strict=True)
        ):
            cells = scale_rows(on_cells, 1.0 * (model.group == group)).T
            starts = scale_rows(on_anchors, 1.0 * (group_of_anchor == group)).T
            # A term depends on the period effects and slopes through its rows, minus those rows' anchors.
            periods, covariates = (
                dense(cells @ part - starts @ (anchors.averages @ part)).T
                for part in (regression.periods, regression.net(regression.covariates))
            )
            scores -= by_period @ regression.solve_periods(periods * share)
            scores -= by_covariate @ (regression.bread @ covariates * share)
        if not nests(model.unit[model.cell], model.unit.max() + 1, self.cluster):
            # A row's effect includes its anchor's noise, which must be attributed to the anchor's clusters.
            noise = anchors.averages @ self._by_cell_and_cluster(model.residuals)
            in_effects = stage.by_cluster(CodedColumns(self.cluster, self.n_clusters), noise.sum(axis=1)[anchor])
            scores -= (dense(noise.T @ on_anchors) - dense(in_effects)) * share
