"""Running many resamples, in other processes if asked, with a progress bar if asked."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from skdid._types import Ints

_Result = TypeVar("_Result")


def in_batches(
    task: Callable[[Ints], list[_Result]], resamples: Ints, n_jobs: int | None, verbose: int, title: str = "Resampling"
) -> list[_Result]:
    """The results of ``task`` for all the ``resamples``, each a number or a row of them, in their order."""
    batches = np.array_split(resamples, min(len(resamples), 50))
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # joblib's multiprocessing backend returns all its results at once.
        parallel = Parallel(n_jobs)
    results: list[_Result] = []
    with progress_bar(len(resamples), verbose, title) as bar:
        for batch in parallel(delayed(task)(batch) for batch in batches):
            results += batch
            bar.update(len(batch))
    return results


def progress_bar(total: int, verbose: int, title: str = "Resampling") -> tqdm:
    return tqdm(total=total, desc=title, unit="draw", disable=not verbose)
