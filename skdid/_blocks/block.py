"""A block of whole units, the state that all blocks share, and passes over all blocks."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Protocol, TypeVar

import numpy as np
import pandas as pd

from skdid._blocks.newton import PoissonState, Rates
from skdid._blocks.text import BlockReader, Categories
from skdid._imputers.linear.fixed_effects import linear_imputation
from skdid._imputers.linear.glm_model import checked_exposure, glm_imputation, with_exposure
from skdid._imputers.linear.index_model import DesignBuilder, DesignRows, IndexModel
from skdid._linear.basis import Coefficients, LevelBasis
from skdid._linear.columns import CodedColumns, inverse
from skdid._linear.elimination import Eliminated
from skdid._linear.glm import POISSON
from skdid._linear.least_squares import LeastSquares, in_basis
from skdid._linear.separation import Directions, Limits, random_outcomes
from skdid._linear.solution import Solution
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel, Timeline
from skdid._panel.reading import code_panel
from skdid._panel.role_columns import Census, read_role_columns
from skdid._panel.roles import Roles
from skdid._panel.table import Table
from skdid._panel.time.spells import exit_clock
from skdid._two_stage import FirstStage, LeastSquaresInfluence
from skdid._types import Bools, Column, Floats, Ints, Sum
from skdid.base._imputation import Imputation
from skdid.base._model import Predictor
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Rule

_Result = TypeVar("_Result")
OUTCOME = "did_outcome"


@dataclass(frozen=True)
class Shared:
    """What all blocks must agree on. Each pass fills in more."""

    roles: Roles
    census: Census
    timeline: Timeline
    wide_weights: bool
    cluster_labels: pd.Index | None
    """The labels of the clusters, which may span blocks; None if the clusters are the units."""
    categories: Categories
    outcome_name: str | None = None
    is_poisson: bool = False
    exposure: Column = None
    left_out: Hashable = None
    """The cluster that this jackknife refit omits."""
    before_leaving_out: "Shared | None" = None
    """In a jackknife refit, the state of the full-sample fit."""
    builder: DesignBuilder | None = None
    absorb: int | None = None
    slope_bases: Mapping[int, tuple[LevelBasis, LevelBasis]] = field(default_factory=dict)
    poisson: PoissonState = field(default_factory=PoissonState)
    auxiliary: Literal["support", "kept"] | None = None
    """Set while running ``support`` or ``kept``, the unweighted regressions that find where a Poisson Y(0) is zero."""
    support: "Shared | None" = None
    """The solved regression on separated and other control rows together; None without separation."""
    kept: "Shared | None" = None
    """The solved regression on the control rows that are not separated; None unless a Newton step diverged."""
    solution: Solution | None = None
    cells: TimingCells | None = None


@dataclass(frozen=True)
class Block:
    shared: Shared
    frame: pd.DataFrame

    @cached_property
    def _whole_panel(self) -> Panel:
        shared, table = self.shared, Table(self.frame)
        columns = replace(read_role_columns(table, OUTCOME, shared.roles), outcome_name=shared.outcome_name)
        panel = code_panel(columns, shared.census, shared.timeline, every_start=True)
        panel = replace(panel, columns=BlockReader(table, shared.roles.unit, shared.categories))
        return with_exposure(panel, shared.exposure)[0]

    @cached_property
    def _kept(self) -> Ints:
        clusters = self._clusters_in(self._whole_panel)
        return np.flatnonzero(clusters.codes != clusters.labels.get_indexer([self.shared.left_out])[0])

    @cached_property
    def panel(self) -> Panel:
        return self._whole_panel if self.shared.left_out is None else self._whole_panel.resample(self._kept, None)

    @cached_property
    def _designed(self) -> tuple[DesignBuilder, DesignRows]:
        assert self.shared.builder is not None
        return self.shared.builder.learn(self.panel, is_whole=False)

    @property
    def design_rows(self) -> DesignRows:
        return self._designed[1]

    @property
    def fitted(self) -> Bools:
        return self.design_rows.control & self.panel.present

    @cached_property
    def rates(self) -> Rates:
        panel, shared = self.panel, self.shared
        rate, weight_sum = panel.y, panel.weights_on(self.fitted)
        if (exposure := checked_exposure(POISSON, panel, shared.exposure)) is not None:
            rate, weight_sum = rate * inverse(exposure), weight_sum * exposure
        return Rates(
            self.design_rows.design, shared.absorb, np.where(weight_sum > 0, rate, 0.0), weight_sum, shared.poisson
        )

    @property
    def weights(self) -> Floats:
        """The first-stage weights, which are 0 on rows that are not fitted."""
        if self.shared.auxiliary is not None:
            return self._auxiliary_weights(self.shared)
        return self.rates.weights if self.shared.is_poisson else self.panel.weights_on(self.fitted)

    def _auxiliary_weights(self, shared: Shared) -> Floats:
        return self.rates.support if shared.auxiliary == "support" else (self.rates.weights > 0).astype(float)

    @cached_property
    def eliminated(self) -> Eliminated:
        return self._eliminated(self.shared)

    def _eliminated(self, shared: Shared) -> Eliminated:
        outcomes = [self.panel.y]
        if shared.auxiliary is not None:
            weights = self._auxiliary_weights(shared)
            if shared.auxiliary == "support" and shared.poisson.runaways:
                outcomes = random_outcomes(self.rates.weights > 0)
            elif shared.support is not None:
                whole, probes = self.regression(shared.support)
                outcomes = list(map(whole.rows.predict, probes))
        elif shared.is_poisson:
            weights, outcomes[0] = POISSON.working(self.rates.rate, self.rates.weights, self.rates.index)
        else:
            weights = self.weights
        design = self.design_rows.design
        return Eliminated(design, weights, shared.absorb, shared.wide_weights, outcomes, shared.slope_bases)

    def regression(self, solved: Shared) -> tuple[LeastSquares, list[Coefficients]]:
        """This block's part of a regression that has been solved, and the coefficients of each outcome."""
        assert solved.solution is not None
        return in_basis(self.eliminated if solved is self.shared else self._eliminated(solved), solved.solution)

    @cached_property
    def _solved(self) -> tuple[IndexModel, Imputation]:
        (builder, rows), (fit, (coefficients,)) = self._designed, self.regression(self.shared)
        if self.shared.is_poisson:
            glm = self.rates.as_fit(fit, coefficients, self.limits)
            return glm_imputation(POISSON, self.panel, builder, rows, glm, self.shared.exposure)
        residuals = (self.panel.y - fit.rows.stream(coefficients)).array()
        first = FirstStage(fit, rows.design, fit.weights, fit.rows, residuals)
        return IndexModel(builder, fit.basis, coefficients), linear_imputation(self.panel, rows, first, coefficients)

    @property
    def limits(self) -> Limits | None:
        if self.shared.support is None:
            return None
        (whole, probes), directions = self.regression(self.shared.support), None
        if self.shared.kept is not None:
            kept, indices = self.regression(self.shared.kept)
            directions = Directions(kept.basis, list(zip(probes, indices, strict=True)), self.shared.poisson.upward)
        return self.rates.limits(whole.basis, directions)

    @property
    def predictor(self) -> Predictor:
        return Predictor.of(self._solved[0], self.panel)

    @property
    def imputation(self) -> Imputation:
        return self._solved[1]

    @cached_property
    def rows(self) -> RowEffects:
        rows = replace(self.imputation.rows, all_cells=self.shared.cells)
        if self.shared.left_out is None:
            return rows
        # Leaving out part of a unit must not move its exits.
        whole, kept = self._whole_panel, self._kept
        spells = whole.timeline.calendar, whole.unit, whole.period, whole.treated, whole.present
        return replace(rows, read_exit_clock=lambda: exit_clock(*spells)[kept])

    def settled(self, rule: Rule) -> Rule:
        """The rule settled on this block's rows. A jackknife refit reuses the decisions of the full-sample fit."""
        if self.shared.before_leaving_out is None or rule.by_timing:
            return rule.settle(self.rows)
        return rule.settle(Block(self.shared.before_leaving_out, self.frame).rows).take(self._kept)

    def _clusters_in(self, panel: Panel) -> Factor:
        if self.shared.cluster_labels is None:
            return panel.unit
        return panel.columns.labels(self.shared.roles.cluster).recode(self.shared.cluster_labels)

    @cached_property
    def clusters(self) -> Factor:
        return self._clusters_in(self.panel)

    @cached_property
    def influence(self) -> LeastSquaresInfluence:
        first = self.imputation.linearisation
        assert isinstance(first, FirstStage)
        return first.influence(CodedColumns(self.clusters.codes, self.clusters.size))


