"""Scoring sets of candidate covariates on one fold, always on the same rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from sklearn.base import BaseEstimator

from skdid._compose.parameters import weights_as_parameters
from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._imputers.linear.index_model import IndexModel
from skdid._linear.basis import noise_floor
from skdid._linear.columns import inverse
from skdid._messages import repeating
from skdid._panel.table import Data, Table
from skdid._types import Column, Floats, Ints
from skdid.base._imputation import Imputation
from skdid.base._prediction import ScoreSums
from skdid.model_selection._candidates import Entry


class Fold:
    """Scores by refitting, for any estimator. ``y`` is NaN in untreated rows that lack a candidate."""

    def __init__(
        self, estimator: BaseEstimator, table: Table, y: Floats, weights: Floats | None, split: tuple[Ints, Ints]
    ) -> None:
        self.estimator = estimator
        self.table, self.y, self.weights, (self.train, self.test) = table, y, weights, split

    def prepare(self, entry: Entry, candidates: list[Column]) -> "Fold":
        self.entry = entry
        self._choose_rows(self._impute(self._fit([])))
        self.scored &= self._impute(self._fit(candidates)).known
        return self

    def _choose_rows(self, base: Imputation) -> None:
        self.scored = base.control & base.panel.present
        self.weight_sum = base.panel.weights_on(self.scored) * (1 if self.weights is None else self.weights[self.test])
        ScoreSums.of(
            base.panel.y, base.prediction(), self.weight_sum, np.zeros_like(self.scored), self.scored, self.scored
        ).r2()

    @cached_property
    def _train_rows(self) -> Data:
        return self.table.take(self.train).to_native()

    @cached_property
    def _test_rows(self) -> Data:
        return self.table.take(self.test).to_native()

    def _fit(self, names: Sequence[Column]) -> FittedSteps:
        estimator = self.entry.into(self.estimator, names)
        parameters = weights_as_parameters(estimator, None if self.weights is None else self.weights[self.train])
        with repeating():
            return unwrap(estimator.fit(self._train_rows, self.y[self.train], **parameters))

    def _impute(self, steps: FittedSteps) -> Imputation:
        predictor, rows = steps.imputed("Selection").predictor, self._test_rows
        with repeating():
            for step in steps.before:
                rows = step.transform(rows)
            return predictor.impute(rows, self.y[self.test])

    def score(self, names: Sequence[Column]) -> float:
        imputation, rows = self._impute(self._fit(names)), self.scored
        return ScoreSums.of(
            imputation.panel.y, imputation.prediction(), self.weight_sum, np.zeros_like(rows), rows, rows
        ).r2()


class LinearFold(Fold):
    """Scores from two small Gram matrices.

    The outcome and all candidates are residualised once on the fixed part of the model. By Frisch, Waugh and Lovell,
    any subset's fit and test error then follow from their cross-products on the training and on the test rows.
    """

    def prepare(self, entry: Entry, candidates: list[Column]) -> "Fold":
        self.entry = entry
        steps = self._fit([])
        fitted, base = steps.imputed("Selection"), self._impute(steps)
        self._choose_rows(base)
        first, model = fitted.imputation.least_squares, fitted.predictor.model
        assert first is not None and isinstance(model, IndexModel)
        fit = first.by_row(first.fit.basis.absorb)
        groups = entry.columns(fitted.predictor.read(self.table, self.y), candidates)
        edges = np.cumsum([0, *map(len, groups.values())])
        self._positions = {name: np.arange(edges[k], edges[k + 1]) for k, name in enumerate(groups)}
        columns = [x for group in groups.values() for x in group]
        held_out = fit.basis.expand(model.builder.apply(base.panel).design)
        train, test = np.empty((len(columns) + 1, len(self.train))), np.empty((len(columns) + 1, len(self.test)))
        train[-1], test[-1] = fitted.imputation.rows.effect, base.panel.y - base.y0
        floors, share = np.empty(len(columns)), fit.weights / fit.weights.sum()
        for position, values in enumerate(columns):
            training = values[self.train]
            mean = share @ training
            training -= mean
            coefficients, explained = fit.solve(training)
            train[position], test[position] = (
                training - explained,
                values[self.test] - mean - held_out.predict(coefficients),
            )
            floors[position] = noise_floor(np.sqrt(share @ training**2), mean)
        train *= np.sqrt(share)
        gram = train @ train.T
        size = np.sqrt(gram.diagonal())
        scale = np.append(inverse(size[:-1]) * (size[:-1] > floors), 1.0)
        self._train = gram * scale * scale[:, None]
        if candidates and np.linalg.eigvalsh(self._train[:-1, :-1])[0] < 1e-9:
            self.scored &= self._impute(self._fit(candidates)).known
        weight_sum, y = self.weight_sum * self.scored, base.panel.y
        test *= scale[:, None] * np.sqrt(weight_sum)
        del self._train_rows, self._test_rows
        self._test = test @ test.T / (weight_sum @ (y - np.average(y, weights=weight_sum)) ** 2)
        return self

    def score(self, names: Sequence[Column]) -> float:
        positions = np.concatenate([*(self._positions[name] for name in names), [-1]])
        gram = self._train[np.ix_(positions, positions)]
        residual = np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-12)[0], 1.0)
        return float(1 - residual @ self._test[np.ix_(positions, positions)] @ residual)
