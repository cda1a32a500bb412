"""The solver for nuclear-norm matrix completion (Athey and others 2021), and cross-validation of its penalty."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from skdid._imputers.latent.iteration import descend, largest_singular_value, shrink
from skdid._imputers.latent.two_way import AdditiveModel, linked_columns
from skdid._linear.basis import noise_floor
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import ConvergenceError

EXACT, ROUGH = 1e-8, 1e-3
"""Tolerances relative to the two-way residuals: for the final fit, and for warm starts and cross-validation."""
_MAX_STEPS, _MAX_WORK = 5_000, 1e12
_STRIDE = 30
"""A penalty more than this factor below the previous one is approached in stages, which takes fewer steps."""
_PATH = np.geomspace(1, 1e-3, 16)
_N_FOLDS = 5
_ENOUGH_CELLS = 20_000
"""Once this many cells are held out, further folds would hardly change the chosen penalty."""
_PATIENCE = 2


class Completion(NamedTuple):
    residuals: Floats
    """The residuals of all cells, including those with zero weight."""
    coefficients: Floats
    rank: int


class _Shrinkage(NamedTuple):
    point: Floats
    """The low-rank part, moved towards the observed cells."""
    loss: float


class NuclearNorm:
    """Minimises ``sum w (y - unit - period - x'b - L)^2 / (2 NT) + penalty |L|_*``, with warm starts.

    The weights are scaled to a mean of 1 over the observed cells. Each step is a proximal gradient step on ``L``,
    with the effects and ``b`` solved for exactly.
    """

    def __init__(self, y: Floats, additive: AdditiveModel) -> None:
        two_way, weights, (y, level) = additive.two_way, additive.weights, additive.two_way.centred(y)
        self._additive, (net, self._on_basis) = additive, additive.fit(y)
        size = two_way.size(net)
        is_exact = size <= noise_floor(two_way.size(y), level)
        # Even an exact fit leaves residuals in the unobserved cells, and their Y(0) is read from those.
        self._scale = 1.0 if is_exact else size
        net /= self._scale
        self._y, self._weights = net, weights if weights.max() == 1 else weights / weights.max()
        self._point = self._weights * self._y
        mean_weight = self._weights.sum() / np.count_nonzero(weights)
        self._per_threshold = self._scale / (mean_weight * y.size)
        self._top = self._threshold = 0.0 if is_exact else largest_singular_value(self._point)
        self.largest_penalty = self._top * self._per_threshold
        """The smallest penalty at which ``L`` is zero."""

    def solve(self, penalty: float, tolerance: float = EXACT) -> Completion:
        if penalty >= self.largest_penalty:
            return Completion(self._scale * self._y, self._additive.to_covariates @ self._on_basis, 0)
        threshold = penalty / self._per_threshold
        while self._threshold > _STRIDE * threshold:
            self._descend(self._threshold / 5, ROUGH)
        self._descend(threshold, tolerance)
        low_rank, values = shrink(self._point, threshold)
        residuals, on_basis = self._additive.fit(self._y - low_rank)
        coefficients = self._additive.to_covariates @ (self._on_basis + self._scale * on_basis)
        return Completion(self._scale * residuals, coefficients, len(values))

    def _descend(self, threshold: float, tolerance: float) -> None:
        def step(point: Floats) -> _Shrinkage:
            low_rank, values = shrink(point, threshold)
            residuals = self._additive.fit(self._y - low_rank)[0]
            pull = self._weights * residuals
            low_rank += pull
            return _Shrinkage(low_rank, np.vdot(pull, residuals) / 2 + threshold * values.sum())

        # A step closes only about threshold / top of the remaining error, so scale the tolerance by that ratio.
        short = tolerance * np.sqrt(self._y.size) * threshold / self._top
        most = int(min(_MAX_STEPS, _MAX_WORK / (self._y.size * min(self._y.shape))))
        for found, length in islice(descend(step, self._point), most):
            if length < short:
                self._point, self._threshold = found.point, threshold
                return
        raise ConvergenceError(
            f"Matrix completion did not converge in {most:,} steps. The penalty is too small for the control cells "
            "to hold the others in place, or the weights are very uneven. Use a larger penalty."
        )


def held_out_errors(y: Floats, covariates: Floats, additive: AdditiveModel, largest: float) -> dict[float, float]:
    """The held-out weighted mean squared error for decreasing penalties from ``largest``, until it stops falling."""
    folds, n_held = [], 0
    for held in _held_out(additive.weights > 0, _data_order(y, additive)):
        if n_held < _ENOUGH_CELLS and held.any():
            folds.append(_HeldOutCells(y, covariates, additive.weights, held))
            n_held += len(folds[-1].cells)
    errors: dict[float, float] = {}
    if not (weight_sum := sum(fold.weights.sum() for fold in folds)):
        return errors
    for penalty in largest * _PATH:
        try:
            errors[penalty] = sum(fold.squared_error(penalty) for fold in folds) / weight_sum
        except ConvergenceError:
            if not errors:
                raise
            break
        if len(errors) - np.argmin(list(errors.values())) > _PATIENCE:
            break
    return errors


def _data_order(y: Floats, additive: AdditiveModel) -> Ints:
    """Order units by the size of their two-way residuals, so that folds depend on neither labels nor a seed."""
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


class _HeldOutCells:
    def __init__(self, y: Floats, covariates: Floats, weights: Floats, held: Bools) -> None:
        training = weights * ~held
        periods = max(linked_columns(training > 0, 1), key=np.count_nonzero)
        scored = held & periods & (training[:, periods].sum(axis=1, keepdims=True) > 0)
        self.cells = np.flatnonzero(scored)
        self.weights = weights.take(self.cells)
        self._problem = NuclearNorm(y, AdditiveModel.of(training, covariates))

    def squared_error(self, penalty: float) -> float:
        return float(self.weights @ self._problem.solve(penalty, ROUGH).residuals.take(self.cells) ** 2)
