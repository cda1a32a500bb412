"""The weights of synthetic difference-in-differences: Arkhangelsky and others (2021)."""

from dataclasses import dataclass

import numpy as np

from skdid._imputers.synthetic.simplex import simplex_weights
from skdid._types import Bools, Floats


@dataclass(frozen=True)
class SyntheticControl:
    unit_weights: Floats
    time_weights: Floats
    before: Bools
    """The periods that the time weights are on."""
    path: Floats
    """The weighted donors' outcome in every period."""
    noise: float

    def impute(self, earlier: Floats) -> Floats:
        """Y(0) in every period, for units with these outcomes in the periods ``before``."""
        return self.path + ((earlier - self.path[self.before]) @ self.time_weights)[:, None]


@dataclass(frozen=True)
class Donors:
    y: Floats
    """Donors by periods, without gaps."""

    def two_way(self) -> Floats:
        return self.y.mean(axis=1)[:, None] + self.y.mean(axis=0) - self.y.mean()

    def match(
        self, path: Floats, n_units: int, before: Bools, after: Bools, noise: float | None = None
    ) -> SyntheticControl:
        """The control for ``n_units`` units whose mean outcomes in the periods ``before`` are ``path``."""
        earlier = self.y[:, before]
        if noise is None:
            changes = np.diff(earlier, axis=1)
            noise = float(changes.std(ddof=1)) if changes.size > 1 else 0.0
            noise *= noise > 1e-13 * np.abs(earlier).max()
        n_after = int(after.sum())
        unit_weights = simplex_weights(earlier.T, path, (n_units * max(n_after, 1)) ** 0.25 * noise)
        later = self.y[:, after].mean(axis=1) if n_after else earlier.mean(axis=1)
        time_weights = simplex_weights(earlier, later, 1e-6 * noise, is_sparse=True)
        return SyntheticControl(unit_weights, time_weights, before, unit_weights @ self.y, noise)
