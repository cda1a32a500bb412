"""How much noisier each adopter is than its stand-ins, so that their errors can be put on its scale.

A stand-in is the never-treated cluster that takes an adopter's dates in a placebo. A unit's variance is its mean
squared error in control periods, which can be zero in a short history, shrunk towards what is usual for its size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skdid._linear.columns import inverse
from skdid._types import Floats

_USUAL_SHARE = 0.2
_EVIDENCE = 4.0
"""A fall in the deviance that is significant at about 5%."""
_ALIKE = 2 / 3, 1.1
_CLOSE_FIT = 1 / 4
_SPARSE_FLOOR = 0.05


class Misfit(NamedTuple):
    ratio: float
    """The adopters' root mean squared error in control periods, over their stand-ins'."""
    rank: float
    """The share of draws in which the stand-ins fit better."""

    @classmethod
    def of(cls, squares: Floats) -> "Misfit":
        """From the adopters' sum of squares, followed by that of each draw."""
        if not squares[1:].any():
            return cls(np.inf, 1.0) if squares[0] else cls(0.0, 0.0)
        return cls(float(np.sqrt(squares[0] / squares[1:].mean())), float(np.mean(squares[1:] < squares[0])))

    @property
    def is_extreme(self) -> bool:
        return self.ratio >= 1.5 and self.rank >= 0.99


@dataclass(frozen=True)
class Noise:
    """Tables with a column for each of the adopters' units. Row 0 is the adopters, and each later row is a placebo.

    An entry is NaN where the unit has no such period. The adopters' errors in treated periods are unknown.
    """

    control: Floats
    """Mean squared errors in control periods."""
    treated: Floats
    size: Floats
    """Mean absolute Y(0)."""
    n_stand_ins: int

    def scales(self, *, is_proportional: bool, may_overfit: bool) -> Floats | None:
        """The adopter's standard deviation over its stand-in's, by draw and unit. None if they are alike.

        A model that ``is_proportional`` has errors in proportion to Y(0), unless the data say otherwise. One that
        ``may_overfit`` can fit a unit closely by chance, so only a far closer fit narrows its interval.
        """
        power = self._power_of_size(2 if is_proportional else 0)
        variance = self._variance(power)
        predicts = self._deviance(self.treated, np.ones_like(variance)) - self._deviance(self.treated, variance)
        if not (power or predicts > _EVIDENCE or Misfit.of(variance.sum(axis=1)).is_extreme):
            return None
        ratio = np.sqrt(variance[0] / variance[1:].mean(axis=0))
        if ((ratio > (_CLOSE_FIT if may_overfit else _ALIKE[0])) & (ratio < _ALIKE[1])).all():
            return None
        return np.sqrt(variance[0] / variance[1:])

    def beyond_size(self, *, is_proportional: bool) -> Misfit:
        """The misfit that the adopters' size does not explain."""
        usual = self._usual(self._power_of_size(2 if is_proportional else 0))
        return Misfit.of(np.nansum(self.control / usual, axis=1))

    def _usual(self, power: int) -> Floats:
        size = np.where(np.isnan(self.size), self.size[0], self.size)
        if not size.any():
            return np.ones_like(size)
        # A unit that has had no event yet may still have some.
        return (size / size.mean() + _SPARSE_FLOOR * (size.min() == 0)) ** power

    def _power_of_size(self, default: int) -> int:
        """The power of size that best fits the variance: 0 (constant), 1 (as for counts) or 2 (proportional errors)."""

        def deviance(power: int) -> float:
            usual = self._usual(power)
            penalty = _EVIDENCE * (power != default)
            return self._deviance(self.control, usual) + self._deviance(self.treated, usual) + penalty

        return min((0, 1, 2), key=deviance)

    def _variance(self, power: int) -> Floats:
        usual = self._usual(power)
        relative = np.nan_to_num(self.control / usual)
        if not relative[1:].any():
            return usual
        observed = np.where(np.isnan(self.control), 1.0, relative / relative[1:][~np.isnan(self.control[1:])].mean())
        return usual * (_USUAL_SHARE + (1 - _USUAL_SHARE) * observed)

    def _deviance(self, squares: Floats, variance: Floats) -> float:
        """The deviance of normal errors with variance proportional to ``variance``, counting one per stand-in."""
        seen = ~np.isnan(squares) & (np.nansum(squares[1:], axis=0) > 0)
        if not seen.any():
            return 0.0
        multiple = np.sum(squares / variance, axis=0, where=seen) * inverse(seen.sum(axis=0))
        return self.n_stand_ins * float(np.log((variance * multiple)[seen]).mean())
