"""Which cells of a table its observed ones determine, when each row and each column has some free parameters."""

from collections.abc import Iterator

import numpy as np

from skdid._types import Bools


def linked_columns(observed: Bools, need: int) -> Iterator[Bools]:
    """Sets of columns that the observed cells tie together, with ``need`` parameters in each row and column.

    A complete square of that size fixes its own rows and columns. So is any row that has ``need`` cells in fixed
    columns, and any column that has as many in fixed rows. With ``need=1`` these sets are the connected components;
    beyond that the condition is sufficient, and only contrived patterns are determined without meeting it.
    """
    counts = observed.sum(axis=0)
    untried = counts >= need
    if np.count_nonzero(untried) < need:
        return
    if np.count_nonzero(observed.sum(axis=1) == np.count_nonzero(counts)) >= need:
        yield untried
        return
    cells = observed.astype(np.float32)
    while untried.any():
        first = int(np.argmax(counts * untried))
        untried[first] = False
        if (columns := _complete_square(cells, first, need)) is None:
            continue
        while not np.array_equal(grown := (cells @ columns >= need) @ cells >= need, columns):
            columns = grown
        untried &= ~columns
        yield columns


def _complete_square(cells: np.ndarray, first: int, need: int) -> Bools | None:
    """``need`` columns, ``first`` among them, in all of which as many rows are observed; found greedily."""
    columns, rows = np.arange(cells.shape[1]) == first, cells[:, first]
    for _ in range(need - 1):
        best = np.argmax(np.where(columns, -1, rows @ cells))
        columns[best], rows = True, rows * cells[:, best]
    return columns if rows.sum() >= need else None
