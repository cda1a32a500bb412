"""The jackknife in blocks: from each cluster's sums where that is exact, and otherwise by refitting.

Clusters other than the unit may span blocks, so the client adds up their sums. Units are too many to send there, so one
pass finds the total of their sums, and in the next each block subtracts each of its own units from that total.
"""

from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from skdid._blocks.aggregate import ClusterWeights, Terms
from skdid._blocks.block import Block, Blocks
from skdid._blocks.block_fit import BlockClusters, BlockFit
from skdid._codes import nests
from skdid._effects.records import Estimates, Uncertainty
from skdid._inference.clusters import Variance
from skdid._inference.effective import ClusterCounts
from skdid._inference.resampling.jackknife import from_deviations
from skdid._inference.resampling.refits import on_terms
from skdid._limits import MAX_REFITS, MAX_REFITTED_ROWS
from skdid._linear.cluster_sums import MAX_SUMS, ClusterSums
from skdid._linear.columns import triangle
from skdid._linear.second_stage import StageGram
from skdid._messages import repeating
from skdid._types import Bools, Floats
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule
from skdid.base._status import TREATED
from skdid.exceptions import NotIdentifiedError, TooLargeError

_MAX_SHARED_SUMS, _MAX_RANK, _BATCH = 25_000_000, 1_000, 500_000


def _n_sums(terms: Terms, empty: Block) -> int:
    """The approximate number of sums that ``ClusterSums`` stores per cluster."""
    rank, stage = empty.influence.first.fit.rank + 1, terms.stage(empty)
    return rank * (rank + 1) // 2 + stage.n_terms * (rank + (1 if stage.is_means else stage.n_terms))


def _cluster_sums(terms: Terms, block: Block) -> ClusterSums:
    rows, influence = block.rows, block.influence
    return ClusterSums(influence.first.fit, rows.effect, rows.kind == TREATED, terms.stage(block), influence.clusters)


@dataclass(frozen=True)
class JackknifeSums:
    clusters_per_term: ClusterWeights
    clusters: Floats | None
    """A row of ``ClusterSums`` for each cluster, or one total if the clusters are units; None if refits are needed."""
    units: tuple[Hashable, ...]
    """The first ``MAX_REFITS`` unit labels, if the clusters are the units."""

    @classmethod
    def task(cls, terms: Terms, blocks: Blocks) -> Callable[[Block], "JackknifeSums"]:
        if blocks.shared.is_poisson or blocks.empty.influence.first.fit.rank > _MAX_RANK:
            return partial(cls.of, terms, None)
        n_sums = _n_sums(terms, blocks.empty)
        return partial(cls.of, terms, n_sums if blocks.empty.clusters.size * n_sums <= _MAX_SHARED_SUMS else None)

    @classmethod
    def of(cls, terms: Terms, n_sums: int | None, block: Block) -> "JackknifeSums":
        stage, panel, clusters = terms.stage(block), block.panel, block.clusters
        sums, units = None, ()
        is_nested = nests(panel.unit.codes[panel.present], panel.unit.size, clusters.codes[panel.present])
        if n_sums is not None and is_nested and clusters.size * n_sums <= MAX_SUMS:
            cluster_sums = _cluster_sums(terms, block)
            sums = cluster_sums.total if block.shared.cluster_labels is None else np.vstack(list(cluster_sums.each()))
        if block.shared.cluster_labels is None:
            units = tuple(clusters.labels_in(block.imputation.status.used)[:MAX_REFITS])
        clusters_per_term = ClusterWeights.of(terms.rule, terms.whole_sample, stage, None, block)
        return cls(clusters_per_term, sums, units)

    def __add__(self, other: "JackknifeSums") -> "JackknifeSums":
        clusters = None if self.clusters is None or other.clusters is None else self.clusters + other.clusters
        units = (self.units + other.units)[:MAX_REFITS]
        return JackknifeSums(self.clusters_per_term + other.clusters_per_term, clusters, units)


