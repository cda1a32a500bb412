"""Figures of what an imputer has learned: factors, loadings, weights, and the errors of candidates."""

import numpy as np
import pandas as pd

from skdid._effects import plot
from skdid._effects.plot import Axes
from skdid._messages import check_count, counted
from skdid._types import Bools
from skdid.exceptions import InputError

_MAX_MARKED, _MAX_NAMED = 60, 12


def _require_factors(table: pd.DataFrame) -> None:
    if not table.shape[1]:
        raise InputError("This fit has no factor to draw: it is the two-way model. Use more factors or less penalty.")


def _over_periods(ax: Axes, table: pd.DataFrame, names: list[str]) -> None:
    for position, name in enumerate(names):
        style = plot.style(position) | {"linestyle": ("-", "--", "-.", ":")[position % 4]}
        size = 4 if len(table) <= _MAX_MARKED else 0
        ax.plot(table.iloc[:, position].to_numpy(), label=name, markersize=size, linewidth=1.2, **style)
    plot.label_ticks(ax.xaxis, table.index, 8)
    ax.set_xlabel(plot.label(table.index.name).capitalize())


def factors(paths: pd.DataFrame, loadings: pd.DataFrame, most: int, ax: Axes | None) -> Axes:
    _require_factors(paths)
    shown, strength = paths.iloc[:, : check_count("n_factors", most, 1)], (loadings**2).sum()
    ax = plot.axes(ax)
    ax.axhline(0, color="black", linewidth=0.8)
    _over_periods(ax, shown, [f"Factor {name} ({strength[name] / strength.sum():.0%})" for name in shown])
    ax.set_ylabel("Factor, in standard deviations")
    ax.legend(frameon=False, title="Share of the factors' variance")
    return ax


def loadings(table: pd.DataFrame, adopts: Bools, chosen: tuple[int, int], ax: Axes | None) -> Axes:
    _require_factors(table)
    is_single = table.shape[1] == 1 and tuple(chosen) == (1, 2)
    if not is_single and (len(chosen) != 2 or not all(name in table.columns for name in chosen)):
        raise InputError(f"factors must be two numbers from 1 to {table.shape[1]}; got {chosen!r}.")
    ax = plot.axes(ax, (7, 2.6) if is_single else (6, 5))
    across, up = table[chosen[0]].to_numpy(), 1.0 * adopts if is_single else table[chosen[1]].to_numpy()
    size, names = 28 if len(table) <= 300 else 6, ("Never treated", "Adopters")
    ax.scatter(across[~adopts], up[~adopts], size, facecolors="none", edgecolors="#777777", label=names[0])
    ax.scatter(across[adopts], up[adopts], size, color=plot.COLORS[1], marker="s", label=names[1])
    ax.set_xlabel(f"Loading on factor {chosen[0]}")
    if is_single:
        ax.set_yticks([0, 1], names)
        ax.set_ylim(-0.6, 1.6)
        return ax
    for position in np.flatnonzero(adopts) if adopts.sum() <= _MAX_NAMED else ():
        name, point = plot.label(table.index[position]), (across[position], up[position])
        ax.annotate(name, point, xytext=(4, 4), textcoords="offset points", fontsize="small")
    ax.set_ylabel(f"Loading on factor {chosen[1]}")
    ax.legend(frameon=False)
    return ax


def _cohort_names(table: pd.DataFrame) -> list[str]:
    if not table.shape[1]:
        raise InputError("This fit has no cohort, and so no weights to draw.")
    return [f"Cohort {plot.label(name)}" for name in table.columns]


def unit_weights(table: pd.DataFrame, most: int, ax: Axes | None) -> Axes:
    names = _cohort_names(table)
    order = np.argsort(-table.mean(axis=1).to_numpy(), kind="stable")[: check_count("n_units", most, 1)]
    shown, positions = table.iloc[order], np.arange(len(order))
    ax = plot.axes(ax, (7, min(9, 1.4 + 0.22 * len(shown))))
    ax.hlines(positions, 0, shown.max(axis=1), color="#d4d4d4", linewidth=1, zorder=0)
    for position, name in enumerate(names):
        label = name if len(names) <= _MAX_NAMED else None
        ax.plot(shown.iloc[:, position].to_numpy(), positions, linestyle="none", label=label, **plot.style(position))
    ax.axvline(1 / len(table), color="#777777", linestyle=":", label="Equal weights")
    plot.label_ticks(ax.yaxis, shown.index, 40)
    rest = f" (the largest of {counted(len(table), 'donor')})" if len(shown) < len(table) else ""
    ax.set(xlabel=f"Unit weight{rest}", ylim=(len(shown) - 0.5, -0.5))
    ax.legend(frameon=False, loc="lower right")
    return ax


def time_weights(table: pd.DataFrame, ax: Axes | None) -> Axes:
    names, ax = _cohort_names(table), plot.axes(ax)
    _over_periods(ax, table, names)
    ax.set_ylabel("Time weight")
    if len(names) <= _MAX_NAMED:
        ax.legend(frameon=False)
    return ax


def candidates(noise: pd.Series, errors: pd.Series, weights: pd.Series, ax: Axes | None) -> Axes:
    if (errors := errors.dropna().sort_values(kind="stable")).empty:
        raise InputError("No untreated row could be held out, so the candidates have no errors to draw.")
    ax, names, noise = (
        plot.axes(ax, (7, 1.5 + 0.4 * len(errors))),
        list(map(plot.label, errors.index)),
        noise[errors.index],
    )
    ax.barh(names, noise, 0.6, color=plot.COLORS[0], label="Noise in pretend rollouts")
    bars = ax.barh(names, errors - noise, 0.6, noise, color=plot.COLORS[1], hatch="//", label="Bias in backtests")
    ax.bar_label(bars, [f"weight {weights[name]:.0%}" for name in errors.index], padding=4)
    ax.set(
        xlabel="Expected error in the overall effect", xlim=(0, 1.25 * errors.max() or 1), ylim=(len(names) - 0.5, -0.5)
    )
    if (errors > noise).any():
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
