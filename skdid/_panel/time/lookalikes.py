"""Checks for time labels that would be misread: partial dates, and a few labels in a different format from the rest."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.time.date_codes import PARTIAL_CODES
from skdid._panel.time.dates import TEXT_FORMS, is_instant, read_text
from skdid._panel.time.named_scales import NAMED_KINDS, NamedYears
from skdid._panel.time.scale import likely_cause
from skdid._panel.values import parse_numbers
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import InputError

_FULL, _FEWEST = 2 / 3, 5
"""At least ``_FEWEST`` dates that fill over ``_FULL`` of a calendar are not a chance match. Weekdays fill 5/7."""
_LEAP_YEAR, _DAYS = 2000, 366
_MOST_TRIED = 100


def _share_filled(counts: Ints) -> float:
    """The share of grid points that the integers occupy, on the coarsest regular grid that contains them."""
    gaps = np.diff(np.unique(counts))
    return (len(gaps) + 1) / (gaps.sum() / np.gcd.reduce(gaps) + 1) if len(gaps) else 0.0


def _counts(dates: pd.DatetimeIndex, has_year: bool) -> Ints:
    """Dates as counts of months or days. Without a year, count from the end of the longest gap, to span New Year."""
    if has_year and (dates.day == 1).all():
        return np.asarray(12 * dates.year + dates.month)
    days = dates.to_numpy().astype("M8[D]").astype(np.int64)
    if has_year:
        return days
    ordered = np.sort(days)
    return np.asarray((days - ordered[np.diff(ordered, prepend=ordered[-1] - _DAYS).argmax()]) % _DAYS)


def _evenness(dates: pd.DatetimeIndex) -> float:
    """``_share_filled`` for dates, counted in months if they look monthly and otherwise in days."""
    months = np.asarray(12 * dates.year + dates.month)
    is_monthly = len(set(months)) == len(months) and (dates.day.nunique() == 1 or dates.day.min() > 25)
    return _share_filled(months if is_monthly else _counts(dates, True))


def evenly_spaced(readings: dict[str, pd.DatetimeIndex]) -> dict[str, pd.DatetimeIndex]:
    """Among readings with two-digit years, keep the only one that is (nearly) evenly spaced, or else keep all."""
    if len(readings) < 2 or not all("%y" in form for form in readings):
        return readings
    *_, (second, _), (best, form) = sorted((_evenness(dates), form) for form, dates in readings.items())
    is_nearly_even = best > _FULL >= second and len(readings[form]) >= _FEWEST
    return {form: readings[form]} if second < best == 1 or is_nearly_even else readings


def refuse_numbers_out_of_order(labels: pd.Index, numbers: Floats, what: str) -> None:
    """Refuse labels that are sparse as numbers but nearly fill a calendar as dates, if the two orders differ."""
    hundredths = np.round(100 * numbers.clip(-1e9, 1e9)).astype(np.int64)
    if len(labels) < _FEWEST or _share_filled(hundredths) > 0.5:
        return
    for code in PARTIAL_CODES:
        if (dates := code.read(labels)) is None:
            continue
        counts = _counts(dates, "year" in code.pattern)
        if _share_filled(counts) > _FULL and (np.diff(counts[np.argsort(numbers)]) < 0).any():
            raise InputError(
                f"{what} looks like dates written as {code.name} ({listing(labels[np.argsort(counts)], 6)}), which go "
                "in another order than the numbers. Convert it with pd.to_datetime(..., format=...) or, if the order "
                "of the numbers is right, to an ordered categorical."
            )


def refuse_days_as_years(labels: pd.Index, as_years: pd.DatetimeIndex, form: str, what: str) -> None:
    """Refuse Jan 30, Jan 31, Feb 01, which also read as months of 2030, 2031 and 2001."""
    as_days = read_text(pd.Index([f"{label} {_LEAP_YEAR}" for label in labels]), form.replace("%y", "%d-%Y"))
    if as_days is not None and _share_filled(_counts(as_years, True)) <= _FULL < _share_filled(_counts(as_days, False)):
        raise InputError(
            f"{what} looks like days with no year ({listing(labels, 3)}), but could also be months with two-digit "
            "years. Write the years in full, or convert it with pd.to_datetime(..., format=...)."
        )


def _are_numbers(labels: pd.Index) -> Bools:
    return ~np.isnan(parse_numbers(labels))


def _are_instants(labels: pd.Index) -> Bools:
    return np.array([is_instant(label) for label in labels])


def _have_form(form: str, labels: pd.Index) -> Bools:
    return np.array([read_text([label], form) is not None for label in labels])


def refuse_strays(labels: pd.Index, what: str) -> None:
    """Raise an error that names the labels whose format differs from the majority's."""
    readers: list[Callable[[pd.Index], Bools]] = [_are_numbers, _are_instants]
    readers += [NamedYears(kind).reads for kind in NAMED_KINDS] + [partial(_have_form, form) for form in TEXT_FORMS]
    sample = labels[:: len(labels) // _MOST_TRIED + 1]
    refuse_minority(labels, max(readers, key=lambda reads: reads(sample).sum())(labels), what)


def refuse_stray_codes(labels: pd.Index, numbers: Floats, what: str) -> None:
    """Raise an error that names the few non-dates in a column of date codes such as 20064, 200611 or 20060301."""
    for base, last in ((10, 4), (100, 12), (10_000, 1231)):
        year, part = np.divmod(numbers, base)
        is_code = (year >= 1800) & (year <= 2200) & (part >= 1) & (part <= last) & (part % 1 == 0)
        if base == 10_000:
            is_code[is_code] = _have_form("%Y%m%d", pd.Index(numbers[is_code].astype(int)))
        # Only a turn of the year tells months from weeks.
        turns = base == 10_000 or np.isin(base * (year[part == last] + 1) + 1, numbers).any()
        if is_code.mean() >= 0.9 and turns:
            refuse_minority(labels, is_code, what)


def refuse_minority(labels: pd.Index, is_read: Bools, what: str) -> None:
    if 0.5 < is_read.mean() < 1:
        raise InputError(
            f"{what} has labels that cannot be read as the others are: {listing(labels[~is_read])}. Write them like "
            f"{listing(labels[is_read][:1])}, or drop their rows.{likely_cause(labels[~is_read])}"
        )
