"""Aggregation rules, which turn an aggregator's parameters into the regressors and terms of a second stage."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import pandas as pd

from skdid._effects.records import SCALES, Estimates, Kind, Uncertainty
from skdid._linear.second_stage import SecondStage
from skdid._messages import check_choice
from skdid._panel.factor import Factor
from skdid._types import Column, Floats, Ints
from skdid.base._rows import RowEffects, TimingCells
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class Regressor:
    """Second-stage columns: numbers, an indicator for each level of a factor, or the numbers within each level.

    The factor has only levels that occur, in order. Levels from several blocks are sorted by label.
    """

    values: Floats | None
    factor: Factor | None
    name: Hashable = None
    level_prefix: str | None = None
    """If set, a level's term is named ``prefix[level]``, and otherwise by the level alone."""
    may_drop_first: bool = False


@dataclass(frozen=True)
class Moderator:
    """A variable that splits the effects, with values on control rows too. A factor has only the compared levels."""

    names: tuple[Column, ...]
    values: Floats | Factor
    cure: str | None = None
    """The advice if Y(0) omits this moderator. None means to add the named columns to the model."""
    proxy: Literal["dose", "size", "learned"] | None = None
    """What the ``values`` are, if not the named columns: each unit's later dose, its size, or its learned group."""
    second_measure: Factor | None = None
    """A second measure of ``values``, with different measurement error. The check fails only if both fail."""


@dataclass(frozen=True)
class Layout:
    """The terms of a second stage."""

    levels: Sequence[pd.Index | None]
    """For each regressor, the levels that get a column."""
    terms: pd.Index
    omitted: tuple[Hashable, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Rule(ABC):
    """Says which rows enter which term. Equal rules give the same estimates on any rows."""

    aggregator: object = field(compare=False)
    """The user's aggregator, to name in messages."""
    scale: str = "difference"
    cumulative: bool = False
    """Whether each term also covers the rows of those before it."""

    kind: ClassVar[Kind] = "group"
    note_on_controls: ClassVar[str | None] = None
    """A note for the result if a term includes control rows."""
    labels_leads: ClassVar[bool] = False
    """Whether to label terms as in-sample or out-of-sample by counting their control rows, as timing cannot tell."""

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)

    @property
    def is_ratio(self) -> bool:
        """Whether the second stage divides by Y(0). A percentage is a rescaled ratio."""
        return self.scale in ("ratio", "percent")

    @property
    def by_timing(self) -> bool:
        """Whether a row's term follows from its cohort, period and kind, so that sums by cell are enough."""
        return False

    @property
    def columns(self) -> Sequence[Column] | None:
        """The columns that decide a row's term within its unit; None if it may depend on anything."""
        return ()

    @property
    def covariates(self) -> Sequence[Column]:
        """The ``columns`` that are read as numeric or as categorical, depending on their contents."""
        return ()

    def reads(self, column: str, rows: RowEffects) -> bool:
        """Whether the second stage uses this ``did_`` column, and so must be rebuilt in every resample."""
        return any(rows.columns.header.resolve(name) == column for name in self.columns or ())

    def moderators(self, rows: RowEffects) -> list[Moderator]:
        """The variables to test against the control residuals, as omitting them from Y(0) would make terms differ."""
        return []

    def within(self, clusters: Factor) -> "Rule":
        """This rule with each row's cluster, for rules whose ``settle`` must keep clusters whole."""
        return self

    def review(self, spread: Uncertainty, stage: SecondStage, effect: Floats) -> Uncertainty:
        """Adjust the uncertainty for terms that were chosen from the data."""
        return spread

    def settle(self, rows: RowEffects) -> "Rule":
        """This rule with its data-dependent choices made on ``rows``, so that they stay fixed in resamples."""
        return self

    def take(self, rows: Ints) -> "Rule":
        """The settled rule on a resample."""
        return self

    @abstractmethod
    def regressors(self, rows: RowEffects) -> list[Regressor]:
        """The second stage's columns on a block of whole units. Unused rows are in none."""

    @abstractmethod
    def layout(self, regressors: Sequence[Regressor], cells: TimingCells) -> Layout:
        """The terms, given the levels that the regressors have in the whole sample."""

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        return estimates


@dataclass(frozen=True, kw_only=True)
class Means(Rule):
    """A rule whose terms are weighted means over disjoint sets of rows."""

    @abstractmethod
    def assign(self, rows: RowEffects) -> Factor:
        """Each row's term. The labels are the keys that occur, sorted in the order of the terms."""

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        """The terms as the user will see them."""
        return keys

    def nothing_left(self) -> NotIdentifiedError:
        return NotIdentifiedError(f"No identified treated row is left for {self.aggregator!r} to average.")

    def regressors(self, rows: RowEffects) -> list[Regressor]:
        return [Regressor(None, self.assign(rows))]

    def layout(self, regressors: Sequence[Regressor], cells: TimingCells) -> Layout:
        (terms,) = (regressor.factor for regressor in regressors)
        if terms is None or not len(terms.labels):
            raise self.nothing_left()
        return Layout([terms.labels], self.label(terms.labels, cells))


def with_note(estimates: Estimates, note: str) -> Estimates:
    return replace(estimates, notes=(*estimates.notes, note))
