"""Helpers to word error messages, check simple arguments, and issue or silence warnings."""

import datetime
import importlib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import islice
from types import ModuleType
from typing import SupportsInt

from skdid.exceptions import InputError

_LIBRARIES = ("skdid", "sklearn", "joblib", "contextlib", "functools")
_SILENCED: ContextVar[frozenset[object]] = ContextVar("silenced", default=frozenset())
_GIVEN: ContextVar[set[object] | None] = ContextVar("given", default=None)
ABSORBED, CONTROL_CHECK, OWN_ERRORS = "absorbed covariates", "check on the control rows", "own standard errors"
"""The topics of warnings that a caller may silence, because it gives its own."""


class Unavailable(InputError, AttributeError):
    """Raised for a fitted attribute that this fit lacks. As an ``AttributeError``, it makes ``hasattr`` False."""


def repeating() -> AbstractContextManager[None]:
    """Mark refits, such as draws and folds, whose input was already checked. They give no skdid warnings."""
    return silenced(Warning)


def is_repeat() -> bool:
    return Warning in _SILENCED.get()


@contextmanager
def silenced(*kinds: type[Warning] | str) -> Iterator[None]:
    """Leave out skdid's warnings of these categories or topics, in this thread alone."""
    token = _SILENCED.set(_SILENCED.get() | set(kinds))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def is_silenced(*kinds: type[Warning] | str) -> bool:
    return is_repeat() or not _SILENCED.get().isdisjoint(kinds)


@contextmanager
def warns_once() -> Iterator[None]:
    """Decorate a public function, so that one call warns once of each category and topic, however often it fits."""
    token = _GIVEN.set(set() if (given := _GIVEN.get()) is None else given)
    try:
        yield
    finally:
        _GIVEN.reset(token)


def warn(message: str, category: type[Warning], topic: str = "") -> None:
    """Warn at the user's line, unless the warning is silenced or this call has already given it."""
    given = _GIVEN.get()
    if is_silenced(category, topic) or (given is not None and (category, topic) in given):
        return
    if given is not None:
        given.add((category, topic))
    warnings.warn(message, category, stacklevel=_depth_in_libraries())


def _depth_in_libraries() -> int:
    depth, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        depth, frame = depth + 1, frame.f_back
    return depth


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
    """The first few values as text, and a count of the rest."""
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
