"""Interfaces for resamples of clusters, and for computing their estimates faster than by refitting."""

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
        """The same resamples, with cluster ``k`` renumbered as ``numbers[k]``."""

    def multipliers(self, batch_size: int) -> Iterator[Floats]:
        """How often each cluster is drawn, in batches with a row per resample. Each batch overwrites the last."""
        counts = np.empty((min(batch_size, self.count), self.n_clusters))
        for start in range(0, self.count, batch_size):
            numbers = range(self.count)[start : start + batch_size]
            for row, number in enumerate(numbers):
                counts[row] = np.bincount(self.clusters(number), minlength=self.n_clusters)
            yield counts[: len(numbers)]


class Replicator(ABC):
    """Gives the estimates in resamples without refitting any row."""

    work_grows_with_rows = False
    """Whether its cost grows with the number of rows, so that the limit on refits applies."""

    @abstractmethod
    def estimates(self, resamples: Resamples) -> Iterator[tuple[Floats, Bools]]:
        """Batches of estimates with a row per resample, each with a mask of the resamples that still need a refit."""


class PooledRows(NamedTuple):
    """A panel of pooled rows that gives the same estimates in every resample, and is faster to refit."""

    panel: Panel
    source_rows: Ints
    """For each pooled row, one of the original rows in it."""


Shortcut: TypeAlias = Replicator | PooledRows
