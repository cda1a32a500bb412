"""A result as JSON. docs/sharing.md describes the format; every version that was released must stay readable."""

import datetime
import json
import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd

from skdid._effects.records import (
    IN_SAMPLE,
    MIXED,
    OUT_OF_SAMPLE,
    REFERENCE,
    SCALES,
    Estimates,
    Kind,
    Names,
    Uncertainty,
    root_of,
)
from skdid._linear.columns import triangle
from skdid._types import Floats, Ints
from skdid.exceptions import InputError

FORMAT, VERSION = "skdid.Effects", 1
_Value = TypeVar("_Value")


Json: TypeAlias = Any


_LEADS = ("", IN_SAMPLE, MIXED, OUT_OF_SAMPLE, REFERENCE)


def to_json(estimates: Estimates, uncertainty: Uncertainty | None) -> str:
    stored = {
        "format": FORMAT,
        "version": VERSION,
        "kind": estimates.kind,
        "scale": estimates.scale,
        "cumulative": bool(estimates.cumulative),
        "names": {
            "outcome": estimates.names.outcome,
            "time": estimates.names.time,
            "time_unit": estimates.names.time_unit,
        },
        "terms": write_index(estimates.values.index),
        "estimates": _write_numbers(estimates.values.to_numpy()),
        "no_effect": _write_numbers(np.broadcast_to(estimates.null, len(estimates.values))),
        "n_obs": np.asarray(estimates.n_obs, dtype=int).tolist(),
        "leads": list(estimates.leads),
        "pooled": list(map(write_label, estimates.pooled)),
        "omitted": list(map(write_label, estimates.omitted)),
        "notes": list(estimates.notes),
        "uncertainty": None if uncertainty is None else _write_uncertainty(uncertainty),
    }
    return json.dumps(stored, allow_nan=False)


def _write_uncertainty(spread: Uncertainty) -> Json:
    # The root's triangular factor gives the same covariance without revealing any cluster's score.
    root = root_of(spread.root, np.arange(spread.root.shape[1]), "Storing the covariance")
    root = np.where(np.isnan(root).any(axis=0), np.nan, triangle(np.nan_to_num(root)))
    return {
        "method": spread.method,
        "n_clusters": int(spread.n_clusters),
        "n_treated_clusters": np.asarray(spread.n_treated_clusters, dtype=int).tolist(),
        "thin_below": int(spread.thin_below),
        "df": _write_numbers(spread.df),
        "root": _write_numbers(root),
        "draws": None if spread.draws is None else _write_numbers(spread.draws),
        "percentile": bool(spread.percentile),
        "notes": list(spread.notes),
    }


def _write_numbers(values: Floats) -> Json:
    """Write NaN as null and infinity as text, because JSON has neither."""
    numbers = np.asarray(values, dtype=float)
    written = numbers.astype(object)
    written[np.isnan(numbers)], written[numbers == np.inf], written[numbers == -np.inf] = None, "inf", "-inf"
    return written.tolist()


def from_json(text: str | bytes) -> tuple[Estimates, Uncertainty | None]:
    if not isinstance(text, str | bytes):
        raise InputError(f"from_json takes text, not a {type(text).__name__}. For a file, pass Path(name).read_text().")
    try:
        stored = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"This text is damaged, or is not JSON ({error}). Pass the whole text that Effects.to_json gave; for a "
            "file, Path(name).read_text()."
        ) from None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"This JSON was not written by Effects.to_json: its 'format' is not {FORMAT!r}.")
    if type(version := stored.get("version")) is int and version > VERSION:
        raise InputError(
            f"This result has format version {version}, from a newer skdid; this one reads up to version {VERSION}. "
            "Upgrade skdid."
        )
    try:
        _among(stored, "version", (VERSION,))
        estimates = _read_estimates(stored)
        spread = stored["uncertainty"]
        return estimates, None if spread is None else _read_uncertainty(spread, len(estimates.values))
    except (KeyError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is absent or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"This stored result is damaged: {cause}. Write it again with Effects.to_json.") from None


