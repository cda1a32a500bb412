"""What places period labels on a number line."""

from abc import ABC, abstractmethod

import pandas as pd

from skdid._messages import listing
from skdid._types import Floats
from skdid.exceptions import InputError

PREPROCESSING = (
    "If a scaler or an imputer runs before skdid's step, it may have changed time or cohort: let the role columns "
    "pass through untouched."
)


class Scale(ABC):
    """``what`` names the column that is being read, for messages."""

    @property
    @abstractmethod
    def frequency(self) -> str:
        """How the periods were read, in a few words."""

    @property
    def noun(self) -> str | None:
        """What event time counts, in the plural, if that has a name."""
        return None

    @abstractmethod
    def locate(self, labels: pd.Index, what: str) -> Floats: ...

    def guess_in_periods(self, what: str) -> str | None:
        """What had to be assumed to put the periods in order, if anything."""
        return None

    def guess_in_starts(self, starts: pd.Index, what: str) -> str | None:
        """What had to be assumed to place these first treated periods, if anything."""
        return None


def unreadable(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"{what} has values that cannot be placed among the periods: {listing(labels)}. Write them as the time "
        "column is written, or pass never_treated= if one of them means never treated."
    )


def ambiguous(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"{what} is ambiguous ({listing(labels, 3)}): day and month cannot be told apart. Convert the "
        "column with pd.to_datetime(..., format=...)."
    )
