"""Running the second stage for an aggregation rule, and turning its estimates into ``Effects``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._effects.effects import Effects
from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, REFERENCE, Estimates, Uncertainty
from skdid._limits import MAX_REGRESSORS
from skdid._linear.columns import CodedColumns
from skdid._linear.columns import sums as column_sums
from skdid._linear.second_stage import SecondStage, StageGram
from skdid._messages import listing, warn
from skdid._two_stage import second_stage
from skdid._types import Additive, Bools, Floats
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Layout, Regressor, Rule, with_note
from skdid.base._status import CONTROL, TREATED
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError, SpecificationWarning, TooLargeError


@dataclass(frozen=True)
class Aggregation:
    rule: Rule
    rows: RowEffects
    stage: SecondStage
    estimates: Estimates
    """Always differences or ratios. ``effects`` converts them to totals or percentages after inference."""

    @property
    def centre(self) -> Floats:
        return self.estimates.centre

    @property
    def gram(self) -> StageGram:
        return self.stage.gram

    def effects(self, uncertainty: Uncertainty | None = None) -> Effects:
        return to_effects(self.estimates, uncertainty, self.rows, self.gram)


@dataclass(frozen=True)
class TermSums(Additive):
    gram: StageGram
    totals: Floats
    n_in_terms: int
    """The number of control rows in any term; 0 unless the rule has a ``note_on_controls``."""
    n_controls: Floats
    """The number of control rows in each term; empty unless the rule has ``labels_leads``."""

    @classmethod
    def of(cls, rule: Rule, stage: SecondStage, rows: RowEffects) -> "TermSums":
        in_terms = 0 if rule.note_on_controls is None else int((stage.members() & (rows.kind == CONTROL)).sum())
        n_controls = (
            column_sums(stage.columns, (rows.kind == CONTROL) * 1.0)[stage.keep] if rule.labels_leads else np.empty(0)
        )
        return cls(stage.gram, stage.totals(rows.effect), in_terms, n_controls)


def aggregate(rule: Rule, rows: RowEffects) -> Aggregation:
    rule = rule.settle(rows)
    regressors = rule.regressors(rows)
    layout = rule.layout(regressors, rows.cells)
    stage = second_stage_design(rule, regressors, layout, rows)
    if (defined := with_defined_ratios(rule, layout, stage.gram)) is not layout:
        layout, stage = defined, second_stage_design(rule, regressors, defined, rows)
    return Aggregation(rule, rows, stage, estimate(rule, layout, TermSums.of(rule, stage, rows), rows.cells))


def with_defined_ratios(rule: Rule, layout: Layout, gram: StageGram) -> Layout:
    """Drop ratio terms whose Y(0) is zero in every row, as happens with rare counts, unless no term would remain."""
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
    if rule.is_ratio and (lacking := sums.gram.cumulate(sums.gram.matrix) <= 0).any():
        raise NotIdentifiedError(
            f"scale={rule.scale!r} needs a positive mean Y(0) in every term, and these have none: "
            f"{listing(layout.terms[lacking])}. Use scale='difference'."
        )
    null = 1.0 if rule.is_ratio else 0.0
    values = pd.Series(null + second_stage(sums.gram, sums.totals), index=layout.terms)
    counts = sums.gram.cumulate(sums.gram.counts)
    estimates = Estimates(values, counts, rule.kind, null=null, omitted=layout.omitted, scale=rule.scale)
    estimates = replace(estimates, cumulative=rule.cumulative, names=cells.timing.names)
    for note in (*cells.timing.guesses, *layout.notes):
        estimates = with_note(estimates, note)
    if sums.n_in_terms and rule.note_on_controls is not None:
        estimates = with_note(estimates, rule.note_on_controls)
    if rule.labels_leads:
        samples = np.select(
            [sums.n_controls == 0, sums.n_controls < estimates.n_obs], [OUT_OF_SAMPLE, MIXED], IN_SAMPLE
        )
        estimates = replace(estimates, leads=tuple(samples.tolist()))
    return rule.describe(estimates, cells)


def to_effects(estimates: Estimates, uncertainty: Uncertainty | None, rows: RowEffects, gram: StageGram) -> Effects:
    terms = estimates.values.index
    estimates, uncertainty = mark_exact_leads(estimates, uncertainty, rows)
    if rows.forecast_share and estimates.kind == "dynamic":
        estimates = _with_forecast_leads(estimates, rows.forecast_share)
    if estimates.scale not in ("percent", "total"):
        return Effects(estimates, uncertainty)
    # A total refers to the observed rows, so its sum of weights is the same in every resample.
    weight_sum = gram.cumulate(gram.matrix)[terms.isin(estimates.values.index)]
    factor = weight_sum if estimates.scale == "total" else np.full(len(weight_sum), 100.0)
    if uncertainty is not None:
        draws = None if uncertainty.draws is None else (uncertainty.draws - estimates.null) * factor
        uncertainty = replace(uncertainty, root=uncertainty.root * factor, draws=draws)
    return Effects(replace(estimates, values=(estimates.values - estimates.null) * factor, null=0.0), uncertainty)


def _with_forecast_leads(estimates: Estimates, share: float) -> Estimates:
    if not (is_fitted := np.isin(estimates.leads, [IN_SAMPLE, MIXED])).any():
        return estimates
    leads = np.where(is_fitted, OUT_OF_SAMPLE if share == 1 else MIXED, estimates.leads)
    note = (
        f"Leads in control periods are{'' if share == 1 else f', for {share:.0%} of Y(0),'} errors of forecasts one "
        "period ahead. A unit's first period is predicted from its second, so those two errors mirror each other."
    )
    return with_note(replace(estimates, leads=tuple(leads.tolist())), note)


def mark_exact_leads(
    estimates: Estimates, uncertainty: Uncertainty | None, rows: RowEffects
) -> tuple[Estimates, Uncertainty | None]:
    """Label the leads that are zero by construction as references or, in triple differences, withhold them."""
    if IN_SAMPLE not in estimates.leads:
        return estimates, uncertainty
    largest_outcome, largest_effect = rows.magnitudes()
    rounding = 1e-11 if estimates.null else 3e-14 * largest_outcome + 1e-11 * largest_effect
    exact = (np.array(estimates.leads) == IN_SAMPLE) & (np.abs(estimates.centre) <= rounding)
    if uncertainty is not None:
        exact[exact] = ~(np.abs(uncertainty.root[:, exact]) > rounding).any(axis=0)
    if not exact.any():
        return estimates, uncertainty
    if largest_effect > 1e-9 * largest_outcome and _treats_part_of_a_cohort(rows.cells):
        return _withheld(estimates, uncertainty, exact)
    if uncertainty is not None:
        draws = None if uncertainty.draws is None else np.where(exact, estimates.null, uncertainty.draws)
        uncertainty = replace(uncertainty, root=np.where(exact, 0.0, uncertainty.root), draws=draws)
    leads = tuple(REFERENCE if zero else kind for zero, kind in zip(exact, estimates.leads, strict=True))
    return (replace(estimates, values=estimates.values.mask(exact, estimates.null), leads=leads), uncertainty)


def _treats_part_of_a_cohort(cells: TimingCells) -> bool:
    """Whether a cohort has control rows in its very first treated period, as in triple differences."""
    at_start = (cells.count > 0) & (cells.timing.grid.lag[cells.grid_cell] == 0)
    treated, control = (cells.grid_cell[at_start & (cells.kind == kind)] for kind in (TREATED, CONTROL))
    return bool(np.isin(treated, control).any())


def _withheld(
    estimates: Estimates, uncertainty: Uncertainty | None, exact: Bools
) -> tuple[Estimates, Uncertainty | None]:
    note = (
        f"The leads {listing(estimates.values.index[exact])} are withheld. Each averages the rows of a unit that are "
        "later treated with those that never are, and the fixed effects make that mean zero whatever the data. For "
        "real leads, pass as unit= a column for the level at which treatment starts, such as state and group "
        "together, and keep the state as cluster=."
    )
    if exact.all():
        raise NotIdentifiedError(note)
    warn(note, SpecificationWarning, topic="leads")
    return (with_note(estimates.only(~exact), note), None if uncertainty is None else uncertainty.only(~exact))
