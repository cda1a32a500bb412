"""An event study for starts that fall between the waves of a survey."""

from dataclasses import dataclass, replace

from skdid._aggregators.dynamic import EventTimes
from skdid._effects.records import Estimates
from skdid._panel.factor import Factor
from skdid.base._rows import RowEffects, Timing, TimingCells
from skdid.base._rule import with_note


@dataclass(frozen=True, kw_only=True)
class Waves(EventTimes):
    """Event time counts observed periods, so each cohort's last one before adoption falls in the same term."""

    def assign(self, rows: RowEffects) -> Factor:
        all_cells = None if rows.all_cells is None else _cells_in_waves(rows.all_cells)
        return super().assign(replace(rows, timing=_in_waves(rows.timing), all_cells=all_cells))

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        return with_note(
            super().describe(estimates, _cells_in_waves(cells)),
            "The cohorts start at different distances from a wave, so event time counts from each one's first treated "
            f"wave, in steps of {cells.timing.calendar.step:g}.",
        )


def _in_waves(timing: Timing) -> Timing:
    return replace(timing, grid=replace(timing.grid, event_time=timing.grid.lag * timing.calendar.step))


def _cells_in_waves(cells: TimingCells) -> TimingCells:
    return replace(cells, timing=_in_waves(cells.timing))
