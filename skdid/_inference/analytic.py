"""Standard errors from first-order scores."""

import numpy as np

from skdid._effects.parts import Uncertainty
from skdid._engine.scores import Scores, bjs_residuals, one_stage_residuals, small_sample_factor
from skdid._inference.clusters import Clusters
from skdid._inference.unwrap import Parts
from skdid._messages import warn
from skdid._steps.aggregator import Aggregation
from skdid._steps.rows import CONTROL, HELD_OUT
from skdid._types import Floats
from skdid.exceptions import InferenceWarning, InputError


class Analytic:
    """The analytic methods for one fit. They differ in the second-stage residual and the small-sample factor."""

    def __init__(self, parts: Parts, clusters: Clusters, method: str) -> None:
        name = type(parts.model).__name__
        first = parts.model._fitted.first_stage if parts.is_imputer else None
        if first is None:
            raise InputError(
                f"{method!r} standard errors are formulas for a linear first stage and do not hold for {name}. Use "
                "ClusterBootstrap with scheme='pairs', or ClusterRobust with method='jackknife'."
            )
        if first.slope is not None and method != "gmm":
            raise InputError(f"{method!r} needs the linear imputer. With {name}, use 'gmm', 'jackknife' or pairs.")
        self.scores, self.clusters = Scores(first, clusters.family), clusters
        if method == "one_stage" and (parts.sample.panel.roles.unit,) in parts.model._specification.terms:
            warn(
                "With unit fixed effects the one-stage regression fits each unit's treated residuals away, so its "
                "standard errors are too small (Gardner's one-stage paper, footnote 14). Use cohort effects, as in "
                "fixed_effects=['did_cohort', time], or 'gmm'.",
                InferenceWarning,
            )

    def gmm_scores(self, aggregation: Aggregation) -> Floats:
        stage, centre = aggregation.stage, aggregation.centre
        return self.scores.two_stage(stage, centre, stage.residuals(aggregation.rows.effect, centre))

    def gmm(self, aggregation: Aggregation) -> Uncertainty:
        return self.clusters.from_scores(self.gmm_scores(aggregation), self.clusters.behind(aggregation), "GMM")

    def bjs(self, aggregation: Aggregation) -> Uncertainty:
        rows, stage, centre = aggregation.rows, aggregation.stage, aggregation.centre
        if stage.baseline is not None:
            raise InputError("'bjs' covers differences only. For scale='ratio' use 'gmm' or 'jackknife'.")
        residuals = stage.residuals(rows.effect, centre).array()
        imputed = np.flatnonzero((rows.kind >= HELD_OUT) & stage.members())
        effect, cells, clusters = rows.effect[imputed], rows.cell[imputed], self.clusters.factor.codes[imputed]
        weights = np.ones(len(imputed)) if rows.weights is None else rows.weights[imputed]
        if stage.is_means:
            terms = stage.families[0]
            assert terms.codes is not None
            residuals[imputed] = bjs_residuals(effect, weights, cells * terms.size + terms.codes[imputed], clusters)
            scores = self.scores.two_stage(stage, centre, residuals)
        else:
            scores = self.scores.two_stage(stage, centre, residuals)
            # Each coefficient weights the rows in its own way, and so has its own cell averages.
            for term, bread in enumerate(stage.unweight(np.eye(len(centre)))):
                share = weights * stage.spread(bread).array()[imputed]
                change = share * (bjs_residuals(effect, share, cells, clusters) - residuals[imputed])
                scores[:, term] += np.bincount(clusters, change, len(scores))
        return self.clusters.from_scores(scores, self.clusters.behind(aggregation), "Borusyak-Jaravel-Spiess")

    def one_stage(self, aggregation: Aggregation) -> Uncertainty:
        rows, stage, fit = aggregation.rows, aggregation.stage, self.scores.first.fit
        terms = stage.families[0].codes
        if not stage.is_means or stage.baseline is not None or terms is None:
            raise InputError("'one_stage' covers mean differences only. For this aggregator use 'gmm' or 'jackknife'.")
        imputed = (rows.kind >= HELD_OUT) & stage.members()
        weights = np.ones(len(imputed)) if rows.weights is None else rows.weights
        own, rank = one_stage_residuals(fit.design, rows.effect, weights, terms, imputed)
        residuals = np.where(imputed, own, stage.residuals(rows.effect, aggregation.centre).array())
        n_rows = np.count_nonzero(imputed | (rows.kind == CONTROL))
        factor = small_sample_factor(self.clusters.count, int(n_rows), fit.rank + rank)
        scores = self.scores.two_stage(stage, aggregation.centre, residuals)
        return self.clusters.from_scores(scores, self.clusters.behind(aggregation), "one-stage regression", factor)
