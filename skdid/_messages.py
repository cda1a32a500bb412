"""How skdid words its errors and delivers its warnings."""

import datetime
import importlib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType, ModuleType
from typing import SupportsInt

from skdid.exceptions import FewClustersWarning, InputError

_LIBRARIES = ("skdid", "sklearn", "joblib", "contextlib", "functools")
_REPEATING: ContextVar[bool] = ContextVar("repeating", default=False)
_WRAPPED: ContextVar[bool] = ContextVar("wrapped", default=False)
OWN_ERRORS = "own standard errors"
"""The topic of a warning that bears only on an estimator's own standard errors."""


class Unavailable(InputError, AttributeError):
    """A fitted attribute that this fit does not have. ``hasattr`` says no, and notebooks can list the rest."""


@contextmanager
def repeating() -> Iterator[None]:
    """Mark fits that repeat one whose input was already checked and reported on: draws and folds."""
    token = _REPEATING.set(True)
    try:
        yield
    finally:
        _REPEATING.reset(token)


def is_repeat() -> bool:
    return _REPEATING.get()


@contextmanager
def wrapped() -> Iterator[None]:
    """Mark the fit inside a wrapper, which has its own clusters and standard errors, and warns of those itself."""
    token = _WRAPPED.set(True)
    try:
        yield
    finally:
        _WRAPPED.reset(token)


def is_wrapped() -> bool:
    return _WRAPPED.get()


def _library_frames() -> list[FrameType]:
    """The stack from our caller up to the function that the user called."""
    frames = []
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frames.append(frame)
        frame = frame.f_back
    del frames[0]  # a frame that lists itself would keep its callers' arrays alive until garbage collection
    return frames


def in_cross_validation() -> bool:
    return any(frame.f_globals["__name__"].endswith("model_selection._validation") for frame in _library_frames())


def calling_objects() -> list[object]:
    """The objects whose methods lead from the user's call to ours."""
    return [frame.f_locals["self"] for frame in _library_frames() if "self" in frame.f_code.co_varnames[:1]]


def warn(message: str, category: type[Warning], topic: str = "") -> None:
    """Warn at the user's line, once per category and topic in each call that the user makes."""
    if is_repeat() or (is_wrapped() and (category is FewClustersWarning or topic == OWN_ERRORS)):
        return
    frames = _library_frames()
    depth, outermost = len(frames), frames[-1]
    del frames  # it lists this frame
    # The record lives on the outermost frame so that it also spans scikit-learn's loops over folds.
    given = outermost.f_locals.setdefault("_skdid_warnings", set())
    if (category, topic) not in given:
        given.add((category, topic))
        warnings.warn(message, category, stacklevel=depth + 1)


def plain_text(label: object) -> str:
    """A label as the user would write it: a date has no time of day, and several levels are separated by commas."""
    if isinstance(label, tuple):
        return ", ".join(map(plain_text, label))
    if isinstance(label, datetime.datetime) and label == label and label.time() == datetime.time():
        return str(label.date())
    return str(label)


def _quoted(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_quoted, value))})"
    return repr(str(value)) if isinstance(value, str) else plain_text(value)


def listing(values: Collection[object], most: int = 5) -> str:
    """Name the first few culprits."""
    shown = ", ".join(map(_quoted, islice(values, most)))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{name}={value!r} is not supported. Choose from {listing(choices, 20)}.")


def check_count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}. Install it with: pip install {package}") from error
