"""Running many resamples, in other processes if asked, with a progress bar if asked."""

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from skdid._types import Ints

_Batch = TypeVar("_Batch", bound=Sized)
_Result = TypeVar("_Result")


def in_batches(
    task: Callable[[Ints], list[_Result]], resamples: Ints, n_jobs: int | None, verbose: int, title: str = "Resampling"
) -> list[_Result]:
    """The results of ``task`` for all the ``resamples``, each a number or a row of them, in their order."""
    batches = np.array_split(resamples, min(len(resamples), 50))
    finished = Parallel(n_jobs, return_as="generator")(delayed(task)(batch) for batch in batches)
    return [result for batch in with_progress(finished, len(resamples), verbose, title) for result in batch]


def with_progress(batches: Iterable[_Batch], total: int, verbose: int, title: str = "Resampling") -> Iterator[_Batch]:
    if not verbose:
        yield from batches
        return
    with tqdm(total=total, desc=title, unit="draw") as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch
