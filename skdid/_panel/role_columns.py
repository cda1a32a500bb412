"""The role columns, the outcome and the weights, paired with the rows and checked one by one."""

from dataclasses import dataclass
from functools import reduce

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from skdid._messages import counted, warn
from skdid._panel.factor import Factor, factorize, union
from skdid._panel.roles import Roles
from skdid._panel.table import Table, Vector, to_pandas, without_stata_objects
from skdid._panel.values import read_indicator, read_labels, read_numbers
from skdid._types import Bools, Column, Floats
from skdid.exceptions import InputError, InputWarning

_LOGARITHMS = {"log": np.log, "log1p": np.log1p, "log10": np.log10, "log2": np.log2, "asinh": np.arcsinh}
_USUAL_TRANSFORMS = (np.positive, np.log, np.log1p, np.arcsinh, np.sqrt)


def read_vector(values: Vector | None, table: Table, what: str) -> Floats:
    """Read an outcome or weights and check that they align with the rows of ``X``. The result may be a view."""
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
    """The outcome's name, as ``log(name)`` or the like if it is a transform of the column of that name in ``X``."""
    name = name_of(values)
    if isinstance(values, str) or name is None or table.names.count(name) != 1:
        return name
    if (column := table.column(name)).dtype.kind not in "iuf":
        return name
    step = len(numbers) // 200 + 1
    in_frame, given = column.iloc[::step].to_numpy(dtype=float, na_value=np.nan), numbers[::step]
    in_frame, given = in_frame[np.isfinite(given)], given[np.isfinite(given)]
    if np.allclose(in_frame, given, 1e-5, 0):
        return name
    with np.errstate(all="ignore"):
        for prefix, transform in _LOGARITHMS.items():
            if np.allclose(transform(in_frame), given, 1e-5, 0):
                return f"{prefix}({name})"
    return name


def as_series(values: Vector, what: str) -> pd.Series:
    """Convert any one-column input to a pandas series, keeping its index if it has one."""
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
        return pd.Series(values, name=what)  # Some cells hold lists, which factorize will report.
    if array.ndim == 0 or array.size != len(array):
        raise InputError(f"{what} must be one column, but is {type(values).__name__} of shape {array.shape}.")
    # In a list of text, NumPy would turn NaN into text too.
    return pd.Series(values if isinstance(values, list) and array.ndim == 1 else array.reshape(-1), copy=False)


def _is_in_doubt(index: pd.Index, table: Table, what: str) -> bool:
    """Whether a series' index leaves it uncertain that the series is in the order of the table's rows."""
    if table.has_index:
        return not _has_same_index(index, table.index, what)
    # A polars frame has no index, so the only sign of misalignment is a shuffled index on the series.
    return not table.is_array and index.dtype.kind in "iu" and not index.is_monotonic_increasing


def _has_same_index(index: pd.Index, expected: pd.Index, what: str) -> bool:
    """True if the indexes match, False if they say nothing about the order. Raise if they show that it differs."""
    are_numbers = index.dtype.kind in "iu" and expected.dtype.kind in "iu"
    if index.equals(expected) or (are_numbers and np.array_equal(index, expected)):
        return True
    # A default index says nothing about the order, unless the other index permutes the same labels.
    default = pd.RangeIndex(len(index))
    for plain, other in ((index, expected), (expected, index)):
        if plain.equals(default) and (other.nlevels > 1 or not other.isin(default).all()):
            return False
    raise InputError(
        f"The index of {what} differs from that of X, in order or in labels, so their rows cannot be paired safely. "
        f"Pass {what}.loc[X.index] to align by label, or {what}.to_numpy() to pair by position."
    )


def _matches_its_column(numbers: Floats, series: pd.Series, table: Table, what: str) -> bool:
    """Whether X has a column of the series' name in the same row order. Raise if the series is a shuffle of it."""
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
    in_frame = column.to_numpy() if column.dtype == float else column.to_numpy(dtype=float, na_value=np.nan)
    if np.array_equal(in_frame, numbers) or np.array_equal(in_frame, numbers, equal_nan=True):
        return True
    if not np.isfinite(in_frame).all():
        # Only the order is compared, so missing values can be replaced by the minimum.
        in_frame, numbers = (
            np.where(np.isfinite(x), x, np.min(x, where=np.isfinite(x), initial=np.inf)) for x in (in_frame, numbers)
        )
    if _is_monotone(in_frame, numbers):
        return True
    with np.errstate(all="ignore"):
        is_shuffled = any(_is_shuffle(transform(in_frame), numbers) for transform in _USUAL_TRANSFORMS)
    if is_shuffled:
        raise InputError(
            f"{what} holds the values of X's column {name!r} in another order, as when only one of the two was "
            f"sorted. Take it from X[{name!r}], or pass {what}.to_numpy() if the shuffle is meant."
        )
    return False


def _is_monotone(first: Floats, second: Floats) -> bool:
    """Whether ``second`` never falls as ``first`` rises, and rises at least 20 times, on a sample of rows."""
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


