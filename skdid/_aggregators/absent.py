"""Notes on the part of a window or a horizon that a result does not fill."""

import numpy as np

from skdid._messages import counted, listing
from skdid._types import Floats
from skdid.base._rows import TimingCells
from skdid.base._status import TREATED


def absent_event_times(reached: Floats, low: float, high: float, cells: TimingCells) -> list[str]:
    """Of the window from ``low`` to ``high``, given the event times that the terms have ``reached``."""
    if np.isinf(low) and np.isinf(high):
        return []
    step, notes = cells.timing.calendar.step, []
    seen = np.unique(cells.timing.grid.event_time[cells.grid_cell[cells.count > 0]])
    seen = seen[~np.isnan(seen)]
    unfilled = seen[(low <= seen) & (seen <= high) & ~np.isin(seen, reached)]
    # An estimator with references says itself why it lacks leads.
    if len(unfilled := unfilled[unfilled >= 0] if cells.has_references else unfilled):
        notes.append(
            f"The window's event times {listing(unfilled.astype(int))} are absent: the data have such rows, but none "
            "with an identified effect. See row_status_. Never-treated units or coarser fixed_effects= may help."
        )
    beyond = [(low, seen[0] - step), (seen[-1] + step, high)]
    spans = [_span(start, end) for start, end in beyond if start <= end and np.isfinite([start, end]).all()]
    if spans:
        notes.append(
            f"The window's event times {' and '.join(spans)} are absent: the data reach from {seen[0]:g} to "
            f"{seen[-1]:g}. Add periods, or narrow window=."
        )
    return notes


def short_horizon(horizon: int, cells: TimingCells) -> list[str]:
    reached = int(np.nanmax(cells.lag[cells.kind == TREATED], initial=-1)) + 1
    if reached >= horizon:
        return []
    return [
        f"Only the first {counted(reached, 'period')} of the horizon have an identified effect; the rest are absent. "
        f"Add later periods with controls, or pass horizon={reached}."
    ]


def _span(start: float, end: float) -> str:
    return f"{start:g}" if start == end else f"{start:g} to {end:g}"
