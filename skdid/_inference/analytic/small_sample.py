"""The GMM variance with corrections for few clusters, for imputers that have no published errors to match."""

from dataclasses import replace

import numpy as np

from skdid._effects.records import Uncertainty
from skdid._inference.analytic.gmm import GMM
from skdid._inference.clusters import Clusters
from skdid._inference.effective import ClusterCounts
from skdid._inference.resampling.jackknife import Jackknife
from skdid._linear.columns import CodedColumns, dense, inverse
from skdid._linear.second_stage import SecondStage
from skdid._panel.factor import main_way, ways_of
from skdid._two_stage import MAX_LEVERAGE
from skdid._types import Floats
from skdid.base._aggregation import Aggregation


class SmallSample(GMM):
    """Scores are divided by the root of one minus their leverage, and intervals use Welch's degrees of freedom."""

    thin_below = Jackknife.thin_below
    fewest_treated = 2.5

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        return self.with_counts(aggregation)[0]

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        clusters, scores = self.clusters, self.scores(aggregation)
        counts, shares = clusters.counts(aggregation), leverage(clusters, aggregation.stage)
        scores /= np.sqrt(1 - shares)
        inside = np.einsum("ck,ck,ck->k", scores, scores, shares > 0) * inverse(np.einsum("ck,ck->k", scores, scores))
        treated, controls = (np.clip(count - 1, 1, clusters.count) for count in (counts.terms, counts.controls))
        df = 1 / (inside**2 / treated + (1 - inside) ** 2 / controls)
        spread = clusters.from_scores(scores, clusters.clusters_per_term(aggregation), "GMM")
        method = clusters.describe("GMM with a correction for leverage", "t")
        return replace(spread, df=df.clip(1, clusters.count - 1), method=method, thin_below=self.thin_below), counts


def leverage(clusters: Clusters, stage: SecondStage) -> Floats:
    """Each cluster's share of the weight in each term.

    Under two-way clustering a cell takes its main cluster's share, since its own would undo the one-way adjustment.
    """
    factor, status = clusters.factor, clusters.status
    main = main_way(ways_of(factor), status.panel.unit, status.used)
    weights = dense(stage.cluster_weights(CodedColumns(main.codes, main.size), None, stage.gram))
    shares = np.minimum(weights * inverse(weights.sum(axis=0)), MAX_LEVERAGE)
    if main is factor:
        return shares
    of_cell = np.full(factor.size, main.size - 1)
    of_cell[factor.codes[status.used]] = main.codes[status.used]
    return shares[of_cell]
