"""ClusterRobust and ClusterBootstrap, and what estimators that wrap another share."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Self

import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skdid._compose.parameters import hide_cluster, share_cluster, weights_as_parameters, without_inference
from skdid._compose.unwrap import FittedSteps, Reporter, unwrap
from skdid._inference.analytic.gmm import GMM
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.driver import METHODS, Inference, method_named
from skdid._inference.resampling.draws import Draws, PairsBootstrap, WildBootstrap
from skdid._inference.resampling.placebo import Placebo
from skdid._inference.resampling.refits import Refits
from skdid._inference.resampling.refitters import Source
from skdid._messages import CONTROL_CHECK, OWN_ERRORS, check_choice, check_count, silenced, warns_once
from skdid._panel.panel import ColumnReader
from skdid._panel.table import Data, Table, Vector
from skdid._types import Cluster, Column, Floats, Seed
from skdid.base._model import NeedsOutcome, record_columns
from skdid.exceptions import FewClustersWarning, InputError


def _inner_has(method: str) -> Callable[["MetaEstimator"], bool]:
    # scikit-learn detects methods with hasattr, so the wrapper must have only those of the inner estimator.
    return lambda wrapper: hasattr(wrapper.estimator, method)


class MetaEstimator(NeedsOutcome, Reporter, MetaEstimatorMixin, BaseEstimator):
    """Holds a fitted clone of ``estimator``, and delegates ``predict`` and ``score`` to it."""

    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}
    estimator: BaseEstimator

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, BaseEstimator):
            inner = get_tags(self.estimator)
            tags.estimator_type, tags.regressor_tags = inner.estimator_type, inner.regressor_tags
        return tags

    def _inner(self) -> BaseEstimator:
        raise NotImplementedError

    @available_if(_inner_has("predict"))
    def predict(self, X: Data) -> Floats:
        """The fitted estimator's prediction."""
        return self._inner().predict(X)

    @available_if(_inner_has("score"))
    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        """The fitted estimator's score."""
        return self._inner().score(X, y, **{} if sample_weight is None else {"sample_weight": sample_weight})


class InferenceWrapper(MetaEstimator):
    """Fits a clone of ``estimator`` and adds uncertainty to any of its aggregations."""

    cluster: Cluster

    def _check(self) -> None:
        raise NotImplementedError

    def _method(self, steps: FittedSteps, source: Source, clusters: Clusters) -> Variance:
        raise NotImplementedError

    @warns_once()
    def fit(self, X: Data, y: Vector, sample_weight: Vector | None = None, **params: Vector) -> Self:
        """Fit the estimator, and estimate the uncertainty of its last aggregator, or else of the ATT.

        ``params`` go to the estimator's ``fit``. Like ``sample_weight``, any with a value per row is resampled.
        """
        self._check()
        table, template = Table(X).detached(), hide_cluster(without_inference(self.estimator), self.cluster)
        template = share_cluster(template, self.cluster)
        parameters = params | weights_as_parameters(template, sample_weight)
        # The wrapper has its own clusters and standard errors, and warns of those itself.
        with silenced(FewClustersWarning, OWN_ERRORS, CONTROL_CHECK):
            fitted = clone(template).fit(X, y, **parameters)
        steps = unwrap(fitted)
        steps = steps if self.cluster is None else replace(steps, cluster=self.cluster)
        steps.check_roles(table)
        status = steps.panel_fit.status
        status.require_treated()
        clusters = Clusters.read(ColumnReader(table), steps.cluster, status)
        # With routing, other steps may have asked for the weights too.
        has_routing = get_config()["enable_metadata_routing"]
        only_weights = not params and (sample_weight is None or not has_routing)
        source = Source(template, table, _own_copies(parameters, table), only_weights, has_routing)
        inference = Inference(steps, self._method(steps, source, clusters))
        self.estimator_, self.effects_, self._inference = fitted, inference.final_effects, inference
        record_columns(self, table)
        return self

    def _inner(self) -> BaseEstimator:
        check_is_fitted(self, "effects_")
        return self.estimator_

    def __skdid_steps__(self) -> FittedSteps:
        check_is_fitted(self, "effects_")
        return self._inference.reporting_steps()


