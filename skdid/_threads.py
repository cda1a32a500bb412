"""Processing many rows in cache-sized chunks, on several threads.

A lane is a contiguous range of rows for one thread. Lanes depend only on the number of rows, and their results are
combined in order, so no result depends on the number of threads.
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
"""On fewer rows, starting threads and contending for the GIL costs more than it gains."""
_SIZES_FOR_ONE_THREAD = range(80, 1_000)
"""Matrix sizes for which to limit BLAS. It starts no threads for smaller ones, and threads pay off for larger ones."""
_Result = TypeVar("_Result")


def chunks(length: int, width: int = 1, start: int = 0) -> Iterator[slice]:
    """Slices, from ``start`` to ``length``, of a table that has ``width`` numbers in each row."""
    step = CHUNK // width or 1
    return (slice(first, min(first + step, length)) for first in range(start, length, step))


def lanes(n_rows: int) -> list[slice]:
    """Split the rows into lanes. A small table is one lane."""
    count = min(_MOST_LANES, 2 * (n_rows // (2 * _ROWS_PER_LANE)) or 1)
    return [slice(start, stop) for start, stop in pairwise(n_rows * lane // count for lane in range(count + 1))]


@cache
def _pools_and_cores() -> tuple[ThreadpoolController, int]:
    return ThreadpoolController(), cpu_count()


def _is_worker() -> bool:
    """Whether the caller is itself one of several threads, as in Dask or joblib's threading backend."""
    return threading.current_thread() is not threading.main_thread()


def n_threads() -> int:
    """The number of threads that native libraries may use, so that threadpoolctl's and joblib's limits apply."""
    if _is_worker():
        return 1
    pools, cores = _pools_and_cores()
    limits = [pool["num_threads"] for pool in pools.info() if pool["num_threads"]]
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, *limits, int(wanted) if wanted.isdecimal() else cores))


def one_blas_thread(size: int) -> AbstractContextManager[object]:
    """Limit BLAS to one thread while SciPy factors a matrix of this ``size`` between NumPy calls.

    NumPy and SciPy each have BLAS threads that spin after use, so alternating calls wait on each other far longer than
    the factorisation takes. The limit holds for the whole process, so only the main thread sets it.
    """
    if size not in _SIZES_FOR_ONE_THREAD or _is_worker():
        return nullcontext()
    limit: AbstractContextManager[object] = _pools_and_cores()[0].limit(limits=1, user_api="blas")
    return limit


def threads_for(parts: Sequence[slice]) -> int:
    """How many threads it pays to start for these lanes."""
    return min(n_threads(), len(parts)) if len(parts) > 1 and parts[-1].stop >= _ROWS_FOR_THREADS else 1


def run(task: Callable[[slice], _Result], parts: Sequence[slice], together: bool = True) -> list[_Result]:
    """The task's result for each lane, in order. Pass ``together=False`` if lanes write to the same memory."""
    count = threads_for(parts) if together else 1
    if count == 1:
        return [task(lane) for lane in parts]
    with ThreadPoolExecutor(count) as pool:
        # Copy the context, since NumPy keeps its error state there.
        futures = [pool.submit(copy_context().run, task, lane) for lane in parts]
        return [future.result() for future in futures]


def each_chunk(task: Callable[[slice], object], n_rows: int, width: int = 1) -> None:
    """Run ``task`` on every chunk of rows. It must write only to the rows of its chunk."""

    def along(lane: slice) -> None:
        for rows in chunks(lane.stop, width, lane.start):
            task(rows)

    run(along, lanes(n_rows))
