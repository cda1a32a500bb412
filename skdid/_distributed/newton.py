"""Where Newton's method for a Poisson model stands, in terms that all blocks share.

Tasks keep no state, so no unit's effect is stored. Given the rest of the index it has a closed form, the logarithm of
the unit's total outcome over its total predicted one, which each pass finds anew.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skdid._engine.basis import Basis, Coefficients, Design
from skdid._engine.columns import inverse, sum_by
from skdid._engine.families import POISSON
from skdid._engine.glm import GLMFit
from skdid._engine.least_squares import LeastSquares
from skdid._types import Bools, Floats


class Iterate(NamedTuple):
    """One regression's index, up to the effects of the eliminated factor, and its share in a shortened step."""

    share: float
    basis: Basis
    coefficients: Coefficients


@dataclass(frozen=True)
class Newton:
    zero_levels: Mapping[int, Bools]
    """For each shared factor with intercepts, by place, the levels whose control outcomes are all zero."""
    mean_rate: float
    point: Sequence[Iterate] = ()
    """Nothing at the start."""


@dataclass(frozen=True)
class Rates:
    """A block's outcomes per unit of exposure, and their ``mass``: weight times exposure, on the control rows."""

    design: Design
    absorb: int | None
    rate: Floats
    mass: Floats
    newton: Newton

    @cached_property
    def in_zero_level(self) -> Bools:
        """The rows of levels that no finite effect fits."""
        levels, rows = dict(self.newton.zero_levels), np.zeros(len(self.mass), dtype=bool)
        if self.absorb is not None:
            levels[self.absorb] = (self._by_unit(self.mass) > 0) & (self._by_unit(self.mass * self.rate) == 0)
        for place, is_zero in levels.items():
            rows |= is_zero[self.design.factors[place].codes]
        return rows

    @cached_property
    def weights(self) -> Floats:
        return self.mass * ~self.in_zero_level

    @cached_property
    def index(self) -> Floats:
        return self.index_at(self.newton.point)

    def _by_unit(self, values: Floats) -> Floats:
        assert self.absorb is not None
        return sum_by(self.design.factors[self.absorb].codes, values, self.design.factors[self.absorb].size)

    def index_at(self, point: Sequence[Iterate]) -> Floats:
        """On the fitted rows; 0 on the others."""
        fitted, factors = self.weights > 0, list(self.design.factors)
        if not point:
            return np.where(fitted, POISSON.link((self.rate + self.newton.mean_rate) / 2), 0.0)
        if self.absorb is not None:
            factors[self.absorb] = replace(factors[self.absorb], codes=np.zeros(len(fitted), dtype=np.intp), size=1)
        design, index = Design(factors, self.design.covariates), np.zeros(len(fitted))
        for share, basis, coefficients in point:
            index += share * basis.expand(design).predict(coefficients)
        if self.absorb is not None:
            unit = self.design.factors[self.absorb]
            highest = np.full(unit.size, -np.inf)
            np.maximum.at(highest, unit.codes[fitted], index[fitted])
            index = np.where(fitted, index - highest[unit.codes], 0.0)  # so that no exponential overflows
            ratio = self._by_unit(self.weights * self.rate) * inverse(self._by_unit(self.weights * np.exp(index)))
            index += np.log(ratio, out=np.zeros(unit.size), where=ratio > 0)[unit.codes]
        return np.where(fitted, index, 0.0)

    def working(self) -> tuple[Floats, Floats]:
        """The weights and the outcome of the next regression."""
        slope = POISSON.slope(self.index)
        outcome = self.index + POISSON.residuals(self.rate, self.index) / slope
        return self.weights * slope, np.where(self.weights > 0, outcome, 0.0)

    def as_fit(self, fit: LeastSquares, coefficients: Coefficients) -> GLMFit:
        """From the last regression."""
        is_known = fit.rows.flaws == 0
        mean = POISSON.mean(np.where(is_known, fit.rows.predict(coefficients), 0.0))
        separated, lost = self.in_zero_level & (self.mass > 0), self.in_zero_level & ~is_known
        return GLMFit(fit, coefficients, self.design, None, mean, mean, separated, lost)