@dataclass(frozen=True)
class _Deviations:
    """The leave-one-cluster-out changes in the estimates, stored as a matrix with the same cross-product."""

    root: Floats
    lost: Bools
    """Marks the terms that are not identified once some cluster is left out."""
    n_unsolved: int = 0
    unsolved: tuple[Hashable, ...] = ()
    """The first ``MAX_REFITS`` of the ``n_unsolved`` clusters that need a real refit."""

    @classmethod
    def of(cls, deviations: Floats, unsolved: pd.Index | None = None) -> "_Deviations":
        root, lost = triangle(np.nan_to_num(deviations)), np.asarray(np.isnan(deviations).any(axis=0))
        return cls(root, lost) if unsolved is None else cls(root, lost, len(unsolved), tuple(unsolved[:MAX_REFITS]))

    @classmethod
    def from_sums(
        cls,
        solver: ClusterSums,
        batches: Iterable[Floats],
        whole: JackknifeSums,
        gram: StageGram,
        full: Floats,
        labels: pd.Index,
    ) -> "_Deviations":
        """The ``batches`` hold the sums of the clusters with these ``labels``."""
        assert whole.clusters is not None
        total, solutions = whole.clusters.sum(axis=0), [(np.empty((0, len(full))), np.empty(0, dtype=bool))]
        solutions += [solver.solve(total - batch, gram) for batch in batches]
        estimates, singular = map(np.concatenate, zip(*solutions, strict=True))
        return cls.of(estimates[~singular] - full, labels[singular])

    @classmethod
    def of_units(cls, terms: Terms, whole: JackknifeSums, gram: StageGram, full: Floats, block: Block) -> "_Deviations":
        unit_sums = _cluster_sums(terms, block)
        return cls.from_sums(unit_sums, unit_sums.each(), whole, gram, full, block.clusters.labels)

    def __add__(self, other: "_Deviations") -> "_Deviations":
        unsolved = self.n_unsolved + other.n_unsolved, (self.unsolved + other.unsolved)[:MAX_REFITS]
        return _Deviations(triangle(self.root, other.root), self.lost | other.lost, *unsolved)


@dataclass(frozen=True)
class BlockJackknife(Variance):
    fit: BlockFit
    clusters: BlockClusters
    _refits: dict[Hashable, BlockFit] = field(default_factory=dict, repr=False, compare=False)

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        rule, estimates, full = aggregation.rule, aggregation.estimates, aggregation.estimates.values.to_numpy()
        blocks, terms, sums = self.fit.sums_for(aggregation, JackknifeSums.task)
        deviations = self._without_refits(terms, blocks, sums, aggregation.gram, full)
        self._check_refits(deviations.n_unsolved)
        for label in deviations.unsolved:
            deviations += _Deviations.of(self._refitted(label, rule, estimates)[None] - full)
        root = np.where(deviations.lost, np.nan, deviations.root)
        treated, counts = sums.clusters_per_term.counts(rule, aggregation.stage.slopes)
        return from_deviations(self.clusters, root, estimates.values.index, treated), counts

    def _without_refits(
        self, terms: Terms, blocks: Blocks, sums: JackknifeSums, gram: StageGram, full: Floats
    ) -> _Deviations:
        labels = blocks.shared.cluster_labels
        if sums.clusters is None:
            unsolved = sums.units if labels is None else tuple(labels[self.fit.sums.used_clusters])
            return _Deviations(np.empty((0, len(full))), np.zeros(len(full), dtype=bool), self.clusters.count, unsolved)
        if labels is None:
            return blocks.total(partial(_Deviations.of_units, terms, sums, gram, full), "Leaving out each unit")
        batches = np.array_split(sums.clusters, 1 + sums.clusters.size // _BATCH)
        return _Deviations.from_sums(_cluster_sums(terms, blocks.empty), batches, sums, gram, full, labels)

    def _check_refits(self, count: int) -> None:
        most = max(1, min(MAX_REFITS, MAX_REFITTED_ROWS // int(self.fit.row_counts.counts.sum())))
        if count > most:
            raise TooLargeError(
                f"The jackknife would fit this Dask frame again for {count:,} clusters, and the limit is {most:,}. It "
                "needs no refit if Y(0) is linear, each unit lies in one cluster, no cluster has effects or slopes of "
                "its own beside its units', and the periods and terms are few. Use 'gmm', or coarser clusters."
            )

    def _refitted(self, label: Hashable, rule: Rule, full: Estimates) -> Floats:
        """The estimates without one cluster; NaN for the terms that no other cluster identifies."""
        with repeating(), suppress(NotIdentifiedError):
            if label not in self._refits:
                self._refits[label] = self.fit.without(label)
            return on_terms(self._refits[label].aggregate(rule).estimates, full)
        return np.full(len(full.values), np.nan)
