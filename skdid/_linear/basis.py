"""A design, its rows in the orthogonal basis ``Q``, ``R``, ``Z`` of ``least_squares``, and their identification."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from skdid._codes import nests
from skdid._linear.columns import CodedColumns, Stream, Values, cross, evaluate, inverse, times
from skdid._threads import chunks
from skdid._types import Bools, Floats, Ints, Matrix

PROBE_TOLERANCE = 1e-6


class UnidentifiedReason(IntEnum):
    """Why the fitted rows do not identify a row's prediction. Where several hold, the largest is reported."""

    NONE = 0
    COVARIATE = 1
    DISCONNECTED = 2
    SLOPE = 3
    EMPTY_LEVEL = 4
    UNEXPLAINED = 5
    """The model predicted nothing for the row and gave no reason."""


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
    """The root mean square below which a column's residual after projection is only rounding error."""
    return 1e-9 * spread + 4e-15 * np.abs(magnitude)


def visible(spread: Floats, magnitude: Floats) -> Floats:
    """The threshold above which a new row really violates a collinearity that holds on the fitted rows."""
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
    """Marks rows whose slope variable varies where that of their level's fitted rows does not; None without slopes."""


@dataclass(frozen=True)
class LevelBasis:
    """Weighted Gram-Schmidt in all levels at once. The factor's Gram matrix is then the diagonal ``norms``."""

    weight_sum: Floats
    norms: list[Floats]
    slopes: list[_Slope]

    @property
    def has_intercept(self) -> bool:
        return len(self.norms) > len(self.slopes)

    def __add__(self, other: "LevelBasis") -> "LevelBasis":
        """Both must use the same basis for their slopes, which ``on`` ensures."""
        norms = [mine + theirs for mine, theirs in zip(self.norms, other.norms, strict=True)]
        return LevelBasis(self.weight_sum + other.weight_sum, norms, self.slopes)

    def on(self, factor: DesignFactor, weights: Floats) -> tuple["LevelBasis", LevelColumns]:
        """Like ``learn``, but reuse this slope basis, which is orthogonal only on the rows it was learned from."""
        part = self.expand(factor)
        norms = [column.sums(times(weights, column.values)) for column in part.columns]
        return LevelBasis(CodedColumns(factor.codes, factor.size).sums(weights), norms, self.slopes), part

    @classmethod
    def learn(cls, factor: DesignFactor, weights: Floats) -> tuple["LevelBasis", LevelColumns]:
        """Learn the basis from the rows of positive weight, and express all rows in it."""
        level = CodedColumns(factor.codes, factor.size)
        weight_sum = level.sums(weights)
        norms, columns = ([weight_sum], [level]) if factor.intercept else ([], [])
        if not factor.slopes:
            return cls(weight_sum, norms, []), LevelColumns(columns, None)
        inverse_weight, fitted, member = inverse(weight_sum), np.flatnonzero(weights > 0), np.full(factor.size, -1)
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
            spread = np.sqrt((norm + explained) * inverse_weight)
            redundant = np.sqrt(norm * inverse_weight) <= noise_floor(spread, anchor)
            slopes.append(_Slope(anchor, projections, redundant, visible(spread, anchor)))
            norms.append(np.where(redundant, 0.0, norm))
            columns.append(_slope_column(factor, values, slopes[-1], beyond))
        return cls(weight_sum, norms, slopes), LevelColumns(columns, beyond)

    def expand(self, factor: DesignFactor) -> LevelColumns:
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
        """Mark the rows in levels that have no fitted row; None if there can be no such rows."""
        empty = self.weight_sum == 0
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
        for position in reversed(range(first, len(raw))):
            slope = self.slopes[position - first]
            for earlier, projection in enumerate(slope.projections):
                raw[earlier] -= raw[position] * projection
        for position, slope in enumerate(self.slopes if first else [], first):
            raw[0] -= raw[position] * slope.anchor
        return raw


def _slope_column(factor: DesignFactor, values: Floats, slope: _Slope, beyond: Bools) -> CodedColumns:
    """Zero the levels in which the slope is redundant, and mark in ``beyond`` their rows that are not zero."""
    if (redundant := slope.redundant[factor.codes]).any():
        beyond |= redundant & (np.abs(values) > slope.tolerance[factor.codes])
        values[redundant] = 0.0
    return CodedColumns(factor.codes, factor.size, values)


@dataclass(frozen=True)
class Design:
    """The columns of a model. At least one factor has an intercept."""

    factors: Sequence[DesignFactor]
    covariates: Sequence[Floats] = ()

    @property
    def n_rows(self) -> int:
        return len(self.factors[0].codes)

    @property
    def widest(self) -> int:
        return max(range(len(self.factors)), key=lambda position: self.factors[position].width)

    def take(self, rows: Ints) -> "Design":
        factors = [replace(b, codes=b.codes[rows], slopes=tuple(x[rows] for x in b.slopes)) for b in self.factors]
        return Design(factors, [x[rows] for x in self.covariates])


