"""One factor's intercepts and slopes, made orthogonal within each level."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from skdid._engine.columns import Family, evaluate, inverse
from skdid._engine.stream import times
from skdid._partitions import merged
from skdid._types import Bools, Floats, Ints


class Flaw(IntEnum):
    """Why the fitted rows do not identify a row's prediction. Where several hold, the largest is reported."""

    NONE = 0
    COVARIATE = 1
    DISCONNECTED = 2
    SLOPE = 3
    EMPTY_LEVEL = 4


@dataclass(frozen=True)
class Block:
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


class LevelBasis:
    """Weighted Gram-Schmidt in all levels at once. The block's Gram matrix is then the diagonal ``norms``."""

    def __init__(self) -> None:
        self.mass = np.empty(0)
        self.norms: list[Floats] = []
        self._slopes: list[_Slope] = []

    @property
    def has_intercept(self) -> bool:
        return len(self.norms) > len(self._slopes)

    def learn(self, block: Block, weights: Floats, local: bool) -> tuple[list[Family], list[tuple[Flaw, Bools]]]:
        """Fit the basis and expand the rows. ``local`` says that no other partition shares these levels."""
        level = Family(block.codes, block.size)
        self.mass = level.sums(weights) if local else merged(level.sums(weights))
        self.norms = [self.mass] if block.intercept else []
        families, flaws = self._start(block)
        if not block.slopes:
            return families, flaws
        per_mass, fitted, member = inverse(self.mass), np.flatnonzero(weights > 0), np.full(block.size, -1)
        member[block.codes[fitted]] = fitted
        anchored = np.flatnonzero((member >= 0) & block.intercept)
        for raw in block.slopes:
            # Subtracting one of the level's own values is exact, however far they are from zero.
            anchor = np.zeros(block.size)
            anchor[anchored] = raw[member[anchored]]
            values = (raw - evaluate([level], anchor, len(raw))).array()
            projections, explained = [], np.zeros(block.size)
            for family, norm in zip(families, self.norms, strict=True):
                projections.append(family.sums(times(weights, values)) * inverse(norm))
                evaluate([family], projections[-1], len(values)).subtract_from(values)
                explained += projections[-1] ** 2 * norm
            norm = level.sums(times(weights, times(values, values)))
            spread = np.sqrt((norm + explained) * per_mass)
            redundant = np.sqrt(norm * per_mass) <= noise_floor(spread, anchor)
            self._slopes.append(_Slope(anchor, projections, redundant, visible(spread, anchor)))
            self.norms.append(np.where(redundant, 0.0, norm))
            self._finish(block, values, self._slopes[-1], families, flaws)
        return families, flaws

    def expand(self, block: Block) -> tuple[list[Family], list[tuple[Flaw, Bools]]]:
        """Any rows in this basis, and those that reach outside it."""
        families, flaws = self._start(block)
        for raw, slope in zip(block.slopes, self._slopes, strict=True):
            values = (raw - evaluate([Family(block.codes, block.size)], slope.anchor, len(raw))).array()
            for family, projection in zip(families, slope.projections, strict=True):
                evaluate([family], projection, len(values)).subtract_from(values)
            self._finish(block, values, slope, families, flaws)
        return families, flaws

    def _start(self, block: Block) -> tuple[list[Family], list[tuple[Flaw, Bools]]]:
        if not block.intercept:
            return [], []
        empty = self.mass == 0
        only_spare = not empty[:-1].any()
        if only_spare and (not empty[-1] or block.codes.max(initial=0) < block.size - 1):
            return [Family(block.codes, block.size)], []
        return [Family(block.codes, block.size)], [(Flaw.EMPTY_LEVEL, empty[block.codes])]

    @staticmethod
    def _finish(
        block: Block, values: Floats, slope: _Slope, families: list[Family], flaws: list[tuple[Flaw, Bools]]
    ) -> None:
        if (redundant := slope.redundant[block.codes]).any():
            flaws.append((Flaw.SLOPE, redundant & (np.abs(values) > slope.tolerance[block.codes])))
            values[redundant] = 0.0
        families.append(Family(block.codes, block.size, values))

    def raw_coefficients(self, coefficients: Floats) -> Floats:
        """Coefficients on the intercept and the raw slope columns, one row each."""
        raw = coefficients.reshape(len(self.norms), -1).copy()
        first = int(self.has_intercept)
        for place in reversed(range(first, len(raw))):
            slope = self._slopes[place - first]
            for earlier, projection in enumerate(slope.projections):
                raw[earlier] -= raw[place] * projection
        for place, slope in enumerate(self._slopes if first else [], first):
            raw[0] -= raw[place] * slope.anchor
        return raw
