"""Labels as integer codes, their interactions, and the intersections of two clusterings."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice

import numpy as np
import pandas as pd

from skdid._codes import FEW_CODES, code_type, count_codes, look_up, narrow, nests, pair_codes, wide
from skdid._threads import each_chunk, lanes, run
from skdid._types import Bools, Ints
from skdid.exceptions import InputError


@dataclass(frozen=True)
class Factor:
    """Row ``i`` has the label ``labels[codes[i]]``. One spare code, ``len(labels)``, means that it has none.

    The codes may be as narrow as one byte, so do no arithmetic on them: see ``skdid._codes``.
    """

    codes: Ints
    labels: pd.Index

    @property
    def size(self) -> int:
        """The number of codes, the spare one included."""
        return len(self.labels) + 1

    @property
    def missing(self) -> Bools:
        return self.codes == len(self.labels)

    def seen(self, rows: Bools | slice = slice(None)) -> Bools:
        """Which labels occur in ``rows``."""
        return _occurring(self.codes, self.size, rows)[:-1]

    def labels_in(self, rows: Bools) -> pd.Index:
        return self.labels[self.seen(rows)]

    def renumber(self, new_codes: Ints, labels: pd.Index) -> "Factor":
        """Send each old label to a new one; -1 sends it to the spare code."""
        if len(labels) == len(new_codes) and np.array_equal(new_codes, np.arange(len(labels))):
            return Factor(self.codes, labels)
        lookup = np.append(np.where(new_codes < 0, len(labels), new_codes), len(labels))
        return Factor(look_up(narrow(lookup, len(labels) + 1), self.codes), labels)

    def paired_with(self, other: "Factor") -> Ints:
        """A full-width integer code for each row's pair of levels, below ``self.size * other.size``."""
        return pair_codes(self.codes, other.codes, other.size)

    def take(self, rows: Ints) -> "Factor":
        return Factor(self.codes[rows], self.labels)

    def only(self, rows: Bools) -> "Factor":
        """Give all rows outside ``rows`` the spare code, and drop the labels that no longer occur."""
        masked = Factor(np.where(rows, self.codes, code_type(self.size).type(len(self.labels))), self.labels)
        return masked.keep(masked.seen())

    def keep(self, kept: Bools) -> "Factor":
        return self if kept.all() else self.renumber(np.where(kept, np.cumsum(kept) - 1, -1), self.labels[kept])

    def recode(self, labels: pd.Index) -> "Factor":
        """Code the same rows against ``labels``. A label that is not among them gets the spare code."""
        return self if labels is self.labels else self.renumber(labels.get_indexer(self.labels), labels)

    def order(self) -> Ints:
        """The codes in the order of their labels."""
        return label_order(self.labels)

    def sorted(self) -> "Factor":
        if self.labels.is_monotonic_increasing:
            return self
        order = self.order()
        return self.renumber(np.argsort(order), self.labels[order])

    def values(self) -> pd.Index:
        """Each row's label, in a type that can hold a missing one."""
        return pd.Index(pd.Series(self.labels).reindex(range(self.size))).take(self.codes)


def _occurring(codes: Ints, size: int, rows: Bools | slice = slice(None)) -> Bools:
    if isinstance(rows, slice) and size <= FEW_CODES:
        return count_codes(codes[rows], size) > 0
    seen, codes = np.zeros(size, dtype=bool), codes[rows] if isinstance(rows, slice) else codes

    def mark(chunk: slice) -> None:
        # Threads need no lock here, because they all write the same value.
        seen[wide(codes[chunk] if isinstance(rows, slice) else codes[chunk][rows[chunk]])] = True

    each_chunk(mark, len(codes))
    return seen


def label_order(labels: pd.Index) -> Ints:
    """Positions that sort the labels; by their text, if they are of types that do not compare."""
    if isinstance(labels, pd.MultiIndex):
        parts = [factorize(labels.get_level_values(level)).sorted().codes for level in range(labels.nlevels)]
        return np.lexsort(parts[::-1])
    try:
        return labels.argsort()
    except TypeError:
        return labels.map(str).argsort()


def in_order(labels: pd.Index) -> pd.Index:
    is_sorted = not isinstance(labels, pd.MultiIndex) and labels.is_monotonic_increasing
    return labels if is_sorted else labels[label_order(labels)]


def plain(labels: pd.Index) -> pd.Index:
    return pd.Index(list(labels)) if isinstance(labels, pd.CategoricalIndex) else labels


def union(first: pd.Index, second: pd.Index) -> pd.Index:
    if not len(first) or not len(second):
        return first if len(first) else second
    if not isinstance(first, pd.MultiIndex):
        return first.append(second).unique()
    # Append level by level, so that a categorical level keeps its order.
    levels = [first.get_level_values(k).append(second.get_level_values(k)) for k in range(first.nlevels)]
    return pd.MultiIndex.from_arrays(levels).unique()


