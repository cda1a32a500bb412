"""The Poisson and logit quasi-likelihoods. Both links are canonical, so the slope of the mean is its variance."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from skdid._types import Floats

_FAR = 300.0
"""An index beyond this is held there, so that no mean overflows and no slope is zero."""


class Family(ABC):
    name: str
    highest: float
    """The largest outcome. The smallest is zero."""

    @abstractmethod
    def link(self, mean: Floats) -> Floats:
        """The index that gives a mean."""

    @abstractmethod
    def mean(self, index: Floats) -> Floats: ...

    @abstractmethod
    def slope(self, index: Floats) -> Floats:
        """The derivative of the mean in the index."""

    @abstractmethod
    def loss(self, y: Floats, index: Floats) -> Floats:
        """Minus each row's log-likelihood, up to a constant."""

    def residuals(self, y: Floats, index: Floats) -> Floats:
        return y - self.mean(index)

    def side(self, y: Floats) -> Floats:
        """-1 for an outcome at the lower bound, 1 for one at the upper bound, and 0 between them."""
        return (y >= self.highest).astype(float) - (y <= 0)


class Poisson(Family):
    name, highest = "Poisson", np.inf

    def link(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean(self, index: Floats) -> Floats:
        return np.exp(index.clip(-_FAR, _FAR))

    def slope(self, index: Floats) -> Floats:
        return self.mean(index)

    def loss(self, y: Floats, index: Floats) -> Floats:
        return self.mean(index) - y * index


class Logit(Family):
    name, highest = "logit", 1.0

    def link(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def mean(self, index: Floats) -> Floats:
        return special.expit(index.clip(-_FAR, _FAR))

    def slope(self, index: Floats) -> Floats:
        return self.mean(index) * self.mean(-index)

    def loss(self, y: Floats, index: Floats) -> Floats:
        return np.logaddexp(0.0, index) - y * index

    def residuals(self, y: Floats, index: Floats) -> Floats:
        # y - p, written so that it keeps its digits where p rounds to 1.
        return y * self.mean(-index) - (1 - y) * self.mean(index)


POISSON, LOGIT = Poisson(), Logit()
