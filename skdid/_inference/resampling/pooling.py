"""Many rows in few cells, pooled once so that each resample of a Poisson or logit model refits the cells alone."""

from dataclasses import replace
from typing import NamedTuple

from skdid._compose.unwrap import FittedSteps
from skdid._imputers.linear.glm_model import GLMModel
from skdid._inference.clusters import Clusters
from skdid._linear.compress import Grouping
from skdid._messages import repeating
from skdid.base._aggregation import Aggregation
from skdid.base._imputer_fit import ImputedPanel
from skdid.base._rule import Rule


class Pooled(NamedTuple):
    """A fit, its clusters and a rule, which in every resample of the clusters give the estimates of the rows."""

    steps: FittedSteps
    clusters: Clusters
    rule: Rule


def pool(steps: FittedSteps, clusters: Clusters, aggregation: Aggregation) -> Pooled | None:
    """Pool the rows that neither the model, the clusters nor the terms tell apart, if that leaves few."""
    fit, rule = steps.fit, aggregation.rule
    if not (steps.is_plain and isinstance(fit, ImputedPanel) and isinstance(model := fit.predictor.model, GLMModel)):
        return None
    groupings, values = [Grouping(clusters.factor.codes, clusters.factor.size)], []
    if not rule.by_timing:
        groupings.append(Grouping(fit.panel.unit.codes, fit.panel.unit.size))
        groupings += [Grouping(codes, size) for codes, size, _ in aggregation.stage.columns if codes is not None]
        values = [part.values for part in aggregation.stage.columns if part.values is not None]
    if (found := model.pooled(fit.panel, groupings, values)) is None:
        return None
    panel, taken = found
    with repeating():
        refit = steps.model.__skdid_learn__(panel)
    clusters = replace(clusters, factor=clusters.factor.take(taken), status=refit.status)
    return Pooled(replace(steps, fit=refit), clusters, rule.take(taken))
