"""Type aliases, and records that add up across blocks of rows."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger]
Bools: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Floats | sparse.sparray
Scalar = TypeVar("Scalar", bound=np.generic)

Column: TypeAlias = Hashable
Selector: TypeAlias = Callable[..., Sequence[Column]]
Columns: TypeAlias = Sequence[Column] | Selector | Column | None
Cluster: TypeAlias = Column | Sequence[Column]
"""A column, or two for two-way clustering."""
Effect: TypeAlias = Column | Sequence[Column]
"""A fixed effect: a column, or the columns of an interaction."""
FixedEffects: TypeAlias = Sequence[Effect] | Column | None
Slopes: TypeAlias = Mapping[Column, Columns] | None
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Addable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


Sum = TypeVar("Sum", bound=Addable)
"""A record of sums that can be added across blocks of whole units."""


class Additive:
    """A dataclass of sums over a block of rows. Two blocks' records add up field by field, unless a field is None."""

    def __add__(self, other: Self) -> Self:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return type(self)(*(None if mine is None or theirs is None else mine + theirs for mine, theirs in pairs))
