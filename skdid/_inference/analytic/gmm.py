"""Standard errors from first-order scores."""

from dataclasses import replace

import numpy as np

from skdid._aggregators.dynamic import EventTimes
from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import FEW_CLUSTERS, Uncertainty
from skdid._imputers.linear.index_model import IndexModel
from skdid._inference.clusters import Clusters
from skdid._linear.second_stage import SecondStage
from skdid._linear.stream import Values
from skdid._messages import warn
from skdid._two_stage import (
    FirstStage,
    Linearisation,
    bjs_residuals,
    one_stage_residuals,
    small_sample_factor,
    two_stage_scores,
)
from skdid._types import Floats
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._imputer_fit import ImputedPanel
from skdid.base._status import CONTROL, HELD_OUT
from skdid.exceptions import InferenceWarning, InputError


def linearisation_of(steps: FittedSteps) -> Linearisation | None:
    return steps.fit.imputation.linearisation if isinstance(steps.fit, ImputedPanel) else None


class GMM:
    """Gardner's variance. The other formulas differ in the second-stage residual and the small-sample factor."""

    thin_below = FEW_CLUSTERS
    note_if_tuned = "The model was chosen on these data; the standard errors take that choice as given."

    def __init__(self, steps: FittedSteps, clusters: Clusters, name: str = "gmm") -> None:
        if (linearisation := linearisation_of(steps)) is None:
            raise InputError(
                f"{name!r} standard errors are formulas for a linear first stage and do not hold for "
                f"{type(steps.model).__name__}. Use 'auto' or 'jackknife', or ClusterBootstrap with scheme='pairs'."
            )
        self.clusters, self.influence = clusters, linearisation.influence(clusters.columns)

    def scores(self, aggregation: Aggregation, residuals: Values | None = None) -> Floats:
        stage, centre = aggregation.stage, aggregation.centre
        own = stage.residuals(aggregation.rows.effect, centre) if residuals is None else residuals
        scores = two_stage_scores(self.influence, stage, self.clusters.columns, centre, own, residuals is None)
        return stage.gram.unweight(scores)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        return self.clusters.from_scores(self.scores(aggregation), self.clusters.behind(aggregation), "GMM")


def _linear_first_stage(steps: FittedSteps, name: str) -> FirstStage:
    if (first := steps.imputed(f"{name!r}").imputation.least_squares) is None:
        raise InputError(
            f"{name!r} needs the linear imputer. With {type(steps.model).__name__}, use 'gmm', 'jackknife' or pairs."
        )
    return first


class BorusyakJaravelSpiess(GMM):
    def __init__(self, steps: FittedSteps, clusters: Clusters) -> None:
        super().__init__(steps, clusters, "bjs")
        _linear_first_stage(steps, "bjs")

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        rows, stage, centre = aggregation.rows, aggregation.stage, aggregation.centre
        if stage.baseline is not None:
            raise InputError("'bjs' covers differences only. For a ratio or percent use 'gmm' or 'jackknife'.")
        residuals = stage.residuals(rows.effect, centre).array()
        imputed = np.flatnonzero((rows.kind >= HELD_OUT) & stage.members())
        effect, cells, clusters = rows.effect[imputed], rows.cell[imputed], self.clusters.factor.codes[imputed]
        weights = np.ones(len(imputed)) if rows.weights is None else rows.weights[imputed]
        if stage.terms is not None:
            cells_by_term = cells * (stage.n_terms + 1) + stage.terms[imputed]
            residuals[imputed] = bjs_residuals(effect, weights, cells_by_term, clusters)
            scores = self.scores(aggregation, residuals)
        else:
            scores = self.scores(aggregation, residuals)
            # Each coefficient weights the rows in its own way, and so has its own cell averages.
            for term, bread in enumerate(stage.gram.unweight(np.eye(len(centre)))):
                share = weights * stage.spread(bread).array()[imputed]
                change = share * (bjs_residuals(effect, share, cells, clusters) - residuals[imputed])
                scores[:, term] += np.bincount(clusters, change, len(scores))
        return self.clusters.from_scores(scores, self.clusters.behind(aggregation), "Borusyak-Jaravel-Spiess")


class OneStage(GMM):
    def __init__(self, steps: FittedSteps, clusters: Clusters) -> None:
        super().__init__(steps, clusters, "one_stage")
        self.first, fit = _linear_first_stage(steps, "one_stage"), steps.imputed("'one_stage'")
        model = fit.predictor.model
        if isinstance(model, IndexModel) and (fit.panel.roles.unit,) in model.recipe.specification.keys:
            warn(
                "With unit fixed effects the one-stage regression fits each unit's treated residuals away, so its "
                "standard errors are too small (Gardner's one-stage paper, footnote 14). Use cohort fixed effects, "
                "as in fixed_effects=['did_cohort', time], or 'gmm'.",
                InferenceWarning,
            )

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        rows, stage = aggregation.rows, aggregation.stage
        if stage.terms is None or stage.baseline is not None:
            raise InputError("'one_stage' covers mean differences only. For this aggregator use 'gmm' or 'jackknife'.")
        imputed = (rows.kind >= HELD_OUT) & stage.members()
        own, rank = one_stage_residuals(self.first.design, rows.effect, rows.weights_on(imputed), stage.terms, imputed)
        residuals = np.where(imputed, own, stage.residuals(rows.effect, aggregation.centre).array())
        if (whole := _without_window(aggregation)) is not None:
            # A window picks terms to show. The regression has them all, and so have N and K.
            imputed = (rows.kind >= HELD_OUT) & whole.members()
            assert whole.terms is not None
            hidden = imputed & ~stage.members()
            rank += one_stage_residuals(self.first.design, rows.effect, rows.weights_on(hidden), whole.terms, hidden)[1]
        n_rows = np.count_nonzero(imputed | (rows.kind == CONTROL))
        factor = small_sample_factor(self.clusters.count, int(n_rows), self.first.fit.rank + rank)
        scores, treated = self.scores(aggregation, residuals), self.clusters.behind(aggregation)
        return self.clusters.from_scores(scores, treated, "one-stage regression", factor)


def _without_window(aggregation: Aggregation) -> SecondStage | None:
    """The whole event study, if a window hides some of its terms and changes none of the others."""
    rule = aggregation.rule
    if not isinstance(rule, EventTimes) or rule.balanced or rule.pools_ends or np.isinf([rule.low, rule.high]).all():
        return None
    return aggregate(replace(rule, low=-np.inf, high=np.inf), aggregation.rows).stage
