"""Labels as dates: date objects, text and integer calendar codes."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from skdid._types import Floats

_FORMATS = (
    *("%Y-%m", "%Y-%m-%d", "%m-%Y", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%y-%m-%d"),
    *(form.replace("%b", month) for month in ("%b", "%B") for form in ("%b-%Y", "%Y-%b", "%b-%y", "%b%Y", "%Y%b")),
    *(form.replace("%b", month) for month in ("%b", "%B") for form in ("%d-%b-%Y", "%b-%d-%Y", "%d%b%Y", "%d-%b-%y")),
)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})-?(?P<kind>[qmhsw])(?P<part>\d{1,2})")
_YEAR_LAST = re.compile(r"(?P<kind>[qhs])(?P<part>\d)-?(?P<year>\d{4})")
_PARTS_PER_YEAR = {"y": 1, "h": 2, "s": 2, "q": 4, "m": 12, "w": 53}
_CLOCK = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")


def _part_of_year(year: int, kind: str, part: int) -> datetime.date:
    if not 1 <= part <= _PARTS_PER_YEAR[kind]:
        raise ValueError(part)
    if kind == "w":
        return datetime.date.fromisocalendar(year, part, 1)
    return datetime.date(year, (part - 1) * 12 // _PARTS_PER_YEAR[kind] + 1, 1)


def _index(dates: Sequence[object]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.array(dates, dtype="datetime64[us]"))


def code_style(numbers: Floats) -> tuple[int, str] | None:
    """For codes such as 200611, 20064 or 20060301: the divisor that leaves the year, and what the rest counts."""
    for divisor in (10, 100, 10_000):
        year, part = np.divmod(numbers, divisor)
        if year.min() < 1800 or year.max() > 2200 or part.min() < 1:
            continue
        # Only a change of year shows how many periods a year has.
        kinds = {10: "hq", 100: "qmw", 10_000: "d"}[divisor][int(divisor < 10_000 and np.ptp(year) == 0) :]
        for kind in kinds:
            if (kind == "d" or part.max() <= _PARTS_PER_YEAR[kind]) and from_codes(numbers, divisor, kind) is not None:
                return divisor, kind
    return None


def from_codes(numbers: Floats, divisor: int, kind: str) -> pd.DatetimeIndex | None:
    if (numbers != np.round(numbers)).any():
        return None
    parts = [divmod(int(number), divisor) for number in numbers]
    try:
        if kind == "d":
            return _index([datetime.date(year, *divmod(part, 100)) for year, part in parts])
        return _index([_part_of_year(year, kind, 1 if kind == "y" else part) for year, part in parts])
    except (ValueError, OverflowError):
        return None


def date_readings(labels: pd.Index) -> dict[str, pd.DatetimeIndex]:
    """Every distinct way to read all the labels as dates, by format. None fits, one, or several."""
    if isinstance(labels, pd.DatetimeIndex):
        return {"date": labels}
    values = list(labels)
    if all(isinstance(value, pd.Period) for value in values):
        return {"date": _index([value.start_time for value in values])}
    if all(isinstance(value, datetime.timedelta) for value in values):
        return {"date": pd.Timestamp(0) + pd.TimedeltaIndex(values)}
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        zoned = any(isinstance(value, datetime.datetime) and value.tzinfo for value in values)
        return {"date": pd.DatetimeIndex(values) if zoned else _index(values)}
    texts = [str(value).strip() for value in values]
    if all(_CLOCK.fullmatch(text) for text in texts):
        # Offsets that change with daylight saving name no zone; the wall clock then names the period.
        one_offset = len({text[19:].lstrip(".0123456789") for text in texts}) == 1
        stamps = pd.to_datetime(
            texts if one_offset else [text[:19] for text in texts], format="ISO8601", errors="coerce"
        )
        return {} if stamps.hasnans else {"date": stamps}
    texts = [re.sub(r"[\s/.,:_-]+", "-", text.lower()) for text in texts]
    readings: dict[str, pd.DatetimeIndex] = {}
    for form in ("part", *_FORMATS):
        try:
            dates = _index([_read_text(text, form) for text in texts])
        except ValueError:
            continue
        if not any(dates.equals(known) for known in readings.values()):
            readings[form] = dates
    return readings


def _read_text(text: str, form: str) -> datetime.date:
    if form != "part":
        return datetime.datetime.strptime(text, form)
    if match := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        return _part_of_year(int(match["year"]), match["kind"], int(match["part"]))
    raise ValueError(text)
