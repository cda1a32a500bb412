"""Variances from the two stages' scores: Gardner's, and two that differ in residuals and small-sample factor."""

from dataclasses import replace

import numpy as np

from skdid._aggregators.dynamic import EventTimes
from skdid._codes import pair_codes
from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Uncertainty
from skdid._imputers.linear.index_model import IndexModel
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.effective import REFIT_BELOW
from skdid._linear.basis import Design
from skdid._linear.columns import inverse, sum_by
from skdid._linear.least_squares import least_squares, small_sample_factor
from skdid._linear.second_stage import SecondStage
from skdid._messages import warn
from skdid._two_stage import FirstStage, Linearisation, gmm_scores
from skdid._types import Bools, Floats, Ints
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._model import ImputedPanel
from skdid.base._status import CONTROL, HELD_OUT
from skdid.exceptions import InferenceWarning, InputError


def linearisation_of(steps: FittedSteps) -> Linearisation | None:
    return steps.fit.imputation.linearisation if isinstance(steps.fit, ImputedPanel) else None


class GMM(Variance):
    """Gardner's variance. The other formulas differ in the second-stage residual and the small-sample factor."""

    clusters: Clusters
    fewest_treated: float = REFIT_BELOW
    """With fewer effective treated clusters, ``inference="auto"`` turns to refits."""
    note_if_tuned = "The model was chosen on these data; the standard errors take that choice as given."

    def __init__(self, steps: FittedSteps, clusters: Clusters, name: str = "gmm") -> None:
        if (linearisation := linearisation_of(steps)) is None:
            raise InputError(
                f"{name!r} standard errors are formulas for a linear first stage and do not hold for "
                f"{type(steps.model).__name__}. Use 'auto' or 'jackknife', or ClusterBootstrap with scheme='pairs'."
            )
        self.clusters, self.influence = clusters, linearisation.influence(clusters.columns)

    def scores(self, aggregation: Aggregation, residuals: Floats | None = None) -> Floats:
        X2, theta, adjusted_y = aggregation.stage, aggregation.centre, aggregation.rows.effect
        return gmm_scores(self.influence, X2, self.clusters.columns, theta, adjusted_y, other_e2=residuals)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        return self.clusters.from_scores(self.scores(aggregation), self.clusters.clusters_per_term(aggregation), "GMM")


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
            for term, bread in enumerate(stage.gram.apply_bread(np.eye(len(centre)))):
                share = weights * stage.spread(bread).array()[imputed]
                change = share * (bjs_residuals(effect, share, cells, clusters) - residuals[imputed])
                scores[:, term] += np.bincount(clusters, change, len(scores))
        return self.clusters.from_scores(
            scores, self.clusters.clusters_per_term(aggregation), "Borusyak-Jaravel-Spiess"
        )


class OneStage(GMM):
    def __init__(self, steps: FittedSteps, clusters: Clusters) -> None:
        super().__init__(steps, clusters, "one_stage")
        self.first, fit = _linear_first_stage(steps, "one_stage"), steps.imputed("'one_stage'")
        model = fit.predictor.model
        if isinstance(model, IndexModel) and (fit.panel.roles.unit,) in model.builder.specification.keys:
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
        within_terms, rank = one_stage_residuals(
            self.first.design, rows.effect, rows.weights_on(imputed), stage.terms, imputed
        )
        residuals = np.where(imputed, within_terms, stage.residuals(rows.effect, aggregation.centre).array())
        if (whole := _without_window(aggregation)) is not None:
            # A window only hides terms, so N and K still count those of the whole regression.
            imputed = (rows.kind >= HELD_OUT) & whole.members()
            assert whole.terms is not None
            hidden = imputed & ~stage.members()
            rank += one_stage_residuals(self.first.design, rows.effect, rows.weights_on(hidden), whole.terms, hidden)[1]
        n_rows = np.count_nonzero(imputed | (rows.kind == CONTROL))
        factor = small_sample_factor(self.clusters.count, int(n_rows), self.first.fit.rank + rank)
        scores, treated = self.scores(aggregation, residuals), self.clusters.clusters_per_term(aggregation)
        return self.clusters.from_scores(scores, treated, "one-stage regression", factor)


def _without_window(aggregation: Aggregation) -> SecondStage | None:
    """The whole event study, if a window hides some of its terms and changes none of the others."""
    rule = aggregation.rule
    if not isinstance(rule, EventTimes) or rule.balanced or rule.pools_ends or np.isinf([rule.low, rule.high]).all():
        return None
    return aggregate(replace(rule, low=-np.inf, high=np.inf), aggregation.rows).stage


def _compact(codes: Ints) -> tuple[Ints, int]:
    levels, compact = np.unique(codes, return_inverse=True)
    return compact, len(levels)


def bjs_residuals(effect: Floats, weights: Floats, cells: Ints, clusters: Ints) -> Floats:
    """Effects less their cell's average, as in Borusyak, Jaravel and Spiess (2024), theorem 3.

    With ``v`` the rows' weights in the estimate, the average is ``sum_c (sum v)(sum v effect) / sum_c (sum v)^2``.
    """
    cells, n_cells = _compact(cells)
    pairs, _ = _compact(pair_codes(clusters, cells, n_cells))
    by_cluster = sum_by(pairs, weights)[pairs] * weights
    average = sum_by(cells, by_cluster * effect) * inverse(sum_by(cells, by_cluster))
    return effect - average[cells]


def one_stage_residuals(
    design: Design, effect: Floats, weights: Floats, terms: Ints, rows: Bools
) -> tuple[Floats, int]:
    """Residuals on ``rows`` when each term has its own copy of the design, and the rank that those copies add."""
    residuals, rank = np.zeros(len(effect)), 0
    if not rows.any():
        return residuals, rank
    positions = np.flatnonzero(rows)
    positions = positions[np.argsort(terms[positions], kind="stable")]
    for term_rows in np.split(positions, np.flatnonzero(np.diff(terms[positions])) + 1):
        part = design.take(term_rows)
        compact = [_compact(factor.codes) for factor in part.factors]
        factors = [replace(b, codes=codes, size=size) for b, (codes, size) in zip(part.factors, compact, strict=True)]
        part = Design(factors, part.covariates)
        fit = least_squares(part, weights[term_rows], part.widest)
        residuals[term_rows] = effect[term_rows] - fit.solve(effect[term_rows])[1]
        rank += fit.rank
    return residuals, rank
