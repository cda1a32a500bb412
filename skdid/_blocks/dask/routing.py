"""Applying a model whose unit effects are spread over blocks to any rows, with results in the rows' order.

A small model is sent to every partition, so Dask can pair the result with its frame row by row. For a large model the
rows are sent to their units' blocks, so no task holds the effects of more than a few blocks. The fitted frame needs no
shuffle for that. Any other frame takes one shuffle to reach the blocks and another to return.
"""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from skdid._blocks.dask.partitions import Partitions, as_declared, constant, dask_module, no_rows
from skdid._blocks.dask.whole_units import Directory, WholeUnits, stack
from skdid._blocks.text import BlockReader, Categories
from skdid._messages import repeating
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Ints
from skdid.base._imputation import Imputation
from skdid.base._model import Predictor
from skdid.base._status import TREATED
from skdid.exceptions import InputError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

_MAX_UNITS, _MAX_BLOCKS = 5_000_000, 200
"""The largest model that is sent whole to every partition."""


class Shard(NamedTuple):
    """One block's part of the model, and the unit-periods that were treated in the block's data."""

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
"""A function that returns one output row for each input row."""


class _Parcel(NamedTuple):
    origin: int
    positions: Ints
    """The rows' positions in the partition ``origin``."""
    rows: pd.DataFrame


