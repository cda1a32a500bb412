"""Randomisation inference on adoption dates."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.parallel import Parallel, delayed

from skdid._compose.parameters import without_inference
from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._effects import plot
from skdid._effects.effects import estimates_of
from skdid._effects.plot import Axes
from skdid._inference.clusters import Clusters
from skdid._inference.resampling.refitters import made_from_cohort
from skdid._limits import MAX_DRAWS, check_draws, check_refits
from skdid._messages import check_choice, check_count, listing, repeating, warns_once
from skdid._panel.factor import Factor
from skdid._panel.panel import ColumnReader, Panel
from skdid._panel.table import Data, Table, Vector
from skdid._types import Column, Floats, Ints, Seed
from skdid.base._model import seeds
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True, repr=False)
class PermutationTest:
    """What :func:`permutation_test` returns.

    Attributes
    ----------
    statistic, p_value : float
        The estimated effect, and the share of assignments that give one as extreme, the actual one included.
    null_distribution : ndarray
        The effect under each assignment that identifies one.
    exact : bool
        Whether every assignment was enumerated.
    n_lost : int
        Assignments that identified no effect.
    """

    statistic: float
    p_value: float
    null_distribution: Floats
    exact: bool
    n_lost: int

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the null distribution with the estimate marked, and return the axes."""
        ax = plot.axes(ax)
        ax.hist(self.null_distribution, bins="auto", color="#bbbbbb", label="Reassigned dates")
        ax.axvline(self.statistic, color=plot.COLORS[1], linewidth=2, label=f"Estimate (p = {self.p_value:.3f})")
        ax.set(xlabel="Effect", ylabel="Assignments")
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        count = len(self.null_distribution)
        return (
            f"Permutation test: effect {self.statistic:.4g}, p = {self.p_value:.4f}, from "
            f"{'all' if self.exact else 'a sample of'} {count:,} assignments"
            + (f" ({self.n_lost:,} more identified no effect).\n" if self.n_lost else ".\n")
            + "Null hypothesis: treatment changes no outcome of any unit (the sharp null), and adoption dates are "
            "exchangeable across clusters.\nIt is not a test that the average effect is zero."
        )


def _distinct_orders(codes: Ints) -> Iterator[Ints]:
    """Every distinct permutation of ``codes``."""
    values, counts = np.unique(codes, return_counts=True)
    order = np.argsort(counts)

    def deal(dealt: Ints, free: list[int], kinds: Ints) -> Iterator[Ints]:
        if not len(kinds):
            yield dealt.copy()
            return
        for positions in itertools.combinations(free, counts[kinds[0]]):
            dealt[list(positions)] = values[kinds[0]]
            yield from deal(dealt, sorted(set(free) - set(positions)), kinds[1:])

    return deal(codes.copy(), list(range(len(codes))), order)


def _effect(steps: FittedSteps) -> float:
    estimates = estimates_of(steps.aggregate(steps.final_rule).effects())
    if len(estimates.values) > 1:
        raise InputError("permutation_test needs one number: end the pipeline in ATTAggregator, or in no aggregator.")
    return float(estimates.centre[0])


def _reassigned(estimator: BaseEstimator, table: Table, y: Floats, columns: Mapping[Column, Vector]) -> float:
    try:
        with repeating():
            return _effect(unwrap(clone(estimator).fit(table.assign(columns), y)))
    except NotIdentifiedError:
        return np.nan


def _dates(panel: Panel, clusters: Factor) -> Ints:
    """Each cluster's cohort."""
    rows, dates = panel.present & ~clusters.missing, np.zeros(clusters.size, dtype=int)
    dates[clusters.codes[rows]] = panel.cohort.codes[rows]
    if len(mixed := clusters.labels_in(rows & (dates[clusters.codes] != panel.cohort.codes))):
        raise InputError(f"These clusters hold several adoption dates: {listing(mixed)}. Permute at a finer level.")
    return dates[:-1]


