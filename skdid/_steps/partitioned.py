"""Running an estimator on a Dask frame.

Each pass runs the ordinary in-memory ``fit`` on every partition, and adds up their sums over units (see
``skdid._partitions``). Only those sums reach the client, which at last runs the same ``fit`` on no rows with all the
totals. Tasks keep no state, so a lost worker costs only time.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._messages import Unavailable, import_extra, listing, repeating
from skdid._panel.roles import Roles, as_list
from skdid._panel.table import Table, is_dask
from skdid._partitions import Part, TotalUnknown, add_parts, explore, replay, settle
from skdid._steps import contract
from skdid._steps.whole_units import whole_units
from skdid._types import Column
from skdid.exceptions import InputError

_OUTCOME = "did_outcome"
_NAMES_NO_COLUMN = frozenset({"never_treated", "anticipation", "horizon", "window", "balanced", "bin_endpoints"})
"""Parameters whose numbers are not column positions. One that is missing here only makes a pass read every column."""
_FAN_IN = 8
Job = Callable[[pd.DataFrame], Any]


def refuse_on_dask(estimator: Any, what: str) -> None:
    if estimator._partitions is not None:
        raise Unavailable(f"{what} is not available after a fit on a Dask frame. Fit in memory for it.")


def _fit_then(estimator: Any, method: str | None, arguments: Sequence[Any], rows: pd.DataFrame) -> Any:
    if method is None:
        return clone(estimator).fit(rows, _OUTCOME)
    with repeating():
        fitted = clone(estimator).fit(rows, _OUTCOME)
    return getattr(fitted, method)(*arguments)


def _quietly(job: Job, rows: pd.DataFrame, totals: Sequence[Any]) -> Any:
    with repeating():
        return replay(partial(job, rows), totals)


def _explore(job: Job, rows: pd.DataFrame, totals: Sequence[Any], guesses: Sequence[Any]) -> list[Part]:
    try:
        with repeating():
            return explore(partial(job, rows), totals, guesses)
    except InputError as error:
        raise type(error)(f"{error} This was found in one partition; others may hold more.") from None


def _add(*parts: list[Part]) -> list[Part]:
    return reduce(add_parts, parts)


def _status(job: Job, rows: pd.DataFrame, totals: Sequence[Any]) -> pd.Series:
    return _quietly(job, rows, totals).row_status_


def _shard(job: Job, rows: pd.DataFrame, totals: Sequence[Any]) -> tuple[pd.Index, Any]:
    """One partition's imputer without its rows, and the units that it knows."""
    fitted = _quietly(job, rows, totals)
    imputer = copy.copy(getattr(fitted, "imputer_", fitted))
    return vars(imputer).pop("_fitted").panel.unit.labels, imputer


def _leaves(value: Any) -> Iterator[Any]:
    if hasattr(value, "get_params"):
        value = [given for name, given in value.get_params().items() if name not in _NAMES_NO_COLUMN]
    if isinstance(value, Mapping):
        value = list(value.items())
    if pd.api.types.is_list_like(value):
        for item in value:
            yield from _leaves(item)
    elif value is not None:
        yield value


@dataclass
class Partitions:
    """A Dask frame with its outcome, and the totals of a fit on it."""

    estimator: Any
    frame: Any
    unit: Column
    totals: list[Any] = field(default_factory=list)
    n_passes: int = 0
    _columns: list[Column] = field(default_factory=list)
    _parts: list[Any] = field(default_factory=list)

    def _read(self, *arguments: Any) -> None:
        """Read only the columns that the estimator and the ``arguments`` name; all, if any is given by position."""
        named = [_OUTCOME, *self._columns, *_leaves([self.estimator, *arguments])]
        everything = not all(isinstance(name, str) for name in [*named, *self.frame.columns])
        columns = [name for name in self.frame.columns if everything or name in named]
        if columns != self._columns:
            self._parts, self._columns = whole_units(self.frame[columns], self.unit), columns

    def _each(self, task: Any, job: Job, *lists: list[Any]) -> list[Any]:
        dask = import_extra("dask", "A Dask frame")
        shared = [dask.delayed(partial(list, tuple(items)))() for items in lists]
        return [dask.delayed(partial(task, job))(part, *shared) for part in self._parts]

    def _pass(self, job: Job, totals: list[Any], guesses: list[Any]) -> list[Part]:
        add, parts = import_extra("dask", "A Dask frame").delayed(_add), self._each(_explore, job, totals, guesses)
        while len(parts) > 1:
            parts = [add(*parts[start : start + _FAN_IN]) for start in range(0, len(parts), _FAN_IN)]
        self.n_passes += 1
        return parts[0].compute()

    def call(self, method: str | None, *arguments: Any) -> Any:
        """The result of a method of the fitted estimator or, for None, the estimator."""
        job, empty = partial(_fit_then, self.estimator, method, arguments), self.frame._meta
        totals, guesses = self.totals if method is None else list(self.totals), list[Any]()
        while not _is_complete(job, empty, totals):
            self._read(*arguments)
            settled, guesses = settle(guesses, self._pass(job, totals, guesses))
            totals += settled
        return replay(partial(job, empty), totals)

    def lazily(self, task: Any) -> list[Any]:
        return self._each(task, partial(_fit_then, self.estimator, None, ()), self.totals)

    def lazy_status(self) -> Any:
        meta = self.frame._meta[_OUTCOME].astype(object).rename("row_status")
        return import_extra("dask.dataframe", "A Dask frame").from_delayed(
            self.lazily(_status), meta, verify_meta=False
        )


