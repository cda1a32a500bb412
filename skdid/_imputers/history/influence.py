"""How each unit moves the history model's Y(0), to first order.

A group of cells has the error ``a'z`` in a path with whitened errors ``z``. Another unit moves the group's Y(0) by its
own ``a'z`` times its weight, which has two parts: one in the period effects, and one in the ridge regressions. The
variogram, the penalty and the units' weights count as given.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skdid._imputers.history.paths import Layout, Paths, TimeWeights
from skdid._linear.columns import CodedColumns, inverse
from skdid._linear.second_stage import SecondStage
from skdid._panel.factor import factorize
from skdid._two_stage import MAX_LEVERAGE
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import InputError

_CHUNK_ENTRIES, _CHUNK_GROUPS = 4_000_000, 1_000


class Groups(NamedTuple):
    """A second stage's cells, in groups of one cohort, term and sign. Observed cells are split by period too."""

    cohort: Ints
    term: Ints
    period: Ints
    """The period of a group of observed cells, and otherwise -1."""
    cells: sparse.csr_array
    """Each group's weight on each cell of the flattened table."""

    @classmethod
    def of(cls, stage: SecondStage, cell_of_row: Ints, layout: Layout) -> "Groups":
        size, n_periods = layout.observed.size, layout.observed.shape[1]
        table = sparse.coo_array(stage.by_cluster(CodedColumns(cell_of_row, size + 1), None))
        kept = np.append(~layout.observed | layout.has_forecast, False)[table.row] & (table.data != 0)
        cell, term, weights = table.row[kept], table.col[kept], table.data[kept]
        unit, period = np.divmod(cell, n_periods)
        shape = layout.cohort.max() + 1, stage.n_terms, n_periods + 1, 2
        parts = layout.cohort[unit], term, (period + 1) * layout.observed.ravel()[cell], weights < 0
        groups = factorize(np.ravel_multi_index(parts, shape)).sorted()
        cohort, term, period, _ = np.unravel_index(groups.labels.to_numpy(), shape)
        return cls(cohort, term, period - 1, sparse.csr_array((weights, (groups.codes, cell)), (len(term), size)))

    def chunks(self, chosen: Bools, size: int) -> Iterator["Groups"]:
        numbers = np.flatnonzero(chosen)
        for start in range(0, len(numbers), size):
            yield Groups(*(part[numbers[start : start + size]] for part in self))

    def sums(self, net: Floats) -> Floats:
        """Each group's weighted sum of its units' paths."""
        by_unit = self.cells.data, self.cells.indices // net.shape[1], self.cells.indptr
        return sparse.csr_array(by_unit, (len(self.term), len(net))) @ net


def on_unobserved(model: TimeWeights, paths: Paths, groups: Groups) -> Floats:
    """Each unit's effect on each group's weighted sum of Y(0)."""
    layout, cells, totals = model.layout, groups.cells.tocoo(), groups.cells.sum(axis=1)
    unit, period = np.divmod(cells.col, paths.net.shape[1])
    a = model.kriging.error_weights(unit, period, cells.row, cells.data / totals[cells.row], len(totals)).T
    influences = paths.errors @ (model.kriging.bread @ a * totals)
    influences *= layout.weights[:, None]
    # A regression matters as far as the group's history differs from that of the controls in its period.
    controls = layout.observed[:, 1:] * layout.weights[:, None]
    of_groups, of_controls = groups.sums(paths.net).T, paths.net.T @ controls / controls.sum(axis=0)
    for ridge in model.ridges:
        units, rows = ridge.donors.units, ridge.donors.rows
        errors = paths.errors[units, rows]
        on_controls = ridge.reach @ (ridge.whitening @ of_controls[:, rows]) * errors @ (a[rows] * totals)
        influences[units] += ridge.reach @ (ridge.whitening @ of_groups) * (errors @ a[rows]) - on_controls
    return influences


