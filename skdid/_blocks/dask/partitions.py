"""Running a function on every partition of a Dask frame, with a check of the declared types and a progress bar."""

import inspect
import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
from tqdm.auto import tqdm

from skdid._blocks.block import OUTCOME
from skdid._messages import import_extra, listing, repeating
from skdid._types import Column, Sum
from skdid.exceptions import InputError

_FAN_IN = 8
_Result = TypeVar("_Result")
_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")
SETTING, _QUIET_SECONDS = "skdid.progress-after", 5.0


if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed


def dask_module(name: str = "dask") -> ModuleType:
    return import_extra(name, "A Dask frame")


def constant(value: object) -> "Delayed":
    """Wrap a value so that the graph holds it once, however many tasks use it, and Dask does not traverse it."""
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


def as_declared(declared: pd.DataFrame, number: int, rows: pd.DataFrame) -> pd.DataFrame:
    """Return ``rows`` after checking their types. An integer column may be float, as it is with missing values."""
    if absent := [name for name in declared.columns if name not in rows.columns]:
        raise InputError(
            f"Partition {number} lacks {listing(absent)}, which the Dask frame declares. Give every partition the same "
            "columns, or correct meta=."
        )
    for (name, wanted), (_, found) in zip(_columns(declared, declared), _columns(rows, declared), strict=False):
        if _kind(found) != _kind(wanted) and found.notna().any() and not _holds_numbers(found, wanted):
            raise InputError(
                f"The Dask frame declares {'y' if name == OUTCOME else repr(name)} as {_kind(wanted)} "
                f"({wanted.dtype}), but partition {number} holds {_kind(found)} ({found.dtype}), such as "
                f"{listing(found.dropna()[:1].tolist())}. Give the column one type when you read it, as with dtype= "
                "or astype, or correct meta=."
            )
    return rows


def _columns(rows: pd.DataFrame, declared: pd.DataFrame) -> list[tuple[object, pd.Series | pd.Index]]:
    """The columns in the declared order, then the index if it is named, because a role may refer to it."""
    named = declared.index.name is not None and rows.index.name == declared.index.name
    return [*rows[declared.columns.unique()].items(), *[(rows.index.name, rows.index)] * named]


def _kind(values: pd.Series | pd.Index) -> str:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categories"
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "dates with a time zone"
    if isinstance(dtype, pd.PeriodDtype):
        return f"periods of {dtype.freq.freqstr}"
    return "numbers" if dtype.kind in "biuf" else {"M": "dates", "m": "durations"}.get(dtype.kind, "text or objects")


def _holds_numbers(found: pd.Series | pd.Index, wanted: pd.Series | pd.Index) -> bool:
    is_objects = found.dtype == object
    return is_objects and _kind(wanted) == "numbers" and pd.api.types.infer_dtype(found, skipna=True) in _NUMBERS


def compute_with_progress(result: "Delayed", parts: Sequence["Delayed"], title: str) -> Any:
    """Compute ``result``, and count off the ``parts`` that go into it, one for each partition."""
    dask = dask_module()
    quiet = dask.config.get(SETTING, _QUIET_SECONDS)
    # Other threads get no progress bar: they run side by side, or belong to a worker, which must not wait.
    if quiet is None or threading.current_thread() is not threading.main_thread():
        return result.compute()
    with tqdm(total=len(parts), desc=title, unit="partition", delay=quiet, mininterval=1) as bar:
        if inspect.ismethod(scheduler := dask.base.get_scheduler()):
            distributed = import_extra("distributed", "A Dask cluster")
            if isinstance(client := scheduler.__self__, distributed.Client):
                # A future keeps its value in memory, so each part is watched through a task that returns None.
                whole, *marks = client.compute([result, *map(dask.delayed(_forget), parts)])
                for mark in distributed.as_completed(marks):
                    if mark.status == "error":
                        mark.result()
                    bar.update()
                return whole.result()
        keys, callbacks = {part.key for part in parts}, dask_module("dask.callbacks")
        with callbacks.Callback(posttask=lambda key, *_: bar.update(key in keys)):
            return result.compute()


def _forget(part: object) -> None:
    return None
