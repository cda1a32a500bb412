"""An event study as its changes from one period to the next, which is what restrictions on trends speak of."""

from dataclasses import dataclass

import numpy as np

from skdid._linear.columns import triangle
from skdid._types import Floats


@dataclass(frozen=True)
class EventSteps:
    """The steps up to the reference and those after it. The two roots share their rows."""

    before: Floats
    after: Floats
    root_before: Floats
    root_after: Floats
    weights: Floats
    """The target is ``weights @ after``: a step counts for every term that it leads up to."""

    @classmethod
    def of(cls, values: Floats, root: Floats, reference: int, term_weights: Floats) -> "EventSteps":
        """From consecutive terms, the zero at the place ``reference`` among them, and the later terms' weights."""
        steps, root = np.diff(values), triangle(np.diff(root, axis=1))
        weights = np.cumsum(term_weights[::-1])[::-1]
        return cls(steps[:reference], steps[reference:], root[:, :reference], root[:, reference:], weights)

    @property
    def estimate(self) -> float:
        return float(self.weights @ self.after)

    @property
    def target_root(self) -> Floats:
        return self.root_after @ self.weights

    @property
    def std_error(self) -> float:
        return float(np.linalg.norm(self.target_root))
