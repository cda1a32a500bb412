"""Power, coverage and bias before a launch, from rollouts simulated on untreated history."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from html import escape

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from skdid._aggregators.att import Overall
from skdid._compose.unwrap import FittedSteps, Reporter, parts_of, unwrap
from skdid._effects import plot
from skdid._effects.effects import records_of
from skdid._effects.plot import Axes
from skdid._inference.driver import effects_of
from skdid._inference.resampling.refits import in_batches
from skdid._inference.wrappers import ClusterRobust
from skdid._limits import check_refits
from skdid._messages import check_choice, check_count, counted, repeating, warn, warns_once
from skdid._panel.roles import as_list
from skdid._panel.table import Data, Vector
from skdid._types import Bools, Floats, Ints, Seed
from skdid.base._model import ImputedPanel, seeds
from skdid.diagnostics._rollouts import Rollouts
from skdid.exceptions import ConvergenceError, InferenceWarning, InputError, NotIdentifiedError

_POWER, _LEVEL = 0.8, 0.95
_NO_EFFECT = {"difference": 0.0, "ratio": 1.0, "percent": 0.0, "total": 0.0}
_UNITS = {"difference": "Effect", "ratio": "Ratio to Y(0)", "percent": "Effect (%)", "total": "Total effect"}


@dataclass(frozen=True, repr=False)
class PowerAnalysis:
    """What :func:`power_analysis` returns.

    Attributes
    ----------
    minimum_detectable_effect : float
        The smallest increase that 80% of the runs detect, on the scale of the analysis. It does not depend on
        ``effects``.
    scale : str
        As given.
    n_runs : int
        The runs that gave an interval.
    notes : list of str
        The schedule that was played, and any caveat.
    """

    minimum_detectable_effect: float
    scale: str
    n_runs: int
    notes: list[str]
    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """``power``, ``coverage``, ``bias`` and ``rmse``, indexed by effect. Power at no effect counts false alarms."""
        frame = self._frame.copy()
        frame.attrs["notes"] = list(self.notes)
        return frame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw power against the effect, with its Monte Carlo error, and return the axes."""
        ax, power = plot.axes(ax), self._frame["power"].sort_index()
        margin = 1.96 * np.sqrt(power * (1 - power) / self.n_runs)
        low, high = (100 * (power + side * margin).clip(0, 1) for side in (-1, 1))
        ax.fill_between(power.index, low, high, color=plot.COLORS[0], alpha=0.2, linewidth=0)
        ax.plot(power.index, 100 * power, color=plot.COLORS[0], marker="o")
        ax.axhline(100 * _POWER, color="#999999", linewidth=0.8)
        if np.isfinite(smallest := self.minimum_detectable_effect):
            ax.axvline(smallest, color=plot.COLORS[1], linestyle="--", label=f"Detectable: {_rounded(smallest):,g}")
            ax.legend(frameon=False, loc="lower right")
        ax.set(xlabel=_UNITS[self.scale], ylabel="Runs that detect it (%)", ylim=(0, 102))
        plot.plain_numbers(ax.xaxis)
        return ax

    @property
    def _headline(self) -> str:
        size = f"{_rounded(self.minimum_detectable_effect):,g}{'%' * (self.scale == 'percent')}"
        noun = {"ratio": "a ratio", "total": "a total"}.get(self.scale, "an effect")
        return f"Of {self.n_runs:,} random rollouts, 80% detect {noun} of {size}."

    def __repr__(self) -> str:
        return "\n".join([self._headline, self._frame.to_string(float_format="{:.3g}".format), *self.notes])

    def _repr_html_(self) -> str:
        table, notes = self._frame.to_html(border=0, float_format="{:.3g}".format), "<br>".join(map(escape, self.notes))
        return f"<div><p><strong>{self._headline}</strong></p>{table}<p><small>{notes}</small></p></div>"


@dataclass(frozen=True)
class _Run:
    found: Floats
    """The estimate and the ends of its interval; NaN if the run gave none."""
    is_shiftable: bool = True
    failure: str | None = None
    is_jackknife: bool = False


