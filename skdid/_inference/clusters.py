"""The clusters of a fit, and the one route from their scores to an uncertainty."""

from dataclasses import dataclass

import numpy as np

from skdid._effects.parts import FEW_CLUSTERS, FEW_CONTROL_CLUSTERS, Estimates, Uncertainty
from skdid._engine.columns import Family, triangle
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Factor
from skdid._panel.reading import read_clusters
from skdid._panel.table import Table
from skdid._partitions import is_partitioned, merged
from skdid._steps.aggregator import Aggregation
from skdid._steps.rows import CONTROL, TREATED
from skdid._steps.sample import Sample
from skdid._types import Column, Floats, Ints
from skdid.exceptions import FewClustersWarning, NotIdentifiedError


@dataclass
class Clusters:
    """The clusters that hold a used row. Other rows have the spare code."""

    factor: Factor
    name: Column
    count: int
    is_local: bool
    """Whether each cluster lies within one partition."""
    sample: Sample

    @classmethod
    def read(cls, table: Table, column: Column, sample: Sample) -> "Clusters":
        factor, unit = read_clusters(table, column, sample.panel, sample.used), sample.panel.roles.unit
        name = unit if column is None else table.resolve(column)
        count = merged(len(factor.labels)) if name == unit else len(factor.labels)
        if count < 2:
            raise NotIdentifiedError(
                f"Standard errors need at least two clusters, but {name!r} has one. Use finer ones."
            )
        return cls(factor, name, count, name == unit, sample)

    @property
    def family(self) -> Family:
        return Family(self.factor.codes, self.factor.size)

    def behind(self, aggregation: Aggregation) -> Ints:
        """How many clusters have rows in each term; for a regressor that reaches treated rows, treated ones."""
        counts = self._count(aggregation, None)
        if aggregation.estimates.kind != "regression":
            return counts
        treated = self._count(aggregation, 1.0 * (aggregation.rows.kind == TREATED))
        return np.where(treated > 0, treated, counts)

    def _count(self, aggregation: Aggregation, rows: Floats | None) -> Ints:
        # Units without a used row add nothing, and the table by unit is usually at hand.
        groups = self.sample.panel.unit if self.is_local else self.factor
        present = aggregation.stage.clusters_behind(Family(groups.codes, groups.size), rows)
        return merged(present.sum(axis=0)) if self.is_local else (merged(present.astype(np.int32)) != 0).sum(axis=0)

    def root(self, scores: Floats) -> Floats:
        """Scores by cluster, or from partitions a small matrix with the same cross-product."""
        if not (is_partitioned() and self.is_local):
            return merged(scores[:-1])
        return merged(triangle(scores[:-1]), triangle)

    def from_scores(self, scores: Floats, treated: Ints, method: str, factor: float | None = None) -> Uncertainty:
        """The sandwich. With a small-sample ``factor`` it goes with t(G - 1), and otherwise with the normal."""
        root, df = self.root(scores), np.full(scores.shape[1], np.inf if factor is None else self.count - 1.0)
        law = "normal" if factor is None else f"t({self.count - 1})"
        return Uncertainty(
            root if factor is None else root * factor, df, self.describe(method, law), self.count, treated
        )

    def describe(self, method: str, law: str) -> str:
        return f"{method}, {law} intervals, clustered by {self.name}"

    def warn_of_few(self, estimates: Estimates, spread: Uncertainty, remedy: str) -> None:
        """One warning where the standard errors are not to be trusted."""
        counts = spread.n_treated_clusters
        if (alone := spread.root[:, counts == 1].any(axis=0)).any():
            single = estimates.values.index[counts == 1][alone]
            warn(
                f"Only 1 treated cluster stands behind {counted(len(single), 'term')} ({listing(single)}): the "
                "estimate stands, but its standard error can be a sixth of the truth. Use "
                "skdid.diagnostics.permutation_test.",
                FewClustersWarning,
            )
        elif estimates.kind == "att" and spread.thin_below == FEW_CLUSTERS:
            side, count, least = "treated", int(counts[0]), FEW_CLUSTERS
            if count >= least and self.count - count < FEW_CONTROL_CLUSTERS:
                side, count, least = "control", self._n_controls(), FEW_CONTROL_CLUSTERS
            if count < least:
                warn(
                    f"Only {counted(count, f'{side} cluster')} behind the overall effect. With fewer than {least}, "
                    f"these intervals are too narrow. Use {remedy}.",
                    FewClustersWarning,
                )

    def _n_controls(self) -> int:
        """Clusters with a control row in a period that has treated rows."""
        period, kind = self.sample.panel.period, self.sample.kind
        has_treated = np.append(merged(period.seen(kind == TREATED), np.logical_or), False)
        seen = self.factor.seen((kind == CONTROL) & has_treated[period.codes])
        return merged(int(seen.sum())) if self.is_local else int(merged(seen, np.logical_or).sum())
