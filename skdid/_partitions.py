"""The one hook through which a fit on part of the units sees the rest.

Code calls :func:`merged` on every sum that runs over units. In memory that is the identity. On partitioned data the
same code runs on each partition, in passes. A pass answers each call with its total where that is settled and with a
guess where it is not, and adds up the partitions' parts. A sum is settled once every guess before it has proved
exactly right; the later sums are the next pass's guesses. So a guess can save passes but never changes a result.

All partitions must make the same calls: no branch that holds one may depend on unmerged values.
"""

import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from copy import deepcopy
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

T = TypeVar("T")
Combine = Callable[[Any, Any], Any]
_ANSWER: ContextVar[Callable[[Any, Combine], Any] | None] = ContextVar("answer", default=None)


class Part(NamedTuple):
    """Some partitions' share of a total, and how two shares combine."""

    value: Any
    combine: Combine


class TotalUnknown(BaseException):
    """A replay needs one more total. No ``except Exception`` may catch it."""


def is_partitioned() -> bool:
    return _ANSWER.get() is not None


def merged(value: T, combine: Combine = operator.add) -> T:
    """Combine ``value`` over all partitions."""
    answer = _ANSWER.get()
    # Callers may work in place, and every run must see the same totals.
    return value if answer is None else deepcopy(answer(value, combine))


def add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def _run(job: Callable[[], T], totals: Sequence[Any], beyond: Callable[[Any, Combine], Any]) -> T:
    known = iter(totals)

    def answer(value: Any, combine: Combine) -> Any:
        for total in known:
            return total
        return beyond(value, combine)

    token = _ANSWER.set(answer)
    try:
        return job()
    finally:
        _ANSWER.reset(token)


def replay(job: Callable[[], T], totals: Sequence[Any]) -> T:
    """Run ``job`` on settled totals alone."""

    def stop(value: Any, combine: Combine) -> Any:
        raise TotalUnknown

    return _run(job, totals, stop)


def explore(job: Callable[[], Any], totals: Sequence[Any], guesses: Sequence[Any]) -> list[Part]:
    """One partition's parts of the unsettled totals. Where the guesses run out, its own part is the guess."""
    parts: list[Part] = []
    guessed = iter(guesses)

    def guess(value: Any, combine: Combine) -> Any:
        parts.append(Part(deepcopy(value), combine))
        return next(chain(guessed, [value]))

    try:
        with np.errstate(all="ignore"):
            _run(job, totals, guess)
    except Exception:
        # A wrong guess may cause any error. A real one comes back when the totals before it are settled.
        if not parts:
            raise
    return parts


def add_parts(first: list[Part], second: list[Part]) -> list[Part]:
    """Combine two results of :func:`explore`, as far as they fit together."""
    added: list[Part] = []
    try:
        with np.errstate(all="ignore"):
            for (mine, combine), (theirs, _) in zip(first, second, strict=False):
                added.append(Part(combine(mine, theirs), combine))
    except Exception:
        if not added:
            raise
    return added


def settle(guesses: Sequence[Any], parts: list[Part]) -> tuple[list[Any], list[Any]]:
    """Split a pass's sums into those that rest on right guesses only, and the next guesses."""
    sums, right = [part.value for part in parts], 0
    while right < min(len(guesses), len(sums)) and _same(guesses[right], sums[right]):
        right += 1
    return sums[: right + 1], sums[right + 1 :]


def _same(first: Any, second: Any) -> bool:
    if type(first) is not type(second) or getattr(first, "dtype", None) != getattr(second, "dtype", None):
        return False
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if sparse.issparse(first):
        return first.shape == second.shape and not (first != second).nnz
    if isinstance(first, np.ndarray | np.generic):
        return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
    return bool(first.equals(second) if hasattr(first, "equals") else first == second)
