"""Scales that place period labels on a number line: numbers, dates or a declared order."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.dates import code_style, date_readings, from_codes
from skdid._panel.factor import plain
from skdid._panel.values import parse_numbers
from skdid._types import Floats, Ints
from skdid.exceptions import InputError

_YEAR_OR_QUARTER = re.compile(r"\d{4}(\.0|-?[Qq][1-4])?")
_DATE_UNITS = ("Y", "3M", "M", "D", "h", "m", "s", "us")


def _unreadable(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"{what} has values that cannot be placed among the periods: {listing(labels)}. Write them as the time "
        "column is written, or pass never_treated= if one of them means never treated."
    )


@dataclass(frozen=True)
class Numbers:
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


@dataclass(frozen=True)
class _Ranks:
    """Codes of which only the order is known, so each observed one is a period."""

    observed: Floats

    def __call__(self, labels: pd.Index, what: str) -> Floats:
        if np.isnan(numbers := parse_numbers(labels)).any():
            raise _unreadable(labels[np.isnan(numbers)], what)
        return np.searchsorted(self.observed, numbers).astype(float)


class _Dates:
    """Counts of the coarsest calendar unit that tells the periods apart."""

    def __init__(self, dates: pd.DatetimeIndex, form: str = "", code: tuple[int, str] | None = None, scale: int = 1):
        self.form, self.code, self.scale, self.zone = form, code, scale, dates.tz
        self.frequency: pd.DateOffset | None = None
        """Of ``Period`` labels, whose years and quarters may be fiscal ones."""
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
        """The wall clock; for zoned periods within a day UTC, since the clock repeats an hour each year."""
        if self.zone is not None and self.within_day:
            if dates.tz is None:
                dates = dates.tz_localize(self.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
            dates = dates.tz_convert(None)
        dates = dates.tz_localize(None)
        return (dates if self.within_day else dates.normalize()).to_numpy().astype("datetime64[us]")

    @staticmethod
    def _count(stamps: Ints, unit: str) -> Ints:
        return stamps.astype(f"datetime64[{unit}]").astype(np.int64)

    def _read(self, labels: pd.Index, what: str) -> pd.DatetimeIndex:
        numbers = parse_numbers(labels)
        fiscal = isinstance(self.frequency, pd.offsets.YearEnd | pd.offsets.QuarterEnd)
        if fiscal and all(_YEAR_OR_QUARTER.fullmatch(str(label)) for label in labels):
            return pd.PeriodIndex([str(label).removesuffix(".0") for label in labels], freq=self.frequency).start_time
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
        if self.frequency is not None:
            dates = dates.tz_localize(None).to_period(self.frequency).start_time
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
        f"{what} is ambiguous ({listing(labels, 3)}): day and month cannot be told apart. Convert the "
        "column with pd.to_datetime(..., format=...)."
    )


def _numeric_scale(numbers: Floats, what: str) -> Numbers | _Dates | _Ranks:
    if np.isinf(numbers).any():
        raise InputError(f"{what} has infinite values. Correct or drop those rows.")
    whole = bool((numbers == np.round(numbers)).all())
    for scale in (1,) if whole else (10, 100):
        codes = np.round(numbers * scale, 1)
        if (code := code_style(codes)) and scale in (1, code[0]) and (whole or code[1] != "w"):
            return _Dates(from_codes(codes, *code), code=code, scale=scale)
    ordered = np.unique(numbers)
    year, week = np.divmod(ordered, 100)
    if whole and 1800 <= year[0] < year[-1] <= 2200 and week.min() >= 1 and week.max() <= 54:
        return _Ranks(ordered)  # weeks, but not ISO's
    if whole or len(ordered) == 1:
        return Numbers(ordered[0])
    gaps = np.diff(ordered)
    step = (ordered[-1] - ordered[0]) / np.round(gaps / gaps.min()).sum()
    places = (ordered - ordered[0]) / step
    if np.abs(places - np.round(places)).max() > 0.05:
        raise InputError(f"{what} has fractional values on no regular grid: {listing(ordered)}. Number the periods.")
    return Numbers(ordered[0], step * (1 + 1e-12))


def learn_scale(labels: pd.Index, what: str) -> Callable[[pd.Index, str], Floats]:
    values = plain(labels)
    numbers = parse_numbers(values) if values.dtype.kind not in "mM" else np.array([np.nan])
    readings = date_readings(values) if np.isnan(numbers).any() else {}
    scale: Callable[[pd.Index, str], Floats] | None = None
    if not np.isnan(numbers).any():
        scale = _numeric_scale(numbers, what)
    elif len(readings) == 1:
        ((form, dates),) = readings.items()
        scale = by_date = _Dates(dates, form)
        by_date.frequency = values[0].freq if isinstance(values[0], pd.Period) else None
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        # A declared order beats the values' own, unless it is only the order of their spelling.
        declared = values[np.argsort(labels.codes)]
        by_spelling = declared.inferred_type == "string" and declared.is_monotonic_increasing
        if scale is None or not (by_spelling or (np.diff(scale(declared, what)) > 0).all()):
            return _Order(labels.categories)
    if scale is not None:
        return scale
    if readings:
        raise _ambiguous(values, what)
    raise InputError(
        f"{what} has labels with no order that skdid can read: {listing(values)}. Convert it to numbers, to dates or "
        "to an ordered categorical."
    )
