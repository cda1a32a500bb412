"""The cluster bootstrap."""

from collections import Counter

import pandas as pd
from sklearn.base import BaseEstimator

from skdid._compose.unwrap import FittedSteps
from skdid._inference.analytic.gmm import GMM
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.resampling.draws import Draws, PairsBootstrap, WildBootstrap
from skdid._inference.resampling.placebo import Placebo
from skdid._inference.resampling.refits import Refits
from skdid._inference.resampling.refitters import Source
from skdid._inference.wrapper import InferenceWrapper
from skdid._messages import check_choice, check_count
from skdid._types import Column, Seed
from skdid.exceptions import InputError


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
