"""One partition of whole units, taken as far through a fit as the sums so far allow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import pandas as pd

from skdid._distributed.partitions import OUTCOME, Partitions
from skdid._engine.columns import CodedColumns
from skdid._engine.elimination import Eliminated
from skdid._engine.least_squares import in_basis
from skdid._engine.scores import FirstStage, LeastSquaresInfluence
from skdid._engine.solution import Solution
from skdid._imputers.fixed_effects import linear_imputation
from skdid._imputers.index_model import DesignRows, IndexModel, Recipe
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel, Timeline
from skdid._panel.reading import code_panel
from skdid._panel.role_columns import Census, read_role_columns
from skdid._panel.roles import Roles
from skdid._panel.table import Table
from skdid._types import Bools, Sum
from skdid.base._imputation import Imputation
from skdid.base._imputer_fit import Predictor
from skdid.base._rows import RowEffects, TimingCells

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Shared:
    """What all blocks must agree on. Each pass fills in more."""

    roles: Roles
    census: Census
    timeline: Timeline
    wide_weights: bool
    cluster_labels: pd.Index | None
    """Of clusters other than the unit, which may span blocks."""
    outcome_name: str | None = None
    recipe: Recipe | None = None
    absorb: int | None = None
    solution: Solution | None = None
    cells: TimingCells | None = None


@dataclass(frozen=True)
class Block:
    shared: Shared
    frame: pd.DataFrame

    @cached_property
    def panel(self) -> Panel:
        columns = read_role_columns(Table(self.frame), OUTCOME, self.shared.roles)
        columns = replace(columns, outcome_name=self.shared.outcome_name)
        return code_panel(columns, self.shared.census, self.shared.timeline, every_start=True)

    @cached_property
    def _designed(self) -> tuple[Recipe, DesignRows]:
        assert self.shared.recipe is not None
        return self.shared.recipe.learn(self.panel, is_whole=False)

    @property
    def fitted(self) -> Bools:
        return self._designed[1].control & self.panel.present

    @cached_property
    def eliminated(self) -> Eliminated:
        panel, shared = self.panel, self.shared
        design, weights = self._designed[1].design, panel.weights_on(self.fitted)
        return Eliminated(design, weights, shared.absorb, shared.wide_weights, outcomes=[panel.y])

    @cached_property
    def _solved(self) -> tuple[IndexModel, Imputation]:
        assert self.shared.solution is not None
        (recipe, rows), (fit, (coefficients,)) = self._designed, in_basis(self.eliminated, self.shared.solution)
        y0 = fit.rows.predict(coefficients)
        first = FirstStage(fit, rows.design, fit.weights, fit.rows, self.panel.y - y0)
        return IndexModel(recipe, fit.basis, coefficients), linear_imputation(self.panel, rows, y0, first)

    @property
    def predictor(self) -> Predictor:
        return Predictor.of(self._solved[0], self.panel)

    @property
    def imputation(self) -> Imputation:
        return self._solved[1]

    @cached_property
    def rows(self) -> RowEffects:
        return replace(self.imputation.rows, all_cells=self.shared.cells)

    @cached_property
    def clusters(self) -> Factor:
        if self.shared.cluster_labels is None:
            return self.panel.unit
        return self.panel.columns.labels(self.shared.roles.cluster).recode(self.shared.cluster_labels)

    @cached_property
    def influence(self) -> LeastSquaresInfluence:
        assert self.imputation.least_squares is not None
        return self.imputation.least_squares.influence(CodedColumns(self.clusters.codes, self.clusters.size))


@dataclass(frozen=True)
class Blocks:
    """All the blocks of a frame."""

    partitions: Partitions
    shared: Shared
    no_rows: pd.DataFrame

    @cached_property
    def empty(self) -> Block:
        """A block without rows, in which the client finds all that the blocks share."""
        return Block(self.shared, self.no_rows)

    def total(self, function: Callable[[Block], Sum]) -> Sum:
        return self.partitions.total(partial(on_block, function, self.shared))

    def sharing(self, shared: Shared) -> "Blocks":
        return replace(self, shared=shared)


def on_block(function: Callable[[Block], _Result], shared: Shared, frame: pd.DataFrame) -> _Result:
    return function(Block(shared, frame))
