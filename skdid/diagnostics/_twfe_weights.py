"""The weights that two-way fixed effects puts on each cohort and period (Gardner 2021, equation 3)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._effects import plot
from skdid._effects.plot import Axes
from skdid._imputers.linear.specification import read_design
from skdid._linear.least_squares import least_squares
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Vector
from skdid._types import Column, Columns, FixedEffects
from skdid.base._status import RowStatus, kinds
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True, repr=False)
class TWFEWeights:
    """What :func:`twfe_weights` returns.

    Attributes
    ----------
    estimate : float
        The TWFE coefficient.
    """

    estimate: float
    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """By cohort and period: the TWFE ``weight``, the cell's ``share`` in the ATT, and ``n_obs``."""
        return self._frame.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each cohort's weights over the periods, and return the axes."""
        ax, table = plot.axes(ax), self._frame["weight"]
        periods = table.index.levels[1]
        ax.axhline(0, color="black", linewidth=0.8)
        for position, (_, of_cohort) in enumerate(table.groupby(level=0, sort=False)):
            style = plot.style(position)
            ax.plot(periods.get_indexer(of_cohort.index.get_level_values(1)), of_cohort.to_numpy(), **style)
        plot.label_ticks(ax.xaxis, periods)
        ax.set(xlabel="Period", ylabel="Weight in the TWFE estimate")
        if len(lines := ax.lines[-table.index.get_level_values(0).nunique() :]) <= 16:
            plot.legend(ax, lines, [plot.label(cohort) for cohort in table.index.unique(0)], title="Cohort")
        return ax

    def __repr__(self) -> str:
        negative = self._frame["weight"][self._frame["weight"] < -1e-12]
        return (
            f"TWFE estimate {self.estimate:.4g}: {len(negative)} of {len(self._frame)} treated cells have negative "
            f"weights, which sum to {negative.sum():.3f}.\n{self._frame.to_string(max_rows=40)}"
        )


def twfe_weights(
    X: Data,
    y: Vector,
    *,
    unit: Column = None,
    time: Column = None,
    cohort: Column = None,
    treatment: Column = None,
    never_treated: object = None,
    weights: Column = None,
    covariates: Columns = None,
    fixed_effects: FixedEffects = None,
) -> TWFEWeights:
    r"""The weight of each treated cohort and period in the static TWFE coefficient.

    With :math:`\tilde D` the treatment net of the fixed effects and covariates, a cell's weight is its share of
    :math:`\sum w \tilde D D`. The weights sum to one, and some may be negative.

    Parameters
    ----------
    X, y
        The rows and the outcome.
    unit, time, cohort, treatment, never_treated, weights, covariates, fixed_effects
        As in :class:`~skdid.estimators.TWFE`.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.diagnostics import twfe_weights
    >>> df = make_panel(random_state=0)
    >>> cells = twfe_weights(df, df["y"], unit="unit", time="time", cohort="cohort").to_frame()
    >>> round(float(cells["weight"].sum()), 10)
    1.0
    """
    panel = read_panel(X, y, Roles(unit, time, cohort, treatment, weights, None, never_treated))
    design, missing = read_design(panel, covariates, fixed_effects)
    usable, grid = panel.present & ~missing, panel.grid
    sample = RowStatus(panel, kinds(usable, ~panel.treated, panel.treated), missing)
    sample.report()
    sample.require_treated()
    weight_sum, indicator = panel.weights_on(usable), panel.treated.astype(float)
    net = weight_sum * (indicator - least_squares(design, weight_sum, design.widest).solve(indicator)[1])
    if net @ indicator < 1e-10 * (weight_sum @ indicator):
        raise NotIdentifiedError(
            "Treatment is collinear with the fixed effects and covariates, so TWFE has no estimate."
        )
    weight, share, count = (np.bincount(grid.codes, x * indicator, len(grid.cohort)) for x in (net, weight_sum, usable))
    cells = np.flatnonzero(count)[np.lexsort((grid.period[count > 0], grid.cohort[count > 0]))]
    index = pd.MultiIndex(
        [panel.cohort.labels, panel.period.labels], [grid.cohort[cells], grid.period[cells]], names=["cohort", "period"]
    )
    columns = {
        "weight": weight[cells] / weight.sum(),
        "share": share[cells] / share.sum(),
        "n_obs": count[cells].astype(int),
    }
    return TWFEWeights(float(net @ panel.y / weight.sum()), pd.DataFrame(columns, index=index))
