"""Numerical tools for the low-rank fits: Anderson acceleration, singular vectors and singular value thresholding."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr, dposv, dsyevx

from skdid._types import Floats

_ROUNDING = 1e-13
_MAX_MEMORY, _MIN_MEMORY, _MEMORY_ENTRIES = 20, 5, 10_000_000


class DescentStep(Protocol):
    @property
    def point(self) -> Floats:
        """The iterate after the step."""

    @property
    def loss(self) -> float:
        """The objective at ``point``."""


AnyStep = TypeVar("AnyStep", bound=DescentStep)


def descend(step: Callable[[Floats], AnyStep], start: Floats) -> Iterator[tuple[AnyStep, float]]:
    """Yield Anderson-accelerated steps and their lengths forever. The loss never rises, if ``step`` never raises it.

    Each step starts from the combination of recent iterates that would move least if ``step`` were linear. If that
    raises the loss, the step is discarded and the history is cleared.
    """
    memory = int(np.clip(_MEMORY_ENTRIES // max(start.size, 1), _MIN_MEMORY, _MAX_MEMORY))
    last = step(start)
    move = (last.point - start).ravel()
    del start
    yield last, float(np.sqrt(move @ move))
    # Single precision halves the memory, and is enough because the history only proposes starting points.
    point_changes, move_changes = np.empty((2, memory, move.size), dtype=np.float32)
    gram, count = np.zeros((memory, memory)), 0
    while True:
        origin, used = last.point, min(count, memory)
        if used:
            damped = gram[:used, :used] * (1 + 1e-6 * np.eye(used))
            _, mix, failed = dposv(damped, move_changes[:used] @ move.astype(np.float32))
            if not failed:
                origin = origin - (mix.astype(np.float32) @ point_changes[:used]).reshape(origin.shape)
        found = step(origin)
        if used and not found.loss <= last.loss * (1 + _ROUNDING):
            count = 0
            continue
        new_move, slot, used = (found.point - origin).ravel(), count % memory, min(count + 1, memory)
        point_changes[slot], move_changes[slot] = (found.point - last.point).ravel(), new_move - move
        gram[slot, :used] = gram[:used, slot] = move_changes[:used] @ move_changes[slot]
        last, move, count = found, new_move, count + 1
        yield last, float(np.sqrt(move @ move))


def orthonormal(columns: Floats) -> Floats:
    """The Q of a QR decomposition. LAPACK is called directly, since NumPy's overhead dominates on a few columns."""
    return dorgqr(*dgeqrf(columns)[:2])[0]


def leading_columns(table: Floats, count: int) -> Floats:
    """The first ``count`` right singular vectors as columns, the strongest last."""
    is_wide = table.shape[1] > table.shape[0]
    gram = table @ table.T if is_wide else table.T @ table
    vectors = dsyevx(gram, range="I", il=len(gram) - count + 1, iu=len(gram))[1]
    return orthonormal((table.T @ vectors)[:, ::-1])[:, ::-1] if is_wide else vectors


def largest_singular_value(table: Floats) -> float:
    return float(np.linalg.norm(table @ leading_columns(table, 1)))


def shrink(table: Floats, threshold: float) -> tuple[Floats, Floats]:
    """Soft-threshold the table's singular values. Return the new table and its nonzero singular values."""
    if table.shape[1] > table.shape[0]:
        shrunk, values = shrink(table.T, threshold)
        return shrunk.T, values
    squares, vectors = np.linalg.eigh(table.T @ table)
    first = np.searchsorted(squares, threshold**2, "right")
    values, vectors = np.sqrt(squares[first:]), vectors[:, first:]
    scaled = vectors * (1 - threshold / values)
    is_low_rank = 2 * len(values) < len(squares)
    return (table @ scaled) @ vectors.T if is_low_rank else table @ (scaled @ vectors.T), values - threshold
