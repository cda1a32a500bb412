"""Compressing rows that are identical, or that fall in few cells (combinations of the levels of all factors).

Least squares and cluster scores depend on a cell's rows only through their weight, mean and covariance, and within a
cell every column of the design is linear in the numeric variables. So a few points can stand in for its rows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skdid._codes import narrow, pair_codes
from skdid._linear.basis import Basis, Coefficients, Design, MixedRows
from skdid._linear.columns import CodedColumns, evaluate
from skdid._linear.least_squares import LeastSquares, least_squares
from skdid._threads import chunks
from skdid._types import Floats, Ints

ROWS_PER_POINT = 8
"""Compression gains nothing with fewer rows than this per cell and variable."""
_SLAB = 1_024
_ROWS_PER_SET = 3
"""Pooling identical rows gains little with fewer rows than this in the average set."""
_SAMPLE = 4_096


class Grouping(NamedTuple):
    codes: Ints
    size: int


def variables_of(design: Design) -> dict[int, Floats]:
    """The numeric columns, each once, however many factors have slopes on it."""
    return {id(x): x for x in (*design.covariates, *(x for factor in design.factors for x in factor.slopes))}


def at_values(design: Design, rows: Ints, variables: dict[int, Floats]) -> Design:
    """A design with the factor levels of ``rows``, and with ``variables`` in place of its numeric columns."""
    factors = [
        replace(b, codes=b.codes[rows], slopes=tuple(variables[id(x)] for x in b.slopes)) for b in design.factors
    ]
    return Design(factors, [variables[id(x)] for x in design.covariates])


def few_cells(design: Design, *more: Grouping) -> Grouping | None:
    """The cells of the design's factors and any ``more``, if they are few enough to be worth compressing."""
    groupings = [*(Grouping(factor.codes, factor.size) for factor in design.factors), *more]
    most = design.n_rows / (ROWS_PER_POINT * (len(variables_of(design)) + 1))
    if not design.n_rows or max(grouping.size for grouping in groupings) > most + 1:
        return None
    cells = Grouping(np.zeros(design.n_rows, dtype=np.intp), 1)
    for codes, size in groupings:
        if cells.size * size > 4 * design.n_rows:
            return None
        cells = _split(cells, Grouping(codes, size))
    return cells if cells.size <= most else None


