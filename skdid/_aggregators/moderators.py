"""The columns that an aggregator splits the effects by, for the check on the control rows."""

from collections.abc import Mapping

import numpy as np

from skdid._panel.factor import Factor
from skdid._types import Column, Floats
from skdid.base._rows import RowEffects
from skdid.base._rule import Moderator
from skdid.base._status import CONTROL, TREATED


def moderators_among(rows: RowEffects, columns: Mapping[Column, Floats | Factor]) -> list[Moderator]:
    """A factor keeps the levels that have treated rows. What follows from timing alone is left to the leads."""
    treated = rows.kind == TREATED
    return [
        Moderator((name,), values.keep(values.seen(treated)) if isinstance(values, Factor) else values)
        for name, values in columns.items()
        if not (isinstance(name, str) and name.startswith("did_")) and not _follows_from_timing(rows, values)
    ]


def _follows_from_timing(rows: RowEffects, values: Floats | Factor) -> bool:
    control = rows.kind == CONTROL
    own, cells = (values.codes if isinstance(values, Factor) else values)[control], rows.cell[control]
    of_cell = np.zeros(len(rows.cells.count), dtype=own.dtype)
    of_cell[cells] = own
    return np.array_equal(of_cell[cells], own, equal_nan=True)
