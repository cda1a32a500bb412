"""What a user's hooks are given, and the checks on what they return."""

import numpy as np
import pandas as pd

from skdid._messages import counted
from skdid._panel.table import Table, Vector
from skdid._panel.vectors import as_series
from skdid._types import Bools
from skdid.exceptions import InputError


def hook_frame(table: Table, rows: Bools) -> pd.DataFrame:
    """A pandas copy of some rows. It keeps the user's index if that is plain and unique, and else their positions."""
    positions = np.flatnonzero(rows)
    is_plain = table.index.is_unique and table.index.names == [None]
    return table.take(positions).to_pandas().set_axis(table.index[positions] if is_plain else positions)


def one_per_row(returned: Vector, index: pd.Index, hook: str) -> pd.Series:
    """What ``hook`` returned for rows with the given index, in their order."""
    series = as_series(returned, f"The result of {hook}")
    if len(series) != len(index):
        raise InputError(
            f"{hook} must return one value for each of its {counted(len(index), 'row')}; got {len(series):,}. Use "
            "NaN for a row that has none, for example with .reindex(rows.index)."
        )
    if series.index.equals(index) or not isinstance(returned, pd.Series | pd.DataFrame):
        return series.set_axis(index)
    is_default = series.index.equals(pd.RangeIndex(len(index)))
    has_their_labels = series.index.nlevels == 1 and series.index.is_unique and series.index.isin(index).all()
    if is_default and has_their_labels:
        raise InputError(
            f"{hook} returned a Series with a default index, but its rows have those labels in another order. "
            "Return an array to pair by position, or a Series with .reindex(rows.index) to pair by label."
        )
    if is_default or has_their_labels:
        return series.set_axis(index) if is_default else series.reindex(index)
    raise InputError(
        f"{hook} returned a Series whose index is not that of its rows, so the two cannot be paired safely. Keep "
        "rows.index, or return an array in the order of the rows."
    )
