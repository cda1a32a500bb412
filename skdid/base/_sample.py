"""The sample of a fit in words: its rows, its units, and how time was read."""

import textwrap
from dataclasses import dataclass

import numpy as np

from skdid._messages import plain_text
from skdid._panel.panel import Panel
from skdid._types import Bools
from skdid.base._status import CONTROL, HELD_OUT, TREATED, UNUSED, Account, RowStatus

_MAX_COHORTS = 60


@dataclass(frozen=True)
class Reach:
    """The units and cohorts that have a used row."""

    n_units: int
    cohorts: Bools

    @classmethod
    def of(cls, status: RowStatus) -> "Reach":
        return cls(int(status.panel.unit.seen(status.used).sum()), status.panel.cohort.seen(status.used))

    def __add__(self, other: "Reach") -> "Reach":
        return Reach(self.n_units + other.n_units, self.cohorts | other.cohorts)


def describe_sample(account: Account, reach: Reach, panel: Panel) -> str:
    counts, calendar = account.counts, panel.timeline.calendar
    used = f"{counts[CONTROL]:,} control, {counts[TREATED]:,} treated"
    used += f", {counts[HELD_OUT]:,} held out" if counts[HELD_OUT] else ""
    rows = f"Rows: {counts.sum():,} given; {account.n_used:,} used ({used}); {counts[UNUSED]:,} dropped"
    first, last = map(plain_text, calendar.labels[[0, -1]])
    periods = f"Periods: {len(calendar.labels):,}, from {first} to {last}, read as {calendar.scale.frequency}."
    starts = first_treated_periods(panel, reach.cohorts)
    more = f" and {len(starts) - _MAX_COHORTS:,} more" if len(starts) > _MAX_COHORTS else ""
    cohorts = f"Cohorts, by first treated period: {', '.join(starts[:_MAX_COHORTS])}{more}."
    lines = [f"Units: {reach.n_units:,} used. {periods}", cohorts]
    wrapped = [textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False) for line in lines]
    return "\n".join(["\n  ".join([rows, *account.dropped_lines()]), *wrapped])


def first_treated_periods(panel: Panel, chosen: Bools) -> list[str]:
    """Each cohort's first treated period, followed by the user's own value where that is written otherwise."""
    calendar, texts = panel.timeline.calendar, []
    for label, position in zip(panel.cohort.labels[chosen], panel.cohort.positions[chosen], strict=True):
        given, place = plain_text(label), np.searchsorted(calendar.positions, position)
        if position < calendar.positions[0] or place == len(calendar.positions):
            texts.append(f"{given} ({'before' if place == 0 else 'after'} the sample)")
        else:
            period = plain_text(calendar.labels[place])
            texts.append(period if period == given else f"{period} (given as {given})")
    return texts
