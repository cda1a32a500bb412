"""Finds arithmetic on narrow codes, which small test data would not make overflow.

With the guard on, a factor's codes are an array that refuses whatever could wrap around, and so is every narrow array
that NumPy derives from them. All tests run in that way, unless pytest is given ``--no-guard``.
"""

import inspect

import numpy as np

from skdid._panel.factor import Factor
from skdid._panel.time.adoption import Grid

_CANNOT_GROW = {np.minimum, np.maximum, np.floor_divide, np.remainder, np.divmod}


def is_narrow(value):
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu" and value.dtype.itemsize < 8


def guarded(value):
    if type(value) in (tuple, list):
        return type(value)(map(guarded, value))
    is_new = isinstance(value, np.ndarray) and not isinstance(value, GuardedCodes)
    return value.view(GuardedCodes) if is_new and is_narrow(value) else value


def plain(value):
    if type(value) in (tuple, list):
        return type(value)(map(plain, value))
    return value.view(np.ndarray) if isinstance(value, GuardedCodes) else value


def refuse(what):
    # pandas has narrow codes of its own, and takes its own care.
    if not inspect.currentframe().f_back.f_back.f_globals["__name__"].startswith("pandas."):
        raise AssertionError(f"{what} on narrow codes may overflow. Use pair_codes or wide from skdid._codes.")


class GuardedCodes(np.ndarray):
    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        result = getattr(ufunc, method)(*plain(inputs), **{name: plain(value) for name, value in options.items()})
        is_short_float = isinstance(result, np.ndarray) and result.dtype in (np.float16, np.float32)
        if is_short_float or (is_narrow(result) and ufunc not in _CANNOT_GROW):
            refuse(ufunc.__name__)
        return guarded(result)

    def __array_function__(self, function, types, arguments, options):
        result = function(*plain(arguments), **{name: plain(value) for name, value in options.items()})
        if function is np.where and is_narrow(result) and any(type(x) is int and abs(x) > 1 for x in arguments):
            refuse("np.where with a Python integer")
        return guarded(result)

    def __setitem__(self, key, value):
        if is_narrow(self):
            refuse("Assignment")
        super().__setitem__(key, value)

    def astype(self, *arguments, **options):
        converted = super().astype(*arguments, **options)
        return converted if is_narrow(converted) else plain(converted)


def guard_codes(monkeypatch):
    for record in (Grid, Factor, *Factor.__subclasses__()):

        def initialise(self, *arguments, original=record.__init__, **options):
            original(self, *arguments, **options)
            object.__setattr__(self, "codes", guarded(self.codes))

        monkeypatch.setattr(record, "__init__", initialise)
