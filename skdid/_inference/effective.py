"""Effective clusters, and what a result says when they are few. docs/inference.md has the evidence for the thresholds.

The count is ``(sum w)^2 / sum w^2`` over the clusters' weights, on the treated and on the control side. Fifty clusters
of which one has half the weight tell about as much of the noise as four equal ones do.
"""

from dataclasses import dataclass, replace

import numpy as np

from skdid._codes import count_codes, pair_codes
from skdid._effects.records import FEW_CLUSTERS, REFERENCE, Estimates, Uncertainty
from skdid._linear.columns import CodedColumns, Values, cross, dense, evaluate, inverse, times
from skdid._linear.second_stage import WeightSums
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Factor
from skdid._types import Bools, Floats, Ints
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._status import CONTROL, N_KINDS, TREATED
from skdid.exceptions import FewClustersWarning

WARN_BELOW = 10
REFIT_BELOW = 5
"""With fewer effective clusters, ``inference="auto"`` uses refits instead of analytic errors."""


@dataclass(frozen=True)
class ClusterCounts:
    sides: WeightSums
    """Sums of the clusters' weights in the overall effect: first the treated side, then the control side."""
    terms: Floats
    """The effective number of treated clusters in each term."""
    stands_alone: Bools
    """Which terms, such as slopes, are judged by their own cluster count and not by that of the overall effect."""

    @classmethod
    def overall(cls, sides: WeightSums) -> "ClusterCounts":
        return cls(sides, sides.effective[:1], np.ones(1, dtype=bool))

    @classmethod
    def of(cls, rule: Rule, sides: WeightSums, terms: WeightSums, slopes: Bools) -> "ClusterCounts":
        return cls(sides, terms.effective, slopes | (rule.kind == "att"))

    @property
    def treated(self) -> float:
        overall = np.inf if self.stands_alone.all() else self.sides.effective[0]
        return float(self.terms.min(where=self.stands_alone, initial=overall))

    @property
    def controls(self) -> float:
        """The effective number of control clusters; infinite if the treated periods have no control rows."""
        return float(self.sides.effective[1]) if self.sides.count[1] else np.inf

    @property
    def thinnest(self) -> float:
        return min(self.treated, self.controls)


def counts_size(rule: Rule, rows: RowEffects) -> bool:
    """Whether a cluster's weight includes the size of its Y(0). An outcome that can be negative has no size."""
    return rows.is_nonlinear or rule.is_ratio or (rule.scale == "total" and rows.lowest_outcome() >= 0)


def sizes(rows: RowEffects) -> Floats:
    return np.abs(rows.y - rows.effect)


def by_kind_and_period(kind: Ints, period: Factor) -> CodedColumns:
    return CodedColumns(pair_codes(kind, period.codes, period.size, N_KINDS), N_KINDS * period.size)


def side_multipliers(cells: CodedColumns, weights: Values | None) -> Floats:
    """The factor on a row's weight in the overall effect, by kind of row and period.

    It is 1 for treated rows. A period's controls are scaled to the total weight of its treated rows.
    """
    assert cells.codes is not None
    totals = (count_codes(cells.codes, cells.size) if weights is None else cells.sums(weights)).reshape(N_KINDS, -1)
    multipliers = np.zeros(totals.shape)
    multipliers[TREATED], multipliers[CONTROL] = 1.0, totals[TREATED] * inverse(totals[CONTROL])
    return multipliers.ravel()


def side_weights(
    clusters: CodedColumns, kind: Ints, period: Factor, weights: Values | None, multipliers: Floats | None = None
) -> Floats:
    """Each cluster's treated and control weight in the overall effect. A block needs the sample's ``multipliers``."""
    cells = by_kind_and_period(kind, period)
    if multipliers is None:
        multipliers = side_multipliers(cells, weights)
    in_effect = times(evaluate([cells], multipliers, len(kind)), weights)
    return dense(cross([clusters], [CodedColumns((kind != TREATED).view(np.int8), 2)], in_effect, len(kind)))


