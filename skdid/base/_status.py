"""How a fit used each row, why it dropped any, and the description of the sample in a summary."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._linear.basis import UnidentifiedReason
from skdid._messages import counted, is_repeat, listing, plain_text, warn
from skdid._panel.panel import Panel
from skdid._panel.reading import uncertain_starts, warn_of_uncertain_starts
from skdid._panel.time.scale import PREPROCESSING
from skdid._types import Additive, Bools, Ints
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError

UNUSED, CONTROL, HELD_OUT, TREATED = range(4)
"""The kinds of row."""
N_KINDS = 4
STATUSES = ("missing", "control", "held_out", "treated", "not_identified")
ZERO_WEIGHT, OUTSIDE = "zero weight", "outside the window"
_ALWAYS, _NO_CONTROLS, _APART = "always treated", "no controls in that period", "not connected to the controls"
_EXAMPLES, _NAMED = 3, 5
_MAX_COHORTS = 60


def kinds(usable: Bools, control: Bools, treated: Bools) -> Ints:
    """Each row's kind. One that is usable, but neither a control nor treated, is held out."""
    # Masked assignment takes ten times as long as arithmetic on bytes.
    kind = np.full(len(usable), HELD_OUT, dtype=np.int8)
    kind += treated  # TREATED is one above HELD_OUT
    kind -= control  # CONTROL is one below
    kind *= usable  # UNUSED is zero
    return kind


class Dropped(NamedTuple):
    n_rows: int
    examples: list[str]


@dataclass(frozen=True)
class Culprits:
    """The number of units that a message is about, and the labels of the first few."""

    count: int = 0
    first: tuple[object, ...] = ()

    @classmethod
    def of(cls, units: pd.Index) -> "Culprits":
        return cls(len(units), tuple(units[:_NAMED]))

    def __add__(self, other: "Culprits") -> "Culprits":
        return Culprits(self.count + other.count, (self.first + other.first)[:_NAMED])

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[object]:
        return iter(self.first)

    def __contains__(self, unit: object) -> bool:
        return unit in self.first


@dataclass(frozen=True)
class RowCounts:
    """The number of rows of each kind, and the unused ones by reason."""

    counts: Ints
    dropped: Mapping[str, Dropped]
    n_marked: int
    """The number of treated rows, used or not, except those with zero weight or outside the user's window."""
    marks_treatment: bool
    """Whether any row at all is treated."""
    hints: Mapping[str, str] = field(default_factory=dict)
    """A likely cause and remedy for some of the reasons in ``dropped``."""
    uncertain_units: Culprits = Culprits()
    """The used units that have no row in the period before their first treated one."""

    def __add__(self, other: "RowCounts") -> "RowCounts":
        dropped = dict(self.dropped)
        for reason, (count, examples) in other.dropped.items():
            earlier = dropped.get(reason, Dropped(0, []))
            examples = list(dict.fromkeys(earlier.examples + examples))
            dropped[reason] = Dropped(earlier.n_rows + count, examples[: _EXAMPLES + 1])
        marks_treatment, hints = self.marks_treatment or other.marks_treatment, {**other.hints, **self.hints}
        n_marked, uncertain = self.n_marked + other.n_marked, self.uncertain_units + other.uncertain_units
        return RowCounts(self.counts + other.counts, dropped, n_marked, marks_treatment, hints, uncertain)

    @property
    def n_used(self) -> int:
        return int(self.counts.sum() - self.counts[UNUSED])

    def dropped_lines(self) -> list[str]:
        lines = []
        for reason, (count, examples) in self.dropped.items():
            shown = ", ".join(examples[:_EXAMPLES]) + (", ..." if len(examples) > _EXAMPLES else "")
            lines.append(f"{reason}: {counted(count, 'row')}" + (f" ({shown})" if shown else ""))
        return lines

    def report(self) -> None:
        """Warn of dropped rows; fail if there are treated rows and none is left."""
        if self.marks_treatment and not self.counts[TREATED]:
            raise NotIdentifiedError(
                f"No treated row is left, so no effect is identified. {'; '.join(self.dropped_lines())}. A treated row "
                "needs control rows for its unit and for its period: add not-yet-treated or never-treated units, "
                f"or use coarser fixed effects.{self._advice()}"
            )
        self.warn()

    def warn(self) -> None:
        """Warn of dropped rows and of uncertain adoption dates."""
        warn_of_uncertain_starts(self.uncertain_units)
        if set(self.dropped) - {ZERO_WEIGHT, OUTSIDE}:
            kept = self.counts[TREATED]
            lead = f"Most treated rows are lost: the effects rest on {kept:,} of {self.n_marked:,}. "
            warn(
                f"{lead * self._loses_most}{self.counts[UNUSED]:,} of {self.counts.sum():,} rows were left out of "
                f"every effect. {'; '.join(self.dropped_lines())}. See row_status_.{self._advice()}",
                DroppedRowsWarning,
            )

    @property
    def _loses_most(self) -> bool:
        return bool(2 * self.counts[TREATED] < self.n_marked)

    def _advice(self) -> str:
        hints = [hint for reason, hint in self.hints.items() if reason == _ALWAYS or self._loses_most]
        return "".join(f" {hint}" for hint in dict.fromkeys(hints))


