"""The event study."""

import numbers
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._aggregators.att import Balanceable, absent_event_times, no_balanced_unit
from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, Estimates
from skdid._messages import check_count
from skdid._panel.factor import Factor
from skdid._panel.roles import as_list
from skdid._types import Bools, Floats
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Rule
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
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        As in :class:`ATTAggregator`.
    bin_width : int, default=1
        Pool this many event times in each term, with an edge at 0. A bin is labelled by its first value, so 7 gives
        -14, -7, 0, 7. The window is in event times, and may cut a bin short.
    cumulative : bool, default=False
        Each term covers all treated rows up to and including it, and there are no leads.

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
        bin_width: int = 1,
        cumulative: bool = False,
    ) -> None:
        self.window = window
        self.balanced = balanced
        self.bin_endpoints = bin_endpoints
        self.scale = scale
        self.bin_width = bin_width
        self.cumulative = cumulative

    def __skdid_rule__(self) -> Rule:
        low, high = window_ends(self.window)
        if (self.balanced and np.isinf([low, high]).any()) or (self.bin_endpoints and self.window is None):
            raise InputError("balanced=True and bin_endpoints=True need a window, as in window=(-5, 5).")
        if self.bin_endpoints and (low >= 0 or high < 0):
            raise InputError("bin_endpoints=True would pool leads with lags. Use a window that holds -1 and 0.")
        if self.cumulative and high < 0:
            raise InputError(f"cumulative=True adds up treated rows, but window={self.window!r} holds only leads.")
        return EventTimes(
            aggregator=self,
            scale=self.scale,
            low=low,
            high=high,
            balanced=bool(self.balanced),
            pools_ends=bool(self.bin_endpoints),
            bin_width=check_count("bin_width", self.bin_width, 1),
            cumulative=bool(self.cumulative),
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
class EventTimes(Balanceable):
    low: float
    high: float
    pools_ends: bool
    bin_width: int = 1

    kind = "dynamic"

    def window(self, rows: RowEffects) -> tuple[Floats, float, float, float]:
        positions = rows.timing.period.positions
        return rows.cells.event_time, self.low, self.high, np.diff(positions).min() if len(positions) > 1 else 1

    def pooled(self, event_time: Floats) -> Floats:
        """The term that each event time falls in, if it is in the window."""
        times = self._clipped(event_time)
        return times if self.bin_width == 1 else np.floor(times / self.bin_width) * self.bin_width

    def _clipped(self, event_time: Floats) -> Floats:
        if self.cumulative:
            # The first term that is shown also covers the treated rows before the window.
            event_time = np.where(event_time >= 0, event_time.clip(min=self.low), np.nan)
        return event_time.clip(self.low, self.high) if self.pools_ends else event_time

    def _times(self, cells: TimingCells) -> tuple[Floats, Bools]:
        clipped, times = self._clipped(cells.event_time), self.pooled(cells.event_time)
        chosen = (self.low <= clipped) & (clipped <= self.high)
        if cells.has_references:
            # With gaps in time or bins, one cohort's reference period would dilute another's lead with zeros.
            chosen &= (cells.kind != CONTROL) | ~np.isin(times, times[cells.kind == HELD_OUT])
        return times, chosen

    def assign(self, rows: RowEffects) -> Factor:
        return self.in_kept_units(rows.group(*self._times(rows.cells)))

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return keys.rename("event_time")

    def nothing_left(self) -> NotIdentifiedError:
        if self.balanced:
            return no_balanced_unit(self.low, self.high)
        return NotIdentifiedError(f"{super().nothing_left()} Leave the window out to see which event times there are.")

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        (times, chosen), terms = self._times(cells), estimates.values.index.to_numpy()
        fitted = np.isin(terms, times[chosen & (cells.kind == CONTROL)])
        held_out = np.isin(terms, times[chosen & (cells.kind == HELD_OUT)])
        leads = np.select([fitted & held_out, fitted, held_out], [MIXED, IN_SAMPLE, OUT_OF_SAMPLE], "")
        is_pooled = np.isin(terms, times[chosen & (times != cells.event_time)])
        pooled = terms[is_pooled | (self.cumulative & (terms > terms[0]))]
        estimates = replace(estimates, leads=tuple(leads.tolist()), pooled=tuple(pooled.tolist()))
        return replace(estimates, notes=(*estimates.notes, *self._notes(cells, chosen)))

    def _notes(self, cells: TimingCells, chosen: Bools) -> list[str]:
        if self.bin_width == 1 and np.isinf([self.low, self.high]).all():
            return []
        reached, width = np.unique(cells.event_time[chosen]), self.bin_width
        notes = absent_event_times(reached, max(self.low, 0) if self.cumulative else self.low, self.high, cells)
        if width > 1:
            notes.append(f"Each term pools {width} event times, starting from its label.")
        if self.pools_ends:
            return [*notes, "The end terms pool all event times beyond them."]
        if reached[0] % width >= cells.timing.calendar.step:
            notes[-1] += f" The first bin is short: it starts at {reached[0]:g}."
        if reached[-1] % width + cells.timing.calendar.step < width:
            notes[-1] += f" The last bin is short: it ends at {reached[-1]:g}."
        return notes
