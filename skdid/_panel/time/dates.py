"""Parsing labels as dates: date objects, and text in the usual formats."""

import datetime
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

PARTS_PER_YEAR = {"y": 1, "h": 2, "s": 2, "q": 4, "m": 12, "w": 53, "w52": 52}
"""``"w"`` counts ISO weeks. ``"w52"`` counts Stata's, which start on 1 January; week 52 takes the leftover days."""
OBJECTS, PARTS, PARTS_52, QUARTERS = "date", "part", "part of 52", "bare quarter"
"""Label formats that ``strptime`` cannot express: date objects, 2019q1 or 2019w5, Stata's weeks, and 2019-1."""

_FORMATS = (
    *("%Y-%m", "%Y-%m-%d", "%m-%Y", "%m-%d-%Y", "%d-%m-%Y", "%m-%d-%y", "%d-%m-%y", "%y-%m-%d"),
    *(form.replace("%b", month) for month in ("%b", "%B") for form in ("%b-%Y", "%Y-%b", "%b-%y", "%b%Y", "%Y%b")),
    *(form.replace("%b", month) for month in ("%b", "%B") for form in ("%d-%b-%Y", "%b-%d-%Y", "%d%b%Y", "%d-%b-%y")),
    "%d%b%y",
)
TEXT_FORMS = (PARTS, QUARTERS, *_FORMATS)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})-?(?P<kind>[qmhsw])(?P<part>\d{1,2})")
_YEAR_LAST = re.compile(r"(?P<kind>[qmhsw])(?P<part>\d{1,2}?)-?(?P<year>\d{4})")
_PART_FIRST = re.compile(r"(?P<part>\d)(?P<kind>[qh])-?(?P<year>\d{4})")
_BARE_QUARTERS = (re.compile(r"(?P<year>\d{4})-(?P<part>[1-4])"), re.compile(r"(?P<part>[1-4])-(?P<year>\d{4})"))
_STATA_WEEK = re.compile(r"\d{4}w\d\d?")
_BARE_WEEK = re.compile(r"(\d{4})[Ww](\d\d?)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_MIDNIGHT = re.compile(r"(\s+|(?<=\d{4}):)(0?0:00(:00(\.0+)?)?|12:00(:00)?\s*am)$", re.IGNORECASE)


def part_of_year(year: int, kind: str, part: int) -> datetime.date:
    """The first day of a half-year, quarter, month or week."""
    if not 1 <= part <= PARTS_PER_YEAR[kind]:
        raise ValueError(part)
    if kind == "w":
        return datetime.date.fromisocalendar(year, part, 1)
    if kind == "w52":
        return datetime.date(year, 1, 1) + datetime.timedelta(weeks=part - 1)
    return datetime.date(year, (part - 1) * 12 // PARTS_PER_YEAR[kind] + 1, 1)


def skips_week_53(years: Sequence[int], weeks: Sequence[int]) -> bool:
    """Whether the data run past the end of a 53-week ISO year but never have a week 53."""
    long_years = (datetime.date(year, 12, 28).isocalendar().week == 53 for year in range(min(years), max(years)))
    return max(weeks) < 53 and any(long_years)


def as_index(dates: Sequence[object]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.array(dates, dtype="datetime64[us]"))


def first_instants(periods: Iterable[pd.Period]) -> pd.DatetimeIndex:
    """Each period's start. ``start_time`` is avoided because before pandas 3 it overflows after the year 2262."""
    return as_index([period.asfreq("us", "start").ordinal for period in periods])


def date_readings(labels: pd.Index, zone: datetime.tzinfo | None = None) -> dict[str, pd.DatetimeIndex]:
    """Every distinct way to read all the labels as dates, keyed by format. There may be none, one or several.

    Text with mixed UTC offsets is converted to ``zone``. Without a ``zone`` the offsets are ignored.
    """
    if (objects := _read_objects(labels)) is not None:
        return {OBJECTS: objects}
    texts = [str(value).strip() for value in labels]
    if all(map(_ISO.fullmatch, texts)) and any(len(text) > 10 for text in texts):
        stamps = _read_clock([text.replace(" UTC", "+00:00") for text in texts], zone)
        return {} if stamps.hasnans else {OBJECTS: stamps}
    readings: dict[str, pd.DatetimeIndex] = {}
    for form in (PARTS_52 if _has_52_weeks(texts) else PARTS, *_FORMATS):
        dates = read_text(labels, form)
        if dates is not None and not any(dates.equals(known) for known in readings.values()):
            readings[form] = dates
    return readings


def is_instant(label: object) -> bool:
    """Whether one label is a date object, or text in the form of ISO 8601."""
    if isinstance(label, str):
        return bool(_ISO.fullmatch(label.strip())) and read_text([label.strip()[:10]], "%Y-%m-%d") is not None
    return isinstance(label, datetime.date | np.datetime64 | pd.Period)


def _read_objects(labels: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(labels, pd.DatetimeIndex):
        return labels
    values = list(labels)
    if all(isinstance(value, pd.Period) for value in values):
        return first_instants(values)
    if all(isinstance(value, datetime.timedelta) for value in values):
        return pd.Timestamp(0) + pd.TimedeltaIndex(values)
    if not all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return None
    zones = {str(value.tzinfo) for value in values if isinstance(value, datetime.datetime) and value.tzinfo}
    if not zones:
        return as_index(values)
    stamps = [pd.Timestamp(value) for value in values]
    zone = next(stamp.tz for stamp in stamps if stamp.tz) if len(zones) == 1 else datetime.UTC
    instants = [(stamp if stamp.tz else stamp.tz_localize(zone)).to_datetime64() for stamp in stamps]
    return as_index(instants).tz_localize("UTC").tz_convert(zone)


def _read_clock(texts: list[str], zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    if len({text[19:].lstrip(".0123456789") for text in texts}) == 1:
        return pd.to_datetime(texts, format="ISO8601", errors="coerce")
    if zone is not None:
        return pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_convert(zone)
    return pd.to_datetime([text[:19] for text in texts], format="ISO8601", errors="coerce")


def _has_52_weeks(texts: list[str]) -> bool:
    matches = [_BARE_WEEK.fullmatch(text) for text in texts]
    years, weeks = ([int(match[group]) for match in matches if match] for group in (1, 2))
    if not all(matches) or max(weeks) > 52 or min(years) < 1:
        return False
    return all(map(_STATA_WEEK.fullmatch, texts)) or skips_week_53(years, weeks)


def read_text(labels: Iterable[object], form: str) -> pd.DatetimeIndex | None:
    """The labels as dates of one form, if they all have it."""
    try:
        return as_index([_read_one(str(label), form) for label in labels])
    except ValueError:
        return None


def _read_one(text: str, form: str) -> datetime.date:
    text = re.sub(r"[\s/.,:_-]+", "-", _MIDNIGHT.sub("", text.strip()).lower())
    if form == QUARTERS:
        if match := _BARE_QUARTERS[0].fullmatch(text) or _BARE_QUARTERS[1].fullmatch(text):
            return part_of_year(int(match["year"]), "q", int(match["part"]))
        raise ValueError(text)
    if form not in (PARTS, PARTS_52):
        return datetime.datetime.strptime(re.sub(r"sept(?!e)", "sep", text), form)
    if match := _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or _PART_FIRST.fullmatch(text):
        kind = "w52" if match["kind"] == "w" and form == PARTS_52 else match["kind"]
        return part_of_year(int(match["year"]), kind, int(match["part"]))
    raise ValueError(text)
