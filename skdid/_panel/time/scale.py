"""The base class of time scales, their shared error messages, and Excel's serial dates."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import pandas as pd

from skdid._messages import listing, plain_text
from skdid._panel.values import parse_numbers
from skdid._types import Bools, Floats
from skdid.exceptions import InputError

PREPROCESSING = (
    "If a scaler or an imputer runs before skdid's step, it may have changed time or cohort: let the role columns "
    "pass through untouched."
)
_ORIGIN = "1899-12-30"
_FIRST, _LAST = 25_569, 62_093
"""The serial dates of 1970 to 2069. Smaller numbers could as well be Stata's days, or codes such as 20064."""
_CODES_FOR_NEVER = (30_000, 32_767, 50_000, 55_555, 60_000)


class Scale(ABC):
    """Maps period labels to positions on a number line. ``what`` names the column being read, for messages."""

    @property
    @abstractmethod
    def frequency(self) -> str:
        """How the periods were read, in a few words."""

    @property
    def noun(self) -> str | None:
        """What event time counts, in the plural, if that has a name."""
        return None

    @abstractmethod
    def locate(self, labels: pd.Index, what: str) -> Floats: ...

    def guess_in_periods(self, periods: pd.Index, what: str) -> str | None:
        """A warning message if ordering the periods required an assumption."""
        return None

    def guess_in_starts(self, starts: pd.Index, what: str) -> str | None:
        """A warning message if locating these first treated periods required an assumption."""
        return None


def unreadable(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"{what} has values that cannot be placed among the periods: {listing(labels)}. Write them as the time "
        f"column is written, or pass never_treated= if one of them means never treated.{likely_cause(labels)}"
    )


def likely_cause(labels: pd.Index) -> str:
    """A sentence to append to an error if unreadable labels look like serial dates or preprocessed values."""
    numbers = parse_numbers(labels)
    if is_serial(numbers).any():
        return f" They look like {describe_serials(labels[is_serial(numbers)])}."
    numbers = numbers[np.isfinite(numbers)]
    return f" {PREPROCESSING}" if (numbers % 1).any() or (np.abs(numbers) <= 1).any() else ""


def ambiguous(labels: pd.Index, forms: Iterable[str], what: str) -> InputError:
    marks = [*re.findall(r"[\s/.,:_-]+", str(labels[0]).strip()), "", ""]
    formats = ["".join(map(str.__add__, form.split("-"), [*marks[:2], ""])) for form in forms]
    parts = "day, month and year" if any(form.startswith("%y") for form in formats) else "day and month"
    return InputError(
        f"{what} is ambiguous ({listing(labels, 3)}): {parts} cannot be told apart. Convert the column with "
        f"pd.to_datetime(..., format=...), where the format is {' or '.join(map(repr, formats))}."
    )


CONVERSION = f"pd.to_datetime(values, unit='D', origin={_ORIGIN!r})"


def is_serial(numbers: Floats) -> Bools:
    return (numbers >= _FIRST) & (numbers <= _LAST) & ~np.isin(numbers, _CODES_FOR_NEVER)


def serial_dates(numbers: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.datetime64(_ORIGIN, "us") + np.round(numbers * 86_400).astype("m8[s]"))


def serial_numbers(dates: pd.DatetimeIndex) -> Floats:
    return np.asarray((dates.tz_localize(None).to_numpy("M8[us]") - np.datetime64(_ORIGIN)) / np.timedelta64(1, "D"))


def are_serial_periods(ordered: Floats) -> bool:
    """Whether sorted periods look like serial dates: from 1950 on, or earlier if all start or all end a month."""
    if ordered[0] < 1 or ordered[-1] > _LAST:
        return False
    if ordered[0] >= _FIRST - 7_305 and ordered[-1] >= _FIRST:
        return True
    dates = serial_dates(ordered)
    return len(dates) > 3 and bool(dates.is_month_start.all() or dates.is_month_end.all())


def describe_serials(labels: pd.Index) -> str:
    first = parse_numbers(labels[:1])
    return f"Excel's serial dates, such as {first[0]:g} for {plain_text(serial_dates(first)[0])}"