def on_forecasts(model: TimeWeights, paths: Paths, groups: Groups) -> Floats:
    """The same for groups of observed cells, whose forecasts only the other cohorts move."""
    layout, row, scale = model.layout, model.steps[0][groups.period], model.steps[1][groups.period]
    is_other = layout.cohort[:, None] != np.where(layout.leaves_out[groups.cohort, row + 1], groups.cohort, -1)
    weights = (layout.observed.take(row + 1, axis=1) & is_other) * layout.weights[:, None]
    errors, weight_sums = paths.errors.take(row, axis=1), weights.sum(axis=0)
    errors -= np.einsum("ig,ig->g", weights, errors) * inverse(weight_sums)
    weights *= scale * groups.cells.sum(axis=1) * inverse(weight_sums)
    imbalance = groups.sums(paths.net).T * scale - paths.net.T @ weights
    for ridge in model.ridges:
        units, rows = ridge.donors.units, ridge.donors.rows
        is_earlier = (np.arange(rows.stop)[:, None] < row) & (rows.start <= row) & (row < rows.stop)
        weights[units] += ridge.reach @ (ridge.whitening @ imbalance * is_earlier) * is_other[units]
    return np.multiply(weights, errors, out=weights)


@dataclass(frozen=True)
class HistoryLinearisation:
    model: TimeWeights
    paths: Paths
    cell_of_row: Ints
    """Each used row's position in the flattened table. Other rows have the size of the table."""
    through_covariates: Callable[[SecondStage, CodedColumns], Floats] | None
    """Gives each cluster's effect on ``X2' w Y(0)`` by way of the covariates' coefficients."""

    def influence(self, clusters: CodedColumns) -> "HistoryInfluence":
        assert clusters.codes is not None
        n_units, n_periods = self.model.layout.observed.shape
        used = self.cell_of_row < n_units * n_periods
        unit, codes, cluster = self.cell_of_row[used] // n_periods, clusters.codes[used], np.zeros(n_units, dtype=int)
        cluster[unit] = codes
        if (cluster[unit] != codes).any():
            raise InputError(
                "HistoryImputer follows each unit over time, so its standard errors need clusters that hold whole "
                "units, and these split some. Cluster by the unit or by groups of units, or use FixedEffectImputer."
            )
        parts = _inflation(self.model, cluster), cluster, np.arange(n_units + 1)
        return HistoryInfluence(self, clusters, sparse.csc_array(parts, (clusters.size, n_units)))


def _inflation(model: TimeWeights, cluster: Ints) -> Floats:
    """A donor's errors leave out that donor alone, though the rest of its cluster pulls the fit its way too."""
    factors = np.ones(len(cluster))
    for ridge in reversed(model.ridges):
        units = ridge.donors.units
        alone, together = ridge.leverage(np.arange(len(units))), ridge.leverage(cluster[units])
        factors[units] = np.clip((1 - alone) * inverse(1 - together), 1, 1 / (1 - MAX_LEVERAGE))
    return factors


@dataclass(frozen=True)
class HistoryInfluence:
    fit: HistoryLinearisation
    clusters: CodedColumns
    to_clusters: sparse.csc_array

    def subtract_from(self, scores: Floats, X2: SecondStage, share: Floats) -> None:
        fit, size = self.fit, min(_CHUNK_ENTRIES // len(self.fit.paths.net) + 1, _CHUNK_GROUPS)
        groups = Groups.of(X2, fit.cell_of_row, fit.model.layout)
        for chosen, influences in ((groups.period < 0, on_unobserved), (groups.period >= 0, on_forecasts)):
            for part in groups.chunks(chosen, size):
                terms, term = np.unique(part.term, return_inverse=True)
                by_group = influences(fit.model, fit.paths, part)
                scores[:, terms] -= self.to_clusters @ (by_group @ (np.eye(len(terms))[term] * share[terms]))
        if fit.through_covariates is not None:
            scores -= fit.through_covariates(X2, self.clusters) * share
