"""The plots of ``CovariateSelectorCV``: the path of scores, and the candidates' imbalance."""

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
    ax.plot(
        chosen, means[chosen], "o", markersize=13, markerfacecolor="none", color=plot.COLORS[1], label="Chosen by score"
    )
    labels = ["(none)", *(f"+ {plot.label(name)}" for name in results["added"][1:])]
    ax.set_xticks(steps, labels, rotation=30, ha="right")
    ax.set_ylabel("R² on held-out untreated rows")
    plot.legend_above(ax)
    return ax


def draw_imbalance(imbalance: pd.Series, selected: Sequence[Column], beside: Axes) -> None:
    """Draw bars for the most imbalanced candidates, on axes split off from the right of ``beside``."""
    divider = import_extra("mpl_toolkits.axes_grid1", "Plotting").make_axes_locatable(beside)
    ax, sizes = divider.append_axes("right", size="50%", pad=0.25), imbalance.abs().fillna(0).nlargest(_MAX_BARS)[::-1]
    colors = [plot.COLORS[1] if name in selected else _GREY for name in sizes.index]
    ax.barh(np.arange(len(sizes)), sizes, height=0.3, color=colors)
    # The figure's layout makes no room for tick labels on these axes, so the names go inside.
    for position, name in enumerate(sizes.index):
        label = plot.label(name) + (", kept" if name in selected else "")
        ax.text(
            0.02, position + 0.17, label, transform=ax.get_yaxis_transform(), va="bottom", size="small", clip_on=True
        )
    ax.axvline(IMBALANCED, color="black", linestyle="--", linewidth=1)
    ax.set(yticks=[], ylim=(-0.4, len(sizes) - 0.2))
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlim(0, 1.1 * max(sizes.max(), IMBALANCED))
    ax.set_xlabel("Imbalance, |t|" + (f" (largest {_MAX_BARS})" if len(imbalance) > _MAX_BARS else ""))
