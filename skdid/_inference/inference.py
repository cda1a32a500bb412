"""A fit, its clusters and a method for standard errors, which together give any effects."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from skdid._compose.unwrap import FittedSteps
from skdid._effects.effects import Effects
from skdid._effects.records import Estimates, Uncertainty
from skdid._imputers.cross_fit.correction import Correction
from skdid._inference.analytic.gmm import GMM, BorusyakJaravelSpiess, OneStage, linearisation_of
from skdid._inference.analytic.orthogonal import Orthogonal
from skdid._inference.auto import N_DRAWS, ByEffectiveClusters, by_refits
from skdid._inference.clusters import Clusters
from skdid._inference.resampling.jackknife import Jackknife
from skdid._inference.resampling.placebo import Placebo
from skdid._inference.resampling.refitters import Source
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule

METHODS = ("auto", "gmm", "jackknife", "placebo", "bjs", "one_stage")


class Method(Protocol):
    @property
    def thin_below(self) -> int:
        """With fewer treated clusters behind a term, its interval is not to be trusted."""

    @property
    def note_if_tuned(self) -> str | None:
        """What to say if a search or a selector chose the model."""

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty: ...


def method_named(name: str, steps: FittedSteps, source: Source, clusters: Clusters) -> Method:
    if name == "auto" and linearisation_of(steps) is None:
        return by_refits(steps, source, clusters)
    if name == "jackknife":
        return Jackknife(steps, source, clusters)
    if name == "placebo":
        return Placebo(steps, source, clusters, N_DRAWS, random_state=0)
    if name == "bjs":
        return BorusyakJaravelSpiess(steps, clusters)
    if name == "one_stage":
        return OneStage(steps, clusters)
    first = linearisation_of(steps)
    analytic = Orthogonal(steps, clusters, first) if isinstance(first, Correction) else GMM(steps, clusters)
    # Resampling cannot honour two ways of clustering.
    return (
        ByEffectiveClusters(analytic, steps, source, clusters) if name == "auto" and clusters.is_one_way else analytic
    )


@dataclass(frozen=True)
class Inference:
    steps: FittedSteps
    clusters: Clusters
    method: Method

    def effects(self, rule: Rule, *, warn: bool = True) -> Effects:
        clusters = self.clusters.factor
        aggregation = self.steps.checked(self.steps.aggregate(rule.within(clusters)), clusters)
        spread = aggregation.rule.review(
            self.method.uncertainty(aggregation), aggregation.stage, aggregation.rows.effect
        )
        if self.steps.is_tuned and self.method.note_if_tuned is not None:
            spread = replace(spread, notes=(*spread.notes, self.method.note_if_tuned))
        counts = self.clusters.counts(aggregation)
        return aggregation.effects(self.clusters.reviewed(aggregation.estimates, spread, counts, warns=warn))

    def warn_in_advance(self, overall: Estimates) -> None:
        """The warning that the overall effect's standard error would give, without the cost of finding it."""
        counts, treated = self.clusters.overall_counts(self.steps.rows), np.array([self.clusters.n_treated])
        self.clusters.warn_of_few(overall, counts, treated, treated == 1, self.method.thin_below)
