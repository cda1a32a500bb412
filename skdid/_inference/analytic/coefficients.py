"""The first stage's covariate coefficients, with clustered standard errors."""

import numpy as np

from skdid._compose.unwrap import FittedSteps
from skdid._effects.effects import Effects
from skdid._effects.records import Estimates
from skdid._imputers.linear.index_imputer import IndexImputer, index_model
from skdid._inference.analytic.contrasts import Contrasts
from skdid._inference.clusters import Clusters
from skdid._linear.compress import variables_of
from skdid._messages import Unavailable, listing
from skdid._panel.crossed import ways_of
from skdid._two_stage import FirstStage
from skdid.base._imputer_fit import ImputedPanel
from skdid.base._status import CONTROL


def first_stage_table(steps: FittedSteps) -> Effects:
    """The first-stage block of the GMM covariance: ``(W0'wW0)^- W_c' w e1_c`` for each cluster."""
    imputer, fit = steps.model, steps.fit
    if not isinstance(imputer, IndexImputer) or (values := imputer.coef_).empty:
        raise Unavailable("coef_table_ needs covariates in FixedEffectImputer, PoissonImputer or LogitImputer.")
    if not isinstance(fit, ImputedPanel):
        raise Unavailable("coef_table_ needs rows that are in memory. Call X.compute() first, or read coef_.")
    if not (known := values.notna().to_numpy()).any():
        raise Unavailable(f"The control rows identify no coefficient of {listing(values.index)}.")
    first, controls = fit.imputation.linearisation, fit.status.kind == CONTROL
    assert isinstance(first, FirstStage)
    design, specification, row = first.design, index_model(imputer).recipe.specification, int(controls.argmax())
    parts = [Contrasts.at(design, np.array([row])).slope(x) for x in design.covariates]
    for name in specification.categorical:
        place, count = specification.keys.index((name,)), len(specification.levels[name,])
        zeros = [(x, 0.0) for x in variables_of(design).values()]
        baseline = Contrasts.at(design, np.full(count - 1, row)).moved({place: 0}, zeros)
        parts.append(baseline.moved({place: np.arange(1, count)}) - baseline)
    clusters = Clusters.read(fit.panel.columns, steps.cluster, fit.status)
    scores = Contrasts.joined(parts).only(known).scores(first.influence(clusters.columns))
    notes = ["These are coefficients of Y(0), fitted on the control rows; they are not treatment effects."]
    if not known.all():
        notes.append(f"Left out as not identified: {listing(values.index[~known])}.")
    n_clusters = min(way.seen(controls).sum() for way in ways_of(clusters.factor))
    n_obs, behind = np.full(known.sum(), controls.sum()), np.full(known.sum(), n_clusters)
    estimates = Estimates(values[known].rename_axis("term"), n_obs, "regression", notes=tuple(notes))
    return Effects(estimates, clusters.from_scores(scores, behind, "GMM"))
