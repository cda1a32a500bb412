"""Figures of the design and of a fit."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._aggregators.named import rule_for
from skdid._compose.unwrap import unwrap
from skdid._effects import plot
from skdid._effects.drawing import MANY_TERMS, quantity
from skdid._effects.effects import Effects, estimates_of
from skdid._effects.plot import Axes
from skdid._effects.time_axis import TimeAxis
from skdid._inference.driver import effects_with
from skdid._linear.columns import mean_or_nan
from skdid._messages import import_extra, listing, repeating
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table
from skdid._types import Column
from skdid.base._rows import Timing
from skdid.base._status import UNUSED
from skdid.exceptions import InputError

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
    if isinstance(X, BaseEstimator):
        raise InputError(
            "plot_adoption takes the data and not a model, as in plot_adoption(df, unit=..., time=..., cohort=...)."
        )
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
    periods = TimeAxis.for_image(panel.period.labels)
    extent = (*periods.ends, len(order) - 0.5, -0.5)
    share = mean_or_nan(treated, count)
    ax.imshow(share, colors, vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
    periods.mark(ax.xaxis)
    if len(order) <= 60:
        plot.label_ticks(ax.yaxis, units.labels[order], 50)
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


def usual_smoothing(timing: Timing) -> int:
    """The default moving-average width: 7 for long daily series, whose weekly cycle would hide the trend."""
    return 7 if timing.names.time_unit == "days" and len(timing.period.labels) > 120 else 1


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
    rows = unwrap(model).imputed("plot_imputation").imputation.rows
    weights = rows.weights_on(rows.kind != UNUSED)
    known = {rows.timing.cohort.labels[code]: code for code in np.flatnonzero(rows.timing.cohort.seen(weights > 0))}
    chosen = list(known if cohorts is None else cohorts)
    if not 0 < len(chosen) <= 12 or any(label not in known for label in chosen):
        raise InputError(f"Pass cohorts= with 1 to 12 of the fitted cohorts: {listing(known, 20)}.")
    if ax is None:
        is_long = len(rows.timing.period.labels) >= MANY_TERMS
        width = min(len(chosen), 1 + (len(chosen) > 4) if is_long else 3)
        shape, size = (-(-len(chosen) // width), width), (8 / width**0.5, 2.2) if is_long else (3.4, 2.8)
        figure = plot.pyplot().figure(figsize=(size[0] * shape[1], size[1] * shape[0]), layout="constrained")
        ax = figure.subplots(*shape, squeeze=False)
    panels = np.ravel(ax)
    if len(panels) < len(chosen):
        raise InputError(f"ax must hold one axes for each of the {len(chosen)} cohorts; got {len(panels)}.")
    grid = rows.timing.grid
    weight_sum, observed, effect = (
        np.bincount(grid.codes, weights * x, len(grid.cohort)) for x in (1, rows.y, rows.effect)
    )
    periods, names = TimeAxis.of(rows.timing.period.labels), rows.timing.names
    smooth = usual_smoothing(rows.timing)
    line: dict[str, object] = {"linewidth": 1.0} if len(periods.places) >= MANY_TERMS else {}
    for panel, label in zip(map(plot.axes, panels), chosen, strict=False):
        cells = np.flatnonzero((grid.cohort == known[label]) & (weight_sum > 0))
        cells = cells[np.argsort(grid.period[cells])]
        indices, totals = periods.places[grid.period[cells]], (observed[cells], observed[cells] - effect[cells])
        mean, y0 = (pd.Series(total / weight_sum[cells]).rolling(smooth, center=True).mean() for total in totals)
        dots = line or {"marker": "o", "markersize": 3.5}
        panel.plot(indices, mean, color=plot.COLORS[0], label="Observed", **dots)
        panel.plot(indices, y0, "--", color=plot.COLORS[1], label="Imputed Y(0)", **line)
        start = np.searchsorted(rows.timing.period.positions, rows.timing.cohort.positions[known[label]])
        plot.mark_start(panel, periods.before(int(start)))
        panel.set_title(f"Cohort {plot.label(label)}", fontsize="medium")
        periods.mark(panel.xaxis)
        plot.plain_numbers(panel.yaxis)
    for unused in panels[len(chosen) :]:
        unused.set_visible(False)
    panels[0].set_ylabel(
        f"Mean {plot.label(names.outcome or 'outcome')}" + f"\n(means of {smooth} days)" * (smooth > 1)
    )
    panels[0].legend(frameon=False, fontsize="small")
    return ax


def plot_cohort_time(model: object, *, ax: Axes | None = None) -> Axes:
    """Draw the effect in each cohort and period as a heat map that is white at no effect, and return the axes.

    ``model`` is a fitted estimator or pipeline, or the ``Effects`` of ``aggregate("cohort_time")``, on any scale.
    """
    effects = model if isinstance(model, Effects) else effects_with(unwrap(model), rule_for("cohort_time"), None)
    estimates = estimates_of(effects)
    index, null = estimates.values.index, float(np.ravel(estimates.null)[0])
    if index.nlevels != 2:
        raise InputError("plot_cohort_time needs effects by cohort and period, from aggregate('cohort_time').")
    (cohorts, row), (periods, column) = (np.unique(codes, return_inverse=True) for codes in index.codes)
    values = np.full((len(cohorts), len(periods)), np.nan)
    values[row, column] = estimates.values
    ax, time = plot.axes(ax, (7.5, min(8, 1.9 + 0.5 * len(values)))), TimeAxis.for_image(index.levels[1][periods])
    # Among many cells, a few extreme ones would wash out the rest.
    reach = float(np.nanquantile(np.abs(values - null), 0.99 if len(index) > 200 else 1)) or 1.0
    colors = plot.pyplot().get_cmap("RdBu").with_extremes(bad="#cfcfcf")
    extent, limits = (*time.ends, len(values) - 0.5, -0.5), {"vmin": null - reach, "vmax": null + reach}
    image = ax.imshow(values, colors, aspect="auto", interpolation="nearest", extent=extent, **limits)
    if len(values) <= 14 and len(periods) <= plot.room_for(ax.xaxis, 3):
        positions = np.linspace(time.places[0], time.places[-1], len(periods))
        for i, j, value in zip(row, column, estimates.values, strict=True):
            shade, text = "white" if abs(value - null) > 0.6 * reach else "black", f"{value:,.{_decimals(reach)}f}"
            ax.text(positions[j], i, text, ha="center", va="center", fontsize="small", color=shade)
    plot.label_ticks(ax.yaxis, index.levels[0][cohorts], 14)
    time.mark(ax.xaxis)
    ax.set(xlabel=plot.label(estimates.names.time or "Period"), ylabel="Cohort")
    extend = "both" if np.nanmax(np.abs(values - null)) > reach else "neither"
    ax.figure.colorbar(image, ax=ax, label=quantity(estimates), extend=extend)
    return ax


def _decimals(size: float) -> int:
    return int(np.clip(1 - np.floor(np.log10(size)), 0, 8))
