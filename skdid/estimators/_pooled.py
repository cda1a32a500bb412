"""Regressions that pool cohorts: one coefficient overall, or one per event time."""

from dataclasses import dataclass

import numpy as np

from skdid._effects.parts import Uncertainty
from skdid._engine.basis import Design
from skdid._inference.cell_regression import CellRegression
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.averages import ATTAggregator, DynamicAggregator
from skdid._steps.rows import kinds
from skdid._types import Bools, Floats, Ints
from skdid.estimators._base import BaseDiD, effect_rows
from skdid.estimators._saturated import cell_block
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass
class Stack:
    """The rows of a regression: panel rows, each perhaps several times."""

    panel: Panel
    design: Design
    source: Ints
    weights: Floats
    own: Bools
    """Rows that stand for their own cohort, and not as another's control."""
    clusters: Factor


@dataclass
class _Pooled(Aggregation):
    regression: CellRegression


class Pooled(BaseDiD):
    _stack: Stack
    _count_nested = False
    _averages_event_study = False

    def _references(self, panel: Panel) -> Bools:
        """The grid's cells that have no coefficient in an event study."""
        return panel.grid.lag == -1

    def _not_identified(self, panel: Panel, dynamic: bool) -> str:
        return (
            f"The {'event-time coefficients are' if dynamic else 'treatment is'} collinear with the fixed effects and "
            "covariates, so no effect is identified. Controls must be observed before and after adoption."
        )

    def _aggregation(self, aggregator: BaseAggregator) -> Aggregation:
        self._check_aggregator(aggregator)
        dynamic = isinstance(aggregator, DynamicAggregator)
        if not (dynamic or isinstance(aggregator, ATTAggregator)) or getattr(aggregator, "balanced", False):
            raise InputError(
                f"{type(self).__name__} pools the cohorts, so it has an overall effect and an event study but cannot "
                f"serve {aggregator!r}. Use SunAbraham or DiDRegressor."
            )
        stack = self._stack
        panel, usable = stack.panel, np.zeros(len(stack.panel.table), dtype=bool)
        usable[stack.source[stack.own & (stack.weights > 0)]] = True
        by_event_time = dynamic or self._averages_event_study or getattr(aggregator, "horizon", None) is not None
        keys, reference, in_cell = (
            np.zeros(len(usable), dtype=np.intp),
            np.zeros(len(usable), dtype=bool),
            panel.treated,
        )
        if by_event_time:
            times, omitted = panel.grid.event_time, self._references(panel)
            if isinstance(aggregator, DynamicAggregator) and aggregator.bin_endpoints:
                times = times.clip(*aggregator._bounds())
                omitted = np.isin(times, times[omitted])
            keys, reference = panel.within(np.unique(times, return_inverse=True)[1]), panel.within(omitted) & usable
            in_cell = (panel.treated | panel.within(times < 0)) & ~reference
        cells = cell_block(keys[stack.source], in_cell[stack.source] & stack.own & (stack.weights > 0))
        regression = CellRegression(stack.design, cells, panel.y[stack.source], stack.weights, stack.clusters)
        if regression.flaws.any():
            raise NotIdentifiedError(self._not_identified(panel, by_event_time))
        effect = np.zeros(len(usable))
        effect[stack.source[regression.places]] = regression.effect[regression.places]
        rows = effect_rows(panel, effect, kinds(usable, ~in_cell, panel.treated), reference, panel.weights)
        plain = aggregator._aggregate(rows)
        return _Pooled(rows, plain.stage, plain.estimates, regression)

    def _uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        assert isinstance(aggregation, _Pooled)
        regression = aggregation.regression
        scores = regression.effect_scores(aggregation.stage, self._stack.source)
        factor = regression.small_sample_factor(self._clusters.count, regression.n_parameters(self._count_nested))
        return self._clusters.from_scores(scores, self._clusters.behind(aggregation), "regression", factor)
