"""Several estimators on the same data, side by side."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._effects import plot
from skdid._effects.effects import Effects
from skdid._effects.parts import IN_SAMPLE
from skdid._inference.robust import ClusterRobust
from skdid._inference.unwrap import require_model
from skdid._messages import check_choice, listing
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._regressor import DiDRegressor
from skdid._steps.named import as_aggregator
from skdid._types import Column, Columns
from skdid.estimators._callaway_santanna import CallawaySantAnna
from skdid.estimators._flex import FLEX
from skdid.estimators._roth_santanna import RothSantAnna
from skdid.estimators._stacked import StackedDiD
from skdid.estimators._sun_abraham import SunAbraham
from skdid.estimators._twfe import TWFE
from skdid.exceptions import InputError, NotIdentifiedError


class Comparison:
    """What :func:`compare` returns.

    Attributes
    ----------
    effects : dict of Effects
        By estimator name.
    failures : dict of str
        Why each of the other estimators could not run.
    """

    def __init__(self, effects: dict[str, Effects], failures: dict[str, str]) -> None:
        self.effects, self.failures = effects, failures

    def to_frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """All results, by ``estimator`` and term. In an event study, the column ``lead`` gives each lead's kind."""
        frames = {}
        for name, effects in self.effects.items():
            frames[name], leads = effects.to_frame(level, simultaneous), effects._estimates.leads
            frames[name] = frames[name].assign(lead=leads) if leads else frames[name]
        return pd.concat(frames, names=["estimator"])

    def plot(self, ax: Any = None, *, layout: str = "overlay", level: float = 0.95) -> Any:
        """Draw the estimators together, or with ``layout="panels"`` one each; return the axes, or an array of them."""
        check_choice("layout", layout, ("overlay", "panels"))
        return self._overlay(plot.axes(ax, (9, 4.8)), level) if layout == "overlay" else self._panels(ax, level)

    def _overlay(self, ax: Any, level: float) -> Any:
        frame = self.to_frame(level)
        terms, dynamic = frame.index.droplevel("estimator").unique().sort_values(), "lead" in frame
        spacing = 0.75 / len(self.effects) * (np.diff(terms).min() if dynamic and len(terms) > 1 else 1)
        ax.axhline(0, color="black", linewidth=0.8)
        for place, name in enumerate(self.effects):
            own, style = frame.loc[name], plot.style(place)
            places = own.index.to_numpy(float) if dynamic else terms.get_indexer(own.index)
            note = " (in-sample leads)" if dynamic and (own["lead"] == IN_SAMPLE).any() else ""
            shift = (place - (len(self.effects) - 1) / 2) * spacing
            plot.whiskers(ax, places + shift, own, label=plot.label(name) + note, markersize=4, **style)
        if dynamic:
            plot.event_axis(ax, terms.to_numpy())
        else:
            plot.label_ticks(ax.xaxis, terms)
        ax.set_ylabel(f"Effect and {level * 100:g}% interval")
        ax.legend(frameon=False, fontsize="small", ncols=2)
        return ax

    def _panels(self, axes: Any, level: float) -> Any:
        count = len(self.effects)
        if axes is None:
            shape = -(-count // 2), min(count, 2)
            figure = plot.pyplot().figure(figsize=(4.8 * shape[1], 2.7 * shape[0]), layout="constrained")
            axes = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
        if np.size(axes) < count:
            raise InputError(f"layout='panels' needs an array of {count} axes; got {np.size(axes)}.")
        for ax, (name, effects) in zip(np.ravel(axes), self.effects.items(), strict=False):
            effects.plot(ax, level=level).set_title(plot.label(name), fontsize="medium")
            if ax.get_legend() is not None:
                ax.legend(frameon=False, fontsize="x-small")
        for ax in np.ravel(axes)[count:]:
            ax.set_visible(False)
        return axes

    def _table(self) -> tuple[pd.DataFrame, list[str]]:
        frame = self.to_frame()
        cells = frame["estimate"].map("{:.4g}".format)
        if "std_error" in frame:
            cells += frame["std_error"].map(" ({:.3g})".format)
        table = cells.unstack("estimator").reindex(columns=list(self.effects)).fillna("")
        notes = ["Standard errors are in parentheses."]
        if "lead" in frame and (names := list(frame.index[frame["lead"] == IN_SAMPLE].unique("estimator"))):
            notes.append(f"Leads are in-sample for {listing(names, 8)}, and out-of-sample for the others.")
        notes += [f"{name} could not run: {reason}" for name, reason in self.failures.items()]
        return table.T if len(table) == 1 else table, notes

    def __repr__(self) -> str:
        table, notes = self._table()
        return "\n".join([table.to_string(max_rows=60), *notes])

    def _repr_html_(self) -> str:
        table, notes = self._table()
        return (
            f"<div>{table.to_html(border=0, max_rows=60)}<p><small>{'<br>'.join(map(escape, notes))}</small></p></div>"
        )


def _default_estimators() -> dict[str, Any]:
    return {
        "TWFE": TWFE(),
        "Two-stage": DiDRegressor(),
        "Imputation (BJS)": DiDRegressor(inference="bjs"),
        "FLEX": FLEX(),
        "Callaway-Sant'Anna": CallawaySantAnna(),
        "Sun-Abraham": SunAbraham(),
        "Stacked": StackedDiD(),
        "Roth-Sant'Anna": RothSantAnna(),
    }


def _configure(estimator: Any, settings: dict[str, Any]) -> Any:
    """A clone in which ``settings`` fill the parameters that are unset."""
    estimator = clone(estimator if hasattr(estimator, "aggregate") else ClusterRobust(estimator))
    prefix, model = require_model(estimator)
    has_timing = model.cohort is not None or model.treatment is not None
    for name, value in settings.items():
        owner, path = (estimator, name) if name == "cluster" and hasattr(estimator, name) else (model, prefix + name)
        if value is None or (has_timing and name in ("cohort", "treatment", "never_treated")):
            continue
        if not hasattr(owner, name):
            raise InputError(f"{type(model).__name__} does not take {name}.")
        if getattr(owner, name) is None:
            estimator.set_params(**{path: value})
    return estimator


def compare(
    X: Any,
    y: Any,
    *,
    unit: Column = None,
    time: Column = None,
    cohort: Column = None,
    treatment: Column = None,
    never_treated: Any = None,
    weights: Column = None,
    cluster: Column = None,
    covariates: Columns = None,
    estimators: Mapping[str, Any] | None = None,
    by: Any = "dynamic",
) -> Comparison:
    """Run several estimators on the same data. One that cannot run is listed with its reason.

    Parameters
    ----------
    X, y
        The rows and the outcome.
    unit, time, cohort, treatment, never_treated, weights, cluster, covariates
        As in :class:`~skdid.DiDRegressor`. They fill those parameters of each estimator that are unset.
    estimators : dict, optional
        Estimators or pipelines by name. Default: TWFE, two-stage, imputation with BJS errors, FLEX,
        Callaway-Sant'Anna, Sun-Abraham, stacked and Roth-Sant'Anna, each with its defaults.
    by : str or aggregator, default="dynamic"
        The aggregation to compare.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.estimators import compare
    >>> df = make_panel(random_state=0)
    >>> len(compare(df, df["y"], unit="unit", time="time", cohort="cohort", by="att").to_frame())
    8
    """
    aggregator, roles = as_aggregator(by), Roles(unit, time, cohort, treatment, weights, cluster, never_treated)
    if estimators is not None and not (isinstance(estimators, Mapping) and estimators):
        raise InputError("estimators must map names to estimators, as in {'TWFE': TWFE(), 'Mine': pipeline}.")
    if estimators is None or unit is not None:
        # Input that no estimator could read is an error, not eight failures.
        read_panel(X, y, roles).select(covariates)
    settings = {**roles.columns(), "never_treated": never_treated, "covariates": covariates}
    effects, failures = {}, {}
    for name, estimator in (_default_estimators() if estimators is None else estimators).items():
        try:
            effects[name] = _configure(estimator, settings).fit(X, y).aggregate(aggregator)
        except ValueError as error:
            failures[name] = str(error)
    if not effects:
        raise NotIdentifiedError(" ".join(["No estimator could run.", *(f"{k}: {v}" for k, v in failures.items())]))
    return Comparison(effects, failures)
