"""Splitters that hold out untreated unit-periods."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skdid._imputers.auto.holdouts import ControlCells, backtests, position_within, rollouts
from skdid._messages import check_count, repeating
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles, as_list
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools, Cluster, Column, Columns, FixedEffects, Ints, Seed, Slopes
from skdid.base._model import seeds
from skdid.exceptions import InputError, NotIdentifiedError


class _UntreatedSplit(BaseCrossValidator):
    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        anticipation: int = 0,
        carryover: int = 0,
        min_train_periods: int = 1,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
    ) -> None:
        self.unit, self.time, self.cohort, self.treatment = unit, time, cohort, treatment
        self.never_treated, self.weights, self.anticipation = never_treated, weights, anticipation
        self.carryover = carryover
        self.min_train_periods = min_train_periods
        self.covariates, self.fixed_effects, self.slopes = covariates, fixed_effects, slopes

    def _held_out(self, cells: ControlCells) -> list[Bools]:
        """The cells that each fold would hold out."""
        raise NotImplementedError

    def _read(self, X: Data, y: Vector | None) -> ControlCells:
        check_count("min_train_periods", self.min_train_periods, 1)
        table = Table(X)
        with repeating():
            panel = read_panel(table, np.zeros(len(table)) if y is None else y, Roles.among(vars(self)))
        return ControlCells.of(panel, self.covariates, self.fixed_effects, self.slopes)

    def split(self, X: Data, y: Vector | None = None, groups: object = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of each fold's training and test rows. Only whether ``y`` is missing is read."""
        cells = self._read(X, y)
        folds = self._held_out(cells)
        for number, held in enumerate(folds, 1):
            if not (test := cells.imputable(held)).any():
                raise NotIdentifiedError(
                    f"Fold {number} of {len(folds)} has no untreated unit-period that the rest could impute. "
                    "Use fewer splits, or a smaller min_train_periods or horizon."
                )
            yield np.flatnonzero(~test), np.flatnonzero(test)


class _RandomSplit(_UntreatedSplit):
    def __init__(
        self,
        n_splits: int = 5,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        anticipation: int = 0,
        carryover: int = 0,
        min_train_periods: int = 1,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
        random_state: Seed = None,
    ) -> None:
        super().__init__(**_except(locals(), "n_splits", "random_state"))
        self.n_splits, self.random_state = n_splits, random_state

    def _folds(self, unit: Ints, cohort: Ints, generator: np.random.Generator) -> Ints:
        """The fold of each control unit-period, or -1 if never held out. The input is sorted by unit and period."""
        raise NotImplementedError

    def get_n_splits(self, X: Data | None = None, y: Vector | None = None, groups: object = None) -> int:
        """The number of folds."""
        return self.n_splits

    def _held_out(self, cells: ControlCells) -> list[Bools]:
        check_count("n_splits", self.n_splits, 2)
        generator = np.random.default_rng(seeds(self.random_state, 1))
        folds = self._folds(cells.index.unit, cells.value_of(cells.panel.cohort.codes), generator)
        return [folds == fold for fold in range(self.n_splits)]


def _except(arguments: Mapping[str, Any], *own: str) -> dict[str, Any]:
    """The arguments to pass on to the parent constructor: ``locals()`` without ``self`` and the ``own`` names."""
    return {name: value for name, value in arguments.items() if name not in ("self", "__class__", *own)}


