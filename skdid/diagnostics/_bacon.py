"""The decomposition of Goodman-Bacon (2021)."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._effects import plot
from skdid._effects.plot import Axes
from skdid._limits import MAX_BACON_COHORTS
from skdid._linear.columns import sum_by
from skdid._messages import listing
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Vector
from skdid._types import Column, Floats
from skdid.base._status import RowStatus, kinds
from skdid.exceptions import InputError, NotIdentifiedError, TooLargeError

_KINDS = ("treated_vs_untreated", "earlier_vs_later", "later_vs_earlier", "later_vs_always")


@dataclass(frozen=True, repr=False)
class BaconDecomposition:
    """What :func:`bacon_decomposition` returns.

    Attributes
    ----------
    estimate : float
        The TWFE coefficient: the weighted mean of the comparisons.
    """

    estimate: float
    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Each comparison's ``treated`` and ``control`` cohorts, ``type``, ``estimate`` and ``weight``."""
        return self._frame.copy()

    def summary(self) -> pd.DataFrame:
        """The mean estimate and the total weight of each type of comparison."""
        frame = self._frame.assign(estimate=self._frame["estimate"] * self._frame["weight"])
        totals = frame.groupby("type")[["estimate", "weight"]].sum()
        return totals.assign(estimate=totals["estimate"] / totals["weight"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each comparison's estimate against its weight, and return the axes."""
        ax = plot.axes(ax)
        ax.axhline(self.estimate, color="black", linewidth=0.8, linestyle="--", label="TWFE")
        for kind, color, marker in zip(_KINDS, plot.COLORS, plot.MARKERS, strict=False):
            if len(of_kind := self._frame[self._frame["type"] == kind]):
                ax.scatter(
                    of_kind["weight"],
                    of_kind["estimate"],
                    color=color,
                    marker=marker,
                    label=kind.replace("_", " ").capitalize(),
                )
        ax.set(xlabel="Weight", ylabel="Two-by-two estimate")
        ax.legend(frameon=False)
        return ax

    def __repr__(self) -> str:
        return f"TWFE estimate {self.estimate:.4g}, from {len(self._frame)} comparisons\n{self.summary().to_string()}"


def _cohort_means(panel: Panel) -> tuple[Floats, Floats, Floats]:
    """Each cohort's size, its mean outcome by period, and the positions of the observed periods."""
    rows, seen = panel.present, panel.period.seen(panel.present)
    unit, period, weight_sum = panel.unit.codes[rows], panel.period.keep(seen).codes[rows], panel.weights_on(rows)[rows]
    cells, inverse = np.unique(unit * seen.sum() + period, return_inverse=True)
    cell_weight, owner = np.bincount(inverse, weight_sum), cells // seen.sum()
    uneven = ~np.isclose(cell_weight * seen.sum(), np.bincount(owner, cell_weight)[owner], rtol=1e-9, atol=0)
    if uneven.any():
        raise InputError(
            "The decomposition needs a balanced panel, with the same weight for a unit in every period. These units "
            f"differ: {listing(panel.unit.labels[np.unique(owner[uneven])])}. Drop them, or use twfe_weights."
        )
    shape, keys = (panel.cohort.size, int(seen.sum())), panel.cohort.codes[rows] * seen.sum() + period
    totals, sizes = (
        sum_by(keys, x, shape[0] * shape[1]).reshape(shape) for x in (weight_sum * panel.y[rows], weight_sum)
    )
    return sizes[:, 0], totals / np.where(sizes > 0, sizes, 1), panel.period.positions[seen]


def bacon_decomposition(
    X: Data,
    y: Vector,
    *,
    unit: Column = None,
    time: Column = None,
    cohort: Column = None,
    treatment: Column = None,
    never_treated: object = None,
    weights: Column = None,
) -> BaconDecomposition:
    """Split the static TWFE coefficient into all its comparisons of two cohorts before and after one adopts.

    A comparison's weight is proportional to the two cohorts' sizes and the numbers of periods before and after. Those
    with an earlier cohort as the control subtract its changing effect, and are the source of TWFE's bias. It needs a
    balanced panel and a treatment that stays on, and takes no covariates.

    Parameters
    ----------
    X, y
        The rows and the outcome.
    unit, time, cohort, treatment, never_treated, weights
        The column roles. Weights must be constant within units.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.diagnostics import bacon_decomposition
    >>> df = make_panel(random_state=0)
    >>> bacon_decomposition(df, df["y"], unit="unit", time="time", cohort="cohort").summary().index.tolist()
    ['earlier_vs_later', 'later_vs_earlier', 'treated_vs_untreated']
    """
    panel = read_panel(X, y, Roles(unit, time, cohort, treatment, weights, None, never_treated))
    panel.require_absorbing("bacon_decomposition")
    kind = kinds(panel.present, ~panel.treated, panel.treated)
    RowStatus(panel, kind, panel.missing).report()
    sizes, means, periods = _cohort_means(panel)
    if (count := np.count_nonzero(sizes)) > MAX_BACON_COHORTS:
        raise TooLargeError(
            f"{count:,} cohorts make {count * (count - 1):,} comparisons; the limit is {MAX_BACON_COHORTS:,} "
            "cohorts. Use coarser periods, or twfe_weights."
        )
    starts, labels, records = np.append(panel.cohort.positions, np.inf), [*panel.cohort.labels, "never"], []
    for treated, control in itertools.permutations(np.flatnonzero(sizes), 2):
        later = starts[control] > starts[treated]
        window = periods < starts[control] if later else periods >= starts[control]
        before, after = window & (periods < starts[treated]), window & (periods >= starts[treated])
        if before.any() and after.any():
            gap = means[treated] - means[control]
            name = _KINDS[int(np.isfinite(starts[control])) if later else 2 + int(window.all())]
            weight = sizes[treated] * sizes[control] * before.sum() * after.sum()
            records.append((labels[treated], labels[control], name, gap[after].mean() - gap[before].mean(), weight))
    if not records:
        raise NotIdentifiedError("No two cohorts adopt at different dates within the sample, so TWFE has no estimate.")
    frame = pd.DataFrame(records, columns=["treated", "control", "type", "estimate", "weight"])
    frame["weight"] /= frame["weight"].sum()
    return BaconDecomposition(float(frame["estimate"] @ frame["weight"]), frame)
