"""The clusters of a fit, and the one route from their scores to an uncertainty."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from skdid._effects.effects import Effects
from skdid._effects.records import FEW_CLUSTERS, FEW_CONTROL_CLUSTERS, Estimates, Uncertainty
from skdid._engine.columns import CodedColumns
from skdid._engine.two_way_clusters import two_way_root
from skdid._messages import counted, listing, warn
from skdid._panel.crossed import Crossed, ways_of
from skdid._panel.factor import Factor
from skdid._panel.reader import ColumnReader
from skdid._panel.reading import read_score_groups
from skdid._panel.roles import cluster_columns
from skdid._types import Bools, Cluster, Column, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._status import CONTROL, TREATED, RowStatus
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError

USE_THE_JACKKNIFE = "inference='jackknife' (in ClusterRobust, method='jackknife')"
USE_PLACEBOS = (
    "For an interval, use DiDRegressor(inference='placebo') or ClusterBootstrap(scheme='placebo'); for a p-value "
    "alone, skdid.diagnostics.permutation_test."
)


@dataclass(frozen=True)
class Clustering(ABC):
    """What a result says about the clusters that hold a used row."""

    name: Column
    count: int

    def __post_init__(self) -> None:
        if self.count < 2:
            raise NotIdentifiedError(
                f"Standard errors need at least two clusters, but {self.name!r} has one. Use finer ones."
            )

    @abstractmethod
    def n_controls(self) -> int:
        """Clusters with a control row in a period that has treated rows. Above a few, any lower bound serves."""

    def from_root(self, root: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        """The sandwich. With a small-sample ``factor`` it goes with t(G - 1), and otherwise with the normal."""
        if factor is None:
            return Uncertainty(
                root, np.full(len(treated), np.inf), self.describe(method, "normal"), self.count, treated
            )
        df, law = np.full(len(treated), self.count - 1.0), f"t({self.count - 1})"
        return Uncertainty(root * factor, df, self.describe(method, law), self.count, treated)

    def from_scores(self, scores: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        """The same from scores by cluster, whose last row is that of the spare code."""
        return self.from_root(scores[:-1], treated, method, factor)

    def describe(self, method: str, law: str) -> str:
        return f"{method}, {law} intervals, clustered by {self.name}"

    def warn_of_few(self, effects: Effects, remedy: str = USE_THE_JACKKNIFE) -> None:
        """One warning where the standard errors are not to be trusted."""
        estimates, spread = effects.__skdid_records__()
        assert spread is not None
        alone = spread.n_treated_clusters == 1
        alone[alone] = spread.root[:, alone].any(axis=0)
        self.warn_by_count(estimates, spread.n_treated_clusters, alone, spread.thin_below, remedy)

    def warn_by_count(self, estimates: Estimates, treated: Ints, alone: Bools, thin_below: int, remedy: str) -> None:
        if alone.any() and thin_below > 1:
            single = estimates.values.index[alone]
            warn(
                f"Only 1 treated cluster stands behind {counted(len(single), 'term')} ({listing(single)}): the "
                "estimate stands, but its standard error can be a sixth of the truth. " + USE_PLACEBOS,
                FewClustersWarning,
            )
        elif estimates.kind == "att" and thin_below == FEW_CLUSTERS and (scarce := self.too_few(int(treated[0]))):
            side, count, least = scarce
            warn(
                f"Only {counted(count, f'{side} cluster')} behind the overall effect. With fewer than {least}, "
                f"these intervals are too narrow. Use {remedy}.",
                FewClustersWarning,
            )

    def too_few(self, n_treated: int) -> tuple[str, int, int] | None:
        """The side that has too few clusters for first-order errors, how many it has, and how many it needs."""
        if n_treated < FEW_CLUSTERS:
            return "treated", n_treated, FEW_CLUSTERS
        if self.count - n_treated < FEW_CONTROL_CLUSTERS and (count := self.n_controls()) < FEW_CONTROL_CLUSTERS:
            return "control", count, FEW_CONTROL_CLUSTERS
        return None


@dataclass(frozen=True)
class Clusters(Clustering):
    """With each row's cluster. Rows of a cluster that holds no used row have the spare code."""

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

    def require_one_way(self, method: str) -> None:
        """For a ``method`` that resamples whole clusters."""

    @property
    def columns(self) -> CodedColumns:
        return CodedColumns(self.factor.codes, self.factor.size)

    @property
    def n_treated(self) -> int:
        return min(int(way.seen(self.status.kind == TREATED).sum()) for way in ways_of(self.factor))

    def behind(self, aggregation: Aggregation) -> Ints:
        """How many clusters have rows in each term; for a regressor that reaches treated rows, treated ones."""
        # Units without a used row add nothing, and the table by unit is usually at hand.
        groups = self.status.panel.unit if self.name == self.status.panel.roles.unit else self.factor
        stage, columns = aggregation.stage, CodedColumns(groups.codes, groups.size)
        counts = stage.clusters_behind(columns).sum(axis=0)
        if aggregation.rule.note_on_controls is None:
            return counts
        return prefer_treated(stage.clusters_behind(columns, aggregation.rows.kind == TREATED).sum(axis=0), counts)

    def n_controls(self) -> int:
        period, kind = self.status.panel.period, self.status.kind
        periods = period.seen(kind == TREATED)
        return min(int(control_clusters(way, self.status, periods).sum()) for way in ways_of(self.factor))


@dataclass(frozen=True)
class TwoWayClusters(Clusters):
    """Scores are taken by the cells in which two clusterings meet. Each count is the smaller one, as in fixest."""

    factor: Crossed
    counts: Mapping[Column, int]

    def require_one_way(self, method: str) -> None:
        raise InputError(
            f"{method} resamples whole clusters, so it cannot honour the two ways of cluster={list(self.counts)}. Give "
            "it one cluster column, or use analytic errors: 'gmm' with an imputer that has them, or an estimator's own."
        )

    def from_scores(self, scores: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        found = two_way_root(scores[:-1], [way.codes[:-1] for way in self.factor.of_cells])
        notes = [
            f"The fit leaves almost no residual variation between the clusters of {name}, as when it has an effect for "
            "each of them, so two-way errors can be far too small. Cluster by the other column alone."
            for name, is_blind in zip(self.counts, found.blind, strict=True)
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
        ways = " and ".join(f"{name} ({count:,})" for name, count in self.counts.items())
        return f"{method}, {law} intervals, clustered two ways, by {ways}"

    def behind(self, aggregation: Aggregation) -> Ints:
        ways = zip(self.counts.items(), ways_of(self.factor), strict=True)
        return np.min([Clusters(name, count, way, self.status).behind(aggregation) for (name, count), way in ways], 0)

    def warn_by_count(self, estimates: Estimates, treated: Ints, alone: Bools, thin_below: int, remedy: str) -> None:
        remedy = "many clusters in both ways, or compare with the jackknife in each"
        super().warn_by_count(estimates, treated, alone, thin_below, remedy)


def prefer_treated(treated: Ints, everyone: Ints) -> Ints:
    return np.where(treated > 0, treated, everyone)


def control_clusters(clusters: Factor, status: RowStatus, periods: Bools) -> Bools:
    """The clusters with a control row in one of the ``periods``."""
    return clusters.seen((status.kind == CONTROL) & np.append(periods, False)[status.panel.period.codes])
