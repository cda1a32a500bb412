"""The one hook through which a fit on part of the units sees the rest.

Code calls :func:`merged` on every sum that runs over units. In memory that is the identity. On partitioned data the
same code runs on each partition and stops at the first sum whose total is unknown; a driver adds up the parts and
runs it again with one more total. So no branch that holds a call to ``merged`` may depend on unmerged values.
"""

import copy
import operator
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
_TOTALS: ContextVar[Iterator[Any] | None] = ContextVar("totals", default=None)


class Part(NamedTuple):
    """One partition's share of a total, and how two shares combine."""

    value: Any
    combine: Callable[[Any, Any], Any]


class _TotalUnknown(BaseException):
    """Unwinds a partition's run. No ``except Exception`` may catch it."""


def is_partitioned() -> bool:
    return _TOTALS.get() is not None


def merged(value: T, combine: Callable[[Any, Any], Any] = operator.add) -> T:
    """Combine ``value`` over all partitions."""
    totals = _TOTALS.get()
    if totals is None:
        return value
    for total in totals:
        return copy.deepcopy(total)  # callers may work in place, and every run must see the same totals
    raise _TotalUnknown(Part(value, combine))


def add_each(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def replay(job: Callable[[], T], totals: Sequence[Any]) -> T | Part:
    """Run ``job`` with the totals known so far; return its result, or its part of the next total."""
    token = _TOTALS.set(iter(totals))
    try:
        return job()
    except _TotalUnknown as stop:
        return stop.args[0]
    finally:
        _TOTALS.reset(token)
