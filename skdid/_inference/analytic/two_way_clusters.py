"""The two-way clustered covariance of Cameron, Gelbach and Miller (2011): ``V_a + V_b - V_ab``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skdid._linear.columns import inverse
from skdid._types import Bools, Floats, Ints

_ROUNDING = 1e-9
_CANCELLED = 1e-3


class TwoWayRoot(NamedTuple):
    root: Floats
    """NaN for a term that is left without a variance."""
    is_repaired: bool
    lost: Bools
    """The terms that the repair leaves without a variance."""
    blind: list[bool]
    """For each clustering, whether some term's scores cancel within every cluster, which hides their variance."""


def two_way_root(scores: Floats, ways: Sequence[Ints]) -> TwoWayRoot:
    """A root of the covariance, from the scores of the clusterings' intersections and their clusters in ``ways``.

    ``V_a + V_b - V_ab`` may not be positive semi-definite. Negative eigenvalues are then set to zero, as in fixest.
    """
    sums = [np.column_stack([np.bincount(way, term) for term in scores.T]) for way in ways]
    first, second, both = (np.asarray(part.T @ part, dtype=float) for part in (*sums, scores))
    covariance, size = first + second - both, np.sqrt((first + second + both).diagonal())
    # A reference period's scores are rounding error, so keep it out of the other terms' eigendecomposition.
    is_real = size > _ROUNDING * size.max()
    blind = [bool((way.diagonal() < _CANCELLED * both.diagonal())[is_real].any()) for way in (first, second)]
    if (root := _root(covariance, size)) is not None:
        return TwoWayRoot(root, False, np.zeros(len(size), dtype=bool), blind)
    root, is_repaired = np.zeros_like(covariance), False
    for terms in (~is_real, is_real):
        block = np.ix_(terms, terms)
        block_root = _root(covariance[block], size[terms])
        root[block], is_repaired = (_clipped(covariance[block]), True) if block_root is None else (block_root, False)
    lost = (np.square(root).sum(axis=0) <= _ROUNDING * size**2) & (size > 0)
    root[:, lost] = np.nan
    return TwoWayRoot(root, is_repaired, lost & is_real, blind)


def _root(covariance: Floats, size: Floats) -> Floats | None:
    """A root of ``covariance``, or None if it has a negative eigenvalue. Scaling keeps small terms accurate."""
    values, vectors = np.linalg.eigh(covariance * inverse(size) * inverse(size)[:, None])
    if values.min(initial=0) < -_ROUNDING:
        return None
    return np.sqrt(values.clip(min=0))[:, None] * vectors.T * size


def _clipped(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return np.sqrt(values.clip(min=0))[:, None] * vectors.T
