"""Effects by the levels of any columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._aggregators.moderators import moderators_among
from skdid._messages import counted
from skdid._panel.factor import Factor, factorize, interact, plain
from skdid._panel.roles import as_list
from skdid._types import Bools, Column, Columns
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Moderator, Rule
from skdid.base._status import CONTROL, HELD_OUT, TREATED
from skdid.exceptions import InputError

_TIMING_COLUMNS = ("did_cohort", "did_period", "did_event_time")


class GroupAggregator(BaseAggregator):
    """The mean effect on treated rows in each level of any columns.

    Parameters
    ----------
    by : column or list of columns
        Several give a ``MultiIndex``, in that order; ``["did_cohort", "did_period"]`` gives ATT(g, t).
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        As in :class:`~skdid.ATTAggregator`.
    """

    def __init__(self, by: Columns = None, *, scale: str = "difference") -> None:
        self.by = by
        self.scale = scale

    def __skdid_rule__(self) -> Rule:
        if not (names := as_list(self.by)):
            raise InputError("GroupAggregator needs the columns to group by.")
        return Groups(aggregator=self, scale=self.scale, by=tuple(names))


@dataclass(frozen=True, kw_only=True)
class Groups(Means):
    by: tuple[Column, ...]

    @property
    def columns(self) -> Sequence[Column]:
        return [name for name in self.by if not (isinstance(name, str) and name in _TIMING_COLUMNS)]

    @property
    def by_timing(self) -> bool:
        return not self.columns

    def assign(self, rows: RowEffects) -> Factor:
        cells, chosen = rows.cells, rows.cells.kind == TREATED
        if cells.has_references and "did_cohort" in self.by and "did_period" in self.by:
            chosen = ~np.isnan(cells.event_time)
        elif cells.has_references and "did_event_time" in self.by and self.columns:
            # This is an event study by group. With gaps in time, one cohort's reference would dilute another's lead.
            dilutes = (cells.kind == CONTROL) & np.isin(cells.event_time, cells.event_time[cells.kind == HELD_OUT])
            chosen = ~np.isnan(cells.event_time) & ~dilutes
        return interact([_factor(rows, name, chosen) for name in self.by])

    def moderators(self, rows: RowEffects) -> list[Moderator]:
        names = (rows.columns.header.resolve(name) for name in self.columns)
        found = moderators_among(rows, {name: rows.columns.labels(name) for name in names})
        parts = {
            moderator.names[0]: moderator.values
            for moderator in found
            if moderator.proxy is None and isinstance(moderator.values, Factor)
        }
        return found if len(parts) < 2 else [*found, Moderator(tuple(parts), interact(list(parts.values())))]

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        parts = [factorize(keys.get_level_values(level)).sorted() for level in range(len(self.by))]
        levels = [_level_labels(part.labels, name, cells) for part, name in zip(parts, self.by, strict=True)]
        if len(levels) == 1:
            return levels[0][parts[0].codes].set_names(list(self.by))
        return pd.MultiIndex(levels, [part.codes for part in parts], names=self.by)


def _factor(rows: RowEffects, name: Column, chosen: Bools) -> Factor:
    """One grouping column as a factor on the rows of the ``chosen`` cells. Cohorts and periods keep their codes."""
    cells = rows.cells
    if name == "did_cohort":
        return rows.group(cells.cohort, chosen)
    if name == "did_period":
        return rows.group(cells.period, chosen)
    if name == "did_event_time":
        return rows.group(cells.event_time, chosen)
    factor, inside = rows.columns.labels(rows.columns.header.resolve(name)), chosen[rows.cell]
    if count := np.count_nonzero(factor.missing & inside):
        raise InputError(f"{name!r} is missing in {counted(count, 'treated row')}. Give them a level of their own.")
    factor = factor.only(inside)
    if plain(factor.labels).inferred_type == "string":
        for dated in (rows.timing.period, rows.timing.cohort):
            if set(factor.labels) <= set(dated.labels):
                # These labels are the user's own periods or cohorts, so sort them by time and not as text.
                in_time = pd.CategoricalIndex(plain(factor.labels), categories=plain(dated.labels), ordered=True)
                return Factor(factor.codes, in_time).sorted()
    return factor


def _level_labels(keys: pd.Index, name: Column, cells: TimingCells) -> pd.Index:
    if name == "did_cohort":
        return plain(cells.timing.cohort.labels[keys])
    if name == "did_period":
        return plain(cells.timing.period.labels[keys])
    return plain(keys)
