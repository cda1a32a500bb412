"""Periods along an axis: at their dates if they are dates, and otherwise one step apart."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._effects.plot import Axis, label, label_ticks, room_for
from skdid._messages import import_extra
from skdid._panel.factor import plain
from skdid._types import Floats

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")


def _as_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(labels, pd.PeriodIndex):
        return labels.start_time
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    if all(isinstance(x, datetime.date) or (isinstance(x, str) and _ISO_DAY.fullmatch(x)) for x in labels):
        dates = pd.to_datetime([str(x)[:19] for x in labels], format="ISO8601", errors="coerce")
        return None if dates.hasnans else dates
    return None


@dataclass(frozen=True)
class TimeAxis:
    labels: pd.Index
    places: Floats
    dates: pd.DatetimeIndex | None = None

    @classmethod
    def of(cls, labels: pd.Index) -> "TimeAxis":
        """Build the axis from period labels, which must be in time order."""
        labels = plain(labels)
        dates = _as_dates(labels) if len(labels) > 1 else None
        if dates is None or not (dates.is_monotonic_increasing and dates.is_unique):
            return cls.in_steps(labels)
        return cls(labels, import_extra("matplotlib.dates", "Plotting").date2num(dates.to_numpy()), dates)

    @classmethod
    def in_steps(cls, labels: pd.Index) -> "TimeAxis":
        return cls(labels, np.arange(len(labels), dtype=float))

    @classmethod
    def for_image(cls, labels: pd.Index) -> "TimeAxis":
        """The columns of an image are equally wide, so only evenly spaced dates can stand on a date axis."""
        axis = cls.of(labels)
        positions = axis.places
        drift = np.abs(positions - np.linspace(positions[0], positions[-1], len(positions))).max()
        return axis if drift <= max(0.25 * axis.step, 0.005 * np.ptp(positions)) else cls.in_steps(labels)

    @property
    def step(self) -> float:
        """The mean distance between periods."""
        return float(np.ptp(self.places) / (len(self.places) - 1)) if len(self.places) > 1 else 1.0

    @property
    def ends(self) -> tuple[float, float]:
        return self.places[0] - self.step / 2, self.places[-1] + self.step / 2

    def before(self, number: int) -> float:
        """The position half-way between period ``number`` and the one before it."""
        edges = np.concatenate([[self.ends[0]], (self.places[1:] + self.places[:-1]) / 2, [self.ends[1]]])
        return float(edges[number])

    def mark(self, axis: Axis) -> None:
        """Put as many ticks on the axis as it has room for."""
        if self.dates is None:
            label_ticks(axis, self.labels, room_for(axis, 2))
            return
        axis.axis_date()
        if np.diff(self.places).min() >= 28:
            # Ticks are labelled by period, because on a date axis 31 December would look like the next year.
            form = "%Y" if np.diff(self.places).min() > 360 else "%b %Y"
            has_periods = isinstance(self.labels, pd.PeriodIndex)
            label_ticks(
                axis,
                self.labels.map(label) if has_periods else self.dates.strftime(form),
                room_for(axis, 2),
                self.places,
            )
            return
        dates, most = import_extra("matplotlib.dates", "Plotting"), max(4, room_for(axis, 5))
        locator = dates.AutoDateLocator(minticks=3, maxticks=most)
        # Ticks on the 29th or the 31st would run into those on the 1st.
        locator.intervald[dates.DAILY], locator.intervald[dates.MONTHLY] = [1, 7, 14, 31], [1, 2, 3, 6, 12]
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=np.ptp(self.dates.year) == 0))
