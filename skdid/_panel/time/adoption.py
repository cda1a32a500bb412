"""When each unit starts treatment, and the cohort-by-period cells that follow from that."""

import datetime
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._codes import look_up, pair_codes, wide
from skdid._messages import counted, is_repeat, listing, plain_text
from skdid._panel.factor import Factor, factorize, in_order, plain
from skdid._panel.roles import as_list
from skdid._panel.time.dates import date_readings
from skdid._panel.time.scale import PREPROCESSING, describe_serials, is_serial
from skdid._panel.time.scales import Calendar
from skdid._panel.values import MISSING_WORDS, as_words, parse_numbers
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import InputError

_CODES = (0, -1, -9, -77, -88, -97, -98, -99, -999, -9999, -99999, 99, 999, 9999, 99999)
_CODES_OF_EPOCHS = (190001, 18991230, 18991231, 19000101, 19600101, 19700101)


_NEVER_WORDS = MISSING_WORDS | {"never", "never treated", "never-treated", "never_treated"}
_NEVER_WORDS |= {"0000-00-00", "0000-00-00 00:00:00", "00:00:00"}  # These are the zero dates of MySQL and Excel.
_EPOCHS = pd.DatetimeIndex(["1904-01-01", "1959-12-31", "1960-01-01", "1969-12-31", "1970-01-01"])
"""Day 0, or day -1, of Excel, Stata, SAS and Unix."""


@dataclass(frozen=True)
class Dated(Factor):
    """Periods or cohorts in time order, with their positions on the calendar."""

    positions: Floats

    @classmethod
    def place(cls, factor: Factor, positions: Floats) -> "Dated":
        """Sort labels by position and merge those that share one. Labels with a NaN position get the spare code."""
        known = np.flatnonzero(~np.isnan(positions))
        ordered, first, inverse = np.unique(positions[known], return_index=True, return_inverse=True)
        new_codes = np.full(len(positions), -1)
        new_codes[known] = inverse
        placed = factor.renumber(new_codes, factor.labels[known[first]])
        return cls(placed.codes, placed.labels, ordered)

    def take(self, rows: Ints) -> "Dated":
        return Dated(self.codes[rows], self.labels, self.positions)

    def by_position(self) -> Factor:
        return Factor(self.codes, pd.Index(self.positions))

    def at(self, codes: Ints) -> Floats:
        return np.append(self.positions, np.nan).take(codes)


def _blank(labels: pd.Index, never_treated: object) -> Bools:
    """Which cohort labels mean never treated regardless of the sample's periods."""
    numbers = parse_numbers(labels)
    blank = numbers == np.inf
    if (is_word := np.isnan(numbers)).any():
        blank |= is_word & as_words(labels).isin(_NEVER_WORDS)
    if never_treated is not None:
        given = pd.Index(as_list(never_treated))
        blank |= as_words(labels).isin(as_words(given)) | np.isin(numbers, parse_numbers(given))
        blank |= as_words(labels.map(plain_text)).isin(as_words(given.map(plain_text)))
        if isinstance(labels, pd.DatetimeIndex):
            blank |= labels.strftime("%Y-%m-%d").isin(as_words(given))
    return blank


def never_codes(
    cohorts: pd.Index, has_blanks: bool, calendar: Calendar, never_treated: object, what: str
) -> tuple[float, ...]:
    """Decide whether 0 and -1 mean never treated or are periods like any other."""
    labels, numbers = plain(cohorts), parse_numbers(plain(cohorts))
    if never_treated is not None:
        return ()
    periods = parse_numbers(plain(calendar.labels))
    if not calendar.is_numeric or periods[0] > 0:
        return (0.0, -1.0)
    suspects = [0, -1] if periods[0] == 0 else [0]
    doubtful = numbers[np.isin(numbers, suspects) & (numbers <= periods[-1])]
    marked = has_blanks or _blank(labels, None).any() or (numbers > periods[-1]).any()
    if len(doubtful) and not marked and not is_repeat():
        raise InputError(
            f"{what} is ambiguous: {doubtful.min():g} could mean never treated or a start at that time, since the "
            f"periods begin at {periods[0]:g}. Pass never_treated={doubtful.min():g} if it means never, or "
            "never_treated=np.inf if it is a real cohort." + f" {PREPROCESSING}" * bool((periods % 1).any())
        )
    return ()


def _is_never(labels: pd.Index, calendar: Calendar, never_treated: object, codes: tuple[float, ...]) -> Bools:
    numbers = parse_numbers(labels)
    never = _blank(labels, never_treated) | np.isin(numbers, codes)
    if not calendar.is_numeric:
        never |= np.isin(numbers, [10.0**digits - 1 for digits in range(4, 10)] + [999912, 99991231])
    return never


def start_labels(cohorts: pd.Index, calendar: Calendar, never_treated: object, codes: tuple[float, ...]) -> pd.Index:
    """The sorted cohort labels, without those that mean never treated."""
    labels = plain(in_order(cohorts))
    return pd.Index(list(labels[~_is_never(labels, calendar, never_treated, codes)]))


