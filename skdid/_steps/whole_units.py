"""Arranging a Dask frame so that no unit spans two partitions."""

from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd

from skdid._messages import import_extra
from skdid._panel.table import Table
from skdid._types import Column


def whole_units(frame: Any, unit: Column) -> list[Any]:
    """Delayed partitions. Rows that are sorted by unit, or come in files of separate units, are not shuffled."""
    dask = import_extra("dask", "A Dask frame")
    parts = list(frame.to_delayed())
    extents = dask.compute(*map(dask.delayed(partial(_extent, unit)), parts))
    ranges = sorted((*extent, place) for place, extent in enumerate(extents) if extent)
    if any(first[1] > second[0] for first, second in pairwise(ranges)):
        shuffled = frame.shuffle(on=unit) if unit in frame.columns else frame.shuffle(on_index=True)
        # Every pass reads the partitions, so the shuffle is kept; a cluster spills it to disk as needed.
        return list(shuffled.persist().to_delayed())
    # Ranges that only touch share one unit, which goes to the first partition that has it.
    pieces = [[part] for part in parts]
    home: dict[Any, int] = {}
    for low, high, place in ranges:
        if low in home:
            pieces[home[low]].append(dask.delayed(partial(_select, unit, low, True))(parts[place]))
            pieces[place][0] = dask.delayed(partial(_select, unit, low, False))(parts[place])
        home.setdefault(high, place)
    return [own[0] if len(own) == 1 else dask.delayed(_stack)(*own) for own in pieces]


def _extent(unit: Column, rows: pd.DataFrame) -> tuple[Any, Any] | None:
    units = Table(rows).column(unit).dropna()
    if isinstance(units.dtype, pd.CategoricalDtype):
        units = units.astype(units.dtype.categories.dtype)
    return (units.min(), units.max()) if len(units) else None


def _select(unit: Column, label: Any, inside: bool, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[Table(rows).column(unit).isin([label]).to_numpy(dtype=bool) == inside]


def _stack(*pieces: pd.DataFrame) -> pd.DataFrame:
    """Unlike pandas, Dask keeps a column categorical when the pieces' categories differ, if they claim no order."""
    unordered = {
        name: pd.CategoricalDtype(ordered=False)
        for name, dtype in pieces[0].dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and any(piece.dtypes[name] != dtype for piece in pieces)
    }
    concat = import_extra("dask.dataframe.dispatch", "A Dask frame").concat
    return concat([piece.astype(unordered) for piece in pieces])
