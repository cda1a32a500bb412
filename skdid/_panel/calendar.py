"""Periods on a number line, so that event time is a subtraction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.dates import code_style, date_readings, from_codes
from skdid._panel.values import parse_numbers
from skdid._types import Floats, Ints
from skdid.exceptions import InputError, TooLargeError

MAX_PERIODS = 100_000
_DATE_UNITS = ("Y", "3M", "M", "D", "h", "m", "s", "us")


def plain(labels: pd.Index) -> pd.Index:
    return pd.Index(list(labels)) if isinstance(labels, pd.CategoricalIndex) else labels


def _unreadable(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"{what} has values that cannot be placed among the periods: {listing(labels)}. Write them as the time "
        "column is written, or pass never_treated= if one of them means never treated."
    )


@dataclass(frozen=True)
class _Numbers:
    """The column's own units; fractional periods count steps of their grid."""

    origin: float = 0.0
    step: float = 1.0

    def __call__(self, labels: pd.Index, what: str) -> Floats:
        numbers = parse_numbers(labels)
        if np.isnan(numbers).any():
            dates = list(date_readings(labels).values())
            if len(dates) != 1 or not 1000 < self.origin < 3000 or self.step != 1:
                raise _unreadable(labels[np.isnan(numbers)], what)
            numbers = dates[0].year.to_numpy(dtype=float)
        if self.step == 1:
            return np.ceil(numbers)
        return np.ceil((numbers - self.origin) / self.step - 0.05)


@dataclass(frozen=True)
class _Order:
    """The place among the categories of an ordered categorical."""

    categories: pd.Index

    def __call__(self, labels: pd.Index, what: str) -> Floats:
        places = self.categories.get_indexer(labels)
        if (places < 0).any():
            raise _unreadable(labels[places < 0], what)
        return places.astype(float)


class _Dates:
    """Counts of the coarsest calendar unit that tells the periods apart."""

    def __init__(self, dates: pd.DatetimeIndex, form: str = "", code: tuple[int, str] | None = None, scale: int = 1):
        self.form, self.code, self.scale, self.zone = form, code, scale, dates.tz
        dates = dates.unique().sort_values()
        self.within_day = not dates.normalize().is_unique
        self.stamps = self._clock(dates)
        self.unit = next((unit for unit in _DATE_UNITS if len(set(self._count(self.stamps, unit))) == len(dates)), "us")
        counts = self._count(self.stamps, self.unit)
        self.stamps_open_periods = bool((counts.astype(f"datetime64[{self.unit}]") == self.stamps).all())
        gaps = np.diff(counts)
        self.step = 1 if self.unit == "Y" or not len(gaps) else int(np.gcd.reduce(gaps))
        self.weekdays = self.unit == "D" and self.step == 1 and bool(np.is_busday(counts.astype("M8[D]")).all())
        # Twice a month, say: no unit divides the gaps, so each observed date is one period.
        self.irregular = self.unit not in _DATE_UNITS[:3] and len(gaps) > 0 and gaps.min() > self.step

    def _clock(self, dates: pd.DatetimeIndex) -> Ints:
        if dates.tz is not None:
            dates = dates.tz_convert(self.zone) if self.zone and self.within_day else dates
            dates = dates.tz_convert(None) if self.within_day else dates.tz_localize(None)
        return (dates if self.within_day else dates.normalize()).to_numpy().astype("datetime64[us]")

    @staticmethod
    def _count(stamps: Ints, unit: str) -> Ints:
        return stamps.astype(f"datetime64[{unit}]").astype(np.int64)

    def _read(self, labels: pd.Index, what: str) -> pd.DatetimeIndex:
        numbers = parse_numbers(labels)
        if not np.isnan(numbers).any():
            numbers = np.round(numbers * self.scale, 1)
            style = self.code or code_style(numbers) or ((1, "y") if self.unit == "Y" and numbers.min() > 999 else None)
            if style is None or (dates := from_codes(numbers, *style)) is None:
                raise _unreadable(labels, what)
            return dates
        readings = date_readings(labels)
        if self.form in readings:
            return readings[self.form]
        options = list(readings.values())
        if len(options) > 1:
            options = [dates for dates in options if np.isin(self._clock(dates), self.stamps).all()]
        if len(options) != 1:
            raise _ambiguous(labels, what) if readings else _unreadable(labels, what)
        return options[0]

    def __call__(self, labels: pd.Index, what: str) -> Floats:
        dates = self._read(labels, what)
        if dates.tz is not None and self.zone is not None and not (dates == dates.normalize()).all():
            dates = dates.tz_convert(self.zone)
        stamps = self._clock(dates)
        if self.irregular:
            return np.searchsorted(self.stamps, stamps).astype(float)
        counts, known = self._count(stamps, self.unit), self._count(self.stamps, self.unit)
        if self.weekdays:
            return np.busday_count(known[0].astype("M8[D]"), counts.astype("M8[D]")).astype(float)
        if not self.stamps_open_periods:
            # Dates that are snapshots: a start after the snapshot shows in the next one.
            same = np.searchsorted(known, counts).clip(max=len(known) - 1)
            counts = counts + ((known[same] == counts) & (self.stamps[same] < stamps))
        return np.ceil((counts - known[0]) / self.step)


