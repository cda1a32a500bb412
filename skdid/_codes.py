"""Integer codes for the levels of a factor, stored in the smallest type that holds them.

Ten periods take one byte a row, not eight. Codes may be compared and used as indexes. Arithmetic on them would overflow
silently, so use :func:`pair_codes` or :func:`wide`. ``tests/code_guard.py`` catches any other arithmetic.
"""

import numpy as np
from numpy.typing import NDArray

from skdid._threads import CHUNK, chunks, each_chunk, lanes, run
from skdid._types import Ints, Scalar

FEW_CODES = 12
"""Up to this many levels, one comparison per level is faster than ``np.bincount`` on one-byte codes."""


def code_type(size: int) -> np.dtype[np.signedinteger]:
    """The smallest type for the numbers from -1 to ``size``."""
    return np.min_scalar_type(-int(size) - 1)


def narrow(codes: Ints, size: int) -> Ints:
    return codes.astype(code_type(size), copy=False)


def wide(codes: Ints) -> Ints:
    """The codes in the type that NumPy indexes with, which is safe for arithmetic."""
    return codes.astype(np.intp, copy=False)


def pair_codes(first: Ints, second: Ints, n_second: int, n_first: int | None = None) -> Ints:
    """A code for each pair, ordered by ``first`` and then by ``second``, which is below ``n_second``.

    The type is ``np.intp``, or the smallest that fits if ``n_first`` bounds the first codes.
    """
    pairs = np.array(first, dtype=np.intp if n_first is None else code_type(n_first * n_second))
    pairs *= n_second
    pairs += np.asarray(second)
    return pairs


def look_up(table: NDArray[Scalar], codes: Ints) -> NDArray[Scalar]:
    """A faster ``table[codes]``, above all for narrow codes."""
    if len(codes) <= CHUNK:
        return table.take(codes)
    values = np.empty(len(codes), table.dtype)
    each_chunk(lambda rows: np.copyto(values[rows], table.take(codes[rows])), len(codes))
    return values


def count_codes(codes: Ints, size: int) -> Ints:
    """A faster ``np.bincount(codes, minlength=size)``."""
    if size <= FEW_CODES and codes.itemsize == 1:
        return np.array([np.count_nonzero(codes == code) for code in range(size)])
    if size > CHUNK or len(codes) <= CHUNK:
        return np.bincount(codes, minlength=size)

    def along(lane: slice) -> Ints:
        return np.sum([np.bincount(codes[rows], minlength=size) for rows in chunks(lane.stop, 1, lane.start)], axis=0)

    return np.sum(run(along, lanes(len(codes))), axis=0)


def nests(inner: Ints, size: int, outer: Ints) -> bool:
    """Whether each of the ``size`` inner levels lies in one outer level."""
    if inner is outer:
        return True
    parent = np.zeros(size, dtype=outer.dtype)
    parent[inner] = outer
    return bool((look_up(parent, inner) == outer).all())
