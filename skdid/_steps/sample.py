"""The account of a fit's sample: what became of every row, and why."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from skdid._engine.levels import Flaw
from skdid._messages import counted, is_repeat, listing, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._partitions import is_partitioned, merged
from skdid._steps.rows import CONTROL, HELD_OUT, TREATED, UNUSED
from skdid._types import Bools, Ints
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError

STATUSES = ("missing", "control", "held_out", "treated", "not_identified")
ZERO_WEIGHT, OUTSIDE = "zero weight", "outside the window"
_EXAMPLES = 3

Dropped = dict[str, tuple[int, list[str]]]


def _add(first: tuple[Ints, Dropped], second: tuple[Ints, Dropped]) -> tuple[Ints, Dropped]:
    dropped = dict(first[1])
    for reason, (count, examples) in second[1].items():
        earlier, known = dropped.get(reason, (0, []))
        dropped[reason] = earlier + count, list(dict.fromkeys(known + examples))[: _EXAMPLES + 1]
    return first[0] + second[0], dropped


@dataclass
class Sample:
    """``kind`` says how each row was used; an unused row is ``missing``, of zero weight, or not identified."""

    panel: Panel
    kind: Ints
    missing: Bools
    flaws: Ints
    reasons: Mapping[str, Bools] = field(default_factory=dict)
    """Causes that the estimator knows better than the engine's flaws tell."""
    outside: Bools | None = None
    """Unused rows that the user's own choice of window leaves out."""

    @cached_property
    def used(self) -> Bools:
        return self.kind != UNUSED

    @property
    def unidentified(self) -> Bools:
        return self.panel.present & ~self.used & ~self.missing

    def status(self) -> pd.Series:
        codes = np.where(self.unidentified, STATUSES.index("not_identified"), self.kind)
        if self.outside is not None:
            codes[self.outside & self.unidentified] = HELD_OUT
        return pd.Series(np.array(STATUSES, dtype=object)[codes], index=self.panel.table.index, name="row_status")

    def _causes(self) -> list[tuple[str, Bools, Factor, str]]:
        """In order of precedence: a reason, the rows it fits, and the labels that illustrate it."""
        panel, left = self.panel, self.unidentified
        unit, period = (panel.unit, "unit"), (panel.period, "period")
        causes = [(ZERO_WEIGHT, ~panel.present & ~panel.missing, *unit), ("missing value", self.missing, *unit)]
        causes += [(reason, rows & left, *unit) for reason, rows in self.reasons.items()]
        if self.outside is not None:
            causes.append((OUTSIDE, self.outside & left, *unit))
        control = self.kind == CONTROL
        period_has_controls = np.append(merged(panel.period.seen(control), np.logical_or), False)
        if not left.any():
            return causes

        def lacks(rows: Bools) -> Bools:
            return left & ~np.append(panel.unit.seen(rows), False)[panel.unit.codes]

        empty = self.flaws == Flaw.EMPTY_LEVEL
        loose = empty | (self.flaws == Flaw.DISCONNECTED)
        return [
            *causes,
            ("always treated", loose & lacks(~panel.treated & ~panel.incomplete), *unit),
            ("no controls in that period", left & loose & ~period_has_controls[panel.period.codes], *period),
            ("no control rows for that unit", loose & lacks(control), *unit),
            ("no controls in that fixed-effect level or category", left & empty, *unit),
            ("too few control rows for the slopes", left & (self.flaws == Flaw.SLOPE), *unit),
            ("covariate without support", left & (self.flaws == Flaw.COVARIATE), *unit),
            ("not connected to the controls", left, *unit),
        ]

    @cached_property
    def account(self) -> tuple[Ints, Dropped]:
        """The number of rows of each kind, and the unused ones by reason with a few examples."""
        counts = np.array([np.count_nonzero(self.kind == kind) for kind in range(4)])
        dropped: Dropped = {}
        if counts[UNUSED] or is_partitioned():
            unexplained = ~self.used
            for reason, rows, factor, noun in self._causes():
                if (rows := rows & unexplained).any():
                    examples = [f"{noun} {label}" for label in factor.labels_in(rows)[: _EXAMPLES + 1]]
                    dropped[reason] = int(rows.sum()), examples
                    unexplained &= ~rows
        return merged((counts, dropped), _add)

    @cached_property
    def n_units(self) -> int:
        return merged(int(self.panel.unit.seen(self.used).sum()))

    def dropped_lines(self) -> list[str]:
        lines = []
        for reason, (count, examples) in self.account[1].items():
            shown = ", ".join(examples[:_EXAMPLES] + ["..."] * (len(examples) > _EXAMPLES))
            lines.append(f"{reason}: {counted(count, 'row')}" + (f" ({shown})" if shown else ""))
        return lines

    def describe(self) -> str:
        counts = self.account[0]
        used = f"{counts[CONTROL]:,} control, {counts[TREATED]:,} treated"
        used += f", {counts[HELD_OUT]:,} held out" if counts[HELD_OUT] else ""
        head = f"Rows: {counts.sum():,} given; {counts[1:].sum():,} used ({used}); {counts[UNUSED]:,} dropped"
        periods, cohort = self.panel.timeline.calendar.labels, self.panel.cohort
        cohorts = cohort.labels[merged(cohort.seen(self.used), np.logical_or)]
        span = f"Units: {self.n_units:,} used. Periods: {len(periods):,}, from {periods[0]} to {periods[-1]}. "
        return "\n  ".join([head, *self.dropped_lines()]) + f"\n{span}Cohorts: {listing(cohorts, 8)}."

    def report(self) -> None:
        """Warn of dropped rows; fail if there are treated rows and none is left."""
        if is_repeat() and not is_partitioned() and (self.kind == TREATED).any():
            return
        if not self.account[0][TREATED] and merged(bool(self.panel.treated.any()), max):
            raise NotIdentifiedError(
                f"No treated row is left, so no effect is identified. {'; '.join(self.dropped_lines())}. A treated row "
                "needs control rows for its unit and for its period: add not-yet-treated or never-treated units, "
                "or use coarser fixed effects."
            )
        self.warn_of_dropped()

    def warn_of_dropped(self) -> None:
        counts, dropped = self.account
        if set(dropped) - {ZERO_WEIGHT, OUTSIDE}:
            warn(
                f"{counts[UNUSED]:,} of {counts.sum():,} rows were left out of every effect. "
                f"{'; '.join(self.dropped_lines())}. See row_status_.",
                DroppedRowsWarning,
            )

    def require_treated(self) -> None:
        if not self.account[0][TREATED]:
            periods, roles = self.panel.timeline.calendar.labels, self.panel.roles
            raise NotIdentifiedError(
                f"There is no treated row, so no effect is identified. Check that {roles.cohort or roles.treatment!r} "
                f"marks treatment within the periods {listing(periods[[0, -1]]).replace(', ', ' to ')}."
            )
