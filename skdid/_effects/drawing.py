"""The figure of a result: an event study, a series in time, or dots and whiskers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._effects import display, plot
from skdid._effects.plot import COLORS, Axes
from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, REFERENCE, Estimates, Names, Uncertainty
from skdid._effects.time_axis import TimeAxis
from skdid._types import Bools, Floats

MANY_TERMS = 45
"""A series with at least this many terms is drawn as a line with a band."""
_EVENT_STYLES = {
    IN_SAMPLE: ("In-sample lead", "#777777", "o", "white"),
    MIXED: ("Partly in-sample lead", "#777777", "^", "white"),
    OUT_OF_SAMPLE: ("Out-of-sample lead", COLORS[1], "s", "white"),
    REFERENCE: ("Reference", "black", "D", "black"),
    "": ("After adoption", COLORS[0], "o", COLORS[0]),
}
_EXIT_NAMES = {
    IN_SAMPLE: "After the exit, in-sample",
    MIXED: "After the exit, partly in-sample",
    OUT_OF_SAMPLE: "After the exit, out-of-sample",
    "": "Still treated",
}
_OWN_NAMES = {
    **dict.fromkeys(("cohort", "did_cohort"), "Cohort"),
    **dict.fromkeys(("period", "did_period"), "Period"),
    "did_event_time": "Event time",
    "did_unit": "Unit",
}


def quantity(estimates: Estimates) -> str:
    """What the estimates measure, as the label of an axis."""
    outcome = estimates.names.outcome
    if estimates.scale == "ratio":
        return (
            plot.label(f"Ratio of {outcome} to Y(0)" if outcome else "Ratio to Y(0)") + " so far" * estimates.cumulative
        )
    if estimates.scale == "total":
        head = "Running total of the effect" if estimates.cumulative else "Total effect"
    else:
        head = "Average effect so far" if estimates.cumulative else "Effect"
    return plot.label(head + (f" on {outcome}" if outcome else "") + " (%)" * (estimates.scale == "percent"))


def since(names: Names, event: str = "adoption") -> str:
    """The label of an axis of event time."""
    if names.time_unit is not None:
        return f"{names.time_unit.capitalize()} since {event}"
    return f"Time since {event}" + ("" if names.time in (None, "time") else f" ({plot.label(names.time)})")


@dataclass(frozen=True)
class Drawing:
    frame: pd.DataFrame
    band: pd.DataFrame | None
    """The simultaneous confidence limits, or None to draw no band."""
    estimates: Estimates
    spread: Uncertainty | None
    level: float

    def on(self, ax: Axes | None) -> Axes:
        horizontal = self.estimates.kind not in ("dynamic", "exit", "calendar")
        ax = plot.axes(ax, (7, min(9, 1.7 + 0.35 * len(self.frame))) if horizontal else (7, 4.2))
        (ax.axvline if horizontal else ax.axhline)(np.ravel(self.estimates.null)[0], color="black", linewidth=0.8)
        if horizontal:
            self._by_term(ax)
        elif self.estimates.kind == "calendar":
            self._by_period(ax)
        else:
            self._event_study(ax)
        interval = f"\nwith {self.level * 100:g}% interval" if "conf_low" in self.frame else ""
        (ax.set_xlabel if horizontal else ax.set_ylabel)(quantity(self.estimates) + interval)
        plot.plain_numbers(ax.xaxis if horizontal else ax.yaxis)
        if self.spread is not None and self._thin.any():
            plot.explain_thin(ax, self.spread.thin_below)
        if ax.get_legend_handles_labels()[0]:
            plot.legend_above(ax)
        return ax

    @property
    def _thin(self) -> Bools:
        return display.thin(self.estimates, self.spread) & np.asarray(self.frame.get("std_error", 0) > 0)

    @property
    def _is_line(self) -> bool:
        return len(self.frame) >= MANY_TERMS

    def _by_term(self, ax: Axes) -> None:
        frame, positions = self.frame, np.arange(len(self.frame), dtype=float)
        if self.band is not None:
            ax.hlines(positions, self.band["conf_low"], self.band["conf_high"], **_WIDE_BAND)
        plot.whiskers(ax, positions, frame, True, self._thin, color=COLORS[0])
        plot.label_ticks(ax.yaxis, frame.index, 30)
        names = [name for name in frame.index.names if name not in (None, "term")]
        ax.set_ylabel(plot.label(tuple(_OWN_NAMES.get(name, name) for name in names)))
        ax.set_ylim(len(frame) - 0.5, -0.5)

    def _by_period(self, ax: Axes) -> None:
        periods = TimeAxis.of(self.frame.index)
        self._simultaneous(ax, periods.places)
        self._series(ax, periods.places, np.ones(len(self.frame), dtype=bool), color=COLORS[0])
        periods.mark(ax.xaxis)
        ax.set_xlabel(plot.label(self.estimates.names.time or "Period"))

    def _event_study(self, ax: Axes) -> None:
        positions, is_exit = self.frame.index.to_numpy(dtype=float), self.estimates.kind == "exit"
        self._simultaneous(ax, positions)
        for kind, (name, color, marker, face) in _EVENT_STYLES.items():
            if (rows := np.array(self.estimates.leads) == kind).any():
                name = _EXIT_NAMES.get(kind, name) if is_exit else name
                self._series(ax, positions, rows, color=color, marker=marker, markerfacecolor=face, label=name)
        plot.event_axis(ax, positions, "Periods since treatment ended" if is_exit else since(self.estimates.names))

    def _simultaneous(self, ax: Axes, positions: Floats) -> None:
        if self.band is None:
            return
        low, high = self.band["conf_low"], self.band["conf_high"]
        if self._is_line:
            ax.fill_between(positions, low, high, color="#e2e2e2", linewidth=0, label="Simultaneous band")
        else:
            ax.vlines(positions, low, high, **_WIDE_BAND)

    def _series(self, ax: Axes, positions: Floats, rows: Bools, **style: str) -> None:
        if self._is_line and np.count_nonzero(rows) > 2:
            frame = self.frame.where(np.broadcast_to(rows[:, None], self.frame.shape))
            plot.line_with_band(ax, positions, frame, self._thin, style["color"], style.get("label"))
        else:
            plot.whiskers(ax, positions[rows], self.frame[rows], False, self._thin[rows], **style)


_WIDE_BAND = {"color": "#d4d4d4", "linewidth": 6, "label": "Simultaneous band"}
