"""The first differences ("steps") of an event study, in which the restrictions on trends are stated."""

from dataclasses import dataclass

import numpy as np

from skdid._linear.columns import triangle
from skdid._types import Floats


@dataclass(frozen=True)
class EventSteps:
    """The steps up to and after the reference period, with the matching columns of one covariance root."""

    before: Floats
    after: Floats
    root_before: Floats
    root_after: Floats
    weights: Floats
    """The target is ``weights @ after``: a step's weight is the sum of the weights on its own and all later terms."""

    @classmethod
    def of(cls, values: Floats, root: Floats, reference: int, term_weights: Floats) -> "EventSteps":
        """``values`` are consecutive terms, zero at position ``reference``; ``term_weights`` weight the later ones."""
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
