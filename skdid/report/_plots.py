"""Figures of the design and of a fit."""

from collections.abc import Hashable, Sequence

import numpy as np

from skdid._effects import plot
from skdid._effects.plot import Axes
from skdid._engine.columns import inverse
from skdid._inference.steps import FittedSteps
from skdid._messages import import_extra, listing, repeating
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table
from skdid._types import Column
from skdid.base._status import UNUSED
from skdid.exceptions import InputError
from skdid.report._table import as_effects

_MAX_BANDS = 400


def plot_adoption(
    X: Data,
    *,
    unit: Column = None,
    time: Column = None,
    cohort: Column = None,
    treatment: Column = None,
    never_treated: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw which units are treated in which periods, earliest adopters first, and return the axes.

    Beyond 400 units, each band shows the treated share of several. The column roles are as in
    :class:`~skdid.DiDRegressor`.
    """
    table = Table(X)
    table = table.take(np.flatnonzero(table.column(unit).notna())) if unit is not None else table
    with repeating():
        panel = read_panel(
            table, np.zeros(len(table)), Roles(unit, time, cohort, treatment, never_treated=never_treated)
        )
    units = panel.unit.sorted()
    start = np.zeros(len(units.labels), dtype=int)
    start[units.codes] = panel.cohort.codes
    order = np.argsort(start, kind="stable")
    shape = min(len(order), _MAX_BANDS), len(panel.period.labels)
    cells = (np.argsort(order) * shape[0] // len(order))[units.codes] * shape[1] + panel.period.codes
    treated, count = (np.bincount(cells, x, shape[0] * shape[1]).reshape(shape) for x in (panel.treated, None))
    ax, shades = plot.axes(ax, (7, 5.5)), {"Untreated": "#dcdcdc", "Treated": plot.COLORS[0], "Not observed": "white"}
    colors = import_extra("matplotlib.colors", "Plotting").LinearSegmentedColormap.from_list(
        "", list(shades.values())[:2]
    )
    extent = (-0.5, shape[1] - 0.5, len(order) - 0.5, -0.5)
    share = np.where(count > 0, treated * inverse(count), np.nan)
    ax.imshow(share, colors, vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
    plot.label_ticks(ax.xaxis, panel.period.labels)
    if len(order) <= 60:
        plot.label_ticks(ax.yaxis, units.labels[order], 60)
        ax.tick_params(axis="y", labelsize="x-small" if len(order) < 35 else 6)
    ax.set(xlabel=plot.label(time), ylabel=f"{plot.label(unit)}, by date of adoption")
    patch = import_extra("matplotlib.patches", "Plotting").Patch
    handles = [patch(facecolor=shade, edgecolor="#777777", label=name) for name, shade in shades.items()]
    ax.legend(
        handles=handles[: 2 + bool((count == 0).any())],
        ncols=3,
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    return ax


def plot_imputation(model: object, *, cohorts: Sequence[Hashable] | None = None, ax: Axes | None = None) -> Axes:
    """Draw each cohort's mean outcome against its mean imputed Y(0), and return the array of axes.

    Parameters
    ----------
    model : fitted regressor, imputer, pipeline or wrapper
        It must hold an imputer.
    cohorts : list, optional
        The cohorts to show. Default: all, up to 12.
    ax : array of axes, optional
        One for each cohort.
    """
    rows = FittedSteps.of(model).imputed("plot_imputation").imputation.rows
    weights = rows.weights_on(rows.kind != UNUSED)
    known = {rows.timing.cohort.labels[code]: code for code in np.flatnonzero(rows.timing.cohort.seen(weights > 0))}
    chosen = list(known if cohorts is None else cohorts)
    if not 0 < len(chosen) <= 12 or any(label not in known for label in chosen):
        raise InputError(f"Pass cohorts= with 1 to 12 of the fitted cohorts: {listing(known, 20)}.")
    if ax is None:
        shape = -(-len(chosen) // 3), min(len(chosen), 3)
        figure = plot.pyplot().figure(figsize=(3.4 * shape[1], 2.8 * shape[0]), layout="constrained")
        ax = figure.subplots(*shape, squeeze=False)
    panels = np.ravel(ax)
    if len(panels) < len(chosen):
        raise InputError(f"ax must hold one axes for each of the {len(chosen)} cohorts; got {len(panels)}.")
    grid = rows.timing.grid
    mass, observed, effect = (np.bincount(grid.codes, weights * x, len(grid.cohort)) for x in (1, rows.y, rows.effect))
    for panel, label in zip(map(plot.axes, panels), chosen, strict=False):
        cells = np.flatnonzero((grid.cohort == known[label]) & (mass > 0))
        cells = cells[np.argsort(grid.period[cells])]
        mean = observed[cells] / mass[cells]
        panel.plot(grid.period[cells], mean, color=plot.COLORS[0], marker="o", markersize=3.5, label="Observed")
        panel.plot(
            grid.period[cells], mean - effect[cells] / mass[cells], "--", color=plot.COLORS[1], label="Imputed Y(0)"
        )
        panel.axvline(
            np.searchsorted(rows.timing.period.positions, rows.timing.cohort.positions[known[label]]) - 0.5,
            color="#999999",
            linestyle=":",
        )
        panel.set_title(f"Cohort {plot.label(label)}", fontsize="medium")
        plot.label_ticks(panel.xaxis, rows.timing.period.labels, 4)
    for unused in panels[len(chosen) :]:
        unused.set_visible(False)
    panels[0].set_ylabel("Mean outcome")
    panels[0].legend(frameon=False, fontsize="small")
    return ax


def plot_cohort_time(model: object, *, ax: Axes | None = None) -> Axes:
    """Draw the effect in each cohort and period as a heat map, and return the axes.

    ``model`` is a fitted estimator or pipeline, or the ``Effects`` of ``aggregate("cohort_time")``.
    """
    estimates = as_effects(model, "cohort_time").to_frame()["estimate"]
    if estimates.index.nlevels != 2:
        raise InputError("plot_cohort_time needs effects by cohort and period, from aggregate('cohort_time').")
    levels = [np.unique(codes, return_inverse=True) for codes in estimates.index.codes]
    values = np.full([len(used) for used, _ in levels], np.nan)
    values[levels[0][1], levels[1][1]] = estimates
    ax = plot.axes(ax, (7.5, min(8, 1.6 + 0.5 * len(values))))
    # One hue of rising lightness survives grey print and colour blindness.
    image = ax.imshow(values, "cividis", aspect="auto", interpolation="nearest")
    for (row, column), value in np.ndenumerate(values if max(values.shape) <= 14 else np.empty((0, 0))):
        if not np.isnan(value):
            shade = "white" if image.norm(value) < 0.55 else "black"
            ax.text(column, row, f"{value:.2g}", ha="center", va="center", fontsize="small", color=shade)
    for axis, labels, (used, _) in zip((ax.yaxis, ax.xaxis), estimates.index.levels, levels, strict=True):
        plot.label_ticks(axis, labels[used], 14)
    ax.set(xlabel="Period", ylabel="Cohort")
    ax.figure.colorbar(image, ax=ax, label="Effect")
    return ax
