"""An outcome or weights that are passed beside the frame, and the checks that they belong to its rows."""

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skdid._messages import counted, warn
from skdid._panel.table import Table, Vector, to_pandas, without_stata_objects
from skdid._panel.values import read_numbers
from skdid._types import Floats
from skdid.exceptions import InputError, InputWarning

_LOGARITHMS = {"log": np.log, "log1p": np.log1p, "log10": np.log10, "log2": np.log2, "asinh": np.arcsinh}
_USUAL_TRANSFORMS = (np.positive, np.log, np.log1p, np.arcsinh, np.sqrt)


def read_vector(values: Vector | None, table: Table, what: str) -> Floats:
    """An outcome or weights passed beside ``X``, checked to belong to its rows. It may share their memory."""
    if values is None:
        raise InputError(f"This estimator requires {what} to be passed, but the target {what} is None.")
    series = table.column(values) if isinstance(values, str) else without_stata_objects(as_series(values, what))
    if len(series) != len(table):
        raise InputError(
            f"X has {counted(len(table), 'row')} but {what} has {len(series):,}. Take both from one frame."
        )
    numbers = read_numbers(series, what)
    if isinstance(values, str):
        return numbers
    is_in_doubt = isinstance(values, pd.Series | pd.DataFrame) and _is_in_doubt(series.index, table, what)
    if not _matches_its_column(numbers, series, table, what) and is_in_doubt:
        warn(
            f"{what} and X have different indexes, one of them the default, so their rows were paired by position. "
            f"If either was sorted or filtered on its own, that is wrong: take both from one frame. Pass "
            f"{what}.to_numpy() if the order is right.",
            InputWarning,
            topic=f"index of {what}",
        )
    return numbers


def name_of(values: Vector | None) -> str | None:
    """The name of a column or a series, if it is text."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    series = values if isinstance(values, pd.Series) else nw.from_native(values, allow_series=True, pass_through=True)
    name = series.name if isinstance(series, pd.Series | nw.Series) else values
    return name if isinstance(name, str) and name and not name.startswith("did_") else None


def outcome_name(values: Vector | None, numbers: Floats, table: Table) -> str | None:
    """The name of an outcome. A series keeps its name under ``np.log``, so the column of that name is compared."""
    name = name_of(values)
    if isinstance(values, str) or name is None or table.names.count(name) != 1:
        return name
    if (column := table.column(name)).dtype.kind not in "iuf":
        return name
    step = len(numbers) // 200 + 1
    own, given = column.iloc[::step].to_numpy(dtype=float, na_value=np.nan), numbers[::step]
    own, given = own[np.isfinite(given)], given[np.isfinite(given)]
    if np.allclose(own, given, 1e-5, 0):
        return name
    with np.errstate(all="ignore"):
        for prefix, transform in _LOGARITHMS.items():
            if np.allclose(transform(own), given, 1e-5, 0):
                return f"{prefix}({name})"
    return name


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
    try:
        array = np.asarray(values)
    except ValueError:
        return pd.Series(values, name=what)  # some cells hold lists, which the reader will name
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"{what} must be one column, but is {type(values).__name__} of shape {array.shape}.")
    # In a list of text, NumPy would turn NaN into text too.
    return pd.Series(values if isinstance(values, list) and array.ndim == 1 else array.reshape(-1), copy=False)


def _is_in_doubt(index: pd.Index, table: Table, what: str) -> bool:
    """Whether the index of a series leaves open that it is in the order of the rows."""
    if table.has_index:
        return not _has_same_index(index, table.index, what)
    # A polars frame has no index, so all that can show is that the series was shuffled.
    return not table.is_array and index.dtype.kind in "iu" and not index.is_monotonic_increasing


def _has_same_index(index: pd.Index, expected: pd.Index, what: str) -> bool:
    """False if the indexes say nothing about the order, and an error if they show that it differs."""
    are_numbers = index.dtype.kind in "iu" and expected.dtype.kind in "iu"
    if index.equals(expected) or (are_numbers and np.array_equal(index, expected)):
        return True
    # A default index on one side says nothing, unless the other side shuffles those very labels.
    default = pd.RangeIndex(len(index))
    for plain, other in ((index, expected), (expected, index)):
        if plain.equals(default) and (other.nlevels > 1 or not other.isin(default).all()):
            return False
    raise InputError(
        f"The index of {what} differs from that of X, in order or in labels, so their rows cannot be paired safely. "
        f"Pass {what}.loc[X.index] to align by label, or {what}.to_numpy() to pair by position."
    )


def _matches_its_column(numbers: Floats, series: pd.Series, table: Table, what: str) -> bool:
    """Whether X has a column of the same name, in the same order. Its values in another order are an error."""
    name = series.name
    if name is None or table.is_array or table.names.count(name) != 1:
        return False
    column = table.column(name)
    if column.dtype.kind not in "biuf":
        if column.array.equals(series.array):
            return True
        try:
            column = pd.Series(read_numbers(column, what))
        except InputError:
            return False
    own = column.to_numpy() if column.dtype == float else column.to_numpy(dtype=float, na_value=np.nan)
    if np.array_equal(own, numbers) or np.array_equal(own, numbers, equal_nan=True):
        return True
    if not np.isfinite(own).all():
        # Missing values are compared as the smallest one, which is all that an order needs.
        own, numbers = (
            np.where(np.isfinite(x), x, np.min(x, where=np.isfinite(x), initial=np.inf)) for x in (own, numbers)
        )
    if _is_monotone(own, numbers):
        return True
    with np.errstate(all="ignore"):
        is_shuffled = any(_is_shuffle(transform(own), numbers) for transform in _USUAL_TRANSFORMS)
    if is_shuffled:
        raise InputError(
            f"{what} holds the values of X's column {name!r} in another order, as when only one of the two was "
            f"sorted. Take it from X[{name!r}], or pass {what}.to_numpy() if the shuffle is meant."
        )
    return False


def _is_monotone(first: Floats, second: Floats) -> bool:
    """Whether, on a spread of rows with many values, the second rises with the first."""
    step = len(first) // 2_000 + 1
    order = np.lexsort((second[::step], first[::step]))
    gaps = np.diff(second[::step][order])
    return bool((gaps >= 0).all() and np.count_nonzero((gaps > 0) & (np.diff(first[::step][order]) > 0)) >= 20)


def _is_shuffle(first: Floats, second: Floats) -> bool:
    """Whether the two hold the same values in another order, apart from their origin and scale."""
    first, second = ((x - x.min()) / np.ptp(x) for x in (first, second))
    if not abs(first.mean() - second.mean()) < 1e-6 or np.allclose(first, second, atol=1e-6):
        return False
    return np.allclose(np.sort(first), np.sort(second), atol=1e-6) and not np.allclose(first, 1 - second, atol=1e-6)
