"""The labels of terms as JSON, with their types."""

import datetime
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Json: TypeAlias = Any
"""What ``json.loads`` gives, of which nothing is known until it is checked."""


def write_label(label: object) -> Json:
    """Text, whole numbers and booleans stand as they are. Any other label is an object that names its type."""
    if label is None or isinstance(label, str):
        return label
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if label is pd.NaT or label is pd.NA:
        return None
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return {"type": "duration", "value": pd.Timedelta(label).isoformat()}
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, float | np.floating):
        return {"type": "float", "value": repr(float(label))}
    if isinstance(label, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(label)
        return {"type": "timestamp", "value": stamp.isoformat(), "zone": None if stamp.tz is None else str(stamp.tz)}
    if isinstance(label, datetime.date | datetime.time):
        return {"type": "date" if isinstance(label, datetime.date) else "time", "value": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"type": "period", "value": label.start_time.isoformat(), "frequency": label.freqstr}
    if isinstance(label, pd.Interval):
        return {
            "type": "interval",
            "value": [write_label(label.left), write_label(label.right)],
            "closed": label.closed,
        }
    if isinstance(label, tuple):
        return {"type": "tuple", "value": list(map(write_label, label))}
    return {"type": "decimal", "value": str(label)} if isinstance(label, Decimal) else str(label)


def _timestamp(stored: Json) -> pd.Timestamp:
    stamp = pd.Timestamp(stored["value"])
    if stored["zone"] is not None:
        # A zone that this computer does not know leaves the offset, which names the same instant.
        with suppress(KeyError, ValueError):
            return stamp.tz_convert(stored["zone"])
    return stamp


_READERS: Mapping[str, Callable[[Json], object]] = {
    "float": lambda stored: float(stored["value"]),
    "decimal": lambda stored: Decimal(stored["value"]),
    "timestamp": _timestamp,
    "date": lambda stored: datetime.date.fromisoformat(stored["value"]),
    "time": lambda stored: datetime.time.fromisoformat(stored["value"]),
    "duration": lambda stored: pd.Timedelta(stored["value"]),
    "period": lambda stored: pd.Period(stored["value"], stored["frequency"]),
    "interval": lambda stored: pd.Interval(*map(read_label, stored["value"]), closed=stored["closed"]),
    "tuple": lambda stored: tuple(map(read_label, stored["value"])),
}


def read_label(stored: Json) -> object:
    if stored is None or isinstance(stored, str | int):
        return stored
    return _READERS[stored["type"]](stored)


def write_index(index: pd.Index) -> Json:
    if isinstance(index, pd.MultiIndex):
        return {"levels": list(map(write_index, index.levels)), "codes": [codes.tolist() for codes in index.codes]}
    stored = {"name": write_label(index.name), "dtype": str(index.dtype), "labels": list(map(write_label, index))}
    if isinstance(index, pd.CategoricalIndex):
        stored |= {"categories": write_index(index.categories), "ordered": bool(index.ordered)}
    return stored


def read_index(stored: Json) -> pd.Index:
    if "levels" in stored:
        levels = list(map(read_index, stored["levels"]))
        return pd.MultiIndex(levels, stored["codes"], names=[level.name for level in levels])
    labels, name = list(map(read_label, stored["labels"])), read_label(stored["name"])
    if "categories" in stored:
        return pd.CategoricalIndex(labels, read_index(stored["categories"]), stored["ordered"], name=name)
    # The labels are whole without their storage type, which another version of pandas may lack.
    with suppress(TypeError, ValueError, KeyError, ImportError, NotImplementedError):
        return pd.Index(labels, dtype=stored["dtype"], name=name, tupleize_cols=False)
    return pd.Index(labels, name=name, tupleize_cols=False)
