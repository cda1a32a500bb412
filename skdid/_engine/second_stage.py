"""The second stage: a weighted regression of row effects on columns ``A``. With one factor, group means."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skdid._engine.columns import Families, Family, cross, dense, evaluate, inverse, sums, width
from skdid._engine.stream import Stream, Values, times
from skdid._partitions import merged
from skdid._types import Floats, Ints, Matrix


@dataclass
class SecondStage:
    """``keep`` picks the reported columns; the others collect rows that belong to no term.

    With a ``baseline`` Y(0), group means become ``sum(w effect) / sum(w Y(0))``.
    """

    families: Families
    keep: Ints | slice
    weights: Floats | None
    n_rows: int
    baseline: Floats | None = None
    _masses: list[tuple[Ints | None, Matrix]] = field(default_factory=list, repr=False)

    @classmethod
    def means(cls, codes: Ints, n_terms: int, weights: Floats | None, baseline: Floats | None = None) -> "SecondStage":
        return cls([Family(codes, n_terms + 1)], slice(n_terms), weights, len(codes), baseline)

    def take(self, rows: Ints) -> "SecondStage":
        """The same columns on some of the rows."""

        def part(values: Floats | None) -> Floats | None:
            return None if values is None else values[rows]

        families = [Family(part(codes), size, part(values)) for codes, size, values in self.families]
        return SecondStage(families, self.keep, part(self.weights), len(rows), part(self.baseline))

    @property
    def n_terms(self) -> int:
        return len(np.arange(width(self.families))[self.keep])

    @property
    def is_means(self) -> bool:
        return len(self.families) == 1 and self.families[0].values is None

    @cached_property
    def counts(self) -> Ints:
        """Rows in each term."""
        counts = [
            np.bincount(codes, minlength=size) if codes is not None else [np.sum(values != 0)]
            for codes, size, values in self.families
        ]
        return merged(np.concatenate(counts)[self.keep])

    @cached_property
    def gram(self) -> Floats:
        """``A'wA``; for group means, its diagonal."""
        if not self.is_means:
            return merged(
                dense(cross(self.families, self.families, self.weights, self.n_rows))[self.keep][:, self.keep]
            )
        weights = times(self.weights, self.baseline)
        return self.counts.astype(float) if weights is None else merged(sums(self.families, weights)[self.keep])

    def redundant(self) -> Ints:
        """Columns that take part in a linear dependence."""
        scale = np.sqrt(inverse(self.gram.diagonal()))
        values, vectors = np.linalg.eigh(self.gram * scale * scale[:, None])
        return np.flatnonzero((np.abs(vectors[:, values < 1e-11]) > 1e-4).any(axis=1))

    def unweight(self, totals: Floats) -> Floats:
        """``totals (A'wA)^-1``, along the last axis. It may overwrite ``totals``."""
        if self.is_means:
            return np.multiply(totals, inverse(self.gram), out=totals)
        scale = self.gram.diagonal() ** -0.5
        return np.linalg.solve(self.gram * scale * scale[:, None], (totals * scale).T).T * scale

    def estimate(self, effect: Floats) -> Floats:
        return self.unweight(merged(sums(self.families, times(self.weights, effect))[self.keep]))

    def spread(self, per_term: Floats) -> Stream:
        """``A per_term``."""
        padded = np.zeros(width(self.families))
        padded[self.keep] = per_term
        return evaluate(self.families, padded, self.n_rows)

    def residuals(self, effect: Floats, estimate: Floats) -> Stream:
        return effect - times(self.spread(estimate), self.baseline)

    def by_cluster(self, clusters: Family, values: Values | None) -> Matrix:
        """``A_c' w values`` for each cluster."""
        return cross([clusters], self.families, times(self.weights, values), self.n_rows)[:, self.keep]

    def mass(self, groups: Family) -> Matrix:
        """``A'w`` by level of a factor. It is kept, since the clusters are often the eliminated factor too."""
        if not any(codes is groups.codes for codes, _ in self._masses):
            self._masses.append((groups.codes, cross([groups], self.families, self.weights, self.n_rows)))
        return next(table for codes, table in self._masses if codes is groups.codes)

    def members(self) -> Floats:
        """Which rows are in some term."""
        inside = np.zeros(self.n_rows, dtype=bool)
        for codes, size, values in self.families:
            inside |= values != 0 if codes is None else codes < size - 1
        return inside

    def clusters_behind(self, clusters: Family, rows: Floats | None = None) -> Matrix:
        """Whether each cluster has a row in each term."""
        if self.is_means and rows is None:
            return self.mass(clusters)[:, self.keep] != 0
        absolute = [f if f.values is None else f._replace(values=np.abs(f.values)) for f in self.families]
        return cross([clusters], absolute, rows, self.n_rows)[:, self.keep] != 0
