"""The figure of a selection."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from skdid._effects import plot
from skdid._effects.plot import Axes
from skdid._messages import import_extra
from skdid._types import Column
from skdid.model_selection._candidates import IMBALANCED

_MAX_BARS = 15
_GREY = "#999999"


def draw_path(results: Mapping[str, np.ndarray], chosen: int, ax: Axes | None) -> Axes:
    ax, steps, means = plot.axes(ax), results["n_selected"], results["mean_test_score"]
    ax.axhline(means.max(), color=_GREY, linestyle=":", linewidth=1, label="Best score")
    ax.errorbar(
        steps, means, results["gap_std_error"], color=plot.COLORS[0], marker="o", label="Score and error of its gap"
    )
    ax.plot(chosen, means[chosen], "o", markersize=13, markerfacecolor="none", color=plot.COLORS[1], label="Chosen")
    labels = ["(none)", *(f"+ {plot.label(name)}" for name in results["added"][1:])]
    ax.set_xticks(steps, labels, rotation=30, ha="right")
    ax.set_ylabel("R² on held-out untreated rows")
    ax.legend(frameon=False, loc="lower right")
    return ax


def draw_imbalance(imbalance: pd.Series, selected: Sequence[Column], beside: Axes) -> None:
    """Bars for the most imbalanced candidates, in a part of the room that ``beside`` has."""
    divider = import_extra("mpl_toolkits.axes_grid1", "Plotting").make_axes_locatable(beside)
    ax, sizes = divider.append_axes("right", size="50%", pad=0.25), imbalance.abs().fillna(0).nlargest(_MAX_BARS)[::-1]
    places, is_kept = np.arange(len(sizes)), np.array([name in selected for name in sizes.index])
    for rows, color, label in ((is_kept, plot.COLORS[1], "Kept"), (~is_kept, _GREY, "Left out")):
        if rows.any():
            ax.barh(places[rows], sizes[rows], height=0.6, color=color, label=label)
    ax.axvline(IMBALANCED, color="black", linestyle="--", linewidth=1)
    ax.set_yticks(places, [plot.label(name) for name in sizes.index])
    ax.yaxis.tick_right()
    ax.set_xlim(0, 1.1 * max(sizes.max(), IMBALANCED))
    ax.set_xlabel("Imbalance, |t|" + (f" (largest {_MAX_BARS})" if len(imbalance) > _MAX_BARS else ""))
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0, columnspacing=1)
