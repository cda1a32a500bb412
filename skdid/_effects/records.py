"""The records inside ``Effects``, and the confidence limits and covariance factorisations computed from them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from skdid._limits import MAX_JOINT_ENTRIES, MAX_JOINT_RANK
from skdid._linear.columns import triangle
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import TooLargeError

IN_SAMPLE, OUT_OF_SAMPLE, MIXED, REFERENCE = "in-sample", "out-of-sample", "partly in-sample", "reference"
FEW_CLUSTERS = 20
"""Below this many effective clusters, intervals from first-order scores cover too rarely: see docs/inference.md."""
_SIMULATIONS = 50_000
_BATCH = 5_000_000
SCALES = ("difference", "ratio", "percent", "total")


Kind: TypeAlias = Literal["att", "dynamic", "exit", "cohort", "calendar", "group", "regression", "contrast"]


class Names(NamedTuple):
    """Variable names for axis labels and reports; None where unknown."""

    outcome: str | None = None
    time: str | None = None
    time_unit: str | None = None
    """The unit of event time in the plural, such as "days"."""


NO_NAMES = Names()


@dataclass(frozen=True)
class Estimates:
    values: pd.Series
    n_obs: Ints
    kind: Kind
    leads: tuple[str, ...] = ()
    """Each event-study term's kind of lead, or "" for a lag. After an exit, the untreated terms count as leads."""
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
        """The estimates minus their null value, which is the scale on which the second stage is solved."""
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
    """The smaller of the effective numbers of treated and control clusters. Set only with its note; not in the JSON."""
    cluster_labels: pd.Index | None = None
    """The cluster of each row of ``root`` or, for a bootstrap, the clusters that were resampled."""
    seeds: Ints | None = None
    """The seed of each bootstrap draw. Results with the same seeds and cluster labels have a joint covariance."""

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


def t_quantile(df: Floats, probability: float) -> Floats:
    return np.where(np.isinf(df), special.ndtri(probability), special.stdtrit(np.minimum(df, 1e12), probability))


def two_sided_p(statistic: Floats, df: Floats) -> Floats:
    size = -np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(size), special.stdtr(np.minimum(df, 1e12), size))


def limits(
    estimate: Floats, error: Floats, spread: Uncertainty, level: float, simultaneous: bool
) -> tuple[Floats, Floats]:
    upper = (1 + level) / 2
    if spread.percentile and spread.draws is not None and not simultaneous:
        bounds = np.where(error == 0, estimate, np.full((2, len(estimate)), np.nan))
        bounds[:, error > 0] = np.nanquantile(spread.draws[:, error > 0], [1 - upper, upper], axis=0)
        return bounds[0], bounds[1]
    if simultaneous and np.count_nonzero(error > 0) > 1:
        # Each term keeps its own degrees of freedom, at the pointwise level that makes the band simultaneous.
        upper = max(upper, float(special.ndtr(np.quantile(_largest_t(error, spread), level))))
    margin = t_quantile(spread.df, upper) * error
    return estimate - margin, estimate + margin


def _largest_t(error: Floats, spread: Uncertainty) -> Floats:
    """Draws of the largest absolute t statistic: the sup-t band of Montiel Olea and Plagborg-Moller (2019)."""
    varies = error > 0
    if spread.draws is not None:
        draws = spread.draws[:, varies]
        return np.nan_to_num(np.abs(draws - np.nanmean(draws, axis=0)) / error[varies]).max(axis=1)
    root = root_of(spread.root, np.flatnonzero(varies), "A simultaneous band")
    values, vectors = principal_axes(root / error[varies])
    count, generator = len(vectors), np.random.default_rng(0)
    total, batch = _SIMULATIONS if count < 500 else 10_000, int(np.clip(_BATCH // count, 1, 1_000))
    # The symmetric root does not depend on the order of the clusters, so neither does the band.
    left, largest = vectors * np.sqrt(values), []
    for _ in range(total // batch):
        largest.append(np.abs(generator.normal(size=(batch, count)) @ left @ vectors.T).max(axis=1))
    return np.concatenate(largest)


def root_of(root: Floats, positions: Ints, purpose: str) -> Floats:
    """A root of the covariance of the terms at ``positions``, small enough to copy and to factorise."""
    n_rows, n_terms = len(root), len(positions)
    if min(n_rows, n_terms) > MAX_JOINT_RANK or min(n_rows, n_terms) * n_terms > MAX_JOINT_ENTRIES:
        raise TooLargeError(
            f"{purpose} on {n_terms:,} terms with {n_rows:,} clusters or draws is past the limit: the smaller of the "
            f"two may be {MAX_JOINT_RANK:,}, and its product with the terms {MAX_JOINT_ENTRIES:,}. Ask for fewer terms."
        )
    if n_rows * n_terms <= MAX_JOINT_ENTRIES:
        return root[:, positions]
    small, step = np.empty((0, n_terms)), MAX_JOINT_ENTRIES // n_terms
    for start in range(0, n_rows, step):
        small = triangle(small, np.nan_to_num(root[start : start + step, positions]))
    return np.where(np.isnan(root[0, positions]), np.nan, small)


def principal_axes(root: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors of ``root.T @ root``; with more terms than rows, only those that may not be zero."""
    n_rows, n_terms = root.shape
    if n_terms <= n_rows:
        values, vectors = np.linalg.eigh(root.T @ root)
        return np.asarray(values, dtype=float).clip(min=0), np.asarray(vectors, dtype=float)
    vectors, singular_values, _ = np.linalg.svd(root.T, full_matrices=False)
    return np.square(singular_values, dtype=float), np.asarray(vectors, dtype=float)
