"""Arithmetic on rows, a chunk at a time.

On millions of rows, filling a new array costs as much as the arithmetic. A chunk stays in the processor's cache.
"""

import operator
from collections.abc import Callable
from typing import TypeAlias, overload

import numpy as np

from skdid._threads import each_chunk
from skdid._types import Floats


class Stream:
    """A number for each row, computed when a slice of rows is asked for."""

    __array_ufunc__ = None  # so that an array on the left defers to the operators below

    def __init__(self, n_rows: int, compute: Callable[[slice], Floats]) -> None:
        self._n_rows, self._compute = n_rows, compute

    def __len__(self) -> int:
        return self._n_rows

    def __getitem__(self, rows: slice) -> Floats:
        return self._compute(rows)

    def __add__(self, other: "Values") -> "Stream":
        return _combine(operator.add, self, other)

    def __mul__(self, other: "Values | None") -> "Stream":
        return self if other is None else _combine(operator.mul, self, other)

    def __rsub__(self, other: "Values") -> "Stream":
        return _combine(operator.sub, other, self)

    def array(self, out: Floats | None = None) -> Floats:
        values = np.empty(len(self)) if out is None else out
        each_chunk(lambda rows: np.copyto(values[rows], self[rows]), len(self))
        return values

    def subtract_from(self, values: Floats) -> None:
        each_chunk(lambda rows: np.subtract(values[rows], self[rows], out=values[rows]), len(self))


Values: TypeAlias = Floats | Stream


def _combine(operation: Callable[[Floats, Floats], Floats], first: Values, second: Values) -> Stream:
    return Stream(len(first), lambda rows: operation(first[rows], second[rows]))


@overload
def times(first: Values, second: Values | None) -> Values: ...
@overload
def times(first: None, second: Values) -> Values: ...
@overload
def times(first: None, second: None) -> None: ...
@overload
def times(first: Values | None, second: Values | None) -> Values | None: ...
def times(first: Values | None, second: Values | None) -> Values | None:
    """A product in which None stands for ones."""
    if first is None or second is None:
        return second if first is None else first
    return _combine(operator.mul, first, second)
