"""Imputed Y(0) for a panel's rows, and writing and reading it as the ``did_`` columns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import SupportsInt

import numpy as np

from skdid._effects.records import Names
from skdid._messages import listing, warn
from skdid._panel.factor import Factor, factorize
from skdid._panel.panel import ColumnReader, Panel
from skdid._panel.role_columns import read_vector
from skdid._panel.table import Data, Table, Vector
from skdid._panel.time.adoption import Dated, Grid, tidy
from skdid._panel.time.scales import Calendar
from skdid._panel.time.spells import exit_clock
from skdid._panel.values import read_numbers
from skdid._two_stage import FirstStage, Linearisation
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._rows import RowEffects, Timing
from skdid.base._status import RowStatus, kinds
from skdid.exceptions import DroppedRowsWarning, InputError

DID_COLUMNS = (
    "did_y0",
    "did_treated",
    "did_control",
    "did_cohort",
    "did_period",
    "did_event_time",
    "did_weight",
    "did_unit",
)


def timing_of(panel: Panel) -> Timing:
    names = Names(panel.outcome_name, str(panel.roles.time), panel.timeline.calendar.scale.noun)
    return Timing(panel.cohort, panel.period, panel.grid, panel.timeline.calendar, panel.timeline.guesses, names)


def role_columns(panel: Panel, control: Bools, incomplete: Bools) -> dict[Column, Vector]:
    """The ``did_`` columns that are known before Y(0) is."""
    event_time = panel.within(panel.grid.event_time)
    event_time[~panel.treated & (event_time >= 0)] = np.nan
    return {
        "did_treated": panel.treated.copy(),
        "did_control": control.copy(),
        "did_cohort": panel.cohort.values(),
        "did_period": panel.table.column(panel.roles.time),
        "did_event_time": event_time,
        "did_weight": np.where(incomplete, np.nan, 1.0 if panel.weights is None else panel.weights),
        "did_unit": panel.table.column(panel.roles.unit),
    }


@dataclass(frozen=True)
class Imputation:
    """Y(0) for the rows of a panel, and where it is not identified."""

    panel: Panel
    untreated: Floats | Callable[[], Floats]
    """Y(0), or a function that computes it, so that it need not be stored beside the first stage's residuals."""
    control: Bools
    """The rows that qualify as controls, whether or not they have an outcome."""
    incomplete: Bools
    """Rows that lack a role or a covariate."""
    reason_codes: Ints
    """Why a row is not identified, as an ``UnidentifiedReason``; 0 if it is."""
    reasons: Mapping[str, Bools] = field(default_factory=dict)
    linearisation: Linearisation | None = None
    forecast_share: float = 0.0
    """The share of Y(0) in control rows that comes from forecasts, which did not see the row."""

    @property
    def y0(self) -> Floats:
        """Y(0). It is finite but arbitrary on rows that are incomplete or not identified."""
        return self.untreated() if callable(self.untreated) else self.untreated

    @property
    def known(self) -> Bools:
        return (self.reason_codes == 0) & ~self.incomplete

    @property
    def least_squares(self) -> FirstStage | None:
        """The first stage, if Y(0) is the fitted value of a linear regression."""
        first = self.linearisation
        return first if isinstance(first, FirstStage) and first.slope is None else None

    def prediction(self) -> Floats:
        return np.where(self.known, self.y0, np.nan)

    def warn_of_unknown(self, predicted: Floats | None = None) -> None:
        """Warn of complete rows whose Y(0), or whose ``predicted`` outcome, is NaN."""
        panel, lost = self.panel, (~self.known if predicted is None else np.isnan(predicted)) & ~self.incomplete
        if count := np.count_nonzero(lost):
            periods, units = (listing(labels.labels_in(lost), 3) for labels in (panel.period, panel.unit))
            warn_of_unpredicted(count, len(panel), f" (periods {periods}; units {units})")

    @cached_property
    def status(self) -> RowStatus:
        panel = self.panel
        kind = kinds(self.known & panel.present, self.control, panel.treated)
        return RowStatus(panel, kind, panel.missing | self.incomplete, self.reason_codes, self.reasons)

    @cached_property
    def rows(self) -> RowEffects:
        panel, status = self.panel, self.status
        effect = panel.y - self.y0 if self.least_squares is None else self.least_squares.residuals
        if not status.used.all():
            effect = np.where(status.used, effect, 0.0)
        # Use a copy without caches, since a reference cycle would keep the arrays alive until garbage collection.
        source = replace(self)
        rows = RowEffects(effect, panel.y, panel.weights, status.kind, timing_of(panel), source.read_unit)
        is_nonlinear = isinstance(self.linearisation, FirstStage) and self.least_squares is None
        rows = replace(rows, is_nonlinear=is_nonlinear, forecast_share=self.forecast_share)
        return replace(rows, read_columns=source.read_columns, read_exit_clock=source.read_exit_clock)

    def to_frame(self) -> Data:
        """The user's frame with the ``did_`` columns."""
        columns = role_columns(self.panel, self.control, self.incomplete)
        return self.panel.table.assign({"did_y0": self.prediction(), **columns})

    def read_unit(self) -> Factor:
        return self.panel.unit

    def read_exit_clock(self) -> Floats:
        panel = self.panel
        return exit_clock(panel.timeline.calendar, panel.unit, panel.period, panel.treated, panel.present)

    def read_columns(self) -> ColumnReader:
        return self.panel.columns.over(Table(self.to_frame()))


