"""The rule behind an aggregator: which rows enter which term, with its parameters checked."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import pandas as pd

from skdid._effects.records import Estimates, Kind, Uncertainty
from skdid._linear.second_stage import SecondStage
from skdid._messages import check_choice
from skdid._panel.factor import Factor
from skdid._types import Column, Floats, Ints
from skdid.base._rows import RowEffects, TimingCells
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class Regressor:
    """Second-stage columns: numbers, an indicator for each level of a factor, or the numbers within each level.

    The factor has only levels that occur, in order. Those of several blocks are put in the order of their labels.
    """

    values: Floats | None
    factor: Factor | None
    name: Hashable = None
    level_prefix: str | None = None
    """With one, a level's term is named ``prefix[level]``, and otherwise by the level alone."""
    may_drop_first: bool = False


@dataclass(frozen=True)
class Moderator:
    """What the effects are split by, on the control rows too. A factor has only the levels that are compared."""

    names: tuple[Column, ...]
    values: Floats | Factor
    cure: str | None = None
    """What to do if Y(0) leaves it out, where that is not to add the named columns."""
    proxy: Literal["dose", "size", "learned"] | None = None
    """What the ``values`` are, if not the named columns: each unit's later dose, its size, or its learned group."""
    second_measure: Factor | None = None
    """The same with other errors of measurement, if there are any. The check fails only if both fail."""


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
    """Rules that are equal give the same estimates on any rows."""

    aggregator: object = field(compare=False)
    """What the user asked for, to name in messages."""
    scale: str = "difference"
    cumulative: bool = False
    """Whether each term also covers the rows of those before it."""

    kind: ClassVar[Kind] = "group"
    note_on_controls: ClassVar[str | None] = None
    """What to say if control rows are in a term, where that is not plain from the terms."""
    labels_leads: ClassVar[bool] = False
    """Whether ``leads`` is to say of each term if its rows were fitted, which timing alone does not tell."""

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("difference", "ratio", "percent", "total"))

    @property
    def is_ratio(self) -> bool:
        """Whether the second stage divides by Y(0). A percentage is a ratio, and a total a difference, restated."""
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
        """Those of the ``columns`` that are read as numbers or as categories, whichever they hold."""
        return ()

    def reads(self, column: str, rows: RowEffects) -> bool:
        """Whether the second stage's columns are made from this ``did_`` column again in every resample."""
        return any(rows.columns.header.resolve(name) == column for name in self.columns or ())

    def moderators(self, rows: RowEffects) -> list[Moderator]:
        """What to look for in the control rows' residuals, where it would make the terms differ without any effect."""
        return []

    def within(self, clusters: Factor) -> "Rule":
        """This rule, told each row's cluster before it settles, if a decision of its own must respect those."""
        return self

    def review(self, spread: Uncertainty, stage: SecondStage, effect: Floats) -> Uncertainty:
        """The uncertainty, with any allowance that the way in which the terms were chosen calls for."""
        return spread

    def settle(self, rows: RowEffects) -> "Rule":
        """This rule with any decision taken that must hold in resamples of ``rows``."""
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
    """Terms that are weighted means over separate sets of rows."""

    @abstractmethod
    def assign(self, rows: RowEffects) -> Factor:
        """Each row's term, by keys that occur and that sort as the terms do."""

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
