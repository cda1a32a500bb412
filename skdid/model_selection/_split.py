"""Splitters that hold out untreated unit-periods."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from skdid._engine.least_squares import least_squares
from skdid._imputers.specification import read_design
from skdid._messages import check_count, repeating
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table, Vector
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Column, Columns, FixedEffects, Ints, Seed, Slopes
from skdid.base._contract import seeds
from skdid.exceptions import NotIdentifiedError


class _UntreatedSplit(BaseCrossValidator):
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
        self.n_splits = n_splits
        self.unit, self.time, self.cohort, self.treatment = unit, time, cohort, treatment
        self.never_treated, self.weights, self.anticipation = never_treated, weights, anticipation
        self.carryover = carryover
        self.min_train_periods = min_train_periods
        self.covariates, self.fixed_effects, self.slopes = covariates, fixed_effects, slopes
        self.random_state = random_state

    def _folds(self, unit: Ints, cohort: Ints, generator: np.random.Generator) -> Ints:
        """The fold of each control unit-period, or -1. They come sorted by unit and period."""
        raise NotImplementedError

    def get_n_splits(self, X: Data | None = None, y: Vector | None = None, groups: object = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(self, X: Data, y: Vector | None = None, groups: object = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of each fold's training and test rows. Only whether ``y`` is missing is read."""
        check_count("n_splits", self.n_splits, 2)
        check_count("min_train_periods", self.min_train_periods, 1)
        table = Table(X)
        with repeating():
            panel = read_panel(table, np.zeros(len(table)) if y is None else y, Roles.among(vars(self)))
        design, missing = read_design(panel, self.covariates, self.fixed_effects, self.slopes)
        control = panel.present & ~missing & ~panel.exposed
        cells = UnitPeriods(replace(panel, unit=panel.source_unit.sorted()), control)
        generator = np.random.default_rng(seeds(self.random_state, 1))
        folds = self._folds(cells.unit, cells.any_of(panel.cohort.codes[control]), generator)
        for fold in range(self.n_splits):
            held, test = folds == fold, np.zeros(len(table), dtype=bool)
            test[control] = held[cells.of_row]
            # Returning unit-periods to training only adds to what it identifies, so one round is enough.
            unknown, training = test, control & ~test
            if training.any():
                unknown = least_squares(design, training.astype(float), design.widest, unit_weights=True).rows.flaws > 0
            held[cells.of_row[unknown[control]]] = False
            test[control] = held[cells.of_row]
            if not test.any():
                raise NotIdentifiedError(
                    f"Fold {fold + 1} of {self.n_splits} has no untreated unit-period that the rest could impute. "
                    "Use fewer splits, or a smaller min_train_periods or horizon."
                )
            yield np.flatnonzero(~test), np.flatnonzero(test)


def _place_within(unit: Ints) -> Ints:
    return np.arange(len(unit)) - np.searchsorted(unit, unit)


class UntreatedKFold(_UntreatedSplit):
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
        The richest model to be scored, if it is more than unit and period effects. Rows that it could not impute, or
        that lack one of its covariates, are never held out.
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
        sizes, place = np.bincount(unit)[unit], np.empty(len(unit), dtype=int)
        place[np.lexsort((generator.random(len(unit)), unit))] = _place_within(unit)
        # Dealing each unit's shuffled periods out in turn keeps the folds even, within units and overall.
        folds = (place + np.searchsorted(unit, unit) + generator.integers(self.n_splits)) % self.n_splits
        return np.where(place // self.n_splits < sizes - self.min_train_periods, folds, -1)


class PlaceboSplit(_UntreatedSplit):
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
        super().__init__(
            **{name: value for name, value in locals().items() if name not in ("self", "horizon", "__class__")}
        )
        self.horizon = horizon

    def _folds(self, unit: Ints, cohort: Ints, generator: np.random.Generator) -> Ints:
        check_count("horizon", self.horizon, 1)
        place, sizes = _place_within(unit), np.bincount(unit)
        eligible = np.flatnonzero(place == self.min_train_periods)
        fold_of_unit = np.full(len(sizes), -1)
        order = np.lexsort((generator.random(len(eligible)), cohort[eligible]))
        fold_of_unit[unit[eligible[order]]] = np.arange(len(eligible)) % self.n_splits
        return np.where(place >= np.maximum(sizes[unit] - self.horizon, self.min_train_periods), fold_of_unit[unit], -1)
