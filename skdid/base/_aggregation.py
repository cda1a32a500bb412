"""From rows and a rule to estimates, and from those to the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._effects.effects import Effects
from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, Estimates, Uncertainty
from skdid._linear.columns import CodedColumns
from skdid._linear.columns import sums as column_sums
from skdid._linear.second_stage import SecondStage, StageGram
from skdid._messages import listing, warn
from skdid._two_stage import second_stage
from skdid._types import Floats
from skdid.base._result import to_effects
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Layout, Regressor, Rule, with_note
from skdid.base._status import CONTROL
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError, TooLargeError

MAX_REGRESSORS = 3_000


@dataclass(frozen=True)
class Aggregation:
    """A second stage and its result."""

    rule: Rule
    rows: RowEffects
    stage: SecondStage
    estimates: Estimates
    """Differences or ratios, whatever their ``scale``. Inference works on these, and ``effects`` restates both."""

    @property
    def centre(self) -> Floats:
        return self.estimates.centre

    @property
    def gram(self) -> StageGram:
        return self.stage.gram

    def effects(self, uncertainty: Uncertainty | None = None) -> Effects:
        return to_effects(self.estimates, uncertainty, self.rows, self.gram)


@dataclass(frozen=True)
class TermSums:
    gram: StageGram
    totals: Floats
    reaches_controls: bool
    n_controls: Floats
    """The control rows in each term, for a rule that tells samples apart."""

    @classmethod
    def of(cls, rule: Rule, stage: SecondStage, rows: RowEffects) -> "TermSums":
        reaches = rule.note_on_controls is not None and bool((stage.members() & (rows.kind == CONTROL)).any())
        n_controls = (
            column_sums(stage.columns, (rows.kind == CONTROL) * 1.0)[stage.keep] if rule.tells_samples else np.empty(0)
        )
        return cls(stage.gram, stage.totals(rows.effect), reaches, n_controls)

    def __add__(self, other: "TermSums") -> "TermSums":
        reaches = self.reaches_controls or other.reaches_controls
        return TermSums(self.gram + other.gram, self.totals + other.totals, reaches, self.n_controls + other.n_controls)


def aggregate(rule: Rule, rows: RowEffects) -> Aggregation:
    rule = rule.settle(rows)
    regressors = rule.regressors(rows)
    layout = rule.layout(regressors, rows.cells)
    stage = second_stage_design(rule, regressors, layout, rows)
    if (defined := with_defined_ratios(rule, layout, stage.gram)) is not layout:
        layout, stage = defined, second_stage_design(rule, regressors, defined, rows)
    return Aggregation(rule, rows, stage, estimate(rule, layout, TermSums.of(rule, stage, rows), rows.cells))


def with_defined_ratios(rule: Rule, layout: Layout, gram: StageGram) -> Layout:
    """The layout without the terms whose Y(0) is zero throughout, as it can be with rare counts, if others are left."""
    if not rule.is_ratio or rule.cumulative or (defined := gram.matrix != 0).all() or not defined.any():
        return layout
    note = (
        f"Y(0) is zero in every row of {listing(layout.terms[~defined])}, so there is no ratio, and the result leaves "
        "that out. With scale='difference' it has every term."
    )
    warn(note, DroppedRowsWarning, topic="ratios")
    (levels,) = layout.levels
    assert levels is not None
    return replace(layout, levels=[levels[defined]], terms=layout.terms[defined], notes=(note,))


def second_stage_design(rule: Rule, regressors: Sequence[Regressor], layout: Layout, rows: RowEffects) -> SecondStage:
    is_means = len(regressors) == 1 and regressors[0].values is None
    if not is_means and len(layout.terms) > MAX_REGRESSORS:
        raise TooLargeError(
            f"A second stage of {len(layout.terms):,} regressors is past the limit of {MAX_REGRESSORS:,}. For a mean "
            "in each level, use one factor alone, as GroupAggregator does; that has no limit."
        )
    columns = []
    for regressor, levels in zip(regressors, layout.levels, strict=True):
        if regressor.factor is None:
            columns.append(CodedColumns(None, 1, regressor.values))
        else:
            factor = regressor.factor.recode(levels)
            columns.append(CodedColumns(factor.codes, factor.size, regressor.values))
    # A factor's last column collects the rows that have none of its levels.
    reported = np.concatenate([np.arange(size) < size - (codes is not None) for codes, size, _ in columns])
    keep = slice(len(layout.terms)) if len(columns) == 1 else np.flatnonzero(reported)
    baseline = rows.y0 if rule.is_ratio else None
    return SecondStage(columns, keep, rows.weights, len(rows.effect), baseline, rows.copies, rule.cumulative)


def estimate(rule: Rule, layout: Layout, sums: TermSums, cells: TimingCells) -> Estimates:
    if len(redundant := sums.gram.redundant()):
        raise NotIdentifiedError(
            f"These second-stage regressors are collinear, or zero on every identified row: "
            f"{listing(layout.terms[redundant])}. Drop or centre one of them."
        )
    if rule.is_ratio and (lacking := sums.gram.cover(sums.gram.matrix) <= 0).any():
        raise NotIdentifiedError(
            f"scale={rule.scale!r} needs a positive mean Y(0) in every term, and these have none: "
            f"{listing(layout.terms[lacking])}. Use scale='difference'."
        )
    null = 1.0 if rule.is_ratio else 0.0
    values = pd.Series(null + second_stage(sums.gram, sums.totals), index=layout.terms)
    counts = sums.gram.cover(sums.gram.counts)
    estimates = Estimates(values, counts, rule.kind, null=null, omitted=layout.omitted, scale=rule.scale)
    estimates = replace(estimates, cumulative=rule.cumulative, names=cells.timing.names)
    for note in (*cells.timing.guesses, *layout.notes):
        estimates = with_note(estimates, note)
    if sums.reaches_controls and rule.note_on_controls is not None:
        estimates = with_note(estimates, rule.note_on_controls)
    if rule.tells_samples:
        samples = np.select(
            [sums.n_controls == 0, sums.n_controls < estimates.n_obs], [OUT_OF_SAMPLE, MIXED], IN_SAMPLE
        )
        estimates = replace(estimates, leads=tuple(samples.tolist()))
    return rule.describe(estimates, cells)
