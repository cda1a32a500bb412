"""The aggregators whose terms are weighted means over rows."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._effects.parts import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, Estimates
from skdid._engine.columns import Family, cross
from skdid._messages import check_count, counted
from skdid._panel.factor import Factor, factorize, interact, plain
from skdid._panel.roles import as_list
from skdid._partitions import merged
from skdid._steps.aggregator import BaseAggregator
from skdid._steps.rows import CONTROL, HELD_OUT, TREATED, Rows
from skdid._types import Bools, Columns, Floats
from skdid.exceptions import InputError, NotIdentifiedError


def _balanced(rows: Rows, terms: Factor, times: Floats, low: float, high: float, step: float) -> Factor:
    """Keep the units that have a row at every one of the ``times`` from ``low`` to ``high``."""
    required, unit = rows.group(times, (low <= times) & (times <= high)), rows.get_unit()
    seen = cross([Family(unit.codes, unit.size)], [Family(required.codes, required.size)], None, len(unit.codes))
    complete = (seen[:, :-1] != 0).sum(axis=1) == len(required.labels)
    reached = np.diff([low - 1, *required.labels, high + 1]).max() <= step
    if not reached or not merged(bool(complete.any()), max):
        raise NotIdentifiedError(
            f"balanced=True leaves no unit: none is seen, and identified, throughout {low:g} to {high:g}. Use a "
            "shorter horizon or window."
        )
    kept = Factor(np.where(complete[unit.codes], terms.codes, len(terms.labels)), terms.labels)
    return kept.keep(merged(kept.seen(), np.logical_or))


class ATTAggregator(BaseAggregator):
    r"""The average effect on the treated, :math:`\sum w (y - \hat Y(0)) / \sum w` over treated rows.

    Parameters
    ----------
    horizon : int, optional
        Keep the first ``horizon`` observed periods from adoption: Gardner's P-period average.
    balanced : bool, default=False
        Keep only units seen throughout the horizon.
    scale : {"difference", "ratio"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0).

    Attributes
    ----------
    effects_ : Effects
        One term, ``"ATT"``, without a standard error: an aggregator cannot see the first stage's uncertainty.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdid import ATTAggregator, FixedEffectImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(effect=2.0, noise=0.0, random_state=0)
    >>> imputer = FixedEffectImputer(unit="unit", time="time", cohort="cohort")
    >>> pipe = make_pipeline(imputer, ATTAggregator(horizon=3)).fit(df, df["y"])
    >>> round(float(pipe[-1].effects_.to_frame().loc["ATT", "estimate"]), 6)
    2.0
    """

    _kind = "att"

    def __init__(self, *, horizon: int | None = None, balanced: bool = False, scale: str = "difference") -> None:
        self.horizon = horizon
        self.balanced = balanced
        self.scale = scale

    def _assign(self, rows: Rows) -> Factor:
        cells, chosen = rows.cells, rows.cells.kind == TREATED
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1)
            chosen = chosen & (cells.lag < self.horizon)
        terms = rows.group(np.zeros(len(chosen)), chosen)
        if self.balanced:
            if self.horizon is None:
                raise InputError("balanced=True needs a horizon to balance over.")
            terms = _balanced(rows, terms, cells.lag, 0, self.horizon - 1, step=1)
        return Factor(terms.codes, pd.Index(["ATT"][: len(terms.labels)], name="term"))

    def _describe(self, rows: Rows, estimates: Estimates) -> Estimates:
        if self.horizon is None:
            return estimates
        note = (
            f"Averages the first {counted(self.horizon, 'period')}{', in units seen throughout' * bool(self.balanced)}."
        )
        return replace(estimates, notes=(*estimates.notes, note))


class DynamicAggregator(BaseAggregator):
    """An event study: the mean effect at each event time, 0 being the first treated period.

    No lead is omitted. The result says whether each lead is in-sample (a mean of first-stage residuals),
    out-of-sample, or the reference.

    Parameters
    ----------
    window : (int, int), optional
        The first and last event time to report. Either may be None.
    balanced : bool, default=False
        Keep only units seen throughout the window, so that every term has the same composition.
    bin_endpoints : bool, default=False
        Pool the event times beyond the window into its ends.
    scale : {"difference", "ratio"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0).

    Attributes
    ----------
    effects_ : Effects
        One term per event time.
    """

    _kind = "dynamic"

    def __init__(
        self,
        *,
        window: tuple[int | None, int | None] | None = None,
        balanced: bool = False,
        bin_endpoints: bool = False,
        scale: str = "difference",
    ) -> None:
        self.window = window
        self.balanced = balanced
        self.bin_endpoints = bin_endpoints
        self.scale = scale

    def _bounds(self) -> tuple[float, float]:
        ends = [None, None] if self.window is None else as_list(self.window)
        if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Integral) for end in ends):
            raise InputError(f"window must be two whole event times, as in (-5, 5); got {self.window!r}.")
        low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
        if low > high:
            raise InputError(f"window={self.window!r} ends before it starts.")
        if (self.balanced and None in ends) or (self.bin_endpoints and self.window is None):
            raise InputError("balanced=True and bin_endpoints=True need a window, as in window=(-5, 5).")
        if self.bin_endpoints and (low >= 0 or high < 0):
            raise InputError("bin_endpoints=True would pool leads with lags. Use a window that holds -1 and 0.")
        return low, high

    def _times(self, rows: Rows) -> tuple[Floats, Bools]:
        low, high = self._bounds()
        times = rows.cells.event_time.clip(low, high) if self.bin_endpoints else rows.cells.event_time
        chosen, kind = (low <= times) & (times <= high), rows.cells.kind
        if rows.lead_cells:
            # Across a gap in time, or in a bin, one cohort's reference would dilute another's estimate with zeros.
            chosen &= (kind != CONTROL) | ~np.isin(times, times[kind == HELD_OUT])
        return times, chosen

    def _assign(self, rows: Rows) -> Factor:
        terms = rows.group(*self._times(rows))
        if self.balanced:
            step = np.diff(rows.period.positions).min() if rows.period.size > 2 else 1
            terms = _balanced(rows, terms, rows.cells.event_time, *self._bounds(), step)
        return Factor(terms.codes, terms.labels.rename("event_time"))

    def _describe(self, rows: Rows, estimates: Estimates) -> Estimates:
        (times, chosen), terms = self._times(rows), estimates.values.index
        found = np.array([np.isin(terms, times[chosen & (rows.cells.kind == kind)]) for kind in (CONTROL, HELD_OUT)])
        fitted, held_out = merged(found, np.logical_or)
        leads = np.array(["", IN_SAMPLE, OUT_OF_SAMPLE, MIXED])[fitted + 2 * held_out]
        notes = ("The end terms pool all event times beyond them.",) * bool(self.bin_endpoints)
        return replace(estimates, leads=tuple(leads.tolist()), notes=estimates.notes + notes)


def _by_timing(rows: Rows, name: str, chosen: Bools) -> Factor:
    dated, codes = (rows.cohort, rows.cells.cohort) if name == "did_cohort" else (rows.period, rows.cells.period)
    terms = rows.group(codes, chosen)
    return Factor(terms.codes, plain(dated.labels[terms.labels]))


class _TimingAggregator(BaseAggregator):
    _column: str

    def __init__(self, *, scale: str = "difference") -> None:
        self.scale = scale

    def _assign(self, rows: Rows) -> Factor:
        terms = _by_timing(rows, self._column, rows.cells.kind == TREATED)
        return Factor(terms.codes, terms.labels.rename(self._column.removeprefix("did_")))


class CohortAggregator(_TimingAggregator):
    """The mean effect in each cohort, labelled by the user's own cohort values.

    Parameters
    ----------
    scale : {"difference", "ratio"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0).
    """

    _kind, _column = "cohort", "did_cohort"


class CalendarAggregator(_TimingAggregator):
    """The mean effect in each period, labelled by the user's own period values.

    Parameters
    ----------
    scale : {"difference", "ratio"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0).
    """

    _kind, _column = "calendar", "did_period"


class GroupAggregator(BaseAggregator):
    """The mean effect on treated rows in each level of any columns.

    Parameters
    ----------
    by : column or list of columns
        Several give a ``MultiIndex``, in that order; ``["did_cohort", "did_period"]`` gives ATT(g, t).
    scale : {"difference", "ratio"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0).
    """

    def __init__(self, by: Columns = None, *, scale: str = "difference") -> None:
        self.by = by
        self.scale = scale

    def _assign(self, rows: Rows) -> Factor:
        if not (names := as_list(self.by)):
            raise InputError("GroupAggregator needs the columns to group by.")
        chosen = rows.cells.kind == TREATED
        if rows.lead_cells and {"did_cohort", "did_period"} <= set(names):
            chosen = ~np.isnan(rows.cells.event_time)
        terms = interact([self._factor(rows, name, chosen) for name in names])
        return Factor(terms.codes, terms.labels.set_names(names))

    @staticmethod
    def _factor(rows: Rows, name: Any, chosen: Bools) -> Factor:
        if name in ("did_cohort", "did_period"):
            return _by_timing(rows, name, chosen)
        if name == "did_event_time":
            return rows.group(rows.cells.event_time, chosen)
        factor, inside = factorize(rows.column(name)).shared(), chosen[rows.cell]
        if count := np.count_nonzero(factor.missing & inside):
            raise InputError(f"{name!r} is missing in {counted(count, 'treated row')}. Give them a level of their own.")
        factor = Factor(np.where(inside, factor.codes, len(factor.labels)), plain(factor.labels))
        factor = factor.keep(merged(factor.seen(), np.logical_or))
        for dated in (rows.period, rows.cohort) if factor.labels.inferred_type == "string" else ():
            # The user's own time or cohort column: text periods go in time order.
            if (own := set(factor.labels)) <= set(dated.labels):
                return factor.recode(pd.Index([label for label in dated.labels if label in own]))
        return factor