class Executor(Protocol):
    """Runs a function on the rows of every block. No unit spans two blocks."""

    def each(self, function: Callable[[pd.DataFrame], object]) -> list[Any]:
        """One result for each block, possibly lazy."""

    def total(self, function: Callable[[pd.DataFrame], Sum], title: str) -> Sum:
        """The sum of ``function`` over the blocks."""


@dataclass(frozen=True)
class Blocks:
    executor: Executor
    shared: Shared
    no_rows: pd.DataFrame

    @cached_property
    def empty(self) -> Block:
        """A block without rows, which gives the client the shared part of the fit without reading data."""
        return Block(self.shared, self.no_rows)

    def each(self, function: Callable[[Block], object]) -> list[Any]:
        return self.executor.each(partial(_on_block, function, self.shared))

    def total(self, function: Callable[[Block], Sum], title: str) -> Sum:
        """Sum ``function`` over the blocks in one pass. ``title`` labels the progress bar."""
        return self.executor.total(partial(_on_block, function, self.shared), title)

    def sharing(self, **changes: Any) -> "Blocks":
        return replace(self, shared=replace(self.shared, **changes))


def _on_block(function: Callable[[Block], _Result], shared: Shared, frame: pd.DataFrame) -> _Result:
    return function(Block(shared, frame))
