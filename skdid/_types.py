"""Type aliases shared by every layer."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

# The names document the dtype; NumPy's stubs cannot follow dtypes through arithmetic.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a dense or a SciPy sparse array

Column: TypeAlias = Hashable
Columns: TypeAlias = Sequence[Column] | Callable[[Any], Any] | Column | None
Slopes: TypeAlias = Mapping[Any, Columns] | None
