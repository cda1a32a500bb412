"""The two-way fixed effects regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skdid._messages import listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._steps.rows import kinds
from skdid._steps.sample import Sample
from skdid._steps.specification import read_design
from skdid._types import Bools, Column, Columns
from skdid.estimators._pooled import Pooled, Stack
from skdid.exceptions import InputError


class TWFE(Pooled):
    """The regression on unit effects, period effects and treatment, or event-time indicators.

    It is here for comparison: when effects differ by cohort or grow over time, it is biased. See
    :func:`~skdid.diagnostics.twfe_weights`. Always-treated units stay in, as controls.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates, fixed_effects
        As in :class:`~skdid.FixedEffectImputer`.
    reference : int or sequence of int, optional
        The event study's omitted leads. Default: the period before adoption. Without never-treated units it needs
        at least two, and the error suggests which.
    """

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: Any = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: Any = None,
        reference: int | Sequence[int] | None = None,
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights, cluster)
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.reference = reference

    def _fit(self, panel: Panel, clusters: Factor) -> Sample:
        design, missing = read_design(panel, self.covariates, self.fixed_effects)
        usable, everything = panel.present & ~missing, np.ones(len(missing), dtype=bool)
        self._leads = np.unique(panel.grid.event_time[np.unique(panel.grid.codes[usable & ~panel.treated])])
        self._leads = self._leads[self._leads < 0].astype(int).tolist()
        if unknown := [time for time in as_list(self.reference) if time not in self._leads]:
            raise InputError(f"reference names {listing(unknown)}, but the leads are {listing(self._leads, 12)}.")
        self._stack = Stack(panel, design, np.arange(len(missing)), panel.weights_on(usable), everything, clusters)
        return Sample(panel, kinds(usable, ~panel.treated, panel.treated), missing, np.zeros(len(missing), np.int8))

    def _references(self, panel: Panel) -> Bools:
        return panel.grid.lag == -1 if self.reference is None else np.isin(panel.grid.event_time, self.reference)

    def _not_identified(self, panel: Panel, dynamic: bool) -> str:
        if not dynamic or len(self._leads) < 2 or (panel.cohort.missing & self._sample.used).any():
            return super()._not_identified(panel, dynamic)
        # Cohorts d periods apart also leave a cycle of length d free, and each of its phases needs a reference.
        gaps = np.diff(panel.cohort.positions[panel.cohort.seen(self._sample.used)]) / panel.timeline.calendar.step
        needed = (self._leads[-1], *self._leads[:-1][: max(1, np.gcd.reduce(gaps.astype(int)))])
        return (
            "With no never-treated units, event time is collinear with the unit and period effects, and the event "
            f"study needs a second reference period. Pass, say, reference={needed}; the "
            "estimates depend on that choice."
        )
