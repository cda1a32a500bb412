"""Work on many rows, a cache-sized chunk at a time and on several threads.

The rows are cut into lanes by their number alone, and the lanes' results are combined in order. So no result depends
on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

CHUNK = 2**15
_ROWS_PER_LANE, _MOST_LANES = 2**17, 16
_ROWS_FOR_THREADS = 3_000_000
"""On fewer rows, starting threads and passing the interpreter's lock between them costs more than it gains."""
_SIZES_FOR_ONE_THREAD = range(80, 1_000)
"""BLAS starts no threads for a smaller matrix, and they pay for a larger one."""
_Result = TypeVar("_Result")


def chunks(length: int, width: int = 1, start: int = 0) -> Iterator[slice]:
    """Slices, from ``start`` to ``length``, of a table that has ``width`` numbers in each row."""
    step = CHUNK // width or 1
    return (slice(first, min(first + step, length)) for first in range(start, length, step))


def lanes(n_rows: int) -> list[slice]:
    """Runs of rows, each for one thread. Few rows are one lane."""
    count = min(_MOST_LANES, 2 * (n_rows // (2 * _ROWS_PER_LANE)) or 1)
    return [slice(start, stop) for start, stop in pairwise(n_rows * lane // count for lane in range(count + 1))]


@cache
def _pools_and_cores() -> tuple[ThreadpoolController, int]:
    return ThreadpoolController(), cpu_count()


def _is_worker() -> bool:
    """Whether the caller is itself one of several threads, as in Dask or joblib's threading backend."""
    return threading.current_thread() is not threading.main_thread()


def n_threads() -> int:
    """As many as the native libraries may use. threadpoolctl limits those, and so does joblib in its processes."""
    if _is_worker():
        return 1
    pools, cores = _pools_and_cores()
    limits = [pool["num_threads"] for pool in pools.info() if pool["num_threads"]]
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, *limits, int(wanted) if wanted.isdecimal() else cores))


def one_blas_thread(size: int) -> AbstractContextManager[object]:
    """For SciPy to factor a matrix of this ``size`` in the midst of NumPy's work.

    Each of the two has its own BLAS threads, which spin after use. Taking turns, they then wait on each other for many
    times longer than such a matrix takes. The limit holds for the whole process, so only the main thread sets it.
    """
    if size not in _SIZES_FOR_ONE_THREAD or _is_worker():
        return nullcontext()
    limit: AbstractContextManager[object] = _pools_and_cores()[0].limit(limits=1, user_api="blas")
    return limit


def threads_for(parts: Sequence[slice]) -> int:
    """How many threads it pays to start for these lanes."""
    return min(n_threads(), len(parts)) if len(parts) > 1 and parts[-1].stop >= _ROWS_FOR_THREADS else 1


def run(task: Callable[[slice], _Result], parts: Sequence[slice], together: bool = True) -> list[_Result]:
    """The task's result for each lane, in order. Lanes run ``together`` only if they write to different places."""
    count = threads_for(parts) if together else 1
    if count == 1:
        return [task(lane) for lane in parts]
    with ThreadPoolExecutor(count) as pool:
        # NumPy keeps its error state in the context.
        futures = [pool.submit(copy_context().run, task, lane) for lane in parts]
        return [future.result() for future in futures]


def each_chunk(task: Callable[[slice], object], n_rows: int, width: int = 1) -> None:
    """Run a task that writes to its own rows alone."""

    def along(lane: slice) -> None:
        for rows in chunks(lane.stop, width, lane.start):
            task(rows)

    run(along, lanes(n_rows))
