"""The overall effect."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._aggregators.absent import short_horizon
from skdid._aggregators.balance import Balanceable, no_balanced_unit
from skdid._effects.records import Estimates
from skdid._messages import check_count, counted
from skdid._panel.factor import Factor
from skdid._types import Floats
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Rule
from skdid.base._status import TREATED
from skdid.exceptions import InputError, NotIdentifiedError

_TERMS = pd.Index(["ATT"], name="term")


class ATTAggregator(BaseAggregator):
    r"""The average effect on the treated, :math:`\sum w (y - \hat Y(0)) / \sum w` over treated rows.

    Parameters
    ----------
    horizon : int, optional
        Keep the first ``horizon`` observed periods from adoption: Gardner's P-period average.
    balanced : bool, default=False
        Keep only units seen throughout the horizon.
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        ``"ratio"`` gives mean ``y`` over mean Y(0), and ``"percent"`` the lift, which is 100 times (that ratio - 1).
        ``"total"`` gives the weighted sum of the rows' effects.

    Attributes
    ----------
    effects_ : Effects
        One term, ``"ATT"``, without a standard error: an aggregator cannot see the first stage's uncertainty.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdid import ATTAggregator, FixedEffectImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(effect=2.0, noise=0.0, random_state=0)
    >>> imputer = FixedEffectImputer(unit="unit", time="time", cohort="cohort")
    >>> pipe = make_pipeline(imputer, ATTAggregator(horizon=3)).fit(df, df["y"])
    >>> round(float(pipe[-1].effects_.to_frame().loc["ATT", "estimate"]), 6)
    2.0
    """

    def __init__(self, *, horizon: int | None = None, balanced: bool = False, scale: str = "difference") -> None:
        self.horizon = horizon
        self.balanced = balanced
        self.scale = scale

    def __skdid_rule__(self) -> Rule:
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1)
        elif self.balanced:
            raise InputError("balanced=True needs a horizon to balance over.")
        return Overall(aggregator=self, scale=self.scale, horizon=self.horizon, balanced=bool(self.balanced))


@dataclass(frozen=True, kw_only=True)
class Overall(Balanceable):
    horizon: int | None

    kind = "att"

    def window(self, rows: RowEffects) -> tuple[Floats, float, float, float]:
        assert self.horizon is not None
        return rows.cells.lag, 0, self.horizon - 1, 1

    def assign(self, rows: RowEffects) -> Factor:
        cells, chosen = rows.cells, rows.cells.kind == TREATED
        if self.horizon is None:
            return rows.group(np.zeros(len(chosen)), chosen)
        return self.in_kept_units(rows.group(np.zeros(len(chosen)), chosen & (cells.lag < self.horizon)))

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return _TERMS.copy()

    def nothing_left(self) -> NotIdentifiedError:
        return no_balanced_unit(0, self.horizon - 1) if self.balanced and self.horizon else super().nothing_left()

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        if self.horizon is None:
            return estimates
        units = ", in units seen throughout" if self.balanced else ""
        notes = f"Averages the first {counted(self.horizon, 'period')}{units}.", *short_horizon(self.horizon, cells)
        return replace(estimates, notes=estimates.notes + notes)
