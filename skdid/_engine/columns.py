"""Sparse design columns kept as codes, and their products. No dummy matrix is ever built."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdid._types import Floats, Ints, Matrix

DENSE_PER_ROW = 3
CHUNK = 2**15
"""Rows handled at once where a temporary array would otherwise leave the cache."""


class Family(NamedTuple):
    """``size`` columns: row ``i`` holds ``values[i]`` (or 1) in column ``codes[i]`` (or in the only one)."""

    codes: Ints | None
    size: int
    values: Floats | None = None

    def sums(self, weights: Floats) -> Floats:
        """``F' weights``."""
        weights = np.asarray(weights, dtype=float)
        if self.codes is None:
            return np.atleast_1d(weights.sum() if self.values is None else self.values @ weights)
        total = np.zeros(self.size)
        for start in range(0, len(weights), CHUNK):
            rows = slice(start, start + CHUNK)
            np.add.at(
                total, self.codes[rows], weights[rows] if self.values is None else weights[rows] * self.values[rows]
            )
        return total


Families = Sequence[Family]


def times(first: Floats | None, second: Floats | None) -> Any:
    """A product in which None stands for ones."""
    return second if first is None else first if second is None else first * second


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def triangle(*parts: Floats) -> Any:
    """A triangular matrix with the cross-product of the stacked ``parts``."""
    return np.linalg.qr(np.vstack(parts), mode="r")


def width(families: Families) -> int:
    return sum(family.size for family in families)


def inverse(values: Floats) -> Floats:
    """``1 / values``, and 0 for 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def scale_rows(matrix: Matrix, factors: Floats) -> Matrix:
    return sparse.diags_array(factors) @ matrix if sparse.issparse(matrix) else matrix * factors[:, None]


def sums(families: Families, weights: Floats) -> Floats:
    return np.concatenate([np.empty(0), *(family.sums(weights) for family in families)])


def evaluate(families: Families, coefficients: Floats, n_rows: int) -> Floats:
    """``F coefficients``."""
    if len(families) == 1 and families[0].codes is not None and families[0].values is None:
        return coefficients.take(families[0].codes, mode="wrap")
    total = np.zeros(n_rows)
    by_family = np.split(coefficients, np.cumsum([family.size for family in families])[:-1]) if families else []
    for start in range(0, n_rows, CHUNK):
        rows = slice(start, start + CHUNK)
        for (codes, _, values), own in zip(families, by_family, strict=True):
            part = own if codes is None else own.take(codes[rows], mode="wrap")
            total[rows] += part if values is None else part * values[rows]
    return total


def cross(left: Families, right: Families, weights: Floats | None, n_rows: int) -> Matrix:
    """``L' diag(weights) R``: dense while that takes no more room than the rows do, else sparse."""
    shape = width(left), width(right)
    if not left or not right:
        return np.zeros(shape)
    if shape[0] < shape[1]:
        # Rows tend to be sorted by the larger factor, and then fill a table in its order from cache.
        return cross(right, left, weights, n_rows).T
    is_dense = shape[0] * shape[1] <= DENSE_PER_ROW * (n_rows * max(len(left), len(right)) + 2**16)
    blocks = []
    for first in left:
        scaled = times(weights, first.values)
        blocks.append([_table(first, second, times(scaled, second.values), n_rows, is_dense) for second in right])
    if len(left) == len(right) == 1:
        return blocks[0][0]
    return np.block(blocks) if is_dense else sparse.block_array(blocks, format="csr")


def _table(first: Family, second: Family, values: Floats | None, n_rows: int, is_dense: bool) -> Matrix:
    """Sum ``values`` by the codes of two families."""
    shape = first.size, second.size
    if first.codes is None or second.codes is None:
        coded = second if first.codes is None else first
        table = Family(coded.codes, coded.size).sums(np.ones(n_rows) if values is None else values).reshape(shape)
        return table if is_dense else sparse.csr_array(table)
    if not is_dense:
        return sparse.csr_array((np.ones(n_rows) if values is None else values, (first.codes, second.codes)), shape)
    flat = np.zeros(first.size * second.size)
    for start in range(0, n_rows, CHUNK):
        rows = slice(start, start + CHUNK)
        joint = first.codes[rows] * second.size
        joint += second.codes[rows]
        np.add.at(flat, joint, 1.0 if values is None else values[rows])
    return flat.reshape(shape)


def nests(inner: Ints, size: int, outer: Ints) -> bool:
    """Whether each of the ``size`` inner levels lies in one outer level."""
    if inner is outer:
        return True
    parent = np.zeros(size, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())
