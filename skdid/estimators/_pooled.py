"""Regressions that pool cohorts: one coefficient overall, or one per event time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from skdid._aggregators.att import Overall
from skdid._aggregators.dynamic import EventTimes
from skdid._effects.records import Uncertainty
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._linear.basis import Design, DesignFactor
from skdid._panel.cohort_table import CohortTable
from skdid._panel.factor import Factor
from skdid._types import Bools, Column, Floats, Ints, Scalar
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule
from skdid.base._status import kinds
from skdid.estimators._base import EstimatorFit, check_rank, effect_rows
from skdid.estimators._left_out import absorbed_notes, note_on_undated
from skdid.estimators._saturated import cell_factor
from skdid.estimators._table_regression import TableRegression
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True)
class Stack:
    """The rows of a regression. ``source`` maps them to panel rows, which may repeat."""

    design: Design
    source: Ints
    weights: Floats
    in_cohort: Bools
    """False for rows that serve as controls in another cohort's stack."""
    clusters: Factor
    table: CohortTable | None = None
    """If given, each row represents a whole cohort-period cell of this table."""

    def regress(self, cells: DesignFactor, y: Floats, all_clusters: Factor) -> CellRegression:
        if self.table is None:
            return CellRegression(self.design, cells, y[self.source], self.weights, self.clusters)
        return TableRegression(self.table, self.source, self.design, cells, self.weights, all_clusters)

    def with_indicator(self, rows: Bools) -> "Stack":
        """Add an indicator of the given panel rows to the design."""
        indicator = DesignFactor(rows[self.source].astype(np.intp), 2)
        return replace(self, design=Design([*self.design.factors, indicator], self.design.covariates))

    def on_panel(self, positions: Ints | Bools, values: NDArray[Scalar], n_rows: int) -> NDArray[Scalar]:
        """Copy ``values[positions]`` from the stack to the panel's rows. Other rows get zero."""
        placed = np.zeros(n_rows, dtype=values.dtype)
        placed[self.source[positions]] = values[positions]
        return placed if self.table is None else self.table.spread(placed[self.table.rows])


@dataclass(frozen=True)
class _Pooled(Aggregation):
    regression: CellRegression


class PooledFit(EstimatorFit):
    """Each aggregation is a regression of its own, on the ``stack`` that a subclass sets."""

    stack: Stack
    covariates: Sequence[Column]
    counts_nested_effects = False
    averages_event_study = False

    def _references(self) -> Bools:
        """The cohort-period cells that an event study omits as its reference."""
        return self.panel.grid.lag == -1

    def _undated(self) -> Bools:
        """Rows of always-treated units, which stay in an event study but have no event time."""
        return np.zeros(len(self.panel), dtype=bool)

    def _not_identified(self, dynamic: bool) -> str:
        return (
            f"The {'event-time coefficients are' if dynamic else 'treatment is'} collinear with the fixed effects and "
            "covariates, so no effect is identified. Controls must be observed before and after adoption."
        )

    def aggregate(self, rule: Rule) -> Aggregation:
        if not isinstance(rule, Overall | EventTimes) or rule.balanced:
            raise InputError(
                f"{self.name} pools the cohorts, so it has an overall effect and an event study but cannot "
                f"serve {rule.aggregator!r}. Use DiDRegressor, which has an effect for every row."
            )
        panel, stack = self.panel, self.stack
        enters = stack.in_cohort & (stack.weights > 0)
        usable = stack.on_panel(enters, enters, len(panel))
        by_event_time = isinstance(rule, EventTimes) or self.averages_event_study or rule.horizon is not None
        keys, reference, treated = np.zeros_like(panel.grid.cohort), np.zeros(len(panel), dtype=bool), panel.treated
        in_cell, notes = treated, tuple[str, ...]()
        if by_event_time:
            # Bins and cumulative terms average the coefficients. Only pooled ends change the regression.
            times, omitted = panel.grid.event_time, self._references()
            if isinstance(rule, EventTimes) and rule.pools_ends:
                times = times.clip(rule.low, rule.high)
                omitted = np.isin(times, times[omitted])
            keys, reference = np.unique(times, return_inverse=True)[1], panel.within(omitted) & usable
            if (undated := self._undated() & treated & usable).any():
                treated, stack = treated & ~undated, stack.with_indicator(undated)
                notes = (f"{note_on_undated(panel, undated, treated & usable)} They serve as controls.",)
            in_cell = (treated | panel.within(times < 0)) & ~reference
        cells = cell_factor(keys[panel.grid.codes[stack.source]], in_cell[stack.source] & enters)
        remedy = "Use coarser periods or effects" + ", or a window with bin_endpoints=True" * by_event_time + "."
        check_rank(Design([*stack.design.factors, cells]), stack.weights, remedy)
        regression = stack.regress(cells, panel.y, self.all_clusters)
        if regression.reason_codes.any():
            raise NotIdentifiedError(self._not_identified(by_event_time))
        effect = stack.on_panel(regression.cell_rows, regression.effect, len(panel))
        rows = effect_rows(panel, effect, kinds(usable, ~in_cell, treated), reference, panel.weights)
        plain = self.aggregate_cells(rule, rows)
        notes += plain.estimates.notes + absorbed_notes(panel, self.covariates, regression, stack.source)
        return _Pooled(rule, rows, plain.stage, replace(plain.estimates, notes=notes), regression)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        assert isinstance(aggregation, _Pooled)
        regression = aggregation.regression
        scores = regression.effect_scores(aggregation.stage, self.stack.source)
        n_parameters = regression.n_parameters(self.counts_nested_effects)
        factor = regression.small_sample_factor(self.clusters.count, n_parameters)
        return self.clusters.from_scores(scores, self.clusters.clusters_per_term(aggregation), "regression", factor)
