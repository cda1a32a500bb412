"""The one route from a fit to a result: aggregate, check, add standard errors, and warn of few clusters."""

from dataclasses import dataclass, replace
from functools import cached_property

from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._effects.effects import Effects
from skdid._effects.records import FEW_CLUSTERS, Uncertainty
from skdid._inference.clusters import Clustering, Clusters
from skdid._inference.effective import ClusterCounts
from skdid._messages import warns_once
from skdid._panel.factor import Factor
from skdid.base._aggregation import Aggregation
from skdid.base._imputer_fit import ImputedPanel
from skdid.base._rule import Rule


class Variance:
    """A way to find standard errors, which is bound to one fit and its clusters."""

    clusters: Clustering
    thin_below = FEW_CLUSTERS
    """With fewer treated clusters behind a term, its interval is not to be trusted."""
    note_if_tuned: str | None = None
    """What to say if a search or a selector chose the model."""

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        raise NotImplementedError

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        """The uncertainty and the effective clusters. A method that finds both at once defines this instead."""
        assert isinstance(self.clusters, Clusters)
        return self.uncertainty(aggregation), self.clusters.counts(aggregation)


@warns_once()
def effects_with(steps: FittedSteps, rule: Rule, variance: Variance | None, *, warns_of_few: bool = True) -> Effects:
    """The effects under ``rule``, with standard errors unless ``variance`` is None."""
    if rule.by_timing:
        aggregation = steps.aggregate(rule)
    else:
        clusters = _clusters_by_row(steps, variance)
        aggregation = steps.aggregate(rule if clusters is None else rule.within(clusters))
        aggregation = steps.fit.checked(aggregation, clusters, steps.model.get_params(deep=False))
    if variance is None:
        return aggregation.effects()
    spread, counts = variance.with_counts(aggregation)
    spread = aggregation.rule.review(spread, aggregation.stage, aggregation.rows.effect)
    if steps.is_tuned and variance.note_if_tuned is not None:
        spread = replace(spread, notes=(*spread.notes, variance.note_if_tuned))
    return aggregation.effects(variance.clusters.reviewed(aggregation.estimates, spread, counts, warns=warns_of_few))


def _clusters_by_row(steps: FittedSteps, variance: Variance | None) -> Factor | None:
    if variance is not None:
        return variance.clusters.factor if isinstance(variance.clusters, Clusters) else None
    if steps.cluster is None or not isinstance(steps.fit, ImputedPanel):
        return None
    return Clusters.read(steps.fit.panel.columns, steps.cluster, steps.fit.status).factor


def effects_of(fitted: object, rule: Rule | None) -> Effects:
    """What a fitted object reports under ``rule`` or, for None, of its own accord."""
    steps = unwrap(fitted)
    return effects_with(steps, rule or steps.final_rule, None) if steps.report is None else steps.report(rule)


@dataclass(frozen=True)
class Inference:
    """What an estimator keeps in order to report any effects later."""

    steps: FittedSteps
    variance: Variance | None
    has_warned: bool = False
    """Whether the fit has already warned if few clusters stand behind the overall effect."""

    @cached_property
    def final_effects(self) -> Effects:
        return effects_with(self.steps, self.steps.final_rule, self.variance, warns_of_few=not self.has_warned)

    def effects(self, rule: Rule | None) -> Effects:
        return self.final_effects if rule is None else effects_with(self.steps, rule, self.variance)

    def reporting_steps(self) -> FittedSteps:
        return replace(self.steps, report=self.effects)
