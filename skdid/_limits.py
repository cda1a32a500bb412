"""Every limit on the size of a request. What would exhaust 4 GiB or run for many minutes is refused before it starts.

docs/data.md lists the limits, and tests/benchmarks/limits.py tries both sides of each.
"""

import os

from skdid._types import Ints
from skdid.exceptions import TooLargeError

# Input
MAX_PERIODS = 100_000
MAX_CATEGORIES = 1_000
MAX_DENSE_ENTRIES = 1_000_000_000
"""Rows times numeric columns."""
MAX_INDICATOR_ENTRIES = 100_000_000
"""Rows times the indicators that a learner of groups is given."""

# Imputers that work on a table of units by periods. A limit on work counts multiplications.
MAX_CELLS, MAX_SHORTER_SIDE, MAX_ENTRIES = 20_000_000, 2_000, 60_000_000
MAX_FACTOR_WORK = 2_000_000_000
MAX_COMPLETION_WORK, MAX_COMPLETION_WORK_CV = 4_000_000_000, 1_000_000_000
MAX_SYNTHETIC_PERIODS, MAX_SYNTHETIC_WORK = 3_000, 40_000_000_000
MAX_HISTORY_PERIODS, MAX_GAP_WORK = 3_000, 300_000_000_000

# Terms and their covariance
MAX_REGRESSORS = 3_000
MAX_SCORES, _SCORES_PER_ROW = 120_000_000, 4
MAX_COVARIANCE_TERMS = 15_000
MAX_JOINT_RANK, MAX_JOINT_ENTRIES = 4_000, 20_000_000

# Resamples
MAX_DRAWS = 1_000_000
MAX_DRAWN_ESTIMATES, MAX_DRAWN_CLUSTERS = 50_000_000, 5_000_000_000
MAX_PLACEBO_ERRORS = 50_000_000
MAX_REFITTED_ROWS = 2_000_000_000
_ROWS_PER_REFIT = 10_000
"""Any refit costs about as much as this many more rows do."""
MAX_REFITS = 100
"""Of a Dask frame."""

# Diagnostics
MAX_BACON_COHORTS = 1_000
MAX_SENSITIVITY_BOUNDS, MAX_SENSITIVITY_TERMS = 500, 400

# The other estimators, which estimate their own cost
MAX_BYTES = 3 * 2**30
"""The data and the interpreter need room too."""
MAX_SECONDS = 60
"""On one core of an ordinary machine."""
MAX_SECONDS_ON_INDICATORS, _MANY_LEVELS = 15, 20
"""A category of many levels that becomes as many columns is more often a slip than a plan."""


def check_scores(n_clusters: int, n_terms: int, n_rows: int = 0) -> None:
    """A table that is no larger than a few columns of the data is always served."""
    if n_clusters * n_terms > max(MAX_SCORES, _SCORES_PER_ROW * n_rows):
        raise TooLargeError(
            f"Standard errors for {n_terms:,} terms over {n_clusters:,} clusters, effects or draws are past the limit "
            f"of {MAX_SCORES:,} in their product. Ask for fewer terms, or use coarser clusters."
        )


def check_drawn(n_draws: int, n_terms: int, n_clusters: int) -> None:
    if n_draws * n_terms > MAX_DRAWN_ESTIMATES or n_draws * n_clusters > MAX_DRAWN_CLUSTERS:
        raise TooLargeError(
            f"{n_draws:,} draws of {n_terms:,} terms from {n_clusters:,} clusters are past the limit: draws times "
            f"terms may be {MAX_DRAWN_ESTIMATES:,}, and draws times clusters {MAX_DRAWN_CLUSTERS:,}. Ask for fewer."
        )


def check_refits(n_refits: int, n_rows: int, n_jobs: int | None) -> None:
    n_processes = (os.cpu_count() or 1) if n_jobs is not None and n_jobs < 0 else n_jobs or 1
    if n_refits * (n_rows + _ROWS_PER_REFIT) > MAX_REFITTED_ROWS * n_processes:
        most = MAX_REFITTED_ROWS // (n_rows + _ROWS_PER_REFIT)
        raise TooLargeError(
            f"{n_refits:,} refits of {n_rows:,} rows are past the limit of {most:,} for each process. Use fewer "
            "draws or a larger n_jobs. In place of the jackknife, use ClusterBootstrap or analytic errors."
        )


