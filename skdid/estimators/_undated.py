"""Units that are treated from their first row on record, and so have no event time."""

import numpy as np

from skdid._messages import counted
from skdid._panel.panel import Panel
from skdid._types import Bools
from skdid.exceptions import NotIdentifiedError


def without_known_start(panel: Panel) -> Bools:
    """With a treatment column, the rows of units that are treated when first seen. They have no event time."""
    if panel.roles.cohort is not None:
        return np.zeros(len(panel), dtype=bool)
    earlier = panel.within(panel.grid.event_time < 0) & (panel.weights_on(~panel.incomplete) > 0)
    return ~(panel.cohort.missing | np.append(panel.unit.seen(earlier), True)[panel.unit.codes])


def note_on_undated(panel: Panel, undated: Bools, dated: Bools) -> str:
    """Of the treated rows that an event study cannot place. It is refused if no ``dated`` one is left."""
    if not dated.any():
        raise NotIdentifiedError(
            "Every treated unit is treated when it is first seen, so none has an event time. Pass cohort= with starts "
            "after the first period or, if each row is a different person, name as unit= the group that adopts."
        )
    return f"No event time is given to the always treated ({counted(panel.unit.seen(undated).sum(), 'unit')})."
