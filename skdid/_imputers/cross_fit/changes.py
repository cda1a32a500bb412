"""The changes that a learner predicts: from one period to the next, or from each unit's baseline."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from skdid._imputers.cross_fit.cell_sample import CovariateMeans
from skdid._imputers.cross_fit.correction import ChangeRegression, Differences, averaging
from skdid._learning.features import AsNumbers, with_features
from skdid._linear.columns import inverse
from skdid._types import Floats, Ints

MAX_SHORT_PANEL = 50
_MAX_BASELINE = 50
"""A longer baseline is thinned to about this many periods, which keeps the normal equations sparse."""


@dataclass(frozen=True)
class Examples:
    """The learner's features, one row per change. A prediction times ``scale`` is a change in the outcome."""

    features: pd.DataFrame
    traits: Sequence[str]
    """The names of the covariate features. They come first, and the next column is the period."""
    scale: Floats

    def linear(self, numbers: AsNumbers | None) -> Floats:
        """The features as regressors for the linear correction, times ``scale``. Empty if ``numbers`` is None."""
        if numbers is None:
            return np.zeros((len(self.scale), 0))
        return numbers.apply(self.features).to_numpy(dtype=float) * self.scale[:, None]

    def numbers(self) -> AsNumbers:
        return AsNumbers.learn(self.features[self.traits])


@dataclass(frozen=True)
class Changes(ABC):
    cells: CovariateMeans
    varying: Sequence[str]
    differences: Differences
    """The changes that the learner predicts, treated or not."""

    name: ClassVar[str]
    anchors_on_last: ClassVar[bool]
    """Whether the level of Y(0) comes from the unit's last control cell rather than the mean of its control cells."""
    least_stretch: ClassVar[float]
    """The lower bound on the calibration slope that multiplies the learner's predictions."""

    @abstractmethod
    def examples(self, cells: CovariateMeans, ends: Ints, near: Ints) -> Examples:
        """Features of the changes that end in the cells ``ends``. ``near`` is an adjacent fitted cell for each."""

    @abstractmethod
    def fitted_examples(self) -> Examples: ...

    def targets(self, values: Floats, examples: Examples, regression: ChangeRegression) -> Floats:
        """The learner's targets, given the cells' two-way residuals ``values``."""
        return self.differences.of(values) / examples.scale

    @abstractmethod
    def between_controls(self, weight_sum: Floats) -> Differences:
        """Changes that join all the control cells of each unit."""

    @abstractmethod
    def weights(self, differences: Differences, weight_sum: Floats) -> Floats:
        """Each change's weight in a regression, given the cells' weights."""

    @abstractmethod
    def path(self, changes: Floats) -> Floats:
        """Turn changes (a vector, or a matrix with one row per change) into a level for each cell."""

    @abstractmethod
    def extend(self, path: Floats, near: Ints, changes: Floats) -> Floats:
        """The path at cells that were not fitted."""


@dataclass(frozen=True)
class Consecutive(Changes):
    """Changes between a unit's consecutive cells. Across a gap, outcome and covariate changes are per period."""

    steps: Ints
    """The periods that have an indicator."""
    has_gaps: bool

    name, anchors_on_last = "consecutive", True
    # A slope below 1 would shrink noisy predictions further, and so leave confounding in place.
    least_stretch = 1.0

    @classmethod
    def learn(cls, cells: CovariateMeans) -> "Consecutive":
        differences = Differences.successive(np.arange(len(cells.period)), cells.index.unit)
        start, end, size = cells.period[differences.origins], cells.period[differences.ends], cells.period.max() + 2
        steps = np.flatnonzero(np.cumsum(np.bincount(start + 1, minlength=size) - np.bincount(end + 1, minlength=size)))
        steps = steps[1:] if len(steps) <= MAX_SHORT_PANEL else steps[:0]
        return cls(cells, cells.varying(), differences, steps, bool((end - start > 1).any()))

    def examples(self, cells: CovariateMeans, ends: Ints, near: Ints) -> Examples:
        now, before = cells.covariates.iloc[ends].reset_index(drop=True), self.cells.covariates
        elapsed = 1.0 * (cells.period[ends] - self.cells.period[near])
        first, last = np.sort([cells.period[ends], self.cells.period[near]], axis=0)
        rates = [(f"{x}_change", (now[x].to_numpy() - before[x].to_numpy()[near]) / elapsed) for x in self.varying]
        timing = [("did_period", (first + 1 + last) / 2)]
        timing += [(f"did_period_{step}", ((first < step) & (step <= last)) / np.abs(elapsed)) for step in self.steps]
        timing += [("did_elapsed", np.abs(elapsed))] if self.has_gaps else []
        features = with_features(now, rates + timing)
        return Examples(features, list(features.columns[: -len(timing)]), elapsed)

    def fitted_examples(self) -> Examples:
        return self.examples(self.cells, self.differences.ends, self.differences.origins)

    def between_controls(self, weight_sum: Floats) -> Differences:
        return Differences.successive(np.flatnonzero(weight_sum > 0), self.cells.index.unit)

    def weights(self, differences: Differences, weight_sum: Floats) -> Floats:
        # These weights make a change across a gap count like its one-period steps, so intermediate noise cancels.
        end, start = weight_sum[differences.ends], weight_sum[differences.origins]
        return end * start * inverse(end + start) / differences.of(self.cells.period.astype(float))

    def path(self, changes: Floats) -> Floats:
        steps = np.zeros((len(self.cells.period), *changes.shape[1:]))
        steps[self.differences.ends] = changes
        return pd.DataFrame(steps).groupby(self.cells.index.unit).cumsum().to_numpy(dtype=float).reshape(steps.shape)

    def extend(self, path: Floats, near: Ints, changes: Floats) -> Floats:
        return path[near] + changes


