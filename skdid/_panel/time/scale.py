"""What places period labels on a number line."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.time.serials import describe_serials, is_serial
from skdid._panel.values import parse_numbers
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

    def guess_in_periods(self, periods: pd.Index, what: str) -> str | None:
        """What had to be assumed to put the periods in order, if anything."""
        return None

    def guess_in_starts(self, starts: pd.Index, what: str) -> str | None:
        """What had to be assumed to place these first treated periods, if anything."""
        return None


def unreadable(labels: pd.Index, what: str) -> InputError:
    return InputError(
        f"{what} has values that cannot be placed among the periods: {listing(labels)}. Write them as the time "
        f"column is written, or pass never_treated= if one of them means never treated.{likely_cause(labels)}"
    )


def likely_cause(labels: pd.Index) -> str:
    """A further sentence, if labels that cannot be read show where they came from."""
    numbers = parse_numbers(labels)
    if is_serial(numbers).any():
        return f" They look like {describe_serials(labels[is_serial(numbers)])}."
    numbers = numbers[np.isfinite(numbers)]
    return f" {PREPROCESSING}" if (numbers % 1).any() or (np.abs(numbers) <= 1).any() else ""


def ambiguous(labels: pd.Index, forms: Iterable[str], what: str) -> InputError:
    marks = [*re.findall(r"[\s/.,:_-]+", str(labels[0]).strip()), "", ""]
    formats = ["".join(map(str.__add__, form.split("-"), [*marks[:2], ""])) for form in forms]
    parts = "day, month and year" if any(form.startswith("%y") for form in formats) else "day and month"
    return InputError(
        f"{what} is ambiguous ({listing(labels, 3)}): {parts} cannot be told apart. Convert the column with "
        f"pd.to_datetime(..., format=...), where the format is {' or '.join(map(repr, formats))}."
    )