def _ambiguous(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"Day and month cannot be told apart in {what} ({listing(labels, 3)}): the dates are ambiguous. Convert the "
        "column with pd.to_datetime(..., format=...)."
    )


def _numeric_scale(numbers: Floats, what: str) -> _Numbers | _Dates:
    if np.isinf(numbers).any():
        raise InputError(f"{what} has infinite values. Correct or drop those rows.")
    whole = bool((numbers == np.round(numbers)).all())
    for scale in (1,) if whole else (10, 100):
        codes = np.round(numbers * scale, 1)
        if (code := code_style(codes)) and scale in (1, code[0]) and (whole or code[1] != "w"):
            return _Dates(from_codes(codes, *code), code=code, scale=scale)
    ordered = np.unique(numbers)
    if whole or len(ordered) == 1:
        return _Numbers(ordered[0])
    gaps = np.diff(ordered)
    step = (ordered[-1] - ordered[0]) / np.round(gaps / gaps.min()).sum()
    places = (ordered - ordered[0]) / step
    if np.abs(places - np.round(places)).max() > 0.05:
        raise InputError(f"{what} has fractional values on no regular grid: {listing(ordered)}. Number the periods.")
    return _Numbers(ordered[0], step * (1 + 1e-12))


def _learn_scale(labels: pd.Index, what: str) -> Callable[[pd.Index, str], Floats]:
    values = plain(labels)
    numbers = parse_numbers(values) if values.dtype.kind not in "mM" else np.array([np.nan])
    readings = date_readings(values) if np.isnan(numbers).any() else {}
    scale: Callable[[pd.Index, str], Floats] | None = None
    if not np.isnan(numbers).any():
        scale = _numeric_scale(numbers, what)
    elif len(readings) == 1:
        ((form, dates),) = readings.items()
        scale = _Dates(dates, form)
    if scale is not None:
        # Dates and numbers carry their own order, which beats categories that were sorted as text.
        return scale
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        return _Order(labels.categories)
    if readings:
        raise _ambiguous(values, what)
    raise InputError(
        f"{what} has labels with no order that skdid can read: {listing(values)}. Convert it to numbers, to dates or "
        "to an ordered categorical."
    )


class Calendar:
    """The observed periods, in order, and the scale that places any other period among them."""

    def __init__(self, labels: pd.Index, what: str) -> None:
        if len(labels) > MAX_PERIODS:
            raise TooLargeError(
                f"{what} has {len(labels):,} distinct values; the limit is {MAX_PERIODS:,} periods. Round timestamps "
                "to the period at which treatment is assigned, for example with .dt.to_period('M')."
            )
        self._scale = _learn_scale(labels, what)
        self.positions, first = np.unique(self.locate(labels, what), return_index=True)
        self.labels = labels[first]
        self.step = float(np.diff(self.positions).min()) if len(self.positions) > 1 else 1.0
        self.is_numeric = isinstance(self._scale, _Numbers)

    def locate(self, labels: pd.Index, what: str) -> Floats:
        return self._scale(plain(labels), what) if len(labels) else np.empty(0)

    def rank(self, positions: Floats) -> Floats:
        """The number of the first observed period at or after each position; steps continue past both ends."""
        first, last = self.positions[[0, -1]]
        inside = np.searchsorted(self.positions, np.clip(positions, first, last))
        return inside + np.ceil((positions - np.clip(positions, first, last)) / self.step)
