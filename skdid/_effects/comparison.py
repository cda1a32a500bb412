"""The effects of several estimators, side by side."""

from html import escape

import numpy as np
import pandas as pd

from skdid._effects import plot
from skdid._effects.drawing import MANY_TERMS, quantity, since
from skdid._effects.effects import Effects, estimates_of
from skdid._effects.plot import Axes
from skdid._effects.records import IN_SAMPLE
from skdid._messages import check_choice, listing
from skdid.exceptions import InputError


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
            frames[name], leads = effects.to_frame(level, simultaneous), estimates_of(effects).leads
            frames[name] = frames[name].assign(lead=leads) if leads else frames[name]
        return pd.concat(frames, names=["estimator"])

    def plot(self, ax: Axes | None = None, *, layout: str = "overlay", level: float = 0.95) -> Axes:
        """Draw the estimators together, or with ``layout="panels"`` one each; return the axes, or an array of them."""
        check_choice("layout", layout, ("overlay", "panels"))
        return self._overlay(plot.axes(ax, (9, 4.8)), level) if layout == "overlay" else self._panels(ax, level)

    def _overlay(self, ax: Axes, level: float) -> Axes:
        frame = self.to_frame(level)
        terms, dynamic = frame.index.droplevel("estimator").unique().sort_values(), "lead" in frame
        spacing = 0.75 / len(self.effects) * (np.diff(terms).min() if dynamic and len(terms) > 1 else 1)
        handles, names, first = [], [], estimates_of(next(iter(self.effects.values())))
        ax.axhline(np.ravel(first.null)[0], color="black", linewidth=0.8)
        for position, name in enumerate(self.effects):
            terms_of_one, style = frame.loc[name], plot.style(position)
            positions = terms_of_one.index.to_numpy(float) if dynamic else terms.get_indexer(terms_of_one.index)
            note = " (in-sample leads)" if dynamic and (terms_of_one["lead"] == IN_SAMPLE).any() else ""
            shift = (position - (len(self.effects) - 1) / 2) * spacing
            if dynamic and len(terms_of_one) >= MANY_TERMS:
                plot.line_with_band(
                    ax, positions, terms_of_one, np.zeros(len(terms_of_one), dtype=bool), style["color"], None
                )
            else:
                plot.whiskers(ax, positions + shift, terms_of_one, False, None, markersize=4, **style)
            handles.append(ax.lines[-1])
            names.append(plot.label(name) + note)
        if dynamic:
            plot.event_axis(ax, terms.to_numpy(), since(first.names))
        else:
            plot.label_ticks(ax.xaxis, terms)
        ax.set_ylabel(f"{quantity(first)}\nwith {level * 100:g}% interval")
        plot.plain_numbers(ax.yaxis)
        plot.legend(ax, handles, names, fontsize="small", ncols=2)
        return ax

    def _panels(self, axes: Axes | None, level: float) -> Axes:
        count = len(self.effects)
        if axes is None:
            shape = -(-count // 2), min(count, 2)
            figure = plot.pyplot().figure(figsize=(4.8 * shape[1], 3 * shape[0]), layout="constrained")
            axes = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
        if np.size(axes) < count:
            raise InputError(f"layout='panels' needs an array of {count} axes; got {np.size(axes)}.")
        for ax, (name, effects) in zip(np.ravel(axes), self.effects.items(), strict=False):
            effects.plot(ax, level=level).set_title(plot.label(name), fontsize="medium")
            if not ax.get_xticklabels():
                ax.set_xlabel("")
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