@dataclass(frozen=True)
class FromBaseline(Changes):
    """Changes from the mean of a unit's first control cells. Nothing is cumulated, so errors cannot pile up."""

    baseline: pd.DataFrame
    baseline_period: Floats
    """Each unit's mean period in its baseline. ``baseline`` holds the covariate means."""

    name, anchors_on_last = "from_baseline", False
    # Long panels tend to have few units, which the learner overfits, so its predictions may be shrunk to zero.
    least_stretch = 0.0

    @classmethod
    def learn(cls, cells: CovariateMeans, weight_sum: Floats, first_exposed: int) -> "FromBaseline":
        """The baseline is as long as the time before the first adoption, so units share it where possible."""
        unit, length = cells.index.unit, max(first_exposed, 1)
        number = pd.Series(weight_sum > 0).groupby(unit).cumsum().to_numpy()
        is_sampled = (cells.period % -(-length // _MAX_BASELINE) == 0) | (number == 1)
        inside = (weight_sum > 0) & (number <= length) & is_sampled
        averages = averaging(unit, unit.max() + 1, 1.0 * inside)
        numbers = cells.covariates.select_dtypes("number")
        known = averages @ numbers.notna().to_numpy(dtype=float)
        means = averages @ numbers.fillna(0.0).to_numpy(dtype=float) / np.where(known > 0, known, np.nan)
        differences = Differences(np.arange(len(unit)), unit, averages)
        baseline = pd.DataFrame(means, columns=numbers.columns)
        return cls(cells, cells.varying(), differences, baseline, averages @ cells.period)

    def examples(self, cells: CovariateMeans, ends: Ints, near: Ints) -> Examples:
        now, unit = cells.covariates.iloc[ends].reset_index(drop=True), self.cells.index.unit[near]
        elapsed = cells.period[ends] - self.baseline_period[unit]
        added = [(f"{x}_change", now[x].to_numpy() - self.baseline[x].to_numpy()[unit]) for x in self.varying]
        added += [(f"{x}_trend", now[x].to_numpy() * elapsed) for x in self.baseline if x not in self.varying]
        features = with_features(
            now, [*added, ("did_period", cells.period[ends].astype(float)), ("did_elapsed", elapsed)]
        )
        return Examples(features, list(features.columns[:-2]), np.ones(len(ends)))

    def fitted_examples(self) -> Examples:
        return self.examples(self.cells, self.differences.ends, self.differences.ends)

    def targets(self, values: Floats, examples: Examples, regression: ChangeRegression) -> Floats:
        # The two-way period effects absorb covariate trends. Refit them, as the learner has no period indicators.
        effects, _ = replace(regression, covariates=examples.linear(examples.numbers())).fit(values)
        return self.differences.of(values - effects[self.cells.period])

    def between_controls(self, weight_sum: Floats) -> Differences:
        controls = np.flatnonzero(weight_sum > 0)
        return Differences(controls, self.cells.index.unit[controls], self.differences.averages)

    def weights(self, differences: Differences, weight_sum: Floats) -> Floats:
        return weight_sum[differences.ends]

    def path(self, changes: Floats) -> Floats:
        return changes

    def extend(self, path: Floats, near: Ints, changes: Floats) -> Floats:
        return changes
