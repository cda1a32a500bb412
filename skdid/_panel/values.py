"""Columns as numbers, indicators or categories."""

from dataclasses import dataclass

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skdid._messages import counted, listing
from skdid._panel.factor import Factor, factorize
from skdid._panel.table import Table, Vector, to_pandas
from skdid._types import Floats
from skdid.exceptions import InputError, TooLargeError

MAX_CATEGORIES = 1_000
_MAX_NUMERIC_CODES = 20
MISSING_WORDS = frozenset({"", ".", "na", "n/a", "nan", "none", "null", "<na>", "nat"})
_INDICATOR_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "treated"), 1.0),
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

    @classmethod
    def of(cls, labels: pd.Index) -> "TextContent":
        numbers = _stated_numbers(labels)
        is_text = labels.inferred_type == "string"
        return cls(is_text, bool(np.isnan(numbers).any()), bool((numbers != np.round(numbers)).any()))

    def __add__(self, other: "TextContent") -> "TextContent":
        return TextContent(
            self.is_text or other.is_text, self.has_words or other.has_words, self.has_fractions or other.has_fractions
        )

    @property
    def holds_numbers(self) -> bool:
        return not self.has_words and (not self.is_text or self.has_fractions)


def _stated_numbers(labels: pd.Index) -> Floats:
    return parse_numbers(labels)[~as_words(labels).isin(MISSING_WORDS)]


def is_typed(series: pd.Series) -> bool:
    """Whether the type alone says how to read a covariate."""
    return series.dtype.kind in "biufcmM" or isinstance(series.dtype, pd.CategoricalDtype)


def read_covariate(series: pd.Series, what: str, as_numbers: bool | None = None) -> Floats | Factor:
    """Numbers, or sorted categories. ``as_numbers`` says how to read text, if other rows have settled that."""
    if _is_numeric(series) or series.dtype.kind == "c":
        return read_numbers(series, what)
    if series.dtype.kind in "mM":
        raise InputError(f"{what} holds dates or durations. Convert it to numbers, or list it under fixed_effects.")
    factor = factorize(series)
    if not is_typed(series):
        if TextContent.of(factor.labels).holds_numbers if as_numbers is None else as_numbers:
            return read_numbers(series, what)
        if np.count_nonzero(~np.isnan(_stated_numbers(factor.labels))) > _MAX_NUMERIC_CODES:
            raise InputError(
                f"{what} is text that looks like numbers ({listing(factor.labels, 3)}), and would become "
                f"{len(factor.labels):,} indicators. Convert it with pd.to_numeric, or with astype('category')."
            )
    if len(factor.labels) > MAX_CATEGORIES:
        raise TooLargeError(
            f"{what} has {len(factor.labels):,} categories; the limit for indicators is {MAX_CATEGORIES:,}. List it "
            "under fixed_effects, which takes any number of levels."
        )
    return factor.sorted()


def read_vector(values: Vector | None, table: Table, what: str) -> Floats:
    """An outcome or weights passed beside ``X``, checked to belong to its rows. It may share their memory."""
    if values is None:
        raise InputError(f"This estimator requires {what} to be passed, but the target {what} is None.")
    series = table.column(values) if isinstance(values, str) else as_series(values, what)
    if len(series) != len(table):
        raise InputError(
            f"X has {counted(len(table), 'row')} but {what} has {len(series):,}. Take both from one frame."
        )
    if isinstance(values, pd.Series | pd.DataFrame) and table.has_index:
        _check_aligned(series.index, table.index, what)
    return read_numbers(series, what)


def as_series(values: Vector, what: str) -> pd.Series:
    """One column of any kind, with its index if it has one."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    if isinstance(series := nw.from_native(values, allow_series=True, pass_through=True), nw.Series):
        return to_pandas(series)
    array = np.asarray(values)
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"{what} must be one column, but is {type(values).__name__} of shape {array.shape}.")
    # In a list of text, NumPy would turn NaN into text too.
    return pd.Series(values if isinstance(values, list) and array.ndim == 1 else array.reshape(-1), copy=False)


def _check_aligned(index: pd.Index, expected: pd.Index, what: str) -> None:
    if index.equals(expected):
        return
    # A default index on one side says nothing about order, unless the other side shuffles those very labels.
    default = pd.RangeIndex(len(index))
    for plain, other in ((index, expected), (expected, index)):
        if plain.equals(default) and (other.nlevels > 1 or not other.isin(default).all()):
            return
    raise InputError(
        f"The index of {what} differs from that of X, in order or in labels, so their rows cannot be paired safely. "
        f"Pass {what}.loc[X.index] to align by label, or {what}.to_numpy() to pair by position."
    )
