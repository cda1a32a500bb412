"""The best linear prediction of a table's unobserved cells, and generalised least squares for its period effects.

With the whitening ``F``, a path's precision is ``Q = F'F``. Given a unit's observed cells ``o``, its other cells ``m``
are predicted as ``-V Q_mo r_o``, where ``V`` is the inverse of ``Q_mm``. If the noise is white, this is the two-way
model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skdid._limits import check_gaps
from skdid._types import Bools, Floats, Ints

_BATCH_ENTRIES = 2_000_000


class Batch(NamedTuple):
    """A row for each pattern of unobserved cells: its number, the units that have it, and its unobserved periods."""

    numbers: Ints
    units: Ints
    periods: Ints

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        return self.periods[:, :, None], self.periods[:, None, :]


class Gaps:
    """The patterns of unobserved cells, in batches with equal numbers of units and of periods."""

    def __init__(self, observed: Bools) -> None:
        pattern = np.zeros(len(observed), dtype=np.int64)
        for start in range(0, observed.shape[1], 30):
            bits = observed[:, start : start + 30]
            pattern = pd.factorize((pattern << 30) + (bits @ 2.0 ** np.arange(bits.shape[1])).astype(np.int64))[0]
        units, counts = np.argsort(pattern, kind="stable"), np.bincount(pattern)
        starts = np.cumsum(counts) - counts
        missing = ~observed[units[starts]]
        self.observed, self.pattern, self.batches = observed, pattern, list[Batch]()
        check_gaps(sizes := missing.sum(axis=1))
        for size, count in sorted(set(zip(sizes[sizes > 0].tolist(), counts[sizes > 0].tolist(), strict=True))):
            alike = np.flatnonzero((sizes == size) & (counts == count))
            for part in np.array_split(alike, min(len(alike), len(alike) * size**2 // _BATCH_ENTRIES + 1)):
                periods = np.nonzero(missing[part])[1].reshape(len(part), size)
                self.batches.append(Batch(part, units[starts[part, None] + np.arange(count)], periods))


@dataclass(frozen=True)
class Kriging:
    """No ``V`` is kept, as those of all patterns together can be far larger than the table."""

    whitening: Floats
    gaps: Gaps
    weights: Floats
    """Each unit's weight in the period effects."""

    @cached_property
    def _precision(self) -> Floats:
        return self.whitening.T @ self.whitening

    def filled(self, table: Floats) -> Floats:
        """``table`` with predictions in its unobserved cells."""
        table = table * self.gaps.observed
        pull = table @ self._precision
        for batch in self.gaps.batches:
            cells = batch.units[:, :, None] * table.shape[1] + batch.periods[:, None]
            precision = self._precision[batch.pairs]
            # An inverse pays only where many units share it.
            if batch.units.shape[1] > batch.periods.shape[1]:
                table.put(cells, pull.take(cells) @ -np.linalg.inv(precision))
            else:
                table.put(cells, -np.linalg.solve(precision, pull.take(cells).mT).mT)
        return table

    @cached_property
    def bread(self) -> Floats:
        """The inverse of the normal equations for ``F`` times the period effects: the sum of ``w (I - F V F')``."""
        size = len(self._precision)
        unseen = np.zeros(size**2)
        for batch in self.gaps.batches:
            inverses = np.linalg.inv(self._precision[batch.pairs])
            inverses *= self.weights[batch.units].sum(axis=1)[:, None, None]
            np.add.at(unseen, (batch.pairs[0] * size + batch.pairs[1]).ravel(), inverses.ravel())
        normal = self.weights.sum() * np.eye(size - 1) - self.whitening @ unseen.reshape(size, size) @ self.whitening.T
        # Periods that no unit connects leave zero eigenvalues.
        return np.linalg.pinv(normal, rcond=1e-10, hermitian=True)

    def period_effects(self, table: Floats) -> Floats:
        whitened = self.bread @ (self.whitening @ (self.weights @ self.filled(table)))
        return np.append(0.0, np.linalg.solve(self.whitening[:, 1:], whitened))

    def error_weights(self, units: Ints, periods: Ints, groups: Ints, weights: Floats, n_groups: int) -> Floats:
        """For each group of unobserved cells, the ``a`` that makes their weighted sum of errors ``a'F r``.

        One cell's error in the path ``r`` is its row of ``V Q r``.
        """
        size, totals = len(self._precision), np.zeros((n_groups, len(self._precision)))
        shape = (self.gaps.pattern.max() + 1) * size, n_groups
        cells = sparse.csr_array((weights, (self.gaps.pattern[units] * size + periods, groups)), shape=shape)
        for batch in self.gaps.batches:
            if (inside := cells[(batch.numbers[:, None] * size + batch.periods).ravel()]).nnz:
                inverses = np.linalg.inv(self._precision[batch.pairs])
                columns = np.broadcast_to(batch.pairs[1], inverses.shape).ravel()
                starts = np.arange(0, inverses.size + 1, batch.periods.shape[1])
                rows = sparse.csr_array((inverses.ravel(), columns, starts), (len(starts) - 1, size))
                part = (inside.T @ rows).tocoo()
                totals[part.row, part.col] += part.data
        return totals @ self.whitening.T
