"""Periods on a number line, so that event time is a subtraction."""

import numpy as np
import pandas as pd

from skdid._panel.factor import plain
from skdid._panel.time.scales import Numbers, learn_scale
from skdid._types import Floats
from skdid.exceptions import TooLargeError

MAX_PERIODS = 100_000


class Calendar:
    """The observed periods, in order, and the scale that places any other period among them."""

    def __init__(self, labels: pd.Index, what: str) -> None:
        if len(labels) > MAX_PERIODS:
            raise TooLargeError(
                f"{what} has {len(labels):,} distinct values; the limit is {MAX_PERIODS:,} periods. Round timestamps "
                "to the period at which treatment is assigned, for example with .dt.to_period('M')."
            )
        self.scale = learn_scale(labels, what)
        self.positions, first = np.unique(self.locate(labels, what), return_index=True)
        self.labels = labels[first]
        self.step = float(np.diff(self.positions).min()) if len(self.positions) > 1 else 1.0
        self.is_numeric = isinstance(self.scale, Numbers)

    def locate(self, labels: pd.Index, what: str) -> Floats:
        return self.scale.locate(plain(labels), what) if len(labels) else np.empty(0)

    def rank(self, positions: Floats) -> Floats:
        """The number of the first observed period at or after each position; steps continue past both ends."""
        first, last = self.positions[[0, -1]]
        inside = np.searchsorted(self.positions, np.clip(positions, first, last))
        return inside.astype(float) + np.ceil((positions - np.clip(positions, first, last)) / self.step)
