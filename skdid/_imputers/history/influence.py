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
from skdid._linear.columns import CodedColumns, indicators, inverse, sum_by
from skdid._linear.second_stage import SecondStage
from skdid._panel.factor import factorize
from skdid._two_stage import MAX_LEVERAGE
from skdid._types import Floats, Ints
from skdid.exceptions import InputError

_CHUNK_ENTRIES, _CHUNK_GROUPS, _CACHE_ENTRIES = 20_000_000, 1_000, 60_000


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

    def chunks(self, size: int) -> Iterator["Groups"]:
        return (Groups(*(part[start : start + size] for part in self)) for start in range(0, len(self.term), size))

    def sums(self, net: Floats) -> Floats:
        """Each group's weighted sum of its units' paths."""
        by_unit = self.cells.data, self.cells.indices // net.shape[1], self.cells.indptr
        return sparse.csr_array(by_unit, (len(self.term), len(net))) @ net

    def error_weights(self, model: TimeWeights, totals: Floats) -> Floats:
        """The ``a`` of each group's mean, by column."""
        (rows, scale), is_lead = model.steps, self.period >= 0
        unseen, a = self.cells[~is_lead].tocoo(), np.zeros((len(rows) - 1, len(totals)))
        unit, period = np.divmod(unseen.col, len(rows))
        shares = unseen.data / totals[~is_lead][unseen.row]
        a[:, ~is_lead] = model.kriging.error_weights(unit, period, unseen.row, shares, unseen.shape[0]).T
        a[rows[self.period[is_lead]], is_lead] = scale[self.period[is_lead]]
        return a


def unit_influences(model: TimeWeights, paths: Paths, groups: Groups, to_terms: Floats) -> Floats:
    """Each unit's effect on each term's weighted sum of Y(0)."""
    layout, totals, is_lead = model.layout, groups.cells.sum(axis=1), groups.period >= 0
    a, row = groups.error_weights(model, totals), np.where(is_lead, model.steps[0][groups.period], paths.net.shape[1])
    in_effects = model.kriging.bread @ a * totals
    # A forecast is measured against the other cohorts alone, which then carry the whole weight.
    own_share = layout.own_shares[groups.cohort, np.maximum(groups.period, 1)] * is_lead
    is_other = np.arange(len(layout.own_shares))[:, None] != np.where(own_share > 0, groups.cohort, -1)
    factors = is_other / (1 - own_share)
    # A regression matters as far as the group's history differs from that of the controls in its period.
    controls = layout.observed[:, 1:] * layout.weights[:, None]
    of_groups, of_controls = groups.sums(paths.net).T, paths.net.T @ controls / layout.period_weights[1:]
    histories = [
        (
            ridge.whitening @ of_groups * (np.arange(len(ridge.whitening))[:, None] < row),
            ridge.whitening @ of_controls[:, ridge.donors.rows],
        )
        for ridge in model.ridges
    ]
    result, size = np.empty((len(paths.net), to_terms.shape[1])), max(_CACHE_ENTRIES // len(totals), 256)
    for start in range(0, len(result), size):
        chunk = slice(start, start + size)
        influences = paths.errors[chunk] * layout.weights[chunk, None] @ in_effects
        for ridge, (own, usual) in zip(model.ridges, histories, strict=True):
            inside, rows = slice(*np.searchsorted(ridge.donors.units, [start, start + size])), ridge.donors.rows
            units, reach = ridge.donors.units[inside], ridge.reach[inside]
            errors = paths.errors[units, rows]
            influences[units - start] += reach @ own * (errors @ a[rows]) - reach @ usual * errors @ a[rows] * totals
        result[chunk] = influences * factors[layout.cohort[chunk]] @ to_terms
    return result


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
        return HistoryInfluence(self, clusters, indicators(cluster, clusters.size, _inflation(self.model, cluster)).T)


def _inflation(model: TimeWeights, cluster: Ints) -> Floats:
    """The factors that undo the pull of a unit's cluster on its errors. A donor's already leave out that donor."""
    layout = model.layout
    is_late = np.arange(layout.observed.shape[1]) >= layout.first_exposed.min()
    weights = sum_by(cluster, layout.weights * (layout.observed @ is_late.astype(float)))
    factors = (1 - np.minimum(weights * inverse(weights.sum()), MAX_LEVERAGE))[cluster] ** -0.5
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
        for groups in Groups.of(X2, fit.cell_of_row, fit.model.layout).chunks(size):
            terms, term = np.unique(groups.term, return_inverse=True)
            to_terms = np.eye(len(terms))[term] * share[terms]
            scores[:, terms] -= self.to_clusters @ unit_influences(fit.model, fit.paths, groups, to_terms)
        if fit.through_covariates is not None:
            scores -= fit.through_covariates(X2, self.clusters) * share