@dataclass(frozen=True)
class Census:
    """The periods and cohorts that occur in some rows. Censuses of parts of a sample add up to that of the whole."""

    n_rows: int
    has_outcome: bool
    periods: pd.Index
    observed_periods: pd.Index
    """The periods that have a complete row with positive weight."""
    cohorts: pd.Index
    has_blank_cohorts: bool

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.n_rows + other.n_rows,
            self.has_outcome or other.has_outcome,
            union(self.periods, other.periods),
            union(self.observed_periods, other.observed_periods),
            union(self.cohorts, other.cohorts),
            self.has_blank_cohorts or other.has_blank_cohorts,
        )


@dataclass(frozen=True)
class RoleColumns:
    """The role columns, read and checked but not yet dated. Fields shared with ``Panel`` mean the same as there."""

    table: Table
    roles: Roles
    unit: Factor
    time: Factor
    adoption: Factor | Bools
    """The cohort column's labels, or whether the treatment column marks the row."""
    y: Floats
    weights: Floats | None
    incomplete: Bools
    missing: Bools
    has_roles: Bools
    """Complete rows with positive weight."""
    present: Bools
    outcome_name: str | None

    def census(self) -> Census:
        observed = self.time.labels if self.has_roles.all() else self.time.labels_in(self.has_roles)
        cohorts, has_blanks = self.time.labels[:0], False
        if isinstance(self.adoption, Factor):
            cohorts, has_blanks = self.adoption.labels, bool((self.adoption.missing & self.present).any())
        return Census(len(self.y), bool(self.present.any()), self.time.labels, observed, cohorts, has_blanks)


def require(absent: Bools, needed: Bools, what: str) -> None:
    if absent.any() and (count := np.count_nonzero(absent & needed)):
        raise InputError(
            f"{what} is missing (NaN) in {counted(count, 'row')} with an outcome. Fill it in, or drop those rows."
        )


def check_finite(factor: Factor, column: Column, role: str) -> Factor:
    if factor.labels.dtype.kind == "f" and (infinite := np.isinf(factor.labels.to_numpy(dtype=float))).any():
        count = np.append(infinite, False)[factor.codes].sum()
        raise InputError(f"The {role} column {column!r} has {counted(count, 'infinite value')}. Correct those rows.")
    return factor


def _read_weights(table: Table, column: Column, sample_weight: Vector | None) -> tuple[Floats | None, str]:
    if sample_weight is not None and column is not None:
        raise InputError(f"Both weights={column!r} and sample_weight were given. Keep one.")
    if sample_weight is None and column is None:
        return None, ""
    what = "sample_weight" if column is None else f"The weights column {column!r}"
    weights = read_vector(sample_weight, table, what) if column is None else read_numbers(table.column(column), what)
    if count := np.count_nonzero(weights < 0):
        raise InputError(f"{what} has {counted(count, 'negative value')}. Weights must be zero or more.")
    return weights, what


def read_role_columns(
    table: Table, y: Vector | None, roles: Roles, sample_weight: Vector | None = None, *, fitting: bool = True
) -> RoleColumns:
    """Read and check the role columns. Unless ``fitting``, ``y`` is optional and roles may have missing values."""
    roles = roles.resolve(table)
    outcome = read_vector(y, table, "y") if fitting or y is not None else np.zeros(len(table))
    missing, name = np.isnan(outcome), outcome_name(y, outcome, table)
    weights, weights_name = _read_weights(table, roles.weights, sample_weight)
    unit = check_finite(read_labels(table.column(roles.unit), f"The unit column {roles.unit!r}"), roles.unit, "unit")
    time = check_finite(read_labels(table.column(roles.time), None), roles.time, "time")
    gaps = {f"The unit column {roles.unit!r}": unit.missing, f"The time column {roles.time!r}": time.missing}
    adoption: Factor | Bools
    if roles.treatment is None:
        adoption = factorize(table.column(roles.cohort))
    else:
        what = f"The treatment column {roles.treatment!r}"
        indicator = read_indicator(table.column(roles.treatment), what)
        adoption, gaps[what] = indicator == 1, np.isnan(indicator)
    weighs = np.ones(len(table), dtype=bool)
    if weights is not None:
        gaps[weights_name] = np.isnan(weights)
        weighs, weights = weights != 0, np.nan_to_num(weights)
    if fitting:
        for what, absent in gaps.items():
            require(absent, ~missing & weighs, what)
    incomplete = reduce(np.logical_or, gaps.values())
    missing |= incomplete
    if missing.any():
        outcome = np.where(missing, 0.0, outcome)
    elif not table.holds(outcome, name_of(y)):
        outcome = outcome.copy()
    has_roles, present = weighs & ~incomplete, weighs & ~missing
    return RoleColumns(
        table, roles, unit, time, adoption, outcome, weights, incomplete, missing, has_roles, present, name
    )