@dataclass(frozen=True)
class _Player:
    rollouts: Rollouts
    scale: str

    def play(self, effect: float, run_seeds: Ints) -> list[_Run]:
        with repeating():
            return [self._one(effect, seed) for seed in run_seeds]

    def _one(self, effect: float, seed: int) -> _Run:
        frame, treated = self.rollouts.deal(seed)
        estimator = _seeded(self.rollouts.estimator, seed)
        try:
            fitted = estimator.fit(frame, self._outcome(effect, treated, estimator, frame))
            steps = unwrap(fitted)
            effects = effects_of(fitted, self._rule(steps))
        except (NotIdentifiedError, ConvergenceError) as error:
            return _Run(np.full(3, np.nan), failure=str(error))
        if (spread := records_of(effects)[1]) is None:
            raise InputError("power_analysis needs intervals, and this estimator gives none. Set its inference.")
        is_shiftable = isinstance(steps.fit, ImputedPanel) and not (steps.before or steps.is_tuned)
        found = effects.to_frame(_LEVEL)[["estimate", "conf_low", "conf_high"]].to_numpy()[0]
        return _Run(found, is_shiftable, is_jackknife="jackknife" in spread.method)

    def _rule(self, steps: FittedSteps) -> Overall:
        if not isinstance(rule := steps.final_rule, Overall):
            raise InputError("power_analysis needs one number: end the pipeline in ATTAggregator, or in no aggregator.")
        return replace(rule, scale=self.scale)

    def _outcome(self, effect: float, treated: Bools, estimator: BaseEstimator, frame: Data) -> Floats:
        y = self.rollouts.y
        if effect == _NO_EFFECT[self.scale]:
            return y
        if self.scale in ("ratio", "percent"):
            return np.where(treated, y * _as_ratio(effect, self.scale), y)
        if self.scale == "total":
            steps = unwrap(clone(estimator).fit(frame, y))
            effect /= steps.aggregate(self._rule(steps)).stage.gram.matrix[0]
        return y + effect * treated


def _seeded(estimator: BaseEstimator, seed: int) -> BaseEstimator:
    """A clone in which every unset ``random_state`` is ``seed``."""
    unset = [name for name, value in estimator.get_params().items() if name.endswith("random_state") and value is None]
    return clone(estimator).set_params(**dict.fromkeys(unset, int(seed)))


def _as_ratio(values: Floats | float, scale: str) -> Floats:
    return np.asarray(1 + values / 100 if scale == "percent" else values)


def _shifted(found: Floats, effect: float, scale: str) -> Floats:
    """Add ``effect`` to the results of runs without one. This is exact because Y(0) uses no treated outcome."""
    if scale == "percent":
        return 100 * (_as_ratio(found, scale) * _as_ratio(effect, scale) - 1)
    return found * effect if scale == "ratio" else found + effect


def _smallest_detected(lower_ends: Floats, scale: str) -> float:
    """The smallest effect at which a share ``_POWER`` of the intervals lie above the null value."""
    end = float(np.quantile(lower_ends, 1 - _POWER, method="lower"))
    if scale in ("difference", "total"):
        return max(-end, 0.0)
    ratio = max(1 / float(_as_ratio(end, scale)), 1.0) if _as_ratio(end, scale) > 0 else np.inf
    return ratio if scale == "ratio" else 100 * (ratio - 1)


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _read_effects(effects: Sequence[float] | float, scale: str) -> list[float]:
    values, least = as_list(effects), {"ratio": 0, "percent": -100}.get(scale, -np.inf)
    are_numbers = all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values)
    if not values or not are_numbers or not all(least < value < np.inf for value in values):
        above = "" if np.isinf(least) else f" above {least}"
        raise InputError(f"effects must be one or more finite numbers{above}, on the scale {scale!r}; got {effects!r}.")
    return list(dict.fromkeys(map(float, values)))


def _summarise(found: Floats, effect: float, null: float) -> dict[str, float]:
    estimate, low, high = found[np.isfinite(found).all(axis=1)].T
    return {
        "power": float(np.mean((low > null) | (high < null))),
        "coverage": float(np.mean((low <= effect) & (effect <= high))),
        "bias": float(np.mean(estimate - effect)),
        "rmse": float(np.sqrt(np.mean((estimate - effect) ** 2))),
    }


