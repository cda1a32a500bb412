"""Aggregations that need passes of their own: those that read columns or units, and all those of a long panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skdid._distributed.block import Block, Blocks
from skdid._distributed.sums import Levels
from skdid._effects.records import Estimates
from skdid._engine.columns import dense, triangle
from skdid._engine.scores import LeastSquaresInfluence, two_stage_scores
from skdid._engine.second_stage import SecondStage
from skdid._inference.clusters import prefer_treated
from skdid._panel.factor import Factor, factorize, in_order
from skdid._panel.reader import ColumnReader
from skdid._panel.table import Table
from skdid._panel.values import TextContent, is_typed
from skdid._types import Column, Floats, Ints
from skdid.base._aggregation import TermSums, estimate, second_stage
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
        regressors = self.rule.regressors(self.rows(block))
        return Levels([pd.Index([]) if own.factor is None else own.factor.labels for own in regressors])

    def stage(self, layout: Layout, block: Block) -> SecondStage:
        rows = self.rows(block)
        return second_stage(self.rule, self.rule.regressors(rows), layout, rows)


@dataclass(frozen=True)
class _Contents:
    by_column: Mapping[Column, TextContent]

    @classmethod
    def of(cls, names: list[Column], block: Block) -> "_Contents":
        return cls({name: TextContent.of(factorize(block.rows.columns.table.column(name)).labels) for name in names})

    def __add__(self, other: "_Contents") -> "_Contents":
        return _Contents({name: own + other.by_column[name] for name, own in self.by_column.items()})


@dataclass(frozen=True)
class _StageSums:
    terms: TermSums
    on_effects: Floats
    on_covariates: Floats
    """With ``on_effects``, the parts of ``A'wW`` that all blocks share."""

    @classmethod
    def of(cls, request: _Request, layout: Layout, with_errors: bool, block: Block) -> "_StageSums":
        stage = request.stage(layout, block)
        terms = TermSums.of(request.rule, stage, block.rows)
        if not with_errors:
            return cls(terms, np.empty(0), np.empty(0))
        target = block.influence.target(stage, block.influence.first.rows)
        return cls(terms, dense(target.effects), target.covariates)

    def __add__(self, other: "_StageSums") -> "_StageSums":
        return _StageSums(
            self.terms + other.terms, self.on_effects + other.on_effects, self.on_covariates + other.on_covariates
        )


@dataclass(frozen=True)
class _SharedInfluence:
    """How a block's clusters move Y(0) in all blocks."""

    own: LeastSquaresInfluence
    sums: _StageSums

    def add_to(self, scores: Floats, stage: SecondStage, scale: Floats) -> None:
        target = self.own.target(stage, self.own.first.rows)
        target = target._replace(effects=self.sums.on_effects, covariates=self.sums.on_covariates)
        self.own.first.fit.add_sandwich(scores, self.own.moments, target, scale)


@dataclass(frozen=True)
class _Scores:
    """By cluster. For units, which no blocks share, a triangle and counts take their place."""

    root: Floats
    in_terms: Ints
    treated_in_terms: Ints
    is_by_unit: bool

    @classmethod
    def of(cls, request: _Request, layout: Layout, sums: _StageSums, centre: Floats, block: Block) -> "_Scores":
        stage, rows, clusters = request.stage(layout, block), block.rows, block.influence.clusters
        influence, residuals = _SharedInfluence(block.influence, sums), stage.residuals(rows.effect, centre)
        scores = two_stage_scores(influence, stage, clusters, centre, residuals)[:-1]
        everyone = treated = stage.clusters_behind(clusters)
        if request.rule.note_on_controls is not None:
            treated = stage.clusters_behind(clusters, rows.kind == TREATED)
        if block.shared.cluster_labels is None:
            return cls(triangle(scores), everyone.sum(axis=0), treated.sum(axis=0), True)
        return cls(scores, dense(everyone).astype(int), dense(treated).astype(int), False)

    def __add__(self, other: "_Scores") -> "_Scores":
        root = triangle(self.root, other.root) if self.is_by_unit else self.root + other.root
        treated = self.treated_in_terms + other.treated_in_terms
        return _Scores(root, self.in_terms + other.in_terms, treated, self.is_by_unit)

    def behind(self) -> Ints:
        if self.is_by_unit:
            return prefer_treated(self.treated_in_terms, self.in_terms)
        return prefer_treated((self.treated_in_terms > 0).sum(axis=0), (self.in_terms > 0).sum(axis=0))


@dataclass(frozen=True)
class PassAggregation:
    """The estimates take one pass, after one for the terms and one for any text; their scores take another."""

    blocks: Blocks
    request: _Request
    layout: Layout
    sums: _StageSums
    estimates: Estimates

    @classmethod
    def run(cls, rule: Rule, blocks: Blocks, table: RowEffects, with_errors: bool) -> "PassAggregation":
        """``table`` holds the whole sample's sums by cell."""
        request = _Request(rule, _how_to_read_text(rule, blocks))
        regressors = rule.regressors(table) if rule.by_timing else _with_all_levels(request, blocks)
        layout = rule.layout(regressors, table.cells)
        sums = blocks.total(partial(_StageSums.of, request, layout, with_errors))
        return cls(blocks, request, layout, sums, estimate(rule, layout, sums.terms, table.cells))

    def scores(self) -> tuple[Floats, Ints]:
        """A root of the covariance, and the clusters behind each term."""
        scores = self.blocks.total(partial(_Scores.of, self.request, self.layout, self.sums, self.estimates.centre))
        return self.sums.terms.gram.unweight(scores.root), scores.behind()


def _how_to_read_text(rule: Rule, blocks: Blocks) -> dict[Column, bool]:
    if not rule.covariates:
        return {}
    header = blocks.empty.rows.columns.header
    text = [name for name in map(header.resolve, rule.covariates) if not is_typed(header.column(name))]
    contents = blocks.total(partial(_Contents.of, text)).by_column if text else {}
    return {name: content.holds_numbers for name, content in contents.items()}


def _with_all_levels(request: _Request, blocks: Blocks) -> list[Regressor]:
    """The regressors on no rows, with the levels of all blocks."""
    regressors = request.rule.regressors(request.rows(blocks.empty))
    if all(own.factor is None for own in regressors):
        return regressors
    return [
        own if own.factor is None else replace(own, factor=Factor(own.factor.codes, in_order(labels)))
        for own, labels in zip(regressors, blocks.total(request.levels).labels, strict=True)
    ]
