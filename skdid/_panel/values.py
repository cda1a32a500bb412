"""Columns as numbers, indicators or categories."""

import re
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd

from skdid._messages import counted, listing
from skdid._panel.factor import Factor, factorize
from skdid._panel.labels import MISSING_WORDS, read_labels
from skdid._types import Floats
from skdid.exceptions import InputError, TooLargeError

MAX_CATEGORIES = 1_000
_MAX_NUMERIC_CODES = 20
_AMOUNT = re.compile(r"[-+(]?[$€£¥]?\s?-?\d[\d.,'\s]*[%$€£¥]?\)?")
"""A number as a spreadsheet shows it."""
_INDICATOR_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "treated", "treatment"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "off", "untreated", "not treated", "control"), 0.0),
}


def as_words(labels: pd.Index) -> pd.Index:
    return pd.Index([str(label).strip().lower() for label in labels], dtype=object)


def parse_numbers(labels: pd.Index) -> Floats:
    """Each label as a number, or NaN. Python's ``float`` keeps every digit, which pandas' parser does not."""

    def parse(label: str) -> float:
        try:
            return np.nan if "_" in str(label) else float(label)
        except (TypeError, ValueError):
            return np.nan

    if labels.dtype.kind in "biuf":
        return labels.to_numpy(dtype=float, na_value=np.nan)
    return np.fromiter(map(parse, labels), float, len(labels))


def _is_numeric(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf"


def read_numbers(series: pd.Series, what: str) -> Floats:
    """Finite numbers, with NaN for missing values."""
    if _is_numeric(series):
        values = series.to_numpy(dtype=float, na_value=np.nan) if series.dtype != float else series.to_numpy()
    elif series.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {what} must hold real numbers.")
    else:
        factor = factorize(series)
        parsed = parse_numbers(factor.labels)
        unread = factor.labels[np.isnan(parsed)]
        if len(culprits := unread[~as_words(unread).isin(MISSING_WORDS)]):
            raise InputError(f"{what} must hold numbers, but has {listing(culprits)}. Convert or blank those values.")
        values = np.append(parsed, np.nan)[factor.codes]
    if count := np.count_nonzero(np.isinf(values)):
        raise InputError(
            f"{what} has {counted(count, 'infinite value')}, as the logarithm of 0 gives. Correct them, or set them "
            "to NaN to leave those rows out."
        )
    return values


def read_indicator(series: pd.Series, what: str) -> Floats:
    """0 or 1, with NaN for missing values."""
    factor = factorize(series.astype(np.int8) if series.dtype == bool else series)
    words = as_words(factor.labels)
    parsed = np.where(words.isin(_INDICATOR_WORDS), words.map(_INDICATOR_WORDS), parse_numbers(factor.labels))
    parsed = parsed.astype(float)
    if (wrong := ~np.isin(parsed, (0, 1)) & ~words.isin(MISSING_WORDS)).any():
        raise InputError(
            f"{what} must be 0/1, true/false or yes/no, but has {listing(factor.labels[wrong])}. For the first "
            "treated period use cohort=; for a dose, pass an indicator here and the dose to RegressionAggregator."
        )
    return np.append(parsed, np.nan)[factor.codes]


@dataclass(frozen=True)
class TextContent:
    """What a column of text or objects holds, which decides whether it is read as numbers."""

    is_text: bool
    has_words: bool
    has_fractions: bool
    has_markers: bool
    """A marker for missing explains why a column of whole numbers is text."""
    has_padding: bool
    """Zeros in front make whole numbers codes."""

    @classmethod
    def of(cls, labels: pd.Index) -> "TextContent":
        numbers = _stated_numbers(labels)
        is_text = labels.inferred_type == "string"
        has_words, has_fractions = bool(np.isnan(numbers).any()), bool((numbers != np.round(numbers)).any())
        has_padding = bool(as_words(labels).str.match(r"0\d").any()) if len(labels) else False
        return cls(is_text, has_words, has_fractions, len(numbers) < len(labels), has_padding)

    def __add__(self, other: "TextContent") -> "TextContent":
        return TextContent(*(mine or theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def holds_numbers(self) -> bool:
        return not self.has_words and (
            not self.is_text or self.has_fractions or (self.has_markers and not self.has_padding)
        )


def _stated_numbers(labels: pd.Index) -> Floats:
    return parse_numbers(labels)[~as_words(labels).isin(MISSING_WORDS)]


def _count_amounts(labels: pd.Index) -> int:
    is_amount = np.array([_AMOUNT.fullmatch(word) is not None for word in as_words(labels)], dtype=bool)
    return int(np.count_nonzero(is_amount | ~np.isnan(parse_numbers(labels))))


def is_typed(series: pd.Series) -> bool:
    """Whether the type alone says how to read a covariate."""
    return series.dtype.kind in "biufcmM" or isinstance(series.dtype, pd.CategoricalDtype)


def read_covariate(series: pd.Series, what: str, as_numbers: bool | None = None) -> Floats | Factor:
    """Numbers, or sorted categories. ``as_numbers`` says how to read text, if other rows have settled that."""
    if _is_numeric(series) or series.dtype.kind == "c":
        return read_numbers(series, what)
    if series.dtype.kind in "mM":
        raise InputError(f"{what} holds dates or durations. Convert it to numbers, or list it under fixed_effects.")
    if as_numbers is None:
        as_numbers = not is_typed(series) and TextContent.of(factorize(series).labels).holds_numbers
    if as_numbers and not is_typed(series):
        return read_numbers(series, what)
    factor = read_labels(series, what)
    if not is_typed(series) and _count_amounts(factor.labels) > _MAX_NUMERIC_CODES:
        raise InputError(
            f"{what} is text that looks like numbers ({listing(factor.labels, 3)}), and would become "
            f"{len(factor.labels):,} indicators. Convert it with pd.to_numeric, once any signs and separators are "
            "removed, or with astype('category')."
        )
    if len(factor.labels) > MAX_CATEGORIES:
        raise TooLargeError(
            f"{what} has {len(factor.labels):,} categories; the limit for indicators is {MAX_CATEGORIES:,}. List it "
            "under fixed_effects, which takes any number of levels."
        )
    return factor.sorted()
