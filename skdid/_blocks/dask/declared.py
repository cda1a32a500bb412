"""Checking a partition against the types that its frame declares, from which the model is settled."""

import pandas as pd

from skdid._blocks.block import OUTCOME
from skdid._messages import listing
from skdid.exceptions import InputError

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")


def as_declared(declared: pd.DataFrame, number: int, rows: pd.DataFrame) -> pd.DataFrame:
    """The ``rows``, if each column holds what is declared. Integers may be floats, as where one is missing."""
    if absent := [name for name in declared.columns if name not in rows.columns]:
        raise InputError(
            f"Partition {number} lacks {listing(absent)}, which the Dask frame declares. Give every partition the same "
            "columns, or correct meta=."
        )
    for (name, wanted), (_, found) in zip(_columns(declared, declared), _columns(rows, declared), strict=False):
        if _kind(found) != _kind(wanted) and found.notna().any() and not _holds_numbers(found, wanted):
            raise InputError(
                f"The Dask frame declares {'y' if name == OUTCOME else repr(name)} as {_kind(wanted)} "
                f"({wanted.dtype}), but partition {number} holds {_kind(found)} ({found.dtype}), such as "
                f"{listing(found.dropna()[:1].tolist())}. Give the column one type when you read it, as with dtype= "
                "or astype, or correct meta=."
            )
    return rows


def _columns(rows: pd.DataFrame, declared: pd.DataFrame) -> list[tuple[object, pd.Series | pd.Index]]:
    """In the declared order, and then the index if it has a name, by which a role may call for it."""
    named = declared.index.name is not None and rows.index.name == declared.index.name
    return [*rows[declared.columns.unique()].items(), *[(rows.index.name, rows.index)] * named]


def _kind(values: pd.Series | pd.Index) -> str:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categories"
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "dates with a time zone"
    if isinstance(dtype, pd.PeriodDtype):
        return f"periods of {dtype.freq.freqstr}"
    return "numbers" if dtype.kind in "biuf" else {"M": "dates", "m": "durations"}.get(dtype.kind, "text or objects")


def _holds_numbers(found: pd.Series | pd.Index, wanted: pd.Series | pd.Index) -> bool:
    is_objects = found.dtype == object
    return is_objects and _kind(wanted) == "numbers" and pd.api.types.infer_dtype(found, skipna=True) in _NUMBERS