def _own_copies(parameters: dict[str, Vector], table: Table) -> dict[str, Vector]:
    """Copy the fit parameters, as the caller may change them before a refit. Weights given by name are looked up."""
    return {
        name: table.column(value) if name.endswith("sample_weight") and isinstance(value, str) else copy.deepcopy(value)
        for name, value in parameters.items()
    }


class ClusterRobust(InferenceWrapper):
    r"""Cluster-robust standard errors for a pipeline or regressor, with the first stage's uncertainty included.

    With :math:`X_1` the first-stage design (:math:`X_{10}` on the control rows), :math:`X_2` the second-stage one and
    residuals :math:`e_1, e_2`, the GMM variance is the sum over clusters :math:`\sum_g s_g s_g'` with

    .. math:: s_g = (X_2' w X_2)^{-1} [X_{2g}' w e_{2g} - X_2' w X_1 (X_{10}' w X_{10})^- X_{10g}' w e_{1g}].

    Parameters
    ----------
    estimator : pipeline, imputer, regressor or search
        It is cloned. The formulas treat earlier steps, and a search's choice, as fixed; the jackknife repeats them.
    cluster : column or list of two, optional
        Read from the raw ``X``. Default: the estimator's own, or the unit. It need not nest the units. Two columns
        give two-way clustering, which the jackknife and placebos refuse.
    method : {"gmm", "jackknife", "placebo", "bjs", "one_stage", "auto"}, default="gmm"
        ``"gmm"`` is Gardner's, as in did2s. ``"jackknife"`` leaves out one cluster at a time and is the one to use
        with few treated clusters. ``"placebo"`` works down to one: it is that scheme of :class:`ClusterBootstrap`, with
        199 draws and a fixed seed. ``"bjs"`` is Borusyak, Jaravel and Spiess's, as in did_imputation.
        ``"one_stage"`` is the clustered error of Gardner's one-stage regression. ``"auto"`` chooses as
        :class:`DiDRegressor` does.

    Attributes
    ----------
    effects_ : Effects
        The last aggregator's terms, or else the overall ATT.
    estimator_ : estimator
        The fitted clone.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdid import ClusterRobust, CohortAggregator, FixedEffectImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(random_state=0)
    >>> pipe = make_pipeline(FixedEffectImputer(unit="unit", time="time", cohort="cohort"), CohortAggregator())
    >>> ClusterRobust(pipe, method="jackknife").fit(df, df["y"]).effects_.to_frame().index.tolist()
    [4, 6, 8]
    """

    def __init__(self, estimator: BaseEstimator, *, cluster: Cluster = None, method: str = "gmm") -> None:
        self.estimator = estimator
        self.cluster = cluster
        self.method = method

    def _check(self) -> None:
        check_choice("method", self.method, METHODS)

    def _method(self, steps: FittedSteps, source: Source, clusters: Clusters) -> Variance:
        return method_named(self.method, steps, source, clusters)


