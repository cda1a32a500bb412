"""Stacked difference-in-differences."""

from typing import Any

import numpy as np

from skdid._engine.basis import Design
from skdid._engine.columns import inverse
from skdid._engine.levels import Block
from skdid._messages import check_choice
from skdid._panel.factor import Factor, factorize
from skdid._panel.panel import Panel
from skdid._steps.averages import DynamicAggregator
from skdid._steps.rows import kinds
from skdid._steps.sample import Sample
from skdid._steps.specification import read_design
from skdid._types import Bools, Column, Columns, Floats, Ints
from skdid.estimators._pooled import Pooled, Stack
from skdid.exceptions import InputError, NotIdentifiedError, TooLargeError

MAX_STACKED_ROWS = 100_000_000


class StackedDiD(Pooled):
    """One data set per cohort, with clean controls around its adoption, stacked into one regression.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates : list of columns or callable, optional
        Additive controls.
    window : (int, int), optional
        The event times in each stack. Default: all.
    weighting : {"plain", "corrective"}, default="plain"
        ``"plain"`` has unit and period effects for each stack (Gardner 2021), and weights cohorts by the variance of
        treatment. ``"corrective"`` (Wing, Freedman and Hollingsworth 2024) needs a window, keeps the cohorts seen
        throughout it, and reweights the controls so that cohorts count by their size; its overall effect is the mean
        of the lags. On unbalanced data it too gets unit and period effects for each stack.
    controls : {"never_treated", "not_yet_treated"}, optional
        The second also admits cohorts that adopt after the window. Default: the first for plain stacks and the
        second for corrective ones, as in the two papers.
    """

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: Any = None,
        weights: Column = None,
        covariates: Columns = None,
        window: tuple[int, int] | None = None,
        weighting: str = "plain",
        controls: str | None = None,
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights, cluster)
        self.covariates = covariates
        self.window = window
        self.weighting = weighting
        self.controls = controls

    def _fit(self, panel: Panel, clusters: Factor) -> Sample:
        check_choice("weighting", self.weighting, ("plain", "corrective"))
        check_choice("controls", self.controls, ("never_treated", "not_yet_treated", None))
        self._averages_event_study = corrective = self.weighting == "corrective"
        low, high = DynamicAggregator(window=self.window)._bounds()
        not_yet = self.controls == "not_yet_treated" or (corrective and self.controls is None)
        if low >= 0 or high < 0 or (corrective and np.isinf([low, high]).any()) or (not_yet and np.isinf(high)):
            raise InputError(
                "The window must hold a lead and a lag, as (-3, 2) does; corrective weights and not-yet-treated "
                "controls need one with both ends."
            )
        if corrective:
            panel.require_absorbing(type(self).__name__)
        extra, missing = read_design(panel, self.covariates, [])
        usable = panel.present & ~missing
        stacks = self._stacks(panel, usable, low, high, not_yet)
        if not stacks:
            raise NotIdentifiedError(
                "No cohort has a period before adoption, clean controls and (for corrective weights) the whole window. "
                "Use a shorter window, or controls='not_yet_treated' with one."
            )
        if not corrective and len(stacks) > 1 and self.window is None:
            self._notes = (
                "The stacks cover different event times, so effects that differ by cohort can show as false leads. "
                "A window that all cohorts fill avoids that.",
            )
        self._stack = stack = self._pile(panel, clusters, stacks, extra)
        used = np.zeros(len(usable), dtype=bool)
        used[stack.source[stack.weights > 0]] = True
        in_window = panel.within((low <= panel.grid.event_time) & (panel.grid.event_time <= high))
        reasons = {"no stack: no earlier period, no clean controls or not the whole window": in_window & panel.treated}
        kind = kinds(used, ~panel.treated, panel.treated)
        return Sample(panel, kind, missing, np.zeros(len(used), np.int8), reasons, outside=~used)

    def _pile(self, panel: Panel, clusters: Factor, stacks: dict[int, Ints], extra: Design) -> Stack:
        source = np.concatenate(list(stacks.values()))
        cohort = np.repeat(list(stacks), [len(rows) for rows in stacks.values()])
        own, weights = panel.cohort.codes[source] == cohort, panel.weights_on(panel.present)[source]
        period = _block(cohort * panel.period.size + panel.period.codes[source])
        blocks = [_block(cohort * panel.unit.size + panel.unit.codes[source]), period]
        self._count_nested = self.weighting == "plain"
        if self.weighting == "corrective":
            event_time = panel.period.at(panel.period.codes[source]) - panel.cohort.at(cohort)
            by_event_time = _block(event_time.astype(np.intp))
            shares = []
            for side in (own, ~own):
                mass = [np.bincount(block.codes, weights * side)[block.codes] for block in (period, by_event_time)]
                shares.append(mass[0] * inverse(mass[1]))
            # The authors' two small effects remove unit levels only if a unit weighs the same in all its periods.
            if _is_balanced(blocks[0], by_event_time, weights):
                blocks, self._count_nested = [_block(own.astype(np.intp)), by_event_time], True
            weights = weights * np.where(own, 1.0, shares[0] * inverse(shares[1]))
        extra = extra.take(source)
        design = Design([*blocks, *extra.blocks], extra.covariates)
        return Stack(panel, design, source, weights, own, Factor(clusters.codes[source], clusters.labels))

    def _stacks(self, panel: Panel, usable: Bools, low: float, high: float, not_yet: bool) -> dict[int, Ints]:
        """For each cohort, its rows and its controls' in the periods of the window that have both."""
        grid, step, chosen = panel.grid, panel.timeline.calendar.step, {}
        sizes, starts = np.bincount(grid.codes, usable, len(grid.cohort)), panel.cohort.at(grid.cohort)
        for cohort, start in enumerate(panel.cohort.positions):
            times = panel.period.at(grid.period) - start
            near = (sizes > 0) & (low <= times) & (times <= high)
            own, clean = near & (grid.cohort == cohort), near & (np.isnan(starts) | not_yet & (starts > start + high))
            cells = (own | clean) & np.isin(grid.period, np.intersect1d(grid.period[own], grid.period[clean]))
            seen = np.unique(times[cells])
            whole = (
                len(seen) and seen[0] < low + step and seen[-1] > high - step and np.diff(seen).max(initial=0) <= step
            )
            if len(seen) and seen[0] < 0 <= seen[-1] and (whole or self.weighting == "plain"):
                chosen[cohort] = cells
        if (total := int(sum(sizes[cells].sum() for cells in chosen.values()))) > MAX_STACKED_ROWS:
            raise TooLargeError(
                f"The stacks would have {total:,} rows; the limit is {MAX_STACKED_ROWS:,}. Use a shorter window."
            )
        return {cohort: np.flatnonzero(panel.within(cells) & usable) for cohort, cells in chosen.items()}


def _is_balanced(units: Block, times: Block, weights: Floats) -> bool:
    cells = _block(units.codes * times.size + times.codes).codes
    share = np.bincount(cells, weights)[cells] / np.bincount(units.codes, weights)[units.codes]
    return bool(np.allclose(share * (times.size - 1), 1, rtol=1e-9, atol=0))


def _block(keys: Ints) -> Block:
    levels = factorize(keys)
    return Block(levels.codes, levels.size)
