"""Computing effects with standard errors from a fit, and choosing the method that ``inference=`` names.

docs/inference.md has the rules of ``"auto"``, and their evidence.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skdid._compose.parameters import weights_as_parameters
from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._effects.effects import Effects, estimates_of
from skdid._effects.records import FEW_CLUSTERS, Estimates, Uncertainty
from skdid._imputers.cross_fit.correction import Correction
from skdid._inference.analytic.gmm import GMM, BorusyakJaravelSpiess, OneStage, linearisation_of
from skdid._inference.analytic.orthogonal import Orthogonal
from skdid._inference.analytic.small_sample import SmallSample
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.effective import REFIT_BELOW, WARN_BELOW, ClusterCounts, refused
from skdid._inference.resampling.draws import Draws, PairsBootstrap
from skdid._inference.resampling.jackknife import Jackknife
from skdid._inference.resampling.placebo import Placebo
from skdid._inference.resampling.refits import Refits
from skdid._inference.resampling.refitters import Source
from skdid._messages import check_choice, warn, warns_once
from skdid._panel.factor import Factor
from skdid._two_stage import FirstStage
from skdid._types import Cluster
from skdid.base._aggregation import Aggregation
from skdid.base._imputer import BaseImputer
from skdid.base._model import ImputedPanel
from skdid.base._rule import Rule
from skdid.exceptions import FewClustersWarning, InputError, NotIdentifiedError, TooLargeError

N_DRAWS = 199
_VERY_FEW = 10
_UNUSUAL = 0.95
METHODS = ("auto", "gmm", "jackknife", "placebo", "bjs", "one_stage")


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
    spread = _noting_a_search(spread, variance, steps)
    return aggregation.effects(variance.clusters.reviewed(aggregation.estimates, spread, counts, warns=warns_of_few))


def _noting_a_search(spread: Uncertainty, variance: Variance, steps: FittedSteps) -> Uncertainty:
    note = variance.note_if_tuned
    return replace(spread, notes=(*spread.notes, note)) if steps.is_tuned and note is not None else spread


def _clusters_by_row(steps: FittedSteps, variance: Variance | None) -> Factor | None:
    if variance is not None:
        return variance.clusters.factor if isinstance(variance.clusters, Clusters) else None
    if steps.cluster is None or not isinstance(steps.fit, ImputedPanel):
        return None
    return Clusters.read(steps.fit.panel.columns, steps.cluster, steps.fit.status).factor


def effects_of(fitted: object, rule: Rule | None) -> Effects:
    """A fitted object's effects under ``rule``, or its default effects if ``rule`` is None."""
    steps = unwrap(fitted)
    return effects_with(steps, rule or steps.final_rule, None) if steps.report is None else steps.report(rule)


@dataclass(frozen=True)
class Inference:
    """What an estimator keeps in order to report any effects later."""

    steps: FittedSteps
    variance: Variance | None
    has_warned: bool = False
    """Whether ``fit`` has already checked the overall effect for few clusters, and given any warning."""

    @cached_property
    def final_effects(self) -> Effects:
        return effects_with(self.steps, self.steps.final_rule, self.variance, warns_of_few=not self.has_warned)

    def effects(self, rule: Rule | None) -> Effects:
        return self.final_effects if rule is None else effects_with(self.steps, rule, self.variance)

    def reporting_steps(self) -> FittedSteps:
        return replace(self.steps, report=self.effects)


_CANNOT_SERVE = (InputError, NotIdentifiedError, TooLargeError)


