"""Effects by cohort."""

from dataclasses import dataclass

import pandas as pd

from skdid._panel.factor import Factor, plain
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Rule
from skdid.base._status import TREATED


class CohortAggregator(BaseAggregator):
    """The mean effect in each cohort, labelled by the user's own cohort values.

    Parameters
    ----------
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        As in :class:`~skdid.ATTAggregator`.
    """

    def __skdid_rule__(self) -> Rule:
        return Cohorts(aggregator=self, scale=self.scale)


@dataclass(frozen=True, kw_only=True)
class Cohorts(Means):
    kind = "cohort"

    @property
    def by_timing(self) -> bool:
        return True

    def assign(self, rows: RowEffects) -> Factor:
        return rows.group(rows.cells.cohort, rows.cells.kind == TREATED)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return plain(cells.timing.cohort.labels[keys]).rename("cohort")
