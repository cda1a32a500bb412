"""Cohort-by-period cells: what depends only on timing is worked out per cell, not per row."""

from dataclasses import dataclass

import numpy as np

from skdid._panel.adoption import Dated
from skdid._panel.calendar import Calendar
from skdid._panel.factor import factorize
from skdid._types import Floats, Ints


@dataclass(frozen=True)
class Grid:
    """Each row's cell, and each cell's timing. Times are NaN for the never treated."""

    codes: Ints
    cohort: Ints
    period: Ints
    event_time: Floats
    """Time since adoption, in the calendar's units."""
    lag: Floats
    """Time since adoption, in observed periods."""

    @classmethod
    def build(cls, cohort: Dated, period: Dated, calendar: Calendar) -> "Grid":
        codes = cohort.codes * period.size
        codes += period.codes
        if cohort.size * period.size <= max(len(codes) // 8, 1024):
            cells = np.arange(cohort.size * period.size)
        else:
            occurring = factorize(codes)
            codes, cells = occurring.codes, occurring.labels.to_numpy()
        of_cohort, of_period = np.divmod(cells, period.size)
        start_rank, rank = (np.append(calendar.rank(dated.positions), np.nan) for dated in (cohort, period))
        event_time = period.at(of_period) - cohort.at(of_cohort)
        return cls(codes, of_cohort, of_period, event_time, rank[of_period] - start_rank[of_cohort])
