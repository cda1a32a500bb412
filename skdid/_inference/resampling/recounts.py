"""Means of effects in resamples, from a model that needs only the number of copies of each unit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._compose.unwrap import FittedSteps
from skdid._imputers.recounting import Recountable, Recounting
from skdid._inference.clusters import Clusters
from skdid._linear.second_stage import StageGram, means_of_sums
from skdid._types import Bools, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._imputer_fit import ImputedPanel
from skdid.base._status import TREATED


@dataclass(frozen=True)
class Recounts:
    model: Recounting
    cluster_of_unit: Ints
    cluster_of_row: Ints
    to_terms: sparse.sparray
    """Terms by rows, with the rows' weights."""
    is_treated: Bools
    """By cluster."""
    gram: StageGram
    y: Floats | None
    """The rows' outcomes, for ratios."""

    @classmethod
    def offered(cls, steps: FittedSteps, clusters: Clusters, aggregation: Aggregation) -> "Recounts | None":
        """For means and ratios, where a refit is nothing but the model. Units must nest in the clusters."""
        fit, stage, factor = steps.fit, aggregation.stage, clusters.factor
        if not (steps.is_plain and isinstance(fit, ImputedPanel) and isinstance(fit.predictor.model, Recountable)):
            return None
        if stage.terms is None:
            return None
        rows, used, unit = np.flatnonzero(stage.members()), fit.status.used, fit.panel.unit
        if (model := fit.predictor.model.recounting(fit.imputation, rows)) is None:
            return None
        cluster_of_unit = np.full(unit.size, len(factor.labels))
        cluster_of_unit[unit.codes[used]] = factor.codes[used]
        weights = np.ones(len(rows)) if stage.weights is None else stage.weights[rows]
        to_terms = sparse.csr_array((weights, (stage.terms[rows], np.arange(len(rows)))), (stage.n_terms, len(rows)))
        is_treated, y = factor.seen(fit.status.kind == TREATED), None if stage.baseline is None else fit.panel.y[rows]
        return cls(model, cluster_of_unit[:-1], factor.codes[rows], to_terms, is_treated, stage.gram, y)

    def batches(self, count: int) -> Iterator[range]:
        return (range(count)[start : start + self.model.batch_size] for start in range(0, count, self.model.batch_size))

    def solve(self, resamples: list[Ints]) -> tuple[Floats, Bools]:
        """The estimates for each list of clusters, and which of them need a real refit."""
        counts = np.array([np.bincount(drawn, minlength=len(self.is_treated) + 1) for drawn in resamples], dtype=float)
        effects, is_delicate = self.model.effects(counts[:, self.cluster_of_unit])
        copies = counts[:, self.cluster_of_row]
        totals, others = ((self.to_terms @ (copies * x).T).T for x in (effects, 1.0 if self.y is None else self.y))
        means = means_of_sums(self.gram, totals, others, is_ratio=self.y is not None)
        return means, is_delicate | ~counts[:, :-1][:, self.is_treated].any(axis=1)
