"""The style and drawing helpers that all of skdid's figures share."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skdid._messages import import_extra, plain_text
from skdid._types import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.axis import Axis
else:
    Axes = Axis = object  # matplotlib is imported on use

# Okabe and Ito's palette. Every colour goes with a marker of its own, so figures also read in grey.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
THIN = (0, (1.5, 1.5))
"""The line style of an interval with few treated clusters behind it."""
_INCHES_PER_LETTER, _INCHES_PER_LINE = 0.088, 0.2


def style(position: int) -> dict[str, str]:
    return {"color": COLORS[position % len(COLORS)], "marker": MARKERS[position % len(MARKERS)]}


def pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "Plotting")


def axes(ax: Axes | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    ax = pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(term: object) -> str:
    """A term as plain text, with dollar signs escaped so that matplotlib does not read them as mathematics."""
    return plain_text(term).replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[object], names: Sequence[str], **options: object) -> None:
    """Draw a legend that keeps names starting with an underscore, which matplotlib would leave out."""
    made = ax.legend(handles, ["name"] * len(names), frameon=False, **options)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(name)


def legend_above(ax: Axes) -> None:
    """Put the legend above the axes, where it covers no data."""
    names = ax.get_legend_handles_labels()[1]
    # The legend's letters are a fifth smaller than the ticks', and each entry has a handle.
    lengths, columns = [0.8 * len(name) + 5 for name in names], len(names)
    while columns > 1 and sum(map(max, np.array_split(lengths, columns))) > 3 * room_for(ax.xaxis, 1):
        columns -= 1
    options = {"frameon": False, "fontsize": "small", "borderaxespad": 0.2, "columnspacing": 1.2}
    made = ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **options)
    # Matplotlib lifts a title over inset axes but not over a legend, so an empty inset marks the legend's top.
    inches = (1.65 * -(-len(names) // columns) + 0.3) * made.get_texts()[0].get_fontsize() / 72
    lifted = import_extra("matplotlib.transforms", "Plotting").ScaledTranslation(0, inches, ax.figure.dpi_scale_trans)
    ax.inset_axes((0, 0.99, 0.01, 0.01), transform=ax.transAxes + lifted).set_axis_off()


def room_for(axis: Axis, n_letters: int) -> int:
    """How many labels of ``n_letters`` characters fit along the axis."""
    box, figure = axis.axes.get_position(), axis.axes.figure
    if axis is axis.axes.yaxis:
        return max(1, int(box.height * figure.bbox.height / figure.dpi / _INCHES_PER_LINE))
    return max(1, int(box.width * figure.bbox.width / figure.dpi / (_INCHES_PER_LETTER * (n_letters + 2))))


def label_ticks(axis: Axis, labels: pd.Index, most: int = 12, positions: Floats | None = None) -> None:
    """Label the ``positions``, by default 0, 1, 2 and so on, or as many of them as have room."""
    n_letters = max(len(label(term)) for term in labels[:: len(labels) // 100 + 1])
    room = room_for(axis, n_letters) if axis is axis.axes.xaxis else most
    step = -(-len(labels) // min(most, room))
    ticks = np.arange(len(labels)) if positions is None else positions
    axis.set_ticks(ticks[::step], [label(term) for term in labels[::step]])


def plain_numbers(axis: Axis) -> None:
    """Write large tick labels in full, with thousands separators, instead of in scientific notation."""
    if np.abs(axis.get_view_interval()).max() >= 1e4 and np.ptp(axis.get_view_interval()) > 100:
        axis.set_major_formatter("{x:,.0f}")
        if axis is axis.axes.xaxis:
            axis.get_major_locator().set_params(nbins=max(2, room_for(axis, 12)))


def whiskers(
    ax: Axes, positions: Floats, frame: pd.DataFrame, horizontal: bool, thin: Bools | None = None, **style: object
) -> None:
    """Draw estimates with their intervals. ``thin`` terms, which have few treated clusters, get dotted ones."""
    thin = np.zeros(len(frame), dtype=bool) if thin is None else thin
    for rows, line in ((~thin, "-"), (thin, THIN)):
        if "conf_low" in frame and rows.any():
            # The intervals form one line with gaps, because legend placement avoids lines but not collections.
            ends = frame.loc[rows, ["conf_low", "estimate", "conf_high"]].assign(gap=np.nan).to_numpy().ravel()
            across = (ends, positions[rows].repeat(4))[:: 1 if horizontal else -1]
            ax.plot(*across, color=style["color"], linewidth=1.2, linestyle=line)
    points = (frame["estimate"].to_numpy(), positions) if horizontal else (positions, frame["estimate"].to_numpy())
    ax.plot(*points, **{"linestyle": "none", "marker": "o", "markersize": 5.5 if len(frame) < 60 else 2, **style})


def line_with_band(ax: Axes, positions: Floats, frame: pd.DataFrame, thin: Bools, color: str, name: str | None) -> None:
    """Many estimates as a line. Over ``thin`` terms the band is paler, and has a dotted edge."""
    if "conf_low" in frame:
        low, high = frame["conf_low"].to_numpy(), frame["conf_high"].to_numpy()
        ax.fill_between(positions, low, high, where=~thin, color=color, alpha=0.25, linewidth=0)
        # Extending the pale band by one term on each side closes its gap to the solid band.
        wider = np.convolve(thin, [1, 1, 1], "same") > 0
        if thin.any():
            ax.fill_between(positions, low, high, where=wider, color=color, alpha=0.1, linewidth=0)
            for edge in (low, high):
                ax.plot(positions, np.where(wider, edge, np.nan), color=color, linewidth=0.7, linestyle=THIN, alpha=0.6)
    ax.plot(positions, frame["estimate"].to_numpy(), color=color, linewidth=1.1, label=name)


def event_axis(ax: Axes, times: Floats, name: str = "Time since adoption") -> None:
    if (times < 0).any() and (times >= 0).any():
        mark_start(ax, (times[times < 0].max() + times[times >= 0].min()) / 2)
    step = np.gcd.reduce(times.astype(int)) if (times % 1 == 0).all() else 1
    if step > 1:
        # With binned or biennial data, ticks must fall on the event times that exist.
        every = step * np.ceil((np.ptp(times) / step + 1) / room_for(ax.xaxis, 4))
        ax.xaxis.set_major_locator(import_extra("matplotlib.ticker", "Plotting").MultipleLocator(every))
    else:
        ax.xaxis.set_major_locator(
            import_extra("matplotlib.ticker", "Plotting").MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
        )
    ax.set_xlabel(name)


def mark_start(ax: Axes, position: float, name: str | None = None) -> None:
    ax.axvline(position, color="#999999", linestyle=":", linewidth=1, label=name)


def explain_thin(ax: Axes, thin_below: int) -> None:
    ax.plot([], [], color="#555555", linestyle=THIN, linewidth=1.2, label=f"Fewer than {thin_below} treated clusters")
