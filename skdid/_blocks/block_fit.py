"""What a fit on partitions keeps, and the effects that follow from it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import pandas as pd

from skdid._blocks.aggregate import PassAggregation
from skdid._blocks.block import Block, Blocks
from skdid._blocks.dask.declared import OUTCOME
from skdid._blocks.dask.partitions import Partitions, dask_module, no_rows, project
from skdid._blocks.dask.routing import Shard, Shards
from skdid._blocks.dask.whole_units import extent, whole_units
from skdid._blocks.solving import solved
from skdid._blocks.sums import ResidualSums
from skdid._blocks.timing_scores import fits_in_memory
from skdid._effects.effects import Effects
from skdid._effects.records import Estimates
from skdid._inference.clusters import Clustering
from skdid._inference.few_clusters import REFIT_BELOW, without_errors
from skdid._messages import Unavailable, warn
from skdid._panel.table import Table
from skdid.base._aggregation import aggregate
from skdid.base._imputer_fit import ImputedPanel, ImputerFit
from skdid.base._result import to_effects
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._sample import describe_sample
from skdid.base._status import Account
from skdid.exceptions import FewClustersWarning, InputError, TooLargeError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame


class PartitionedFit(ImputerFit):
    """Solves the ``blocks`` and sums their effects. ``frame`` has all the user's columns, and the outcome."""

    def __init__(self, frame: "DataFrame", header: Table, blocks: Blocks, with_scores: bool) -> None:
        self.frame, self.header, self._unsolved = frame, header, blocks
        blocks, controlled_periods = solved(blocks)
        task = partial(ResidualSums.of, controlled_periods, with_scores and fits_in_memory(blocks.empty))
        self.sums = blocks.total(task, "Summing the effects")
        self.sums.account.report()
        self.table = replace(self.sums.cells.as_rows(blocks.empty.rows.timing), is_nonlinear=blocks.shared.is_poisson)
        self.blocks = blocks.sharing(cells=self.table.cells)
        self.predictor, self.is_weighted = blocks.empty.predictor, blocks.shared.roles.weights is not None

    def without(self, cluster: Hashable) -> "PartitionedFit":
        return PartitionedFit(self.frame, self.header, self._unsolved.sharing(left_out=cluster), with_scores=False)

    @property
    def timed_effects(self) -> RowEffects:
        return self.table

    @property
    def account(self) -> Account:
        return self.sums.account

    def describe_sample(self) -> str:
        return describe_sample(self.account, self.sums.reach, self.blocks.empty.panel)

    def with_rows(self, purpose: str) -> ImputedPanel:
        raise Unavailable(f"{purpose} is not available after a fit on a Dask frame. Fit in memory for it.")

    def row_status(self) -> pd.Series:
        parts = self.blocks.each(_row_status)
        meta = self.blocks.no_rows[OUTCOME].astype(object).rename("row_status")
        return dask_module("dask.dataframe").from_delayed(parts, meta, verify_meta=False)

    def shards(self) -> Shards:
        return Shards(_shard(self.blocks.empty), self.blocks.each(_shard), self.blocks.units)

    def estimates(self, rule: Rule) -> Estimates:
        """Differences or ratios, whatever the rule's scale."""
        if rule.by_timing:
            return aggregate(rule, self.table).estimates
        return PassAggregation.run(rule, self.blocks_for(rule), self.table, with_errors=False).estimates

    def effects(self, rule: Rule) -> Effects:
        if rule.by_timing:
            return aggregate(rule, self.table).effects()
        aggregation = PassAggregation.run(rule, self.blocks_for(rule), self.table, with_errors=False)
        return to_effects(aggregation.estimates, None, self.table, aggregation.sums.terms.gram)

    def blocks_for(self, rule: Rule) -> Blocks:
        """The blocks, with any further columns that the rule reads."""
        if rule.columns is None:
            raise InputError(
                f"{type(rule.aggregator).__name__}.terms may compare a row with any other, so it cannot be run on "
                "one Dask partition at a time. Put the labels in a column and use GroupAggregator, or fit in memory."
            )
        read = list(self.blocks.no_rows.columns)
        by_name = all(
            (isinstance(name, str) and name in self.frame.columns) or _is_derived(name) for name in rule.columns
        )
        frame = project(self.frame, [*read, *rule.columns]) if by_name else self.frame
        if list(frame.columns) == read:
            return self.blocks
        # Dask may cut another selection of columns into other partitions.
        raw, roles = Partitions.of(frame), self.blocks.shared.roles
        extents = raw.total(lambda rows: (extent(rows, roles.unit),), "Reading the units")
        return Blocks(whole_units(frame, raw, extents, roles), self.blocks.shared, no_rows(frame))


def _is_derived(name: object) -> bool:
    return isinstance(name, str) and name.startswith("did_")


def _shard(block: Block) -> Shard:
    return Shard.of(block.predictor, block.imputation, block.shared.categories)


def _row_status(block: Block) -> pd.Series:
    return block.imputation.status.to_series()


@dataclass(frozen=True)
class PartitionedClusters(Clustering):
    """The clusters of a fit on partitions."""

    fit: PartitionedFit

    @classmethod
    def of(cls, fit: PartitionedFit) -> Self:
        shared = fit.blocks.shared
        if shared.cluster_labels is None:
            return cls(shared.roles.unit, fit.sums.reach.n_units, fit)
        return cls(shared.roles.cluster, int(fit.sums.used_clusters.sum()), fit)

    def advice(self, fewest: float) -> str:
        if fewest > 2:
            return "Use inference='jackknife'."
        return "Placebos need rows in memory: call X.compute() first, and inference='auto' takes them where they serve."


@dataclass(frozen=True)
class PartitionedGMM(PartitionedClusters):
    with_few: Callable[[Rule], Effects] | None = None
    """For ``"auto"``: the jackknife, which serves results with very few effective clusters."""

    def effects(self, rule: Rule) -> Effects:
        fit, scores = self.fit, self.fit.sums.scores
        if rule.by_timing and scores is not None:
            aggregation = aggregate(rule, fit.table)
            estimates, gram, (treated, counts) = (
                aggregation.estimates,
                aggregation.stage.gram,
                scores.counts(aggregation),
            )
            root = scores.root(aggregation, fit.blocks.empty.influence.first.fit)
        else:
            by_passes = PassAggregation.run(rule, fit.blocks_for(rule), fit.table, with_errors=True)
            estimates, gram, (root, treated, counts) = (
                by_passes.estimates,
                by_passes.sums.terms.gram,
                by_passes.scores(),
            )
        spread = self.from_root(root, treated, "GMM")
        if self.with_few is not None and counts.thinnest < REFIT_BELOW:
            try:
                return self.with_few(rule)
            except TooLargeError as refusal:
                reason = f"There is no standard error: the clusters are too few for GMM. {refusal}"
                warn(reason, FewClustersWarning)
                spread = without_errors(replace(spread, method="none", thin_below=1), treated >= 0, reason)
        return to_effects(estimates, self.reviewed(estimates, spread, counts), fit.table, gram)
