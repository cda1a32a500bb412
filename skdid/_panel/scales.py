"""Finding the scale of a time column, and the scales of periods that are plain numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.codes import codes_of, lost_its_zero
from skdid._panel.date_scale import DateScale
from skdid._panel.dates import date_readings
from skdid._panel.factor import plain
from skdid._panel.named_scales import Categories, NamedYears
from skdid._panel.scale import PREPROCESSING, Scale, ambiguous, unreadable
from skdid._panel.values import parse_numbers
from skdid._types import Floats
from skdid.exceptions import InputError

_OFF_GRID = 0.05


@dataclass(frozen=True)
class Numbers(Scale):
    """The column's own units; fractional periods count steps of their grid."""

    first: float
    step: float = 1.0

    @property
    def frequency(self) -> str:
        return "whole numbers" if self.step == 1 else f"steps of {self.step:.4g}"

    @property
    def noun(self) -> str | None:
        return "years" if self.step == 1 and 1800 <= self.first <= 2200 else None

    def _steps(self, numbers: Floats) -> Floats:
        return numbers if self.step == 1 else (numbers - self.first) / self.step

    def locate(self, labels: pd.Index, what: str) -> Floats:
        numbers = parse_numbers(labels)
        if np.isnan(numbers).any():
            dates = list(date_readings(labels).values())
            if len(dates) != 1 or not 1000 < self.first < 3000 or self.step != 1:
                raise unreadable(labels[np.isnan(numbers)], what)
            numbers = dates[0].year.to_numpy(dtype=float)
        return np.ceil(self._steps(numbers) - _OFF_GRID * (self.step != 1))

    def guess_in_starts(self, starts: pd.Index, what: str) -> str | None:
        steps = self._steps(parse_numbers(starts))
        is_off = np.abs(steps - np.round(steps)) > _OFF_GRID * (self.step != 1)
        if not is_off.any():
            return None
        return (
            f"{what} has values that lie on no period: {listing(starts[is_off])}. Each was taken to mean the first "
            f"period after it. {PREPROCESSING}"
        )


@dataclass(frozen=True)
class _Ranks(Scale):
    """Codes of which only the order is known, so each observed one is a period."""

    observed: Floats

    @property
    def frequency(self) -> str:
        return "weeks, one period for each code"

    def locate(self, labels: pd.Index, what: str) -> Floats:
        if np.isnan(numbers := parse_numbers(labels)).any():
            raise unreadable(labels[np.isnan(numbers)], what)
        return np.searchsorted(self.observed, numbers).astype(float)


def _numeric_scale(labels: pd.Index, numbers: Floats, what: str) -> Scale:
    if np.isinf(numbers).any():
        raise InputError(f"{what} has infinite values. Correct or drop those rows.")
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
        return DateScale(codes[0].read(labels), codes[0])
    ordered, whole = np.unique(numbers), bool((numbers == np.round(numbers)).all())
    year, week = np.divmod(ordered, 100)
    if whole and 1800 <= year[0] < year[-1] <= 2200 and week.max() <= 54:
        return _Ranks(ordered)  # weeks, but not ISO's
    if whole or len(ordered) == 1:
        return Numbers(ordered[0])
    gaps = np.diff(ordered)
    step = (ordered[-1] - ordered[0]) / np.round(gaps / gaps.min()).sum()
    places = (ordered - ordered[0]) / step
    if np.abs(places - np.round(places)).max() > _OFF_GRID:
        raise InputError(
            f"{what} has fractional values on no regular grid: {listing(ordered)}. Number the periods. {PREPROCESSING}"
        )
    return Numbers(ordered[0], step * (1 + 1e-12))


def _own_scale(values: pd.Index, what: str) -> Scale | InputError:
    """The scale that the values themselves give, or why they give none."""
    if values.dtype.kind not in "mM" and not np.isnan(numbers := parse_numbers(values)).any():
        return _numeric_scale(values, numbers, what)
    if len(values) > 1 and (years := NamedYears.of(values)) is not None:
        return years
    readings = date_readings(values)
    if len(readings) == 1:
        ((form, dates),) = readings.items()
        return DateScale(dates, form, values[0].freq if isinstance(values[0], pd.Period) else None)
    if readings:
        return ambiguous(values, what)
    return NamedYears.of(values) or InputError(
        f"{what} has labels with no order that skdid can read: {listing(values)}. Convert it to numbers, to dates or "
        "to an ordered categorical."
    )


def learn_scale(labels: pd.Index, what: str) -> Scale:
    values = plain(labels)
    scale = _own_scale(values, what)
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        # A declared order beats the values' own, unless it is only the order of their spelling.
        declared = values[np.argsort(labels.codes)]
        if not _is_alphabetical(declared):
            agrees = isinstance(scale, Scale) and (np.diff(scale.locate(declared, what)) > 0).all()
            return scale if agrees and isinstance(scale, Scale) else Categories(labels.categories)
        if isinstance(scale, InputError):
            return Categories.alphabetical(labels.categories, declared)
    if isinstance(scale, InputError):
        raise scale
    return scale


def _is_alphabetical(labels: pd.Index) -> bool:
    is_text = labels.inferred_type == "string"
    return is_text and (labels.is_monotonic_increasing or labels.str.lower().is_monotonic_increasing)
