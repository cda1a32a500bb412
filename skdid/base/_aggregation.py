"""From rows and a rule to estimates, and from those to the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._effects.effects import Effects
from skdid._effects.records import IN_SAMPLE, REFERENCE, Estimates, Uncertainty
from skdid._engine.columns import CodedColumns
from skdid._engine.second_stage import SecondStage, StageGram
from skdid._messages import listing
from skdid._types import Floats
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Layout, Regressor, Rule, with_note
from skdid.base._status import CONTROL
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class Aggregation:
    """A second stage and its result."""

    rule: Rule
    rows: RowEffects
    stage: SecondStage
    estimates: Estimates

    @property
    def centre(self) -> Floats:
        return self.estimates.centre

    def effects(self, uncertainty: Uncertainty | None = None) -> Effects:
        return to_effects(self.estimates, uncertainty, self.rows)


@dataclass(frozen=True)
class TermSums:
    gram: StageGram
    totals: Floats
    reaches_controls: bool

    @classmethod
    def of(cls, rule: Rule, stage: SecondStage, rows: RowEffects) -> "TermSums":
        reaches = rule.note_on_controls is not None and bool((stage.members() & (rows.kind == CONTROL)).any())
        return cls(stage.gram, stage.totals(rows.effect), reaches)

    def __add__(self, other: "TermSums") -> "TermSums":
        reaches = self.reaches_controls or other.reaches_controls
        return TermSums(self.gram + other.gram, self.totals + other.totals, reaches)


def aggregate(rule: Rule, rows: RowEffects) -> Aggregation:
    rule = rule.settle(rows)
    regressors = rule.regressors(rows)
    layout = rule.layout(regressors, rows.cells)
    stage = second_stage(rule, regressors, layout, rows)
    return Aggregation(rule, rows, stage, estimate(rule, layout, TermSums.of(rule, stage, rows), rows.cells))


def second_stage(rule: Rule, regressors: Sequence[Regressor], layout: Layout, rows: RowEffects) -> SecondStage:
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
    return SecondStage(columns, keep, rows.weights, len(rows.effect), rows.y0 if rule.is_ratio else None, rows.copies)


def estimate(rule: Rule, layout: Layout, sums: TermSums, cells: TimingCells) -> Estimates:
    if len(redundant := sums.gram.redundant()):
        raise NotIdentifiedError(
            f"These second-stage regressors are collinear, or zero on every identified row: "
            f"{listing(layout.terms[redundant])}. Drop or centre one of them."
        )
    if rule.is_ratio and (sums.gram.matrix <= 0).any():
        raise NotIdentifiedError("scale='ratio' needs a positive mean Y(0) in every term. Use scale='difference'.")
    null = 1.0 if rule.is_ratio else 0.0
    values = pd.Series(null + sums.gram.unweight(sums.totals.copy()), index=layout.terms)
    estimates = Estimates(values, sums.gram.counts, rule.kind, null=null, omitted=layout.omitted, scale=rule.scale)
    if rule.is_ratio:
        estimates = with_note(estimates, "Terms are ratios of mean y to mean Y(0); 1 is no effect.")
    if sums.reaches_controls and rule.note_on_controls is not None:
        estimates = with_note(estimates, rule.note_on_controls)
    return rule.describe(estimates, cells)


def to_effects(estimates: Estimates, uncertainty: Uncertainty | None, rows: RowEffects) -> Effects:
    """The result, in which a lead that the first stage fits exactly shows as the reference."""
    if IN_SAMPLE not in estimates.leads:
        return Effects(estimates, uncertainty)
    largest_outcome, largest_effect = rows.magnitudes()
    rounding = 1e-11 if estimates.null else 3e-14 * largest_outcome + 1e-11 * largest_effect
    exact = (np.array(estimates.leads) == IN_SAMPLE) & (np.abs(estimates.centre) <= rounding)
    if uncertainty is not None:
        exact[exact] = ~(np.abs(uncertainty.root[:, exact]) > rounding).any(axis=0)
    if not exact.any():
        return Effects(estimates, uncertainty)
    if uncertainty is not None:
        draws = None if uncertainty.draws is None else np.where(exact, estimates.null, uncertainty.draws)
        uncertainty = replace(uncertainty, root=np.where(exact, 0.0, uncertainty.root), draws=draws)
    leads = tuple(REFERENCE if zero else kind for zero, kind in zip(exact, estimates.leads, strict=True))
    return Effects(replace(estimates, values=estimates.values.mask(exact, estimates.null), leads=leads), uncertainty)