def guess_in_codes(starts: pd.Index, calendar: Calendar, what: str) -> str | None:
    """A warning message if some start dates before the sample look like codes for never treated."""
    early = starts[calendar.locate(starts, what) < calendar.positions[0]]
    if not len(early):
        return None
    first, last = calendar.positions[[0, -1]]
    numbers = parse_numbers(early)
    is_code = np.isin(numbers, _CODES) & ((first > 0) | (numbers < first - (last - first)))
    is_code |= np.isin(numbers, _CODES_OF_EPOCHS)
    for dates in date_readings(early).values() if np.isnan(numbers).all() else ():
        is_code |= dates.tz_localize(None).normalize().isin(_EPOCHS) | (dates.year <= 1900)
    if not is_code.any():
        return None
    return (
        f"{what} has {listing(early[is_code])}, which lies before the first period, so those units were taken as "
        f"always treated. If it is a code for never, pass never_treated={listing(early[is_code].map(_as_typed), 1)}, "
        "or add it to the list given there."
    )


def guess_in_serials(starts: pd.Index, calendar: Calendar, what: str) -> str | None:
    """A warning message if some start dates fall outside the sample and look like Excel's serial dates."""
    serials = starts[is_serial(parse_numbers(starts))]
    if not len(serials) or is_serial(parse_numbers(plain(calendar.labels[[0, -1]]))).any():
        return None
    positions = calendar.locate(serials, what)
    if not len(outside := serials[(positions < calendar.positions[0]) | (positions > calendar.positions[-1])]):
        return None
    return (
        f"{what} has values that look like {describe_serials(outside)}. They were placed outside the periods, so those "
        "units count as never or always treated. If that is wrong, write them as the time column is written."
    )


def _as_typed(label: object) -> object:
    return plain_text(label) if isinstance(label, datetime.date | pd.Period) else label


def place_cohorts(
    cohort: Factor, calendar: Calendar, never_treated: object, codes: tuple[float, ...], what: str
) -> Dated:
    labels = plain(cohort.labels)
    never, positions = _is_never(labels, calendar, never_treated, codes), np.full(len(labels), np.nan)
    positions[~never] = calendar.locate(pd.Index(list(labels[~never])), what)
    return tidy(Dated.place(Factor(cohort.codes, labels), positions))


def tidy(cohort: Dated) -> Dated:
    """Restore the labels' natural type, which the markers for never treated had forced to float or object."""
    labels = pd.Index(list(cohort.labels)) if len(cohort.labels) else cohort.labels
    if labels.dtype.kind == "f" and (labels % 1 == 0).all() and (abs(labels) < 2**53).all():
        labels = labels.astype(np.int64)
    return Dated(cohort.codes, labels, cohort.positions)


def check_one_cohort_per_unit(unit: Factor, cohort: Factor, rows: Bools | slice, what: str) -> None:
    units, cohorts = unit.codes[rows], cohort.codes[rows]
    of_unit = np.zeros(unit.size, dtype=cohorts.dtype)
    of_unit[wide(units)] = cohorts
    if (differs := look_up(of_unit, units) != cohorts).any():
        culprits = unit.labels[np.unique(units[differs])]
        cause = f" {PREPROCESSING}" if cohort.labels.dtype.kind == "f" else ""
        raise InputError(
            f"{what} differs within {counted(len(culprits), 'unit')}: {listing(culprits)}. Give every row of a unit "
            f"its first treated period, or name as unit= the level at which treatment starts.{cause}"
        )


def first_treated(unit: Factor, period: Dated, treated: Bools) -> Floats:
    """The position of each unit's first ``treated`` row, infinite if it has none."""
    first = np.full(unit.size, period.size - 1, period.codes.dtype)
    np.minimum.at(first, unit.codes[treated], period.codes[treated])
    return np.nan_to_num(period.at(first[:-1]), nan=np.inf)


def compact_if_large(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """Codes for ``keys`` and the key of each code. Keys that do not occur are dropped only where that saves work."""
    if size <= max(len(keys) // 8, 4096):
        return keys, np.arange(size)
    occurring = factorize(keys)
    return occurring.codes, occurring.labels.to_numpy()


@dataclass(frozen=True)
class Grid:
    """Each row's cohort-period cell, and each cell's timing. Event times are NaN for the never treated."""

    codes: Ints
    cohort: Ints
    period: Ints
    event_time: Floats
    """Time since adoption, in the calendar's units."""
    lag: Floats
    """Time since adoption, in observed periods."""

    def take(self, rows: Ints) -> "Grid":
        return replace(self, codes=self.codes[rows])

    @classmethod
    def build(cls, cohort: Dated, period: Dated, calendar: Calendar) -> "Grid":
        codes = pair_codes(cohort.codes, period.codes, period.size, cohort.size)
        codes, cells = compact_if_large(codes, cohort.size * period.size)
        of_cohort, of_period = np.divmod(cells, period.size)
        start_rank, rank = (np.append(calendar.rank(dated.positions), np.nan) for dated in (cohort, period))
        event_time = period.at(of_period) - cohort.at(of_cohort)
        lag = rank[of_period] - start_rank[of_cohort]
        # Lag and event time differ only across gaps. Share the array, as a long panel has about one cell per row.
        is_same = not (np.abs(lag - event_time) > 0).any()
        return cls(codes, of_cohort, of_period, event_time, event_time if is_same else lag)
