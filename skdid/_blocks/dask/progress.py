"""A progress bar for a pass that takes long."""

import inspect
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from skdid._messages import import_extra

if TYPE_CHECKING:
    from dask.delayed import Delayed

SETTING, _QUIET_SECONDS = "skdid.progress-after", 5.0


def compute_with_progress(result: "Delayed", parts: Sequence["Delayed"], title: str) -> Any:
    """Compute ``result``, and count off the ``parts`` that go into it, one for each partition."""
    dask = import_extra("dask", "A Dask frame")
    quiet = dask.config.get(SETTING, _QUIET_SECONDS)
    # Any other thread is one of several, or belongs to a worker, which must not wait for others.
    if quiet is None or threading.current_thread() is not threading.main_thread():
        return result.compute()
    with tqdm(total=len(parts), desc=title, unit="partition", delay=quiet, mininterval=1) as bar:
        if inspect.ismethod(scheduler := dask.base.get_scheduler()):
            distributed = import_extra("distributed", "A Dask cluster")
            if isinstance(client := scheduler.__self__, distributed.Client):
                # A future keeps its value alive, so each part is watched through a task that has none.
                whole, *marks = client.compute([result, *map(dask.delayed(_forget), parts)])
                for mark in distributed.as_completed(marks):
                    if mark.status == "error":
                        mark.result()
                    bar.update()
                return whole.result()
        keys, callbacks = {part.key for part in parts}, import_extra("dask.callbacks", "A Dask frame")
        with callbacks.Callback(posttask=lambda key, *_: bar.update(key in keys)):
            return result.compute()


def _forget(part: object) -> None:
    return None
