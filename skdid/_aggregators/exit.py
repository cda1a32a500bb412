"""The event study around the end of treatment."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from skdid._aggregators.dynamic import window_ends
from skdid._effects.records import Estimates
from skdid._panel.factor import Factor, factorize
from skdid._types import Floats, Ints
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Rule
from skdid.base._status import UNUSED
from skdid.exceptions import InputError, NotIdentifiedError


class ExitAggregator(BaseAggregator):
    """The mean effect around the end of a treated spell: 0 is the first untreated period, -1 the last treated one.

    Terms count observed periods. Negative ones hold the treated rows of spells that are seen to end, and the others
    hold untreated rows until the next spell. Those are in-sample unless the imputer's ``carryover`` holds them out,
    and the result says which. It needs a ``treatment`` column that switches off.

    Parameters
    ----------
    window : (int, int), optional
        The first and last term to report. Either may be None.
    scale : str, default="difference"
        As in :class:`ATTAggregator`.

    Attributes
    ----------
    effects_ : Effects
        One term per period from the exit.

    Examples
    --------
    >>> from skdid import DiDRegressor, ExitAggregator
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(random_state=0)
    >>> df["on"] = df["treated"] & (df["time"] < df["cohort"] + 2)
    >>> model = DiDRegressor(unit="unit", time="time", treatment="on", carryover=2).fit(df, df["y"])
    >>> model.aggregate(ExitAggregator(window=(-2, 1))).to_frame().index.tolist()
    [-2, -1, 0, 1]
    """

    def __init__(self, window: tuple[int | None, int | None] | None = None, *, scale: str = "difference") -> None:
        self.window = window
        self.scale = scale

    def __skdid_rule__(self) -> Rule:
        low, high = window_ends(self.window)
        return _ExitTimes(aggregator=self, scale=self.scale, low=low, high=high)


@dataclass(frozen=True, kw_only=True)
class _ExitTimes(Means):
    low: float
    high: float
    clock: Floats | None = field(default=None, compare=False)
    """Each row's time from an exit, kept so that a resample of parts of units cannot move the exits."""

    kind = "exit"
    labels_leads = True

    def _clock(self, rows: RowEffects) -> Floats:
        if self.clock is not None:
            return self.clock
        if rows.read_exit_clock is None:
            raise InputError("ExitAggregator needs an effect for each untreated row too. Use DiDRegressor.")
        return rows.read_exit_clock()

    def settle(self, rows: RowEffects) -> Rule:
        return replace(self, clock=self._clock(rows))

    def take(self, rows: Ints) -> Rule:
        return self if self.clock is None else replace(self, clock=self.clock[rows])

    def assign(self, rows: RowEffects) -> Factor:
        clock = self._clock(rows)
        chosen = (self.low <= clock) & (clock <= self.high) & (rows.kind != UNUSED)
        return factorize(np.where(chosen, clock, 0).astype(np.int64)).only(chosen).sorted()

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return keys.rename("exit_time")

    def nothing_left(self) -> NotIdentifiedError:
        return NotIdentifiedError(
            f"No identified row lies around the end of a spell, so {self.aggregator!r} has nothing to average. It "
            "needs a treatment= column that switches off; with cohort=, treatment never ends."
        )

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        samples = np.where(estimates.values.index < 0, "", estimates.leads)
        return replace(estimates, leads=tuple(samples.tolist()))