def check_draws(count: int) -> None:
    if count > MAX_DRAWS:
        raise TooLargeError(
            f"{count:,} draws are past the limit of {MAX_DRAWS:,}. With 10,000, a standard error is already within "
            "1% of its value from endless draws."
        )


def check_cost(request: str, remedy: str, *, n_bytes: float = 0.0, seconds: float = 0.0, n_indicators: int = 0) -> None:
    limit = MAX_SECONDS_ON_INDICATORS if n_indicators >= _MANY_LEVELS else MAX_SECONDS
    if n_bytes > MAX_BYTES:
        raise TooLargeError(
            f"{request} would need about {n_bytes / 2**30:,.1f} GiB; the limit is {MAX_BYTES / 2**30:g}. {remedy}"
        )
    if seconds > limit:
        raise TooLargeError(f"{request} would take about {seconds:,.0f} s; the limit is {limit}. {remedy}")


def check_table(n_units: int, n_periods: int, n_covariates: int, model: str) -> None:
    cells = n_units * n_periods
    if cells > MAX_CELLS or min(n_units, n_periods) > MAX_SHORTER_SIDE or cells * (1 + n_covariates) > MAX_ENTRIES:
        raise TooLargeError(
            f"{model} works on a table of {n_units:,} units by {n_periods:,} periods, for the outcome and for each of "
            f"{n_covariates:,} covariate columns. The limits are {MAX_CELLS:,} cells, {MAX_SHORTER_SIDE:,} on the "
            f"shorter side, and {MAX_ENTRIES:,} entries in all. Use coarser units or periods, fewer covariates, or "
            "FixedEffectImputer."
        )


def check_completion(n_units: int, n_periods: int, is_tuned: bool) -> None:
    limit = MAX_COMPLETION_WORK_CV if is_tuned else MAX_COMPLETION_WORK
    if n_units * n_periods * min(n_units, n_periods) > limit:
        raise TooLargeError(
            f"Matrix completion on {n_units:,} units by {n_periods:,} periods would run for minutes: the cells times "
            f"the shorter side may be {MAX_COMPLETION_WORK:,}, or {MAX_COMPLETION_WORK_CV:,} with penalty='cv'. "
            "Use coarser units or periods, a number as the penalty, or FactorImputer."
        )


def check_dense(n_columns: int, n_rows: int) -> None:
    if n_columns * n_rows > MAX_DENSE_ENTRIES or n_columns > 5_000:
        raise TooLargeError(
            f"{n_columns:,} covariate and slope columns on {n_rows:,} rows are past the limit of 5,000 columns and "
            f"{MAX_DENSE_ENTRIES:,} entries. Pass indicators as one fixed effect, use fewer columns, or use Dask."
        )


def check_gaps(sizes: Ints) -> None:
    """``sizes`` counts the unobserved periods in each distinct pattern."""
    if (work := int((sizes.astype(float) ** 3).sum())) > MAX_GAP_WORK:
        raise TooLargeError(
            f"HistoryImputer would run for minutes: {len(sizes):,} patterns of missing or treated periods, of up to "
            f"{sizes.max():,} periods each, have cubes that sum to {work:,}; the limit is {MAX_GAP_WORK:,}. Use "
            "coarser periods, give 0 to periods in which nothing happened, or use FixedEffectImputer."
        )


def check_history(n_units: int, n_periods: int) -> None:
    if n_periods > MAX_HISTORY_PERIODS or n_units * n_periods > MAX_CELLS:
        raise TooLargeError(
            f"HistoryImputer works on a table of {n_units:,} units by {n_periods:,} periods. The limits are "
            f"{MAX_HISTORY_PERIODS:,} periods and {MAX_CELLS:,} cells. Use coarser units or periods, or "
            "FixedEffectImputer."
        )
