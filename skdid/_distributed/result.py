"""What a fit on partitions keeps, and the effects that follow from it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skdid._distributed.aggregate import PassAggregation
from skdid._distributed.block import Block, Blocks, on_block
from skdid._distributed.partitions import OUTCOME, Partitions, dask_module, no_rows, project
from skdid._distributed.sums import ResidualSums
from skdid._distributed.transform import Shard, transform_by_shard, transform_lazily
from skdid._distributed.whole_units import extent, whole_units
from skdid._effects.effects import Effects
from skdid._effects.records import FEW_CONTROL_CLUSTERS
from skdid._inference.clusters import Clustering, control_clusters
from skdid._messages import Unavailable
from skdid._panel.table import Data, Table
from skdid._types import Bools
from skdid.base._aggregation import aggregate
from skdid.base._imputer_fit import ImputedPanel, ImputerFit, backend_for
from skdid.base._result import to_effects
from skdid.base._rule import Rule
from skdid.base._sample import describe_sample
from skdid.base._status import CONTROL, TREATED, Account
from skdid.exceptions import InputError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame


class PartitionedFit(ImputerFit):
    """``frame`` has all the user's columns, and the outcome."""

    def __init__(self, frame: "DataFrame", header: Table, blocks: Blocks, sums: ResidualSums) -> None:
        self.frame, self.header, self.sums = frame, header, sums
        self.table = sums.cells.as_rows(blocks.empty.rows.timing)
        self.blocks = blocks.sharing(replace(blocks.shared, cells=self.table.cells))
        self.predictor, self.is_weighted = blocks.empty.predictor, blocks.shared.roles.weights is not None

    @property
    def account(self) -> Account:
        return self.sums.account

    def describe_sample(self) -> str:
        return describe_sample(self.account, self.sums.reach, self.blocks.empty.panel)

    def with_rows(self, purpose: str) -> ImputedPanel:
        raise Unavailable(f"{purpose} is not available after a fit on a Dask frame. Fit in memory for it.")

    def row_status(self) -> pd.Series:
        parts = self.blocks.partitions.each(partial(on_block, _row_status, self.blocks.shared))
        meta = self.blocks.no_rows[OUTCOME].astype(object).rename("row_status")
        return dask_module("dask.dataframe").from_delayed(parts, meta, verify_meta=False)

    def transform(self, X: Data) -> Data:
        shards = dask_module().delayed(list)(
            self.blocks.partitions.each(partial(on_block, Shard.of, self.blocks.shared))
        )
        if backend_for(X) is None:
            return transform_by_shard(Table(X).to_pandas(), shards.compute())
        return transform_lazily(X, self.predictor, shards)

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
        raw, unit = Partitions(list(frame.to_delayed())), self.blocks.shared.roles.unit
        extents = dask_module().compute(*raw.each(partial(extent, unit=unit)))
        return Blocks(whole_units(frame, raw, extents, unit), self.blocks.shared, no_rows(frame))


def _is_derived(name: object) -> bool:
    return isinstance(name, str) and name.startswith("did_")


def _row_status(block: Block) -> pd.Series:
    return block.imputation.status.to_series()


@dataclass(frozen=True)
class PartitionedErrors(Clustering):
    """GMM errors for a fit on partitions."""

    fit: PartitionedFit

    @classmethod
    def of(cls, fit: PartitionedFit) -> "PartitionedErrors":
        shared = fit.blocks.shared
        if shared.cluster_labels is None:
            return cls(shared.roles.unit, fit.sums.reach.n_units, fit)
        return cls(shared.roles.cluster, int(fit.sums.used_clusters.sum()), fit)

    def effects(self, rule: Rule) -> Effects:
        fit, scores = self.fit, self.fit.sums.scores
        if rule.by_timing and scores is not None:
            aggregation = aggregate(rule, fit.table)
            estimates, gram, treated = aggregation.estimates, aggregation.stage.gram, scores.behind(aggregation)
            root = scores.root(aggregation, fit.blocks.empty.influence.first.fit)
        else:
            by_passes = PassAggregation.run(rule, fit.blocks_for(rule), fit.table, with_errors=True)
            estimates, gram, (root, treated) = by_passes.estimates, by_passes.sums.terms.gram, by_passes.scores()
        effects = to_effects(estimates, self.from_root(root, treated, "GMM"), fit.table, gram)
        self.warn_of_few(effects)
        return effects

    def n_controls(self) -> int:
        table, scores = self.fit.table, self.fit.sums.scores
        periods = table.timing.period.seen(table.kind == TREATED)
        compared = (table.kind == CONTROL) & np.append(periods, False)[table.timing.period.codes]
        if scores is not None and (at_least := scores.most_in_one(table, compared)) >= FEW_CONTROL_CLUSTERS:
            return at_least
        if self.fit.blocks.shared.cluster_labels is None:
            return self.fit.blocks.total(lambda block: int(_control_clusters(periods, block).sum()))
        return int(self.fit.blocks.total(partial(_control_clusters, periods)).sum())


def _control_clusters(periods: Bools, block: Block) -> Bools:
    return control_clusters(block.clusters, block.imputation.status, periods)
