"""Bringing any rows to the block that knows their units' effects, and the results back in the rows' order.

No task holds the effects of more than a few blocks. The frame that was fitted is already in place. Any other is dealt
out to the blocks by a shuffle, and gathered by another.
"""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from skdid._distributed.partitions import Partitions, constant, dask_module, no_rows
from skdid._distributed.text import BlockReader, Categories
from skdid._distributed.whole_units import Directory, WholeUnits, stack
from skdid._messages import repeating
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Ints
from skdid.base._imputation import Imputation
from skdid.base._imputer_fit import Predictor
from skdid.base._status import TREATED
from skdid.exceptions import InputError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed


class Shard(NamedTuple):
    """One block's part of the model, and the treated unit-periods that it was fitted beside."""

    predictor: Predictor
    treated: UnitPeriods
    categories: Categories

    @classmethod
    def of(cls, predictor: Predictor, imputation: Imputation, categories: Categories) -> "Shard":
        return cls(predictor, UnitPeriods(imputation.panel, imputation.status.kind == TREATED), categories)

    def impute(self, rows: pd.DataFrame, y: str | None = None) -> Imputation:
        panel = self.predictor.read(rows, y)
        reader = BlockReader(panel.table, panel.roles.unit, self.categories)
        return self.predictor.model.impute(replace(panel, columns=reader))


Job = Callable[[Shard, pd.DataFrame], pd.DataFrame]
"""Gives one row for each that it takes."""


class _Parcel(NamedTuple):
    origin: int
    places: Ints
    """Of the rows in their partition."""
    rows: pd.DataFrame


@dataclass(frozen=True)
class Shards:
    """A fitted model. Without ``units`` it is all in the ``example``."""

    example: Shard
    parts: Sequence["Delayed"] = ()
    units: WholeUnits | None = None

    def apply(self, job: Job, rows: pd.DataFrame) -> pd.DataFrame:
        """To rows in memory. Only the blocks of their units are read."""
        if self.units is None or not len(rows):
            return job(self.example, rows)
        dask, parcels = dask_module(), _deal(self.units.directory.compute(), 0, rows)
        served = [dask.delayed(partial(_serve, job, [own]))(self.parts[block]) for block, own in parcels.items()]
        return _in_order([parcel for parcels in dask.compute(*served) for parcel in parcels])

    def apply_lazily(self, job: Job, X: "DataFrame") -> "DataFrame":
        delayed, parts, meta = dask_module().delayed, Partitions.of(X).parts, _run(job, self.example, no_rows(X))
        shared, blank = constant(job), constant(meta)
        if self.units is None:
            whole = constant(self.example)
            results = [delayed(_run)(shared, whole, part) for part in parts]
        elif (sources := self.units.sources_of(X, len(parts))) is not None:
            results = [
                delayed(_in_place)(shared, self.units.directory, {block: self.parts[block] for block in own}, part)
                for part, own in zip(parts, sources, strict=True)
            ]
        else:
            sent = [delayed(_send)(self.units.directory, origin, part) for origin, part in enumerate(parts)]
            inboxes = _deliver(sent, len(self.parts))
            replies = [delayed(_reply)(shared, *both) for both in zip(self.parts, inboxes, strict=True)]
            results = [delayed(_collect)(blank, inbox) for inbox in _deliver(replies, len(parts))]
        divisions = X.divisions if X.known_divisions and len(X.divisions) == len(results) + 1 else None
        return dask_module("dask.dataframe").from_delayed(results, meta, divisions, verify_meta=False)


def _run(job: Job, shard: Shard, rows: pd.DataFrame) -> pd.DataFrame:
    with repeating():
        return job(shard, rows)


def _deal(directory: Directory, origin: int, rows: pd.DataFrame, spare: int = 0) -> dict[int, _Parcel]:
    """The rows by block. Any block serves those without a unit, so they go to the ``spare`` one."""
    blocks = directory.blocks_of(rows)
    by_block = pd.Series(blocks).groupby(np.where(blocks < 0, spare, blocks)).indices
    return {int(block): _Parcel(origin, places, rows.take(places)) for block, places in by_block.items()}


def _serve(job: Job, parcels: Sequence[_Parcel], shard: Shard) -> list[_Parcel]:
    """All at once, since a unit's rows in one parcel may tell when those in another began treatment."""
    if not parcels:
        return []
    results, ends = _run(job, shard, stack(*(own.rows for own in parcels))), np.cumsum([len(p.rows) for p in parcels])
    return [own._replace(rows=results.iloc[end - len(own.rows) : end]) for own, end in zip(parcels, ends, strict=True)]


def _in_order(parcels: Sequence[_Parcel]) -> pd.DataFrame:
    if len(parcels) == 1:
        return parcels[0].rows
    return stack(*(own.rows for own in parcels)).take(np.argsort(np.concatenate([own.places for own in parcels])))


def _in_place(job: Job, directory: Directory, shards: Mapping[int, Shard], rows: pd.DataFrame) -> pd.DataFrame:
    parcels = _deal(directory, 0, rows, spare := max(shards))
    if not parcels.keys() <= shards.keys():
        raise InputError("A partition holds other units than it did during the fit. Fit again, or persist() the frame.")
    served = [parcel for block, own in parcels.items() for parcel in _serve(job, [own], shards[block])]
    return _in_order(served) if served else _run(job, shards[spare], rows)


def _send(directory: Directory, origin: int, rows: pd.DataFrame) -> pd.DataFrame:
    return _outbox(_deal(directory, origin, rows))


def _reply(job: Job, shard: Shard, inbox: pd.DataFrame) -> pd.DataFrame:
    return _outbox({parcel.origin: parcel for parcel in _serve(job, _opened(inbox), shard)})


def _collect(blank: pd.DataFrame, inbox: pd.DataFrame) -> pd.DataFrame:
    return _in_order(_opened(inbox)) if len(inbox) else blank


def _outbox(parcels: Mapping[int, _Parcel]) -> pd.DataFrame:
    """A line for each parcel. As bytes, its rows keep their own types and categories through a shuffle."""
    packed = pd.array([pickle.dumps(parcel) for parcel in parcels.values()], dtype="large_binary[pyarrow]")
    return pd.DataFrame({"address": np.array(list(parcels), dtype=np.int64), "parcel": packed})


def _opened(inbox: pd.DataFrame) -> list[_Parcel]:
    return sorted(map(pickle.loads, inbox["parcel"]), key=lambda parcel: parcel.origin)


def _deliver(outboxes: Sequence["Delayed"], n_addresses: int) -> Sequence["Delayed"]:
    """One inbox for each address."""
    mail = dask_module("dask.dataframe").from_delayed(outboxes, _outbox({}), verify_meta=False)
    inboxes = list(mail.set_index("address", divisions=list(range(n_addresses + 1))).to_delayed())
    assert len(inboxes) == n_addresses
    return inboxes
