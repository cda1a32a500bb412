"""The plot of observed against counterfactual outcomes, with the effect and its running total."""

import numpy as np
import pandas as pd

from skdid._aggregators.calendar import CalendarAggregator, Periods
from skdid._aggregators.named import rule_for
from skdid._compose.unwrap import unwrap
from skdid._effects import display, plot
from skdid._effects.drawing import MANY_TERMS, quantity
from skdid._effects.effects import Effects, records_of
from skdid._effects.plot import Axes
from skdid._effects.time_axis import TimeAxis
from skdid._inference.driver import effects_of
from skdid._linear.columns import sum_by
from skdid._messages import check_choice, check_count, warns_once
from skdid.base._rows import RowEffects
from skdid.base._status import TREATED, UNUSED
from skdid.exceptions import InputError
from skdid.report._plots import usual_smoothing

_MOST_STARTS = 12


@warns_once()
def plot_counterfactual(
    model: object, *, scale: str = "difference", smooth: int | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the adopters' outcome against their Y(0), the effect in each period, and its running total.

    Parameters
    ----------
    model : fitted regressor, imputer, pipeline or wrapper
        It must hold an imputer. The intervals are its own.
    scale : {"difference", "percent", "ratio", "total"}, default="difference"
        That of the middle panel, which averages over the rows that are treated in each period.
    smooth : int, optional
        The top two panels show means over this many periods. Default: 7 for more than 120 days, and otherwise 1.
    level : float, default=0.95
        The confidence level.
    ax : array of three axes, optional
        From top to bottom.

    Returns
    -------
    array of axes
    """
    check_choice("scale", scale, ("difference", "percent", "ratio", "total"))
    rows = unwrap(model).imputed("plot_counterfactual").imputation.rows
    labels, names = rows.timing.period.labels, rows.timing.names
    smooth = usual_smoothing(rows.timing) if smooth is None else check_count("smooth", smooth, 1)
    first = int(rows.timing.period.codes.min(where=rows.kind == TREATED, initial=len(labels)))
    by_period = Periods(aggregator=CalendarAggregator(), scale=scale, width=smooth, origin=first)
    effects = [effects_of(model, rule) for rule in (by_period, rule_for("calendar", scale="total", cumulative=True))]
    if ax is None:
        ax = plot.pyplot().figure(figsize=(7.5, 7.5), layout="constrained").subplots(3, sharex=True)
    if np.size(ax) != 3:
        raise InputError(f"ax must hold three axes; got {np.size(ax)}.")
    panels, periods = [plot.axes(panel) for panel in np.ravel(ax)], TimeAxis.of(labels)
    _draw_outcomes(panels[0], rows, periods, smooth)
    _draw_effects(panels[1], effects[0], periods, level, smooth)
    _draw_effects(panels[2], effects[1], periods, level, 1)
    starts = np.searchsorted(rows.timing.period.positions, rows.timing.cohort.positions)
    starts = np.unique(starts[rows.timing.cohort.seen(rows.kind == TREATED)])
    for panel in panels:
        for number, start in enumerate(starts if len(starts) <= _MOST_STARTS else starts[:1]):
            name = "Adoption" if len(starts) <= _MOST_STARTS else "First adoption"
            plot.mark_start(panel, periods.before(start), name if panel is panels[0] and not number else None)
        panel.set_xlim(periods.ends)
        periods.mark(panel.xaxis)
        plot.plain_numbers(panel.yaxis)
        if panel.get_legend_handles_labels()[0]:
            plot.legend_above(panel)
    panels[2].set_xlabel(plot.label(names.time or "Period"))
    return ax


def _draw_outcomes(ax: Axes, rows: RowEffects, periods: TimeAxis, smooth: int) -> None:
    cohort, period = rows.timing.cohort, rows.timing.period
    is_adopter = np.append(cohort.seen(rows.kind == TREATED), False)[cohort.codes]
    weights = rows.weights_on(is_adopter & (rows.kind != UNUSED))
    weight_sum, y, y0 = (pd.Series(sum_by(period.codes, weights * x, period.size)[:-1]) for x in (1.0, rows.y, rows.y0))
    dots = {} if len(periods.places) >= MANY_TERMS else {"marker": "o", "markersize": 3.5}
    observed, imputed = (
        (total / weight_sum.where(weight_sum > 0)).rolling(smooth, center=True).mean() for total in (y, y0)
    )
    ax.plot(periods.places, observed, color=plot.COLORS[0], linewidth=1.3, label="Observed", **dots)
    ax.plot(periods.places, imputed, "--", color=plot.COLORS[1], linewidth=1.3, label="Without treatment, Y(0)")
    over = f"\n(means of {smooth} {rows.timing.names.time_unit or 'periods'})" if smooth > 1 else ""
    ax.set_ylabel(f"Adopters' mean {plot.label(rows.timing.names.outcome or 'outcome')}{over}", fontsize="small")


def _draw_effects(ax: Axes, effects: Effects, periods: TimeAxis, level: float, width: int) -> None:
    (estimates, spread), frame = records_of(effects), effects.to_frame(level)
    first, thin = periods.labels.get_indexer(frame.index), display.thin(estimates, spread)
    positions = (periods.places[first] + periods.places[(first + width - 1).clip(max=len(periods.places) - 1)]) / 2
    ax.axhline(np.ravel(estimates.null)[0], color="black", linewidth=0.8)
    if len(periods.places) >= MANY_TERMS and len(frame) > 2:
        plot.line_with_band(ax, positions, frame, thin, plot.COLORS[0], None)
    else:
        plot.whiskers(ax, positions, frame, False, thin, color=plot.COLORS[0])
    if spread is not None and thin.any() and not estimates.cumulative:
        plot.explain_thin(ax, spread.thin_below)
    name = "Running total" if estimates.cumulative else quantity(estimates)
    ax.set_ylabel(name + (f"\nwith {level * 100:g}% interval" if spread else ""), fontsize="small")
