"""The frequency of some dates, and the period in which any other date falls."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skdid._types import Bools, Floats, Ints

Stamps: TypeAlias = NDArray[np.datetime64]

_UNITS = ("Y", "3M", "M", "D", "h", "m", "s", "us")
_WEEKDAYS, _WEEKS_52, _RANKS = "weekdays", "52 weeks", "ranks"
_MONTHS_IN = {"Y": 12, "3M": 3, "M": 1}
_NOUNS = {"M": "month", "D": "day", "h": "hour", "m": "minute", "s": "second", "us": "microsecond"}
_NAMES = {
    ("M", 3): "quarters",
    ("M", 6): "half-years",
    ("M", 12): "years",
    ("D", 7): "weeks",
    (_WEEKDAYS, 1): "weekdays",
    (_WEEKS_52, 1): "weeks, 52 to a year",
    (_RANKS, 1): "unevenly spaced dates, one period each",
}


class Edge(Enum):
    """Which day of its period a date label stands for."""

    FIRST = auto()
    LAST = auto()
    UNKNOWN = auto()
    """Treated as the last day, or as a snapshot date: a start after the label falls in the next period."""


def _count(stamps: Stamps, unit: str) -> Ints:
    if unit == _WEEKDAYS:
        return np.busday_count(np.datetime64("1970-01-01"), stamps.astype("M8[D]"))
    if unit == _WEEKS_52:
        return 52 * _count(stamps, "Y") + np.minimum(_day_of_year(stamps) // 7, 51)
    return stamps.astype(f"datetime64[{unit}]").astype(np.int64)


def _day_of_year(stamps: Stamps) -> Ints:
    return (stamps.astype("M8[D]") - stamps.astype("M8[Y]")).astype(int)


def _step(counts: Ints) -> int:
    return int(np.gcd.reduce(np.diff(counts))) if len(counts) > 1 else 1


@dataclass(frozen=True)
class DateGrid:
    """Periods that lie ``step`` calendar units (days, months, ...) apart, possibly with gaps."""

    stamps: Stamps
    unit: str
    step: int
    edge: Edge

    @classmethod
    def learn(cls, stamps: Stamps, has_52_weeks: bool = False) -> "DateGrid":
        """Infer the frequency from the sorted, distinct dates."""
        dates = pd.DatetimeIndex(stamps)
        if not (dates == dates.normalize()).all():
            return cls._by_coarsest_unit(stamps)
        if has_52_weeks or _opens_stata_weeks(stamps):
            return cls(stamps, _WEEKS_52, 1, Edge.FIRST)
        if _opens_months(stamps):
            return cls._of_month_starts(stamps)
        days = _count(stamps, "D")
        if _step(days) in (7, 14, 28) and np.diff(days).min() == _step(days):
            is_first = dates[0].weekday() == 0 and (len(days) > 2 or _step(days) == 7)
            return cls(stamps, "D", _step(days), Edge.FIRST if is_first else Edge.UNKNOWN)
        return cls._by_coarsest_unit(stamps)

    @classmethod
    def _of_month_starts(cls, stamps: Stamps) -> "DateGrid":
        months = _count(stamps, "M")
        step = _step(months)
        aligned = [length for length in (12, step) if step % length == 0 and months[0] % length == 0]
        # Two dates show no frequency: they may as well be the days of two surveys.
        if step == 1 or (aligned and aligned[0] in (3, 12)) or (len(months) > 2 and (12 % step == 0 or step % 12 == 0)):
            return cls(stamps, "M", min(step, 12), Edge.FIRST)
        return cls._by_coarsest_unit(stamps)

    @classmethod
    def _by_coarsest_unit(cls, stamps: Stamps) -> "DateGrid":
        unit = next((unit for unit in _UNITS if np.diff(_count(stamps, unit)).all()), "us")
        counts, dates = _count(stamps, unit), pd.DatetimeIndex(stamps)
        step, days = 1 if unit == "Y" else _step(counts), stamps.astype("M8[D]")
        if unit in _MONTHS_IN and np.diff(counts).max() > step and (whole := cls._of_whole_weeks(stamps)) is not None:
            return whole
        if unit in _MONTHS_IN:
            closes_month = _count(np.busday_offset(days + 1, 0, "forward"), "M") > _count(stamps, "M")
            return cls(stamps, unit, step, Edge.LAST if closes_month.all() else Edge.UNKNOWN)
        if np.diff(counts).min() > step:
            # The dates are unevenly spaced, as with half-months or retail months, so each is one period.
            opens = unit == "D" and ((dates.day_of_week == 0).all() or {1} < set(dates.day) <= {1, 15, 16})
            return cls(stamps, _RANKS, 1, Edge.FIRST if opens else Edge.UNKNOWN)
        if unit == "D":
            is_weekdays = step == 1 and np.is_busday(days).all()
            return cls(stamps, _WEEKDAYS if is_weekdays else unit, step, Edge.FIRST if step == 1 else Edge.UNKNOWN)
        on_the_unit = (stamps.astype(f"M8[{unit}]") == stamps).all()
        return cls(stamps, unit, step, Edge.FIRST if on_the_unit else Edge.UNKNOWN)

    @classmethod
    def _of_whole_weeks(cls, stamps: Stamps) -> "DateGrid | None":
        """Periods of nearly equal length that drift against the months, such as 13 weeks, or 52 and at times 53."""
        gaps = np.diff(_count(stamps, "D"))
        if len(gaps) < 3 or gaps.max() >= 1.5 * gaps.min() or gaps.min() > 371:
            return None
        if (gaps == gaps[0]).all():
            return cls(stamps, "D", int(gaps[0]), Edge.UNKNOWN)
        return None if (gaps % 7).any() else cls(stamps, _RANKS, 1, Edge.UNKNOWN)

    @property
    def is_sparse(self) -> bool:
        """Whether most days have no label, as when one stray date makes weeks or months look like days."""
        is_daily = self.unit in ("D", _WEEKDAYS) and self.step == 1 and len(self.stamps) > 1
        return bool(is_daily and np.median(np.diff(_count(self.stamps, self.unit))) > 1)

    @property
    def frequency(self) -> str:
        key = ("M", self.step * _MONTHS_IN[self.unit]) if self.unit in _MONTHS_IN else (self.unit, self.step)
        if key in _NAMES:
            return _NAMES[key]
        return f"{_NOUNS[key[0]]}s" if key[1] == 1 else f"steps of {key[1]} {_NOUNS[key[0]]}s"

    def place(self, stamps: Stamps) -> Floats:
        """The number of the period that contains each timestamp, with the first label's period as 0."""
        if self.unit == _RANKS:
            # Beyond the last label, assume periods as long as the longest observed one.
            beyond = ((stamps - self.stamps[-1]) / np.diff(self.stamps).max()).clip(min=0)
            if self.edge is Edge.FIRST:
                return np.asarray(np.searchsorted(self.stamps, stamps, "right") - 1 + np.floor(beyond))
            return np.asarray(np.searchsorted(self.stamps[:-1], stamps) + np.ceil(beyond))
        counts, known = _count(stamps, self.unit), _count(self.stamps, self.unit)
        if self.edge is Edge.FIRST:
            return np.floor((counts - known[0]) / self.step)
        same = np.searchsorted(known, counts).clip(max=len(known) - 1)
        is_later = (known[same] == counts) & (self.stamps[same] < stamps)
        return np.ceil((counts + is_later - known[0]) / self.step)

    def between_labels(self, stamps: Stamps) -> Bools:
        """Which stamps fall in the sample but on no label, so that their period depends on the ``edge``."""
        return (self.stamps[0] < stamps) & (stamps < self.stamps[-1]) & ~np.isin(stamps, self.stamps)


def _opens_months(stamps: Stamps) -> bool:
    """Whether all dates are first days of a month, or all are first weekdays of a month."""
    days, firsts = stamps.astype("M8[D]"), stamps.astype("M8[M]").astype("M8[D]")
    return bool((days == firsts).all() or (len(days) > 2 and (days == np.busday_offset(firsts, 0, "forward")).all()))


def _opens_stata_weeks(stamps: Stamps) -> bool:
    """Whether the dates are first days of Stata's weeks, which restart on each 1 January."""
    day, gaps = _day_of_year(stamps), np.diff(_count(stamps, "D"))
    return bool((day % 7 == 0).all() and day.max() < 364 and (gaps % 7).any() and gaps.min() <= 9)
