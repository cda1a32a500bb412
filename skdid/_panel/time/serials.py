"""Excel's serial dates, which count days and so pass for plain numbers."""

import numpy as np
import pandas as pd

from skdid._messages import plain_text
from skdid._panel.values import parse_numbers
from skdid._types import Bools, Floats

_ORIGIN = "1899-12-30"
_FIRST, _LAST = 25_569, 62_093
"""The years 1970 to 2069. Smaller numbers are as likely to be Stata's days, or codes such as 20064."""
_CODES_FOR_NEVER = (30_000, 32_767, 50_000, 55_555, 60_000)
CONVERSION = f"pd.to_datetime(values, unit='D', origin={_ORIGIN!r})"


def is_serial(numbers: Floats) -> Bools:
    return (numbers >= _FIRST) & (numbers <= _LAST) & ~np.isin(numbers, _CODES_FOR_NEVER)


def serial_dates(numbers: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.datetime64(_ORIGIN, "us") + np.round(numbers * 86_400).astype("m8[s]"))


def serial_numbers(dates: pd.DatetimeIndex) -> Floats:
    return np.asarray((dates.tz_localize(None).to_numpy("M8[us]") - np.datetime64(_ORIGIN)) / np.timedelta64(1, "D"))


def are_serial_periods(ordered: Floats) -> bool:
    """Periods may reach back to 1950, and further if each is the first or the last day of a month."""
    if ordered[0] < 1 or ordered[-1] > _LAST:
        return False
    if ordered[0] >= _FIRST - 7_305 and ordered[-1] >= _FIRST:
        return True
    dates = serial_dates(ordered)
    return len(dates) > 3 and bool(dates.is_month_start.all() or dates.is_month_end.all())


def describe_serials(labels: pd.Index) -> str:
    first = parse_numbers(labels[:1])
    return f"Excel's serial dates, such as {first[0]:g} for {plain_text(serial_dates(first)[0])}"
