"""Standard errors for a learner's Y(0) with its orthogonal correction."""

from dataclasses import replace

import numpy as np

from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Uncertainty
from skdid._imputers.cross_fit.correction import Correction
from skdid._inference.analytic.gmm import GMM
from skdid._inference.analytic.small_sample import leverage
from skdid._inference.clusters import Clusters
from skdid._inference.resampling.jackknife import welch_df
from skdid._messages import warn
from skdid._panel.factor import ways_of
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule
from skdid.exceptions import InferenceWarning


class Orthogonal(GMM):
    """The GMM variance with two small-sample corrections, as propensity odds can leave few effective controls.

    Each cluster's residual is divided by one minus its leverage, as in the jackknife, and intervals use the
    t distribution with Welch's degrees of freedom for the treated and the effective control clusters.
    """

    def __init__(self, steps: FittedSteps, clusters: Clusters, correction: Correction) -> None:
        super().__init__(steps, clusters)
        self.has_slopes = correction.regressions[0].covariates.size > 0
        self.has_covariates = steps.model.get_params(deep=False)["covariates"] is not None
        self.n_effective = round(min(correction.effective_controls(way.codes) for way in ways_of(clusters.factor)))

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        scores, treated = self.scores(aggregation), self.clusters.clusters_per_term(aggregation)
        if aggregation.stage.is_means:
            scores /= 1 - leverage(self.clusters, aggregation.stage)
        spread = self.clusters.from_scores(scores, treated, "GMM")
        df = np.maximum(welch_df(treated, treated + self.n_effective), 1.0)
        method = self.clusters.describe("GMM of the orthogonal score", "t")
        return replace(spread, df=df, method=method, notes=(*spread.notes, *self._caveats(aggregation.rule)))

    def _caveats(self, rule: Rule) -> list[str]:
        """Notes for terms that split cohorts. The odds balance only whole cohorts, so the learner's error remains."""
        if not self.has_covariates or (rule.columns is not None and not rule.columns):
            return []
        if self.has_slopes:
            return ["Within parts of a cohort, the errors count only the linear part of the learner's own error."]
        note = (
            "These terms split cohorts, but the odds balance only whole ones. If the split follows the learner's "
            "covariates, the standard errors leave out the learner's own error, and are too small. Use "
            "propensity='auto', or ClusterBootstrap with scheme='pairs'."
        )
        warn(note, InferenceWarning, topic="parts of cohorts")
        return [note]
