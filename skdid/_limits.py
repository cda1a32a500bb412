"""Every limit on the size of a request. What would exhaust 4 GiB or run for many minutes is refused before it starts.

docs/data.md lists the limits, and tests/benchmarks/limits.py tries both sides of each.
"""

import os

from skdid.exceptions import TooLargeError

MAX_SCORES = 120_000_000
_SCORES_PER_ROW = 4
MAX_DRAWN_ESTIMATES = 50_000_000
MAX_DRAWN_CLUSTERS = 5_000_000_000
MAX_REFITTED_ROWS = 2_000_000_000
_ROWS_PER_REFIT = 10_000
"""Any refit costs about as much as this many more rows do."""
MAX_DRAWS = 1_000_000
MAX_BYTES = 3 * 2**30
"""The data and the interpreter need room too."""
MAX_SECONDS = 60
"""On one core of an ordinary machine."""
MAX_SECONDS_ON_INDICATORS = 15
"""A category of many levels that becomes as many columns is more often a slip than a plan."""
_MANY_LEVELS = 20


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
