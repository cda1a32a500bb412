"""Effects as figures, and the style that all of skdid's figures share."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, REFERENCE, Estimates
from skdid._messages import import_extra
from skdid._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.axis import Axis
else:
    Axes = Axis = object  # matplotlib is imported on use

# Okabe and Ito's palette. Every colour goes with a marker of its own, so figures also read in grey.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_EVENT_STYLES = {
    IN_SAMPLE: ("In-sample lead", "#777777", "o", "white"),
    MIXED: ("Partly in-sample lead", "#777777", "^", "white"),
    OUT_OF_SAMPLE: ("Out-of-sample lead", COLORS[1], "s", "white"),
    REFERENCE: ("Reference", "black", "D", "black"),
    "": ("After adoption", COLORS[0], "o", COLORS[0]),
}
_OWN_NAMES = {
    **dict.fromkeys(("cohort", "did_cohort"), "Cohort"),
    **dict.fromkeys(("period", "did_period"), "Period"),
    "did_event_time": "Event time",
    "did_unit": "Unit",
}
_EXIT_NAMES = {
    IN_SAMPLE: "After the exit, in-sample",
    MIXED: "After the exit, partly in-sample",
    OUT_OF_SAMPLE: "After the exit, out-of-sample",
    "": "Still treated",
}


def style(place: int) -> dict[str, str]:
    return {"color": COLORS[place % len(COLORS)], "marker": MARKERS[place % len(MARKERS)]}


def pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "Plotting")


def axes(ax: Axes | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    ax = pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(term: object) -> str:
    """A term as plain text: a dollar sign must not start mathematics."""
    if isinstance(term, tuple):
        return ", ".join(map(label, term))
    return str(term.date() if isinstance(term, pd.Timestamp) and term == term.normalize() else term).replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[object], names: Sequence[str], **options: object) -> None:
    """A legend of users' names. Matplotlib would leave out one that starts with an underscore."""
    made = ax.legend(handles, ["name"] * len(names), frameon=False, **options)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(name)


def label_ticks(axis: Axis, labels: pd.Index, most: int = 12) -> None:
    step = -(-len(labels) // most)
    axis.set_ticks(range(0, len(labels), step), [label(term) for term in labels[::step]])


def whiskers(ax: Axes, places: Floats, frame: pd.DataFrame, horizontal: bool, **style: object) -> None:
    """Estimates as dots on their intervals."""
    if "conf_low" in frame:
        # One broken line, not a collection, because the legend finds its place by avoiding lines.
        ends = frame[["conf_low", "estimate", "conf_high"]].assign(gap=np.nan).to_numpy().ravel()
        ax.plot(*(ends, places.repeat(4))[:: 1 if horizontal else -1], color=style["color"], linewidth=1.2)
    points = (frame["estimate"].to_numpy(), places) if horizontal else (places, frame["estimate"].to_numpy())
    ax.plot(*points, **{"linestyle": "none", "marker": "o", "markersize": 5.5 if len(frame) < 60 else 2, **style})


def event_axis(ax: Axes, times: Floats, name: str = "Time since adoption") -> None:
    if (times < 0).any() and (times >= 0).any():
        ax.axvline((times[times < 0].max() + times[times >= 0].min()) / 2, color="#999999", linestyle=":", linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel(name)


def draw(frame: pd.DataFrame, band: pd.DataFrame | None, estimates: Estimates, level: float, ax: Axes | None) -> Axes:
    dynamic, is_exit = estimates.kind in ("dynamic", "exit"), estimates.kind == "exit"
    horizontal = not dynamic and estimates.kind != "calendar"
    ax = axes(ax, (7, min(9, 1.4 + 0.35 * len(frame))) if horizontal else (7, 4.2))
    places = frame.index.to_numpy(dtype=float) if dynamic else np.arange(len(frame), dtype=float)
    null = float(np.ravel(estimates.null)[0])
    (ax.axvline if horizontal else ax.axhline)(null, color="black", linewidth=0.8)
    if band is not None:
        lines = ax.hlines if horizontal else ax.vlines
        lines(places, band["conf_low"], band["conf_high"], color="#d4d4d4", linewidth=6, label="Simultaneous band")
    if dynamic:
        for kind, (name, color, marker, face) in _EVENT_STYLES.items():
            if (rows := np.array(estimates.leads) == kind).any():
                name = _EXIT_NAMES.get(kind, name) if is_exit else name
                whiskers(
                    ax, places[rows], frame[rows], False, color=color, marker=marker, markerfacecolor=face, label=name
                )
        event_axis(ax, places, "Periods since treatment ended" if is_exit else "Time since adoption")
    else:
        whiskers(ax, places, frame, horizontal, color=COLORS[0])
        label_ticks(ax.yaxis if horizontal else ax.xaxis, frame.index, 30 if horizontal else 10)
        names = [name for name in frame.index.names if name not in (None, "term")]
        (ax.set_ylabel if horizontal else ax.set_xlabel)(label(tuple(_OWN_NAMES.get(name, name) for name in names)))
        if horizontal:
            ax.set_ylim(len(frame) - 0.5, -0.5)
    quantity = "Ratio to Y(0)" if null == 1 else "Effect"
    (ax.set_xlabel if horizontal else ax.set_ylabel)(
        f"{quantity} and {level * 100:g}% interval" if "conf_low" in frame else quantity
    )
    if dynamic or band is not None:
        ax.legend(frameon=False)
    return ax
