"""One-way and two-way clusters of a fit, and ``Variance``, the base class of all standard errors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from skdid._codes import nests
from skdid._effects.records import FEW_CLUSTERS, Estimates, Uncertainty
from skdid._inference import effective as few_clusters
from skdid._inference.analytic.two_way_clusters import two_way_root
from skdid._inference.effective import ClusterCounts, counts_size, side_weights, sizes
from skdid._linear.columns import CodedColumns, dense, inverse, times
from skdid._linear.second_stage import StageGram, WeightSums
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Crossed, Factor, ways_of
from skdid._panel.panel import ColumnReader
from skdid._panel.reading import read_score_groups
from skdid._panel.roles import cluster_columns
from skdid._types import Bools, Cluster, Column, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._rows import RowEffects
from skdid.base._status import TREATED, RowStatus
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError

USE_THE_JACKKNIFE = (
    "Use the jackknife: inference='jackknife' in DiDRegressor, or ClusterRobust(estimator, method='jackknife')."
)
USE_PLACEBOS = (
    "For an interval, use DiDRegressor(inference='placebo'), or ClusterBootstrap(scheme='placebo') around an imputer; "
    "for a p-value alone, skdid.diagnostics.permutation_test."
)
ADD_CLUSTERS = "No method gives an interval from one cluster here: add clusters, or pool the term with others."


@dataclass(frozen=True)
class Clustering(ABC):
    """The name and number of the clusters that hold a used row, and the standard errors' notes and warnings."""

    name: Column
    count: int

    def __post_init__(self) -> None:
        if self.count < 2:
            raise NotIdentifiedError(
                f"Standard errors need at least two clusters, but {self.name!r} has one. Use finer ones."
            )

    @property
    def labels(self) -> pd.Index | None:
        """The cluster labels in the order of the scores, or None if scores are not kept by cluster."""
        return None

    @abstractmethod
    def advice(self, fewest: float) -> str:
        """Advice on how to get a valid interval with only ``fewest`` treated or control clusters."""

    def from_root(self, root: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        """The covariance ``root' root``. Intervals use t(G - 1) with a small-sample ``factor``, else the normal."""
        if factor is None:
            return Uncertainty(
                root, np.full(len(treated), np.inf), self.describe(method, "normal"), self.count, treated
            )
        df, law = np.full(len(treated), self.count - 1.0), f"t({self.count - 1})"
        return Uncertainty(root * factor, df, self.describe(method, law), self.count, treated)

    def from_scores(self, scores: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        """As ``from_root``, from scores by cluster. The last row belongs to no cluster, and is dropped."""
        return replace(self.from_root(scores[:-1], treated, method, factor), cluster_labels=self.labels)

    def describe(self, method: str, law: str) -> str:
        return f"{method}, {law} intervals, clustered by {self.name}"

    def reviewed(
        self, estimates: Estimates, spread: Uncertainty, counts: ClusterCounts, *, warns: bool = True
    ) -> Uncertainty:
        """Drop errors that are zero by construction, and note and warn if the effective clusters are few."""
        if (zero := few_clusters.zero_by_construction(estimates, spread, counts)).any():
            reason = (
                f"There is no standard error for {listing(estimates.values.index[zero])}: too few clusters carry "
                "the estimate, so its variance is zero whatever the noise."
            )
            spread = few_clusters.without_errors(spread, zero, reason)
            warn(f"{reason} {self.advice(1)}", FewClustersWarning)
        if warns:
            alone = spread.n_treated_clusters == 1
            alone[alone] = np.linalg.norm(spread.root[:, alone], axis=0) > 1e-9 * np.abs(estimates.centre).max()
            self.warn_of_few(estimates, counts, spread.n_treated_clusters, alone, spread.thin_below)
        return few_clusters.with_count(estimates, spread, counts)

    def warn_of_few(
        self, estimates: Estimates, counts: ClusterCounts, n_treated: Ints, alone: Bools, thin_below: int
    ) -> None:
        if alone.any() and thin_below > 1:
            few_clusters.warn_of_single_clusters(estimates, alone, self.advice(1))
        elif thin_below == FEW_CLUSTERS and counts.stands_alone.any() and counts.thinnest < few_clusters.WARN_BELOW:
            fewest = min(n_treated[counts.stands_alone].min(), counts.sides.count[1] or np.inf)
            few_clusters.warn_of_effective_count(estimates, counts, n_treated, self.advice(fewest))


@dataclass(frozen=True)
class Clusters(Clustering):
    """A clustering with each row's cluster. Clusters without a used row share the factor's missing code."""

    factor: Factor
    status: RowStatus

    @staticmethod
    def read(columns: ColumnReader, cluster: Cluster, status: RowStatus) -> "Clusters":
        factor = read_score_groups(columns, cluster, status.panel, status.used)
        names = cluster_columns(columns.header, cluster) or [status.panel.roles.unit]
        if not isinstance(factor, Crossed):
            return Clusters(names[0], len(factor.labels), factor, status)
        counts = [len(way.labels) for way in factor.of_cells]
        return TwoWayClusters(
            names[int(np.argmin(counts))], min(counts), factor, status, dict(zip(names, counts, strict=True))
        )

    @property
    def labels(self) -> pd.Index:
        return self.factor.labels

    @property
    def is_one_way(self) -> bool:
        return not isinstance(self.factor, Crossed)

    def require_one_way(self, method: str) -> None:
        """Raise an error under two-way clustering, since ``method`` resamples whole clusters."""

    @property
    def columns(self) -> CodedColumns:
        return CodedColumns(self.factor.codes, self.factor.size)

    @property
    def n_treated(self) -> int:
        return int(self.sides.count[0])

    @cached_property
    def sides(self) -> WeightSums:
        """Weight sums of the treated and the control clusters in the overall effect, not scaled by Y(0)."""
        return self.side_sums(None)

    def side_sums(self, size: Floats | None) -> WeightSums:
        return WeightSums.of(self._side_weights(size))

    def _side_weights(self, size: Floats | None) -> Floats:
        panel = self.status.panel
        return side_weights(self.columns, self.status.kind, panel.period, times(panel.weights, size))

    def term_sums(self, aggregation: Aggregation, size: Floats | None, gram: StageGram | None) -> WeightSums:
        """Sums of the clusters' weights in each term. A term with treated and control rows counts only the treated."""
        # The sums by unit are usually cached, and units without a used row add nothing to them.
        groups = self.status.panel.unit if self.name == self.status.panel.roles.unit else self.factor
        stage, columns = aggregation.stage, CodedColumns(groups.codes, groups.size)
        everyone = stage.weight_sums(columns, size, gram)
        if aggregation.rule.note_on_controls is None:
            return everyone
        treated = stage.weight_sums(columns, times(1.0 * (aggregation.rows.kind == TREATED), size), gram)
        return treated.or_else(everyone)

    def clusters_per_term(self, aggregation: Aggregation) -> Ints:
        """How many clusters have rows in each term."""
        return self.term_sums(aggregation, None, None).count

    def counts(self, aggregation: Aggregation) -> ClusterCounts:
        rule, stage = aggregation.rule, aggregation.stage
        size = sizes(aggregation.rows) if counts_size(rule, aggregation.rows) else None
        sides = self.sides if size is None else self.side_sums(size)
        return ClusterCounts.of(rule, sides, self.term_sums(aggregation, size, stage.gram), stage.slopes)

    def overall_counts(self, rows: RowEffects) -> ClusterCounts:
        """The effective clusters of the overall effect, without the cost of aggregating."""
        return ClusterCounts.overall(self.side_sums(sizes(rows)) if rows.is_nonlinear else self.sides)

    def largest_shares(self, aggregation: Aggregation) -> Floats:
        """Each cluster's largest share of the treated weight, the control weight or the weight in any slope."""
        stage, size = aggregation.stage, sizes(aggregation.rows)
        tables = [self._side_weights(None), self._side_weights(size)]
        if stage.slopes.any():
            tables.append(dense(stage.cluster_weights(self.columns, None, stage.gram))[:, stage.slopes])
        return np.hstack([table * inverse(table.sum(axis=0)) for table in tables]).max(axis=1)[:-1]

    def advice(self, fewest: float) -> str:
        if (fewest == 1 or self.n_treated <= 2) and self.placebo_refusal() is None:
            return USE_PLACEBOS
        return ADD_CLUSTERS if fewest == 1 else USE_THE_JACKKNIFE

    @property
    def adopting(self) -> Bools:
        return self.factor.seen(self.status.used & ~self.status.panel.cohort.missing)

    @property
    def or_the_jackknife(self) -> str:
        """The ending of a placebo error message. It suggests the jackknife unless a side has only one cluster."""
        return "." if (self.sides.count == 1).any() else ", or use the jackknife."

    def placebo_refusal(self) -> ValueError | None:
        """The error to raise if the adopters' dates cannot be given to other clusters, and otherwise None."""
        panel, used, n_adopters = self.status.panel, self.status.used, int(self.adopting.sum())
        if self.count - n_adopters <= n_adopters:
            return NotIdentifiedError(
                f"The placebo scheme needs more never-treated clusters than adopting ones, but {self.name!r} has "
                f"{self.count - n_adopters:,} and {n_adopters:,}. Add never-treated clusters{self.or_the_jackknife}"
            )
        if not nests(panel.unit.codes[used], panel.unit.size, self.factor.codes[used]):
            return InputError(
                f"The placebo scheme moves whole units, but some lie in several clusters of {self.name!r}. Cluster "
                f"at the level at which treatment is assigned{self.or_the_jackknife}"
            )
        cell = panel.unit.paired_with(panel.period)
        untreated = used & ~panel.treated & ~panel.cohort.missing
        if (is_mixed := np.isin(cell[untreated], cell[used & panel.treated])).any():
            units = panel.unit.labels[np.unique(panel.unit.codes[untreated][is_mixed])]
            return InputError(
                f"The placebo scheme treats whole unit-periods, but treatment reaches only some rows of a period in "
                f"{counted(len(units), 'unit')}: {listing(units)}. Name as unit= the level at which treatment starts."
            )
        return None


@dataclass(frozen=True)
class TwoWayClusters(Clusters):
    """Scores are summed by the intersections of two clusterings. Counts are the smaller of the two, as in fixest."""

    factor: Crossed
    ways: Mapping[Column, int]

    def require_one_way(self, method: str) -> None:
        raise InputError(
            f"{method} resamples whole clusters, so it cannot honour the two ways of cluster={list(self.ways)}. Give "
            "it one cluster column, or use analytic errors: 'gmm' with an imputer that has them, or an estimator's own."
        )

    def from_scores(self, scores: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        found = two_way_root(scores[:-1], [way.codes[:-1] for way in self.factor.of_cells])
        notes = [
            f"The fit leaves almost no residual variation between the clusters of {name}, as when it has an effect for "
            "each of them, so two-way errors can be far too small. Cluster by the other column alone."
            for name, is_blind in zip(self.ways, found.blind, strict=True)
            if is_blind
        ]
        if found.is_repaired:
            notes.append(
                "The two-way covariance was not positive semi-definite, and was repaired by setting its negative "
                "eigenvalues to zero, as fixest does. A standard error then depends on which other terms are reported."
            )
        if found.lost.any():
            notes.append(f"No variance is left for {counted(found.lost.sum(), 'term')}: cluster in one way for those.")
        if notes:
            warn(" ".join(notes), InferenceWarning)
        return replace(self.from_root(found.root, np.minimum(treated, self.count), method, factor), notes=tuple(notes))

    def describe(self, method: str, law: str) -> str:
        ways = " and ".join(f"{name} ({count:,})" for name, count in self.ways.items())
        return f"{method}, {law} intervals, clustered two ways, by {ways}"

    @property
    def _each_way(self) -> list[Clusters]:
        ways = zip(self.ways.items(), ways_of(self.factor), strict=True)
        return [Clusters(name, count, way, self.status) for (name, count), way in ways]

    def side_sums(self, size: Floats | None) -> WeightSums:
        return _thinner(*(way.side_sums(size) for way in self._each_way))

    def term_sums(self, aggregation: Aggregation, size: Floats | None, gram: StageGram | None) -> WeightSums:
        return _thinner(*(way.term_sums(aggregation, size, gram) for way in self._each_way))

    def advice(self, fewest: float) -> str:
        return "Use many clusters in both ways, or cluster in one way, where the jackknife and placebos can serve."


def _thinner(first: WeightSums, second: WeightSums) -> WeightSums:
    sums = first.where(first.effective <= second.effective, second)
    return replace(sums, count=np.minimum(first.count, second.count))


class Variance:
    """A method for standard errors, bound to one fit and its clusters."""

    clusters: Clustering
    thin_below = FEW_CLUSTERS
    """A term with fewer treated clusters than this is marked as unreliable."""
    note_if_tuned: str | None = None
    """A note for the result if a search or a selector chose the model."""

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        raise NotImplementedError

    def thin_below_for(self, counts: ClusterCounts) -> int:
        """``thin_below`` for a result with these effective clusters. Override this if they choose the method."""
        return self.thin_below

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        """The uncertainty and the effective clusters. Override this if both are computed together."""
        assert isinstance(self.clusters, Clusters)
        return self.uncertainty(aggregation), self.clusters.counts(aggregation)
