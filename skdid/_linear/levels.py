"""One factor's intercepts and slopes, made orthogonal within each level."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from skdid._linear.columns import CodedColumns, evaluate, inverse
from skdid._linear.stream import times
from skdid._types import Bools, Floats, Ints


class Flaw(IntEnum):
    """Why the fitted rows do not identify a row's prediction. Where several hold, the largest is reported."""

    NONE = 0
    COVARIATE = 1
    DISCONNECTED = 2
    SLOPE = 3
    EMPTY_LEVEL = 4
    UNEXPLAINED = 5
    """The model gave no value, and no reason."""


@dataclass(frozen=True)
class DesignFactor:
    """A factor with an intercept for each level, slopes for each level, or both."""

    codes: Ints
    size: int
    slopes: tuple[Floats, ...] = ()
    intercept: bool = True

    @property
    def width(self) -> int:
        return self.size * (self.intercept + len(self.slopes))


def noise_floor(spread: Floats | float, magnitude: Floats | float) -> Floats:
    """Below this root mean square, what is left of a column after projection is rounding error."""
    return 1e-9 * spread + 4e-15 * np.abs(magnitude)


def visible(spread: Floats, magnitude: Floats) -> Floats:
    """Above this, one row's departure from a redundancy among the fitted rows is real."""
    return 1e-6 * spread + 4e-14 * np.abs(magnitude)


@dataclass(frozen=True)
class _Slope:
    anchor: Floats
    projections: list[Floats]
    redundant: Bools
    tolerance: Floats


@dataclass(frozen=True)
class LevelColumns:
    """A factor's columns on some rows, orthogonal within each level."""

    columns: list[CodedColumns]
    beyond_slopes: Bools | None
    """Rows that vary where their level's fitted rows do not, if there may be any."""


@dataclass(frozen=True)
class LevelBasis:
    """Weighted Gram-Schmidt in all levels at once. The factor's Gram matrix is then the diagonal ``norms``."""

    mass: Floats
    norms: list[Floats]
    slopes: list[_Slope]

    @property
    def has_intercept(self) -> bool:
        return len(self.norms) > len(self.slopes)

    def __add__(self, other: "LevelBasis") -> "LevelBasis":
        """Any slopes must be written alike in both, as ``on`` leaves them."""
        norms = [mine + theirs for mine, theirs in zip(self.norms, other.norms, strict=True)]
        return LevelBasis(self.mass + other.mass, norms, self.slopes)

    def on(self, factor: DesignFactor, weights: Floats) -> tuple["LevelBasis", LevelColumns]:
        """Like ``learn``, with these slopes. The columns are orthogonal only over the rows that those came from."""
        part = self.expand(factor)
        norms = [column.sums(times(weights, column.values)) for column in part.columns]
        return LevelBasis(CodedColumns(factor.codes, factor.size).sums(weights), norms, self.slopes), part

    @classmethod
    def learn(cls, factor: DesignFactor, weights: Floats) -> tuple["LevelBasis", LevelColumns]:
        """The basis of the weighted rows, and all rows in it."""
        level = CodedColumns(factor.codes, factor.size)
        mass = level.sums(weights)
        norms, columns = ([mass], [level]) if factor.intercept else ([], [])
        if not factor.slopes:
            return cls(mass, norms, []), LevelColumns(columns, None)
        per_mass, fitted, member = inverse(mass), np.flatnonzero(weights > 0), np.full(factor.size, -1)
        member[factor.codes[fitted]] = fitted
        anchored = np.flatnonzero((member >= 0) & factor.intercept)
        slopes, beyond = [], np.zeros(len(weights), dtype=bool)
        for raw in factor.slopes:
            # Subtracting one of the level's own values is exact, however far they are from zero.
            anchor = np.zeros(factor.size)
            anchor[anchored] = raw[member[anchored]]
            values = (raw - evaluate([level], anchor, len(raw))).array()
            projections, explained = [], np.zeros(factor.size)
            for earlier, norm in zip(columns, norms, strict=True):
                projections.append(earlier.sums(times(weights, values)) * inverse(norm))
                evaluate([earlier], projections[-1], len(values)).subtract_from(values)
                explained += projections[-1] ** 2 * norm
            norm = level.sums(times(weights, times(values, values)))
            spread = np.sqrt((norm + explained) * per_mass)
            redundant = np.sqrt(norm * per_mass) <= noise_floor(spread, anchor)
            slopes.append(_Slope(anchor, projections, redundant, visible(spread, anchor)))
            norms.append(np.where(redundant, 0.0, norm))
            columns.append(_slope_column(factor, values, slopes[-1], beyond))
        return cls(mass, norms, slopes), LevelColumns(columns, beyond)

    def expand(self, factor: DesignFactor) -> LevelColumns:
        """Any rows in this basis."""
        level = CodedColumns(factor.codes, factor.size)
        columns = [level] if factor.intercept else []
        if not factor.slopes:
            return LevelColumns(columns, None)
        beyond = np.zeros(len(factor.codes), dtype=bool)
        for raw, slope in zip(factor.slopes, self.slopes, strict=True):
            values = (raw - evaluate([level], slope.anchor, len(raw))).array()
            for earlier, projection in zip(columns, slope.projections, strict=True):
                evaluate([earlier], projection, len(values)).subtract_from(values)
            columns.append(_slope_column(factor, values, slope, beyond))
        return LevelColumns(columns, beyond)

    def in_empty_level(self, factor: DesignFactor) -> Bools | None:
        """The rows whose intercept no fitted row has, if there may be any."""
        empty = self.mass == 0
        if not factor.intercept or not empty.any():
            return None
        only_the_spare_level = not empty[:-1].any()
        if only_the_spare_level and factor.codes.max(initial=0) < factor.size - 1:
            return None
        return empty[factor.codes]

    def raw_coefficients(self, coefficients: Floats) -> Floats:
        """Coefficients on the intercept and the raw slope columns, one row each."""
        raw = coefficients.reshape(len(self.norms), -1).copy()
        first = int(self.has_intercept)
        for place in reversed(range(first, len(raw))):
            slope = self.slopes[place - first]
            for earlier, projection in enumerate(slope.projections):
                raw[earlier] -= raw[place] * projection
        for place, slope in enumerate(self.slopes if first else [], first):
            raw[0] -= raw[place] * slope.anchor
        return raw


def _slope_column(factor: DesignFactor, values: Floats, slope: _Slope, beyond: Bools) -> CodedColumns:
    """Zero the levels in which the slope is redundant, and mark in ``beyond`` their rows that are not zero."""
    if (redundant := slope.redundant[factor.codes]).any():
        beyond |= redundant & (np.abs(values) > slope.tolerance[factor.codes])
        values[redundant] = 0.0
    return CodedColumns(factor.codes, factor.size, values)
