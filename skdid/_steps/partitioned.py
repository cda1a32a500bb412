"""Running an estimator on a Dask frame.

Each pass runs the ordinary in-memory ``fit`` on every partition, as far as the first sum over units whose total is not
yet known (see ``skdid._partitions``). Only those sums reach the client, which at last runs the same ``fit`` on no rows
with all the totals. Tasks keep no state, so a lost worker costs only time.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._messages import Unavailable, import_extra, listing, repeating
from skdid._panel.roles import Roles, as_list
from skdid._panel.table import Table, is_dask
from skdid._partitions import Part, replay
from skdid._steps import contract
from skdid.exceptions import InputError

_OUTCOME = "did_outcome"


def refuse_on_dask(estimator: Any, what: str) -> None:
    if estimator._partitions is not None:
        raise Unavailable(f"{what} is not available after a fit on a Dask frame. Fit in memory for it.")


def _fit_then(estimator: Any, method: str | None, arguments: Sequence[Any], rows: pd.DataFrame) -> Any:
    if method is None:
        return clone(estimator).fit(rows, _OUTCOME)
    with repeating():
        fitted = clone(estimator).fit(rows, _OUTCOME)
    return getattr(fitted, method)(*arguments)


def _on_worker(job: Any, rows: pd.DataFrame, totals: Sequence[Any]) -> Any:
    with repeating():
        return replay(partial(job, rows), totals)


def _next_part(job: Any, rows: pd.DataFrame, totals: Sequence[Any]) -> Any:
    return _on_worker(job, rows, totals).value


def _status(job: Any, rows: pd.DataFrame, totals: Sequence[Any]) -> pd.Series:
    return _on_worker(job, rows, totals).row_status_


def _shard(job: Any, rows: pd.DataFrame, totals: Sequence[Any]) -> tuple[pd.Index, Any]:
    """One partition's imputer without its rows, and the units that it knows."""
    fitted = _on_worker(job, rows, totals)
    imputer = copy.copy(getattr(fitted, "imputer_", fitted))
    return vars(imputer).pop("_fitted").panel.unit.labels, imputer


@dataclass
class Partitions:
    """Lazy partitions that hold whole units, and the totals of a fit on them."""

    estimator: Any
    parts: list[Any]
    empty: pd.DataFrame
    totals: list[Any]

    def _each(self, task: Any, job: Any, totals: list[Any]) -> list[Any]:
        dask = import_extra("dask", "A Dask frame")
        known = dask.delayed(partial(list, tuple(totals)))()
        return [dask.delayed(partial(task, job))(part, known) for part in self.parts]

    def call(self, method: str | None, *arguments: Any) -> Any:
        """The result of a method of the fitted estimator or, for None, the estimator."""
        job = partial(_fit_then, self.estimator, method, arguments)
        totals = self.totals if method is None else list(self.totals)
        while isinstance(pending := _on_worker(job, self.empty, totals), Part):
            parts = import_extra("dask", "A Dask frame").compute(*self._each(_next_part, job, totals))
            totals.append(reduce(pending.combine, parts))
        return replay(partial(job, self.empty), totals)

    def lazily(self, task: Any) -> list[Any]:
        return self._each(task, partial(_fit_then, self.estimator, None, ()), self.totals)

    def lazy_status(self) -> Any:
        meta = self.empty[_OUTCOME].astype(object).rename("row_status")
        return import_extra("dask.dataframe", "A Dask frame").from_delayed(
            self.lazily(_status), meta, verify_meta=False
        )


def _extent(unit: Any, rows: pd.DataFrame) -> tuple[Any, Any] | None:
    units = Table(rows).column(unit).dropna()
    if isinstance(units.dtype, pd.CategoricalDtype):
        units = units.astype(units.dtype.categories.dtype)
    return (units.min(), units.max()) if len(units) else None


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
    dask = import_extra("dask", "A Dask frame")
    table = Table(X._meta)
    Roles.of(estimator).resolve(table)
    _check_options(estimator, table.to_pandas(), sample_weight)
    if is_dask(y) and y.ndim == 2 and len(y.columns) == 1:
        y = y[y.columns[0]]
    if not isinstance(y, str) and not (is_dask(y) and y.ndim == 1):
        raise InputError("With a Dask frame, y must be a Dask series of that frame, or the name of its column.")
    frame = X.assign(**{_OUTCOME: X[table.resolve(y)] if isinstance(y, str) else y})
    unit = table.resolve(estimator.unit)
    extents = dask.compute(*(dask.delayed(_extent)(unit, part) for part in frame.to_delayed()))
    if any(first[1] >= second[0] for first, second in pairwise(sorted(filter(None, extents)))):
        # Every pass reads the partitions, so the shuffle is kept; a cluster spills it to disk as needed.
        frame = (frame.shuffle(on=unit) if unit in table.names else frame.shuffle(on_index=True)).persist()
    partitions = Partitions(clone(estimator), list(frame.to_delayed()), frame._meta, [])
    vars(estimator).update(vars(partitions.call(None)), _partitions=partitions)
    for fitted in (estimator, getattr(estimator, "imputer_", estimator)):
        contract.record_columns(fitted, table)
    return estimator


def _transform_by_shard(rows: pd.DataFrame, shards: list[tuple[pd.Index, Any]]) -> pd.DataFrame:
    codes, units = pd.factorize(Table(rows).column(shards[0][1]._roles.unit), use_na_sentinel=False)
    owner = np.zeros(len(units), dtype=int)
    for place, (known, _) in enumerate(shards):
        owner[known.get_indexer(units) >= 0] = place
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
