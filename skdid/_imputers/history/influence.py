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
from skdid._linear.columns import CodedColumns, inverse, sum_by
from skdid._linear.second_stage import SecondStage
from skdid._panel.factor import factorize
from skdid._two_stage import MAX_LEVERAGE
from skdid._types import Floats, Ints
from skdid.exceptions import InputError

_CHUNK_ENTRIES = 8_000_000


class Groups(NamedTuple):
    """A second stage's cells, in groups of one cohort, term and sign. Observed cells are split by period too."""

    cohort: Ints
    term: Ints
    period: Ints
    """The period of a group of observed cells, and otherwise -1."""
    cells: sparse.csr_array
    """Each group's weight on each cell of the flattened table."""

    @classmethod
    def of(cls, stage: SecondStage, cell_of_row: Ints, model: TimeWeights) -> "Groups":
        layout, size = model.layout, model.layout.observed.size
        table = sparse.coo_array(stage.by_cluster(CodedColumns(cell_of_row, size + 1), None))
        counts = np.append(~layout.observed | layout.has_forecast, False)[table.row] & (table.data != 0)
        cell, term, weights = table.row[counts], table.col[counts], table.data[counts]
        unit, period = np.divmod(cell, layout.observed.shape[1])
        shape = layout.cohort.max() + 1, stage.n_terms, layout.observed.shape[1] + 1, 2
        parts = layout.cohort[unit], term, (period + 1) * layout.observed.ravel()[cell], weights < 0
        groups = factorize(np.ravel_multi_index(parts, shape)).sorted()
        cohort, term, period, _ = np.unravel_index(groups.labels.to_numpy(), shape)
        return cls(cohort, term, period - 1, sparse.csr_array((weights, (groups.codes, cell)), (len(term), size)))

    def chunks(self, size: int) -> Iterator["Groups"]:
        return (Groups(*(part[start : start + size] for part in self)) for start in range(0, len(self.term), size))


def unit_influences(model: TimeWeights, paths: Paths, groups: Groups) -> Floats:
    """Each unit's effect on each group's weighted sum of Y(0)."""
    layout, kriging, (rows, scale) = model.layout, model.kriging, model.steps
    (n_units, n_periods), n_groups, is_lead = layout.observed.shape, len(groups.term), groups.period >= 0
    entries, totals = groups.cells.tocoo(), groups.cells.sum(axis=1)
    group, (unit, period), imputed = entries.row, np.divmod(entries.col, n_periods), ~is_lead[entries.row]
    shares = (entries.data / totals[group])[imputed]
    a = kriging.error_weights(unit[imputed], period[imputed], group[imputed], shares, n_groups)
    a[is_lead, rows[groups.period[is_lead]]] = scale[groups.period[is_lead]]

    # A group is compared with the other cohorts' control cells in its periods.
    by_period = sum_by(group * n_periods + np.maximum(period, 1), entries.data, n_groups * n_periods)
    by_period = by_period.reshape(n_groups, -1) * inverse(layout.sums_of_others(layout.observed))[groups.cohort]
    is_other = layout.cohort[:, None] != np.where(
        (layout.leaves_out[groups.cohort] & (by_period != 0)).any(axis=1), groups.cohort, -1
    )
    comparison = (layout.observed @ by_period.T) * layout.weights[:, None] * is_other

    influences, lead_errors = np.empty((n_units, n_groups)), paths.errors @ a[is_lead].T
    lead_errors -= np.einsum("ig,ig->g", comparison[:, is_lead], lead_errors) / totals[is_lead]
    influences[:, is_lead] = comparison[:, is_lead] * lead_errors
    in_effects = kriging.bread @ (a[~is_lead].T * totals[~is_lead])
    influences[:, ~is_lead] = layout.weights[:, None] * (paths.errors @ in_effects)

    imbalance = sparse.csr_array((entries.data, (group, unit)), (n_groups, n_units)) @ paths.net
    imbalance -= comparison.T @ paths.net
    for ridge in model.ridges:
        donors, taught = ridge.donors.units, ridge.donors.rows
        earlier = np.arange(taught.stop)[:, None] < np.where(is_lead, rows[groups.period], n_periods)
        weights = ridge.reach @ (ridge.whitening @ imbalance.T * earlier) * is_other[donors]
        influences[donors] += weights * (paths.errors[donors, taught] @ a[:, taught].T)
    return influences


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
        parts = _inflation(self.model.layout, cluster), cluster, np.arange(n_units + 1)
        return HistoryInfluence(self, clusters, sparse.csc_array(parts, (clusters.size, n_units)))


def _inflation(layout: Layout, cluster: Ints) -> Floats:
    """A unit's errors leave out that unit alone, though the rest of its cluster pulls the period effects too."""
    weights = layout.weights * layout.observed[:, layout.first_exposed.min() :].sum(axis=1)
    own = weights * inverse(weights.sum())
    return np.sqrt((1 - own) / (1 - np.minimum(sum_by(cluster, own)[cluster], MAX_LEVERAGE))).clip(min=1)


@dataclass(frozen=True)
class HistoryInfluence:
    fit: HistoryLinearisation
    clusters: CodedColumns
    to_clusters: sparse.csc_array

    def subtract_from(self, scores: Floats, X2: SecondStage, share: Floats) -> None:
        fit = self.fit
        for groups in Groups.of(X2, fit.cell_of_row, fit.model).chunks(_CHUNK_ENTRIES // max(fit.paths.net.shape) + 1):
            terms, term = np.unique(groups.term, return_inverse=True)
            to_terms = sparse.csr_array((share[groups.term], term, np.arange(len(term) + 1)))
            scores[:, terms] -= self.to_clusters @ unit_influences(fit.model, fit.paths, groups) @ to_terms
        if fit.through_covariates is not None:
            scores -= fit.through_covariates(X2, self.clusters) * share
