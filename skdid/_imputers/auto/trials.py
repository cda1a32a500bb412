"""Trying imputers on held-out untreated rows: pretend rollouts for their noise, and backtests for their bias."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from skdid._imputers.auto.holdouts import ControlCells, position_within, rollouts
from skdid._linear.columns import effective_count, group_means, mean_or_nan, sum_by
from skdid._messages import is_repeat, repeating
from skdid._types import Bools, Floats, Ints
from skdid.base._model import ImputedPanel, Model
from skdid.exceptions import NotIdentifiedError

N_SPLITS, ENOUGH_CLUSTERS = 4, 400
SINCE_LAUNCH, SECOND_HALF = 3.5, 5.5
"""The standard errors beyond which a placebo effect counts as bias, in each backtest.

Units that were picked for their past show a false drift in it, so periods before the first launch prove less.
"""


@dataclass(frozen=True)
class HeldOut:
    """Held-out rows, with a column of ``y - Y(0)`` for each candidate. It is NaN where a candidate has no Y(0)."""

    errors: pd.DataFrame
    cluster: Ints
    weights: Floats

    def cluster_means(self, name: str, rows: Bools) -> tuple[Floats, Floats]:
        return group_means(self.cluster[rows], self.errors[name].to_numpy()[rows], self.weights[rows])


@dataclass(frozen=True)
class Trials:
    """Each series is indexed by the candidates that are still in."""

    scored: HeldOut
    backtests: Mapping[float, HeldOut]
    """By the number of standard errors beyond which their placebo effect counts."""
    n_treated: float
    n_controls: float
    rounding: float
    """An error below this is no evidence."""
    failures: Mapping[str, ValueError]
    """Why each other candidate was left out."""

    def without(self, name: str, error: ValueError) -> "Trials":
        return replace(self, failures={**self.failures, name: error})

    @cached_property
    def _means(self) -> dict[str, tuple[Floats, Floats]]:
        """The clusters' mean errors and weights, on the rows that all these candidates impute."""
        errors = self.scored.errors.drop(columns=list(self.failures))
        shared = errors.notna().all(axis=1).to_numpy()
        return {name: self.scored.cluster_means(name, shared) for name in errors}

    @cached_property
    def noise(self) -> pd.Series:
        """The variance of the overall effect that the held-out clusters' errors imply."""
        squares = {name: mean_or_nan(totals @ means**2, totals.sum()) for name, (means, totals) in self._means.items()}
        return pd.Series(squares, dtype=float) * (1 / self.n_treated + 1 / self.n_controls)

    @cached_property
    def bias(self) -> pd.Series:
        """The size of the largest placebo effect on the adopters that is beyond chance; 0 if there is none."""
        found = {name: [self._beyond_chance(name, limit) for limit in self.backtests] for name in self._means}
        table = pd.DataFrame(found, dtype=float)
        # A candidate gains nothing from a backtest that it cannot take.
        return table.T.fillna(table.max(axis=1)).max(axis=1).fillna(0.0)

    def _beyond_chance(self, name: str, limit: float) -> float:
        backtest = self.backtests[limit]
        means, totals = backtest.cluster_means(name, backtest.errors[name].notna().to_numpy())
        if not len(means):
            return np.nan
        mean, count = np.average(means, weights=totals), effective_count(totals)
        # A few adopters can agree by chance, so the largest error of a pretend adopter joins their spread.
        largest = np.abs(self._means[name][0]).max(initial=0)
        variance = np.average((means - mean) ** 2, weights=totals) + largest**2 / count
        return abs(mean) * (abs(mean) > limit * np.sqrt(variance * (1 / count + 1 / self.n_controls)) + self.rounding)

    @property
    def losses(self) -> pd.Series:
        """The expected squared error of the overall effect."""
        return self.noise + self.bias**2


def run_trials(candidates: Mapping[str, Model], cells: ControlCells, seed: int) -> Trials:
    panel, cluster, weights = cells.panel, cells.clusters.codes, cells.panel.weights_on(cells.panel.present)
    pretend, backtests = _pretend_rollouts(cells, seed), _backtests(cells)
    tests = [*pretend, *backtests.values()]
    errors, failures = _errors(candidates, cells, tests)

    def held_out(folds: slice) -> HeldOut:
        rows = np.concatenate([np.empty(0, dtype=int), *map(np.flatnonzero, tests[folds])])
        table = pd.DataFrame({name: np.concatenate([[], *own[folds]]) for name, own in errors.items()})
        return HeldOut(table, cluster[rows], weights[rows])

    # Without never-treated clusters, the last backtest shows the noise too.
    scored = held_out(slice(len(pretend)) if pretend else slice(-1, None))
    counts = scored.errors.count()
    too_few = NotIdentifiedError("It imputes under half as many held-out rows as another candidate.")
    sides = (sum_by(cluster, weights * side) for side in (panel.treated, _comparisons(cells)))
    n_treated, n_controls = (max(effective_count(side), 1.0) for side in sides)
    return Trials(
        scored,
        {limit: held_out(slice(fold, fold + 1)) for fold, limit in enumerate(backtests, len(pretend))},
        n_treated,
        n_controls,
        1e-9 * np.abs(panel.y).max(),
        {name: failures.get(name, too_few) for name in counts.index[2 * counts < counts.max()]},
    )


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
