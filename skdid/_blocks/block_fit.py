"""A first stage fitted in blocks, its aggregations, and its clusters."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from skdid._blocks.aggregate import Terms
from skdid._blocks.block import Block, Blocks
from skdid._blocks.solving import solved
from skdid._blocks.sums import ResidualSums
from skdid._blocks.timing_scores import fits_in_memory
from skdid._inference.clusters import Clustering
from skdid._linear.second_stage import StageGram
from skdid._messages import CONTROL_CHECK, is_silenced, repeating
from skdid._panel.factor import Factor
from skdid._types import Additive, Floats
from skdid.base._aggregation import Aggregation, TermSums, aggregate, estimate, with_defined_ratios
from skdid.base._model import ImputerFit, Model
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule, with_note
from skdid.base._status import RowCounts, describe_sample
from skdid.exceptions import ConvergenceError, NotIdentifiedError

TaskMaker: TypeAlias = Callable[[Terms, Blocks], Callable[[Block], Any]]
"""Builds the function that a variance sums over the blocks in its first pass."""

_SAMPLE_ROWS, _SAMPLE_UNITS = 250_000, 2_000
"""The check on the control rows samples about this many rows, in whole units if that gives at least this many units."""


@dataclass(frozen=True)
class _BlockAggregation(Aggregation):
    """An aggregation in blocks: ``rows`` holds the fit's sums by cell, and ``stage`` has columns but no rows."""

    blocks: Blocks
    terms: Terms
    sums: "_AggregationSums"

    @property
    def gram(self) -> StageGram:
        return self.sums.terms.gram


@dataclass(frozen=True)
class _AggregationSums(Additive):
    """One pass gives the estimates, and with them what the variance and the check on the control rows need."""

    terms: TermSums
    for_variance: Any
    sample: list[pd.DataFrame]

    @classmethod
    def of(
        cls, terms: Terms, for_variance: Callable[[Block], Any] | None, shares: Floats | None, block: Block
    ) -> "_AggregationSums":
        sums = TermSums.of(terms.rule, terms.stage(block), block.rows)
        return cls(
            sums,
            0 if for_variance is None else for_variance(block),
            [] if shares is None else [_sample(block, *shares)],
        )


def _sample(block: Block, share_of_units: float, share_of_rows: float) -> pd.DataFrame:
    unit, generator = block.panel.unit, np.random.default_rng(len(block.frame))
    rows = np.flatnonzero((generator.random(unit.size) < share_of_units)[unit.codes])
    return block.frame.take(rows[generator.random(len(rows)) < share_of_rows])


class BlockFit(ImputerFit):
    """Fits the model of an unfitted ``imputer`` to the ``blocks``, and sums their effects by cell."""

    def __init__(self, imputer: Model, blocks: Blocks, for_variance: TaskMaker | None, with_scores: bool) -> None:
        self._imputer, self._unsolved, self._for_variance = imputer, blocks, for_variance
        blocks, controlled_periods = solved(blocks)
        task = partial(ResidualSums.of, controlled_periods, with_scores and fits_in_memory(blocks.empty))
        self.sums = blocks.total(task, "Summing the effects")
        self.sums.row_counts.report()
        self.table = replace(self.sums.cells.as_rows(blocks.empty.rows.timing), is_nonlinear=blocks.shared.is_poisson)
        self.blocks = blocks.sharing(cells=self.table.cells)
        self.predictor, self.is_weighted = blocks.empty.predictor, blocks.shared.roles.weights is not None

    def without(self, cluster: Hashable) -> Self:
        refit = copy.copy(self)
        blocks = self._unsolved.sharing(left_out=cluster, before_leaving_out=self.blocks.shared)
        BlockFit.__init__(refit, self._imputer, blocks, for_variance=None, with_scores=False)
        return refit

    @abstractmethod
    def blocks_for(self, rule: Rule) -> Blocks:
        """The blocks, with any further columns that the rule reads."""

    @abstractmethod
    def stacked(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        """Concatenate rows from several blocks."""

    @property
    def timed_effects(self) -> RowEffects:
        return self.table

    @property
    def row_counts(self) -> RowCounts:
        return self.sums.row_counts

    def describe_sample(self) -> str:
        return describe_sample(self.row_counts, self.sums.used, self.blocks.empty.panel)

    def aggregate(self, rule: Rule) -> Aggregation:
        if rule.by_timing:
            return aggregate(rule, self.table)
        blocks = self.blocks_for(rule)
        terms = Terms.find(rule, blocks, self.table)
        sums = self._sums(terms, blocks)
        if (defined := with_defined_ratios(rule, terms.layout, sums.terms.gram)) is not terms.layout:
            sums = self._sums(terms := replace(terms, layout=defined), blocks)
        estimates = estimate(rule, terms.layout, sums.terms, self.table.cells)
        return _BlockAggregation(rule, self.table, terms.stage(blocks.empty), estimates, blocks, terms, sums)

    def _sums(self, terms: Terms, blocks: Blocks) -> _AggregationSums:
        for_variance = None if self._for_variance is None else self._for_variance(terms, blocks)
        shares = self._sample_shares() if terms.rule.columns and not is_silenced(CONTROL_CHECK) else None
        return blocks.total(partial(_AggregationSums.of, terms, for_variance, shares), "Averaging the effects")

    def sums_for(self, aggregation: Aggregation, make_task: TaskMaker) -> tuple[Blocks, Terms, Any]:
        """The sums of a variance's first pass, reused if they were taken together with the estimates."""
        if isinstance(aggregation, _BlockAggregation):
            blocks, terms = aggregation.blocks, aggregation.terms
            if make_task == self._for_variance:
                return blocks, terms, aggregation.sums.for_variance
        else:
            blocks, terms = self.blocks, Terms.find(aggregation.rule, self.blocks, self.table)
        return blocks, terms, blocks.total(make_task(terms, blocks), "Summing for standard errors")

    def _sample_shares(self) -> Floats:
        share = _SAMPLE_ROWS / self.row_counts.counts.sum()
        of_units = min(max(share, _SAMPLE_UNITS / self.sums.used.n_units), 1.0)
        return np.array([of_units, share / of_units])

    def checked(
        self, aggregation: Aggregation, clusters: Factor | None, parameters: Mapping[str, object]
    ) -> Aggregation:
        """Check the control rows. That takes quantiles and many sums, so it runs in memory, on a sample if need be."""
        if not isinstance(aggregation, _BlockAggregation) or not aggregation.sums.sample:
            return aggregation
        sample = Block(aggregation.blocks.shared, self.stacked(aggregation.sums.sample))
        try:
            with repeating():
                fit = self._imputer.__skdid_learn__(sample.panel)
                in_sample = replace(aggregation, rows=fit.aggregate(aggregation.rule).rows)
        except (NotIdentifiedError, ConvergenceError):
            note = "The check on the control rows did not run, as the sample that it reads cannot be fitted."
            return replace(aggregation, estimates=with_note(aggregation.estimates, note))
        return replace(aggregation, estimates=fit.checked(in_sample, sample.clusters, parameters).estimates)


@dataclass(frozen=True)
class BlockClusters(Clustering):
    @classmethod
    def of(cls, fit: BlockFit) -> Self:
        shared = fit.blocks.shared
        if shared.cluster_labels is None:
            return cls(shared.roles.unit, fit.sums.used.n_units)
        return cls(shared.roles.cluster, int(fit.sums.used_clusters.sum()))

    def advice(self, fewest: float) -> str:
        if fewest > 2:
            return "Use inference='jackknife'."
        return "Placebos need rows in memory: call X.compute() first, and inference='auto' takes them where they serve."