def no_treated_rows(panel: Panel) -> NotIdentifiedError:
    periods, roles = panel.timeline.calendar.labels, panel.roles
    column = roles.treatment if roles.cohort is None else roles.cohort
    return NotIdentifiedError(
        f"There is no treated row, so no effect is identified. Check that {column!r} marks treatment within the "
        f"periods {listing(periods[:1])} to {listing(periods[-1:])}. {PREPROCESSING}"
    )


def _hint(reason: str, rows: Bools, panel: Panel) -> str | None:
    roles = panel.roles
    if reason.startswith(_ALWAYS) and roles.cohort is not None:
        cohorts = listing(panel.cohort.labels_in(rows), 3)
        hint = f"The always treated have {roles.cohort!r} {cohorts}; if that means never, pass it as never_treated=."
        has_others = (panel.treated & panel.present & ~rows).any()
        return hint if has_others else f"{hint} {PREPROCESSING}"
    if reason in (_NO_CONTROLS, _APART) and not panel.timeline.calendar.is_numeric:
        return (
            f"{roles.time!r} has {len(panel.timeline.calendar.labels):,} distinct values. If they are raw timestamps, "
            f"make periods of them first: df[{roles.time!r}] = pd.to_datetime(df[{roles.time!r}]).dt.to_period('D'), "
            "or 'W' or 'M'."
        )
    if reason in (_NO_CONTROLS, _APART) and len(panel.period.labels) > panel.present.sum() / 2:
        return (
            f"Most rows have a {roles.time!r} of their own. Round it down to periods. For seconds, "
            f"df[{roles.time!r}] -= df[{roles.time!r}] % 86_400 gives days."
        )
    return None


