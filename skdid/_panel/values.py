"""Columns as numbers, indicators or categories."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skdid._messages import counted, listing
from skdid._panel.factor import Factor, factorize
from skdid._panel.table import Table, to_pandas
from skdid._partitions import merged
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

    def parse(label: Any) -> float:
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


def read_covariate(series: pd.Series, what: str) -> Floats | Factor:
    """Numbers, or categories for a categorical or text column."""
    if _is_numeric(series) or series.dtype.kind == "c":
        return read_numbers(series, what)
    if series.dtype.kind in "mM":
        raise InputError(f"{what} holds dates or durations. Convert it to numbers, or list it under fixed_effects.")
    factor = factorize(series)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        parsed = parse_numbers(factor.labels)
        numbers = parsed[~as_words(factor.labels).isin(MISSING_WORDS)]
        found = [factor.labels.inferred_type == "string", np.isnan(numbers).any(), (numbers != np.round(numbers)).any()]
        is_text, has_words, has_fractions = merged(np.array(found), np.logical_or)
        if not has_words and (not is_text or has_fractions):
            return read_numbers(series, what)
        if np.count_nonzero(~np.isnan(numbers)) > _MAX_NUMERIC_CODES:
            raise InputError(
                f"{what} is text that looks like numbers ({listing(factor.labels, 3)}), and would become "
                f"{len(factor.labels):,} indicators. Convert it with pd.to_numeric, or with astype('category')."
            )
    if len(factor.labels) > MAX_CATEGORIES:
        raise TooLargeError(
            f"{what} has {len(factor.labels):,} categories; the limit for indicators is {MAX_CATEGORIES:,}. List it "
            "under fixed_effects, which takes any number of levels."
        )
    return factor


def read_vector(values: Any, table: Table, what: str) -> Floats:
    """An outcome or weights passed beside ``X``, checked to belong to its rows. It may share their memory."""
    if values is None:
        raise InputError(f"This estimator requires {what} to be passed, but the target {what} is None.")
    if isinstance(values, str):
        values = table.column(values)
    elif isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    has_index = isinstance(values, pd.Series)
    if not has_index and isinstance(series := nw.from_native(values, allow_series=True, pass_through=True), nw.Series):
        values = to_pandas(series)
    elif not has_index:
        array = np.asarray(values)
        if array.ndim == 0 or array.size != len(array):
            raise InputError(f"{what} must be one column, but has shape {array.shape}.")
        values = pd.Series(array.reshape(-1), copy=False)
    if len(values) != len(table):
        raise InputError(
            f"X has {counted(len(table), 'row')} but {what} has {len(values):,}. Take both from one frame."
        )
    if has_index and table.has_index:
        _check_aligned(values.index, table.index, what)
    return read_numbers(values, what)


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
