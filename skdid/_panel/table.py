"""One view of pandas frames, polars frames and NumPy arrays."""

import difflib
import numbers
from collections.abc import Mapping
from itertools import repeat
from types import ModuleType
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.stable.v2.typing import IntoSeries
from numpy.typing import ArrayLike
from pandas.io.stata import StataMissingValue
from scipy import sparse

from skdid._messages import import_extra, listing
from skdid._types import Column, Floats, Ints
from skdid.exceptions import InputError

_COLLECT = {"POLARS": "collect", "DUCKDB": "df", "IBIS": "to_pandas"}
"""The method that collects each library's lazy frame. Any other library is assumed to have Spark's ``toPandas``."""


_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3

Data: TypeAlias = pd.DataFrame | ArrayLike
"""Rows as a user passes them. Polars and Dask frames count as array-like."""
Vector: TypeAlias = pd.Series | ArrayLike
"""A value for each row, or the name of a column."""


class Table:
    """A snapshot of the user's frame: later edits by the caller do not reach it, and it never writes back."""

    def __init__(self, X: Data) -> None:
        if is_dask_frame(X):
            raise InputError(
                "A Dask frame works with DiDRegressor, FixedEffectImputer and PoissonImputer only. Call X.compute() "
                "for this one."
            )
        if sparse.issparse(X):
            raise InputError("X is a sparse matrix, and sparse input is not supported. Pass a data frame.")
        self._frame: Any
        self.has_index = isinstance(X, pd.DataFrame)
        self.is_array = False
        if isinstance(X, pd.DataFrame):
            self._frame = X.copy(deep=not _COPY_ON_WRITE)
        elif isinstance(frame := nw.from_native(X, pass_through=True), nw.DataFrame):
            self._frame = frame.clone() if frame.implementation.is_polars() else frame
        elif isinstance(frame, nw.LazyFrame):
            raise InputError(
                f"X is a lazy frame. Call X.{_COLLECT.get(frame.implementation.name, 'toPandas')}() first."
            )
        else:
            self._frame, self.is_array = _from_array(X), True
        self._is_pandas = isinstance(self._frame, pd.DataFrame)
        self.names: list[Column] = list(self._frame.columns)
        self.index: pd.Index = self._frame.index if self._is_pandas else pd.RangeIndex(len(self._frame))

    def detached(self) -> "Table":
        """A table that is safe to keep after ``fit``. Polars and Arrow frames may share the caller's NumPy memory."""
        if self._is_pandas:
            return self
        names = [name for name, dtype in self._frame.schema.items() if dtype.is_numeric() or dtype.is_temporal()]
        rows = np.arange(len(self))
        return Table(self._frame.with_columns([self._frame[name][rows] for name in names]).to_native())

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Column) -> bool:
        return name in self.names or (name is not None and name in self.index.names)

    def resolve(self, key: object) -> Column:
        """The name of the column or index level that ``key`` names, or whose position it gives."""
        if type(key).__module__.startswith("polars"):
            raise InputError(
                "A polars selector or expression cannot name columns here. Pass the names, which "
                "X.select(selector).columns gives."
            )
        if not pd.api.types.is_hashable(key):
            raise InputError(f"Expected the name of a column of X, but got a {type(key).__name__}.")
        if key in self:
            if self.names.count(key) > 1:
                raise InputError(f"X has several columns named {key!r}. Rename or drop all but one.")
            return key
        if isinstance(key, numbers.Integral) and all(isinstance(name, str) for name in self.names):
            if 0 <= int(key) < len(self.names):
                return self.names[key]
            raise InputError(
                f"There is no column at position {key}: positions count from 0, and X has {len(self.names)} feature(s)."
            )
        if self.is_array:
            raise InputError(
                f"X is an array, so it has no column {key!r}. Give positions, or pass a data frame; after a "
                "scikit-learn transformer, call set_output(transform='pandas'). scikit-learn's feature selectors pass "
                "arrays whatever they are given: use skdid.model_selection.CovariateSelectorCV."
            )
        known = {str(name).lower(): name for name in [*self.names, *self.index.names] if name is not None}
        renamed = [name for name in self.names if str(name).endswith(f"__{key}")]
        close = [known[name] for name in difflib.get_close_matches(str(key).lower(), known, n=1)]
        if renamed:
            hint = f"It became {renamed[0]!r}: give the ColumnTransformer verbose_feature_names_out=False."
        else:
            hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(self.names, 12)}."
        raise InputError(f"X has no column {key!r}. {hint}")

    def column(self, key: Column) -> pd.Series:
        name = self.resolve(key)
        if not self._is_pandas:
            return to_pandas(self._frame[name])
        values = self._frame[name] if name in self.names else pd.Series(self.index.get_level_values(name))
        if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith("dictionary<"):
            return values.array.__arrow_array__().to_pandas().set_axis(values.index)
        return without_stata_objects(values)

    def holds(self, values: Floats, name: Column) -> bool:
        """Whether ``values`` is a view of this table's column ``name``, and so is safe from the caller's edits."""
        if not self._is_pandas or self.names.count(name) != 1 or (column := self._frame[name]).dtype != float:
            return False
        return values.flags.c_contiguous and values.ctypes.data == column.to_numpy().ctypes.data

    def to_pandas(self) -> pd.DataFrame:
        if self._is_pandas:
            return self._frame
        return pd.DataFrame({name: self.column(name) for name in self.names})

    def to_polars(self) -> Data:
        """Convert to polars, keeping the time order: periods become first days and ordered categories an ``Enum``."""
        polars, frame, orders = import_extra("polars", "set_output(transform='polars')"), self.to_pandas(), {}
        frame = frame.copy(deep=False)
        for name, dtype in frame.dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and _order_matters(dtype.categories):
                orders[str(name)] = polars.Enum(names := [str(label) for label in dtype.categories])
                frame[name] = frame[name].cat.rename_categories(names)
            elif isinstance(dtype.categories.dtype if dtype == "category" else dtype, pd.PeriodDtype):
                frame[name] = pd.PeriodIndex(frame[name].to_numpy()).start_time
        converted = polars.DataFrame([_polars_column(polars, column) for _, column in frame.items()])
        return converted.cast(dict.fromkeys(orders, polars.String)).cast(orders)

    def to_native(self) -> Data:
        return self.assign({})

    def assign(self, columns: Mapping[Column, Vector]) -> Data:
        """A frame of the user's library with ``columns`` added or replaced. Rows are matched by position."""
        if self._is_pandas:
            frame = self._frame.copy(deep=not _COPY_ON_WRITE)
            for name, values in columns.items():
                # set_axis keeps pandas' copy-on-write references, so a later edit copies the data first.
                frame[name] = pd.Series(values, copy=False).set_axis(self.index)
            return frame
        added = [_from_pandas(str(name), values, self._frame.implementation) for name, values in columns.items()]
        return self._frame.with_columns(added).to_native()

    def take(self, rows: Ints) -> "Table":
        """The given rows under a fresh index; named index levels become columns."""
        if not self._is_pandas:
            return Table(self._frame[rows].to_native())
        frame = self._frame.take(rows)
        levels = [name for name in self.index.names if name is not None and name not in self.names]
        columns = {name: frame.index.get_level_values(name) for name in levels}
        return Table(Table(frame.reset_index(drop=True)).assign(columns))


