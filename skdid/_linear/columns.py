"""Sparse design columns ``F`` kept as integer codes, and their products. No dummy matrix is ever built."""

import operator
from collections.abc import Callable, Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple, TypeAlias, overload

import numpy as np
from scipy import sparse

from skdid._codes import pair_codes, wide
from skdid._threads import CHUNK, chunks, each_chunk, lanes, run, threads_for
from skdid._types import Bools, Floats, Ints, Matrix

DENSE_PER_ROW = 3
_SMALL = 2**14
_NARROW = 64
"""A table up to this wide is stored by column, so that arithmetic on it runs along the long side."""


class Stream:
    """A number for each row, computed a chunk at a time.

    On millions of rows, filling a new array costs as much as the arithmetic. A chunk stays in the processor's cache.
    """

    __array_ufunc__ = None  # This makes an array on the left defer to the operators below.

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


class CodedColumns(NamedTuple):
    """``size`` columns: row ``i`` holds ``values[i]`` (or 1) in column ``codes[i]`` (or in the only one)."""

    codes: Ints | None
    size: int
    values: Floats | None = None

    def sums(self, weights: Values) -> Floats:
        """``F' weights``."""
        return sums([self], weights)


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def triangle(*parts: Floats) -> Floats:
    """The triangular QR factor of the stacked ``parts``, which has the same cross-product."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def width(columns: Sequence[CodedColumns]) -> int:
    return sum(part.size for part in columns)


def sum_by(codes: Ints, values: Floats | Ints | Bools, size: int = 0) -> Floats:
    """The sum of ``values`` for each code, up to the largest or to ``size``."""
    return np.bincount(codes, values, size).astype(float, copy=False)


def inverse(values: Floats | Ints) -> Floats:
    """``1 / values``, and 0 for 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def mean_or_nan(total: Floats | Ints, weight_sum: Floats | Ints) -> Floats:
    """``total / weight_sum``, and NaN where there is no weight."""
    return np.where(weight_sum > 0, total * inverse(weight_sum), np.nan)


