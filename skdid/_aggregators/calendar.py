"""Effects by period."""

from dataclasses import dataclass

import pandas as pd

from skdid._panel.factor import Factor, plain
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Rule
from skdid.base._status import TREATED


class CalendarAggregator(BaseAggregator):
    """The mean effect in each period, labelled by the user's own period values.

    Parameters
    ----------
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        As in :class:`ATTAggregator`.
    cumulative : bool, default=False
        Each term covers all treated rows up to and including its period. With ``scale="total"`` that is the running
        total.
    """

    def __init__(self, *, scale: str = "difference", cumulative: bool = False) -> None:
        self.scale = scale
        self.cumulative = cumulative

    def __skdid_rule__(self) -> Rule:
        return Periods(aggregator=self, scale=self.scale, cumulative=bool(self.cumulative))


@dataclass(frozen=True, kw_only=True)
class Periods(Means):
    width: int = 1
    origin: int = 0
    """Each term pools ``width`` periods, counted from the period code ``origin``, and is labelled by its first."""

    kind = "calendar"

    @property
    def by_timing(self) -> bool:
        return True

    def assign(self, rows: RowEffects) -> Factor:
        period, treated = rows.cells.period, rows.cells.kind == TREATED
        return rows.group(period - (period - self.origin) % self.width if self.width > 1 else period, treated)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return plain(cells.timing.period.labels[keys]).rename("period")
