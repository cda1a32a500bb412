"""Trying imputers on held-out untreated rows: pretend rollouts for their noise, and backtests for their bias."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from skdid._imputers.auto.holdouts import ControlCells, position_within, rollouts
from skdid._linear.columns import effective_count, sum_by
from skdid._messages import is_repeat, repeating
from skdid._types import Bools, Floats, Ints
from skdid.base._model import ImputedPanel, Model
from skdid.exceptions import NotIdentifiedError

N_SPLITS, ENOUGH_CLUSTERS = 4, 400
SINCE_LAUNCH, SECOND_HALF = 3.5, 5.5
"""The standard errors beyond which a placebo effect counts as bias, in each backtest.

Units that were picked for their past show a false drift in it, so periods before the first launch prove less.
"""


def group_means(groups: Ints, errors: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean error and the total weight of each group that has any weight."""
    totals = sum_by(groups, weights)
    return sum_by(groups, weights * errors)[totals > 0] / totals[totals > 0], totals[totals > 0]


@dataclass(frozen=True)
class Trials:
    """Each series is indexed by the candidates that could be tried."""

    noise: pd.Series
    """The variance of the overall effect that the held-out clusters' errors imply."""
    bias: pd.Series
    """The largest placebo effect on the adopters that is beyond chance; 0 if there is none."""
    failures: Mapping[str, ValueError]
    """Why each other candidate could not be tried."""

    @property
    def losses(self) -> pd.Series:
        """The expected squared error of the overall effect."""
        return self.noise + self.bias**2


def run_trials(candidates: Mapping[str, Model], cells: ControlCells, seed: int) -> Trials:
    panel, cluster = cells.panel, cells.clusters.codes
    pretend, backtests = _pretend_rollouts(cells, seed), _backtests(cells)
    tests, weights = [*pretend, *backtests.values()], panel.weights_on(panel.present)
    errors, failures = _errors(candidates, cells, tests)
    # Without never-treated clusters, the last backtest shows the noise too.
    scored = slice(len(pretend)) if pretend else slice(-1, None)
    rows = np.concatenate([np.empty(0, dtype=int), *map(np.flatnonzero, tests[scored])])
    table = pd.DataFrame({name: np.concatenate([[], *own[scored]]) for name, own in errors.items()})
    table = table.loc[:, 2 * table.count() >= table.count().max()]
    failures = {name: failures.get(name, _TOO_FEW) for name in candidates if name not in table}
    shared = weights[rows] * table.notna().all(axis=1).to_numpy()
    n_treated, n_controls = (
        max(effective_count(sum_by(cluster, weights * side)), 1.0) for side in (panel.treated, _comparisons(cells))
    )
    noise, biases = {}, {}
    for name in table:
        means, totals = group_means(cluster[rows], table[name].fillna(0).to_numpy(), shared)
        noise[name] = np.average(means**2, weights=totals) if len(means) else np.nan
        biases[name] = [
            _beyond_chance(cluster[test], found, weights[test], np.abs(means).max(initial=0), n_controls, limit)
            for (limit, test), found in zip(backtests.items(), errors[name][len(pretend) :], strict=True)
        ]
    bias = pd.DataFrame(biases, dtype=float).abs()
    # A candidate gains nothing from a backtest that it cannot take.
    bias = bias.T.fillna(bias.max(axis=1)).max(axis=1).fillna(0.0)
    return Trials(pd.Series(noise, dtype=float) * (1 / n_treated + 1 / n_controls), bias, failures)


_TOO_FEW = NotIdentifiedError("It imputes under half as many held-out rows as another candidate.")


def _comparisons(cells: ControlCells) -> Bools:
    """The control rows in the periods that have a treated row."""
    period = cells.panel.period
    return cells.rows & np.append(period.seen(cells.panel.treated), False)[period.codes]


def _pretend_rollouts(cells: ControlCells, seed: int) -> list[Bools]:
    tests, n_clusters = [], 0
    with suppress(NotIdentifiedError):
        for held in rollouts(cells, N_SPLITS, 1, seed):
            if n_clusters < ENOUGH_CLUSTERS and (test := cells.imputable(held)).any():
                tests.append(test)
                n_clusters += cells.clusters.seen(test).sum()
    return tests


def _backtests(cells: ControlCells) -> dict[float, Bools]:
    """The adopters' untreated rows since the first launch, and those of the second half of their history."""
    panel, unit = cells.panel, cells.index.unit
    number, sizes = position_within(unit), np.bincount(unit, cells.before_adoption)[unit]
    since_launch = cells.value_of(
        panel.period.codes >= panel.period.codes[panel.exposed].min(initial=panel.period.size)
    )
    second_half = cells.before_adoption & (number >= np.maximum(sizes / 2, 2))
    folds = {SINCE_LAUNCH: second_half & since_launch, SECOND_HALF: second_half}
    return {limit: test for limit, held in folds.items() if held.any() and (test := cells.imputable(held)).any()}


def _errors(
    candidates: Mapping[str, Model], cells: ControlCells, tests: list[Bools]
) -> tuple[dict[str, list[Floats]], dict[str, ValueError]]:
    """Each candidate's ``y - Y(0)`` in each fold, NaN where it has none, and the first error that it raised."""
    errors, failures = {name: list[Floats]() for name in candidates}, dict[str, ValueError]()
    bar = tqdm(total=len(tests) * len(errors), desc="Choosing", unit="fit", delay=3, leave=False, disable=is_repeat())
    with bar, repeating():
        for test in tests:
            training, held = (cells.panel.resample(np.flatnonzero(rows), None) for rows in (~test, test))
            for name, candidate in candidates.items():
                try:
                    fit = candidate.__skdid_learn__(training)
                    assert isinstance(fit, ImputedPanel)
                    errors[name].append(held.y - fit.predictor.model.impute(held).prediction())
                except ValueError as error:
                    errors[name].append(np.full(len(held), np.nan))
                    failures.setdefault(name, error)
                bar.update()
    return errors, failures


def _beyond_chance(
    cluster: Ints, errors: Floats, weights: Floats, largest: float, n_controls: float, limit: float
) -> float:
    """The mean error if it is more than ``limit`` standard errors from zero, else 0. NaN if there are no errors."""
    means, totals = group_means(cluster, np.nan_to_num(errors), weights * ~np.isnan(errors))
    if not len(means):
        return np.nan
    mean, count = np.average(means, weights=totals), effective_count(totals)
    # A few adopters can agree by chance, so the largest error of a pretend adopter joins their spread.
    variance = np.average((means - mean) ** 2, weights=totals) + largest**2 / count
    return float(mean) * (mean**2 > limit**2 * variance * (1 / count + 1 / n_controls))
