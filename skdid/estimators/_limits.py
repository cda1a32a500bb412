"""Refusing at once what would exhaust 4 GiB or run for minutes.

Callers estimate their cost from the shape of the request. tests/benchmarks/limits.py tries both sides of each limit.
"""

from collections.abc import Iterable

import numpy as np

from skdid._linear.basis import Design, DesignFactor, LevelBasis
from skdid._linear.elimination import MAX_DENSE
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._types import Column, Floats
from skdid.exceptions import TooLargeError


def count_indicators(panel: Panel, covariates: Iterable[Column]) -> dict[Column, int]:
    """How many columns each categorical covariate would become."""
    return {name: len(x.labels) - 1 for name in covariates if isinstance(x := panel.covariate(name), Factor)}


def check_rank(design: Design, weights: Floats, remedy: str) -> None:
    """A small-sample factor needs the design's rank, so see that it can be found before anything is solved."""
    others = [factor for position, factor in enumerate(design.factors) if position != design.widest]
    if sum(factor.width for factor in others) <= MAX_DENSE:
        return
    if (n_columns := sum(_n_columns(factor, weights) for factor in others)) > MAX_DENSE:
        raise TooLargeError(
            f"This regression has {n_columns:,} columns beside its largest set of fixed effects. Its small-sample "
            f"factor needs their rank, which is found for up to {MAX_DENSE:,}. {remedy}"
        )


def _n_columns(factor: DesignFactor, weights: Floats) -> int:
    return sum(int(np.count_nonzero(norm)) for norm in LevelBasis.learn(factor, weights)[0].norms)