def _read_estimates(stored: Json) -> Estimates:
    terms, leads = read_index(stored["terms"]), _texts(stored, "leads")
    count, names = len(terms), _typed(stored, "names", dict)
    if not count or len(leads) not in (0, count) or not set(leads) <= set(_LEADS):
        raise ValueError("'leads' does not fit the terms")
    if stored["kind"] in ("dynamic", "exit") and not (leads and terms.dtype.kind in "iuf"):
        raise ValueError("'terms' are not those of an event study")
    values, null = _numbers(stored, "estimates", count), _numbers(stored, "no_effect", count)
    if not np.isfinite(null).all():
        raise ValueError("'no_effect' must hold numbers")
    return Estimates(
        values=pd.Series(values, index=terms),
        n_obs=_counts(stored, "n_obs", count),
        kind=_among(stored, "kind", get_args(Kind)),
        leads=leads,
        null=float(null[0]) if (null == null[0]).all() else null,
        notes=_texts(stored, "notes"),
        omitted=tuple(map(read_label, _typed(stored, "omitted", list))),
        scale=_among(stored, "scale", SCALES),
        pooled=tuple(map(read_label, _typed(stored, "pooled", list))),
        cumulative=_typed(stored, "cumulative", bool),
        names=Names(
            *(None if names[key] is None else _typed(names, key, str) for key in ("outcome", "time", "time_unit"))
        ),
    )


def _read_uncertainty(stored: Json, count: int) -> Uncertainty:
    if not ((df := _numbers(stored, "df", count)) > 0).all():
        raise ValueError("'df' must be positive")
    return Uncertainty(
        root=_numbers(stored, "root", count, ndim=2),
        df=df,
        method=_typed(stored, "method", str),
        n_clusters=_typed(stored, "n_clusters", int),
        n_treated_clusters=_counts(stored, "n_treated_clusters", count),
        draws=None if stored["draws"] is None else _numbers(stored, "draws", count, ndim=2),
        percentile=_typed(stored, "percentile", bool),
        thin_below=_typed(stored, "thin_below", int),
        notes=_texts(stored, "notes"),
    )


def _typed(stored: Json, key: str, kind: type[_Value]) -> _Value:
    if type(stored[key]) is not kind:
        raise ValueError(f"{key!r} must be of type {kind.__name__}")
    return stored[key]


def _among(stored: Json, key: str, choices: tuple[_Value, ...]) -> _Value:
    if stored[key] not in choices or isinstance(stored[key], bool):
        raise ValueError(f"{key!r} cannot be {stored[key]!r}")
    return stored[key]


def _texts(stored: Json, key: str) -> tuple[str, ...]:
    if not all(isinstance(text, str) for text in _typed(stored, key, list)):
        raise ValueError(f"{key!r} must hold text")
    return tuple(stored[key])


def _numbers(stored: Json, key: str, count: int, ndim: int = 1) -> Floats:
    values = np.array(_typed(stored, key, list), dtype=object)
    are_numbers = all(type(value) in (int, float) or value in (None, "inf", "-inf") for value in values.flat)
    if values.ndim != ndim or values.shape[-1] != count or not are_numbers:
        raise ValueError(f"{key!r} must hold {'rows of ' * (ndim - 1)}{count} numbers, one for each term")
    return values.astype(float)


def _counts(stored: Json, key: str, count: int) -> Ints:
    values = _numbers(stored, key, count)
    if not (np.isfinite(values) & (values >= 0) & (values == np.round(values))).all():
        raise ValueError(f"{key!r} must hold counts")
    return values.astype(np.int64)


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
        # If the time zone is unknown here, the stored UTC offset still gives the same instant.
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
    # Another version of pandas may lack the stored dtype, and the labels are still correct without it.
    with suppress(TypeError, ValueError, KeyError, ImportError, NotImplementedError):
        return pd.Index(labels, dtype=stored["dtype"], name=name, tupleize_cols=False)
    return pd.Index(labels, name=name, tupleize_cols=False)
