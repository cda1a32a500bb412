"""Labels that would go in another order if they were dates with a part left off, such as 0119, 3101 or Jan 31."""

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.time.date_codes import PARTIAL_CODES
from skdid._panel.time.dates import read_text
from skdid._types import Floats, Ints
from skdid.exceptions import InputError

_FULL, _FEWEST = 2 / 3, 5
"""So many periods that fill more than this share of a calendar are taken to be no accident. Weekdays fill 5/7."""
_LEAP_YEAR, _DAYS = 2000, 366


def _share_filled(counts: Ints) -> float:
    """The share of the points of their own grid that whole numbers take up."""
    gaps = np.diff(np.unique(counts))
    return (len(gaps) + 1) / (gaps.sum() / np.gcd.reduce(gaps) + 1) if len(gaps) else 0.0


def _counts(dates: pd.DatetimeIndex, has_year: bool) -> Ints:
    """In months or days. Days with no year are counted from the end of their longest gap, which may be New Year."""
    if has_year and (dates.day == 1).all():
        return np.asarray(12 * dates.year + dates.month)
    days = dates.to_numpy().astype("M8[D]").astype(np.int64)
    if has_year:
        return days
    ordered = np.sort(days)
    return np.asarray((days - ordered[np.diff(ordered, prepend=ordered[-1] - _DAYS).argmax()]) % _DAYS)


def _evenness(dates: pd.DatetimeIndex) -> float:
    """The share of their own grid that dates fill, in days or, if each has a month of its own, in months."""
    months = np.asarray(12 * dates.year + dates.month)
    is_monthly = len(set(months)) == len(months) and (dates.day.nunique() == 1 or dates.day.min() > 25)
    return _share_filled(months if is_monthly else _counts(dates, True))


def evenly_spaced(readings: dict[str, pd.DatetimeIndex]) -> dict[str, pd.DatetimeIndex]:
    """Of several readings of dates with two-digit years, the only one that is evenly spaced, or nearly. Else all."""
    if len(readings) < 2 or not all("%y" in form for form in readings):
        return readings
    *_, (second, _), (best, form) = sorted((_evenness(dates), form) for form, dates in readings.items())
    is_nearly_even = best > _FULL >= second and len(readings[form]) >= _FEWEST
    return {form: readings[form]} if second < best == 1 or is_nearly_even else readings


def refuse_numbers_out_of_order(labels: pd.Index, numbers: Floats, what: str) -> None:
    """Refuse numbers that are scattered as numbers, but as dates nearly fill a calendar, and in another order."""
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
