"""What ``inference="auto"`` is for an imputer without analytic errors. docs/inference.md has the simulations."""

from contextlib import suppress
from dataclasses import dataclass

from skdid._effects.records import FEW_CLUSTERS, Uncertainty
from skdid._inference.clusters import Clusters
from skdid._inference.draws import Draws, PairsBootstrap
from skdid._inference.jackknife import Jackknife
from skdid._inference.placebo import Placebo
from skdid._inference.refits import Refits
from skdid._inference.refitters import Source
from skdid._inference.steps import FittedSteps
from skdid.base._aggregation import Aggregation
from skdid.exceptions import InputError, NotIdentifiedError, TooLargeError

N_DRAWS = 199
_VERY_FEW = 10
_UNUSUAL = 0.95
_CANNOT_SERVE = (InputError, NotIdentifiedError, TooLargeError)


@dataclass(frozen=True)
class PlaceboOrJackknife:
    """Placebos are far more precise with few treated clusters, but hold only if those are like the others."""

    placebo: Placebo
    jackknife: Jackknife

    thin_below = Placebo.thin_below
    note_if_tuned = None

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        with suppress(*_CANNOT_SERVE):
            if self.placebo.clusters.n_treated == 1 or self.placebo.misfit(aggregation).rank <= _UNUSUAL:
                return self.placebo.uncertainty(aggregation)
        return self.jackknife.uncertainty(aggregation)


def by_refits(
    steps: FittedSteps, source: Source, clusters: Clusters
) -> PlaceboOrJackknife | Jackknife | PairsBootstrap:
    n_treated, is_small = clusters.n_treated, clusters.count <= N_DRAWS + 1
    if not is_small and not clusters.too_few(n_treated):
        plan = Draws.plan(clusters, N_DRAWS, random_state=0)
        return PairsBootstrap(Refits(steps, source, clusters, plan), clusters, plan)
    jackknife = Jackknife(steps, source, clusters)
    # With hardly more controls than adopters, a placebo has too few left to resemble the fit.
    has_pool = n_treated == 1 or clusters.count >= 4 * n_treated
    if has_pool and n_treated < (_VERY_FEW if is_small else FEW_CLUSTERS):
        with suppress(*_CANNOT_SERVE):
            return PlaceboOrJackknife(Placebo(steps, source, clusters, N_DRAWS, random_state=0), jackknife)
    return jackknife
