"""The table of first-stage coefficients."""

import numpy as np

from skdid._compose.unwrap import FittedSteps
from skdid._effects.effects import Effects
from skdid._effects.records import Estimates
from skdid._imputers.linear.contrasts import covariate_contrasts
from skdid._imputers.linear.fixed_effects import IndexImputer, index_model
from skdid._inference.clusters import Clusters
from skdid._messages import Unavailable, listing
from skdid._panel.factor import ways_of
from skdid._two_stage import FirstStage
from skdid.base._model import ImputedPanel
from skdid.base._status import CONTROL


def first_stage_table(steps: FittedSteps) -> Effects:
    """The first-stage coefficients, with GMM errors from the cluster scores ``(X10' w X10)^- X10g' w e1g``."""
    imputer, fit = steps.model, steps.fit
    if not isinstance(imputer, IndexImputer) or (values := imputer.coef_).empty:
        raise Unavailable("coef_table_ needs covariates in FixedEffectImputer, PoissonImputer or LogitImputer.")
    if not isinstance(fit, ImputedPanel):
        raise Unavailable("coef_table_ needs rows that are in memory. Call X.compute() first, or read coef_.")
    if not (known := values.notna().to_numpy()).any():
        raise Unavailable(f"The control rows identify no coefficient of {listing(values.index)}.")
    first, controls = fit.imputation.linearisation, fit.status.kind == CONTROL
    assert isinstance(first, FirstStage)
    contrasts = covariate_contrasts(first.design, index_model(imputer).builder.specification, int(controls.argmax()))
    clusters = Clusters.read(fit.panel.columns, steps.cluster, fit.status)
    scores = contrasts.only(known).scores(first.influence(clusters.columns))
    notes = ["These are coefficients of Y(0), fitted on the control rows; they are not treatment effects."]
    if not known.all():
        notes.append(f"Left out as not identified: {listing(values.index[~known])}.")
    n_clusters = min(way.seen(controls).sum() for way in ways_of(clusters.factor))
    n_obs, clusters_per_term = np.full(known.sum(), controls.sum()), np.full(known.sum(), n_clusters)
    estimates = Estimates(values[known].rename_axis("term"), n_obs, "regression", notes=tuple(notes))
    return Effects(estimates, clusters.from_scores(scores, clusters_per_term, "GMM"))
