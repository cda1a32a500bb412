"""What the estimators share: the door, the clusters and the way to ``Effects``."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import Effects
from skdid._effects.parts import Estimates, Uncertainty
from skdid._inference.clusters import Clusters
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters, read_panel
from skdid._panel.roles import Roles, as_list
from skdid._steps import contract
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.averages import GroupAggregator
from skdid._steps.imputer import Output
from skdid._steps.named import as_aggregator
from skdid._steps.regression import RegressionAggregator
from skdid._steps.rows import CONTROL, UNUSED, Rows
from skdid._steps.sample import Sample
from skdid._types import Bools, Column, Floats, Ints
from skdid.exceptions import InputError


class BaseDiD(contract.NeedsOutcome, BaseEstimator):
    """A subclass implements ``_fit``, which sets ``_rows`` and returns the sample, and ``_uncertainty``."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}
    _rows: Rows
    _notes: tuple[str, ...] = ()

    def _set_roles(
        self,
        unit: Column,
        time: Column,
        cohort: Column,
        treatment: Column,
        never_treated: Any,
        weights: Column,
        cluster: Column,
    ) -> None:
        self.unit, self.time, self.cohort, self.treatment = unit, time, cohort, treatment
        self.never_treated, self.weights, self.cluster = never_treated, weights, cluster

    def _fit(self, panel: Panel, clusters: Factor) -> Sample:
        raise NotImplementedError

    def _uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        raise NotImplementedError

    def _aggregation(self, aggregator: BaseAggregator) -> Aggregation:
        self._check_aggregator(aggregator)
        aggregation = aggregator._aggregate(self._rows)
        if getattr(aggregator, "balanced", False):
            kept = np.bincount(self._rows.cell, aggregation.stage.members(), len(self._rows.cells.count))
            if ((kept > 0) & (kept < self._rows.cells.count)).any():
                raise InputError(
                    f"balanced=True would keep only some units of a cohort, but {type(self).__name__} has one estimate "
                    "for all of them. Drop the units with gaps first, or use DiDRegressor."
                )
        return aggregation

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Estimate the effects; ``effects_`` and ``att_`` then hold the overall one.

        Parameters
        ----------
        X : DataFrame or array
            Long-form rows that hold the role columns.
        y : array-like or column name
            The outcome.
        sample_weight : array-like, optional
            Weights, if no ``weights`` column is named.
        """
        panel = read_panel(X, y, Roles.of(self), sample_weight)
        self._notes = ()
        self._all_clusters = read_clusters(panel.table, panel.roles.cluster, panel, panel.present)
        self._sample = self._fit(panel, self._all_clusters)
        self._sample.report()
        self._sample.require_treated()
        self._clusters = Clusters.read(panel.table, panel.roles.cluster, self._sample)
        # Scores are taken over all clusters; those without a used row have none, and do not count.
        self._clusters = replace(self._clusters, factor=self._all_clusters)
        self.effects_ = self._effects(self._aggregation(as_aggregator("att")))
        self.att_ = float(self.effects_._estimates.values.iloc[0])
        contract.record_columns(self, panel.table)
        return self

    def aggregate(self, by: Any = "att") -> Effects:
        """Another aggregation of the same fit.

        Parameters
        ----------
        by : {"att", "dynamic", "cohort", "calendar", "cohort_time"} or aggregator
            Which averages to take. One that the method does not define is refused.
        """
        check_is_fitted(self, "att_")
        return self._effects(self._aggregation(as_aggregator(by)))

    def _effects(self, aggregation: Aggregation) -> Effects:
        spread = self._uncertainty(aggregation)
        effects = aggregation.effects(replace(spread, notes=spread.notes + self._notes))
        self._clusters.warn_of_few(aggregation.estimates, spread, "ClusterRobust(estimator, method='jackknife')")
        return effects

    def _estimates(self, aggregator: BaseAggregator) -> Estimates:
        return self._aggregation(aggregator).estimates

    def _treated_clusters(self, aggregator: BaseAggregator, clusters: Clusters) -> Ints:
        return clusters.behind(self._aggregation(aggregator))

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row."""
        check_is_fitted(self, "att_")
        return self._sample.status()

    def _check_aggregator(self, aggregator: BaseAggregator) -> None:
        """Effects that are estimated by cell say nothing about groups within a cell."""
        timing = {"did_cohort", "did_period", "did_event_time"}
        finer = isinstance(aggregator, GroupAggregator) and not set(as_list(aggregator.by)) <= timing
        if finer or isinstance(aggregator, RegressionAggregator) or aggregator.scale != "difference":
            raise InputError(
                f"{type(self).__name__} estimates differences by cohort and period, so it cannot serve {aggregator!r}. "
                "Use DiDRegressor, which has an effect for every row."
            )


def effect_rows(panel: Panel, effect: Floats, kind: Ints, reference: Bools, weights: Floats | None) -> Rows:
    """Rows whose effects are coefficients. Controls have none, except that the ``reference`` rows show as zero."""
    kind = np.where(reference, CONTROL, np.where(kind == CONTROL, UNUSED, kind)).astype(np.int8)
    output = Output(panel, (panel.y - effect, kind == CONTROL, panel.incomplete, kind == UNUSED))
    timing = panel.grid, panel.cohort, panel.period
    return Rows(effect * (kind > CONTROL), panel.y, weights, kind, *timing, panel.get_unit, output, lead_cells=True)