class _Redating:
    """Rewrites the cohort or treatment column, and any column derived from it, for permuted adoption dates."""

    def __init__(self, panel: Panel, table: Table, rows: Ints) -> None:
        self._panel, self._table, self._period = panel, table, panel.period.codes[rows]
        present, example = np.flatnonzero(panel.present), np.full((panel.cohort.size, panel.period.size), np.nan)
        example[panel.cohort.codes[present], panel.period.codes[present]] = present
        # If a cohort is not observed in a period, its values are copied from a neighbouring period.
        self._example = pd.DataFrame(example).ffill(axis=1).bfill(axis=1).fillna(0).to_numpy(dtype=int)
        self._moved = made_from_cohort(table, panel, panel.present)

    def columns(self, cohorts: Ints) -> dict[Column, Vector]:
        panel, donors = self._panel, self._example[cohorts, self._period]
        columns = {name: self._table.column(name).take(donors) for name in self._moved}
        if panel.roles.cohort is None:
            return columns | {panel.roles.treatment: (panel.period.at(self._period) >= panel.cohort.at(cohorts)) * 1}
        return columns | {panel.roles.cohort: self._table.column(panel.roles.cohort).take(donors)}


@warns_once()
def permutation_test(
    estimator: BaseEstimator,
    X: Data,
    y: Vector,
    *,
    cluster: Column = None,
    n_permutations: int = 999,
    alternative: str = "two-sided",
    random_state: Seed = None,
    n_jobs: int | None = None,
) -> PermutationTest:
    """Reassign the adoption dates across clusters, and re-estimate the overall effect each time.

    It tests the sharp null that treatment changes no outcome, taking the dates as exchangeable. It works with one
    treated cluster; with ``G`` clusters the p-value is then at least ``1 / G``. A column that follows from the cohort
    and the period, such as an indicator of ever being treated, moves with the dates.

    Parameters
    ----------
    estimator : regressor, pipeline or estimator
        It names the column roles, and is cloned for each assignment.
    X, y
        The rows and the outcome.
    cluster : column, optional
        Default: the estimator's own, or the unit. Each cluster must have one adoption date.
    n_permutations : int, default=999
        Random assignments to draw. If there are no more than this in all, they are enumerated.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Which effects count as extreme.
    random_state : int, RandomState or None
        The seed.
    n_jobs : int, optional
        Processes for the refits.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> from skdid.diagnostics import permutation_test
    >>> df = make_panel(20, cohorts=[5] + [0] * 19, effect=10.0, random_state=0)
    >>> test = permutation_test(DiDRegressor(unit="unit", time="time", cohort="cohort"), df, df["y"])
    >>> test.exact, test.p_value
    (True, 0.05)
    """
    check_count("n_permutations", n_permutations, 1)
    check_choice("alternative", alternative, ("two-sided", "greater", "less"))
    table, template = Table(X), without_inference(estimator)
    steps = unwrap(clone(template).fit(X, y))
    steps.check_roles(table)
    panel, observed = steps.panel_fit.panel, _effect(steps)
    panel.require_absorbing("permutation_test")
    cluster = steps.cluster if cluster is None else cluster
    clusters = Clusters.read(ColumnReader(table), cluster, steps.panel_fit.status)
    clusters.require_one_way("permutation_test")
    factor = clusters.factor.sorted()
    dates, rows = _dates(panel, factor), np.flatnonzero(~panel.incomplete & ~factor.missing)
    outcome = panel.outcome[rows]
    log_count = math.lgamma(len(dates) + 1) - sum(math.lgamma(size + 1) for size in np.bincount(dates))
    exact = log_count < math.log(n_permutations + 1.5)
    if not exact or log_count > math.log(MAX_DRAWS):
        check_draws(n_permutations)
    check_refits(round(math.exp(log_count)) if exact else n_permutations, len(rows), n_jobs)
    generator = np.random.default_rng(seeds(random_state, 1))
    orders = _distinct_orders(dates) if exact else (generator.permutation(dates) for _ in range(n_permutations))
    kept, redating = table.take(rows), _Redating(panel, table, rows)
    columns = (redating.columns(order[factor.codes[rows]]) for order in orders)
    found = np.array(Parallel(n_jobs)(delayed(_reassigned)(template, kept, outcome, column) for column in columns))
    null = np.append(found[~np.isnan(found)], [] if exact else [observed])
    size = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    p_value = float(np.mean(size(null) >= size(observed) - 1e-10 * np.abs(null).max()))
    return PermutationTest(observed, p_value, null, exact, int(np.isnan(found).sum()))
