"""A design, and its rows in the orthogonal basis that a fit found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skdid._engine.columns import Families, Family, cross, evaluate, nests
from skdid._engine.levels import Block, Flaw, LevelBasis
from skdid._engine.stream import Stream, Values, chunks
from skdid._types import Bools, Floats, Ints, Matrix

_PROBE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Design:
    """The columns of a model. At least one block has an intercept."""

    blocks: Sequence[Block]
    covariates: Sequence[Floats] = ()

    @property
    def n_rows(self) -> int:
        return len(self.blocks[0].codes)

    @property
    def widest(self) -> int:
        return max(range(len(self.blocks)), key=lambda place: self.blocks[place].width)

    def take(self, rows: Ints) -> "Design":
        blocks = [replace(b, codes=b.codes[rows], slopes=tuple(x[rows] for x in b.slopes)) for b in self.blocks]
        return Design(blocks, [x[rows] for x in self.covariates])


def spans(blocks: Sequence[Block], block: Block) -> bool:
    """Whether the intercepts of one of ``blocks`` span those of ``block``.

    Adding such intercepts changes nothing, and lets the block's slopes be centred.
    """
    return any(other.intercept and nests(other.codes, other.size, block.codes) for other in blocks)


class Coefficients(NamedTuple):
    """Coefficients on ``Q``, ``R`` and ``Z``."""

    absorbed: Floats
    effects: Floats
    covariates: Floats = np.empty(0)


@dataclass
class Expanded:
    """Rows of a design in the fitted basis."""

    absorbed: list[Family]
    effects: list[Family]
    flaws: Ints
    covariates: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.flaws)

    def flag(self, flaw: Flaw, rows: Bools) -> None:
        if rows.any():
            np.maximum(self.flaws, rows * np.int8(flaw), out=self.flaws)

    def stream(self, coefficients: Coefficients) -> Stream:
        values = evaluate([*self.absorbed, *self.effects], np.concatenate(coefficients[:2]), len(self))
        if not len(coefficients.covariates):
            return values
        return values + Stream(len(self), lambda rows: coefficients.covariates @ self.covariates[:, rows])

    def predict(self, coefficients: Coefficients) -> Floats:
        return self.stream(coefficients).array()

    def products(self, left: Families, weights: Values | None) -> Callable[[Families], Matrix]:
        """``L'wF`` as a function of any of the families ``F`` of ``points``."""
        return lambda families: cross(left, families, weights, len(self))

    @property
    def points(self) -> "Expanded":
        return self


@dataclass
class Mixed:
    """Rows that are the product of ``shares`` with a few expanded ``points``, which saves expanding each."""

    shares: list[Family]
    points: Expanded
    flaws: Ints

    def predict(self, coefficients: Coefficients) -> Floats:
        return evaluate(self.shares, self.points.predict(coefficients), len(self.flaws)).array()

    def products(self, left: Families, weights: Values | None) -> Callable[[Families], Matrix]:
        shares, count = cross(left, self.shares, weights, len(self.flaws)), len(self.points)
        by_point = self.points.products([Family(np.arange(count), count)], None)
        return lambda families: shares @ by_point(families)


