"""Stacked difference-in-differences."""

import numpy as np

from skdid._aggregators.dynamic import window_ends
from skdid._engine.basis import Design
from skdid._engine.columns import inverse, sum_by
from skdid._engine.levels import DesignFactor
from skdid._imputers.specification import read_design
from skdid._messages import check_choice
from skdid._panel.factor import Factor, factorize
from skdid._panel.panel import Panel
from skdid._types import Bools, Column, Columns, Floats, Ints
from skdid.base._status import RowStatus, kinds
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._pooled import PooledFit, Stack
from skdid.exceptions import InputError, NotIdentifiedError, TooLargeError

MAX_STACKED_ROWS = 100_000_000


class StackedDiD(BaseDiD):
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
        never_treated: object = None,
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

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("weighting", self.weighting, ("plain", "corrective"))
        check_choice("controls", self.controls, ("never_treated", "not_yet_treated", None))
        return _StackedFit(self, panel)


class _StackedFit(PooledFit):
    def __init__(self, model: StackedDiD, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self._is_corrective = self.averages_event_study = corrective = model.weighting == "corrective"
        low, high = window_ends(model.window)
        not_yet = model.controls == "not_yet_treated" or (corrective and model.controls is None)
        if low >= 0 or high < 0 or (corrective and np.isinf([low, high]).any()) or (not_yet and np.isinf(high)):
            raise InputError(
                "The window must hold a lead and a lag, as (-3, 2) does; corrective weights and not-yet-treated "
                "controls need one with both ends."
            )
        if corrective:
            panel.require_absorbing(self.name)
        extra, missing = read_design(panel, model.covariates, [])
        usable = panel.present & ~missing
        stacks = self._stacks(panel, usable, low, high, not_yet)
        if not stacks:
            raise NotIdentifiedError(
                "No cohort has a period before adoption, clean controls and (for corrective weights) the whole window. "
                "Use a shorter window, or controls='not_yet_treated' with one."
            )
        if not corrective and len(stacks) > 1 and model.window is None:
            self.notes = (
                "The stacks cover different event times, so effects that differ by cohort can show as false leads. "
                "A window that all cohorts fill avoids that.",
            )
        self.stack = stack = self._pile(panel, self.all_clusters, stacks, extra)
        used = np.zeros(len(usable), dtype=bool)
        used[stack.source[stack.weights > 0]] = True
        in_window = panel.within((low <= panel.grid.event_time) & (panel.grid.event_time <= high))
        reasons = {"no stack: no earlier period, no clean controls or not the whole window": in_window & panel.treated}
        kind = kinds(used, ~panel.treated, panel.treated)
        self.status = RowStatus(panel, kind, missing, reasons=reasons, outside=~used)

    def _pile(self, panel: Panel, clusters: Factor, stacks: dict[int, Ints], extra: Design) -> Stack:
        source = np.concatenate(list(stacks.values()))
        cohort = np.repeat(list(stacks), [len(rows) for rows in stacks.values()])
        own, weights = panel.cohort.codes[source] == cohort, panel.weights_on(panel.present)[source]
        period = _factor(cohort * panel.period.size + panel.period.codes[source])
        factors = [_factor(cohort * panel.unit.size + panel.unit.codes[source]), period]
        self.counts_nested_effects = not self._is_corrective
        if self._is_corrective:
            event_time = panel.period.at(panel.period.codes[source]) - panel.cohort.at(cohort)
            by_event_time = _factor(event_time.astype(np.intp))
            shares = []
            for side in (own, ~own):
                mass = [sum_by(factor.codes, weights * side)[factor.codes] for factor in (period, by_event_time)]
                shares.append(mass[0] * inverse(mass[1]))
            # The authors' two small effects remove unit levels only if a unit weighs the same in all its periods.
            if _is_balanced(factors[0], by_event_time, weights):
                factors, self.counts_nested_effects = [_factor(own.astype(np.intp)), by_event_time], True
            weights = weights * np.where(own, 1.0, shares[0] * inverse(shares[1]))
        extra = extra.take(source)
        design = Design([*factors, *extra.factors], extra.covariates)
        return Stack(design, source, weights, own, clusters.take(source))

    def _stacks(self, panel: Panel, usable: Bools, low: float, high: float, not_yet: bool) -> dict[int, Ints]:
        """For each cohort, its rows and its controls' in the periods of the window that have both."""
        grid, step, chosen = panel.grid, panel.timeline.calendar.step, {}
        sizes, starts = sum_by(grid.codes, usable, len(grid.cohort)), panel.cohort.at(grid.cohort)
        for cohort, start in enumerate(panel.cohort.positions):
            times = panel.period.at(grid.period) - start
            near = (sizes > 0) & (low <= times) & (times <= high)
            own, clean = near & (grid.cohort == cohort), near & (np.isnan(starts) | not_yet & (starts > start + high))
            cells = (own | clean) & np.isin(grid.period, np.intersect1d(grid.period[own], grid.period[clean]))
            seen = np.unique(times[cells])
            whole = (
                len(seen) and seen[0] < low + step and seen[-1] > high - step and np.diff(seen).max(initial=0) <= step
            )
            if len(seen) and seen[0] < 0 <= seen[-1] and (whole or not self._is_corrective):
                chosen[cohort] = cells
        if (total := int(sum(sizes[cells].sum() for cells in chosen.values()))) > MAX_STACKED_ROWS:
            raise TooLargeError(
                f"The stacks would have {total:,} rows; the limit is {MAX_STACKED_ROWS:,}. Use a shorter window."
            )
        return {cohort: np.flatnonzero(panel.within(cells) & usable) for cohort, cells in chosen.items()}


def _is_balanced(units: DesignFactor, times: DesignFactor, weights: Floats) -> bool:
    cells = _factor(units.codes * times.size + times.codes).codes
    share = sum_by(cells, weights)[cells] / sum_by(units.codes, weights)[units.codes]
    return bool(np.allclose(share * (times.size - 1), 1, rtol=1e-9, atol=0))


def _factor(keys: Ints) -> DesignFactor:
    levels = factorize(keys)
    return DesignFactor(levels.codes, levels.size)
