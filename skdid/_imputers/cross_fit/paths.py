"""Each unit's deviation from the two-way model: the learner's out-of-fold prediction, and its correction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from skdid._imputers.cross_fit.cell_sample import CellSample, CovariateMeans
from skdid._imputers.cross_fit.changes import Changes, Examples
from skdid._imputers.cross_fit.correction import Anchors, ChangeRegression, Correction
from skdid._imputers.cross_fit.propensity import Odds
from skdid._learning.features import AsNumbers
from skdid._learning.learners import fit_learner, out_of_fold, require_accepts_missing, weights_for
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import NotIdentifiedError

_MAX_STRETCH = 2.0


@dataclass(frozen=True)
class Paths:
    """What the learner and its correction add to the two-way model. Arrays are by fitted cell, or by group."""

    changes: Changes
    estimators: Sequence[BaseEstimator]
    fold: Ints
    stretch: float
    numbers: AsNumbers | None
    group: Ints
    period_effects: Floats
    slopes: Floats
    path: Floats
    """The cumulated predictions times the calibration slope ``stretch``, plus the correction's covariate part."""
    levels: Floats
    """The residual at each cell's anchors: row 0 for imputed rows, and row 1 for control rows."""
    is_ahead: Bools
    """Whether a cell ends a run of control cells, or lies at or after its unit's last control period."""

    def at_fitted(self, cell: Ints, is_control: Bools) -> Floats:
        effects = self.period_effects[self.group[cell], self.changes.cells.period[cell]]
        return self.path[cell] + effects + self.levels[is_control.astype(int), cell]

    def at_new(self, cells: CovariateMeans, near: Ints, is_control: Bools) -> Floats:
        """The deviation for rows in unfitted ``cells``, each one predicted change away from a fitted cell ``near``."""
        cell = cells.index.of_row
        near = cells.index.any_of(near)
        examples, group = self.changes.examples(cells, np.arange(len(near)), near), self.group[near]
        changes = self.stretch * out_of_fold(self.estimators, examples.features, self.fold[near]) * examples.scale
        changes += np.einsum("cj,cj->c", examples.linear(self.numbers), self.slopes[group])
        path = self.changes.extend(self.path, near, changes) + self.period_effects[group, cells.period]
        # Backtests need an untreated row after a run of controls to be imputed like a treated row.
        is_forecast = self.is_ahead[near] & (cells.period > self.changes.cells.period[near])
        return path[cell] + self.levels[(is_control & ~is_forecast[cell]).astype(int), near[cell]]


def learn_paths(
    learner: BaseEstimator,
    sample: CellSample,
    changes: Changes,
    examples: Examples,
    fold: Ints,
    seed: int,
    n_jobs: int | None,
) -> Paths:
    """Cross-fit the learner, calibrate its paths, and centre them by period on all the controls."""
    residual, fold_of_change = sample.residual, fold[changes.differences.ends]
    weights = changes.weights(changes.differences, sample.control_weight)
    training = [(weights > 0) & (fold_of_change != number) for number in range(fold.max() + 1)]
    if not all(map(np.any, training)):
        raise NotIdentifiedError(
            "A fold has no change between two control periods to learn from. Add untreated periods or clusters."
        )
    regression = ChangeRegression(changes.differences, weights, sample.periods, np.zeros((len(residual), 0)))
    features, targets = examples.features, _rounded(changes.targets(residual, examples, regression))
    given = weights_for(learner, weights * examples.scale**2, sample.panel.weights is not None)
    estimators = Parallel(n_jobs)(
        delayed(fit_learner)(learner, features[train], targets[train], None if given is None else given[train], seed)
        for train in training
    )
    require_accepts_missing(estimators[0], features, sample.cells.lacking)
    path = changes.path(out_of_fold(estimators, features, fold_of_change) * examples.scale)
    stretch = float(np.clip(_slope(regression, path, residual), changes.least_stretch, _MAX_STRETCH))
    errors = residual - stretch * path
    effects = regression.period_effects(errors)
    is_control, last_control = sample.control_weight > 0, np.zeros(sample.unit.max() + 1, dtype=int)
    np.maximum.at(last_control, sample.unit, sample.period * is_control)
    ends_run = is_control & ~np.append(is_control[1:], False)
    return Paths(
        changes=changes,
        estimators=estimators,
        fold=fold,
        stretch=stretch,
        numbers=None,
        group=np.zeros(len(path), dtype=int),
        period_effects=effects[None],
        slopes=np.zeros((1, 0)),
        path=stretch * path,
        levels=_anchors(sample, changes).levels(errors - effects[sample.period]),
        is_ahead=ends_run | (sample.period >= last_control[sample.unit]),
    )


def _rounded(targets: Floats) -> Floats:
    """Round the targets, because trees break ties by their last digits, which depend on the order of the rows."""
    step = np.spacing(np.abs(targets).max()) * 2**16
    return np.round(targets / step) * step


def _slope(regression: ChangeRegression, path: Floats, residual: Floats) -> float:
    """The slope of the controls' actual changes on their predicted changes. It undoes the learner's shrinkage."""
    predicted, actual = (regression.differences.of(regression.net(values)) for values in (path, residual))
    weights = regression.weights
    variance = weights @ predicted**2
    return float(weights @ (predicted * actual) / variance) if variance > 1e-12 * (weights @ actual**2) else 1.0


def _anchors(sample: CellSample, changes: Changes) -> Anchors:
    return Anchors.of(sample.unit, sample.control_weight, changes.anchors_on_last)


def correct(
    paths: Paths, sample: CellSample, examples: Examples, odds: Odds, linearly: bool
) -> tuple[Paths, Correction]:
    """Add to each group's paths the controls' prediction errors, weighted by the propensity odds for that group."""
    changes, group, numbers = paths.changes, odds.group, examples.numbers() if linearly else None
    covariates, links = changes.path(examples.linear(numbers)), changes.between_controls(sample.control_weight)
    # With nearly as many covariates as clusters, unpenalised slopes would fit the errors away.
    weights, penalty = changes.weights(links, sample.control_weight), covariates.shape[1] / len(sample.clusters.labels)
    regressions = [
        ChangeRegression(links, weights * odds.for_group(number)[links.ends], sample.periods, covariates, penalty)
        for number in range(odds.probabilities.shape[1])
    ]
    errors, anchors = sample.residual - paths.path, _anchors(sample, changes)
    effects, slopes = map(np.array, zip(*(regression.fit(errors) for regression in regressions), strict=True))
    fitted = effects[:, sample.period] + slopes @ covariates.T
    left = errors - fitted[group, np.arange(len(group))]
    levels, path = anchors.levels(left), paths.path + np.einsum("cj,cj->c", covariates, slopes[group])
    cell, is_control = sample.cells.index.of_row, sample.control[sample.rows]
    correction = Correction(
        regressions=regressions,
        fitted=fitted,
        comparisons=np.array(
            [
                sample.comparison(links.ends, regression.weights, group == number)
                for number, regression in enumerate(regressions)
            ]
        ),
        group=group,
        unit=sample.unit,
        cluster=sample.clusters.codes,
        period=sample.period,
        anchors=anchors,
        rows=np.flatnonzero(sample.rows),
        cell=cell,
        is_control=is_control,
        shares=sample.shares,
        residuals=(sample.within + (left - levels[1])[cell]) * is_control,
    )
    corrected = replace(
        paths, numbers=numbers, group=group, period_effects=effects, slopes=slopes, path=path, levels=levels
    )
    return corrected, correction
