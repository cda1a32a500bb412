"""Slopes by a factor whose levels span blocks. All blocks must write them in one basis, which takes a pass to find."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skdid._blocks.block import Block, Blocks
from skdid._codes import wide
from skdid._linear.basis import Design
from skdid._linear.compress import Grouping, compress
from skdid._linear.levels import DesignFactor, LevelBasis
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
        design, _, mass, _ = compress(Design([factor]), factor.slopes[0], weights, Grouping(factor.codes, factor.size))
        return cls(design.factors[0], mass)

    def __add__(self, other: "_Points") -> "_Points":
        slopes = tuple(map(np.append, self.factor.slopes, other.factor.slopes))
        both = replace(self.factor, codes=np.append(self.factor.codes, other.factor.codes), slopes=slopes)
        return _Points.of(both, np.append(self.weights, other.weights))


@dataclass(frozen=True)
class _Nesting:
    """The lowest and the highest outer level in each inner one."""

    lowest: Ints
    highest: Ints

    @classmethod
    def of(cls, inner: DesignFactor, outer: DesignFactor, is_shared: bool) -> "_Nesting":
        lowest, highest = np.full(inner.size, outer.size), np.full(inner.size, -1)
        np.minimum.at(lowest, inner.codes, wide(outer.codes))
        np.maximum.at(highest, inner.codes, wide(outer.codes))
        if is_shared:
            return cls(lowest, highest)
        return cls(np.zeros(1, dtype=int), (highest - lowest).max(keepdims=True))  # one stands for the block's own

    def __add__(self, other: "_Nesting") -> "_Nesting":
        return _Nesting(np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest))

    @property
    def holds(self) -> bool:
        return bool((self.highest <= self.lowest).all())


@dataclass(frozen=True)
class _SlopeSums:
    """By the place of each factor that has shared slopes."""

    weighted: Mapping[int, _Points]
    unweighted: Mapping[int, _Points]
    nestings: Mapping[tuple[int, int], _Nesting]
    """Of each factor with intercepts, in each of these that has none."""

    @classmethod
    def of(cls, places: Sequence[int], with_intercepts: Sequence[int], block: Block) -> "_SlopeSums":
        factors, weights = block.design_rows.design.factors, block.weights
        return cls(
            {place: _Points.of(factors[place], weights) for place in places},
            {place: _Points.of(factors[place], (weights > 0).astype(float)) for place in places},
            {
                (place, other): _Nesting.of(factors[other], factors[place], other != block.shared.absorb)
                for place in places
                for other in with_intercepts
                if place not in with_intercepts
            },
        )

    def __add__(self, other: "_SlopeSums") -> "_SlopeSums":
        return _SlopeSums(
            {place: own + other.weighted[place] for place, own in self.weighted.items()},
            {place: own + other.unweighted[place] for place, own in self.unweighted.items()},
            {pair: own + other.nestings[pair] for pair, own in self.nestings.items()},
        )


def with_slope_bases(blocks: Blocks) -> Blocks:
    """As in memory, slopes get intercepts where others span those anyway, which lets them be centred."""
    shared = blocks.shared
    assert shared.recipe is not None
    specification = shared.recipe.specification
    keys = specification.keys
    places = [place for place, key in enumerate(keys) if key in specification.slopes and place != shared.absorb]
    if not places:
        return blocks
    with_intercepts = [place for place, key in enumerate(keys) if key in specification.intercepts]
    # A slope that is far from zero is refused without an intercept, which it may yet get.
    hopeful = replace(shared.recipe, specification=replace(specification, intercepts=frozenset(keys)))
    sums = blocks.sharing(recipe=hopeful).total(partial(_SlopeSums.of, places, with_intercepts), "Centring the slopes")
    intercepts = specification.intercepts | {keys[place] for (place, _), own in sums.nestings.items() if own.holds}

    def basis(place: int, points: _Points) -> LevelBasis:
        return LevelBasis.learn(replace(points.factor, intercept=keys[place] in intercepts), points.weights)[0]

    bases = {place: (basis(place, sums.weighted[place]), basis(place, sums.unweighted[place])) for place in places}
    recipe = replace(shared.recipe, specification=replace(specification, intercepts=intercepts))
    return blocks.sharing(recipe=recipe, slope_bases=bases)