class UntreatedKFold(_RandomSplit):
    """K-fold cross-validation over scattered untreated unit-periods.

    A test fold holds control rows only, in whole unit-periods, and none that its training fold could not impute. A
    training fold keeps every treated row. Copies of a unit in a bootstrap draw stay together.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in the model to be scored.
    min_train_periods : int, default=1
        Control periods that each unit keeps in every training fold.
    covariates, fixed_effects, slopes : optional
        The richest model to be scored, if it is more than unit and period fixed effects. Rows that it could not impute,
        or that lack one of its covariates, are never held out.
    random_state : int, RandomState or None
        The seed.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> from skdid.model_selection import UntreatedKFold
    >>> df, roles = make_panel(random_state=0), {"unit": "unit", "time": "time", "cohort": "cohort"}
    >>> cv = UntreatedKFold(random_state=0, **roles)
    >>> cross_val_score(DiDRegressor(**roles), df, df["y"], cv=cv, error_score="raise").shape
    (5,)
    """

    def _folds(self, unit: Ints, cohort: Ints, generator: np.random.Generator) -> Ints:
        sizes, position = np.bincount(unit)[unit], np.empty(len(unit), dtype=int)
        position[np.lexsort((generator.random(len(unit)), unit))] = position_within(unit)
        # Dealing each unit's shuffled periods out in turn keeps the folds even, within units and overall.
        folds = (position + np.searchsorted(unit, unit) + generator.integers(self.n_splits)) % self.n_splits
        return np.where(position // self.n_splits < sizes - self.min_train_periods, folds, -1)


class PlaceboSplit(_RandomSplit):
    """Hold out the last untreated periods of some units, as treatment would.

    It scores extrapolation, which is what imputing Y(0) is. Each unit is held out in one fold, with the cohorts
    spread evenly over the folds. The guarantees and the other parameters are those of :class:`UntreatedKFold`.

    Parameters
    ----------
    horizon : int, default=1
        How many of a unit's last control periods to hold out; fewer if it must keep ``min_train_periods``.
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        horizon: int = 1,
        anticipation: int = 0,
        carryover: int = 0,
        min_train_periods: int = 1,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
        random_state: Seed = None,
    ) -> None:
        super().__init__(**_except(locals(), "horizon"))
        self.horizon = horizon

    def _folds(self, unit: Ints, cohort: Ints, generator: np.random.Generator) -> Ints:
        check_count("horizon", self.horizon, 1)
        position, sizes = position_within(unit), np.bincount(unit)
        eligible = np.flatnonzero(position == self.min_train_periods)
        fold_of_unit = np.full(len(sizes), -1)
        order = np.lexsort((generator.random(len(eligible)), cohort[eligible]))
        fold_of_unit[unit[eligible[order]]] = np.arange(len(eligible)) % self.n_splits
        return np.where(
            position >= np.maximum(sizes[unit] - self.horizon, self.min_train_periods), fold_of_unit[unit], -1
        )


class BacktestSplit(_UntreatedSplit):
    """Pretend that every adopter started earlier: one fold for each horizon.

    A fold holds out the last untreated periods before adoption, of all adopters at once, so that the mean error on
    them is a placebo effect. Score it with :func:`neg_effect_error`. Nothing is random. The guarantees and the other
    parameters are those of :class:`UntreatedKFold`.

    Parameters
    ----------
    horizons : int or list of int, optional
        How many periods each fold holds out; fewer of a unit that must keep ``min_train_periods``. The default is a
        third, two thirds and all of a longest horizon. That is half of the untreated periods that three quarters of
        the adopters have, and no more than the longest treated spell unless that is under four. Beyond two, it also
        leaves five periods to learn from. Units with shorter histories then keep as many as the others, up to six.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.model_selection import BacktestSplit
    >>> df = make_panel(cohorts=(0, 6), random_state=0)
    >>> cv = BacktestSplit([1, 2], unit="unit", time="time", cohort="cohort")
    >>> [df["time"][test].unique().tolist() for _, test in cv.split(df)]
    [[5], [4, 5]]
    """

    def __init__(
        self,
        horizons: int | Sequence[int] | None = None,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        anticipation: int = 0,
        carryover: int = 0,
        min_train_periods: int = 1,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
    ) -> None:
        super().__init__(**_except(locals(), "horizons"))
        self.horizons = horizons

    def get_n_splits(self, X: Data | None = None, y: Vector | None = None, groups: object = None) -> int:
        """The number of horizons. By default there are three, or fewer if ``X`` is a short panel."""
        if self.horizons is not None:
            return len(self._given_horizons())
        return 3 if X is None else len(self._held_out(self._read(X, y)))

    def _given_horizons(self) -> list[int]:
        if not (horizons := as_list(self.horizons)):
            raise InputError("horizons must hold at least one number of periods, or be None.")
        return [check_count("Each horizon", horizon, 1) for horizon in horizons]

    def _held_out(self, cells: ControlCells) -> list[Bools]:
        horizons = None if self.horizons is None else self._given_horizons()
        return backtests(cells, horizons, self.min_train_periods)


class RolloutSplit(_UntreatedSplit):
    """Pretend that some never-treated clusters adopted too: a dry run of the real rollout.

    Each never-treated cluster takes the dates of one adopter, with the cohorts in their real proportions. It is held
    out for those periods in one fold. Score it with :func:`neg_unit_error`. The guarantees and the other parameters are
    those of :class:`UntreatedKFold`.

    Parameters
    ----------
    n_splits : int, default=8
        The number of folds, or that of the never-treated clusters if it is smaller.
    cluster : column, default=unit
        The level at which treatment was assigned.
    random_state : int, RandomState or None, default=0
        The seed. It is fixed, so that searches which split once for each candidate compare them on the same rows.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.model_selection import RolloutSplit
    >>> df = make_panel(n_periods=8, cohorts=(0, 6), random_state=0)
    >>> _, test = next(RolloutSplit(unit="unit", time="time", cohort="cohort").split(df))
    >>> df["cohort"][test].unique().tolist(), df["time"][test].unique().tolist()
    ([0], [6, 7, 8])
    """

    def __init__(
        self,
        n_splits: int = 8,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        cluster: Cluster = None,
        anticipation: int = 0,
        carryover: int = 0,
        min_train_periods: int = 1,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
        random_state: Seed = 0,
    ) -> None:
        super().__init__(**_except(locals(), "n_splits", "cluster", "random_state"))
        self.n_splits, self.cluster, self.random_state = n_splits, cluster, random_state

    def get_n_splits(self, X: Data | None = None, y: Vector | None = None, groups: object = None) -> int:
        """The number of folds. It is less than ``n_splits`` if ``X`` has fewer never-treated clusters."""
        return self.n_splits if X is None else len(self._held_out(self._read(X, y)))

    def _held_out(self, cells: ControlCells) -> list[Bools]:
        n_splits = check_count("n_splits", self.n_splits, 2)
        return rollouts(cells, n_splits, self.min_train_periods, int(seeds(self.random_state, 1)[0]))
