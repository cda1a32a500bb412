"""Putting an outcome, weights or predictions beside the rows of a Dask frame.

Unless a series derives from the frame itself, Dask pairs the two by a shuffle on the index. Where labels repeat, as
they do in files without an index, that pairs their rows by chance.
"""

from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from skdid._blocks.dask.partitions import Partitions, dask_module, no_rows
from skdid._messages import warn
from skdid._panel.table import Table, Vector
from skdid.exceptions import InputError, InputWarning

if TYPE_CHECKING:
    from dask.dataframe import DataFrame, Series


def vector_of(X: "DataFrame", values: Vector, header: Table, what: str) -> "Series":
    """An outcome or weights, as a lazy series or array."""
    frames = dask_module("dask.dataframe")
    if isinstance(values, str):
        return X[header.resolve(values)]
    if isinstance(values, frames.DataFrame) and len(values.columns) == 1:
        return values[values.columns[0]]
    if isinstance(values, frames.Series | dask_module("dask.array").Array) and values.ndim == 1:
        return values
    raise InputError(f"With a Dask frame, {what} must be a Dask series of that frame, or the name of its column.")


def with_column(X: "DataFrame", name: str, values: "Series", what: str) -> "DataFrame":
    """Add ``values`` as a column: row by row if the indexes are equal, and otherwise by unique index labels."""
    if values.npartitions != X.npartitions and isinstance(values, dask_module("dask.array").Array):
        raise InputError(f"{what} needs one chunk for each partition of X. Keep it in the frame, and pass its name.")
    assigned = X.assign(**{name: values})
    needs_no_alignment = type(assigned.expr) is type(X.assign(**{name: 0}).expr)
    if needs_no_alignment or (X.known_divisions and values.known_divisions):
        return assigned
    dask, column = dask_module(), values.to_frame(name)
    rows, column_parts = Partitions.of(X).parts, Partitions.of(column).parts
    if len(rows) == len(column_parts) and all(dask.compute(*map(dask.delayed(_have_one_index), rows, column_parts))):
        parts = list(map(dask.delayed(partial(_beside, name)), rows, column_parts))
        return dask_module("dask.dataframe").from_delayed(parts, no_rows(assigned), verify_meta=False)
    if any(dask.compute(*(frame.index.to_series().nunique() < frame.index.size for frame in (X, column)))):
        raise InputError(
            f"{what} cannot be paired with the rows of X: their partitions differ, and their index repeats. Keep it "
            "as a column of the frame while you persist, shuffle or repartition that, and pass the column's name."
        )
    return assigned


def warn_if_labels_may_repeat(X: "DataFrame") -> None:
    """Warn if a prediction that Dask can pair with ``X`` only by the index could land in the wrong rows."""
    is_in_order = X.known_divisions or X.npartitions == 1
    if not (is_in_order and all(dask_module().compute(*Partitions.of(X[[]]).each(_has_unique_index)))):
        warn(
            "The predictions are in the order of X. But if its index repeats, as it does in files without one, "
            "X.assign would put them in the wrong rows. Call X.set_index with a column that identifies the rows, or "
            "use the imputer's transform(X), which has Y(0) beside the columns of X.",
            InputWarning,
            topic="alignment",
        )


def _has_unique_index(rows: pd.DataFrame) -> bool:
    return bool(rows.index.is_unique)


def _have_one_index(rows: pd.DataFrame, column: pd.DataFrame) -> bool:
    return bool(rows.index.equals(column.index))


def _beside(name: str, rows: pd.DataFrame, column: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**{name: column[name].array})
