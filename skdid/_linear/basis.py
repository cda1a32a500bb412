"""A design, and its rows in the orthogonal basis that a fit found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skdid._codes import nests
from skdid._linear.columns import CodedColumns, cross, evaluate
from skdid._linear.levels import DesignFactor, Flaw, LevelBasis, LevelColumns
from skdid._linear.stream import Stream, Values
from skdid._threads import chunks
from skdid._types import Bools, Floats, Ints, Matrix

PROBE_TOLERANCE = 1e-6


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
        return max(range(len(self.factors)), key=lambda place: self.factors[place].width)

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
    """Rows of a design in the fitted basis."""

    absorbed: list[CodedColumns]
    effects: list[CodedColumns]
    flaws: Ints
    covariates: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.flaws)

    def flag(self, flaw: Flaw, rows: Bools | None) -> None:
        if rows is not None and rows.any():
            np.maximum(self.flaws, rows * np.int8(flaw), out=self.flaws)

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
        """``L'wF`` as a function of any of the columns ``F`` of ``points``."""
        return lambda columns: cross(left, columns, weights, len(self))

    @property
    def points(self) -> "BasisRows":
        return self


@dataclass(frozen=True)
class MixedRows:
    """Rows that are the product of ``shares`` with a few expanded ``points``, which saves expanding each."""

    shares: list[CodedColumns]
    points: BasisRows
    flaws: Ints

    def stream(self, coefficients: Coefficients) -> Stream:
        return evaluate(self.shares, self.points.predict(coefficients), len(self.flaws))

    def predict(self, coefficients: Coefficients) -> Floats:
        return self.stream(coefficients).array()

    def products(
        self, left: Sequence[CodedColumns], weights: Values | None
    ) -> Callable[[Sequence[CodedColumns]], Matrix]:
        shares, count = cross(left, self.shares, weights, len(self.flaws)), len(self.points)
        by_point = self.points.products([CodedColumns(np.arange(count), count)], None)
        return lambda columns: shares @ by_point(columns)


@dataclass(frozen=True)
class CovariateBasis:
    """How covariates that are net of the effects become the orthonormal ``Z``."""

    centre: Floats
    """What is subtracted from each before anything else."""
    spreads: Floats
    rotation: Floats
    redundancies: Floats
    """Combinations of the covariates that vanish on the fitted rows."""
    tolerances: Floats

    def rotate(self, rows: BasisRows, net: Floats) -> None:
        """Give ``rows`` their ``Z``, which takes the place of ``net`` in memory."""
        for combination, tolerance in zip(self.redundancies, self.tolerances, strict=True):
            rows.flag(Flaw.COVARIATE, np.abs(combination @ net) > tolerance)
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
        """The covariates of which the effects alone leave nothing."""
        return self._involved[self._involved.sum(axis=1) == 1].any(axis=0)

    def slopes(self, coefficients: Coefficients) -> Floats:
        """The coefficients of the raw covariates; NaN for those that take part in a redundancy."""
        return np.where(self._involved.any(axis=0), np.nan, coefficients.covariates @ self.rotation)


NO_COVARIATES = CovariateBasis(np.empty(0), np.empty(0), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))


@dataclass(frozen=True)
class Basis:
    """What it takes to expand new rows; it holds nothing of the length of the fitted rows."""

    absorb: int | None
    levels: Sequence[LevelBasis]
    probes: Sequence[Coefficients] = ()
    """Vectors of the effects' null space. A row that is not orthogonal to them is not identified."""
    unweighted: "Basis | None" = None
    """Decides what is identified, where the weights span too widely for that."""
    covariates: CovariateBasis = NO_COVARIATES
    projections: Sequence[Coefficients] = ()
    """Each covariate's regression on the effects."""

    def expand(self, design: Design) -> BasisRows:
        parts = [level.expand(factor) for level, factor in zip(self.levels, design.factors, strict=True)]
        rows = self.gather(parts, design)
        if self.unweighted is not None:
            rows.flaws = self.unweighted.expand(Design(design.factors)).flaws
        net = np.empty((len(design.covariates), len(rows)))
        for place, values in enumerate(design.covariates):
            np.subtract(values, self.covariates.centre[place], out=net[place])
            rows.stream(self.projections[place]).subtract_from(net[place])
        self.covariates.rotate(rows, net)
        return rows

    def gather(self, parts: Sequence[LevelColumns], design: Design) -> BasisRows:
        """The factors' columns side by side, with the flaws that they show."""
        rows = BasisRows([], [], np.zeros(design.n_rows, dtype=np.int8))
        for place, (part, level, factor) in enumerate(zip(parts, self.levels, design.factors, strict=True)):
            (rows.absorbed if place == self.absorb else rows.effects).extend(part.columns)
            rows.flag(Flaw.SLOPE, part.beyond_slopes)
            rows.flag(Flaw.EMPTY_LEVEL, level.in_empty_level(factor))
        for vector in self.probes:
            values = rows.predict(vector)
            rows.flag(Flaw.DISCONNECTED, np.abs(values, out=values) > PROBE_TOLERANCE)
        return rows

    def level_gaps(self, coefficients: Coefficients, place: int) -> Floats:
        """One factor's intercepts less its first; NaN where some null vector moves the difference."""
        return np.where(self.unknown_gaps(place), np.nan, self.raw_gaps(coefficients, place))

    def unknown_gaps(self, place: int) -> Bools:
        plain, mass = self.unweighted or self, self.levels[place].mass
        unknown = (mass == 0) | (mass[0] == 0)
        for vector in plain.probes:
            unknown |= np.abs(plain.raw_gaps(vector, place)) > PROBE_TOLERANCE
        projected = np.array([self.raw_gaps(projection, place) for projection in self.projections]).reshape(
            -1, len(mass)
        )
        unknown |= (np.abs(self.covariates.redundancies @ projected) > self.covariates.tolerances[:, None]).any(axis=0)
        return unknown

    def raw_gaps(self, coefficients: Coefficients, place: int) -> Floats:
        intercepts = self.raw(coefficients)[place][0]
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
        for place, level in enumerate(self.levels):
            size = len(level.norms) * len(level.mass)
            own, effects = (absorbed, effects) if place == self.absorb else (effects[:size], effects[size:])
            factors.append(level.raw_coefficients(own))
        with_intercept = next(factor for factor, level in zip(factors, self.levels, strict=True) if level.has_intercept)
        with_intercept[0] -= slopes @ self.covariates.centre
        return factors
