"""Standard errors from leaving out one cluster at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._effects.records import Uncertainty
from skdid._engine.reweighting import ClusterSums
from skdid._inference.clusters import USE_PLACEBOS, Clustering, Clusters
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
        full, resampled = aggregation.estimates.values, self.refits.estimates(aggregation)
        deviations, treated = resampled.values - full.to_numpy(), self.clusters.behind(aggregation)
        return from_deviations(self.clusters, deviations, full.index, treated, resampled.notes)


def from_deviations(
    clusters: Clustering, root: Floats, terms: pd.Index, treated: Ints, causes: Sequence[str] = ()
) -> Uncertainty:
    """``root`` has the change in the estimates without each cluster, or the same cross-product. It is overwritten."""
    count, notes = clusters.count, []
    root *= np.sqrt((count - 1) / count)
    if (lost := np.isnan(root).any(axis=0)).any():
        root[:, lost] = np.nan
        notes = [
            f"The jackknife gives no standard error for {listing(terms[lost])}: with only 1 treated or "
            "control cluster behind a term, leaving it out identifies no row. " + USE_PLACEBOS,
            *causes,
        ]
        warn(" ".join(notes), FewClustersWarning)
    df, method = welch_df(treated, count), clusters.describe("jackknife", "t")
    return Uncertainty(root, df, method, count, treated, thin_below=Jackknife.thin_below, notes=tuple(notes))
