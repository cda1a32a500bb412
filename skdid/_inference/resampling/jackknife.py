"""Standard errors from leaving out one cluster at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Uncertainty
from skdid._inference.clusters import Clustering, Clusters, Variance
from skdid._inference.resampling.refits import Refits
from skdid._inference.resampling.refitters import Source
from skdid._messages import listing, warn
from skdid._types import Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._shortcuts import Resamples
from skdid.exceptions import FewClustersWarning

_HEAVIEST = 100


@dataclass(frozen=True)
class _LeaveOneOut(Resamples):
    n_clusters: int
    chosen: Ints
    makes_copies: bool = False

    @property
    def count(self) -> int:
        return len(self.chosen)

    def clusters(self, number: int) -> Ints:
        return np.delete(np.arange(self.n_clusters), self.chosen[number])

    @property
    def leaves_out_each(self) -> bool:
        return self.count == self.n_clusters

    def renumbered(self, numbers: Ints) -> "_LeaveOneOut":
        return replace(self, chosen=numbers[self.chosen])


def welch_df(treated: Ints, n_clusters: int | Ints) -> Floats:
    """Welch-Satterthwaite degrees of freedom for treated and other clusters; ``G - 1`` if either are under two."""
    applies = (treated > 1) & (n_clusters - treated > 1)
    one, other = np.where(applies, treated, 2.0), np.where(applies, n_clusters - treated, 2.0)
    df = (1 / one + 1 / other) ** 2 / (1 / (one**2 * (one - 1)) + 1 / (other**2 * (other - 1)))
    return np.where(applies, df, n_clusters - 1.0)


class Jackknife(Variance):
    clusters: Clusters
    thin_below = 2

    def __init__(self, steps: FittedSteps, source: Source, clusters: Clusters) -> None:
        self.clusters, self._refits_for = clusters, partial(Refits, steps, source, clusters)
        self._of_all = self._refits_for(_LeaveOneOut(clusters.count, np.arange(clusters.count)))
        self._of_some: dict[bytes, Refits] = {}

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        full, resampled = aggregation.estimates.values, self._of_all.estimates(aggregation)
        deviations, treated = resampled.values - full.to_numpy(), self.clusters.clusters_per_term(aggregation)
        return from_deviations(self.clusters, deviations, full.index, treated, resampled.notes)

    def of_heaviest(self, aggregation: Aggregation, analytic: Uncertainty) -> Uncertainty:
        """Refit without each of the heaviest clusters only. For the others, the analytic score gives the change."""
        clusters, full = self.clusters, aggregation.estimates.values
        # Ties go by label, so that the order of the rows does not matter.
        order = clusters.factor.order()
        shares = clusters.largest_shares(aggregation)[order].round(12)
        chosen = np.sort(order[np.argsort(-shares, kind="stable")[:_HEAVIEST]])
        refits = self._of_some.setdefault(chosen.tobytes(), self._refits_for(_LeaveOneOut(clusters.count, chosen)))
        resampled, deviations = refits.estimates(aggregation), -analytic.root
        deviations[chosen] = resampled.values - full.to_numpy()
        spread = from_deviations(clusters, deviations, full.index, analytic.n_treated_clusters, resampled.notes)
        note = (
            f"The jackknife leaves out the {len(chosen)} clusters with the most weight, and takes the others' scores."
        )
        return replace(spread, notes=(*spread.notes, note))


def from_deviations(
    clusters: Clustering, root: Floats, terms: pd.Index, treated: Ints, causes: Sequence[str] = ()
) -> Uncertainty:
    """The jackknife variance. ``root`` holds the leave-one-out changes, or has their cross-product. It is modified."""
    count, notes = clusters.count, []
    root *= np.sqrt((count - 1) / count)
    if (lost := np.isnan(root).any(axis=0)).any():
        root[:, lost] = np.nan
        notes = [
            f"The jackknife gives no standard error for {listing(terms[lost])}: with only 1 treated or "
            "control cluster behind a term, leaving it out identifies no row.",
            *causes,
        ]
        warn(" ".join([*notes, clusters.advice(1)]), FewClustersWarning)
    spread = Uncertainty(root, welch_df(treated, count), clusters.describe("jackknife", "t"), count, treated)
    return replace(spread, thin_below=Jackknife.thin_below, notes=tuple(notes), cluster_labels=clusters.labels)
