"""``Calendar``, the choice of a scale for the time column, and the scales for numeric periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._limits import MAX_PERIODS
from skdid._messages import listing
from skdid._panel.factor import plain
from skdid._panel.time.date_codes import codes_of, lost_its_zero, rival_of
from skdid._panel.time.date_scale import DateScale
from skdid._panel.time.dates import QUARTERS, date_readings, read_text
from skdid._panel.time.lookalikes import (
    evenly_spaced,
    refuse_days_as_years,
    refuse_minority,
    refuse_numbers_out_of_order,
    refuse_stray_codes,
    refuse_strays,
)
from skdid._panel.time.named_scales import Categories, NamedYears
from skdid._panel.time.scale import (
    CONVERSION,
    PREPROCESSING,
    Scale,
    ambiguous,
    are_serial_periods,
    describe_serials,
    is_serial,
    serial_dates,
    serial_numbers,
    unreadable,
)
from skdid._panel.values import parse_numbers
from skdid._types import Floats
from skdid.exceptions import InputError, TooLargeError

_OFF_GRID = 0.05
_SCALED = 4
"""Periods that a scaler has centred begin or end within this distance of zero."""
_CYCLES = {(10, 1, 3), (100, 1, 13), (100, 1, 24), (100, 1, 26), (100, 10, 20), (100, 10, 30), (100, 10, 40)}


@dataclass(frozen=True)
class Numbers(Scale):
    """Numeric periods. Integers are their own positions, and fractional periods are counted in steps of their grid."""

    first: float
    last: float
    step: float = 1.0

    @property
    def frequency(self) -> str:
        if self.step == 1 and is_serial(np.array([self.first, self.last])).all():
            return "whole numbers, which are days if they are Excel's serial dates"
        return "whole numbers" if self.step == 1 else f"steps of {self.step:.4g}"

    @property
    def noun(self) -> str | None:
        return "years" if self.step == 1 and 1800 <= self.first <= 2200 else None

    def _steps(self, numbers: Floats) -> Floats:
        return numbers if self.step == 1 else (numbers - self.first) / self.step

    def locate(self, labels: pd.Index, what: str) -> Floats:
        numbers = parse_numbers(labels)
        if self.noun == "years":
            numbers = _years_of_codes(numbers)
        if (others := np.isnan(numbers)).any():
            numbers[others] = self._numbers_of_dates(labels[others], what)
        return np.ceil(self._steps(numbers) - _OFF_GRID * (self.step != 1))

    def _numbers_of_dates(self, labels: pd.Index, what: str) -> Floats:
        dates = list(date_readings(labels).values())
        if len(dates) == 1 and self.step == 1 and 1000 < self.first < 3000:
            return dates[0].year.to_numpy(dtype=float)
        if len(dates) == 1 and is_serial(np.array(self.last)):
            return serial_numbers(dates[0])
        raise unreadable(labels, what)

    def guess_in_periods(self, periods: pd.Index, what: str) -> str | None:
        numbers = parse_numbers(plain(periods))
        # Consecutive days give the same result as numbers and as dates.
        if not are_serial_periods(ordered := np.unique(numbers)) or (np.diff(ordered) == 1).all():
            return self._serials_among_years(periods, what)
        return (
            f"{what} looks like {describe_serials(plain(periods)[np.argsort(numbers)])}. They were read as numbers, "
            f"so event time does not count weeks or months. If they are dates, convert the column with {CONVERSION}; "
            "if not, number the periods from 1."
        )

    def _serials_among_years(self, labels: pd.Index, what: str) -> str | None:
        serials = labels[is_serial(parse_numbers(plain(labels)))]
        if self.noun != "years" or not len(serials):
            return None
        return (
            f"{what} has values that look like {describe_serials(plain(serials))}. Each was taken to mean the year "
            "of its date. Write them as years, or pass never_treated= for a cohort that means never."
        )

    def guess_in_starts(self, starts: pd.Index, what: str) -> str | None:
        steps = self._steps(parse_numbers(starts))
        is_off = np.abs(steps - np.round(steps)) > _OFF_GRID * (self.step != 1)
        if is_off.any():
            return (
                f"{what} has values that lie on no period: {listing(starts[is_off])}. Each was taken to mean the first "
                f"period after it. {PREPROCESSING}"
            )
        # Scaled cohorts may land on some period by chance.
        if not np.isclose(self.step, 1) and (np.isclose(self.last, 1) or 0 < min(-self.first, self.last) < _SCALED):
            return (
                f"{what} was compared with periods from {self.first:.3g} to {self.last:.3g}, which look rescaled, so "
                f"its values may name the wrong ones. {PREPROCESSING} Otherwise number the periods."
            )
        return self._serials_among_years(starts, what)


def _years_of_codes(numbers: Floats) -> Floats:
    """Convert date codes such as 200907, 20090701 and Excel's 39995 to their year, 2009. Keep other numbers."""
    serial, numbers = is_serial(numbers), numbers.copy()
    numbers[serial] = serial_dates(numbers[serial]).year
    year, month = np.divmod(np.where(numbers >= 1e7, numbers // 100, numbers), 100)
    return np.where((year >= 1800) & (year <= 2200) & (month >= 1) & (month <= 12), year, numbers)


@dataclass(frozen=True)
class _Cycle(Scale):
    """Codes for terms or pay periods: ``year * base + part``, with parts ``step``, ``2 * step``, ..., ``last``."""

    base: int
    step: int
    last: int

    @classmethod
    def of(cls, ordered: Floats) -> "_Cycle | None":
        """Detect a cycle, or return None. At every change of year, the last part must be followed by the first."""
        base = 10 if ordered[-1] < 1e5 else 100
        year, part = np.divmod(ordered, base)
        step, last, is_new_year = part.min(), part.max(), np.diff(year) > 0
        is_usual = (base, step, last) in _CYCLES and not (part % step).any() and 1800 <= year[0] < year[-1] <= 2200
        turns = (part[:-1][is_new_year] == last).all() and (part[1:][is_new_year] == step).all()
        return cls(base, int(step), int(last)) if is_usual and turns else None

    @property
    def frequency(self) -> str:
        return f"codes with {self.last // self.step} periods to a year"

    def locate(self, labels: pd.Index, what: str) -> Floats:
        numbers = parse_numbers(labels)
        is_code = (numbers >= 1000 * self.base) & (numbers < 10_000 * self.base) & (numbers == np.round(numbers))
        if (wrong := ~is_code).any():
            raise unreadable(labels[wrong], what)
        year, part = np.divmod(numbers, self.base)
        return np.asarray(year * self.last // self.step + np.ceil(part.clip(1, self.last + 1) / self.step))


@dataclass(frozen=True)
class _Ranks(Scale):
    """Week codes of which only the order is known, so each observed code counts as one period."""

    observed: Floats

    @property
    def frequency(self) -> str:
        return "weeks, one period for each code"

    def locate(self, labels: pd.Index, what: str) -> Floats:
        numbers = parse_numbers(labels)
        if (wrong := numbers != np.round(numbers)).any():
            raise unreadable(labels[wrong], what)
        years_beyond = (numbers // 100 - self.observed[-1] // 100 - 1).clip(min=0)
        return np.asarray(np.searchsorted(self.observed, numbers) + 52 * years_beyond)


def _numeric_scale(labels: pd.Index, numbers: Floats, what: str) -> Scale:
    if np.isinf(numbers).any():
        raise InputError(f"{what} has infinite values. Correct or drop those rows.")
    ordered, whole = np.unique(numbers), bool((numbers == np.round(numbers)).all())
    if whole and np.abs(ordered).max() < 10_000 and (np.diff(ordered) == 1).all():
        return Numbers(ordered[0], ordered[-1])  # No date code gives such a run of integers.
    if whole and (named := (len(ordered) > 2 and NamedYears.of(labels)) or _Cycle.of(ordered)):
        return named
    refuse_stray_codes(labels, numbers, what)
    codes = codes_of(labels)
    if len(codes) > 1:
        raise InputError(
            f"{what} is ambiguous ({listing(labels, 3)}): it could be written as "
            f"{' or as '.join(code.name for code in codes)}. Convert it with pd.to_datetime(..., format=...)."
        )
    if labels.inferred_type != "string" and lost_its_zero(labels):
        raise InputError(
            f"{what} looks like years and months stored as numbers ({listing(labels[-3:])}), in which October, "
            "2019.10, cannot be told from January, 2019.1. Read the column as text, with dtype=str."
        )
    if codes:
        other = rival_of(codes[0], labels)
        rival = None if other is None else DateScale(other.read(labels), other)
        return DateScale(codes[0].read(labels), codes[0], rival=rival)
    refuse_numbers_out_of_order(labels, numbers, what)
    year, week = np.divmod(ordered, 100)
    if whole and 1800 <= year[0] < year[-1] <= 2200 and week.max() <= 54:
        return _Ranks(ordered)  # These are weeks, but not ISO weeks.
    if whole or len(ordered) == 1:
        return Numbers(ordered[0], ordered[-1])
    gaps = np.diff(ordered)
    step = (ordered[-1] - ordered[0]) / np.round(gaps / gaps.min()).sum()
    positions = (ordered - ordered[0]) / step
    if np.abs(positions - np.round(positions)).max() > _OFF_GRID:
        raise InputError(
            f"{what} has fractional values on no regular grid: {listing(ordered)}. Number the periods. {PREPROCESSING}"
        )
    return Numbers(ordered[0], ordered[-1], step * (1 + 1e-12))


def _own_scale(values: pd.Index, what: str) -> Scale:
    """Infer the scale from the values alone, ignoring any declared order of categories."""
    if values.dtype.kind not in "mM" and not np.isnan(numbers := parse_numbers(values)).any():
        return _numeric_scale(values, numbers, what)
    if len(values) > 1 and (years := NamedYears.of(values)) is not None:
        return years
    is_text = values.inferred_type == "string"
    # 2015-4 and then 2016-1 are adjacent quarters rather than April and January.
    quarters = read_text(values, QUARTERS) if is_text else None
    if quarters is not None and quarters.year.nunique() > 1 and quarters.month.nunique() == 4:
        return DateScale(quarters, QUARTERS)
    readings = evenly_spaced(date_readings(values))
    if len(readings) == 1:
        ((form, dates),) = readings.items()
        if form == "%Y-%m" and len(values) > 3:
            # A single typo would make the school years 2001-02 to 2011-12 read as months.
            refuse_minority(values, NamedYears("split years").reads(values), what)
        if form in ("%b-%y", "%B-%y"):
            refuse_days_as_years(values, dates, form, what)
        return DateScale(dates, form, values[0].freq if isinstance(values[0], pd.Period) else None)
    if readings:
        raise ambiguous(values, readings, what)
    if (years := NamedYears.of(values)) is not None:
        return years
    refuse_strays(values, what)
    raise InputError(
        f"{what} has labels with no order that skdid can read: {listing(values)}. Convert it to numbers, to dates or "
        "to an ordered categorical."
    )


def learn_scale(labels: pd.Index, what: str) -> Scale:
    values = plain(labels)
    if not (isinstance(labels, pd.CategoricalIndex) and labels.ordered):
        return _own_scale(values, what)
    # A declared order overrides the order of the values, unless it is merely alphabetical.
    declared = values[np.argsort(labels.codes)]
    try:
        scale = _own_scale(values, what)
    except InputError:
        if _is_alphabetical(declared):
            return Categories.alphabetical(labels.categories, declared)
        return Categories(labels.categories)
    is_own = _is_alphabetical(declared) or (np.diff(scale.locate(declared, what)) > 0).all()
    return scale if is_own else Categories(labels.categories)


def _is_alphabetical(labels: pd.Index) -> bool:
    is_text = labels.inferred_type == "string"
    return is_text and (labels.is_monotonic_increasing or labels.str.lower().is_monotonic_increasing)


class Calendar:
    """The observed periods, in order, and the scale that places any other period among them."""

    def __init__(self, labels: pd.Index, what: str) -> None:
        if len(labels) > MAX_PERIODS:
            raise TooLargeError(
                f"{what} has {len(labels):,} distinct values; the limit is {MAX_PERIODS:,} periods. Round timestamps "
                "to the period at which treatment is assigned, for example with .dt.to_period('M')."
            )
        self.scale = learn_scale(labels, what)
        self.positions, first = np.unique(self.locate(labels, what), return_index=True)
        self.labels = labels[first]
        self.step = float(np.diff(self.positions).min()) if len(self.positions) > 1 else 1.0
        self.is_numeric = isinstance(self.scale, Numbers)

    def locate(self, labels: pd.Index, what: str) -> Floats:
        return self.scale.locate(plain(labels), what) if len(labels) else np.empty(0)

    def rank(self, positions: Floats) -> Floats:
        """The rank of the first observed period at or after each position, extrapolated beyond the sample."""
        first, last = self.positions[[0, -1]]
        inside = np.searchsorted(self.positions, np.clip(positions, first, last))
        return inside.astype(float) + np.ceil((positions - np.clip(positions, first, last)) / self.step)
