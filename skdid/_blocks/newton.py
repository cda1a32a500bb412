"""The state of Newton's method for a Poisson model in blocks, and each block's index and weights at that state.

Tasks keep no state, so no unit's effect is stored. Given the rest of the index it has a closed form, the logarithm of
the unit's total outcome over its total predicted one, which each pass recomputes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from skdid._linear.basis import Basis, Coefficients, Design
from skdid._linear.columns import inverse, sum_by
from skdid._linear.glm import POISSON, RUNNING, FittedMeans, GLMFit
from skdid._linear.least_squares import LeastSquares
from skdid._linear.separation import Directions, Limits, in_levels, needed_levels, unexplained_levels
from skdid._types import Bools, Floats


class Iterate(NamedTuple):
    """One regression's index without the eliminated factor's effects, and its weight ``share`` after step halving."""

    share: float
    basis: Basis
    coefficients: Coefficients


Point: TypeAlias = Sequence[Iterate]
"""A value of the index, as a weighted sum of iterates."""


@dataclass(frozen=True)
class PoissonState:
    zero_levels: Sequence[Mapping[int, Floats]] = ({},)
    """By position of each shared factor, -1 for its all-zero levels; then the same after each ``needed_levels``."""
    mean_rate: float = 1.0
    point: Point = ()
    """The current index; empty before the first step."""
    runaways: Sequence[tuple[Point, Point]] = ()
    """The start and end of each diverging step. Rows with a zero outcome whose index it lowered are separated."""
    extremes: Floats | None = None
    """The result of ``covariate_extremes``. This field and the next two are set only if a step diverged."""
    unexplained: Mapping[int, Floats] = field(default_factory=dict)
    """The result of ``unexplained_levels`` for the shared factors."""
    upward: Floats = field(default_factory=lambda: np.empty(0))
    """The directions in which the index goes to plus infinity."""


@dataclass(frozen=True)
class Rates:
    """A block's outcomes per unit of exposure, and their ``weight_sum``: weight times exposure, on the control rows."""

    design: Design
    absorb: int | None
    rate: Floats
    weight_sum: Floats
    state: PoissonState

    @cached_property
    def zero_levels(self) -> list[list[Floats]]:
        """The all-zero levels after each round of ``Limits.learn`` so far, then one more round on this block alone."""
        rounds: list[list[Floats]] = []
        block_sides = [np.zeros(factor.size) for factor in self.design.factors]
        if self.absorb is not None:
            block_sides[self.absorb] -= (self._by_unit(self.weight_sum) > 0) & (
                self._by_unit(self.weight_sum * self.rate) == 0
            )
        for shared in self.state.zero_levels:
            rounds.append([shared.get(position, sides) for position, sides in enumerate(block_sides)])
            if any(sides.any() for sides in shared.values()):
                block_sides = needed_levels(self.design, self.weight_sum > 0, rounds[0], rounds[-1])
        return [*rounds, block_sides]

    @cached_property
    def weights(self) -> Floats:
        """``weight_sum``, but zero on the separated rows."""
        weights = self.weight_sum * ~in_levels(self.design, self.zero_levels[0])
        for before, after in self.state.runaways:
            step = self.index_at(after, weights) - self.index_at(before, weights)
            weights = weights * ((self.rate > 0) | (step >= -RUNNING))
        return weights

    @property
    def running(self) -> Bools:
        """Marks the separated rows that are in no all-zero level."""
        return (self.weights < self.weight_sum) & ~in_levels(self.design, self.zero_levels[0])

    @property
    def infinite_levels(self) -> list[Floats]:
        if self.state.extremes is None:
            return self.zero_levels[-2]
        in_block = unexplained_levels(self.design, self.weight_sum > 0, self.zero_levels[-2], self.state.extremes)
        return [self.state.unexplained.get(position, sides) for position, sides in enumerate(in_block)]

    @cached_property
    def _undetermined(self) -> list[Floats]:
        return [pure - infinite for pure, infinite in zip(self.zero_levels[0], self.zero_levels[-2], strict=True)]

    @property
    def support(self) -> Floats:
        """1 on the rows from which ``Limits.basis`` is learned, and 0 on the others."""
        return ((self.weight_sum > 0) & ~in_levels(self.design, self._undetermined)).astype(float)

    @cached_property
    def index(self) -> Floats:
        return self.index_at(self.state.point, self.weights)

    def _by_unit(self, values: Floats) -> Floats:
        assert self.absorb is not None
        return sum_by(self.design.factors[self.absorb].codes, values, self.design.factors[self.absorb].size)

    def index_at(self, point: Point, weights: Floats) -> Floats:
        """The linear index at ``point`` on the rows of positive weight, and 0 on the others."""
        fitted, factors = weights > 0, list(self.design.factors)
        if not point:
            return np.where(fitted, POISSON.link((self.rate + self.state.mean_rate) / 2), 0.0)
        if self.absorb is not None:
            factors[self.absorb] = replace(factors[self.absorb], codes=np.zeros(len(fitted), dtype=np.intp), size=1)
        index = np.zeros(len(fitted))
        for share, basis, coefficients in point:
            # The pass that centres the slopes gives every factor intercepts, which the point's basis may lack.
            alike = [replace(f, intercept=level.has_intercept) for f, level in zip(factors, basis.levels, strict=True)]
            index += share * basis.expand(Design(alike, self.design.covariates)).predict(coefficients)
        if self.absorb is not None:
            unit = self.design.factors[self.absorb]
            highest = np.full(unit.size, -np.inf)
            np.maximum.at(highest, unit.codes[fitted], index[fitted])
            index = np.where(fitted, index - highest[unit.codes], 0.0)  # This keeps the exponential from overflowing.
            ratio = self._by_unit(weights * self.rate) * inverse(self._by_unit(weights * np.exp(index)))
            index += np.log(ratio, out=np.zeros(unit.size), where=ratio > 0)[unit.codes]
        return np.where(fitted, index, 0.0)

    def limits(self, support: Basis, directions: Directions | None) -> Limits:
        return Limits(self.infinite_levels, self._undetermined, support, directions)

    def as_fit(self, fit: LeastSquares, coefficients: Coefficients, limits: Limits | None) -> GLMFit:
        means = FittedMeans.of(POISSON, self.design, fit.rows.predict(coefficients), fit.rows.reason_codes, limits)
        return GLMFit(fit, coefficients, self.design, None, means, self.weights < self.weight_sum, limits)
