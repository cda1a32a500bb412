"""The records that a fit's passes add up. A record's ``of`` computes it from one block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._blocks.block import Block
from skdid._blocks.timing_scores import TimingScores, timing_scores
from skdid._linear.elimination import NormalEquations, Shift
from skdid._panel.factor import union
from skdid._panel.panel import outcome_as_covariate
from skdid._types import Additive, Bools, Column
from skdid.base._eligible import eligible_group_note, warn_of_eligible_group
from skdid.base._imputer import no_control_rows
from skdid.base._rows import CellSums
from skdid.base._status import RowCounts, UsedUnits


@dataclass(frozen=True)
class Levels:
    """The levels that occur in each of several factors."""

    labels: Sequence[pd.Index]

    def __add__(self, other: "Levels") -> "Levels":
        return Levels([union(mine, theirs) for mine, theirs in zip(self.labels, other.labels, strict=True)])


@dataclass(frozen=True)
class ControlRows:
    """Facts about the control rows and the outcome that are checked before solving."""

    periods: Bools
    """Marks the periods that have a control row."""
    eligible_group: str | None
    """The warning to give if some block compares treated rows with others of the same unit and period."""
    like_outcome: list[Column]
    """The numeric columns of the model that equal the outcome."""
    lowest_outcome: float
    highest_outcome: float

    @classmethod
    def of(cls, block: Block) -> "ControlRows":
        panel, builder = block.panel, block.shared.builder
        assert builder is not None
        model, is_refit = builder.specification, block.shared.left_out is not None
        effects = [key[0] if len(key) == 1 else key for key in model.keys if key in model.intercepts and key]
        return cls(
            panel.period.seen(block.fitted),
            None if is_refit else eligible_group_note(panel, {"fixed_effects": effects, "covariates": model.numeric}),
            [name for name in model.numeric if panel.equals_outcome(panel.numbers(name))],
            float(panel.y.min(initial=np.inf, where=panel.present)),
            float(panel.y.max(initial=-np.inf, where=panel.present)),
        )

    def __add__(self, other: "ControlRows") -> "ControlRows":
        return ControlRows(
            self.periods | other.periods,
            self.eligible_group or other.eligible_group,
            [name for name in self.like_outcome if name in other.like_outcome],
            min(self.lowest_outcome, other.lowest_outcome),
            max(self.highest_outcome, other.highest_outcome),
        )

    def check(self) -> None:
        if self.like_outcome and self.lowest_outcome < self.highest_outcome:
            raise outcome_as_covariate(self.like_outcome[0])
        if not self.periods.any():
            raise no_control_rows()
        if self.eligible_group is not None:
            warn_of_eligible_group(self.eligible_group)


@dataclass(frozen=True)
class FirstStageSums(Additive):
    equations: NormalEquations
    controls: ControlRows

    @classmethod
    def of(cls, shift: Shift, block: Block) -> "FirstStageSums":
        return cls(block.eliminated.normal_equations(shift), ControlRows.of(block))


@dataclass(frozen=True)
class ResidualSums(Additive):
    """The sums of a fit's last pass, taken once Y(0) is known."""

    row_counts: RowCounts
    used: UsedUnits
    cells: CellSums
    used_clusters: Bools
    """Marks the clusters that have a used row; empty if the clusters are the units."""
    scores: TimingScores | None

    @classmethod
    def of(cls, controlled_periods: Bools, with_scores: bool, block: Block) -> "ResidualSums":
        status, is_by_unit = block.imputation.status, block.shared.cluster_labels is None
        return cls(
            status.tally(controlled_periods),
            UsedUnits.of(status),
            block.rows.cell_sums(),
            np.empty(0, dtype=bool) if is_by_unit else block.clusters.seen(status.used),
            timing_scores(block) if with_scores else None,
        )
