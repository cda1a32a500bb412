"""The interface by which a fit offers a faster way to its estimates in resamples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints


class Resamples(ABC):
    """A sequence of resamples of the clusters."""

    n_clusters: int
    makes_copies: bool
    """Whether a cluster can occur twice in one resample."""

    @property
    @abstractmethod
    def count(self) -> int: ...

    @property
    def leaves_out_each(self) -> bool:
        """Whether resample ``k`` is the sample without cluster ``k``, for every cluster."""
        return False

    @abstractmethod
    def clusters(self, number: int) -> Ints:
        """The clusters in one resample."""

    @abstractmethod
    def renumbered(self, numbers: Ints) -> "Resamples":
        """The same resamples, with cluster ``k`` known as ``numbers[k]``."""

    def multipliers(self, batch_size: int) -> Iterator[Floats]:
        """Batches of resamples by clusters: how often each is drawn. Each batch overwrites the one before."""
        counts = np.empty((min(batch_size, self.count), self.n_clusters))
        for start in range(0, self.count, batch_size):
            numbers = range(self.count)[start : start + batch_size]
            for row, number in enumerate(numbers):
                counts[row] = np.bincount(self.clusters(number), minlength=self.n_clusters)
            yield counts[: len(numbers)]


class Replicator(ABC):
    """Gives the estimates in resamples without refitting any row."""

    work_grows_with_rows = False
    """Whether the limit on refits applies to it too."""

    @abstractmethod
    def estimates(self, resamples: Resamples) -> Iterator[tuple[Floats, Bools]]:
        """Batches of resamples by terms, and for each resample whether it needs a real refit after all."""


class PooledRows(NamedTuple):
    """A smaller panel that gives the same estimates in every resample, so that its refits can serve."""

    panel: Panel
    source_rows: Ints
    """For each of its rows, one of the fitted rows that were pooled in it."""


Shortcut: TypeAlias = Replicator | PooledRows
