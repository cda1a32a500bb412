"""The second stage: a weighted regression of row effects on ``X2``, and each cluster's weight in each term."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skdid._codes import count_codes
from skdid._linear.columns import CodedColumns, Stream, Values, cross, dense, evaluate, inverse, sums, times, width
from skdid._types import Additive, Bools, Floats, Ints, Matrix, Scalar


@dataclass(frozen=True)
class StageGram:
    """``X2'wX2`` (only its diagonal for group means), and the number of rows in each term."""

    matrix: Floats
    counts: Ints
    is_cumulative: bool = False
    """Whether each mean also covers the rows of all the terms before it. The sums here are still term by term."""

    def __add__(self, other: "StageGram") -> "StageGram":
        return StageGram(self.matrix + other.matrix, self.counts + other.counts, self.is_cumulative)

    def cumulate(self, sums: NDArray[Scalar]) -> NDArray[Scalar]:
        """From sums over each term's own rows, along the last axis, to sums over all the rows that it covers."""
        return sums.cumsum(axis=-1) if self.is_cumulative else sums

    def recentring(self, denominators: Floats, estimate: Floats) -> Floats:
        """The correction to cumulative sums of residuals, as each term centres the earlier rows on its own estimate."""
        return (denominators.cumsum(axis=-1) - denominators) * -np.diff(estimate, prepend=0.0)

    def redundant(self) -> Ints:
        """Columns that take part in a linear dependence."""
        if self.matrix.ndim == 1:
            return np.flatnonzero(self.counts == 0)
        scale = np.sqrt(inverse(self.matrix.diagonal()))
        values, vectors = np.linalg.eigh(self.matrix * scale * scale[:, None])
        return np.flatnonzero((np.abs(vectors[:, values < 1e-11]) > 1e-4).any(axis=1))

    def apply_bread(self, totals: Floats) -> Floats:
        """``totals (X2'wX2)^-1``, along the last axis. It may overwrite ``totals``."""
        if self.matrix.ndim == 1:
            return np.multiply(self.cumulate(totals), inverse(self.cumulate(self.matrix)), out=totals)
        scale = self.matrix.diagonal() ** -0.5
        return np.linalg.solve(self.matrix * scale * scale[:, None], (totals * scale).T).T * scale


@dataclass(frozen=True)
class WeightSums(Additive):
    """The count, sum and sum of squares of the clusters' weights in each term. Disjoint sets of clusters add up."""

    count: Ints
    total: Floats
    squares: Floats

    @classmethod
    def of(cls, table: Matrix) -> "WeightSums":
        """``table`` has a row for each cluster and a column for each term."""
        squares = np.einsum("ck,ck->k", table, table) if isinstance(table, np.ndarray) else table.power(2).sum(axis=0)
        return cls((table != 0).sum(axis=0), table.sum(axis=0), squares)

    @property
    def effective(self) -> Floats:
        """Kish's effective count, rounded so that equal weights give a whole number."""
        return np.round(self.total**2 * inverse(self.squares), 6)

    def or_else(self, other: "WeightSums") -> "WeightSums":
        """These sums, but the ``other`` ones for a term that has no cluster here."""
        return self.where(self.count > 0, other)

    def where(self, chosen: Bools, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            np.where(chosen, self.count, other.count),
            np.where(chosen, self.total, other.total),
            np.where(chosen, self.squares, other.squares),
        )


