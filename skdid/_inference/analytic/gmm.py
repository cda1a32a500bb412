"""Gardner's GMM standard errors."""

from skdid._compose.unwrap import FittedSteps
from skdid._effects.records import Uncertainty
from skdid._inference.clusters import Clusters, Variance
from skdid._two_stage import Linearisation, gmm_scores
from skdid._types import Floats
from skdid.base._aggregation import Aggregation
from skdid.base._model import ImputedPanel
from skdid.exceptions import InputError


def linearisation_of(steps: FittedSteps) -> Linearisation | None:
    return steps.fit.imputation.linearisation if isinstance(steps.fit, ImputedPanel) else None


class GMM(Variance):
    """Gardner's variance. The other formulas differ in the second-stage residual and the small-sample factor."""

    clusters: Clusters
    note_if_tuned = "The model was chosen on these data; the standard errors take that choice as given."

    def __init__(self, steps: FittedSteps, clusters: Clusters, name: str = "gmm") -> None:
        if (linearisation := linearisation_of(steps)) is None:
            raise InputError(
                f"{name!r} standard errors are formulas for a linear first stage and do not hold for "
                f"{type(steps.model).__name__}. Use 'auto' or 'jackknife', or ClusterBootstrap with scheme='pairs'."
            )
        self.clusters, self.influence = clusters, linearisation.influence(clusters.columns)

    def scores(self, aggregation: Aggregation, residuals: Floats | None = None) -> Floats:
        stage, theta, effects = aggregation.stage, aggregation.centre, aggregation.rows.effect
        return gmm_scores(self.influence, stage, self.clusters.columns, theta, effects, other_e2=residuals)

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        return self.clusters.from_scores(self.scores(aggregation), self.clusters.clusters_per_term(aggregation), "GMM")