class ClusterBootstrap(InferenceWrapper):
    """Bootstrap standard errors from resampled clusters.

    Parameters
    ----------
    estimator : pipeline, imputer, regressor or search
        It is cloned, and with ``scheme="pairs"`` everything in it is re-estimated in each draw. For the linear
        imputer with aggregators, or ``DiDRegressor``, the same draws come from per-cluster sums, much faster.
    cluster : column, optional
        Read from the raw ``X``. Default: the estimator's own, or the unit.
    n_resamples : int, default=999
        The number of draws. If the placebo scheme has no more assignments than this, it makes each once.
    scheme : {"pairs", "wild", "placebo"}, default="pairs"
        ``"wild"`` puts random weights on the GMM scores (Rademacher's; Webb's below 12 clusters). It needs an
        imputer with analytic errors, and does not cure few treated clusters. ``"placebo"`` is for one or very few:
        it drops the adopters, gives their dates to as many never-treated clusters, and refits. The errors with which
        those are imputed are taken as errors of the adopters' own Y(0).
    stratify : bool, default=False
        Draw within cohorts. A cluster that holds several cohorts counts under its earliest.
    interval : {"normal", "percentile"}, default="normal"
        How confidence limits come from the draws. For placebos, ``"normal"`` uses the t distribution with one degree
        of freedom less than there are never-treated clusters, or draws if those are fewer.
    random_state : int, RandomState or None
        A seed gives the same draws for any ``n_jobs`` and any order of the rows.
    n_jobs : int, optional
        Processes for refits.
    verbose : int, default=0
        Show a progress bar.
    rescale : bool, default=True
        For placebos: scale each stand-in's errors to its adopter, where the control periods show that their noise
        differs. With False a difference takes the errors as they are, and a ratio takes them in proportion to Y(0).

    Attributes
    ----------
    effects_ : Effects
        The last aggregator's terms, or else the overall ATT, with ``draws``.
    estimator_ : estimator
        The clone fitted on all rows.

    Examples
    --------
    >>> from skdid import ClusterBootstrap, DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort")
    >>> ClusterBootstrap(model, random_state=0).fit(df, df["y"]).aggregate("cohort").draws.shape
    (999, 3)
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        *,
        cluster: Column = None,
        n_resamples: int = 999,
        scheme: str = "pairs",
        stratify: bool = False,
        interval: str = "normal",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        rescale: bool = True,
    ) -> None:
        self.estimator = estimator
        self.cluster = cluster
        self.n_resamples = n_resamples
        self.scheme = scheme
        self.stratify = stratify
        self.interval = interval
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.rescale = rescale

    def _check(self) -> None:
        check_count("n_resamples", self.n_resamples, 2)
        check_choice("scheme", self.scheme, ("pairs", "wild", "placebo"))
        check_choice("interval", self.interval, ("normal", "percentile"))
        if not self.rescale and self.scheme != "placebo":
            raise InputError(f"rescale=False applies to scheme='placebo' only: {self.scheme!r} has no stand-ins.")
        if self.stratify and self.scheme != "pairs":
            raise InputError(f"stratify=True applies to scheme='pairs' only: {self.scheme!r} keeps the cohorts' sizes.")

    def _method(self, steps: FittedSteps, source: Source, clusters: Clusters) -> Variance:
        clusters.require_one_way("The bootstrap")
        count, percentile = self.n_resamples, self.interval == "percentile"
        if self.scheme == "placebo":
            options = percentile, self.n_jobs, self.verbose, self.rescale
            return Placebo(steps, source, clusters, count, self.random_state, *options)
        plan = Draws.plan(clusters, count, self.random_state, self.stratify)
        if self.scheme == "wild":
            return WildBootstrap(GMM(steps, clusters, "wild"), clusters, plan, percentile)
        refits = Refits(steps, source, clusters, plan, self.n_jobs, self.verbose)
        return PairsBootstrap(refits, clusters, plan, percentile)

    @property
    def selection_frequencies_(self) -> pd.Series:
        """Around a selector or a search: the share of draws that chose each covariate."""
        steps, method = self.__skdid_steps__(), self._inference.variance
        if not isinstance(method, PairsBootstrap) or not (draws := method.refits.selections):
            raise AttributeError("selection_frequencies_ needs the pairs bootstrap around a selector or a search.")
        counts = Counter(dict.fromkeys(steps.candidates, 0))
        counts.update(name for selected in draws for name in selected)
        return pd.Series(counts, dtype=float, name="selection_frequency") / len(draws)