def factorize(values: pd.Series | pd.Index | np.ndarray) -> Factor:
    """Code a column. Missing values and blank text get the spare code, and unused categories are dropped."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        inner = factorize(np.asarray(pd.Categorical(values).codes))
        inner = inner.keep(inner.labels >= 0)
        factor = Factor(inner.codes, pd.CategoricalIndex(pd.Categorical.from_codes(inner.labels, dtype=dtype)))
    elif isinstance(dtype, np.dtype) and dtype.kind == "i" and (counted := _count_integers(np.asarray(values))):
        return counted
    else:
        # Integer arrays are skdid's own narrow codes. Widen them, since arithmetic on the labels could overflow.
        codes, uniques = _hash(wide(values) if isinstance(values, np.ndarray) and dtype.kind == "i" else values)
        if len(codes) and codes.min() < 0:
            codes[codes < 0] = len(uniques)
        factor = Factor(narrow(codes, len(uniques) + 1), pd.Index(uniques, tupleize_cols=False))
    labels = factor.labels.astype(dtype.categories.dtype) if isinstance(dtype, pd.CategoricalDtype) else factor.labels
    if labels.dtype.kind == "f":
        return factor.keep(~np.isnan(labels.to_numpy(dtype=float)))  # Arrow keeps NaN apart from null.
    return factor.keep(np.asarray(labels != "", dtype=bool)) if labels.dtype.kind in "OU" else factor


def _hash(values: pd.Series | pd.Index | np.ndarray) -> tuple[Ints, pd.Index | np.ndarray]:
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        if not (culprits := list(islice(filterfalse(pd.api.types.is_hashable, values), 1))):
            raise
        name = None if isinstance(values, np.ndarray) else values.name
        raise InputError(
            f"{'A column' if name is None else f'The column {name!r}'} has cells that hold a "
            f"{type(culprits[0]).__name__}, such as {str(culprits[0])[:60]}. Give each cell one value: .str[0] takes "
            "the first of a list, and .astype(str) makes the whole a label."
        ) from error
    return codes, uniques


def _count_integers(values: Ints) -> Factor | None:
    """Code integers by counting, which avoids hashing. None if their range is too large."""
    if not len(values):
        return None
    lows, highs = zip(*run(lambda lane: (values[lane].min(), values[lane].max()), lanes(len(values))), strict=True)
    low, high = int(min(lows)), int(max(highs))
    if high - low > 4 * len(values) + 10_000:
        return None
    seen, offsets = np.zeros(high - low + 1, dtype=bool), values
    # Ids that count from 0 and need a wide type anyway, as unit ids often do, are used without a copy.
    if low or code_type(high + 2).itemsize < 4 or not values.flags.c_contiguous or values.dtype != np.intp:
        offsets = _less(values, low, code_type(len(seen) + 1))
    # A sample usually finds every period: the first rows if sorted by unit, evenly spaced rows otherwise.
    seen[offsets[:997]] = seen[offsets[:: 1 + len(offsets) // 997]] = True
    if not seen.all():
        seen = _occurring(offsets, len(seen))
    labels = np.flatnonzero(seen) + low
    codes = offsets if seen.all() else look_up(narrow(np.cumsum(seen) - 1, len(labels) + 1), offsets)
    return Factor(codes, pd.Index(labels, copy=False))


def _less(values: Ints, low: int, dtype: np.dtype[np.signedinteger]) -> Ints:
    """``values - low`` in a type that holds it, without a wide copy."""
    less = np.empty(len(values), dtype)
    each_chunk(lambda rows: np.subtract(values[rows], low, less[rows], dtype=np.intp, casting="unsafe"), len(values))
    return less


def interact(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, sorted, under a ``MultiIndex``. A row that lacks any part gets the spare code."""
    if len(factors) == 1:
        return factors[0]
    codes, parts = factors[0].codes, [np.arange(factors[0].size)]
    for factor in factors[1:]:
        joint = factorize(pair_codes(codes, factor.codes, factor.size)).sorted()
        earlier, last = np.divmod(joint.labels.to_numpy(), factor.size)
        codes, parts = joint.codes, [*(part[earlier] for part in parts), last]
    complete = np.all([part < len(factor.labels) for part, factor in zip(parts, factors, strict=True)], axis=0)
    labels = pd.MultiIndex(
        [factor.labels for factor in factors], [part[complete] for part in parts], verify_integrity=False
    )
    return Factor(codes, pd.RangeIndex(len(complete))).renumber(np.where(complete, np.cumsum(complete) - 1, -1), labels)


@dataclass(frozen=True)
class Crossed(Factor):
    """The intersections (cells) of two clusterings. Sums by cell add up to the sums by either clustering."""

    of_cells: tuple[Factor, Factor]
    """For each of the two clusterings, the cluster of every cell, including the spare cell."""

    @classmethod
    def of(cls, first: Factor, second: Factor, used: Bools) -> "Crossed":
        cells = factorize(first.paired_with(second))
        cells = cells.keep(cells.seen(used))
        keys = np.append(cells.labels, first.size * second.size - 1)
        of_cells = Factor(keys // second.size, first.labels), Factor(keys % second.size, second.labels)
        return cls(cells.codes, pd.RangeIndex(len(cells.labels)), of_cells)

    def take(self, rows: Ints) -> "Crossed":
        return Crossed(self.codes[rows], self.labels, self.of_cells)


def ways_of(clusters: Factor) -> list[Factor]:
    """Each row's cluster, in each of the one or two clusterings."""
    return [way.take(clusters.codes) for way in clusters.of_cells] if isinstance(clusters, Crossed) else [clusters]


def main_way(ways: list[Factor], unit: Factor, used: Bools) -> Factor:
    """The one clustering that folds and checks use: the first in which units nest, or else the first."""

    def holds_whole_units(way: Factor) -> bool:
        return nests(unit.codes[used], unit.size, way.codes[used])

    return ways[0] if len(ways) == 1 else next(filter(holds_whole_units, ways), ways[0])
