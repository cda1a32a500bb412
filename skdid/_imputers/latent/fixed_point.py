"""A descent method run to its fixed point, with Anderson's acceleration (Walker and Ni 2011)."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np
from scipy.linalg.lapack import dposv

from skdid._types import Floats

_ROUNDING = 1e-13
_MAX_MEMORY, _MIN_MEMORY, _MEMORY_ENTRIES = 20, 5, 10_000_000


class Step(Protocol):
    @property
    def point(self) -> Floats:
        """Where the step has led."""

    @property
    def loss(self) -> float:
        """The objective there."""


AnyStep = TypeVar("AnyStep", bound=Step)


def descend(step: Callable[[Floats], AnyStep], start: Floats) -> Iterator[tuple[AnyStep, float]]:
    """Steps without end, each with its length. ``step`` must never raise the loss, and then neither does this.

    Each step starts from the mix of the last few that would have moved least, were ``step`` linear. A mix that does
    harm is dropped, together with the memory that suggested it.
    """
    memory = int(np.clip(_MEMORY_ENTRIES // max(start.size, 1), _MIN_MEMORY, _MAX_MEMORY))
    last = step(start)
    move = (last.point - start).ravel()
    del start
    yield last, float(np.sqrt(move @ move))
    # Single precision halves the memory, and these only suggest where to look.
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
