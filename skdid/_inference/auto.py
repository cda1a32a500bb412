"""What ``inference="auto"`` chooses. docs/inference.md has the rules and their evidence."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import FEW_CLUSTERS, Uncertainty
from skdid._inference.analytic.gmm import GMM
from skdid._inference.clusters import Clusters
from skdid._inference.effective import ClusterCounts
from skdid._inference.few_clusters import REFIT_BELOW, WARN_BELOW, without_errors
from skdid._inference.resampling.draws import Draws, PairsBootstrap
from skdid._inference.resampling.jackknife import Jackknife, PartialJackknife
from skdid._inference.resampling.placebo import Placebo
from skdid._inference.resampling.refits import Refits
from skdid._inference.resampling.refitters import Source
from skdid._messages import warn
from skdid.base._aggregation import Aggregation
from skdid.exceptions import FewClustersWarning, InputError, NotIdentifiedError, TooLargeError

N_DRAWS = 199
_VERY_FEW = 10
_UNUSUAL = 0.95
_CANNOT_SERVE = (InputError, NotIdentifiedError, TooLargeError)


class ByEffectiveClusters:
    """Analytic errors if enough effective clusters stand behind the result, and else placebos or the jackknife."""

    def __init__(self, analytic: GMM, steps: FittedSteps, source: Source, clusters: Clusters) -> None:
        self._analytic, self._steps, self._source, self._clusters = analytic, steps, source, clusters
        self._jackknife = Jackknife(steps, source, clusters)
        self._partial_jackknife = PartialJackknife(steps, source, clusters)
        self.note_if_tuned = None
        overall = clusters.overall_counts(steps.rows)
        self.thin_below = analytic.thin_below if overall.thinnest >= REFIT_BELOW else Placebo.thin_below
        if clusters.n_treated == 1:
            warn(
                "Only 1 treated cluster stands behind the effect, so inference='auto' gives no GMM error, which can "
                f"be a sixth of the truth. {self._what_serves_one_cluster()}",
                FewClustersWarning,
            )

    def _what_serves_one_cluster(self) -> str:
        if (refusal := self._clusters.placebo_refusal()) is not None:
            return f"There is no standard error. {refusal}"
        return "It uses placebos; inference='placebo' chooses those without this warning."

    @cached_property
    def _placebo(self) -> Placebo:
        return Placebo(self._steps, self._source, self._clusters, N_DRAWS, random_state=0)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        analytic = self._analytic.uncertainty(aggregation)
        if (counts := self._clusters.counts(aggregation)).thinnest < REFIT_BELOW:
            return self._by_refits(aggregation, counts, analytic)
        if not self._steps.is_tuned:
            return analytic
        return replace(analytic, notes=(*analytic.notes, self._analytic.note_if_tuned))

    def _by_refits(self, aggregation: Aggregation, counts: ClusterCounts, analytic: Uncertainty) -> Uncertainty:
        n_treated = self._clusters.n_treated
        # Adopters whose Y(0) is zero throughout show the jackknife no noise.
        if n_treated <= 2 or counts.sides.total[0] == 0:
            try:
                return self._placebo.uncertainty(aggregation)
            except _CANNOT_SERVE as refusal:
                if n_treated == 1:
                    reason = f"There is no standard error, as only placebos can serve 1 treated cluster. {refusal}"
                    warn(reason, FewClustersWarning)
                    spread = replace(analytic, method="none", thin_below=Placebo.thin_below)
                    return without_errors(spread, np.ones(len(spread.df), dtype=bool), reason)
        if self._clusters.count <= N_DRAWS + 1 or self._steps.is_plain_linear:
            with suppress(TooLargeError):
                return self._jackknife.uncertainty(aggregation)
        return self._partial_jackknife.uncertainty(aggregation, analytic)


@dataclass(frozen=True)
class PlaceboOrJackknife:
    """Placebos are far more precise with few treated clusters, but hold only if those are like the others."""

    placebo: Placebo
    jackknife: Jackknife

    thin_below = Placebo.thin_below
    note_if_tuned = None

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        with suppress(*_CANNOT_SERVE):
            if self.placebo.clusters.n_treated == 1 or self.placebo.misfit.rank <= _UNUSUAL:
                return self.placebo.uncertainty(aggregation)
        return self.jackknife.uncertainty(aggregation)


def by_refits(
    steps: FittedSteps, source: Source, clusters: Clusters
) -> PlaceboOrJackknife | Jackknife | PairsBootstrap:
    """For an imputer without analytic errors."""
    n_treated, is_small = clusters.n_treated, clusters.count <= N_DRAWS + 1
    if not is_small and n_treated >= FEW_CLUSTERS and clusters.sides.count[1] >= WARN_BELOW:
        plan = Draws.plan(clusters, N_DRAWS, random_state=0)
        return PairsBootstrap(Refits(steps, source, clusters, plan), clusters, plan)
    jackknife = Jackknife(steps, source, clusters)
    # With hardly more controls than adopters, a placebo has too few left to resemble the fit.
    has_pool = n_treated == 1 or clusters.count >= 4 * n_treated
    if has_pool and n_treated < (_VERY_FEW if is_small else FEW_CLUSTERS):
        with suppress(*_CANNOT_SERVE):
            return PlaceboOrJackknife(Placebo(steps, source, clusters, N_DRAWS, random_state=0), jackknife)
    return jackknife
