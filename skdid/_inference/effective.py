"""Effective clusters: ``(sum w)^2 / sum w^2`` over the clusters' weights, on the treated and on the control side.

Fifty clusters of which one has half the weight tell about as much of the noise as four equal ones do.
"""

from dataclasses import dataclass

import numpy as np

from skdid._codes import count_codes, pair_codes
from skdid._linear.columns import CodedColumns, cross, dense, evaluate, inverse
from skdid._linear.second_stage import WeightSums
from skdid._linear.stream import Values, times
from skdid._panel.factor import Factor
from skdid._types import Bools, Floats, Ints
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._status import CONTROL, N_KINDS, TREATED


@dataclass(frozen=True)
class ClusterCounts:
    sides: WeightSums
    """Behind the overall effect: the treated side, and then the control side."""
    terms: Floats
    """The effective treated clusters behind each term."""
    stands_alone: Bools
    """The terms that are judged by their own count, as a slope is. The others go by that of the overall effect."""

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
        """Infinite for a model that compares with no control in the treated periods."""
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
    """What a unit of weight counts in the overall effect, for each kind of row and period.

    A period's controls share the weight that its treated rows have.
    """
    assert cells.codes is not None
    totals = (count_codes(cells.codes, cells.size) if weights is None else cells.sums(weights)).reshape(N_KINDS, -1)
    multipliers = np.zeros(totals.shape)
    multipliers[TREATED], multipliers[CONTROL] = 1.0, totals[TREATED] * inverse(totals[CONTROL])
    return multipliers.ravel()


def side_weights(
    clusters: CodedColumns, kind: Ints, period: Factor, weights: Values | None, multipliers: Floats | None = None
) -> Floats:
    """Each cluster's weight in the overall effect, as treated and as a control. A block is given the multipliers."""
    cells = by_kind_and_period(kind, period)
    if multipliers is None:
        multipliers = side_multipliers(cells, weights)
    in_effect = times(evaluate([cells], multipliers, len(kind)), weights)
    return dense(cross([clusters], [CodedColumns((kind != TREATED).view(np.int8), 2)], in_effect, len(kind)))
