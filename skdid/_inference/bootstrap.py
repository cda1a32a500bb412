"""The cluster bootstrap."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import root_of_draws
from skdid._effects.parts import Estimates, Uncertainty
from skdid._engine.reweighting import ClusterSums
from skdid._inference.analytic import Analytic
from skdid._inference.refits import Refits, Source
from skdid._inference.wrapper import Wrapper
from skdid._messages import check_choice, check_count, counted, listing, warn
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.contract import seeds
from skdid._types import Column, Floats, Ints
from skdid.exceptions import FewClustersWarning, InputError

_BATCH = 8_000_000
_WEBB_BELOW = 12
_WEBB = np.sqrt([1.5, 1.0, 0.5] * 2) * np.repeat([-1, 1], 3)


@dataclass
class _Draws:
    """Each draw has a seed of its own, so it does not matter who makes it, or in what order."""

    strata: list[Ints]
    seeds: Ints
    count: int
    makes_copies: bool = True

    def clusters(self, number: int) -> Ints:
        # sklearn.utils.resample takes only a RandomState, with which drawing costs more than all else in a fast draw.
        generator = np.random.default_rng(self.seeds[number])
        drawn = [stratum.take(generator.integers(len(stratum), size=len(stratum))) for stratum in self.strata]
        return drawn[0] if len(drawn) == 1 else np.concatenate(drawn)

    def _batches(self, n_clusters: int) -> list[Ints]:
        return np.array_split(np.arange(self.count), min(self.count, -(-self.count * n_clusters // _BATCH)))

    def totals(self, sums: ClusterSums) -> Iterator[Floats]:
        n_clusters = len(sums.sums)
        batches = self._batches(max(sums.sums.shape))
        counts = np.empty((len(batches[0]), n_clusters))
        for batch in batches:
            for row, number in enumerate(batch):
                counts[row] = np.bincount(self.clusters(number), minlength=n_clusters)
            yield counts[: len(batch)] @ sums.sums

    def wild(self, scores: Floats) -> Floats:
        """Sums of scores under random weights: Webb's six points for few clusters, else Rademacher's signs."""
        points = _WEBB if len(scores) < _WEBB_BELOW else np.array([-1.0, 1.0])
        generator, scores = np.random.default_rng(self.seeds), scores[self.strata[0]]
        shapes = [(len(batch), len(scores)) for batch in self._batches(len(scores))]
        return np.vstack([points[generator.integers(len(points), size=shape)] @ scores for shape in shapes])


class ClusterBootstrap(Wrapper):
    """Bootstrap standard errors from resampled clusters.

    Parameters
    ----------
    estimator : pipeline, imputer, regressor or search
        It is cloned, and with ``scheme="pairs"`` everything in it is re-estimated in each draw. For the linear
        imputer with aggregators, or ``DiDRegressor``, the same draws come from per-cluster sums, much faster.
    cluster : column, optional
        Read from the raw ``X``. Default: the estimator's own, or the unit.
    n_resamples : int, default=999
        The number of draws.
    scheme : {"pairs", "wild"}, default="pairs"
        ``"wild"`` puts random weights on the GMM scores (Rademacher's; Webb's below 12 clusters). It needs the
        linear imputer, and does not cure few treated clusters.
    stratify : bool, default=False
        Draw within cohorts. A cluster that holds several cohorts counts under its earliest.
    interval : {"normal", "percentile"}, default="normal"
        How confidence limits come from the draws.
    random_state : int, RandomState or None
        A seed gives the same draws for any ``n_jobs`` and any order of the rows.
    n_jobs : int, optional
        Processes for refits.
    verbose : int, default=0
        Show a progress bar.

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
        estimator: Any,
        *,
        cluster: Column = None,
        n_resamples: int = 999,
        scheme: str = "pairs",
        stratify: bool = False,
        interval: str = "normal",
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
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

    def _check(self) -> None:
        check_count("n_resamples", self.n_resamples, 2)
        check_choice("scheme", self.scheme, ("pairs", "wild"))
        check_choice("interval", self.interval, ("normal", "percentile"))
        if self.stratify and self.scheme == "wild":
            raise InputError("stratify=True applies to scheme='pairs' only: the wild bootstrap keeps every cluster.")

    def _prepare(self, source: Source) -> None:
        factor, sample = self._clusters.factor, self._parts.sample
        ordered = factor.order()
        earliest = np.full(factor.size, sample.panel.cohort.size)
        if self.stratify:
            np.minimum.at(earliest, factor.codes[sample.used], sample.panel.cohort.codes[sample.used])
        strata = [ordered[earliest[ordered] == cohort] for cohort in np.unique(earliest[:-1])]
        self._singletons = sum(len(stratum) == 1 for stratum in strata)
        self._plan = _Draws(strata, seeds(self.random_state, self.n_resamples), self.n_resamples)
        self._percentile = self.interval == "percentile"
        self._engine: Refits | Analytic
        if self.scheme == "wild":
            self._engine = Analytic(self._parts, self._clusters, "wild")
        else:
            self._engine = Refits(source, self._parts, self._clusters, self._plan, self.n_jobs, self.verbose)

    def _uncertainty(
        self, aggregator: BaseAggregator, estimates: Estimates, aggregation: Aggregation | None
    ) -> Uncertainty:
        terms, notes = estimates.values.index, []
        if isinstance(self._engine, Analytic):
            assert aggregation is not None
            scheme, scores = "wild", self._engine.gmm_scores(aggregation)[:-1]
            draws = estimates.values.to_numpy() + self._plan.wild(scores)
        else:
            scheme, draws = "pairs", self._engine.estimates(aggregator, estimates, aggregation)
        if (lost := np.isnan(draws).sum(axis=0)).any():
            counts = [f"{term}: {count}" for term, count in zip(terms[lost > 0], lost[lost > 0], strict=True)]
            notes.append(
                f"Draws lost because they identified no row of a term, out of {len(draws)}: "
                f"{listing(counts).replace(chr(39), '')}. Each term uses the draws that have it."
            )
            warn(
                f"{notes[-1]} Few treated or control clusters stand behind them; use the jackknife.", FewClustersWarning
            )
        if self._singletons:
            notes.append(f"{counted(self._singletons, 'cohort')} with one cluster never vary, which narrows intervals.")
        if self._parts.is_tuned:
            notes.append(
                "Every draw repeats the selection, which reflects it but is not uniformly valid."
                if scheme == "pairs"
                else "The model was chosen on these data; the draws take that choice as given."
            )
        law = "percentile" if self._percentile else "normal"
        method = self._clusters.describe(f"{scheme} bootstrap with {len(draws):,} draws", law)
        treated, df = self._treated_clusters(aggregator, aggregation), np.full(len(terms), np.inf)
        count = self._clusters.count
        return Uncertainty(
            root_of_draws(draws), df, method, count, treated, draws, self._percentile, notes=tuple(notes)
        )

    @property
    def selection_frequencies_(self) -> pd.Series:
        """Around a selector or a search: the share of draws that chose each covariate."""
        check_is_fitted(self, "effects_")
        if not isinstance(self._engine, Refits) or not self._engine.selections:
            raise AttributeError("selection_frequencies_ needs the pairs bootstrap around a selector or a search.")
        draws = self._engine.selections
        counts = Counter(dict.fromkeys(getattr(self.estimator_, "candidates_", []), 0))
        counts.update(name for selected in draws for name in selected)
        return pd.Series(counts, dtype=float, name="selection_frequency") / len(draws)
