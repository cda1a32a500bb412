"""Standard errors from leaving out one cluster at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skdid._effects.records import Uncertainty
from skdid._engine.reweighting import ClusterSums
from skdid._inference.clusters import USE_PLACEBOS, Clusters
from skdid._inference.refits import Refits
from skdid._inference.refitters import Source
from skdid._inference.steps import FittedSteps
from skdid._messages import listing, warn
from skdid._types import Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.exceptions import FewClustersWarning


@dataclass(frozen=True)
class _LeaveOneOut:
    count: int
    makes_copies: bool = False

    def clusters(self, number: int) -> Ints:
        return np.delete(np.arange(self.count), number)

    def totals(self, sums: ClusterSums) -> Iterator[Floats]:
        return sums.left_out()


def welch_df(treated: Ints, n_clusters: int | Ints) -> Floats:
    """Welch-Satterthwaite degrees of freedom from the two counts; ``G - 1`` where either is below two."""
    applies = (treated > 1) & (n_clusters - treated > 1)
    one, other = np.where(applies, treated, 2.0), np.where(applies, n_clusters - treated, 2.0)
    df = (1 / one + 1 / other) ** 2 / (1 / (one**2 * (one - 1)) + 1 / (other**2 * (other - 1)))
    return np.where(applies, df, n_clusters - 1.0)


class Jackknife:
    thin_below = 2
    note_if_tuned = None

    def __init__(self, steps: FittedSteps, source: Source, clusters: Clusters) -> None:
        self.clusters, self.refits = clusters, Refits(steps, source, clusters, _LeaveOneOut(clusters.count))

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        count, full, resampled = self.clusters.count, aggregation.estimates.values, self.refits.estimates(aggregation)
        root = resampled.values - full.to_numpy()
        root *= np.sqrt((count - 1) / count)
        notes = []
        if (lost := np.isnan(root).any(axis=0)).any():
            root[:, lost] = np.nan
            notes = [
                f"The jackknife gives no standard error for {listing(full.index[lost])}: with only 1 treated or "
                "control cluster behind a term, leaving it out identifies no row. " + USE_PLACEBOS,
                *resampled.notes,
            ]
            warn(" ".join(notes), FewClustersWarning)
        treated, method = self.clusters.behind(aggregation), self.clusters.describe("jackknife", "t")
        df = welch_df(treated, count)
        return Uncertainty(root, df, method, count, treated, thin_below=self.thin_below, notes=tuple(notes))