@dataclass(frozen=True)
class SecondStage:
    """The design ``X2``. ``keep`` picks the reported columns; the others collect rows that belong to no term.

    With a ``baseline`` Y(0), group means become ``sum(w effect) / sum(w Y(0))``.
    """

    columns: Sequence[CodedColumns]
    keep: Ints | slice
    weights: Floats | None
    n_rows: int
    baseline: Floats | None = None
    copies: Ints | None = None
    """The number of data rows that each row stands for; None means one each."""
    is_cumulative: bool = False
    _weight_sums: list[tuple[Ints | None, WeightSums]] = field(default_factory=list, init=False, repr=False)

    @classmethod
    def means(cls, codes: Ints, n_terms: int, weights: Floats | None) -> "SecondStage":
        return cls([CodedColumns(codes, n_terms + 1)], slice(n_terms), weights, len(codes))

    def take(self, rows: Ints) -> "SecondStage":

        def part(values: Floats | None) -> Floats | None:
            return None if values is None else values[rows]

        columns = [
            CodedColumns(None if codes is None else codes[rows], size, part(values))
            for codes, size, values in self.columns
        ]
        return SecondStage(
            columns, self.keep, part(self.weights), len(rows), part(self.baseline), None, self.is_cumulative
        )

    @property
    def n_terms(self) -> int:
        return len(np.arange(width(self.columns))[self.keep])

    @property
    def terms(self) -> Ints | None:
        """For group means, each row's term; the code ``n_terms`` means none."""
        return self.columns[0].codes if len(self.columns) == 1 and self.columns[0].values is None else None

    @property
    def is_means(self) -> bool:
        return self.terms is not None

    @cached_property
    def gram(self) -> StageGram:
        by_column = [
            [np.sum(values != 0)] if codes is None else self._count(codes, size) for codes, size, values in self.columns
        ]
        counts = np.concatenate(by_column)[self.keep].astype(int)
        if not self.is_means:
            products = dense(cross(self.columns, self.columns, self.weights, self.n_rows))
            return StageGram(products[self.keep][:, self.keep], counts)
        weights = times(self.weights, self.baseline)
        weight_sum = counts.astype(float) if weights is None else sums(self.columns, weights)[self.keep]
        return StageGram(weight_sum, counts, self.is_cumulative)

    def _count(self, codes: Ints, size: int) -> Ints:
        return count_codes(codes, size) if self.copies is None else np.bincount(codes, self.copies, size)

    def totals(self, effect: Floats) -> Floats:
        """``X2'w effect``."""
        return sums(self.columns, times(self.weights, effect))[self.keep]

    def estimate(self, effect: Floats) -> Floats:
        return self.gram.apply_bread(self.totals(effect))

    def spread(self, per_term: Floats) -> Stream:
        """``X2 per_term``."""
        padded = np.zeros(width(self.columns))
        padded[self.keep] = per_term
        return evaluate(self.columns, padded, self.n_rows)

    def residuals(self, effect: Floats, estimate: Floats) -> Stream:
        return effect - self.spread(estimate) * self.baseline

    def deviations(self, clusters: CodedColumns, effect: Floats, estimate: Floats) -> Floats:
        """Each cluster's sums of residuals, as ``apply_bread`` takes them."""
        totals = dense(self.by_cluster(clusters, self.residuals(effect, estimate)))
        if self.is_cumulative:
            totals += self.gram.recentring(dense(self.by_cluster(clusters, self.baseline)), estimate)
        return totals

    def by_cluster(self, clusters: CodedColumns, values: Values | None) -> Matrix:
        """``X2g' w values`` for each cluster ``g``."""
        return cross([clusters], self.columns, times(self.weights, values), self.n_rows)[:, self.keep]

    def weight_sum(self, groups: CodedColumns) -> Matrix:
        """``X2'w`` by level of a factor. The levels are often the clusters, so this also caches ``weight_sums``."""
        table = cross([groups], self.columns, self.weights, self.n_rows)
        self._weight_sums[:] = [(groups.codes, WeightSums.of(table[:, self.keep]))]
        return table

    def members(self) -> Bools:
        """Mark the rows that belong to any term."""
        inside = np.zeros(self.n_rows, dtype=bool)
        for codes, size, values in self.columns:
            inside |= values != 0 if codes is None else codes < size - 1
        return inside

    @property
    def slopes(self) -> Bools:
        """Which terms are the coefficients of numeric columns."""
        return np.concatenate([np.full(size, codes is None) for codes, size, _ in self.columns])[self.keep]

    def cluster_weights(
        self, clusters: CodedColumns, factors: Values | None = None, gram: StageGram | None = None
    ) -> Matrix:
        """Each cluster's weight in each term: the sum of ``w |X2|``, times the rows' ``factors``.

        Given the ``gram`` of the whole sample, a slope's regressor counts net of the other regressors.
        """
        absolute = [part if part.values is None else part._replace(values=np.abs(part.values)) for part in self.columns]
        weights = times(self.weights, factors)
        table = cross([clusters], absolute, weights, self.n_rows)[:, self.keep]
        if gram is not None and self.n_terms > 1 and self.slopes.any():
            table, bread = dense(table), gram.apply_bread(np.eye(self.n_terms)[self.slopes])
            for term, row in zip(np.flatnonzero(self.slopes), bread, strict=True):
                table[:, term] = clusters.sums(times(np.abs(self.spread(row).array()), weights))
        return dense(table).cumsum(axis=1) if self.is_cumulative else table

    def weight_sums(
        self, clusters: CodedColumns, factors: Values | None = None, gram: StageGram | None = None
    ) -> WeightSums:
        if factors is not None or self.is_cumulative or not self.is_means:
            return WeightSums.of(self.cluster_weights(clusters, factors, gram))
        if not any(codes is clusters.codes for codes, _ in self._weight_sums):
            self.weight_sum(clusters)
        return self._weight_sums[0][1]


def means_of_sums(gram: StageGram, effects: Floats, others: Floats, is_ratio: bool) -> Floats:
    """Means from sums of effects and of weights, or ratios from sums of effects and of outcomes. NaN without rows."""
    effects, others = gram.cumulate(effects), gram.cumulate(others)
    numerators, denominators = (others, others - effects) if is_ratio else (effects, others)
    return np.divide(numerators, denominators, out=np.full(effects.shape, np.nan), where=denominators > 0)
