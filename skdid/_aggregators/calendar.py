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
    scale : {"difference", "ratio"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0).
    """

    def __skdid_rule__(self) -> Rule:
        return Periods(aggregator=self, scale=self.scale)


@dataclass(frozen=True, kw_only=True)
class Periods(Means):
    kind = "calendar"

    @property
    def by_timing(self) -> bool:
        return True

    def assign(self, rows: RowEffects) -> Factor:
        return rows.group(rows.cells.period, rows.cells.kind == TREATED)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return plain(cells.timing.period.labels[keys]).rename("period")