def zero_by_construction(estimates: Estimates, spread: Uncertainty, counts: ClusterCounts) -> Bools:
    """The terms whose clusters are too few to differ, so that their variance is zero whatever the noise."""
    most = len(estimates.values) if estimates.kind == "regression" else 1
    zero = (spread.n_treated_clusters <= most) | (counts.terms == 0)
    if estimates.leads:
        zero &= np.array(estimates.leads) != REFERENCE
    # With one cluster on each side the variance is known to be zero. Otherwise, check it numerically.
    if spread.n_clusters > 2 or (counts.sides.count != 1).any():
        size, error = np.abs(estimates.centre[zero]), np.linalg.norm(spread.root[:, zero], axis=0)
        zero[zero] = (error <= 1e-7 * size) & ((size > 0) | (counts.terms[zero] == 0))
    return zero & ~np.isnan(spread.root[0])


def without_errors(spread: Uncertainty, terms: Bools, reason: str) -> Uncertainty:
    draws = None if spread.draws is None else np.where(terms, np.nan, spread.draws)
    return replace(spread, root=np.where(terms, np.nan, spread.root), draws=draws, notes=(*spread.notes, reason))


def with_count(estimates: Estimates, spread: Uncertainty, counts: ClusterCounts) -> Uncertainty:
    """Add a note of the effective clusters if they are few. It skips terms that the table already marks."""
    is_unmarked = spread.n_treated_clusters >= spread.thin_below
    thin = ~counts.stands_alone & is_unmarked & (counts.terms < min(FEW_CLUSTERS, spread.thin_below))
    if estimates.leads:
        thin &= np.array(estimates.leads) != REFERENCE
    if counts.thinnest >= FEW_CLUSTERS and not thin.any():
        return spread
    controls = f" and {_number(counts.controls)} control" if np.isfinite(counts.controls) else ""
    note = f"Effective clusters: {_number(counts.treated)} treated{controls}"
    if thin.any():
        note += f", but as few as {_number(counts.terms[thin].min())} in {listing(estimates.values.index[thin], 3)}"
    note += f". With fewer than {FEW_CLUSTERS}, intervals tend to be too narrow." if _is_first_order(spread) else "."
    return replace(spread, notes=(*spread.notes, note), effective_clusters=counts.thinnest)


def _is_first_order(spread: Uncertainty) -> bool:
    return spread.thin_below == FEW_CLUSTERS


def _number(count: float) -> str:
    """Rounded down, so that a count under a threshold never shows as the threshold."""
    return f"{np.floor(count * 10) / 10:g}" if count < 100 else f"{int(count):,}"


def warn_of_single_clusters(estimates: Estimates, alone: Bools, advice: str) -> None:
    terms = estimates.values.index[alone]
    warn(
        f"Only 1 treated cluster stands behind {counted(len(terms), 'term')} ({listing(terms)}): the estimate stands, "
        f"but its standard error can be a sixth of the truth. {advice}",
        FewClustersWarning,
    )


def warn_of_effective_count(estimates: Estimates, counts: ClusterCounts, n_treated: Ints, advice: str) -> None:
    side, raw = (
        ("treated", n_treated.max()) if counts.treated <= counts.controls else ("control", counts.sides.count[1])
    )
    subject = "the overall effect"
    if (
        side == "treated"
        and estimates.kind != "att"
        and (thin := counts.stands_alone & (counts.terms < WARN_BELOW)).any()
    ):
        subject, raw = listing(estimates.values.index[thin]), n_treated[thin].max()
    clusters = counted(raw, f"{side} cluster")
    if counts.thinnest < raw:
        clusters = f"{_number(counts.thinnest)} effective clusters, of {clusters} that are unequal in weight,"
    warn(
        f"Only {clusters} stand{'s' * bool(raw == 1)} behind {subject}. With fewer than {WARN_BELOW}, these intervals "
        f"are too narrow. {advice}",
        FewClustersWarning,
    )


def refused(analytic: Uncertainty, reason: str) -> Uncertainty:
    """No standard errors at all, where the ``analytic`` ones would mislead and no other method can serve."""
    warn(reason, FewClustersWarning)
    return without_errors(replace(analytic, method="none", thin_below=1), np.ones(len(analytic.df), dtype=bool), reason)
