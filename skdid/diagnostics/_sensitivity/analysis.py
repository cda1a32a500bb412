"""``sensitivity`` and its result: robust intervals and the breakdown value of Rambachan and Roth (2023)."""

import numbers
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
from scipy import optimize
from sklearn.base import BaseEstimator
from tqdm.auto import tqdm

from skdid._effects import plot
from skdid._effects.effects import Effects
from skdid._effects.plot import Axes
from skdid._limits import MAX_SENSITIVITY_BOUNDS
from skdid._messages import check_choice, warn, warns_once
from skdid._panel.roles import as_list
from skdid._types import Floats
from skdid.diagnostics._sensitivity import relative_magnitudes, smoothness
from skdid.diagnostics._sensitivity.one_reference import Study, event_study
from skdid.diagnostics._sensitivity.target import EventSteps, Target, Term
from skdid.exceptions import InferenceWarning, InputError, NotIdentifiedError, TooLargeError

_MEANINGS = {
    "relative_magnitudes": "After the reference, the gap between the trends changes in each period by at most the "
    "bound times its largest change before.",
    "smoothness": "The slope of the gap between the trends changes by at most the bound in each period.",
}
_AXIS_LABELS = {
    "relative_magnitudes": "Bound, times the largest earlier change",
    "smoothness": "Bound on the change in slope",
}
_SCANNED = 16
_MANY_TERMS = 30
_MATERIAL = 0.1
"""A refit that changes the effect by less than this share draws no warning, however precise the estimates are."""


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """What :func:`sensitivity` returns.

    Attributes
    ----------
    breakdown : float
        The smallest bound at which the interval holds no effect; 0 if it does so from the start.
    estimate : float
        The target under parallel trends.
    usual_interval : (float, float)
        Its interval under parallel trends.
    effects : Effects
        The event study that was analysed, which may be that of a refit.
    restriction : str
        As given.
    level : float
        As given.
    notes : list of str
        What a reader of the numbers must know, such as that the model was refitted.
    model_estimate : float
        The target in the model that was passed. It differs from ``estimate`` only if that is a refit's.
    """

    breakdown: float
    estimate: float
    usual_interval: tuple[float, float]
    effects: Effects
    restriction: str
    level: float
    notes: list[str]
    model_estimate: float
    _intervals: pd.DataFrame
    _name: str
    _null: float

    def to_frame(self) -> pd.DataFrame:
        """``conf_low`` and ``conf_high``, indexed by bound. ``attrs["notes"]`` has the notes."""
        frame = self._intervals.copy()
        frame.attrs["notes"] = list(self.notes)
        return frame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the interval at each bound beside the usual one, mark the breakdown value, and return the axes."""
        ax, bounds = plot.axes(ax), self._intervals.index.to_numpy()
        last = bounds[-1] or 1.0
        ax.axhline(self._null, color="black", linewidth=0.8)
        _bars(ax, np.array([-0.12 * last]), np.array([self.usual_interval]), plot.COLORS[1], "Parallel trends")
        ax.plot(-0.12 * last, self.estimate, "o", color=plot.COLORS[1])
        _bars(ax, bounds, self._intervals.to_numpy(), plot.COLORS[0], "Up to the bound")
        if 0 < self.breakdown <= 1.5 * last:
            ax.axvline(self.breakdown, color="#777777", linestyle="--", label=f"Breakdown at {self.breakdown:.3g}")
        ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
        ax.set_xticks([-0.12 * last, *ticks], ["Usual", *(f"{tick:g}" for tick in ticks)])
        name = textwrap.fill(f"{self._name[0].upper()}{self._name[1:]}", 40)
        ax.set(xlabel=_AXIS_LABELS[self.restriction], ylabel=f"{name}\nwith {self.level * 100:g}% interval")
        plot.legend_above(ax)
        return ax

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        low, high = self.usual_interval
        digits = int(np.clip(3 - np.floor(np.log10(high - low)), 0, 12))
        cells = self._intervals.map(f"{{:.{digits}f}}".format).rename(index="{:g}".format)
        if self.breakdown == 0:
            verdict = f"Breakdown value: 0. The interval holds {self._null:g} even at a bound of 0."
        else:
            verdict = f"Breakdown value: {self.breakdown:.3g}. Below that bound, the interval excludes {self._null:g}."
        usual = f"Under parallel trends: {self.estimate:.{digits}f}, from {low:.{digits}f} to {high:.{digits}f}."
        title = f"Sensitivity of the {self._name}: {self.level * 100:g}% intervals"
        return title, cells, [usual, verdict, _MEANINGS[self.restriction], *self.notes]

    def __repr__(self) -> str:
        title, cells, notes = self._parts()
        table = [line.rstrip() for line in cells.to_string(max_rows=60).splitlines()]
        return "\n".join([title, *table, *(textwrap.fill(note, 110, subsequent_indent="  ") for note in notes)])

    def _repr_html_(self) -> str:
        title, cells, notes = self._parts()
        table, footer = cells.to_html(max_rows=60, border=0), "<br>".join(map(escape, notes))
        return f"<div><p><strong>{escape(title)}</strong></p>{table}<p><small>{footer}</small></p></div>"


def _bars(ax: Axes, positions: Floats, ends: Floats, color: str, label: str) -> None:
    line = np.column_stack([ends, np.full(len(ends), np.nan)]).ravel()
    ax.plot(positions.repeat(3), line, color=color, marker="_", markersize=10, markeredgewidth=1.5, label=label)


@warns_once()
def sensitivity(
    result: Effects | BaseEstimator,
    *,
    restriction: str = "relative_magnitudes",
    bounds: Sequence[float] | float | None = None,
    term: Term = 0,
    level: float = 0.95,
    window: tuple[int | None, int | None] | None = None,
) -> Sensitivity:
    r"""Intervals that stay valid when trends are not parallel, but depart from it by no more than a bound.

    These are the intervals of Rambachan and Roth (2023) and of R's HonestDiD. With :math:`\delta_t` the gap between
    the untreated trends, relative magnitudes assume :math:`|\Delta\delta_t| \le M \max_s |\Delta\delta_s|` for
    :math:`t` after the reference and :math:`s` up to it, and give the conditional least-favourable hybrid interval.
    Smoothness assumes :math:`|\Delta^2\delta_t| \le M` throughout, and gives the optimal fixed-length interval.
    No random number is drawn.

    Parameters
    ----------
    result : Effects, or a fitted model
        An event study whose leads and lags are measured from one reference period. A model whose leads are not is
        refitted so that they are. The notes then give both estimates, and a warning says if they are far apart.
    restriction : {"relative_magnitudes", "smoothness"}, default="relative_magnitudes"
        What the bound limits.
    bounds : list of float, optional
        The values of :math:`M`. Default: five, from 0 to 2 for relative magnitudes, and for smoothness from 0 to
        about the largest change in slope that the leads allow.
    term : int or mapping, default=0
        An event time, or weights by event time, as in ``{0: 0.5, 1: 0.5}``. They are used as given. If
        adoption falls between two waves of a survey, 0 is the first treated wave.
    level : float, default=0.95
        The confidence level.
    window : (int, int), optional
        The first and last event time to use. Either may be None.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> from skdid.diagnostics import sensitivity
    >>> df = make_panel(2000, random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> analysis = sensitivity(model, bounds=[0.5, 1, 2])
    >>> analysis.to_frame().shape, analysis.breakdown > 2
    ((3, 2), True)
    """
    check_choice("restriction", restriction, _MEANINGS)
    if not isinstance(level, numbers.Real) or not 0.5 < level < 1:
        raise InputError(f"level must lie between 0.5 and 1, as 0.95 does; got {level!r}.")
    given = None if bounds is None else _read_bounds(bounds)
    study = Study(result, []) if isinstance(result, Effects) else event_study(result)
    return analyse(study, window, term, restriction, given, level)


def analyse(
    study: Study,
    window: object,
    term: Term = 0,
    restriction: str = "relative_magnitudes",
    bounds: Floats | None = None,
    level: float = 0.95,
) -> Sensitivity:
    effects, notes, replaced = study
    target = Target.read(effects, term, window, level)
    steps, is_smooth = target.steps, restriction == "smoothness"
    if is_smooth and smoothness.is_degenerate(steps):
        raise NotIdentifiedError(
            f"The covariance of the {len(steps.before)} leads and the target is singular, as with too few clusters, so "
            "the shortest interval would have no length. Use fewer leads, with window=."
        )
    default = _default_bounds(steps) if is_smooth else np.linspace(0, 2, 5)
    chosen = default if bounds is None else bounds
    # A long event study shows its progress at once, and any other only if it turns out to be slow.
    delay = 0 if len(steps.before) + len(steps.after) >= _MANY_TERMS else 3
    with tqdm(total=len(chosen) + 1, desc="Sensitivity", unit="bound", delay=delay, leave=False) as bar:

        def interval(bound: float) -> tuple[float, float]:
            return (smoothness if is_smooth else relative_magnitudes).interval(steps, bound, level)

        ends = []
        for bound in chosen:
            ends.append(interval(bound))
            bar.update()
        breakdown = _breakdown(interval, default[1])
        bar.update()
    intervals = pd.DataFrame(ends, pd.Index(chosen, name="bound"), ["conf_low", "conf_high"]) + target.null
    estimate, low, high = map(float, target.usual[["estimate", "conf_low", "conf_high"]])
    of_model, remarks = (estimate, []) if replaced is None else _beside_the_refit(replaced, target, level)
    notes = notes + remarks + target.notes
    return Sensitivity(
        breakdown,
        estimate,
        (low, high),
        effects,
        restriction,
        level,
        notes,
        of_model,
        intervals,
        target.name,
        target.null,
    )


def _beside_the_refit(replaced: Effects, target: Target, level: float) -> tuple[float, list[str]]:
    """The original model's estimate of the target, and a note. Warn if the refit's estimate is far from it."""
    row = replaced.contrast(target.weights).to_frame(level).iloc[0]
    of_model, refit = float(row["estimate"]), float(target.usual["estimate"])
    note = f"The analysis is of the refit's estimate, {refit:#.4g}; the model's own is {of_model:#.4g}."
    interval = row if row.get("std_error", np.nan) > 0 else target.usual
    if abs(refit - of_model) > max(
        (interval["conf_high"] - interval["conf_low"]) / 2, _MATERIAL * abs(of_model - target.null)
    ):
        note += (
            " They differ by more than the margin of error, so these intervals say little about the model's own "
            "result. The two rest on different controls or earlier periods: the refit's event study is in effects."
        )
        warn(note, InferenceWarning, topic="refit differs")
    return of_model, [note]


def _read_bounds(bounds: Sequence[float] | float) -> Floats:
    values = as_list(bounds)
    are_numbers = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values)
    if not values or not are_numbers or not all(0 <= value < np.inf for value in values):
        raise InputError(f"bounds must be one or more finite numbers of at least 0, as in [0.5, 1, 2]; got {bounds!r}.")
    if len(values) > MAX_SENSITIVITY_BOUNDS:
        raise TooLargeError(
            f"{len(values):,} bounds are past the limit of {MAX_SENSITIVITY_BOUNDS}. breakdown needs no grid."
        )
    return np.unique(np.array(values, dtype=float))


def _default_bounds(steps: EventSteps) -> Floats:
    """Five round bounds, up to about the largest change in slope that the leads allow (with one lead, its slope)."""
    values, root = steps.before, steps.root_before
    if len(values) > 1:
        values, root = np.diff(values), np.diff(root, axis=1)
    largest = (np.abs(values) + 1.645 * np.linalg.norm(root, axis=0)).max()
    digit, exponent = f"{largest / 4:.0e}".split("e")
    return np.array([float(f"{multiple * int(digit)}e{exponent}") for multiple in range(5)])


def _breakdown(interval: Callable[[float], tuple[float, float]], first_guess: float) -> float:
    """The smallest bound at which the interval reaches zero."""
    low, high = interval(0)
    if low <= 0 <= high:
        return 0.0

    def clearance(bound: float) -> float:
        return interval(bound)[0] if low > 0 else -interval(bound)[1]

    enough = next((bound for bound in first_guess * 2.0 ** np.arange(60) if clearance(bound) <= 0), None)
    if enough is None:
        return np.inf
    # The intervals need not be nested, so a grid brackets the first crossing before root finding refines it.
    grid = np.linspace(0, enough, _SCANNED + 1)
    position = next(position for position in range(1, len(grid)) if clearance(grid[position]) <= 0)
    return float(optimize.brentq(clearance, grid[position - 1], grid[position], xtol=1e-9 * enough))
