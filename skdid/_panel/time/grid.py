"""Cohort-by-period cells: what depends only on timing is worked out per cell, not per row."""

from dataclasses import dataclass, replace

import numpy as np

from skdid._codes import pair_codes
from skdid._panel.factor import factorize
from skdid._panel.time.adoption import Dated
from skdid._panel.time.calendar import Calendar
from skdid._types import Floats, Ints


def compact_if_large(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """Codes for ``keys`` and the key of each code. Keys that do not occur are dropped only where that saves work."""
    if size <= max(len(keys) // 8, 4096):
        return keys, np.arange(size)
    occurring = factorize(keys)
    return occurring.codes, occurring.labels.to_numpy()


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

    def take(self, rows: Ints) -> "Grid":
        return replace(self, codes=self.codes[rows])

    @classmethod
    def build(cls, cohort: Dated, period: Dated, calendar: Calendar) -> "Grid":
        codes = pair_codes(cohort.codes, period.codes, period.size, cohort.size)
        codes, cells = compact_if_large(codes, cohort.size * period.size)
        of_cohort, of_period = np.divmod(cells, period.size)
        start_rank, rank = (np.append(calendar.rank(dated.positions), np.nan) for dated in (cohort, period))
        event_time = period.at(of_period) - cohort.at(of_cohort)
        lag = rank[of_period] - start_rank[of_cohort]
        # They differ only across gaps in time, and a long panel has nearly as many cells as rows.
        is_same = not (np.abs(lag - event_time) > 0).any()
        return cls(codes, of_cohort, of_period, event_time, event_time if is_same else lag)
