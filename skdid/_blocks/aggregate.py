"""Terms and cluster weights for aggregations that need their own passes: by column, by unit, or of a long panel."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from skdid._blocks.block import Block, Blocks
from skdid._blocks.sums import Levels
from skdid._blocks.text import Texts
from skdid._inference.effective import (
    ClusterCounts,
    by_kind_and_period,
    counts_size,
    side_multipliers,
    side_weights,
    sizes,
)
from skdid._linear.columns import dense, times
from skdid._linear.second_stage import SecondStage, StageGram, WeightSums
from skdid._panel.factor import Factor, in_order
from skdid._panel.panel import ColumnReader
from skdid._panel.table import Table
from skdid._panel.values import is_typed
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import second_stage_design, with_defined_ratios
from skdid.base._rows import RowEffects
from skdid.base._rule import Layout, Regressor, Rule
from skdid.base._status import TREATED


@dataclass(frozen=True)
class _Request:
    rule: Rule
    as_numbers: Mapping[Column, bool]

    def rows(self, block: Block) -> RowEffects:
        def read_columns() -> ColumnReader:
            return ColumnReader(Table(block.imputation.to_frame()), as_numbers=self.as_numbers)

        return replace(block.rows, read_columns=read_columns)

    def levels(self, block: Block) -> Levels:
        regressors = block.settled(self.rule).regressors(self.rows(block))
        return Levels(
            [pd.Index([]) if regressor.factor is None else regressor.factor.labels for regressor in regressors]
        )


@dataclass(frozen=True)
class Terms:
    """An aggregation rule and its terms in the whole sample, on which all blocks must agree."""

    request: _Request
    layout: Layout
    whole_sample: "WholeSampleWeights"

    @classmethod
    def find(cls, rule: Rule, blocks: Blocks, table: RowEffects) -> "Terms":
        """``table`` (sums by cell) gives terms by timing. Other terms take a pass, and text columns another."""
        request = _Request(rule, _how_to_read_text(rule, blocks))
        regressors = rule.regressors(table) if rule.by_timing else _with_all_levels(request, blocks)
        layout = rule.layout(regressors, table.cells)
        if rule.by_timing:
            layout = with_defined_ratios(rule, layout, second_stage_design(rule, regressors, layout, table).gram)
        return cls(request, layout, WholeSampleWeights.of(rule, table))

    @property
    def rule(self) -> Rule:
        return self.request.rule

    def stage(self, block: Block) -> SecondStage:
        rows = self.request.rows(block)
        return second_stage_design(self.rule, block.settled(self.rule).regressors(rows), self.layout, rows)


@dataclass(frozen=True)
class WholeSampleWeights:
    """The facts about the whole sample that a block needs to compute its clusters' weights."""

    counts_size: bool
    multipliers: Floats

    @classmethod
    def of(cls, rule: Rule, table: RowEffects) -> "WholeSampleWeights":
        weights = times(table.weights, sizes(table) if (is_sized := counts_size(rule, table)) else None)
        return cls(is_sized, side_multipliers(by_kind_and_period(table.kind, table.timing.period), weights))


@dataclass(frozen=True)
class ClusterWeights:
    """Weights for the effective cluster counts: summed if the clusters are units, else kept by cluster across blocks.

    ``parts`` starts with the weights as treated and as control. Then come two tables by term: one to count clusters
    and one for the effective count. If terms may hold control rows, the same two follow for treated rows alone.
    """

    parts: list[WeightSums] | list[Floats]

    @classmethod
    def of(
        cls, rule: Rule, whole_sample: WholeSampleWeights, stage: SecondStage, gram: StageGram | None, block: Block
    ) -> "ClusterWeights":
        rows, clusters = block.rows, block.influence.clusters
        size = sizes(rows) if whole_sample.counts_size else None
        tables = [
            side_weights(clusters, rows.kind, rows.timing.period, times(rows.weights, size), whole_sample.multipliers)
        ]
        for chosen in [None] if rule.note_on_controls is None else [None, 1.0 * (rows.kind == TREATED)]:
            tables.append(plain := stage.cluster_weights(clusters, chosen))
            is_plain = size is None and stage.is_means
            tables.append(plain if is_plain else stage.cluster_weights(clusters, times(chosen, size), gram))
        return cls(
            list(map(WeightSums.of, tables)) if block.shared.cluster_labels is None else list(map(dense, tables))
        )

    def __add__(self, other: "ClusterWeights") -> "ClusterWeights":
        return ClusterWeights(list(map(operator.add, self.parts, other.parts)))

    def counts(self, rule: Rule, slopes: Bools) -> tuple[Ints, ClusterCounts]:
        """How many clusters have rows in each term, and the effective counts."""
        sides, plain, weighted, *treated = (
            part if isinstance(part, WeightSums) else WeightSums.of(part) for part in self.parts
        )
        if treated:
            plain, weighted = treated[0].or_else(plain), treated[1].or_else(weighted)
        return plain.count, ClusterCounts.of(rule, sides, weighted, slopes)


def _how_to_read_text(rule: Rule, blocks: Blocks) -> dict[Column, bool]:
    if not rule.covariates:
        return {}
    header = blocks.empty.rows.columns.header
    if not (text := [name for name in map(header.resolve, rule.covariates) if not is_typed(header.column(name))]):
        return {}
    texts = blocks.total(lambda block: Texts.of(text, block.rows.columns.table), "Reading text")
    return {name: content.holds_numbers for name, content in texts.contents.items()}


def _with_all_levels(request: _Request, blocks: Blocks) -> list[Regressor]:
    """The regressors of an empty block, with the factor levels found in all blocks."""
    regressors = blocks.empty.settled(request.rule).regressors(request.rows(blocks.empty))
    if all(regressor.factor is None for regressor in regressors):
        return regressors
    return [
        regressor
        if regressor.factor is None
        else replace(regressor, factor=Factor(regressor.factor.codes, in_order(labels)))
        for regressor, labels in zip(regressors, blocks.total(request.levels, "Finding the terms").labels, strict=True)
    ]