def _slabs(cells: Grouping, weights: Floats) -> tuple[Ints, Floats]:
    """Tables of the rows of positive weight and of their weights, in which each line holds rows of one cell."""
    rows = np.flatnonzero(weights > 0)
    codes = narrow(cells.codes[rows], cells.size)  # NumPy sorts short integers in linear time.
    counts = np.bincount(codes)
    # At exactly the mean count, half of the cells would spill into a second line that is nearly all padding.
    mean = len(rows) / max(1, int(np.count_nonzero(counts)))
    lengths = [min(_SLAB, int(mean * slack) + 1) for slack in (1, 1.125, 1.25, 1.5)]
    length = min(lengths, key=lambda length: length * (-(-counts // length)).sum())
    ends, lines = np.cumsum(counts), -(-counts // length)
    cell = np.repeat(np.arange(len(counts)), lines)
    line_in_cell = np.arange(len(cell)) - (np.cumsum(lines) - lines)[cell]
    positions, end = ((ends - counts)[cell] + length * line_in_cell)[:, None] + np.arange(length), ends[cell, None]
    # A short line is filled up with copies of its last row, at weight zero.
    table = rows[np.argsort(codes, kind="stable")][np.minimum(positions, end - 1)]
    return table, weights[table] * (positions < end)


def _moments(slabs: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The means of the variables in each line of their ``slabs``, and a root of their covariance."""
    anchors = slabs[:, :, :1]  # Subtracting one of the cell's own values is exact.
    centred = slabs - anchors
    offsets = np.einsum("vlr,lr->vl", centred, shares)[:, :, None]
    centred -= offsets
    centred *= np.sqrt(shares)
    # Use QR, since a covariance matrix would square the condition number of, say, a cubic in the year of birth.
    return (anchors + offsets).transpose(1, 2, 0), np.asarray(np.linalg.qr(centred.transpose(1, 2, 0), mode="r"))


def compress(design: Design, y: Floats, weights: Floats, cells: Grouping) -> tuple[Design, Floats, Floats, Ints]:
    """Replace each cell by points with its moments. Return their design, outcome, weights and a row of their cell."""
    variables = {id(y): y} | variables_of(design)
    table, shares = _slabs(cells, weights)
    weight_sum, count = shares.sum(axis=1), 2 * min(len(variables), table.shape[1])
    slabs, points = np.empty((len(variables), *table.shape)), np.empty((len(table), count, len(variables)))
    for values, slab in zip(variables.values(), slabs, strict=True):
        values.take(table, out=slab, mode="clip")  # One variable at a time stays in cache; "clip" needs no buffer.
    for lines in chunks(*table.shape):
        means, root = _moments(slabs[:, lines], shares[lines] / weight_sum[lines, None])
        points[lines] = means + np.concatenate([root, -root], axis=1) * np.sqrt(count / 2)
    new = {key: points[:, :, position].ravel() for position, key in enumerate(variables)}
    rows = table[:, 0].repeat(count)
    return at_values(design, rows, new), new[id(y)], weight_sum.repeat(count) / count, rows


def _mix(basis: Basis, design: Design, weights: Floats, cells: Grouping) -> MixedRows:
    """Write each row as a linear combination of one row of its cell and that row shifted along each variable."""
    variables, fitted = variables_of(design), np.flatnonzero(weights > 0)
    member, count = np.empty(cells.size, dtype=np.intp), len(variables) + 1
    member[cells.codes] = np.arange(design.n_rows)
    member[cells.codes[fitted]] = fitted
    shares, corners = np.empty((count, design.n_rows)), {}
    shares[0] = 1.0
    for position, (key, values) in enumerate(variables.items(), 1):
        share = (values - evaluate([CodedColumns(*cells)], values[member], len(values))).array(out=shares[position])
        step = max(share.max(), -share.min())
        share /= step or 1.0
        shares[0] -= share
        corners[key] = (values[member] + step * (np.arange(count) == position)[:, None]).ravel()
    points = basis.expand(at_values(design, np.tile(member, count), corners))
    # A combination of identified points is identified, so only the other cells' rows need checking one by one.
    reason_codes = np.zeros(design.n_rows, dtype=np.int8)
    doubtful = np.flatnonzero(points.reason_codes.reshape(count, -1).max(axis=0)[cells.codes] * (weights == 0))
    reason_codes[doubtful] = basis.expand(design.take(doubtful)).reason_codes
    return MixedRows([CodedColumns(*cells, share) for share in shares], points, reason_codes)


def fit_by_cell(
    design: Design, y: Floats, weights: Floats, absorb: int | None, cells: Grouping
) -> tuple[LeastSquares, Coefficients, MixedRows]:
    """Fit the compressed points. Return the fit, its coefficients, and the rows as combinations of points."""
    points, outcome, weight_sum, _ = compress(design, y, weights, cells)
    fit = least_squares(points, weight_sum, absorb)
    coefficients = fit.coefficients(outcome)
    return fit, coefficients, _mix(fit.basis, design, weights, cells)


def identical_rows(groupings: Sequence[Grouping], variables: Sequence[Floats] = ()) -> Grouping | None:
    """The sets of rows that agree in every grouping and variable, if they are few enough to be worth pooling."""
    n_rows = len(groupings[0].codes)
    most = n_rows // _ROWS_PER_SET
    sets = Grouping(np.zeros(n_rows, dtype=np.intp), 1)
    for grouping in groupings:
        sets = _split(sets, grouping)
        if sets.size > most:
            return None
    for values in variables:
        if (values[one_of_each(sets)][sets.codes] == values).all():
            continue
        sample = values[:: n_rows // _SAMPLE + 1]
        if len(np.unique(sample)) == len(sample):  # A continuous variable is not worth sorting.
            return None
        distinct = np.unique(values)
        sets = _split(sets, Grouping(np.searchsorted(distinct, values), len(distinct)))
        if sets.size > most:
            return None
    return sets


def identical_in(design: Design) -> Grouping | None:
    """The sets of rows that a design cannot tell apart."""
    groupings = [Grouping(factor.codes, factor.size) for factor in design.factors]
    return identical_rows(groupings, [*variables_of(design).values()])


def one_of_each(sets: Grouping) -> Ints:
    rows = np.empty(sets.size, dtype=np.intp)
    rows[sets.codes] = np.arange(len(sets.codes))
    return rows


def _split(sets: Grouping, by: Grouping) -> Grouping:
    joint = pair_codes(sets.codes, by.codes, by.size)
    if sets.size * by.size > 4 * len(joint):
        distinct, codes = np.unique(joint, return_inverse=True)
        return Grouping(codes, len(distinct))
    seen = np.zeros(sets.size * by.size, dtype=bool)
    seen[joint] = True
    return Grouping(joint if seen.all() else (np.cumsum(seen) - 1).take(joint), int(seen.sum()))
