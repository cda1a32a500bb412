"""The clusters of a fit, and the one route from their scores to an uncertainty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from skdid._effects.effects import Effects
from skdid._effects.records import FEW_CLUSTERS, FEW_CONTROL_CLUSTERS, Estimates, Uncertainty
from skdid._engine.columns import CodedColumns
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Factor
from skdid._panel.reader import ColumnReader
from skdid._panel.reading import read_clusters
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._status import CONTROL, TREATED, RowStatus
from skdid.exceptions import FewClustersWarning, NotIdentifiedError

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

    @classmethod
    def read(cls, columns: ColumnReader, column: Column, status: RowStatus) -> "Clusters":
        factor = read_clusters(columns, column, status.panel, status.used)
        name = status.panel.roles.unit if column is None else columns.header.resolve(column)
        return cls(name, len(factor.labels), factor, status)

    @property
    def columns(self) -> CodedColumns:
        return CodedColumns(self.factor.codes, self.factor.size)

    @property
    def n_treated(self) -> int:
        return int(self.factor.seen(self.status.kind == TREATED).sum())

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
        return int(control_clusters(self.factor, self.status, period.seen(kind == TREATED)).sum())


def prefer_treated(treated: Ints, everyone: Ints) -> Ints:
    return np.where(treated > 0, treated, everyone)


def control_clusters(clusters: Factor, status: RowStatus, periods: Bools) -> Bools:
    """The clusters with a control row in one of the ``periods``."""
    return clusters.seen((status.kind == CONTROL) & np.append(periods, False)[status.panel.period.codes])
