"""Cluster-robust standard errors: three formulas and the jackknife."""

from sklearn.base import BaseEstimator

from skdid._compose.unwrap import FittedSteps
from skdid._inference.clusters import Clusters
from skdid._inference.effects import Variance
from skdid._inference.methods import METHODS, method_named
from skdid._inference.resampling.refitters import Source
from skdid._inference.wrapper import InferenceWrapper
from skdid._messages import check_choice
from skdid._types import Cluster


class ClusterRobust(InferenceWrapper):
    r"""Cluster-robust standard errors for a pipeline or regressor, with the first stage's uncertainty included.

    With :math:`W` the first-stage design, :math:`A` the second-stage one and residuals :math:`e_1, e_2`, the GMM
    variance is :math:`\sum_c s_c s_c'` with

    .. math:: s_c = (A'wA)^{-1} [A_c' w e_{2c} - A'wW (W_0'wW_0)^- W_c' w e_{1c}].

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
