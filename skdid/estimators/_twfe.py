"""The two-way fixed effects regression."""

from collections.abc import Sequence

import numpy as np

from skdid._imputers.linear.specification import read_design
from skdid._messages import is_repeat, listing
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._types import Bools, Cluster, Column, Columns, FixedEffects
from skdid.base._status import RowStatus, kinds
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._left_out import without_known_start
from skdid.estimators._pooled import PooledFit, Stack
from skdid.estimators._table_regression import table_for
from skdid.exceptions import InputError, NotIdentifiedError


class TWFE(BaseDiD):
    """The regression on unit and period fixed effects and treatment, or event-time indicators.

    It is here for comparison: when effects differ by cohort or grow over time, it is biased. See
    :func:`~skdid.diagnostics.twfe_weights`. Always-treated units stay in, as controls, and have no event time. They are
    those whose ``cohort`` is at or before the first period or, with ``treatment``, whose first row is treated.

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
        never_treated: object = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        reference: int | Sequence[int] | None = None,
        cluster: Cluster = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.reference = reference

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        return _TwoWayFit(self, panel)


class _TwoWayFit(PooledFit):
    def __init__(self, model: TWFE, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self.covariates = panel.select(model.covariates)
        design, missing = read_design(panel, model.covariates, model.fixed_effects)
        usable, grid = panel.present & ~missing, panel.grid
        untreated_times = np.unique(grid.event_time[np.bincount(grid.codes[usable & ~panel.treated]).nonzero()])
        self._leads = untreated_times[untreated_times < 0].astype(int).tolist()
        self._reference = None if model.reference is None else as_list(model.reference)
        self._absent = [time for time in self._reference or [] if time not in self._leads]
        # A resample may lack the reference period and still identify the overall effect, so it is not refused.
        if self._absent and not is_repeat():
            raise InputError(f"reference names {listing(self._absent)}, but the leads are {listing(self._leads, 12)}.")
        table = table_for(panel, self.all_clusters) if not self.covariates and model.fixed_effects is None else None
        if table is None:
            rows, weights, clusters = np.arange(len(panel)), panel.weights_on(usable), self.all_clusters
        else:
            rows, weights, clusters = table.rows, table.weight_sum, self.all_clusters.take(table.rows)
            design = design.take(rows)
        self.stack = Stack(design, rows, weights, np.ones(len(rows), dtype=bool), clusters, table)
        self.status = RowStatus(panel, kinds(usable, ~panel.treated, panel.treated), missing)

    def _references(self) -> Bools:
        if self._absent:
            raise NotIdentifiedError(f"No row is at the reference {listing(self._absent)}.")
        return (
            super()._references() if self._reference is None else np.isin(self.panel.grid.event_time, self._reference)
        )

    def _undated(self) -> Bools:
        panel = self.panel
        starts_early = panel.cohort.at(panel.grid.cohort) <= panel.timeline.calendar.positions[0]
        return panel.within(starts_early) | without_known_start(panel)

    def _not_identified(self, dynamic: bool) -> str:
        panel = self.panel
        has_controls = ((panel.cohort.missing | self._undated()) & self.status.used).any()
        if not dynamic or len(self._leads) < 2 or has_controls:
            return super()._not_identified(dynamic)
        # With cohorts d periods apart, any pattern of period d is unidentified too, so d more references are needed.
        gaps = np.diff(panel.cohort.positions[panel.cohort.seen(self.status.used)]) / panel.timeline.calendar.step
        needed = (self._leads[-1], *self._leads[:-1][: max(1, np.gcd.reduce(gaps.astype(int)))])
        return (
            "With no never-treated units, event time is collinear with the fixed effects, and the event "
            f"study needs a second reference period. Pass, say, reference={needed}; the "
            "estimates depend on that choice."
        )
