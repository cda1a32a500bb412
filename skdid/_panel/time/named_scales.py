"""The scales of periods that are names: fiscal and school years, and the categories of an ordered categorical."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.time.scale import Scale, unreadable
from skdid._panel.values import parse_numbers
from skdid._types import Bools, Floats

NAMED_KINDS = ("fiscal years", "fiscal quarters", "split years")
_YEAR = r"(?:fy|sy|ay|cy)[\s'_-]?(?P<year>\d{4}|\d\d)"
_FISCAL_YEAR = re.compile(_YEAR)
_FISCAL_QUARTERS = (re.compile(_YEAR + r"[\s_-]?q(?P<part>[1-4])"), re.compile(r"q(?P<part>[1-4])[\s_-]?" + _YEAR))
_TWO_YEARS = re.compile(r"(?:(?:fy|sy|ay)[\s_-]?)?(?P<year>\d{4})\s?[-/_\u2013]\s?(?P<next>\d{4}|\d\d)")
_RUN_TOGETHER = (
    re.compile(r"(?P<year>(?:19|20)\d\d)(?P<next>\d{4}|\d\d)"),
    re.compile(r"(?P<year>\d\d)(?P<next>\d\d)"),
)
_COUNTS_DOWN = re.compile(r"before|ago|prior|minus|earlier", re.IGNORECASE)
_NUMBERED = re.compile(r"(?P<before>\D*?)(?P<number>(?:(?<![^\s=])-)?\d+)(?P<after>\D*)")


def _count(label: object, frequency: str) -> float:
    text = str(label).strip().lower().removesuffix(".0").zfill(4)
    split_years = [_TWO_YEARS, *_RUN_TOGETHER]
    patterns = {"fiscal years": [_FISCAL_YEAR], "fiscal quarters": _FISCAL_QUARTERS, "split years": split_years}
    if not (match := next(filter(None, (pattern.fullmatch(text) for pattern in patterns[frequency])), None)):
        return np.nan
    year = int(match["year"])
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    if frequency == "split years":
        return year if int(match["next"]) in (year + 1, (year + 1) % 100) else np.nan
    return 4 * year + int(match["part"]) if frequency == "fiscal quarters" else year


@dataclass(frozen=True)
class NamedYears(Scale):
    """Labels such as FY2019, FY19 Q2, 2015-16 or 201516. The year's first day is unknown, so dates are refused."""

    kind: str

    @classmethod
    def of(cls, labels: pd.Index) -> "NamedYears | None":
        for kind in NAMED_KINDS:
            if all(not np.isnan(_count(label, kind)) for label in labels):
                return cls(kind)
        return None

    def reads(self, labels: pd.Index) -> Bools:
        return ~np.isnan([_count(label, self.kind) for label in labels])

    @property
    def frequency(self) -> str:
        return "school or fiscal years" if self.kind == "split years" else self.kind

    @property
    def noun(self) -> str:
        return self.kind.partition(" ")[2]

    def locate(self, labels: pd.Index, what: str) -> Floats:
        counts = np.array([_count(label, self.kind) for label in labels], dtype=float)
        if self.kind == "fiscal years" and labels.dtype.kind not in "mM":
            years = parse_numbers(labels)
            counts = np.where(np.isnan(counts) & (years > 1000) & (years == np.round(years)), years, counts)
        if np.isnan(counts).any():
            raise unreadable(labels[np.isnan(counts)], what)
        return counts


@dataclass(frozen=True)
class Categories(Scale):
    """Periods ordered by their position among the categories of an ordered categorical."""

    categories: pd.Index
    doubtful: tuple[str, ...] = ()
    """The periods to warn about if their order is merely alphabetical; otherwise empty."""

    @classmethod
    def alphabetical(cls, categories: pd.Index, periods: pd.Index) -> "Categories":
        """Reorder numbered labels (Wave 1, Wave 10, Wave 2) by number. Keep any other order, but mark it doubtful."""
        matches = {label: _NUMBERED.fullmatch(label) for label in categories}
        stems = {label: match and (match["before"], match["after"]) for label, match in matches.items()}
        is_numbered = stems[periods[0]] not in (None, ("", "")) and not _COUNTS_DOWN.search(periods[0])
        if not is_numbered or len({stems[label] for label in periods}) > 1:
            return cls(categories, tuple(periods))
        numbers = {
            label: int(found_match["number"])
            for label, found_match in matches.items()
            if found_match and stems[label] == stems[periods[0]]
        }
        return cls(pd.Index(sorted(numbers, key=numbers.__getitem__)))

    @property
    def frequency(self) -> str:
        return f"categories in the order {listing(self.categories, 4)}"

    def locate(self, labels: pd.Index, what: str) -> Floats:
        positions = self.categories.get_indexer(labels)
        if (positions < 0).any():
            raise unreadable(labels[positions < 0], what)
        return positions.astype(float)

    def guess_in_periods(self, periods: pd.Index, what: str) -> str | None:
        if len(self.doubtful) < 2:
            return None
        return (
            f"{what} is an ordered categorical whose order is only alphabetical, as read_stata and encode make it. "
            f"The periods were taken in that order: {listing(self.doubtful, 12)}. If it is not their order in time, "
            "set that with .cat.reorder_categories(...)."
        )
