"""Dates that also parse as numbers: 200611, 20064, 20060301, 2019.10, 01.2019, 12019."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._panel.time.dates import PARTS_PER_YEAR, as_index, part_of_year, skips_week_53
from skdid._panel.values import parse_numbers

_YEAR = r"(?P<year>1[89]\d\d|2[01]\d\d|2200)"
_RECENT_YEAR = r"(?P<year>(?:19|20)\d\d)"
_SHORT_YEAR, _MONTH, _DAY = r"(?P<year>\d\d)", r"(?P<part>\d\d)", r"(?P<day>\d\d)"


@dataclass(frozen=True)
class Code:
    """One way to write a date in digits."""

    name: str
    pattern: str
    kind: str = "m"
    """What the part after the year counts, as in ``PARTS_PER_YEAR``."""
    width: int = 0
    """The width to zero-pad to, since a label stored as a number loses its leading zeros."""
    decimals: int = 0
    """The number of decimals to pad to, since a number also loses its trailing zeros."""

    def fields(self, labels: pd.Index) -> list[dict[str, int]] | None:
        found = []
        for label in labels:
            if not (match := re.fullmatch(self.pattern, self._digits(label))):
                return None
            found.append({name: int(value) for name, value in match.groupdict().items()})
        return found

    def _digits(self, label: str | float) -> str:
        if isinstance(label, str) and "." in label and r"\." in self.pattern:
            return label.strip()
        number = float(label)
        if self.decimals:
            return f"{number:.{self.decimals}f}" if abs(number - round(number, self.decimals)) < 5e-4 else ""
        return f"{int(number):0{self.width}}" if number.is_integer() else ""

    def read(self, labels: pd.Index) -> pd.DatetimeIndex | None:
        """The labels as dates, if they all have this form."""
        try:
            fields = self.fields(labels)
            return None if fields is None else as_index([self._date(**field) for field in fields])
        except ValueError:
            return None

    def in_any_year(self) -> "Code":
        """This code with any four-digit year allowed, since cohorts use 999912 or 30000101 for the far future."""
        return replace(self, pattern=self.pattern.replace(_YEAR, r"(?P<year>\d{4})"))

    def _date(self, year: int = 0, part: int = 1, day: int | None = None) -> datetime.date:
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        return part_of_year(year, self.kind, part) if day is None else datetime.date(year, part, day)


YEARS = Code("a year", _YEAR, "y")
_YEAR_FIRST = (
    Code("year and half-year or quarter", _YEAR + r"(?P<part>[1-4])", "q"),
    Code("year and month or week", _YEAR + _MONTH, "w"),
    Code("year, month and day", _YEAR + _MONTH + _DAY),
)
_WITH_FULL_YEAR = (
    Code("year.quarter", _YEAR + r"\.(?P<part>[1-4])", "q", decimals=1),
    Code("year.month", _YEAR + r"\.(?P<part>\d\d)", decimals=2),
    Code("year.month, unpadded", _YEAR + r"\.(?P<part>[1-9]\d?)", "w"),
    Code("year and month, unpadded", _YEAR + r"(?P<part>[1-9]\d?)", "w"),
    Code("month.year", r"(?P<part>\d\d?)\." + _RECENT_YEAR, "w", decimals=4),
    Code("month and year", _MONTH + _RECENT_YEAR, "w", width=6),
    Code("day, month and year", _DAY + _MONTH + _RECENT_YEAR, width=8),
    Code("month, day and year", _MONTH + _DAY + _RECENT_YEAR, width=8),
)
_SHORT_DAYS = Code("yymmdd", _SHORT_YEAR + _MONTH + _DAY, width=6)
_WITH_SHORT_YEAR = (
    Code("yymm", _SHORT_YEAR + _MONTH, width=4),
    Code("mmyy", _MONTH + _SHORT_YEAR, width=4),
    Code("yy.mm", _SHORT_YEAR + r"\." + _MONTH, decimals=2),
    Code("mm.yy", r"(?P<part>\d\d?)\." + _SHORT_YEAR, decimals=2),
    _SHORT_DAYS,
    Code("ddmmyy", _DAY + _MONTH + _SHORT_YEAR, width=6),
    Code("mmddyy", _MONTH + _DAY + _SHORT_YEAR, width=6),
)
PARTIAL_CODES = (
    *_WITH_SHORT_YEAR,
    Code("yy", _SHORT_YEAR, "y", width=2),
    Code("quarter and yy", r"(?P<part>[1-4])" + _SHORT_YEAR, "q"),
    Code("yy and quarter", _SHORT_YEAR + r"(?P<part>[1-4])", "q", width=3),
    Code("ddmm", _DAY + _MONTH, width=4),
    Code("mmdd", _MONTH + _DAY, width=4),
    Code("dd.mm", r"(?P<day>\d\d?)\." + _MONTH, decimals=2),
    Code("mm.dd", r"(?P<part>\d\d?)\." + _DAY, decimals=2),
)
"""Formats without a century or a year. Plain numbers match them too often for a match alone to imply a date."""


def start_readings(starts: pd.Index, frequency: str) -> list[pd.DatetimeIndex]:
    """The possible date readings of cohort codes such as 201802, when the periods are written in another format.

    A few cohorts cannot show whether the last digits are months, quarters or weeks, so the periods' frequency decides.
    """
    quarters, months, days = (replace(code, kind=kind) for code, kind in zip(_YEAR_FIRST, "qmm", strict=True))
    others = {
        "quarters": replace(months, kind="q"),
        "weeks": replace(months, kind="w"),
        "weeks, 52 to a year": replace(months, kind="w52"),
    }
    codes = [quarters, months, days, *filter(None, [others.get(frequency)])]
    if frequency == "half-years" and replace(quarters, kind="h").read(starts) is not None:
        codes[0] = replace(quarters, kind="h")
    readings = [dates for code in codes if (dates := code.read(starts)) is not None]
    if not readings and (weeks := others["weeks"].read(starts)) is not None:
        return [weeks]
    return list({tuple(dates): dates for dates in readings}.values())


def rival_of(code: Code, labels: pd.Index) -> Code | None:
    """A second reading of year-and-two-digit codes, if any: quarters as months, or one year's months as weeks."""
    fields = code.fields(labels) or []
    if code.name != _YEAR_FIRST[1].name or code.kind not in "qm":
        return None
    if code.kind == "q":
        return replace(code, kind="m")
    return replace(code, kind="w") if len({field["year"] for field in fields}) == 1 else None


