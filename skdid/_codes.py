"""Integer codes, kept in as few bytes as hold them.

Ten periods take one byte a row, not eight. Codes may be compared and used as indexes. Arithmetic on them would overflow
in silence, so it goes through :func:`pair_codes`. ``tests/code_guard.py`` fails a test that meets any other.
"""

import numpy as np
from numpy.typing import NDArray

from skdid._threads import CHUNK, chunks, each_chunk, lanes, run
from skdid._types import Ints, Scalar

FEW_CODES = 12
"""Comparing bytes with each of this many codes is faster than counting them in one pass."""


def code_type(size: int) -> np.dtype[np.signedinteger]:
    """The smallest type for the numbers from -1 to ``size``."""
    return np.min_scalar_type(-int(size) - 1)


def narrow(codes: Ints, size: int) -> Ints:
    """Codes below ``size``, in their smallest type."""
    return codes.astype(code_type(size), copy=False)


def wide(codes: Ints) -> Ints:
    """The codes in the type that NumPy indexes with, which is safe for arithmetic."""
    return codes.astype(np.intp, copy=False)


def pair_codes(first: Ints, second: Ints, n_second: int, n_first: int | None = None) -> Ints:
    """A code for each pair, ordered by ``first`` and then by ``second``, which is below ``n_second``.

    They are wide, or as narrow as they can be if ``n_first`` bounds the first codes.
    """
    pairs = np.array(first, dtype=np.intp if n_first is None else code_type(n_first * n_second))
    pairs *= n_second
    pairs += np.asarray(second)
    return pairs


def look_up(table: NDArray[Scalar], codes: Ints) -> NDArray[Scalar]:
    """``table[codes]``, which is slower, above all with narrow codes."""
    if len(codes) <= CHUNK:
        return table.take(codes)
    values = np.empty(len(codes), table.dtype)
    each_chunk(lambda rows: np.copyto(values[rows], table.take(codes[rows])), len(codes))
    return values


def count_codes(codes: Ints, size: int) -> Ints:
    """How often each of the codes below ``size`` occurs."""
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
