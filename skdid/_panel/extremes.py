"""Numbers so far from the rest of their column that double precision cannot hold both in one fit."""

import numpy as np

from skdid._types import Bools, Floats

_RATIO = 2e8
"""Past this ratio, the solver would take the ordinary values for rounding error."""
_GAP_IN_BITS = 20
_LARGE, _SMALLEST_SPREAD = 1e6, 1e-4


def outliers(values: Floats) -> Bools | None:
    """The rows that a millionfold gap parts from the rest, as with a code for missing. A heavy tail has no gap."""
    largest = max(values.max(initial=0), -values.min(initial=0))
    if largest < _LARGE:
        return None
    sample = values[:: len(values) // 997 + 1]
    if len(steps := np.diff(np.unique(sample))) > 8 and largest < _RATIO * np.median(steps):
        return None
    for origin in (0.0, np.median(sample)):
        sizes = np.abs(values - origin)
        bits = np.flatnonzero(np.bincount(np.frexp(sizes[sizes > _SMALLEST_SPREAD])[1] + 20)) - 20
        for below in bits[:-1][np.diff(bits) >= _GAP_IN_BITS]:
            is_far = sizes >= 2.0**below
            if sizes.max() > _RATIO * values[~is_far].std() and len(np.unique(values[~is_far])) > 2:
                return is_far
    return None


def is_far_from_zero(values: Floats) -> bool:
    """Whether the values vary, but by next to nothing beside their size. Zeros stand for missing values."""
    values = values[values != 0]
    return bool(len(values) and 0 < _RATIO * values.std() < np.abs(values).min())