@dataclass
class Basis:
    """What it takes to expand new rows; it holds nothing of the length of the fitted rows."""

    absorb: int | None
    levels: list[LevelBasis]
    probes: list[Coefficients] = field(default_factory=list)
    unweighted: "Basis | None" = None
    means: Floats = field(default_factory=lambda: np.empty(0))
    spreads: Floats = field(default_factory=lambda: np.empty(0))
    projections: list[Coefficients] = field(default_factory=list)
    rotation: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """From covariates net of the effects to ``Z``."""
    redundancies: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Combinations of those covariates that vanish on the fitted rows."""
    tolerances: Floats = field(default_factory=lambda: np.empty(0))

    def expand(self, design: Design) -> Expanded:
        rows = self.gather(
            [basis.expand(block) for basis, block in zip(self.levels, design.blocks, strict=True)], design
        )
        self.probe(rows)
        if self.unweighted is not None:
            rows.flaws = self.unweighted.expand(Design(design.blocks)).flaws
        net = np.empty((len(design.covariates), len(rows)))
        for place, values in enumerate(design.covariates):
            np.subtract(values, self.means[place], out=net[place])
            rows.stream(self.projections[place]).subtract_from(net[place])
        self.rotate(rows, net)
        return rows

    def gather(self, parts: list[tuple[list[Family], list[tuple[Flaw, Bools]]]], design: Design) -> Expanded:
        rows = Expanded([], [], np.zeros(design.n_rows, dtype=np.int8))
        for place, (families, flaws) in enumerate(parts):
            (rows.absorbed if place == self.absorb else rows.effects).extend(families)
            for flaw, where in flaws:
                rows.flag(flaw, where)
        return rows

    def only_shifts_constants(self, vector: Coefficients) -> bool:
        """Whether a null vector just moves a constant between factors, which no row of known levels can see."""
        if self.absorb is None or any(len(level.norms) > 1 or not level.has_intercept for level in self.levels):
            return False
        others = [level for place, level in enumerate(self.levels) if place != self.absorb]
        parts = np.split(vector.effects, np.cumsum([len(level.mass) for level in others])[:-1])
        return all(
            np.ptp(part[level.mass > 0]) < 1e-3 * _PROBE_TOLERANCE for part, level in zip(parts, others, strict=True)
        )

    def probe(self, rows: Expanded) -> None:
        for vector in self.probes:
            values = rows.predict(vector)
            rows.flag(Flaw.DISCONNECTED, np.abs(values, out=values) > _PROBE_TOLERANCE)

    def rotate(self, rows: Expanded, net: Floats) -> None:
        """Turn covariates net of the effects into ``Z``, in place."""
        for combination, tolerance in zip(self.redundancies, self.tolerances, strict=True):
            rows.flag(Flaw.COVARIATE, np.abs(combination @ net) > tolerance)
        rows.covariates = net[: len(self.rotation)]
        for chunk in chunks(len(rows), 8) if len(net) else ():
            rows.covariates[:, chunk] = self.rotation @ net[:, chunk]

    def slopes(self, coefficients: Coefficients) -> Floats:
        """The coefficients of the raw covariates; NaN for those that take part in a redundancy."""
        involved = np.abs(self.redundancies) * self.spreads > self.tolerances[:, None]
        involved |= self.redundancies == 1
        return np.where(involved.any(axis=0), np.nan, coefficients.covariates @ self.rotation)

    def level_gaps(self, coefficients: Coefficients, place: int) -> Floats:
        """One block's intercepts less its first; NaN where some null vector moves the difference."""

        def gaps(basis: Basis, vector: Coefficients) -> Floats:
            intercepts = basis.raw(vector)[place][0]
            return intercepts - intercepts[0]

        plain, mass = self.unweighted or self, self.levels[place].mass
        unknown = (mass == 0) | (mass[0] == 0)
        for vector in plain.probes:
            unknown |= np.abs(gaps(plain, vector)) > _PROBE_TOLERANCE
        projected = np.array([gaps(self, projection) for projection in self.projections]).reshape(-1, len(mass))
        unknown |= (np.abs(self.redundancies @ projected) > self.tolerances[:, None]).any(axis=0)
        return np.where(unknown, np.nan, gaps(self, coefficients))

    def raw(self, coefficients: Coefficients) -> list[Floats]:
        """Each block's intercepts and slopes on the raw columns, under an arbitrary normalisation."""
        slopes = coefficients.covariates @ self.rotation if len(coefficients.covariates) else np.zeros(len(self.means))
        absorbed, effects = coefficients.absorbed, coefficients.effects
        for slope, projection in zip(slopes, self.projections, strict=True):
            absorbed, effects = absorbed - slope * projection.absorbed, effects - slope * projection.effects
        blocks = []
        for place, level in enumerate(self.levels):
            size = len(level.norms) * len(level.mass)
            own, effects = (absorbed, effects) if place == self.absorb else (effects[:size], effects[size:])
            blocks.append(level.raw_coefficients(own))
        with_intercept = next(block for block, level in zip(blocks, self.levels, strict=True) if level.has_intercept)
        with_intercept[0] -= slopes @ self.means
        return blocks
