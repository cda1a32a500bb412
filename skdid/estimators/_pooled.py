"""Regressions that pool cohorts: one coefficient overall, or one per event time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skdid._aggregators.att import Overall
from skdid._aggregators.dynamic import EventTimes
from skdid._effects.records import Uncertainty
from skdid._engine.basis import Design
from skdid._inference.cell_regression import CellRegression
from skdid._panel.factor import Factor
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule
from skdid.base._status import kinds
from skdid.estimators._absorbed import absorbed_notes
from skdid.estimators._base import EstimatorFit, effect_rows
from skdid.estimators._limits import check_rank
from skdid.estimators._saturated import cell_factor
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True)
class Stack:
    """The rows of a regression: panel rows, each perhaps several times."""

    design: Design
    source: Ints
    weights: Floats
    own: Bools
    """Rows that stand for their own cohort, and not as another's control."""
    clusters: Factor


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
        """The grid's cells that have no coefficient in an event study."""
        return self.panel.grid.lag == -1

    def _not_identified(self, dynamic: bool) -> str:
        return (
            f"The {'event-time coefficients are' if dynamic else 'treatment is'} collinear with the fixed effects and "
            "covariates, so no effect is identified. Controls must be observed before and after adoption."
        )

    def aggregate(self, rule: Rule) -> Aggregation:
        if not isinstance(rule, Overall | EventTimes) or rule.balanced:
            raise InputError(
                f"{self.name} pools the cohorts, so it has an overall effect and an event study but cannot "
                f"serve {rule.aggregator!r}. Use SunAbraham or DiDRegressor."
            )
        panel, stack = self.panel, self.stack
        enters, usable = stack.own & (stack.weights > 0), np.zeros(len(panel), dtype=bool)
        usable[stack.source[enters]] = True
        by_event_time = isinstance(rule, EventTimes) or self.averages_event_study or rule.horizon is not None
        keys, reference, in_cell = np.zeros(len(panel), dtype=np.intp), np.zeros(len(panel), dtype=bool), panel.treated
        if by_event_time:
            # Bins and cumulative terms average the coefficients. Only pooled ends change the regression.
            times, omitted = panel.grid.event_time, self._references()
            if isinstance(rule, EventTimes) and rule.pools_ends:
                times = times.clip(rule.low, rule.high)
                omitted = np.isin(times, times[omitted])
            keys, reference = panel.within(np.unique(times, return_inverse=True)[1]), panel.within(omitted) & usable
            in_cell = (panel.treated | panel.within(times < 0)) & ~reference
        cells = cell_factor(keys[stack.source], in_cell[stack.source] & enters)
        remedy = "Use coarser periods or effects, or pool the ends of a window with bin_endpoints=True."
        check_rank(Design([*stack.design.factors, cells]), stack.weights, remedy)
        regression = CellRegression(stack.design, cells, panel.y[stack.source], stack.weights, stack.clusters)
        if regression.flaws.any():
            raise NotIdentifiedError(self._not_identified(by_event_time))
        effect = np.zeros(len(panel))
        effect[stack.source[regression.places]] = regression.effect[regression.places]
        rows = effect_rows(panel, effect, kinds(usable, ~in_cell, panel.treated), reference, panel.weights)
        plain = self.aggregate_cells(rule, rows)
        notes = plain.estimates.notes + absorbed_notes(panel, self.covariates, regression, stack.source)
        return _Pooled(rule, rows, plain.stage, replace(plain.estimates, notes=notes), regression)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        assert isinstance(aggregation, _Pooled)
        regression = aggregation.regression
        scores = regression.effect_scores(aggregation.stage, self.stack.source)
        n_parameters = regression.n_parameters(self.counts_nested_effects)
        factor = regression.small_sample_factor(self.clusters.count, n_parameters)
        return self.clusters.from_scores(scores, self.clusters.behind(aggregation), "regression", factor)