@warns_once()
def power_analysis(
    estimator: BaseEstimator,
    X: Data,
    y: Vector,
    *,
    schedule: Mapping[Hashable, int] | None = None,
    effects: Sequence[float] | float | None = None,
    scale: str = "difference",
    n_runs: int = 200,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: int = 1,
) -> PowerAnalysis:
    """Play random rollouts on untreated history, add known effects, and see how often the estimator finds them.

    Each run deals the schedule's starts to units at random, and fits a clone of ``estimator``. An effect is detected
    if the 95% interval excludes no effect. With an effect of 0 this is an A/A test of the model and its inference.
    An imputer is fitted once in each run, whatever the number of effects.

    Parameters
    ----------
    estimator : regressor, pipeline, wrapper or estimator
        It names the unit and the time. It need not name a cohort or a treatment, and ``X`` need not have one. If it
        has clusters that hold whole units, whole clusters adopt.
    X, y
        The history. Rows from a real adoption on are left out.
    schedule : mapping, optional
        From a start period inside the history to a number of units. Default: that of the real rollout or, without
        one, half of the units half-way through.
    effects : list of float, optional
        The effects to add to the treated rows. Default: seven, from no effect to past the detectable one.
    scale : {"difference", "percent", "ratio", "total"}, default="difference"
        That of ``effects`` and of the results. Percentages and ratios multiply the outcome, and the others add to it.
    n_runs : int, default=200
        Random rollouts. With 200, a share near 80% has a standard error of 3 points.
    random_state : int, RandomState or None
        A seed gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        Processes for the runs.
    verbose : int, default=1
        Show a progress bar.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> from skdid.diagnostics import power_analysis
    >>> history = make_panel(cohorts=[0], random_state=0)[["unit", "time", "y"]]
    >>> model = DiDRegressor(unit="unit", time="time")
    >>> result = power_analysis(model, history, "y", schedule={6: 50}, effects=[1], n_runs=20, verbose=0)
    >>> float(result.to_frame().loc[1, "power"])
    1.0
    """
    check_choice("scale", scale, _NO_EFFECT)
    check_count("n_runs", n_runs, 2)
    sizes, null = None if effects is None else _read_effects(effects, scale), _NO_EFFECT[scale]
    has_errors = any(isinstance(part, Reporter) for part in parts_of(estimator).values())
    rollouts = Rollouts.plan(estimator if has_errors else ClusterRobust(estimator, method="auto"), X, y, schedule)
    check_refits(n_runs, len(rollouts.y), n_jobs)
    player, run_seeds = _Player(rollouts, scale), seeds(random_state, n_runs)

    def play(effect: float) -> list[_Run]:
        return in_batches(partial(player.play, effect), run_seeds, n_jobs, verbose, f"Rollouts, effect {effect:g}")

    runs, notes = play(null), list(rollouts.notes)
    found = np.array([run.found for run in runs])
    found = found[_report_lost(runs, np.isfinite(found).all(axis=1), notes)]
    smallest = _smallest_detected(found[:, 1], scale)
    if sizes is None:
        step = _rounded((smallest - null) / 4, 1) if null < smallest < np.inf else 1.0
        sizes = [_rounded(null + multiple * step, 12) for multiple in range(7)]
    is_shiftable = all(run.is_shiftable for run in runs)
    rows = {}
    for size in sizes:
        readings = (
            _shifted(found, size, scale) if is_shiftable or size == null else np.array([r.found for r in play(size)])
        )
        rows[size] = _summarise(readings, size, null)
    _report_false_alarms(
        _summarise(found, null, null)["power"], len(found), any(run.is_jackknife for run in runs), notes
    )
    return PowerAnalysis(smallest, scale, len(found), notes, pd.DataFrame(rows).T.rename_axis("effect"))


def _report_lost(runs: Sequence[_Run], kept: Bools, notes: list[str]) -> Bools:
    if kept.all():
        return kept
    failure = next((run.failure for run in runs if run.failure is not None), "It had no standard error.")
    note = f"{counted(np.count_nonzero(~kept), 'run')} of {len(runs):,} gave no interval. The first: {failure}"
    if np.count_nonzero(kept) < 2:
        raise NotIdentifiedError(note)
    warn(note, InferenceWarning, topic="lost runs")
    notes.append(note)
    return kept


def _report_false_alarms(rate: float, n_runs: int, is_jackknife: bool, notes: list[str]) -> None:
    if rate > 1 - _LEVEL + 2.6 * np.sqrt(_LEVEL * (1 - _LEVEL) / n_runs) and n_runs >= 50:
        jackknife = "" if is_jackknife else ", or inference='jackknife' (in ClusterRobust, method='jackknife')"
        notes.append(
            f"With no effect, {rate:.0%} of the runs found one, where 5% should. The intervals are too narrow on these "
            f"data, so the power is overstated too. Try another model of Y(0){jackknife}."
        )
        warn(notes[-1], InferenceWarning, topic="false alarms")