def group_means(groups: Ints, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and the total weight of each group that has any weight."""
    totals = sum_by(groups, weights)
    return sum_by(groups, weights * values)[totals > 0] / totals[totals > 0], totals[totals > 0]


def indicators(codes: Ints, size: int, values: Floats | None = None) -> sparse.csr_array:
    """Row ``i`` holds ``values[i]``, or 1, in column ``codes[i]``."""
    entries = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((entries, codes, np.arange(len(codes) + 1)), shape=(len(codes), size))


def effective_count(weights: Floats) -> float:
    """Kish's effective number of observations with these weights."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def scale_rows(matrix: Matrix, factors: Floats, *, overwrite: bool = False) -> Matrix:
    if not isinstance(matrix, np.ndarray):
        return sparse.diags_array(factors) @ matrix
    return np.multiply(matrix, factors[:, None], out=matrix if overwrite else None)


def sums(columns: Sequence[CodedColumns], weights: Values) -> Floats:
    """``F' weights``."""
    if not columns:
        return np.empty(0)
    totals = [table.ravel() for (table,) in _dense_tables(columns, [CodedColumns(None, 1)], weights, len(weights))]
    return totals[0] if len(totals) == 1 else np.concatenate(totals)


def join(parts: Sequence[Floats]) -> Floats:
    """Like ``np.concatenate``, but an empty list is allowed."""
    return np.concatenate([np.empty(0), *parts])


def evaluate(columns: Sequence[CodedColumns], coefficients: Floats, n_rows: int) -> Stream:
    """``F coefficients``."""
    edges = pairwise(accumulate((part.size for part in columns), initial=0))
    by_part = [np.ascontiguousarray(coefficients[start:stop]) for start, stop in edges]

    def compute(rows: slice) -> Floats:
        count, total = len(range(n_rows)[rows]), None
        for (codes, _, values), part_coefficients in zip(columns, by_part, strict=True):
            term = part_coefficients.repeat(count) if codes is None else part_coefficients.take(codes[rows])
            if values is not None:
                term *= values[rows]
            total = term if total is None else np.add(total, term, out=total)
        return np.zeros(count) if total is None else total

    return Stream(n_rows, compute)


def cross(left: Sequence[CodedColumns], right: Sequence[CodedColumns], weights: Values | None, n_rows: int) -> Matrix:
    """``L' diag(weights) R``: dense while that takes no more room than the rows do, else sparse."""
    shape = width(left), width(right)
    if not left or not right:
        return np.zeros(shape)
    if shape[0] < shape[1]:
        # Rows tend to be sorted by the larger factor, so with it on the left the table is filled in cache order.
        return cross(right, left, weights, n_rows).T
    if shape[0] * shape[1] <= DENSE_PER_ROW * (n_rows * max(len(left), len(right)) + 2**16):
        tables = _dense_tables(left, right, weights, n_rows)
        return tables[0][0] if len(left) == len(right) == 1 else np.block(tables)
    tables = [[_sparse_table(first, second, weights, n_rows) for second in right] for first in left]
    return tables[0][0] if len(left) == len(right) == 1 else sparse.block_array(tables, format="csr")


def _dense_tables(
    left: Sequence[CodedColumns], right: Sequence[CodedColumns], weights: Values | None, n_rows: int
) -> list[list[Floats]]:
    """The block of :func:`cross` for each pair of columns, in one pass over the rows.

    Each lane (one thread's run of rows) fills its own copy of a small table. A large table is shared, so lanes fill it
    in parallel only if the rows are sorted by its larger factor.
    """
    flats = [[np.zeros(first.size * second.size) for second in right] for first in left]
    parts = lanes(n_rows)
    if len(parts) == 1:
        _add_rows(flats, left, right, weights, parts[0])
    else:
        pairs = [(first, second) for first in left for second in right if first.size * second.size > _SMALL]
        larger = [max(pair, key=lambda part: part.size).codes for pair in pairs]
        factors = list({id(codes): codes for codes in larger if codes is not None}.values())
        parts = _between_runs(parts, factors[0]) if factors else parts
        together = threads_for(parts) > 1 and all(_are_apart(parts, codes) for codes in factors)

        def fill(lane: slice) -> list[list[Floats]]:
            of_lane = [[flat if len(flat) > _SMALL else np.zeros(len(flat)) for flat in row] for row in flats]
            _add_rows(of_lane, left, right, weights, lane)
            return of_lane

        for of_lane in run(fill, parts, together):
            for total, part in zip(chain(*flats), chain(*of_lane), strict=True):
                if part is not total:
                    total += part
    return [
        [
            flat.reshape(first.size, second.size, order="F" if second.size <= _NARROW else "C")
            for second, flat in zip(right, row_of_flats, strict=True)
        ]
        for first, row_of_flats in zip(left, flats, strict=True)
    ]


def _between_runs(parts: list[slice], codes: Ints) -> list[slice]:
    """Move the lanes' boundaries so that none cuts a run of equal codes."""
    starts = [lane.start + int(np.argmax(codes[lane][:CHUNK] != codes[lane.start - 1])) for lane in parts[1:]]
    return [slice(start, stop) for start, stop in pairwise([0, *starts, parts[-1].stop])]


def _are_apart(parts: list[slice], codes: Ints) -> bool:
    """Whether each lane's codes lie above those of the lane before."""
    lows, highs = np.array(run(lambda lane: (codes[lane].min(), codes[lane].max()), parts)).T
    return bool((highs[:-1] < lows[1:]).all())


def _add_rows(
    flats: list[list[Floats]],
    left: Sequence[CodedColumns],
    right: Sequence[CodedColumns],
    weights: Values | None,
    lane: slice,
) -> None:
    for rows in chunks(lane.stop, start=lane.start):
        chunk = None if weights is None else np.asarray(weights[rows], dtype=float)
        positions: dict[tuple[int, int], Ints | None] = {}  # A factor's intercepts and slopes share their codes.
        for first, row_of_flats in zip(left, flats, strict=True):
            scaled = _scaled(chunk, first, rows)
            for second, flat in zip(right, row_of_flats, strict=True):
                if (key := (id(first.codes), id(second.codes))) not in positions:
                    positions[key] = _positions(first, second, rows)
                values = _scaled(scaled, second, rows)
                if (position := positions[key]) is None:
                    flat += rows.stop - rows.start if values is None else values.sum()
                else:
                    np.add.at(flat, position, 1.0 if values is None else values)


def _scaled(chunk: Floats | None, part: CodedColumns, rows: slice) -> Floats | None:
    if part.values is None:
        return chunk
    return part.values[rows] if chunk is None else chunk * part.values[rows]


def _positions(first: CodedColumns, second: CodedColumns, rows: slice) -> Ints | None:
    """Each row's position in the flattened table of two columns; None if neither has codes."""
    fast, slow = (first, second) if second.size <= _NARROW else (second, first)
    if fast.codes is None or slow.codes is None:
        return next((wide(codes[rows]) for codes in (fast.codes, slow.codes) if codes is not None), None)
    return pair_codes(slow.codes[rows], fast.codes[rows], fast.size)


def _sparse_table(first: CodedColumns, second: CodedColumns, weights: Values | None, n_rows: int) -> Matrix:
    if first.codes is None or second.codes is None:
        return sparse.csr_array(_dense_tables([first], [second], weights, n_rows)[0][0])
    values = times(times(weights, first.values), second.values)
    entries = np.ones(n_rows) if values is None else values[:]
    # SciPy keeps the type of the indices, and products are faster with 32-bit ones.
    index = np.int32 if max(first.size, second.size, n_rows) < 2**31 else np.intp
    return sparse.csr_array(
        (entries, (first.codes.astype(index), second.codes.astype(index))), (first.size, second.size)
    )
