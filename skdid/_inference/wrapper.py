"""What the two inference wrappers share."""

from typing import Any, ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import Effects
from skdid._effects.parts import Estimates, Uncertainty
from skdid._inference.clusters import Clusters
from skdid._inference.refits import Source
from skdid._inference.unwrap import Parts, fit_parameters, hide_cluster, without_inference
from skdid._panel.table import Table
from skdid._steps import contract
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.named import as_aggregator
from skdid._types import Column, Ints


def inner_has(method: str) -> Any:
    return available_if(lambda wrapper: hasattr(wrapper.estimator, method))


class Wrapper(contract.NeedsOutcome, MetaEstimatorMixin, BaseEstimator):
    """Fits a clone of ``estimator`` and adds uncertainty to any of its aggregations."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}
    estimator: Any
    cluster: Column

    def _check(self) -> None:
        raise NotImplementedError

    def _prepare(self, source: Source) -> None:
        raise NotImplementedError

    def _uncertainty(
        self, aggregator: BaseAggregator, estimates: Estimates, aggregation: Aggregation | None
    ) -> Uncertainty:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fit the estimator, and estimate the uncertainty of its last aggregator, or else of the ATT.

        ``params`` go to the estimator's ``fit``. Like ``sample_weight``, any with a value per row is resampled.
        """
        self._check()
        table, template = Table(X), hide_cluster(without_inference(self.estimator), self.cluster)
        parameters = fit_parameters(template, sample_weight, params)
        self.estimator_ = clone(template).fit(X, y, **parameters)
        self._parts = parts = Parts.of(self.estimator_)
        parts.check_roles(table)
        parts.sample.require_treated()
        self._clusters = Clusters.read(table, parts.cluster if self.cluster is None else self.cluster, parts.sample)
        self._prepare(Source(template, table, parameters))
        self.effects_ = self._effects(parts.aggregators[-1] if parts.aggregators else as_aggregator("att"))
        contract.record_columns(self, table)
        return self

    def aggregate(self, by: Any = "att") -> Effects:
        """Any aggregation of the fitted model, with the same kind of standard errors.

        Parameters
        ----------
        by : {"att", "dynamic", "cohort", "calendar", "cohort_time"} or aggregator
            Which averages to take.
        """
        check_is_fitted(self, "effects_")
        return self._effects(as_aggregator(by))

    def _effects(self, aggregator: BaseAggregator) -> Effects:
        aggregation = aggregator._aggregate(self._parts.rows) if self._parts.is_imputer else None
        estimates = self._parts.estimates(aggregator) if aggregation is None else aggregation.estimates
        spread = self._uncertainty(aggregator, estimates, aggregation)
        effects = Effects(estimates, spread) if aggregation is None else aggregation.effects(spread)
        self._clusters.warn_of_few(estimates, spread, "inference='jackknife' (in ClusterRobust, method='jackknife')")
        return effects

    def _treated_clusters(self, aggregator: BaseAggregator, aggregation: Aggregation | None) -> Ints:
        if aggregation is None:
            return self._parts.model._treated_clusters(aggregator, self._clusters)
        return self._clusters.behind(aggregation)

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row."""
        check_is_fitted(self, "effects_")
        return self._parts.sample.status()

    @inner_has("predict")
    def predict(self, X: Any) -> Any:
        """The fitted estimator's prediction."""
        check_is_fitted(self, "effects_")
        return self.estimator_.predict(X)

    @inner_has("score")
    def score(self, X: Any, y: Any) -> float:
        """The fitted estimator's score."""
        check_is_fitted(self, "effects_")
        return self.estimator_.score(X, y)
