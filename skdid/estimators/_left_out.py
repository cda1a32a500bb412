"""Notes on what a regression cannot use: units without a known start, and covariates that its effects absorb."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from skdid._codes import nests
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._messages import counted, is_repeat, listing, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._types import Bools, Column, Ints
from skdid.exceptions import NotIdentifiedError, SpecificationWarning

BY_PERIOD = "FLEX(covariates=...) and CallawaySantAnna(covariates=...) let it shape the trends."


def without_known_start(panel: Panel) -> Bools:
    """Rows of units that are treated when first seen and, without a cohort column, have no event time."""
    if panel.roles.cohort is not None:
        return np.zeros(len(panel), dtype=bool)
    earlier = panel.within(panel.grid.event_time < 0) & (panel.weights_on(~panel.incomplete) > 0)
    return ~(panel.cohort.missing | np.append(panel.unit.seen(earlier), True)[panel.unit.codes])


def note_on_undated(panel: Panel, undated: Bools, dated: Bools) -> str:
    """A note on the treated units that have no event time. Raise if no treated row has one."""
    if not dated.any():
        raise NotIdentifiedError(
            "Every treated unit is treated when it is first seen, so none has an event time. Pass cohort= with starts "
            "after the first period or, if each row is a different person, name as unit= the group that adopts."
        )
    return f"No event time is given to the always treated ({counted(panel.unit.seen(undated).sum(), 'unit')})."


def absorbed_notes(
    panel: Panel, names: Sequence[Column], regression: CellRegression, source: Ints | None = None, cure: str = BY_PERIOD
) -> tuple[str, ...]:
    """Warn of covariates among ``names`` that the fixed effects absorb, and return the warning as a note.

    ``source`` maps the regression's rows to the panel's rows, if they differ.
    """
    if is_repeat() or not names:
        return ()
    fitted = np.flatnonzero(regression.weights)
    categories = {name: x for name in names if isinstance(x := panel.covariate(name), Factor)}
    numeric = [name for name in names if name not in categories]
    absorbed = list(compress(numeric, regression.absorbed))
    for name, category in categories.items():
        codes = category.codes[fitted if source is None else source[fitted]]
        # The category is itself a design factor, so it is absorbed only if a second factor determines it.
        if (
            sum(
                other.intercept and nests(other.codes[fitted], other.size, codes) for other in regression.design.factors
            )
            > 1
        ):
            absorbed.append(name)
    if not absorbed:
        return ()
    note = f"The fixed effects absorb {listing(absorbed)}, so it controls for nothing. {cure}"
    warn(note, SpecificationWarning, topic="model")
    return (note,)