def spans(factors: Sequence[DesignFactor], factor: DesignFactor) -> bool:
    """Whether the intercepts of one of ``factors`` span those of ``factor``.

    Adding such intercepts changes nothing, and lets the factor's slopes be centred.
    """
    return any(other.intercept and nests(other.codes, other.size, factor.codes) for other in factors)


class Coefficients(NamedTuple):
    """Coefficients on ``Q``, ``R`` and ``Z``."""

    absorbed: Floats
    effects: Floats
    covariates: Floats = np.empty(0)


@dataclass
class BasisRows:
    """Rows of a design in the fitted basis: ``absorbed`` is ``Q``, ``effects`` is ``R`` and ``covariates`` is ``Z``."""

    absorbed: list[CodedColumns]
    effects: list[CodedColumns]
    reason_codes: Ints
    covariates: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.reason_codes)

    def flag(self, reason: UnidentifiedReason, rows: Bools | None) -> None:
        if rows is not None and rows.any():
            np.maximum(self.reason_codes, rows * np.int8(reason), out=self.reason_codes)

    def stream(self, coefficients: Coefficients) -> Stream:
        values = evaluate(
            [*self.absorbed, *self.effects], np.concatenate([coefficients.absorbed, coefficients.effects]), len(self)
        )
        if not len(coefficients.covariates):
            return values
        return values + Stream(len(self), lambda rows: coefficients.covariates @ self.covariates[:, rows])

    def predict(self, coefficients: Coefficients) -> Floats:
        return self.stream(coefficients).array()

    def products(
        self, left: Sequence[CodedColumns], weights: Values | None
    ) -> Callable[[Sequence[CodedColumns]], Matrix]:
        """A function that maps columns ``F`` of ``points`` to ``L'wF``, where ``L`` is ``left``."""
        return lambda columns: cross(left, columns, weights, len(self))

    @property
    def points(self) -> "BasisRows":
        return self


@dataclass(frozen=True)
class MixedRows:
    """Rows stored as linear combinations (``shares``) of a few ``points``, so that only the points are expanded."""

    shares: list[CodedColumns]
    points: BasisRows
    reason_codes: Ints

    def stream(self, coefficients: Coefficients) -> Stream:
        return evaluate(self.shares, self.points.predict(coefficients), len(self.reason_codes))

    def predict(self, coefficients: Coefficients) -> Floats:
        return self.stream(coefficients).array()

    def products(
        self, left: Sequence[CodedColumns], weights: Values | None
    ) -> Callable[[Sequence[CodedColumns]], Matrix]:
        shares, count = cross(left, self.shares, weights, len(self.reason_codes)), len(self.points)
        by_point = self.points.products([CodedColumns(np.arange(count), count)], None)
        return lambda columns: shares @ by_point(columns)


@dataclass(frozen=True)
class CovariateBasis:
    """The map from the covariates, net of the fixed effects, to the orthonormal ``Z``."""

    centre: Floats
    """Subtracted from each covariate before the fixed effects are partialled out."""
    spreads: Floats
    rotation: Floats
    redundancies: Floats
    """Combinations of the covariates that vanish on the fitted rows."""
    tolerances: Floats

    def rotate(self, rows: BasisRows, net: Floats) -> None:
        """Set ``Z`` on ``rows``, overwriting ``net``, and flag rows that violate a collinearity of the fitted rows."""
        for combination, tolerance in zip(self.redundancies, self.tolerances, strict=True):
            rows.flag(UnidentifiedReason.COVARIATE, np.abs(combination @ net) > tolerance)
        rows.covariates = net[: len(self.rotation)]
        if len(net):
            for chunk in chunks(len(rows), 8):
                rows.covariates[:, chunk] = self.rotation @ net[:, chunk]

    @property
    def _involved(self) -> Bools:
        """Which covariates take part in each redundancy."""
        return (np.abs(self.redundancies) * self.spreads > self.tolerances[:, None]) | (self.redundancies == 1)

    @property
    def absorbed(self) -> Bools:
        """Which covariates are collinear with the fixed effects alone."""
        return self._involved[self._involved.sum(axis=1) == 1].any(axis=0)

    def slopes(self, coefficients: Coefficients) -> Floats:
        """The coefficients of the raw covariates; NaN for those that take part in a redundancy."""
        return np.where(self._involved.any(axis=0), np.nan, coefficients.covariates @ self.rotation)


NO_COVARIATES = CovariateBasis(np.empty(0), np.empty(0), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))


