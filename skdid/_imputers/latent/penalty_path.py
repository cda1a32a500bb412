"""Cross-validation of matrix completion, down a path of penalties."""

from collections.abc import Iterator

import numpy as np

from skdid._imputers.latent.linked import linked_columns
from skdid._imputers.latent.nuclear import ROUGH, NuclearNorm
from skdid._imputers.latent.two_way import Additive
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import ConvergenceError

_PATH = np.geomspace(1, 1e-3, 16)
_N_FOLDS = 5
_ENOUGH_CELLS = 20_000
"""Once so many cells are held out, further folds would hardly change the choice."""
_PATIENCE = 2


def held_out_errors(y: Floats, covariates: Floats, additive: Additive, largest: float) -> dict[float, float]:
    """The weighted mean squared error of each penalty from ``largest`` down, until it has stopped falling."""
    folds, n_held = [], 0
    for held in _held_out(additive.weights > 0, _data_order(y, additive)):
        if n_held < _ENOUGH_CELLS and held.any():
            folds.append(_Fold(y, covariates, additive.weights, held))
            n_held += len(folds[-1].cells)
    errors: dict[float, float] = {}
    if not (mass := sum(fold.weights.sum() for fold in folds)):
        return errors
    for penalty in largest * _PATH:
        try:
            errors[penalty] = sum(fold.squared_error(penalty) for fold in folds) / mass
        except ConvergenceError:
            if not errors:
                raise
            break
        if len(errors) - np.argmin(list(errors.values())) > _PATIENCE:
            break
    return errors


def _data_order(y: Floats, additive: Additive) -> Ints:
    """The units by the size of their two-way residuals, so that the folds depend neither on labels nor on a seed."""
    squares = (additive.weights * additive.fit(y)[0] ** 2).sum(axis=1)
    return np.argsort(np.round(squares / squares.max(), 10), kind="stable")


def _held_out(observed: Bools, order: Ints) -> Iterator[Bools]:
    """Each fold hides the last control periods of every fifth unit, as treatment does."""
    counts, fold = observed.sum(axis=1), np.argsort(order) % _N_FOLDS
    unobserved = observed.shape[1] - counts
    horizon = max(1, round(unobserved.sum() / max(np.count_nonzero(unobserved), 1)))
    is_late = np.cumsum(observed, axis=1, dtype=np.int32) > (counts - np.minimum(horizon, counts // 3))[:, None]
    for number in range(_N_FOLDS):
        yield observed & is_late & (fold == number)[:, None]


class _Fold:
    def __init__(self, y: Floats, covariates: Floats, weights: Floats, held: Bools) -> None:
        training = weights * ~held
        periods = max(linked_columns(training > 0, 1), key=np.count_nonzero)
        scored = held & periods & (training[:, periods].sum(axis=1, keepdims=True) > 0)
        self.cells = np.flatnonzero(scored)
        self.weights = weights.take(self.cells)
        self._problem = NuclearNorm(y, Additive.of(training, covariates))

    def squared_error(self, penalty: float) -> float:
        return float(self.weights @ self._problem.solve(penalty, ROUGH).residuals.take(self.cells) ** 2)
