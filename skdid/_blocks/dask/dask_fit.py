"""A fit whose blocks are the partitions of a Dask frame."""

from typing import TYPE_CHECKING

import pandas as pd

from skdid._blocks.block import OUTCOME, Block, Blocks
from skdid._blocks.block_fit import BlockFit
from skdid._blocks.dask.partitions import Partitions, dask_module, no_rows, project
from skdid._blocks.dask.routing import Shard, Shards
from skdid._blocks.dask.whole_units import WholeUnits, extent, stack, whole_units
from skdid._blocks.leave_one_out import JackknifeSums
from skdid._blocks.scores import SharedProducts
from skdid._messages import Unavailable
from skdid._panel.table import Table
from skdid.base._model import ImputedPanel, Model
from skdid.base._rule import Rule
from skdid.exceptions import InputError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame


class DaskFit(BlockFit):
    """``frame`` has all the user's columns, and the outcome."""

    def __init__(
        self, imputer: Model, blocks: Blocks, method: str | None, frame: "DataFrame", header: Table, units: WholeUnits
    ) -> None:
        self.frame, self.header, self.units = frame, header, units
        for_variance = {None: None, "jackknife": JackknifeSums.task}.get(method, SharedProducts.task)
        super().__init__(imputer, blocks, for_variance, with_scores=method in ("auto", "gmm"))

    def with_rows(self, purpose: str) -> ImputedPanel:
        raise Unavailable(f"{purpose} is not available after a fit on a Dask frame. Fit in memory for it.")

    def row_status(self) -> pd.Series:
        parts = self.blocks.each(_row_status)
        meta = self.blocks.no_rows[OUTCOME].astype(object).rename("row_status")
        return dask_module("dask.dataframe").from_delayed(parts, meta, verify_meta=False)

    def shards(self) -> Shards:
        return Shards(_shard(self.blocks.empty), self.blocks.each(_shard), self.units, self.sums.used.n_units)

    def stacked(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        return stack(*parts)

    def blocks_for(self, rule: Rule) -> Blocks:
        if rule.columns is None:
            raise InputError(
                f"{type(rule.aggregator).__name__} may compare a row with any other, so it cannot be run on "
                "one Dask partition at a time. Put the labels in a column and use GroupAggregator, or fit in memory."
            )
        read = list(self.blocks.no_rows.columns)
        by_name = all(
            isinstance(name, str) and (name in self.frame.columns or name.startswith("did_")) for name in rule.columns
        )
        frame = project(self.frame, [*read, *rule.columns]) if by_name else self.frame
        if list(frame.columns) == read:
            return self.blocks
        # Dask may partition a different selection of columns differently, so the units are located again.
        raw, roles = Partitions.of(frame), self.blocks.shared.roles
        extents = raw.total(lambda rows: (extent(rows, roles.unit),), "Reading the units")
        return Blocks(whole_units(frame, raw, extents, roles).partitions, self.blocks.shared, no_rows(frame))


def _shard(block: Block) -> Shard:
    return Shard.of(block.predictor, block.imputation, block.shared.categories)


def _row_status(block: Block) -> pd.Series:
    return block.imputation.status.to_series()
