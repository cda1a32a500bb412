"""Solving the summed normal equations for the part of a fit that all blocks share.

Well-conditioned data need no further pass over the rows. Where rounding could matter, the blocks give more sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from skdid._linear.basis import NO_COVARIATES, PROBE_TOLERANCE, CovariateBasis, LevelBasis, noise_floor, visible
from skdid._linear.columns import inverse, join
from skdid._linear.elimination import ColumnSums, Eliminated, Gram, Leftover, NormalEquations, Shift
from skdid._threads import one_blas_thread
from skdid._types import Floats, Sum
from skdid.exceptions import ConvergenceError

_FAR_FROM_CENTRE = 1e3
_WELL_CONDITIONED = 1e-4
"""Cross-products with no smaller eigenvalue than this, relative to their diagonal, keep twelve digits."""


class BlockSums(Protocol):
    """The blocks of one least-squares problem. All have the same factors and numeric columns."""

    @property
    def example(self) -> Eliminated:
        """Any one block, for its shape."""

    def total(self, function: Callable[[Eliminated], Sum]) -> Sum:
        """The sum of ``function`` over the blocks."""


@dataclass(frozen=True)
class OneBlock:
    example: Eliminated

    def total(self, function: Callable[[Eliminated], Sum]) -> Sum:
        return function(self.example)


@dataclass(frozen=True)
class _Unweighted:
    weighted: BlockSums

    @property
    def example(self) -> Eliminated:
        return _unweighted(self.weighted.example)

    def total(self, function: Callable[[Eliminated], Sum]) -> Sum:
        return self.weighted.total(lambda block: function(_unweighted(block)))


def _unweighted(block: Eliminated) -> Eliminated:
    assert block.unweighted is not None
    return block.unweighted


@dataclass(frozen=True)
class Solution:
    levels: list[LevelBasis]
    """The bases of the factors that are not eliminated."""
    gram: Gram
    null_vectors: list[Floats]
    unweighted: "Solution | None"
    shift: Shift
    step: Floats
    """Each numeric column's coefficients on ``R`` are ``shift.effects + step``."""
    covariates: CovariateBasis
    outcomes: Floats
    """Each outcome's coefficients on ``Z``, one column each."""


def solve(equations: NormalEquations, shift: Shift, blocks: BlockSums) -> Solution:
    """Solve the ``equations``, which were summed over the ``blocks`` with ``shift`` applied."""
    diagonal = join([norm for level in equations.levels for norm in level.norms])
    unweighted, null_vectors = None, []
    if equations.unweighted is None:
        gram = Gram(diagonal, equations.rest)
        null_vectors = _null_vectors(equations.levels, diagonal, gram, blocks)
    else:
        unweighted = solve(equations.unweighted, Shift(np.empty(0)), _Unweighted(blocks))
        gram = Gram(diagonal, equations.rest, unweighted.gram.rank if unweighted.gram.is_dense else None)
    count, sums = len(blocks.example.design.covariates), equations.columns
    if not len(shift.centre):
        return Solution(
            equations.levels, gram, null_vectors, unweighted, shift, sums.right, NO_COVARIATES, sums.products
        )
    shift, sums, step = _project(sums, shift, gram, blocks)
    products = sums.products - sums.right.T @ step
    root = _root_if_accurate(products[:count, :count], sums.products.diagonal()[:count])
    if root is None:
        shift, step = _advance(shift, step), np.zeros_like(step)
        sums = blocks.total(lambda block: block.column_sums(shift, with_root=True))
        products, root = sums.products, sums.root
    assert root is not None
    covariates = _covariate_basis(root, shift.centre[:count], sums)
    outcomes = covariates.rotation @ products[:count, count:]
    return Solution(equations.levels, gram, null_vectors, unweighted, shift, step, covariates, outcomes)


def _moments(sums: ColumnSums, count: int) -> tuple[Floats, Floats]:
    """The mean of each covariate about its centre, and its standard deviation."""
    offsets = sums.totals[:count] / sums.weight_sum
    return offsets, np.sqrt(np.maximum(sums.squares[:count] / sums.weight_sum - offsets**2, 0.0))


def _advance(shift: Shift, step: Floats) -> Shift:
    return Shift(shift.centre, step if shift.effects is None else shift.effects + step)