@dataclass(frozen=True)
class ImputerOutput:
    """The ``did_`` columns with the outcome, as an aggregator in a pipeline reads them."""

    table: Table
    y: Floats
    y0: Floats
    weights: Floats
    treated: Bools
    control: Bools

    @classmethod
    def read(cls, X: Data, y: Vector | None) -> "ImputerOutput":
        table = Table(X)
        y0, weights = read_y0(table), read_numbers(table.column("did_weight"), "did_weight")
        treated, control = (table.column(name).to_numpy(dtype=bool) for name in ("did_treated", "did_control"))
        return cls(table, read_vector(y, table, "y"), y0, weights, treated, control)

    def read_unit(self) -> Factor:
        return factorize(self.table.column("did_unit"))

    def read_columns(self) -> ColumnReader:
        return ColumnReader(self.table)

    def rows(self) -> RowEffects:
        usable = ~(np.isnan(self.y) | np.isnan(self.y0)) & (self.weights > 0)
        effect, y, weights = self.y - self.y0, self.y, self.weights
        if not usable.all():
            effect, y, weights = (np.where(usable, values, 0.0) for values in (effect, y, weights))
        is_unweighted = (weights == usable).all()
        kind, timing = kinds(usable, self.control, self.treated), self._timing(usable)
        readers, clock = (self.read_unit, self.read_columns), partial(self._exit_clock, timing)
        return RowEffects(effect, y, None if is_unweighted else weights, kind, timing, *readers, read_exit_clock=clock)

    def _exit_clock(self, timing: Timing) -> Floats:
        # A row with an outcome and a missing weight lacks only a covariate, so its treatment is known.
        seen = ~np.isnan(self.y) & (self.weights != 0)
        return exit_clock(timing.calendar, self.read_unit(), timing.period, self.treated, seen)

    def _timing(self, usable: Bools) -> Timing:
        """Rebuild the timing from the ``did_`` columns. A cohort's position is a row's period minus its event time."""
        start = factorize(self.table.column("did_cohort"))  # Its hash table sets peak memory, so it comes first.
        time = factorize(self.table.column("did_period"))
        calendar = Calendar(time.labels_in(self.weights != 0), "did_period")
        period = Dated.place(time, calendar.locate(time.labels, "did_period"))
        event_time = read_numbers(self.table.column("did_event_time"), "did_event_time")
        timed = ~np.isnan(event_time) & usable
        example = np.full(start.size, -1)
        example[start.codes[timed]] = np.flatnonzero(timed)
        starts = np.where(example >= 0, period.at(period.codes[example]) - event_time[example], np.nan)
        cohort = tidy(Dated.place(start, starts[:-1]))
        return Timing(cohort, period, Grid.build(cohort, period, calendar), calendar)


def read_y0(table: Table) -> Floats:
    if absent := [name for name in DID_COLUMNS if name not in table and name != "did_unit"]:
        raise InputError(
            f"An aggregator reads the output of an imputer, but X lacks {listing(absent, 7)}. Put a "
            "FixedEffectImputer before it in the pipeline."
        )
    return read_numbers(table.column("did_y0"), "did_y0")


def warn_of_unpredicted(count: SupportsInt, n_rows: int, which: str = "") -> None:
    warn(
        f"The prediction is NaN for {int(count):,} of {n_rows:,} rows{which}: their period, unit, category or "
        "effect was not seen, or not identified, in the fit. To predict new periods or units, refit with their rows.",
        DroppedRowsWarning,
        topic="prediction",
    )
