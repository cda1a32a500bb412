"""The pre-trend test of Borusyak, Jaravel and Spiess (2024)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._effects.effects import Effects, estimates_of
from skdid._effects.plot import Axes
from skdid._effects.records import OUT_OF_SAMPLE, Estimates, t_quantile
from skdid._imputers.linear.specification import read_design
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._inference.clusters import Clusters
from skdid._linear.basis import DesignFactor
from skdid._linear.columns import CodedColumns
from skdid._linear.second_stage import SecondStage
from skdid._messages import check_count, counted, listing, warn, warns_once
from skdid._panel.factor import factorize, ways_of
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Vector
from skdid._types import Cluster, Column, Columns, FixedEffects, Slopes
from skdid.base._status import RowStatus, kinds
from skdid.exceptions import FewClustersWarning, NotIdentifiedError

_FEWER_LEADS = " Test fewer leads."
_CLUSTERS_PER_LEAD = 4


@dataclass(frozen=True, repr=False)
class PretrendTest:
    """What :func:`pretrend_test` returns.

    Attributes
    ----------
    effects : Effects
        The leads.
    statistic, p_value : float
        The F test that all leads are zero; NaN if there are too few clusters for it.
    df : (int, int)
        Its degrees of freedom.
    """

    effects: Effects
    statistic: float
    p_value: float
    df: tuple[int, int]

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The leads."""
        return self.effects.to_frame(level)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the leads, and return the axes."""
        return self.effects.plot(ax)

    def equivalence_p_value(self, bound: float) -> float:
        """Test the null that some lead is at least ``bound`` in size, by two one-sided tests on each.

        A small value is evidence that pre-trends are small, which failing to reject zero is not.
        """
        return self.effects.equivalence_test(bound).p_value

    def equivalence_bound(self, alpha: float = 0.05) -> float:
        """The smallest bound at which the equivalence test rejects at level ``alpha``."""
        frame = self.to_frame()
        return float(
            (frame["estimate"].abs() + t_quantile(np.array(float(self.df[1])), 1 - alpha) * frame["std_error"]).max()
        )

    def __repr__(self) -> str:
        return (
            f"Pre-trend test on untreated rows\n{repr(self.effects).partition(chr(10))[2]}\n"
            f"All leads are zero: F({self.df[0]}, {self.df[1]}) = {self.statistic:.3f}, p = {self.p_value:.3f}.\n"
            f"Equivalence: at the 5% level, every lead is smaller in size than {self.equivalence_bound():.4g}."
        )


@warns_once()
def pretrend_test(
    X: Data,
    y: Vector,
    *,
    unit: Column = None,
    time: Column = None,
    cohort: Column = None,
    treatment: Column = None,
    never_treated: object = None,
    weights: Column = None,
    cluster: Cluster = None,
    covariates: Columns = None,
    fixed_effects: FixedEffects = None,
    slopes: Slopes = None,
    anticipation: int = 0,
    carryover: int = 0,
    leads: int = 3,
) -> PretrendTest:
    """Regress the untreated outcomes on the model of Y(0) and indicators for the last periods before adoption.

    Earlier periods are the reference, and no treated outcome is used. This is ``pretrends()`` of Stata's
    ``did_imputation``, with its conventions: units with one untreated row are dropped, and effects nested in the
    clusters do not count in the small-sample factor.

    Parameters
    ----------
    X, y
        The rows and the outcome.
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates, fixed_effects, slopes, anticipation, carryover
        As in :class:`~skdid.DiDRegressor`.
    leads : int, default=3
        How many observed periods to test, counting back from adoption or from the start of anticipation.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.diagnostics import pretrend_test
    >>> df = make_panel(random_state=0)
    >>> test = pretrend_test(df, df["y"], unit="unit", time="time", cohort="cohort", leads=2)
    >>> test.to_frame().index.tolist(), test.df
    ([-2, -1], (2, 199))
    """
    check_count("leads", leads, 1)
    panel = read_panel(
        X, y, Roles(unit, time, cohort, treatment, weights, cluster, never_treated, anticipation, carryover)
    )
    design, missing = read_design(panel, covariates, fixed_effects, slopes)
    rows = panel.present & ~missing & ~panel.exposed
    for factor in design.factors:
        rows &= (np.bincount(factor.codes, rows) > 1)[factor.codes] | (not factor.intercept)
    tested = rows & panel.within((panel.grid.lag < 0) & (panel.grid.lag >= -leads - anticipation))
    terms = factorize(np.where(tested, panel.within(panel.grid.event_time), np.nan)).sorted()
    if len(terms.labels) < leads:
        raise NotIdentifiedError(f"leads={leads} is more than the {counted(len(terms.labels), 'lead')} in the data.")
    sample = RowStatus(panel, kinds(rows, rows, np.zeros_like(rows)), missing, outside=~rows)
    sample.row_counts.warn()
    clusters = Clusters.read(panel.columns, cluster, sample)
    regression = CellRegression(
        design, DesignFactor(terms.codes, terms.size), panel.y, panel.weights_on(rows), clusters.factor
    )
    if regression.reason_codes.any():
        raise NotIdentifiedError(
            f"The leads {listing(terms.labels_in(regression.reason_codes > 0).astype(int))} are not identified: "
            "no earlier period or control is left as their reference." + _FEWER_LEADS * (leads > 1)
        )
    stage = SecondStage.means(terms.codes, len(terms.labels), panel.weights)
    values = pd.Series(stage.estimate(regression.effect), index=terms.labels.astype(int).rename("event_time"))
    estimates = Estimates(values, stage.gram.counts, "dynamic", (OUT_OF_SAMPLE,) * len(values))
    n_parameters = regression.n_parameters()
    if n_parameters < regression.fit.rank:  # Stata counts nested fixed effects as zero parameters, not one.
        n_parameters -= 1
    ways = [CodedColumns(way.codes, way.size) for way in ways_of(clusters.factor)]
    clusters_per_term = np.min([stage.weight_sums(way).count for way in ways], axis=0)
    correction = regression.small_sample_factor(clusters.count, n_parameters)
    effects = Effects(
        estimates, clusters.from_scores(regression.effect_scores(stage), clusters_per_term, "regression", correction)
    )
    return _joint_test(effects, int(clusters_per_term.min()), clusters.count)


def _joint_test(effects: Effects, n_treated: int, n_clusters: int) -> PretrendTest:
    n_leads = len(estimates_of(effects).values)
    try:
        joint = effects.wald_test()
        statistic, p_value = joint.statistic / joint.df, joint.p_value
    except NotIdentifiedError:
        statistic = p_value = np.nan
    if np.isnan(p_value) or n_treated < _CLUSTERS_PER_LEAD * n_leads:
        warn(
            f"Too few clusters for {counted(n_leads, 'lead')}: {counted(n_treated, 'treated cluster')} of "
            f"{n_clusters:,}. The joint test {'cannot be computed' if np.isnan(p_value) else 'rejects too often'}."
            + _FEWER_LEADS
            * (n_leads > 1),
            FewClustersWarning,
        )
    return PretrendTest(effects, statistic, p_value, (n_leads, n_clusters - 1))
