"""What an estimator hands to :class:`Effects`: the estimates, and apart from them their uncertainty."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from skdid._types import Bools, Floats, Ints

IN_SAMPLE, OUT_OF_SAMPLE, MIXED, REFERENCE = "in-sample", "out-of-sample", "partly in-sample", "reference"
Kind: TypeAlias = Literal["att", "dynamic", "exit", "cohort", "calendar", "group", "regression", "contrast"]
FEW_CLUSTERS = 20
"""Below this many effective clusters, intervals from first-order scores cover too rarely: see docs/inference.md."""


class Names(NamedTuple):
    """Words for axes and reports, where they are known."""

    outcome: str | None = None
    time: str | None = None
    time_unit: str | None = None
    """What event time counts, in the plural."""


NO_NAMES = Names()


@dataclass(frozen=True)
class Estimates:
    values: pd.Series
    n_obs: Ints
    kind: Kind
    leads: tuple[str, ...] = ()
    """For an event study, each term's kind of lead; empty for a lag. Around an exit, the untreated terms have one."""
    null: float | Floats = 0.0
    """The value that means no effect."""
    notes: tuple[str, ...] = ()
    omitted: tuple[Hashable, ...] = ()
    """Baseline levels that the terms are measured against. A resample that lacks one estimates something else."""
    scale: str = "difference"
    pooled: tuple[Hashable, ...] = ()
    """The terms of an event study that hold more than one event time."""
    cumulative: bool = False
    names: Names = NO_NAMES

    @property
    def centre(self) -> Floats:
        """The estimates as distances from no effect, which is what a second stage solves for."""
        return self.values.to_numpy() - self.null

    def only(self, kept: Bools) -> "Estimates":
        leads = tuple(compress(self.leads, kept))
        return replace(self, values=self.values[kept], n_obs=self.n_obs[kept], leads=leads)


@dataclass(frozen=True)
class Uncertainty:
    root: Floats
    """Any matrix with ``root.T @ root`` equal to the covariance: cluster scores, or scaled deviations of refits."""
    df: Floats
    """Each term's degrees of freedom; infinite for the normal distribution."""
    method: str
    n_clusters: int
    """0 for estimates that were made elsewhere, whose counts of rows and clusters are all unknown."""
    n_treated_clusters: Ints
    draws: Floats | None = None
    percentile: bool = False
    thin_below: int = FEW_CLUSTERS
    notes: tuple[str, ...] = ()
    effective_clusters: float = float("inf")
    """On the thinner side, if they are few. A stored result has this in its notes alone."""
    cluster_labels: pd.Index | None = None
    """The clusters that the rows of ``root`` belong to or, with ``seeds``, that they were drawn from."""
    seeds: Ints | None = None
    """For a bootstrap, the seed of each draw. With the labels, they tell which results have a joint covariance."""

    def only(self, kept: Bools) -> "Uncertainty":
        draws, treated = None if self.draws is None else self.draws[:, kept], self.n_treated_clusters[kept]
        return replace(self, root=self.root[:, kept], df=self.df[kept], n_treated_clusters=treated, draws=draws)


class WaldTest(NamedTuple):
    """A joint test. ``statistic`` is the chi-squared form; with finite ``df_denominator`` it is referred to F."""

    statistic: float
    df: int
    p_value: float
    df_denominator: float


class EquivalenceTest(NamedTuple):
    """A test of the null that some term is at least ``bound`` from no effect.

    ``smallest_bound`` is the smallest at which it rejects at the 5% level.
    """

    p_value: float
    bound: float
    smallest_bound: float
