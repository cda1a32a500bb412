"""Many rows in few cells: replace each cell by a few points with its weight, mean and covariance.

Least squares and cluster scores depend on a cell's rows only through those moments, so nothing changes but the time.
"""

from dataclasses import replace

import numpy as np

from skdid._engine.basis import Design
from skdid._engine.columns import inverse
from skdid._types import Floats, Ints


def compress(
    design: Design, y: Floats, weights: Floats, cells: Ints, n_cells: int
) -> tuple[Design, Floats, Floats, Ints]:
    """The design, outcome and weights of the points, and a row from each one's cell.

    All factors must be constant within ``cells``. If little would be saved, the rows come back as they are.
    """
    columns = {id(x): x for x in (y, *design.covariates, *(x for block in design.blocks for x in block.slopes))}
    width = len(columns)
    if 8 * width * n_cells > len(y):
        return design, y, weights, np.arange(len(y))
    mass, member = np.bincount(cells, weights, n_cells), np.zeros(n_cells, dtype=np.intp)
    member[cells[weights > 0]] = np.flatnonzero(weights)
    per_mass, means, centred = inverse(mass), [], []
    for values in columns.values():
        shifted = values - values[member][cells]
        offset = np.bincount(cells, weights * shifted, n_cells) * per_mass
        means.append(values[member] + offset)
        centred.append(np.subtract(shifted, offset[cells], out=shifted))
    covariance = np.zeros((n_cells, width, width))
    for row, values in enumerate(centred):
        weighted = weights * values
        for column in range(row + 1):
            covariance[:, row, column] = np.bincount(cells, weighted * centred[column], n_cells) * per_mass
    spread = np.sqrt(np.einsum("cjj->cj", covariance))
    variances, axes = np.linalg.eigh(covariance * inverse(spread)[:, :, None] * inverse(spread)[:, None, :])
    rounding = 1e-13 + 4e-16 * np.bincount(cells, minlength=n_cells)[:, None]
    arms = spread[:, :, None] * axes * np.sqrt(width * np.where(variances > rounding, variances, 0))[:, None, :]
    points = (np.array(means).T[:, :, None] + np.concatenate([arms, -arms], axis=2))[mass > 0]
    new = {key: points[:, place].ravel() for place, key in enumerate(columns)}
    rows = member[mass > 0].repeat(2 * width)
    blocks = [replace(b, codes=b.codes[rows], slopes=tuple(new[id(x)] for x in b.slopes)) for b in design.blocks]
    return (
        Design(blocks, [new[id(x)] for x in design.covariates]),
        new[id(y)],
        mass[mass > 0].repeat(2 * width) / (2 * width),
        rows,
    )
