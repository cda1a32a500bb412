"""Treatment that switches off again: when each spell ends, and how far a row is from that."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._panel.factor import Factor, union
from skdid._panel.time.adoption import Dated
from skdid._panel.time.scales import Calendar
from skdid._types import Bools, Floats, Ints

_SPAN = 2**32
"""A unit-period's key is ``unit * _SPAN + period``, so keys sort by unit and their differences count periods."""


@dataclass(frozen=True)
class Spells:
    """The unit-periods in which units were seen, in order, and whether each has a treated row.

    A spell ends in the first period in which its unit is seen untreated. Across a gap, the last status holds.
    """

    calendar: Calendar
    units: pd.Index
    keys: Ints
    treated: Bools

    @classmethod
    def of(cls, calendar: Calendar, unit: Factor, period: Dated, treated: Bools, seen: Bools) -> "Spells":
        return cls._sorted(calendar, unit.labels, _keys(calendar, unit, period)[seen], treated[seen])

    @classmethod
    def _sorted(cls, calendar: Calendar, units: pd.Index, keys: Ints, treated: Bools) -> "Spells":
        keys, position = np.unique(keys, return_inverse=True)
        return cls(calendar, units, keys, np.bincount(position, treated, len(keys)) > 0)

    def continued(self, unit: Factor, period: Dated, treated: Bools, seen: Bools) -> "Spells":
        """Add the ``seen`` rows that come after their unit's last recorded period. Recorded periods do not change."""
        unit = unit.recode(union(self.units, unit.labels))
        keys = _keys(self.calendar, unit, period)
        following = np.append(self.keys, -1)[np.searchsorted(self.keys, keys)]
        new = seen & (following // _SPAN != unit.codes)
        keys, treated = np.append(self.keys, keys[new]), np.append(self.treated, treated[new])
        return self._sorted(self.calendar, unit.labels, keys, treated)

    def clock(self, unit: Factor, period: Dated, treated: Bools) -> Floats:
        """Observed periods from the end of a spell: 0 is the first untreated one, and -1 the last treated one.

        An untreated row counts from its unit's latest exit, and a treated row to its next. NaN if there is none.
        """
        unit = unit.recode(self.units)
        rows, clock = np.flatnonzero(~unit.missing & ~period.missing), np.full(len(treated), np.nan)
        keys = _keys(self.calendar, unit, period)[rows]
        is_same_unit = np.diff(self.keys // _SPAN) == 0
        exits = self.keys[1:][is_same_unit & self.treated[:-1] & ~self.treated[1:]]
        # An index before the first exit or after the last one selects the appended -1.
        own_exit = np.append(exits, -1)[np.searchsorted(exits, keys, "right") - ~treated[rows]]
        is_in_spell = np.append(self.treated, False)[np.searchsorted(self.keys, keys, "right") - 1]
        counts = (own_exit // _SPAN == keys // _SPAN) & (treated[rows] == is_in_spell)
        clock[rows[counts]] = (keys - own_exit)[counts]
        return clock


def exit_clock(calendar: Calendar, unit: Factor, period: Dated, treated: Bools, seen: Bools) -> Floats:
    """``Spells.clock`` with the spells learned from the same rows. Never-treated units are skipped to save work."""
    seen = seen & np.append(unit.seen(treated), False)[unit.codes]
    return Spells.of(calendar, unit, period, treated, seen).clock(unit, period, treated)


def _keys(calendar: Calendar, unit: Factor, period: Dated) -> Ints:
    ranks = np.append(calendar.rank(period.positions), 0) + _SPAN // 2
    return unit.codes.astype(np.int64) * _SPAN + ranks.clip(0, _SPAN - 1).astype(np.int64)[period.codes]
