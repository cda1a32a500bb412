"""Cluster-robust standard errors: three formulas and the jackknife."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skdid._effects.parts import Estimates, Uncertainty
from skdid._engine.reweighting import ClusterSums
from skdid._inference.analytic import Analytic
from skdid._inference.refits import Refits, Source
from skdid._inference.wrapper import Wrapper
from skdid._messages import check_choice, listing, warn
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._types import Column, Floats, Ints
from skdid.exceptions import FewClustersWarning

METHODS = ("gmm", "jackknife", "bjs", "one_stage")


@dataclass
class _LeaveOneOut:
    count: int
    makes_copies: bool = False

    def clusters(self, number: int) -> Ints:
        return np.delete(np.arange(self.count), number)

    def totals(self, sums: ClusterSums) -> Iterator[Floats]:
        return sums.left_out()


def jackknife_df(treated: Ints, n_clusters: int) -> Floats:
    """Welch-Satterthwaite degrees of freedom from the two counts; ``G - 1`` where either is below two."""
    applies = (treated > 1) & (n_clusters - treated > 1)
    one, other = np.where(applies, treated, 2.0), np.where(applies, n_clusters - treated, 2.0)
    df = (1 / one + 1 / other) ** 2 / (1 / (one**2 * (one - 1)) + 1 / (other**2 * (other - 1)))
    return np.where(applies, df, n_clusters - 1.0)


class ClusterRobust(Wrapper):
    r"""Cluster-robust standard errors for a pipeline or regressor, with the first stage's uncertainty included.

    With :math:`W` the first-stage design, :math:`A` the second-stage one and residuals :math:`e_1, e_2`, the GMM
    variance is :math:`\sum_c s_c s_c'` with

    .. math:: s_c = (A'wA)^{-1} [A_c' w e_{2c} - A'wW (W_0'wW_0)^- W_c' w e_{1c}].

    Parameters
    ----------
    estimator : pipeline, imputer, regressor or search
        It is cloned. The formulas treat earlier steps, and a search's choice, as fixed; the jackknife repeats them.
    cluster : column, optional
        Read from the raw ``X``. Default: the estimator's own, or the unit. It need not nest the units.
    method : {"gmm", "jackknife", "bjs", "one_stage"}, default="gmm"
        ``"gmm"`` is Gardner's, as in did2s. ``"jackknife"`` leaves out one cluster at a time and is the one to use
        with few treated clusters. ``"bjs"`` is Borusyak, Jaravel and Spiess's, as in did_imputation.
        ``"one_stage"`` is the clustered error of Gardner's one-stage regression.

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

    def __init__(self, estimator: Any, *, cluster: Column = None, method: str = "gmm") -> None:
        self.estimator = estimator
        self.cluster = cluster
        self.method = method

    def _check(self) -> None:
        check_choice("method", self.method, METHODS)

    def _prepare(self, source: Source) -> None:
        self._method = self.method
        self._engine: Refits | Analytic
        if self.method == "jackknife":
            self._engine = Refits(source, self._parts, self._clusters, _LeaveOneOut(self._clusters.count))
        else:
            self._engine = Analytic(self._parts, self._clusters, self.method)

    def _uncertainty(
        self, aggregator: BaseAggregator, estimates: Estimates, aggregation: Aggregation | None
    ) -> Uncertainty:
        if isinstance(self._engine, Analytic):
            spread = getattr(self._engine, self._method)(aggregation)
            note = "The model was chosen on these data; the standard errors take that choice as given."
            return replace(spread, notes=(note,)) if self._parts.is_tuned else spread
        count, terms = self._clusters.count, estimates.values.index
        root = self._engine.estimates(aggregator, estimates, aggregation)
        root -= estimates.values.to_numpy()
        root *= np.sqrt((count - 1) / count)
        notes: tuple[str, ...] = ()
        if (lost := np.isnan(root).any(axis=0)).any():
            root[:, lost] = np.nan
            notes = (
                f"The jackknife gives no standard error for {listing(terms[lost])}: with only 1 treated or control "
                "cluster behind a term, leaving it out identifies no row. Use skdid.diagnostics.permutation_test.",
            )
            warn(notes[0], FewClustersWarning)
        treated = self._treated_clusters(aggregator, aggregation)
        method = self._clusters.describe("jackknife", "t")
        return Uncertainty(root, jackknife_df(treated, count), method, count, treated, thin_below=2, notes=notes)