class ByEffectiveClusters(Variance):
    """Analytic errors if the result has enough effective clusters, and otherwise placebos or the jackknife."""

    clusters: Clusters

    def __init__(self, analytic: GMM, steps: FittedSteps, source: Source, clusters: Clusters) -> None:
        self._analytic, self._steps, self._source, self.clusters = analytic, steps, source, clusters
        if clusters.n_treated == 1:
            refusal = clusters.placebo_refusal()
            instead = "It uses placebos; inference='placebo' chooses those without this warning."
            warn(
                "Only 1 treated cluster stands behind the effect, so inference='auto' gives no GMM error, which can "
                f"be a sixth of the truth. {instead if refusal is None else f'There is no standard error. {refusal}'}",
                FewClustersWarning,
            )

    @cached_property
    def _placebo(self) -> Placebo:
        return Placebo(self._steps, self._source, self.clusters, N_DRAWS, random_state=0)

    @cached_property
    def _jackknife(self) -> Jackknife:
        return Jackknife(self._steps, self._source, self.clusters)

    def thin_below_for(self, counts: ClusterCounts) -> int:
        return Placebo.thin_below if self._needs_refits(counts) else self._analytic.thin_below

    def _needs_refits(self, counts: ClusterCounts) -> bool:
        return counts.treated < self._analytic.fewest_treated or counts.controls < REFIT_BELOW

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        spread, counts = self._analytic.with_counts(aggregation)
        if self._needs_refits(counts):
            return self._by_refits(aggregation, counts, spread), counts
        return _noting_a_search(spread, self._analytic, self._steps), counts

    def _by_refits(self, aggregation: Aggregation, counts: ClusterCounts, analytic: Uncertainty) -> Uncertainty:
        n_treated = self.clusters.n_treated
        # The jackknife also misses the noise of adopters whose Y(0) is zero throughout.
        if n_treated <= 2 or counts.sides.total[0] == 0:
            try:
                return _noting_a_search(self._placebo.uncertainty(aggregation), self._placebo, self._steps)
            except _CANNOT_SERVE as refusal:
                if n_treated == 1:
                    reason = f"There is no standard error, as only placebos can serve 1 treated cluster. {refusal}"
                    return refused(analytic, reason)
        if self.clusters.count <= N_DRAWS + 1 or self._steps.is_plain_linear:
            with suppress(TooLargeError):
                return self._jackknife.uncertainty(aggregation)
        return self._jackknife.of_heaviest(aggregation, analytic)


@dataclass(frozen=True)
class PlaceboOrJackknife(Variance):
    """Placebos are far more precise with few treated clusters, but valid only if they resemble the controls."""

    placebo: Placebo
    jackknife: Jackknife
    clusters: Clusters

    thin_below = Placebo.thin_below

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        with suppress(*_CANNOT_SERVE):
            if self.placebo.clusters.n_treated == 1 or self.placebo.misfit.rank <= _UNUSUAL:
                return self.placebo.uncertainty(aggregation)
        return self.jackknife.uncertainty(aggregation)


def by_refits(steps: FittedSteps, source: Source, clusters: Clusters) -> Variance:
    """Choose the bootstrap, placebos or the jackknife for an imputer without analytic errors."""
    n_treated, is_small = clusters.n_treated, clusters.count <= N_DRAWS + 1
    if not is_small and n_treated >= FEW_CLUSTERS and clusters.sides.count[1] >= WARN_BELOW:
        plan = Draws.plan(clusters, N_DRAWS, random_state=0)
        return PairsBootstrap(Refits(steps, source, clusters, plan), clusters, plan)
    jackknife = Jackknife(steps, source, clusters)
    # A placebo turns controls into adopters, so it resembles the real fit only if many controls remain.
    has_pool = n_treated == 1 or clusters.count >= 4 * n_treated
    if has_pool and n_treated < (_VERY_FEW if is_small else FEW_CLUSTERS):
        with suppress(*_CANNOT_SERVE):
            return PlaceboOrJackknife(Placebo(steps, source, clusters, N_DRAWS, random_state=0), jackknife, clusters)
    return jackknife


def method_named(name: str, steps: FittedSteps, source: Source, clusters: Clusters) -> Variance:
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
    if isinstance(first, Correction):
        analytic: GMM = Orthogonal(steps, clusters, first)
    else:
        analytic = (GMM if isinstance(first, FirstStage) else SmallSample)(steps, clusters)
    # Two-way clusters cannot be resampled, so they always get analytic errors.
    return (
        ByEffectiveClusters(analytic, steps, source, clusters) if name == "auto" and clusters.is_one_way else analytic
    )


def lazy_inference(imputer: BaseImputer, cluster: Cluster, name: str | None) -> tuple[Estimates, Inference]:
    """A fitted imputer's overall effect. Warn of few clusters now, but compute standard errors only when read."""
    check_choice("inference", name, (*METHODS, None))
    steps = FittedSteps(imputer, imputer.__skdid_fitted__(), cluster)
    steps.panel_fit.status.require_treated()
    overall = estimates_of(effects_with(steps, steps.final_rule, None))
    if name is None:
        return overall, Inference(steps, None)
    panel = steps.panel_fit.panel
    clusters = Clusters.read(panel.columns, steps.cluster, steps.panel_fit.status)
    weights = weights_as_parameters(steps.model, panel.weights if panel.roles.weights is None else None)
    variance = method_named(name, steps, Source(steps.model, panel.table, weights), clusters)
    counts, treated = clusters.overall_counts(steps.rows), np.array([clusters.n_treated])
    clusters.warn_of_few(overall, counts, treated, treated == 1, variance.thin_below_for(counts))
    return overall, Inference(steps, variance, has_warned=True)
