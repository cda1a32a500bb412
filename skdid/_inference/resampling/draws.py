"""The pairs and wild cluster bootstraps, and their random draws."""

import math
from dataclasses import dataclass, replace

import numpy as np

from skdid._codes import wide
from skdid._effects.effects import root_of_draws
from skdid._effects.records import Uncertainty
from skdid._inference.analytic.gmm import GMM
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.resampling.refits import Refits
from skdid._limits import check_drawn
from skdid._messages import counted, listing, plain_text, warn
from skdid._types import Floats, Ints, Seed
from skdid.base._aggregation import Aggregation
from skdid.base._model import seeds
from skdid.base._shortcuts import Resamples
from skdid.exceptions import FewClustersWarning

_BATCH = 8_000_000
_WEBB_BELOW = 12
_WEBB = np.sqrt([1.5, 1.0, 0.5] * 2) * np.repeat([-1, 1], 3)


@dataclass(frozen=True)
class Draws(Resamples):
    """Bootstrap draws. Each has its own seed, so results do not depend on the order or the number of processes."""

    n_clusters: int
    strata: list[Ints]
    seeds: Ints
    makes_copies: bool = True

    @classmethod
    def plan(cls, clusters: Clusters, count: int, random_state: Seed, stratify: bool = False) -> "Draws":
        """With ``stratify``, draws keep the size of each cohort. A cluster counts under its earliest."""
        factor, status = clusters.factor, clusters.status
        cohort, ordered = status.panel.cohort, factor.order()
        earliest = np.full(factor.size, cohort.size)
        if stratify:
            np.minimum.at(earliest, factor.codes[status.used], wide(cohort.codes[status.used]))
        strata = [ordered[earliest[ordered] == code] for code in np.unique(earliest[:-1])]
        return cls(len(factor.labels), strata, seeds(random_state, count))

    @property
    def count(self) -> int:
        return len(self.seeds)

    def clusters(self, number: int) -> Ints:
        # sklearn.utils.resample needs a RandomState, which would take longer than all the rest of a fast draw.
        generator = np.random.default_rng(self.seeds[number])
        drawn = [stratum.take(generator.integers(len(stratum), size=len(stratum))) for stratum in self.strata]
        return drawn[0] if len(drawn) == 1 else np.concatenate(drawn)

    def _batches(self, n_clusters: int) -> list[Ints]:
        return np.array_split(np.arange(self.count), min(self.count, math.ceil(self.count * n_clusters / _BATCH)))

    def renumbered(self, numbers: Ints) -> "Draws":
        return replace(self, strata=[numbers[stratum] for stratum in self.strata])

    def wild(self, scores: Floats) -> Floats:
        """Sums of scores under random weights: Webb's six points for few clusters, else Rademacher's signs."""
        points = _WEBB if len(scores) < _WEBB_BELOW else np.array([-1.0, 1.0])
        generator, scores = np.random.default_rng(self.seeds), scores[self.strata[0]]
        shapes = [(len(batch), len(scores)) for batch in self._batches(len(scores))]
        return np.vstack([points[generator.integers(len(points), size=shape)] @ scores for shape in shapes])


@dataclass(frozen=True)
class PairsBootstrap(Variance):
    refits: Refits
    clusters: Clusters
    plan: Draws
    percentile: bool = False

    note_if_tuned = "Every draw repeats the selection, which reflects it but is not uniformly valid."

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        check_drawn(self.plan.count, len(aggregation.estimates.values), self.clusters.count)
        resampled, terms, notes = self.refits.estimates(aggregation), aggregation.estimates.values.index, []
        if (lost := np.isnan(resampled.values).sum(axis=0)).any():
            counts = [_Count(term, count) for term, count in zip(terms[lost > 0], lost[lost > 0], strict=True)]
            notes = [
                f"Draws lost because they identified no row of a term, out of {self.plan.count}: {listing(counts)}. "
                "Each term uses the draws that have it.",
                *resampled.notes,
            ]
            fewest = min(
                self.clusters.clusters_per_term(aggregation)[lost > 0].min(), self.clusters.sides.count[1] or np.inf
            )
            remedy = f"Few treated or control clusters stand behind them. {self.clusters.advice(fewest)}"
            warn(" ".join([*notes, remedy]), FewClustersWarning)
        if singletons := sum(len(stratum) == 1 for stratum in self.plan.strata):
            notes.append(f"{counted(singletons, 'cohort')} with one cluster never vary, which narrows intervals.")
        return _from_draws(resampled.values, "pairs", aggregation, self, notes)


@dataclass(frozen=True)
class WildBootstrap(Variance):
    gmm: GMM
    clusters: Clusters
    plan: Draws
    percentile: bool = False

    note_if_tuned = "The model was chosen on these data; the draws take that choice as given."

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        check_drawn(self.plan.count, len(aggregation.estimates.values), self.clusters.count)
        draws = aggregation.estimates.values.to_numpy() + self.plan.wild(self.gmm.scores(aggregation)[:-1])
        return _from_draws(draws, "wild", aggregation, self, [])


@dataclass(frozen=True)
class _Count:
    term: object
    count: int

    def __str__(self) -> str:
        return f"{listing([self.term]) if isinstance(self.term, tuple) else plain_text(self.term)}: {self.count}"


def _from_draws(
    draws: Floats, scheme: str, aggregation: Aggregation, by: PairsBootstrap | WildBootstrap, notes: list[str]
) -> Uncertainty:
    clusters, law = by.clusters, "percentile" if by.percentile else "normal"
    method, df = (
        clusters.describe(f"{scheme} bootstrap with {len(draws):,} draws", law),
        np.full(draws.shape[1], np.inf),
    )
    spread = Uncertainty(
        root_of_draws(draws), df, method, clusters.count, clusters.clusters_per_term(aggregation), draws
    )
    return replace(
        spread, percentile=by.percentile, notes=tuple(notes), cluster_labels=clusters.labels, seeds=by.plan.seeds
    )