def _project(sums: ColumnSums, shift: Shift, gram: Gram, blocks: BlockSums) -> tuple[Shift, ColumnSums, Floats]:
    """Regress the numeric columns on the effects. Return the final shift, its sums, and the remaining step."""
    count = len(blocks.example.design.covariates)
    offsets, spreads = _moments(sums, count)
    if (np.abs(offsets) > _FAR_FROM_CENTRE * spreads).any():
        shift = Shift(shift.centre + np.pad(offsets, (0, len(shift.centre) - count)))
        sums = blocks.total(lambda block: block.column_sums(shift))
    if gram.is_ill_conditioned:
        shift = _advance(shift, gram.solve(sums.right))
        sums = blocks.total(lambda block: block.column_sums(shift))
    return shift, sums, gram.solve(sums.right)


def _root_if_accurate(products: Floats, gross: Floats) -> Floats | None:
    """The Cholesky factor of ``products``; None if partialling out cancelled too much of the diagonal ``gross``."""
    scale = inverse(np.sqrt(gross))
    if not np.isfinite(products).all():
        return None
    smallest = np.linalg.eigvalsh(products * scale * scale[:, None]).min(initial=1.0)
    return np.asarray(np.linalg.cholesky(products).T, dtype=float) if smallest > _WELL_CONDITIONED else None


def _covariate_basis(root: Floats, centre: Floats, sums: ColumnSums) -> CovariateBasis:
    if not len(root):
        return NO_COVARIATES
    offsets, spreads = _moments(sums, len(root))
    means = centre + offsets
    # Measure each column in units of its rounding error, so that the rank does not depend on its scale.
    scale = inverse(noise_floor(spreads, means) * np.sqrt(sums.weight_sum))
    with one_blas_thread(len(root)):
        pivoted, order = linalg.qr(root * scale, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(pivoted.diagonal()) > 1))
    kept, dropped = order[:rank], order[rank:]
    rotation = np.zeros((rank, len(root)))
    rotation[:, kept] = np.linalg.inv(pivoted[:rank, :rank]).T * scale[kept]
    redundancies = np.eye(len(root))[dropped] - (pivoted[:rank, rank:] * inverse(scale[dropped])).T @ rotation
    return CovariateBasis(centre, spreads, rotation, redundancies, np.abs(redundancies) @ visible(spreads, means))


def _null_vectors(levels: list[LevelBasis], diagonal: Floats, gram: Gram, blocks: BlockSums) -> list[Floats]:
    """Null vectors with which to test whether a row is identified."""
    factors = blocks.example.design.factors
    weight_sum = join([level.weight_sum for level in levels for _ in level.norms])
    vectors = gram.null_vectors(np.sqrt(weight_sum * inverse(diagonal)))
    if any(factor.slopes for factor in factors):
        if not all(_vanishes(vector, gram, blocks) for vector in vectors):
            raise rank_unclear()
        return vectors
    if blocks.example.absorb is None:
        return vectors
    return [vector for vector in vectors if not _only_shifts_constants(vector, levels)]


def _only_shifts_constants(vector: Floats, levels: list[LevelBasis]) -> bool:
    """Whether a null vector only moves a constant between factors, which changes no prediction for known levels."""
    parts = np.split(vector, np.cumsum([len(level.weight_sum) for level in levels])[:-1])
    return all(
        np.ptp(part[level.weight_sum > 0]) < 1e-3 * PROBE_TOLERANCE for part, level in zip(parts, levels, strict=True)
    )


def _vanishes(vector: Floats, gram: Gram, blocks: BlockSums) -> bool:
    """Whether a null vector is zero on the fitted rows. The Gram matrix cannot tell: it squares singular values."""
    if blocks.total(lambda block: block.leftover(vector, None)).largest <= noise_floor(1.0, 0.0):
        return True

    def net_of(explained: Floats) -> Leftover:
        return blocks.total(lambda block: block.leftover(vector, explained))

    explained = np.zeros(len(vector))
    for _ in range(2 if gram.is_ill_conditioned else 1):
        explained = explained + gram.solve(net_of(explained).right[:, None])[:, 0]
    left = net_of(explained)
    return bool(left.largest <= noise_floor(1.0, float(left.slope_terms.sum())))


def rank_unclear() -> ConvergenceError:
    return ConvergenceError(
        "The fixed effects and slopes are so nearly redundant that their rank cannot be told. Look for "
        "extreme values in the slope variables, such as 99999999 for a missing value; centre those "
        "variables; or drop one of the overlapping terms."
    )
