"""Leads that the first stage fits exactly. They are zero whatever the data, so none may pass for evidence."""

from dataclasses import replace

import numpy as np

from skdid._effects.records import IN_SAMPLE, REFERENCE, Estimates, Uncertainty
from skdid._messages import listing, warn
from skdid._types import Bools
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import with_note
from skdid.base._status import CONTROL, TREATED
from skdid.exceptions import NotIdentifiedError, SpecificationWarning


def mark_exact_leads(
    estimates: Estimates, uncertainty: Uncertainty | None, rows: RowEffects
) -> tuple[Estimates, Uncertainty | None]:
    """An exact lead shows as the reference, or is withheld if the design has no real ones."""
    if IN_SAMPLE not in estimates.leads:
        return estimates, uncertainty
    largest_outcome, largest_effect = rows.magnitudes()
    rounding = 1e-11 if estimates.null else 3e-14 * largest_outcome + 1e-11 * largest_effect
    exact = (np.array(estimates.leads) == IN_SAMPLE) & (np.abs(estimates.centre) <= rounding)
    if uncertainty is not None:
        exact[exact] = ~(np.abs(uncertainty.root[:, exact]) > rounding).any(axis=0)
    if not exact.any():
        return estimates, uncertainty
    if largest_effect > 1e-9 * largest_outcome and _treats_part_of_a_cohort(rows.cells):
        return _withheld(estimates, uncertainty, exact)
    if uncertainty is not None:
        draws = None if uncertainty.draws is None else np.where(exact, estimates.null, uncertainty.draws)
        uncertainty = replace(uncertainty, root=np.where(exact, 0.0, uncertainty.root), draws=draws)
    leads = tuple(REFERENCE if zero else kind for zero, kind in zip(exact, estimates.leads, strict=True))
    return (replace(estimates, values=estimates.values.mask(exact, estimates.null), leads=leads), uncertainty)


def _treats_part_of_a_cohort(cells: TimingCells) -> bool:
    """Whether a cohort has control rows in its very first treated period, as in triple differences."""
    at_start = (cells.count > 0) & (cells.timing.grid.lag[cells.place] == 0)
    treated, control = (cells.place[at_start & (cells.kind == kind)] for kind in (TREATED, CONTROL))
    return bool(np.isin(treated, control).any())


def _withheld(
    estimates: Estimates, uncertainty: Uncertainty | None, exact: Bools
) -> tuple[Estimates, Uncertainty | None]:
    note = (
        f"The leads {listing(estimates.values.index[exact])} are withheld. Each averages the rows of a unit that are "
        "later treated with those that never are, and the fixed effects make that mean zero whatever the data. For "
        "real leads, pass as unit= a column for the level at which treatment starts, such as state and group "
        "together, and keep the state as cluster=."
    )
    if exact.all():
        raise NotIdentifiedError(note)
    warn(note, SpecificationWarning, topic="leads")
    return (with_note(estimates.only(~exact), note), None if uncertainty is None else uncertainty.only(~exact))
