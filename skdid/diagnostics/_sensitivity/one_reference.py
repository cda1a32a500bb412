"""The event study of a fitted model, with leads and lags measured from one reference period."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from skdid._aggregators.dynamic import EventTimes
from skdid._aggregators.named import rule_for
from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._effects.effects import Effects, estimates_of, records_of
from skdid._effects.records import IN_SAMPLE, REFERENCE, Estimates
from skdid._inference.driver import effects_of, effects_with
from skdid._messages import Unavailable, listing, repeating
from skdid._panel.factor import Factor
from skdid._panel.roles import as_list
from skdid._types import Bools
from skdid.base._imputer import BaseImputer
from skdid.base._model import Model
from skdid.base._rows import RowEffects, Timing, TimingCells
from skdid.base._rule import Rule, with_note
from skdid.base._status import TREATED, RowStatus
from skdid.diagnostics._refit import with_same_errors
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True, kw_only=True)
class Waves(EventTimes):
    """Event time counts observed periods, so each cohort's last one before adoption falls in the same term."""

    def assign(self, rows: RowEffects) -> Factor:
        all_cells = None if rows.all_cells is None else _cells_in_waves(rows.all_cells)
        return super().assign(replace(rows, timing=_in_waves(rows.timing), all_cells=all_cells))

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        return with_note(
            super().describe(estimates, _cells_in_waves(cells)),
            "The cohorts start at different distances from a wave, so event time counts from each one's first treated "
            f"wave, in steps of {cells.timing.calendar.step:g}.",
        )


def _in_waves(timing: Timing) -> Timing:
    return replace(timing, grid=replace(timing.grid, event_time=timing.grid.lag * timing.calendar.step))


def _cells_in_waves(cells: TimingCells) -> TimingCells:
    return replace(cells, timing=_in_waves(cells.timing))


_OF_IMPUTERS: dict[str, object] = {"controls": "never_treated"}
_OF_ESTIMATORS: dict[str, object] = {"leads": True, "base_period": "universal", "beta": 1}


def references_of(estimates: Estimates) -> list[int]:
    """The event times that the terms are measured from; none if the leads are in-sample."""
    if IN_SAMPLE in estimates.leads:
        return []
    shown = estimates.values.index[np.array(estimates.leads) == REFERENCE]
    return shown.tolist() + list(estimates.omitted)


class Study(NamedTuple):
    effects: Effects
    notes: list[str]
    replaced: Effects | None = None
    """The model's own event study, if ``effects`` are those of another model."""


def event_study(fitted: object) -> Study:
    """The model's own event study if it has a reference, and otherwise that of a refit, with notes that say so."""
    if not isinstance(fitted, BaseEstimator):
        raise InputError(
            f"sensitivity takes an event study or a fitted model; got a {type(fitted).__name__}. For another tool's "
            "numbers, pass Effects.from_estimates(estimates, vcov)."
        )
    steps = unwrap(fitted)
    rule = steps.final_rule if steps.final_rule.kind == "dynamic" else rule_for("dynamic")
    # The fit has reported on these rows, and the caller reports on the terms that it uses.
    with repeating():
        if not (change := _symmetric_design(steps.model)):
            study = effects_of(fitted, _with_one_reference(steps, rule))
            if records_of(study)[1] is not None:
                return Study(study, [])
        refitted, notes = _refit(fitted, steps, change)
        rule = _with_one_reference(unwrap(refitted), rule)
        return Study(effects_of(refitted, rule), notes, effects_of(fitted, rule) if change else None)


def _symmetric_design(model: Model) -> dict[str, object]:
    """The parameter changes that give the model one reference period; empty if none is needed or possible."""
    settings = model.get_params(deep=False)
    wanted = _OF_IMPUTERS if isinstance(model, BaseImputer) else _OF_ESTIMATORS
    return {name: value for name, value in wanted.items() if name in settings and settings[name] != value}


def _with_one_reference(steps: FittedSteps, rule: Rule) -> Rule:
    """Return ``rule``, counting event time in waves if that is needed for a single reference period.

    Only point estimates are computed. ``Target.read`` later refuses a pooled reference, or several references.
    """
    estimates = estimates_of(effects_with(steps, rule, None))
    if not references_of(estimates) and not estimates.pooled:
        raise InputError(
            f"This {type(steps.model).__name__} cannot measure leads and lags from one reference period, as a "
            "sensitivity analysis needs. Use the linear, Poisson or logit imputer with unit or cohort fixed effects: "
            "pass the fitted DiDRegressor, as in sensitivity(model)."
        )
    if len(references_of(estimates)) > 1:
        waves = Waves(**vars(rule))
        if len(references_of(estimates_of(effects_with(steps, waves, None)))) == 1:
            return waves
    return rule


def _refit(fitted: BaseEstimator, steps: FittedSteps, change: dict[str, object]) -> tuple[BaseEstimator, list[str]]:
    """Refit the model with ``change`` on the same rows. Earlier pipeline steps and tuned parameters are kept."""
    setting = ", ".join(f"{name}={value!r}" for name, value in change.items()) or "standard errors"
    try:
        status = steps.fit.with_rows("A refit").status
    except Unavailable as error:
        raise InputError(f"A fit on a Dask frame is not refitted. Fit it with {setting}, and pass that.") from error
    panel = status.panel
    if absent := [name for name in as_list(steps.cluster) if isinstance(name, str) and name not in panel.table]:
        raise InputError(
            f"The model cannot be refitted, because a step before it drops the cluster column {listing(absent)}. Let "
            f"that column pass, or fit the model with {setting}."
        )
    kept, control_notes = _with_controls(status) if "controls" in change else (np.ones(len(panel), dtype=bool), [])
    rows = np.flatnonzero(kept)
    weights = panel.weights[rows] if panel.weights is not None and panel.roles.weights is None else None
    model = with_same_errors(fitted, clone(steps.model).set_params(**change), steps)
    try:
        model.fit(panel.table.take(rows).to_native(), panel.outcome[rows], weights)
    except (InputError, NotIdentifiedError) as error:
        cure = (
            " Slopes by unit or cohort cannot go with one reference: leave them out, and allow for such trends with "
            "restriction='smoothness'."
        )
        raise type(error)(
            f"A sensitivity analysis needs one reference period, so the model was refitted with {setting}, and that "
            f"failed. {error}{cure * bool(steps.model.get_params(deep=False).get('slopes'))}"
        ) from error
    notes = [f"The model was refitted with {setting}."]
    if change:
        notes = [f"The model's own leads share no reference with its lags, so it was refitted with {setting}."]
    before, after = (fit.row_counts.counts[TREATED] for fit in (steps.fit, unwrap(model).fit))
    if after != before:
        control_notes.append(f"The refit uses {after:,} treated rows, and the model {before:,}.")
    return model, notes + control_notes


def _with_controls(status: RowStatus) -> tuple[Bools, list[str]]:
    """The rows to refit on: all or, if no unit is never treated, those before the last cohort starts."""
    panel = status.panel
    if (panel.cohort.missing & status.used).any():
        return np.ones(len(panel), dtype=bool), []
    last, rank = np.flatnonzero(panel.cohort.seen(status.used))[-1], panel.timeline.calendar.rank
    is_clean = rank(panel.period.positions) < rank(panel.cohort.positions)[last] - panel.roles.anticipation
    note = f"No unit is never treated, so the last cohort, {panel.cohort.labels[last]}, is the control until it starts."
    return np.append(is_clean, False)[panel.period.codes], [note]