def without_stata_objects(values: pd.Series) -> pd.Series:
    """Replace with NaN the missing-value objects that ``read_stata(convert_missing=True)`` leaves in a column."""
    if values.dtype != object or not pd.api.types.infer_dtype(values).startswith("mixed"):
        return values
    is_missing = np.fromiter(map(isinstance, values.to_numpy(), repeat(StataMissingValue)), bool, len(values))
    return values.mask(is_missing).infer_objects() if is_missing.any() else values


def _polars_column(polars: ModuleType, column: pd.Series) -> object:
    """A column that polars has no type for passes through as objects."""
    try:
        return polars.DataFrame(without_stata_objects(column).to_frame()).to_series()
    except (TypeError, ValueError, OverflowError, NotImplementedError, polars.exceptions.PolarsError):
        return polars.Series(str(column.name), list(column), dtype=polars.Object)


def _order_matters(categories: pd.Index) -> bool:
    return categories.inferred_type in ("string", "interval") or not categories.is_monotonic_increasing


def _from_array(X: Data) -> pd.DataFrame:
    array = np.array(X)
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim != 2:
        raise InputError(
            f"X must be a data frame or a 2D array with one row per observation; got {type(X).__name__} with "
            f"{array.ndim} dimension(s). Reshape your data to long form."
        )
    return pd.DataFrame(array, columns=[f"x{j}" for j in range(array.shape[1])]).infer_objects()


def to_pandas(series: nw.Series[IntoSeries]) -> pd.Series:
    """Convert one narwhals series without needing pyarrow."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        values = pd.Categorical(series.cast(nw.String).to_numpy(), list(dtype.categories), ordered=True)
    elif dtype == nw.Categorical:
        values = pd.Categorical(series.cast(nw.String).to_numpy())
    elif isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(dtype.time_zone)
    elif dtype.is_integer() and series.null_count():
        # Floats would merge identifiers above 2**53.
        values = pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    elif dtype.is_nested() or dtype in (nw.Int128, nw.UInt128):
        values = pd.Series(series.to_list(), dtype=object)
    else:
        values = series.to_numpy()
    return pd.Series(values, name=series.name)


def _from_pandas(name: str, values: Vector, backend: Any) -> nw.Series[IntoSeries]:
    series = pd.Series(values)
    if series.dtype.kind in "biuf" and isinstance(series.dtype, np.dtype):
        return nw.new_series(name, series.to_numpy(), backend=backend)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        utc = nw.new_series(name, series.dt.tz_convert(None).to_numpy("datetime64[us]"), backend=backend)
        return utc.dt.replace_time_zone("UTC").dt.convert_time_zone(str(series.dtype.tz))
    codes, labels = pd.factorize(series, use_na_sentinel=False)
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered and backend.is_polars()
    dtype = nw.Enum(list(series.dtype.categories)) if ordered else None
    items = [None if pd.isna(label) else label for label in labels.tolist()]
    return nw.new_series(name, items, dtype, backend=backend)[codes]


def is_dask_frame(X: object) -> bool:
    return nw.dependencies.is_dask_dataframe(X)
