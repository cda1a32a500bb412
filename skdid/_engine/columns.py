"""Sparse design columns kept as codes, and their products. No dummy matrix is ever built."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skdid._types import Floats, Ints, Matrix


class Family(NamedTuple):
    """``size`` columns: row ``i`` holds ``values[i]`` (or 1) in column ``codes[i]`` (or in the only one)."""

    codes: Ints | None
    size: int
    values: Floats | None = None

    def sums(self, weights: Floats) -> Floats:
        """``F' weights``."""
        if self.codes is None:
            return np.atleast_1d(weights.sum() if self.values is None else self.values @ weights)
        return np.bincount(self.codes, times(weights, self.values), self.size).astype(float, copy=False)

    def within(self, groups: "Family") -> "Family":
        """A copy of these columns for each group, ordered by group."""
        assert groups.codes is not None
        codes = groups.codes if self.codes is None else groups.codes * self.size + self.codes
        return Family(codes, groups.size * self.size, self.values)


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
    total, start = None, 0
    for codes, size, values in families:
        own = coefficients[start : start + size]
        part = np.full(n_rows, own[0]) if codes is None else own.take(codes, mode="wrap")
        if values is not None:
            part *= values
        total = part if total is None else np.add(total, part, out=total)
        start += size
    return np.zeros(n_rows) if total is None else total


def cross(left: Families, right: Families, weights: Floats | None, n_rows: int) -> Matrix:
    """``L' diag(weights) R``: dense while that takes no more room than the rows do, else sparse."""
    shape = width(left), width(right)
    if not left or not right:
        return np.zeros(shape)
    fits = shape[0] * shape[1] <= 3 * n_rows * max(len(left), len(right)) + 2**18
    joint: dict[tuple[int, int], Ints] = {}

    def product(first: Family, second: Family, scaled: Floats | None) -> Matrix:
        size = first.size, second.size
        if first.codes is None or second.codes is None:
            coded = second if first.codes is None else first
            values = times(scaled, second.values)
            table = Family(coded.codes, coded.size).sums(np.ones(n_rows) if values is None else values)
            return table.reshape(size) if fits else sparse.csr_array(table.reshape(size))
        values = times(scaled, second.values)
        if first.codes is second.codes and first.size == second.size:
            diagonal = np.bincount(first.codes, values, first.size).astype(float, copy=False)
            return np.diag(diagonal) if fits else sparse.diags_array(diagonal, format="csr")
        if not fits:
            return sparse.csr_array((np.ones(n_rows) if values is None else values, (first.codes, second.codes)), size)
        key = id(first.codes), id(second.codes)
        if key not in joint:
            joint[key] = first.codes * second.size
            joint[key] += second.codes
        return np.bincount(joint[key], values, size[0] * size[1]).astype(float, copy=False).reshape(size)

    blocks = []
    for first in left:
        scaled = times(weights, first.values)
        blocks.append([product(first, second, scaled) for second in right])
    if len(left) == len(right) == 1:
        return blocks[0][0]
    return np.block(blocks) if fits else sparse.block_array(blocks, format="csr")


def nests(inner: Ints, size: int, outer: Ints) -> bool:
    """Whether each of the ``size`` inner levels lies in one outer level."""
    if inner is outer:
        return True
    parent = np.zeros(size, dtype=outer.dtype)
    parent[inner] = outer
    return bool((parent[inner] == outer).all())