@dataclass(frozen=True)
class RowStatus:
    """``kind`` says how each row was used; an unused row is ``missing``, of zero weight, or not identified."""

    panel: Panel
    kind: Ints
    missing: Bools
    reason_codes: Ints | None = None
    reasons: Mapping[str, Bools] = field(default_factory=dict)
    """The estimator's own reasons for dropping rows. They take precedence over the solver's ``reason_codes``."""
    outside: Bools | None = None
    """Unused rows that the user's own choice of window leaves out."""

    @cached_property
    def used(self) -> Bools:
        return self.kind != UNUSED

    @property
    def unidentified(self) -> Bools:
        return self.panel.present & ~self.used & ~self.missing

    def to_series(self) -> pd.Series:
        codes = np.where(self.unidentified, STATUSES.index("not_identified"), self.kind)
        if self.outside is not None:
            codes[self.outside & self.unidentified] = HELD_OUT
        return pd.Series(np.array(STATUSES, dtype=object)[codes], index=self.panel.table.index, name="row_status")

    def _causes(self, controlled_periods: Bools) -> list[tuple[str, Bools, str]]:
        """Reasons for dropping rows, by precedence, each with its rows and whether to cite units or periods."""
        panel, left = self.panel, self.unidentified
        causes = [(ZERO_WEIGHT, ~panel.present & ~panel.missing, "unit"), ("missing value", self.missing, "unit")]
        causes += [(reason, rows & left, "unit") for reason, rows in self.reasons.items()]
        if self.outside is not None:
            causes.append((OUTSIDE, self.outside & left, "unit"))
        if not left.any():
            return causes

        def unit_lacks(rows: Bools) -> Bools:
            return left & ~np.append(panel.unit.seen(rows), False)[panel.unit.codes]

        reason_codes = np.zeros_like(self.kind) if self.reason_codes is None else self.reason_codes
        loose = left & np.isin(
            reason_codes,
            [UnidentifiedReason.EMPTY_LEVEL, UnidentifiedReason.DISCONNECTED, UnidentifiedReason.UNEXPLAINED],
        )
        return [
            *causes,
            (_ALWAYS, loose & unit_lacks(~panel.treated & ~panel.incomplete), "unit"),
            (_NO_CONTROLS, loose & ~np.append(controlled_periods, False)[panel.period.codes], "period"),
            ("no control rows for that unit", loose & unit_lacks(self.kind == CONTROL), "unit"),
            (
                "no controls in that fixed-effect level or category",
                left & (reason_codes == UnidentifiedReason.EMPTY_LEVEL),
                "unit",
            ),
            ("too few control rows for the slopes", left & (reason_codes == UnidentifiedReason.SLOPE), "unit"),
            ("covariate without support", left & (reason_codes == UnidentifiedReason.COVARIATE), "unit"),
            ("the imputer gave NaN", left & (reason_codes == UnidentifiedReason.UNEXPLAINED), "unit"),
            (_APART, left, "unit"),
        ]

    def tally(self, controlled_periods: Bools | None = None) -> RowCounts:
        """Count the rows. For one block, ``controlled_periods`` marks the periods with controls in any block."""
        panel = self.panel
        counts, dropped = np.array([np.count_nonzero(self.kind == kind) for kind in range(N_KINDS)]), {}
        n_marked, hints = int(np.count_nonzero(panel.treated)), {}
        marks_treatment = n_marked > 0
        if counts[UNUSED]:
            if controlled_periods is None:
                controlled_periods = panel.period.seen(self.kind == CONTROL)
            unexplained = ~self.used
            for reason, rows, noun in self._causes(controlled_periods):
                if (rows := rows & unexplained).any():
                    labels = (panel.unit if noun == "unit" else panel.period).labels_in(rows)
                    examples = [f"{noun} {label}" for label in labels[: _EXAMPLES + 1]]
                    dropped[reason] = Dropped(int(rows.sum()), examples)
                    unexplained &= ~rows
                    if reason in (ZERO_WEIGHT, OUTSIDE):
                        n_marked -= int(np.count_nonzero(rows & panel.treated))
                    elif (hint := _hint(reason, rows, panel)) is not None:
                        hints[_ALWAYS if reason.startswith(_ALWAYS) else reason] = hint
        uncertain = Culprits() if panel.roles.treatment is None else Culprits.of(uncertain_starts(panel, self.used))
        return RowCounts(counts, dropped, n_marked, marks_treatment, hints, uncertain)

    @cached_property
    def row_counts(self) -> RowCounts:
        return self.tally()

    def report(self) -> None:
        """Warn of dropped rows, unless this fit repeats another; fail if treated rows are all lost."""
        if not (is_repeat() and (self.kind == TREATED).any()):
            self.row_counts.report()

    def require_treated(self) -> None:
        if not (self.kind == TREATED).any():
            raise no_treated_rows(self.panel)


@dataclass(frozen=True)
class UsedUnits(Additive):
    """The units and cohorts that have a used row."""

    n_units: int
    cohorts: Bools

    @classmethod
    def of(cls, status: RowStatus) -> "UsedUnits":
        return cls(int(status.panel.unit.seen(status.used).sum()), status.panel.cohort.seen(status.used))


def describe_sample(row_counts: RowCounts, units: UsedUnits, panel: Panel) -> str:
    counts, calendar = row_counts.counts, panel.timeline.calendar
    used = f"{counts[CONTROL]:,} control, {counts[TREATED]:,} treated"
    used += f", {counts[HELD_OUT]:,} held out" if counts[HELD_OUT] else ""
    rows = f"Rows: {counts.sum():,} given; {row_counts.n_used:,} used ({used}); {counts[UNUSED]:,} dropped"
    first, last = map(plain_text, calendar.labels[[0, -1]])
    periods = f"Periods: {len(calendar.labels):,}, from {first} to {last}, read as {calendar.scale.frequency}."
    starts = first_treated_periods(panel, units.cohorts)
    more = f" and {len(starts) - _MAX_COHORTS:,} more" if len(starts) > _MAX_COHORTS else ""
    cohorts = f"Cohorts, by first treated period: {', '.join(starts[:_MAX_COHORTS])}{more}."
    lines = [f"Units: {units.n_units:,} used. {periods}", cohorts]
    wrapped = [textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False) for line in lines]
    return "\n".join(["\n  ".join([rows, *row_counts.dropped_lines()]), *wrapped])


def first_treated_periods(panel: Panel, chosen: Bools) -> list[str]:
    """Each cohort's first treated period, followed by the user's own value where that differs."""
    calendar, texts = panel.timeline.calendar, []
    for label, position in zip(panel.cohort.labels[chosen], panel.cohort.positions[chosen], strict=True):
        given, number = plain_text(label), np.searchsorted(calendar.positions, position)
        if position < calendar.positions[0] or number == len(calendar.positions):
            texts.append(f"{given} ({'before' if number == 0 else 'after'} the sample)")
        else:
            period = plain_text(calendar.labels[number])
            texts.append(period if period == given else f"{period} (given as {given})")
    return texts
