"""Keeping the units that are seen throughout a window."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from skdid._linear.columns import CodedColumns, cross
from skdid._panel.factor import Factor
from skdid._types import Bools, Floats, Ints
from skdid.base._rows import RowEffects
from skdid.base._rule import Means, Rule
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True, kw_only=True)
class Balanceable(Means):
    """Means that may be limited to the units which are seen throughout a window."""

    balanced: bool
    kept: Bools | None = field(default=None, compare=False)
    """The rows of those units. A resample keeps them, even if it draws only some of a unit's rows."""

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