def _year_first_code(labels: pd.Index) -> Code | None:
    """The format of integers such as 200611, 20064 or 20060301, which can be recognised without context."""
    return next((code for template in _YEAR_FIRST for code in _fitting(template, labels)), None)


def codes_of(labels: pd.Index) -> list[Code]:
    """The distinct date formats that fit a whole column of periods. If none fits, the periods are plain numbers."""
    if (code := _year_first_code(labels)) is not None:
        # 191231 and 200101 are adjacent days rather than two weeks that lie 88 years apart.
        is_days = code.kind == "w" and not _has_no_gap(code.read(labels)) and _has_no_gap(_SHORT_DAYS.read(labels))
        return [_SHORT_DAYS if is_days else _with_its_weeks(code, labels)]
    numbers = np.unique(parse_numbers(labels))
    gaps = np.diff(numbers)
    is_even = len(numbers) == len(labels) and (len(gaps) == 0 or np.ptp(gaps) <= 1e-6 * gaps.min())
    codes = [
        _with_its_weeks(code, labels)
        for template in _WITH_FULL_YEAR
        for code in _fitting(template, labels)
        if _is_plausible(code, labels, is_even)
    ]
    # Periods 124 to 131 with two of them absent are not the weekdays of January 2000.
    is_short_run = (numbers % 1 == 0).all() and np.ptp(numbers) < 31 and numbers[-1] < 10_000
    if not codes and not is_even and not is_short_run:
        codes = [code for code in _WITH_SHORT_YEAR if _has_no_gap(code.read(labels))]
    return list({tuple(code.read(labels)): code for code in codes[::-1]}.values())  # type: ignore[arg-type]


def _fitting(template: Code, labels: pd.Index) -> Iterator[Code]:
    """Yield the template at the coarsest frequency that fits every label, if there is one."""
    if (fields := template.fields(labels)) is None:
        return
    kinds = [template.kind]
    if "day" not in fields[0]:
        kinds = {"q": ["h", "q"], "m": ["m"], "w": ["q", "m", "w"]}[template.kind]
        # Only a change of year shows how many periods a year has.
        if len(kinds) > 1 and len({field["year"] for field in fields}) == 1:
            kinds = kinds[1:]
    for kind in kinds:
        code = replace(template, kind=kind)
        fits = "day" in fields[0] or max(field["part"] for field in fields) <= PARTS_PER_YEAR[kind]
        if fits and code.read(labels) is not None:
            yield code
            return


def _is_plausible(code: Code, labels: pd.Index, is_even: bool) -> bool:
    """Rule out chance matches, such as the day counts 42005 and 42012, or the fractional year 2019.25."""
    parts, years = ({field[name] for field in code.fields(labels) or ()} for name in ("part", "year"))
    if years == {1900, 2000}:
        return False  # These are 12.19 and 1.20, padded with zeros.
    if code.name == "year.month, unpadded":
        return not parts <= {25, 5, 75} and (max(parts) > 9 or (max(parts) > 4 and not is_even))
    if code.name == "year and month, unpadded":
        return min(parts) < 10 <= max(parts)
    return len(parts) > 1 or "." in code.name or "day" in code.name


def _has_no_gap(dates: pd.DatetimeIndex | None) -> bool:
    if dates is None or len(dates) < 4:
        return False
    dates = dates.sort_values()
    months, days = set(np.diff(dates.year * 12 + dates.month)), set(np.diff(dates).astype("m8[D]").astype(int))
    return months in ({1}, {3}) or days in ({1}, {7}, {1, 3})


def _with_its_weeks(code: Code, labels: pd.Index) -> Code:
    if code.kind != "w":
        return code
    years, weeks = ([field[name] for field in code.fields(labels) or ()] for name in ("year", "part"))
    return replace(code, kind="w52") if skips_week_53(years, weeks) else code


def lost_its_zero(labels: pd.Index) -> bool:
    """Whether numbers are years with unpadded months, in which October, 2019.10, has become January, 2019.1."""
    fields = Code("", _YEAR + r"\.(?P<part>\d\d)", decimals=2).fields(labels)
    parts = {field["part"] for field in fields or ()}
    return bool(parts & {11, 12}) and max(parts) > 12 and parts <= {11, 12, *range(10, 100, 10)}