@dataclass(frozen=True)
class Shards:
    """A fitted model, as one shard per block. If ``units`` is None, ``example`` is the whole model."""

    example: Shard
    parts: Sequence["Delayed"] = ()
    units: WholeUnits | None = None
    n_units: int = 0

    def apply(self, job: Job, rows: pd.DataFrame) -> pd.DataFrame:
        """Run ``job`` on rows in memory. Only the blocks that hold their units are computed."""
        if self.units is None or not len(rows):
            return job(self.example, rows)
        dask, parcels = dask_module(), _deal(self.units.directory.compute(), 0, rows)
        served = [dask.delayed(partial(_serve, job, [sent]))(self.parts[block]) for block, sent in parcels.items()]
        return _in_order([parcel for parcels in dask.compute(*served) for parcel in parcels])

    def goes_to(self, X: "DataFrame") -> bool:
        """Whether the whole model can be sent to each partition of ``X``, so that no rows move."""
        is_small = self.n_units <= _MAX_UNITS and len(self.parts) <= _MAX_BLOCKS
        return self.units is None or (is_small and self.units.knows_treatment_of(X))

    def apply_lazily(self, job: Job, X: "DataFrame") -> "DataFrame":
        """Run ``job`` lazily on a Dask frame, keeping the order of its rows."""
        if self.units is None:
            return self._by_partition(job, X, _run, constant(self.example))
        if not self.goes_to(X):
            return self.route(job, X)
        delayed, lighten = dask_module().delayed, partial(_for_predicting, self.example.treated)
        model = delayed(_gathered)(self.units.directory, *map(delayed(lighten), self.parts))
        return self._by_partition(job, X, _with_whole_model, model)

    def _by_partition(
        self, job: Job, X: "DataFrame", run: Callable[..., pd.DataFrame], model: "Delayed"
    ) -> "DataFrame":
        meta, task = _run(job, self.example, no_rows(X)), constant(partial(run, job))
        return X.map_partitions(_on_partition, task, model, constant(no_rows(X)), meta=meta, enforce_metadata=False)

    def route(self, job: Job, X: "DataFrame") -> "DataFrame":
        """Like ``apply_lazily``, but bring the rows to their units' shards, however small the model is."""
        if self.units is None:
            return self.apply_lazily(job, X)
        delayed, parts, meta = dask_module().delayed, Partitions.of(X).parts, _run(job, self.example, no_rows(X))
        shared, blank = constant(job), constant(meta)
        if (sources := self.units.sources_of(X, len(parts))) is not None:
            results = [
                delayed(_in_place)(
                    shared, self.units.directory, {block: self.parts[block] for block in source_blocks}, part
                )
                for part, source_blocks in zip(parts, sources, strict=True)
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


def _on_partition(
    rows: pd.DataFrame,
    task: Callable[[object, pd.DataFrame], pd.DataFrame],
    model: object,
    declared: pd.DataFrame,
    partition_info: Mapping[str, int],
) -> pd.DataFrame:
    return task(model, as_declared(declared, partition_info["number"], rows))


def _for_predicting(no_cells: UnitPeriods, shard: Shard) -> Shard:
    """Drop the shard's treated unit-periods, which only ``score`` needs and which grow with the rows."""
    return Shard(shard.predictor, no_cells, shard.categories)


def _gathered(directory: Directory, *shards: Shard) -> tuple[Directory, Mapping[int, Shard]]:
    return directory, dict(enumerate(shards))


def _with_whole_model(job: Job, model: tuple[Directory, Mapping[int, Shard]], rows: pd.DataFrame) -> pd.DataFrame:
    return _in_place(job, *model, rows)


def _deal(directory: Directory, origin: int, rows: pd.DataFrame, spare: int = 0) -> dict[int, _Parcel]:
    """Split the rows by block. Any block can predict rows without a unit, so they go to the ``spare`` one."""
    blocks = directory.blocks_of(rows)
    by_block = pd.Series(blocks).groupby(np.where(blocks < 0, spare, blocks)).indices
    return {int(block): _Parcel(origin, positions, rows.take(positions)) for block, positions in by_block.items()}


def _serve(job: Job, parcels: Sequence[_Parcel], shard: Shard) -> list[_Parcel]:
    """Run ``job`` on all parcels together, since a unit's rows in one may tell when its rows in another are treated."""
    if not parcels:
        return []
    results, ends = (
        _run(job, shard, stack(*(parcel.rows for parcel in parcels))),
        np.cumsum([len(p.rows) for p in parcels]),
    )
    return [
        parcel._replace(rows=results.iloc[end - len(parcel.rows) : end])
        for parcel, end in zip(parcels, ends, strict=True)
    ]


def _in_order(parcels: Sequence[_Parcel]) -> pd.DataFrame:
    if len(parcels) == 1:
        return parcels[0].rows
    return stack(*(parcel.rows for parcel in parcels)).take(
        np.argsort(np.concatenate([parcel.positions for parcel in parcels]))
    )


def _in_place(job: Job, directory: Directory, shards: Mapping[int, Shard], rows: pd.DataFrame) -> pd.DataFrame:
    parcels = _deal(directory, 0, rows, spare := max(shards))
    if not parcels.keys() <= shards.keys():
        raise InputError("A partition holds other units than it did during the fit. Fit again, or persist() the frame.")
    served = [parcel for block, sent in parcels.items() for parcel in _serve(job, [sent], shards[block])]
    return _in_order(served) if served else _run(job, shards[spare], rows)


def _send(directory: Directory, origin: int, rows: pd.DataFrame) -> pd.DataFrame:
    return _outbox(_deal(directory, origin, rows))


def _reply(job: Job, shard: Shard, inbox: pd.DataFrame) -> pd.DataFrame:
    return _outbox({parcel.origin: parcel for parcel in _serve(job, _opened(inbox), shard)})


def _collect(blank: pd.DataFrame, inbox: pd.DataFrame) -> pd.DataFrame:
    return _in_order(_opened(inbox)) if len(inbox) else blank


def _outbox(parcels: Mapping[int, _Parcel]) -> pd.DataFrame:
    """One row per parcel. Pickling keeps the parcel's types and categories intact through a shuffle."""
    packed = pd.array([pickle.dumps(parcel) for parcel in parcels.values()], dtype="large_binary[pyarrow]")
    return pd.DataFrame({"address": np.array(list(parcels), dtype=np.int64), "parcel": packed})


def _opened(inbox: pd.DataFrame) -> list[_Parcel]:
    return sorted(map(pickle.loads, inbox["parcel"]), key=lambda parcel: parcel.origin)


def _deliver(outboxes: Sequence["Delayed"], n_addresses: int) -> Sequence["Delayed"]:
    """Shuffle the parcels into one partition for each address."""
    mail = dask_module("dask.dataframe").from_delayed(outboxes, _outbox({}), verify_meta=False)
    inboxes = list(mail.set_index("address", divisions=list(range(n_addresses + 1))).to_delayed())
    assert len(inboxes) == n_addresses
    return inboxes
