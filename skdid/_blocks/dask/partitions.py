"""Running a function on every partition of a Dask frame."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from skdid._blocks.block import OUTCOME
from skdid._blocks.dask.declared import as_declared
from skdid._blocks.dask.progress import compute_with_progress
from skdid._messages import import_extra, repeating
from skdid._types import Column, Sum
from skdid.exceptions import InputError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

_FAN_IN = 8
_Result = TypeVar("_Result")


def dask_module(name: str = "dask") -> ModuleType:
    return import_extra(name, "A Dask frame")


def constant(value: object) -> "Delayed":
    """A value that stands in the graph once, however many tasks use it, and that Dask does not look into."""
    return dask_module().delayed(partial(_identity, value))()


def _identity(value: _Result) -> _Result:
    return value


def no_rows(frame: "DataFrame") -> pd.DataFrame:
    """The frame's columns and their types, which takes no computing."""
    return dask_module("dask.dataframe.dispatch").make_meta(frame)


def project(frame: "DataFrame", names: Iterable[Column]) -> "DataFrame":
    """The named columns and the outcome, so that no other is read."""
    wanted = {OUTCOME, *names}
    return frame[[name for name in frame.columns if name in wanted]]


@dataclass(frozen=True)
class Partitions:
    parts: Sequence["Delayed"]

    @classmethod
    def of(cls, frame: "DataFrame") -> "Partitions":
        """The frame's own partitions. Full optimisation would merge them, by how many of the columns are read."""
        check, declared = dask_module().delayed(as_declared), constant(no_rows(frame))
        parts = frame.simplify().to_delayed(optimize_graph=False)
        return cls([check(declared, number, part) for number, part in enumerate(parts)])

    def each(self, function: Callable[[pd.DataFrame], object]) -> list["Delayed"]:
        shared = constant(function)
        return [dask_module().delayed(_run)(shared, part) for part in self.parts]

    def total(self, function: Callable[[pd.DataFrame], Sum], title: str) -> Sum:
        """One pass: the sum of ``function`` over the partitions, added in their order."""
        add, parts = dask_module().delayed(_add), self.each(function)
        sums = parts
        while len(sums) > 1:
            sums = [add(*sums[start : start + _FAN_IN]) for start in range(0, len(sums), _FAN_IN)]
        return compute_with_progress(sums[0], parts, title)


def _run(function: Callable[[pd.DataFrame], _Result], rows: pd.DataFrame) -> _Result:
    try:
        with repeating():
            return function(rows)
    except InputError as error:
        raise type(error)(f"{error} This was found in one partition; others may hold more.") from None


def _add(*sums: Sum) -> Sum:
    return reduce(operator.add, sums)
