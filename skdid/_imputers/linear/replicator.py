"""Resamples of the linear model from each cluster's sums, without refitting any row."""

from collections.abc import Iterator
from dataclasses import dataclass

from skdid._codes import nests
from skdid._linear.cluster_sums import MAX_SUMS, ClusterSums
from skdid._linear.columns import CodedColumns
from skdid._linear.least_squares import LeastSquares
from skdid._panel.factor import Factor
from skdid._two_stage import FirstStage
from skdid._types import Bools, Floats
from skdid.base._aggregation import Aggregation
from skdid.base._imputation import Imputation
from skdid.base._shortcuts import Replicator, Resamples
from skdid.base._status import TREATED


def nested_fit(first: FirstStage, clusters: CodedColumns, used: Bools, n_terms: int) -> LeastSquares | None:
    """The same model with a nested factor eliminated, or None if the sums would be too large."""
    assert clusters.codes is not None
    rows = slice(None) if used.all() else used
    factors = first.design.factors
    nested = [k for k, factor in enumerate(factors) if nests(factor.codes[rows], factor.size, clusters.codes[rows])]
    absorb = max(nested, key=lambda k: factors[k].width, default=None)
    rest = sum(factor.width for k, factor in enumerate(factors) if k != absorb) + len(first.design.covariates) + 1
    if clusters.size * rest * (rest + n_terms) > MAX_SUMS or rest > 1_000:
        return None
    if rest**3 > 2_000 * len(used) + 30_000_000:
        return None  # on a long, narrow panel the small solve costs more than a refit
    return first.by_row(absorb)


@dataclass(frozen=True)
class LinearReplicator(Replicator):
    sums: ClusterSums

    @classmethod
    def offered(cls, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> "LinearReplicator | None":
        """None if the units do not nest in the clusters, or the sums would be too large."""
        stage, rows, columns = aggregation.stage, aggregation.rows, CodedColumns(clusters.codes, clusters.size)
        if imputation.least_squares is None or not imputation.panel.units_nest_in(clusters):
            return None
        n_sums = stage.n_terms if stage.is_means else stage.n_terms**2
        if (fit := nested_fit(imputation.least_squares, columns, imputation.status.used, n_sums)) is None:
            return None
        return cls(ClusterSums(fit, rows.effect, rows.kind == TREATED, stage, columns))

    def estimates(self, resamples: Resamples) -> Iterator[tuple[Floats, Bools]]:
        sums = self.sums
        if resamples.leaves_out_each:
            return map(sums.solve, sums.left_out())
        multipliers = resamples.renumbered(sums.positions).multipliers(sums.draws_per_batch)
        return (sums.solve(sums.weighted(counts)) for counts in multipliers)
