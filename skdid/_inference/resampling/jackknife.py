"""Standard errors from leaving out one cluster at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Uncertainty
from skdid._inference.clusters import Clustering, Clusters
from skdid._inference.resampling.refits import Refits
from skdid._inference.resampling.refitters import Source
from skdid._linear.cluster_sums import ClusterSums
from skdid._messages import listing, warn
from skdid._types import Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.exceptions import FewClustersWarning

_HEAVIEST = 100


@dataclass(frozen=True)
class _LeaveOneOut:
    n_clusters: int
    chosen: Ints
    makes_copies: bool = False

    @property
    def count(self) -> int:
        return len(self.chosen)

    def clusters(self, number: int) -> Ints:
        return np.delete(np.arange(self.n_clusters), self.chosen[number])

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
        plan = _LeaveOneOut(clusters.count, np.arange(clusters.count))
        self.clusters, self.refits = clusters, Refits(steps, source, clusters, plan)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        full, resampled = aggregation.estimates.values, self.refits.estimates(aggregation)
        deviations, treated = resampled.values - full.to_numpy(), self.clusters.behind(aggregation)
        return from_deviations(self.clusters, deviations, full.index, treated, resampled.notes)


class PartialJackknife:
    """Leaves out only the clusters with the most weight. Leaving out a light one moves the estimate by its score."""

    def __init__(self, steps: FittedSteps, source: Source, clusters: Clusters) -> None:
        self._clusters, self._refits_for = clusters, partial(Refits, steps, source, clusters)
        self._refits: dict[bytes, Refits] = {}

    def uncertainty(self, aggregation: Aggregation, analytic: Uncertainty) -> Uncertainty:
        clusters, full = self._clusters, aggregation.estimates.values
        # Ties go by label, so that the order of the rows does not matter.
        order = clusters.factor.order()
        shares = clusters.largest_shares(aggregation)[order].round(12)
        chosen = np.sort(order[np.argsort(-shares, kind="stable")[:_HEAVIEST]])
        refits = self._refits.setdefault(chosen.tobytes(), self._refits_for(_LeaveOneOut(clusters.count, chosen)))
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
    """``root`` has the change in the estimates without each cluster, or the same cross-product. It is overwritten."""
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
    df, method = welch_df(treated, count), clusters.describe("jackknife", "t")
    return Uncertainty(root, df, method, count, treated, thin_below=Jackknife.thin_below, notes=tuple(notes))
