"""The interface of a model that can tell, without refitting rows, what it would impute in resamples of its units."""

from abc import ABC, abstractmethod

from skdid._types import Bools, Floats, Ints
from skdid.base._imputation import Imputation


class Recounting(ABC):
    """The effects of some rows, for any number of copies of each unit."""

    batch_size: int
    """How many resamples to ask for at once."""

    @abstractmethod
    def effects(self, counts: Floats) -> tuple[Floats, Bools]:
        """For each row of ``counts`` by unit: the rows' ``y - Y(0)``, and whether it needs a real refit after all."""


class Recountable(ABC):
    """A fitted model that may offer a ``Recounting``."""

    @abstractmethod
    def recounting(self, imputation: Imputation, rows: Ints) -> Recounting | None:
        """For these used rows of its own fit; None where only refits will do."""