def _is_complete(job: Job, empty: pd.DataFrame, totals: list[Any]) -> bool:
    try:
        _quietly(job, empty, totals)
    except TotalUnknown:
        return False
    return True


def _check_options(estimator: Any, empty: pd.DataFrame, sample_weight: Any) -> None:
    table = Table(empty)
    covariates = [estimator.covariates, estimator.frozen_covariates, *(estimator.slopes or {}).values()]
    names = [table.resolve(name) for group in covariates if not callable(group) for name in as_list(group)]
    text = [name for name in names if name != estimator.time and not _is_typed(table.column(name))]
    refusals = {
        "sample_weight (name a weights= column)": sample_weight is not None,
        f"inference={getattr(estimator, 'inference', None)!r} (use 'gmm')": getattr(estimator, "inference", None)
        not in ("gmm", None),
        "slopes by a factor other than the unit": set(estimator.slopes or {}) - {estimator.unit},
        "a callable for covariates (list the columns)": any(map(callable, covariates)),
        f"text in the covariate {listing(text)} (convert it with astype to float or 'category')": text,
    }
    if refused := [what for what, applies in refusals.items() if applies]:
        raise InputError(f"Not supported on a Dask frame yet: {'; '.join(refused)}.")


def _is_typed(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf" or isinstance(column.dtype, pd.CategoricalDtype)


def fit_partitioned(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """Fit ``estimator`` in place."""
    table = Table(X._meta)
    Roles.of(estimator).resolve(table)
    _check_options(estimator, table.to_pandas(), sample_weight)
    if is_dask(y) and y.ndim == 2 and len(y.columns) == 1:
        y = y[y.columns[0]]
    if not isinstance(y, str) and not (is_dask(y) and y.ndim == 1):
        raise InputError("With a Dask frame, y must be a Dask series of that frame, or the name of its column.")
    frame = X.assign(**{_OUTCOME: X[table.resolve(y)] if isinstance(y, str) else y})
    partitions = Partitions(clone(estimator), frame, table.resolve(estimator.unit))
    vars(estimator).update(vars(partitions.call(None)), _partitions=partitions)
    for fitted in (estimator, getattr(estimator, "imputer_", estimator)):
        contract.record_columns(fitted, table)
    return estimator


def _transform_by_shard(rows: pd.DataFrame, shards: list[tuple[pd.Index, Any]]) -> pd.DataFrame:
    codes, units = pd.factorize(Table(rows).column(shards[0][1]._roles.unit), use_na_sentinel=False)
    owner = np.zeros(len(units), dtype=int)
    for place, (known, _) in enumerate(shards):
        found = units.get_indexer(known)  # this way round, one hash table serves every shard
        owner[found[found >= 0]] = place
    pieces = []
    for place in np.unique(owner) if len(rows) else [0]:
        imputer = shards[place][1]
        pieces.append(imputer._transform_in_memory(rows[owner[codes] == place]))
    return pd.concat(pieces).iloc[np.argsort(np.argsort(owner[codes], kind="stable"))]


def transform_partitioned(imputer: Any, X: Any) -> Any:
    """Impute each row with the part of the model that knows its unit."""
    dask = import_extra("dask", "A Dask frame")
    local = copy.copy(imputer)
    local._partitions = None
    vars(local).pop("_fitted")
    shards: Any = [(pd.Index([]), local)]
    if imputer._partitions is not None:
        lazy = dask.delayed(list)(imputer._partitions.lazily(_shard))
        if not is_dask(X):
            return _transform_by_shard(Table(X).to_pandas(), lazy.compute())
    else:
        lazy = dask.delayed(partial(list, tuple(shards)))()
    meta = _transform_by_shard(X._meta, shards)
    parts = [dask.delayed(_transform_by_shard)(part, lazy) for part in X.to_delayed()]
    return import_extra("dask.dataframe", "A Dask frame").from_delayed(
        parts, meta, X.divisions if X.known_divisions else None, verify_meta=False
    )
