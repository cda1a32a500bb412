"""The overall effect, and what it shares with the event study: a balanced window, and notes on absent times."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from skdid._effects.records import Estimates
from skdid._linear.columns import CodedColumns, cross
from skdid._messages import check_count, counted, listing
from skdid._panel.factor import Factor
from skdid._types import Bools, Floats, Ints
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Rule
from skdid.base._status import TREATED
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True, kw_only=True)
class Balanceable(Means):
    """Means that may be limited to the units which are seen throughout a window."""

    balanced: bool
    kept: Bools | None = field(default=None, compare=False)
    """Marks the rows of the balanced units. A resample keeps these marks, even if it draws only part of a unit."""

    @property
    def by_timing(self) -> bool:
        return not self.balanced

    @abstractmethod
    def window(self, rows: RowEffects) -> tuple[Floats, float, float, float]:
        """Each cell's time, the first and the last time of the window, and the step between times."""

    def settle(self, rows: RowEffects) -> Rule:
        if not self.balanced or self.kept is not None:
            return self
        times, low, high, step = self.window(rows)
        required, unit = rows.group(times, (low <= times) & (times <= high)), rows.unit
        if np.diff([low - 1, *required.labels, high + 1]).max() > step:
            raise no_balanced_unit(low, high)
        by_unit, by_time = CodedColumns(unit.codes, unit.size), CodedColumns(required.codes, required.size)
        seen = cross([by_unit], [by_time], None, len(unit.codes))[:, :-1] != 0
        return replace(self, kept=(seen.sum(axis=1) == len(required.labels))[unit.codes])

    def take(self, rows: Ints) -> Rule:
        return self if self.kept is None else replace(self, kept=self.kept[rows])

    def in_kept_units(self, terms: Factor) -> Factor:
        return terms if self.kept is None else terms.only(self.kept)


def no_balanced_unit(low: float, high: float) -> NotIdentifiedError:
    return NotIdentifiedError(
        f"balanced=True leaves no unit: none is seen, and identified, throughout {low:g} to {high:g}. Use a "
        "shorter horizon or window."
    )


_TERMS = pd.Index(["ATT"], name="term")


class ATTAggregator(BaseAggregator):
    r"""The average effect on the treated, :math:`\sum w (y - \hat Y(0)) / \sum w` over treated rows.

    Parameters
    ----------
    horizon : int, optional
        Keep the first ``horizon`` observed periods from adoption: Gardner's P-period average.
    balanced : bool, default=False
        Keep only units seen throughout the horizon.
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0), and ``"percent"`` the lift, which is 100 times (that ratio - 1).
        ``"total"`` gives the weighted sum of the rows' effects.

    Attributes
    ----------
    effects_ : Effects
        One term, ``"ATT"``, without a standard error: an aggregator cannot see the first stage's uncertainty.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdid import ATTAggregator, FixedEffectImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(effect=2.0, noise=0.0, random_state=0)
    >>> imputer = FixedEffectImputer(unit="unit", time="time", cohort="cohort")
    >>> pipe = make_pipeline(imputer, ATTAggregator(horizon=3)).fit(df, df["y"])
    >>> round(float(pipe[-1].effects_.to_frame().loc["ATT", "estimate"]), 6)
    2.0
    """

    def __init__(self, *, horizon: int | None = None, balanced: bool = False, scale: str = "difference") -> None:
        self.horizon = horizon
        self.balanced = balanced
        self.scale = scale

    def __skdid_rule__(self) -> Rule:
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1)
        elif self.balanced:
            raise InputError("balanced=True needs a horizon to balance over.")
        return Overall(aggregator=self, scale=self.scale, horizon=self.horizon, balanced=bool(self.balanced))


@dataclass(frozen=True, kw_only=True)
class Overall(Balanceable):
    horizon: int | None

    kind = "att"

    def window(self, rows: RowEffects) -> tuple[Floats, float, float, float]:
        assert self.horizon is not None
        return rows.cells.lag, 0, self.horizon - 1, 1

    def assign(self, rows: RowEffects) -> Factor:
        cells, chosen = rows.cells, rows.cells.kind == TREATED
        if self.horizon is None:
            return rows.group(np.zeros(len(chosen)), chosen)
        return self.in_kept_units(rows.group(np.zeros(len(chosen)), chosen & (cells.lag < self.horizon)))

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return _TERMS.copy()

    def nothing_left(self) -> NotIdentifiedError:
        return no_balanced_unit(0, self.horizon - 1) if self.balanced and self.horizon else super().nothing_left()

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        if self.horizon is None:
            return estimates
        units = ", in units seen throughout" if self.balanced else ""
        notes = f"Averages the first {counted(self.horizon, 'period')}{units}.", *short_horizon(self.horizon, cells)
        return replace(estimates, notes=estimates.notes + notes)


def absent_event_times(reached: Floats, low: float, high: float, cells: TimingCells) -> list[str]:
    """Notes on the event times from ``low`` to ``high`` that are not among those ``reached`` by any term."""
    if np.isinf(low) and np.isinf(high):
        return []
    step, notes = cells.timing.calendar.step, []
    seen = np.unique(cells.timing.grid.event_time[cells.grid_cell[cells.count > 0]])
    seen = seen[~np.isnan(seen)]
    unfilled = seen[(low <= seen) & (seen <= high) & ~np.isin(seen, reached)]
    # An estimator with reference periods explains its missing leads itself.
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
