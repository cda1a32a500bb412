"""Two clusterings of the same rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._codes import nests
from skdid._panel.factor import Factor, factorize
from skdid._types import Bools, Ints


@dataclass(frozen=True)
class Crossed(Factor):
    """The cells in which two clusterings meet. Sums by cell add up to those by either."""

    of_cells: tuple[Factor, Factor]
    """In each clustering, the cluster of every cell, the spare one included."""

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
    """For folds and checks, which know one clustering: the first that holds whole units, or else the first."""

    def holds_whole_units(way: Factor) -> bool:
        return nests(unit.codes[used], unit.size, way.codes[used])

    return ways[0] if len(ways) == 1 else next(filter(holds_whole_units, ways), ways[0])
