"""Arranging a Dask frame so that no unit spans two partitions."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from skdid._distributed.partitions import Partitions, dask_module
from skdid._panel.table import Table
from skdid._types import Column

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

Extent: TypeAlias = tuple[str, str] | tuple[float, float] | None
"""The smallest and the largest unit in a partition, if it has any."""


def whole_units(frame: "DataFrame", raw: Partitions, extents: Sequence[Extent], unit: Column) -> Partitions:
    """From the frame's ``raw`` partitions. Rows that are sorted by unit, or in files of separate units, stay put."""
    dask, parts = dask_module(), raw.parts
    ranges = sorted((*ends, place) for place, ends in enumerate(extents) if ends)
    if any(first[1] > second[0] for first, second in pairwise(ranges)):
        shuffled = frame.shuffle(on=unit) if unit in frame.columns else frame.shuffle(on_index=True)
        # Every pass reads the partitions, so the shuffle is kept; a cluster spills it to disk as needed.
        return Partitions(list(shuffled.persist().to_delayed()))
    # Ranges that only touch share one unit, which goes to the first partition that has it.
    pieces = [[part] for part in parts]
    home: dict[Hashable, int] = {}
    for low, high, place in ranges:
        if low in home:
            pieces[home[low]].append(dask.delayed(partial(_select, unit, low, True))(parts[place]))
            pieces[place][0] = dask.delayed(partial(_select, unit, low, False))(parts[place])
        home.setdefault(high, place)
    return Partitions([own[0] if len(own) == 1 else dask.delayed(_stack)(*own) for own in pieces])


def extent(rows: pd.DataFrame, unit: Column) -> Extent:
    units = Table(rows).column(unit).dropna()
    if isinstance(units.dtype, pd.CategoricalDtype):
        units = units.astype(units.dtype.categories.dtype)
    return (units.min(), units.max()) if len(units) else None


def _select(unit: Column, label: Hashable, inside: bool, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[Table(rows).column(unit).isin([label]).to_numpy(dtype=bool) == inside]


def _stack(*pieces: pd.DataFrame) -> pd.DataFrame:
    """Unlike pandas, Dask keeps a column categorical when the pieces' categories differ, if they claim no order."""
    unordered = {
        name: pd.CategoricalDtype(ordered=False)
        for name, dtype in pieces[0].dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and any(piece.dtypes[name] != dtype for piece in pieces)
    }
    concat = dask_module("dask.dataframe.dispatch").concat
    return concat([piece.astype(unordered) for piece in pieces])
