"""The event study."""

import numbers
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._aggregators.absent import absent_event_times
from skdid._aggregators.balance import balance, no_balanced_unit
from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, Estimates
from skdid._panel.factor import Factor
from skdid._panel.roles import as_list
from skdid._types import Bools, Floats
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Rule, with_note
from skdid.base._status import CONTROL, HELD_OUT
from skdid.exceptions import InputError, NotIdentifiedError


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

    def __skdid_rule__(self) -> Rule:
        low, high = window_ends(self.window)
        if (self.balanced and np.isinf([low, high]).any()) or (self.bin_endpoints and self.window is None):
            raise InputError("balanced=True and bin_endpoints=True need a window, as in window=(-5, 5).")
        if self.bin_endpoints and (low >= 0 or high < 0):
            raise InputError("bin_endpoints=True would pool leads with lags. Use a window that holds -1 and 0.")
        balanced, pools_ends = bool(self.balanced), bool(self.bin_endpoints)
        return EventTimes(
            aggregator=self, scale=self.scale, low=low, high=high, balanced=balanced, pools_ends=pools_ends
        )


def window_ends(window: object) -> tuple[float, float]:
    """The first and last event time; infinite where the window is open."""
    ends = [None, None] if window is None else as_list(window)
    if len(ends) != 2 or not all(end is None or isinstance(end, numbers.Integral) for end in ends):
        raise InputError(f"window must be two whole event times, as in (-5, 5); got {window!r}.")
    low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
    if low > high:
        raise InputError(f"window={window!r} ends before it starts.")
    return low, high


@dataclass(frozen=True, kw_only=True)
class EventTimes(Means):
    low: float
    high: float
    balanced: bool
    pools_ends: bool

    kind = "dynamic"

    @property
    def by_timing(self) -> bool:
        return not self.balanced

    def pooled(self, event_time: Floats) -> Floats:
        """The term that each event time falls in."""
        return event_time.clip(self.low, self.high) if self.pools_ends else event_time

    def _times(self, cells: TimingCells) -> tuple[Floats, Bools]:
        times = self.pooled(cells.event_time)
        chosen = (self.low <= times) & (times <= self.high)
        if cells.has_references:
            # Across a gap in time, or in a bin, one cohort's reference would dilute another's estimate with zeros.
            chosen &= (cells.kind != CONTROL) | ~np.isin(times, times[cells.kind == HELD_OUT])
        return times, chosen

    def assign(self, rows: RowEffects) -> Factor:
        terms, positions = rows.group(*self._times(rows.cells)), rows.timing.period.positions
        if not self.balanced:
            return terms
        step = np.diff(positions).min() if len(positions) > 1 else 1
        return balance(rows, terms, rows.cells.event_time, self.low, self.high, step)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return keys.rename("event_time")

    def nothing_left(self) -> NotIdentifiedError:
        if self.balanced:
            return no_balanced_unit(self.low, self.high)
        return NotIdentifiedError(f"{super().nothing_left()} Leave the window out to see which event times there are.")

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        (times, chosen), terms = self._times(cells), estimates.values.index
        fitted = np.isin(terms, times[chosen & (cells.kind == CONTROL)])
        held_out = np.isin(terms, times[chosen & (cells.kind == HELD_OUT)])
        leads = np.select([fitted & held_out, fitted, held_out], [MIXED, IN_SAMPLE, OUT_OF_SAMPLE], "")
        pooled = terms[np.isin(terms, times[chosen & (times != cells.event_time)])]
        estimates = replace(estimates, leads=tuple(leads.tolist()), pooled=tuple(pooled.tolist()))
        for note in absent_event_times(np.unique(cells.event_time[chosen]), self.low, self.high, cells):
            estimates = with_note(estimates, note)
        return with_note(estimates, "The end terms pool all event times beyond them.") if self.pools_ends else estimates
