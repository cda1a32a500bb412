"""Resampling that would exhaust the memory, or run for many minutes, is refused before it starts."""

import os

from skdid.exceptions import TooLargeError

MAX_DRAWN_ESTIMATES = 50_000_000
MAX_DRAWN_CLUSTERS = 5_000_000_000
MAX_REFITTED_ROWS = 2_000_000_000
_ROWS_PER_REFIT = 10_000
"""Any refit costs about as much as this many more rows do."""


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
