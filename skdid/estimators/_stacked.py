"""Stacked difference-in-differences."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skdid._aggregators.dynamic import window_ends
from skdid._codes import pair_codes
from skdid._imputers.linear.specification import read_design
from skdid._limits import check_cost
from skdid._linear.basis import Design, DesignFactor
from skdid._linear.columns import inverse, sum_by
from skdid._messages import check_choice
from skdid._panel.factor import Factor, factorize
from skdid._panel.panel import Panel
from skdid._types import Bools, Cluster, Column, Columns, Floats, Ints
from skdid.base._status import RowStatus, kinds
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._left_out import without_known_start
from skdid.estimators._pooled import PooledFit, Stack
from skdid.estimators._table_regression import table_for
from skdid.exceptions import InputError, NotIdentifiedError

_SHORTER = "Use a shorter window, or coarser periods."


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
        ``"plain"`` has unit and period fixed effects for each stack (Gardner 2021), and weights cohorts by the variance
        of treatment. ``"corrective"`` (Wing, Freedman and Hollingsworth 2024) needs a window, keeps the cohorts seen
        throughout it, and reweights the controls so that cohorts count by their size; its overall effect is the mean of
        the lags. On unbalanced data it too gets unit and period fixed effects for each stack.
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
        cluster: Cluster = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.covariates = covariates
        self.window = window
        self.weighting = weighting
        self.controls = controls

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("weighting", self.weighting, ("plain", "corrective"))
        check_choice("controls", self.controls, ("never_treated", "not_yet_treated", None))
        return _StackedFit(self, panel)


class _StackedFit(PooledFit):
    has_totals = False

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
        self.covariates = panel.select(model.covariates)
        extra, missing = read_design(panel, model.covariates, [])
        usable = panel.present & ~missing & ~(undated := without_known_start(panel))
        table = None if corrective or self.covariates else table_for(panel, self.all_clusters)
        if table is not None:
            usable = np.zeros_like(usable)
            usable[table.rows] = True
        stacks = self._stacks(panel, usable, low, high, not_yet, len(extra.covariates) + len(extra.factors))
        if not stacks:
            raise self._no_stack(panel, usable, not_yet)
        if not corrective and len(stacks) > 1 and model.window is None:
            self.notes = (
                "The stacks cover different event times, so effects that differ by cohort can show as false leads. "
                "A window that all cohorts fill avoids that.",
            )
        self.stack = stack = replace(self._pile(panel, self.all_clusters, stacks, extra), table=table)
        used = stack.on_panel(stack.weights > 0, stack.weights > 0, len(panel))
        in_window = panel.within((low <= panel.grid.event_time) & (panel.grid.event_time <= high))
        reasons = {
            "always treated": undated,
            "no stack: no earlier period, no clean controls or not the whole window": in_window & panel.treated,
        }
        kind = kinds(used, ~panel.treated, panel.treated)
        self.status = RowStatus(panel, kind, missing, reasons=reasons, outside=~used)

    def _no_stack(self, panel: Panel, usable: Bools, not_yet: bool) -> NotIdentifiedError:
        """The error for data in which no cohort has a stack, naming settings that would give one."""
        step = int(panel.timeline.calendar.step)
        occupied = np.bincount(panel.grid.codes, usable, len(panel.grid.lag)) > 0
        window, remedy = (-step, step - 1), "Nor do not-yet-treated controls in the shortest window give one."
        if any(self._cells(panel, occupied, *window, not_yet)):
            remedy = f"Pass another window: window={window} is the shortest."
        elif any(self._cells(panel, occupied, *window, True)):
            remedy = f"Pass controls='not_yet_treated', with a window as short as window={window}."
        whole = " in the whole window" if self._is_corrective else " before and after adoption"
        return NotIdentifiedError(f"No cohort has a stack: none is seen beside clean controls{whole}. {remedy}")

    def _pile(self, panel: Panel, clusters: Factor, stacks: dict[int, Ints], extra: Design) -> Stack:
        source = np.concatenate(list(stacks.values()))
        cohort = np.repeat(list(stacks), [len(rows) for rows in stacks.values()])
        in_cohort, weights = panel.cohort.codes[source] == cohort, panel.weights_on(panel.present)[source]
        period = _factor(cohort * panel.period.size + panel.period.codes[source])
        factors = [_factor(cohort * panel.unit.size + panel.unit.codes[source]), period]
        self.counts_nested_effects = not self._is_corrective
        if self._is_corrective:
            event_time = panel.period.at(panel.period.codes[source]) - panel.cohort.at(cohort)
            by_event_time = _factor(event_time.astype(np.intp))
            shares = []
            for side in (in_cohort, ~in_cohort):
                weight_sum = [sum_by(factor.codes, weights * side)[factor.codes] for factor in (period, by_event_time)]
                shares.append(weight_sum[0] * inverse(weight_sum[1]))
            # Wing et al.'s treated and event-time effects remove unit levels only in a balanced, evenly weighted stack.
            if _is_balanced(factors[0], by_event_time, weights):
                factors, self.counts_nested_effects = [_factor(in_cohort.astype(np.intp)), by_event_time], True
            weights = weights * np.where(in_cohort, 1.0, shares[0] * inverse(shares[1]))
        extra = extra.take(source)
        design = Design([*factors, *extra.factors], extra.covariates)
        return Stack(design, source, weights, in_cohort, clusters.take(source))

    def _stacks(
        self, panel: Panel, usable: Bools, low: float, high: float, not_yet: bool, n_columns: int
    ) -> dict[int, Ints]:
        """Each cohort's stack: its rows and its controls' rows, in the window's periods where both are observed."""
        sizes = np.bincount(panel.grid.codes[usable], minlength=len(panel.grid.cohort))
        chosen, n_rows = {}, 0
        for cohort, cells in self._cells(panel, sizes > 0, low, high, not_yet):
            chosen[cohort], n_rows = cells, n_rows + int(sizes[cells].sum())
            check_cost(f"Stacking {n_rows:,} rows or more", _SHORTER, n_bytes=n_rows * (310 + 25 * n_columns))
        by_cell, ends = np.flatnonzero(usable)[np.argsort(panel.grid.codes[usable], kind="stable")], np.cumsum(sizes)
        return {cohort: np.sort(by_cell[_ranges(ends[cells], sizes[cells])]) for cohort, cells in chosen.items()}

    def _cells(
        self, panel: Panel, occupied: Bools, low: float, high: float, not_yet: bool
    ) -> Iterator[tuple[int, Ints]]:
        """Yield each cohort that has a stack, with the cohort-period cells in that stack."""
        grid, step = panel.grid, panel.timeline.calendar.step
        in_time = np.flatnonzero(occupied)[np.argsort(grid.period[occupied], kind="stable")]
        positions = panel.period.at(grid.period[in_time])
        for cohort, start in enumerate(panel.cohort.positions):
            near = in_time[np.searchsorted(positions, start + low) : np.searchsorted(positions, start + high, "right")]
            starts, period = panel.cohort.at(grid.cohort[near]), grid.period[near]
            in_cohort, clean = grid.cohort[near] == cohort, np.isnan(starts) | not_yet & (starts > start + high)
            shared = np.intersect1d(period[in_cohort], period[clean])
            seen = panel.period.at(shared) - start
            whole = (
                len(seen) and seen[0] < low + step and seen[-1] > high - step and np.diff(seen).max(initial=0) <= step
            )
            if len(seen) and seen[0] < 0 <= seen[-1] and (whole or not self._is_corrective):
                yield cohort, near[(in_cohort | clean) & np.isin(period, shared)]


def _ranges(ends: Ints, lengths: Ints) -> Ints:
    """Concatenate ``range(end - length, end)`` for each end and length."""
    return np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def _is_balanced(units: DesignFactor, times: DesignFactor, weights: Floats) -> bool:
    cells = _factor(pair_codes(units.codes, times.codes, times.size)).codes
    share = sum_by(cells, weights)[cells] / sum_by(units.codes, weights)[units.codes]
    return bool(np.allclose(share * (times.size - 1), 1, rtol=1e-9, atol=0))


def _factor(keys: Ints) -> DesignFactor:
    levels = factorize(keys)
    return DesignFactor(levels.codes, levels.size)
