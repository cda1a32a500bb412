"""Stopping a search whose folds were not made for panels.

scikit-learn turns any error in ``score`` into NaN, and a search in which all scores are NaN returns its first
candidate. It does let an error through when it unwraps the value that ``score`` returned.
"""

from collections.abc import Callable, Iterable
from typing import NoReturn

from skdid._panel.panel import Panel
from skdid.base._model import NeedsOutcome
from skdid.exceptions import NotIdentifiedError


class FailedScore(float):
    """NaN, with the error that caused it."""

    error: NotIdentifiedError

    @property
    def item(self) -> NoReturn:
        raise self.error

    def __repr__(self) -> str:
        return f"nan ({self.error})"


def score_or_stop(score: Callable[[], float], scored: Iterable[object], is_ordinary: Callable[[], bool]) -> float:
    """``score()``. If it fails for a clone among the ``scored`` estimators on an ordinary fold, any search ends.

    On a fold of skdid's own splitters a failure is the candidate's, and the search goes on without it.
    """
    try:
        return score()
    except NotIdentifiedError as error:
        if not (any(isinstance(own, NeedsOutcome) and own.__skdid_is_clone__() for own in scored) and is_ordinary()):
            raise
        failed = FailedScore("nan")
        failed.error = error
        return failed


def is_ordinary_fold(held_out: Panel, fitted: Panel) -> bool:
    """Whether the rows include treated ones, or a new unit or period. Those of skdid's splitters never do."""
    has_new_unit = not held_out.unit.labels.isin(fitted.unit.labels).all()
    has_new_period = not set(held_out.period.positions) <= set(fitted.period.positions)
    return bool(held_out.treated.any()) or has_new_unit or has_new_period
