"""The pass that finds one common basis for the slopes of each factor whose levels span blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skdid._blocks.block import Block, Blocks
from skdid._codes import wide
from skdid._linear.basis import Design, DesignFactor, LevelBasis
from skdid._linear.compress import Grouping, compress
from skdid._types import Floats, Ints


@dataclass(frozen=True)
class _Points:
    """A few rows with the weight, means and covariance that the fitted rows have in each level."""

    factor: DesignFactor
    weights: Floats

    @classmethod
    def of(cls, factor: DesignFactor, weights: Floats) -> "_Points":
        if not weights.any():
            return cls(Design([factor]).take(np.empty(0, dtype=int)).factors[0], weights[:0])
        design, _, weight_sum, _ = compress(
            Design([factor]), factor.slopes[0], weights, Grouping(factor.codes, factor.size)
        )
        return cls(design.factors[0], weight_sum)

    def __add__(self, other: "_Points") -> "_Points":
        slopes = tuple(map(np.append, self.factor.slopes, other.factor.slopes))
        both = replace(self.factor, codes=np.append(self.factor.codes, other.factor.codes), slopes=slopes)
        return _Points.of(both, np.append(self.weights, other.weights))


@dataclass(frozen=True)
class _Nesting:
    """The lowest and highest ``outer`` code in each ``inner`` level. The factors nest if these never differ."""

    lowest: Ints
    highest: Ints

    @classmethod
    def of(cls, inner: DesignFactor, outer: DesignFactor, is_shared: bool) -> "_Nesting":
        lowest, highest = np.full(inner.size, outer.size), np.full(inner.size, -1)
        np.minimum.at(lowest, inner.codes, wide(outer.codes))
        np.maximum.at(highest, inner.codes, wide(outer.codes))
        if is_shared:
            return cls(lowest, highest)
        return cls(np.zeros(1, dtype=int), (highest - lowest).max(keepdims=True))  # One entry covers all the levels.

    def __add__(self, other: "_Nesting") -> "_Nesting":
        return _Nesting(np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest))

    @property
    def holds(self) -> bool:
        return bool((self.highest <= self.lowest).all())


@dataclass(frozen=True)
class _SlopeSums:
    """Keyed by the position of each factor whose slopes span blocks."""

    weighted: Mapping[int, _Points]
    unweighted: Mapping[int, _Points]
    nestings: Mapping[tuple[int, int], _Nesting]
    """Keyed by (factor with slopes only, factor with intercepts): whether the second nests in the first."""

    @classmethod
    def of(cls, positions: Sequence[int], with_intercepts: Sequence[int], block: Block) -> "_SlopeSums":
        factors, weights = block.design_rows.design.factors, block.weights
        return cls(
            {position: _Points.of(factors[position], weights) for position in positions},
            {position: _Points.of(factors[position], (weights > 0).astype(float)) for position in positions},
            {
                (position, other): _Nesting.of(factors[other], factors[position], other != block.shared.absorb)
                for position in positions
                for other in with_intercepts
                if position not in with_intercepts
            },
        )

    def __add__(self, other: "_SlopeSums") -> "_SlopeSums":
        return _SlopeSums(
            {position: mine + other.weighted[position] for position, mine in self.weighted.items()},
            {position: mine + other.unweighted[position] for position, mine in self.unweighted.items()},
            {pair: mine + other.nestings[pair] for pair, mine in self.nestings.items()},
        )


def with_slope_bases(blocks: Blocks) -> Blocks:
    """Find the common bases. As in memory, slopes get intercepts that others span anyway, so they can be centred."""
    shared = blocks.shared
    assert shared.builder is not None
    specification = shared.builder.specification
    keys = specification.keys
    positions = [
        position for position, key in enumerate(keys) if key in specification.slopes and position != shared.absorb
    ]
    if not positions:
        return blocks
    with_intercepts = [position for position, key in enumerate(keys) if key in specification.intercepts]
    # Assume intercepts until the nesting is known, because a slope variable far from zero is refused without one.
    hopeful = replace(shared.builder, specification=replace(specification, intercepts=frozenset(keys)))
    sums = blocks.sharing(builder=hopeful).total(
        partial(_SlopeSums.of, positions, with_intercepts), "Centring the slopes"
    )
    intercepts = specification.intercepts | {
        keys[position] for (position, _), nesting in sums.nestings.items() if nesting.holds
    }

    def basis(position: int, points: _Points) -> LevelBasis:
        return LevelBasis.learn(replace(points.factor, intercept=keys[position] in intercepts), points.weights)[0]

    bases = {
        position: (basis(position, sums.weighted[position]), basis(position, sums.unweighted[position]))
        for position in positions
    }
    builder = replace(shared.builder, specification=replace(specification, intercepts=intercepts))
    return blocks.sharing(builder=builder, slope_bases=bases)
