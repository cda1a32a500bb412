"""When each unit starts treatment, from a cohort column or from a treatment indicator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._messages import counted, is_repeat, listing
from skdid._panel.calendar import Calendar
from skdid._panel.factor import Factor, plain
from skdid._panel.roles import as_list
from skdid._panel.values import MISSING_WORDS, as_words, parse_numbers
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import InputError

_NEVER_WORDS = MISSING_WORDS | {"never", "never treated", "never-treated", "never_treated"}


@dataclass(frozen=True)
class Dated(Factor):
    """Periods or cohorts in time order, with their positions on the calendar."""

    positions: Floats

    @classmethod
    def place(cls, factor: Factor, positions: Floats) -> "Dated":
        """Merge labels that share a position; those with none get the spare code."""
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
        return np.append(self.positions, np.nan)[codes]


def _blank(labels: pd.Index, never_treated: object) -> Bools:
    """Labels that mean never whatever the periods are."""
    numbers = parse_numbers(labels)
    blank = as_words(labels).isin(_NEVER_WORDS) | (numbers == np.inf)
    if never_treated is not None:
        given = pd.Index(as_list(never_treated))
        blank |= as_words(labels).isin(as_words(given)) | np.isin(numbers, parse_numbers(given))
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
            "never_treated=np.inf if it is a real cohort."
        )
    return ()


def place_cohorts(
    cohort: Factor, calendar: Calendar, never_treated: object, codes: tuple[float, ...], what: str
) -> Dated:
    labels = plain(cohort.labels)
    numbers = parse_numbers(labels)
    never = _blank(labels, never_treated) | np.isin(numbers, codes)
    if not calendar.is_numeric:
        never |= np.isin(numbers, [10.0**digits - 1 for digits in range(4, 10)])
    positions = np.full(len(labels), np.nan)
    positions[~never] = calendar.locate(pd.Index(list(labels[~never])), what)
    return tidy(Dated.place(Factor(cohort.codes, labels), positions))


def tidy(cohort: Dated) -> Dated:
    """Undo the float or object type that marking the never treated forces on a column."""
    labels = pd.Index(list(cohort.labels)) if len(cohort.labels) else cohort.labels
    if labels.dtype.kind == "f" and (labels % 1 == 0).all() and (abs(labels) < 2**53).all():
        labels = labels.astype(np.int64)
    return Dated(cohort.codes, labels, cohort.positions)


def check_one_cohort_per_unit(unit: Factor, cohort: Factor, rows: Bools | slice, what: str) -> None:
    units, cohorts = unit.codes[rows], cohort.codes[rows].astype(np.min_scalar_type(cohort.size))
    of_unit = np.zeros(unit.size, dtype=cohorts.dtype)
    of_unit[units] = cohorts
    if (differs := of_unit.take(units) != cohorts).any():
        culprits = unit.labels[np.unique(units[differs])]
        raise InputError(
            f"{what} differs within {counted(len(culprits), 'unit')}: {listing(culprits)}. Give every row of a unit "
            "its first treated period, or name as unit= the level at which treatment starts."
        )


def first_treated(unit: Factor, period: Dated, treated: Bools) -> Floats:
    """The position of each unit's first ``treated`` row, infinite if it has none."""
    first = np.full(unit.size, period.size - 1)
    np.minimum.at(first, unit.codes[treated], period.codes[treated])
    return np.nan_to_num(period.at(first[:-1]), nan=np.inf)