@dataclass(frozen=True)
class Basis:
    """All that is needed to express new rows in the fitted basis. It stores nothing per fitted row."""

    absorb: int | None
    levels: Sequence[LevelBasis]
    probes: Sequence[Coefficients] = ()
    """Vectors of the effects' null space. A row that is not orthogonal to them is not identified."""
    unweighted: "Basis | None" = None
    """The basis without weights, which decides identification when the weights span many orders of magnitude."""
    covariates: CovariateBasis = NO_COVARIATES
    projections: Sequence[Coefficients] = ()
    """Each covariate's regression on the effects."""

    def expand(self, design: Design) -> BasisRows:
        parts = [level.expand(factor) for level, factor in zip(self.levels, design.factors, strict=True)]
        rows = self.gather(parts, design)
        if self.unweighted is not None:
            rows.reason_codes = self.unweighted.expand(Design(design.factors)).reason_codes
        net = np.empty((len(design.covariates), len(rows)))
        for position, values in enumerate(design.covariates):
            np.subtract(values, self.covariates.centre[position], out=net[position])
            rows.stream(self.projections[position]).subtract_from(net[position])
        self.covariates.rotate(rows, net)
        return rows

    def gather(self, parts: Sequence[LevelColumns], design: Design) -> BasisRows:
        """Put the factors' columns side by side, and flag the rows that they do not identify."""
        rows = BasisRows([], [], np.zeros(design.n_rows, dtype=np.int8))
        for position, (part, level, factor) in enumerate(zip(parts, self.levels, design.factors, strict=True)):
            (rows.absorbed if position == self.absorb else rows.effects).extend(part.columns)
            rows.flag(UnidentifiedReason.SLOPE, part.beyond_slopes)
            rows.flag(UnidentifiedReason.EMPTY_LEVEL, level.in_empty_level(factor))
        for vector in self.probes:
            values = rows.predict(vector)
            rows.flag(UnidentifiedReason.DISCONNECTED, np.abs(values, out=values) > PROBE_TOLERANCE)
        return rows

    def level_gaps(self, coefficients: Coefficients, position: int) -> Floats:
        """One factor's intercepts minus its first; NaN where the difference is not identified."""
        return np.where(self.unknown_gaps(position), np.nan, self.raw_gaps(coefficients, position))

    def _null_gaps(self, position: int) -> Floats:
        """Null vectors by levels: how far each moves a level's intercept against the first, in tolerances."""
        plain, size = self.unweighted or self, len(self.levels[position].weight_sum)
        of_effects = np.reshape([plain.raw_gaps(vector, position) for vector in plain.probes], (-1, size))
        projected = np.reshape([self.raw_gaps(projection, position) for projection in self.projections], (-1, size))
        of_covariates = (
            self.covariates.redundancies @ projected / np.maximum(self.covariates.tolerances[:, None], 1e-150)
        )
        return np.vstack([of_effects / PROBE_TOLERANCE, of_covariates])

    def unknown_gaps(self, position: int) -> Bools:
        weight_sum = self.levels[position].weight_sum
        return (weight_sum == 0) | (weight_sum[0] == 0) | (np.abs(self._null_gaps(position)) > 1).any(axis=0)

    def absorbs(self, position: int) -> bool:
        """Whether a factor has several levels, and the difference between no two of them is identified."""
        gaps = self._null_gaps(position)[:, self.levels[position].weight_sum > 0]
        # Levels that every null vector moves alike are neighbours in the order of a random combination.
        ordered = gaps[:, np.argsort(np.random.default_rng(0).normal(size=len(gaps)) @ gaps)]
        return gaps.shape[1] > 1 and bool((np.abs(np.diff(ordered)) > 1).any(axis=0).all())

    def raw_gaps(self, coefficients: Coefficients, position: int) -> Floats:
        intercepts = self.raw(coefficients)[position][0]
        return intercepts - intercepts[0]

    def raw(self, coefficients: Coefficients) -> list[Floats]:
        """Each factor's intercepts and slopes on the raw columns, under an arbitrary normalisation."""
        slopes = np.zeros(len(self.projections))
        if len(coefficients.covariates):
            slopes = coefficients.covariates @ self.covariates.rotation
        absorbed, effects = coefficients.absorbed, coefficients.effects
        for slope, projection in zip(slopes, self.projections, strict=True):
            absorbed, effects = absorbed - slope * projection.absorbed, effects - slope * projection.effects
        factors = []
        for position, level in enumerate(self.levels):
            size = len(level.norms) * len(level.weight_sum)
            of_factor, effects = (absorbed, effects) if position == self.absorb else (effects[:size], effects[size:])
            factors.append(level.raw_coefficients(of_factor))
        with_intercept = next(factor for factor, level in zip(factors, self.levels, strict=True) if level.has_intercept)
        with_intercept[0] -= slopes @ self.covariates.centre
        return factors
