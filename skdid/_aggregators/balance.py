"""Keeping the units that are seen throughout a window."""

import numpy as np

from skdid._linear.columns import CodedColumns, cross
from skdid._panel.factor import Factor
from skdid._types import Floats
from skdid.base._rows import RowEffects
from skdid.exceptions import NotIdentifiedError


def balance(rows: RowEffects, terms: Factor, times: Floats, low: float, high: float, step: float) -> Factor:
    """Keep the units that have a row at every one of the cells' ``times`` from ``low`` to ``high``."""
    required, unit = rows.group(times, (low <= times) & (times <= high)), rows.unit
    if np.diff([low - 1, *required.labels, high + 1]).max() > step:
        raise no_balanced_unit(low, high)
    by_unit, by_time = CodedColumns(unit.codes, unit.size), CodedColumns(required.codes, required.size)
    seen = cross([by_unit], [by_time], None, len(unit.codes))[:, :-1] != 0
    complete = seen.sum(axis=1) == len(required.labels)
    return terms.only(complete[unit.codes])


def no_balanced_unit(low: float, high: float) -> NotIdentifiedError:
    return NotIdentifiedError(
        f"balanced=True leaves no unit: none is seen, and identified, throughout {low:g} to {high:g}. Use a "
        "shorter horizon or window."
    )
