"""Imputing the rows of a Dask frame, or any rows with a model that was fitted on one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from skdid._distributed.block import Block
from skdid._distributed.partitions import constant, dask_module, no_rows
from skdid._panel.table import Table
from skdid.base._imputer_fit import Predictor

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed


class Shard(NamedTuple):
    """One block's part of the model, and the units that it knows."""

    units: pd.Index
    predictor: Predictor

    @classmethod
    def of(cls, block: Block) -> "Shard":
        return cls(block.panel.unit.labels, block.predictor)


def transform_by_shard(rows: pd.DataFrame, shards: Sequence[Shard]) -> pd.DataFrame:
    """Impute each row with the shard that knows its unit. Any shard serves a unit that none knows."""
    codes, units = pd.factorize(Table(rows).column(shards[0].predictor.roles.unit), use_na_sentinel=False)
    owner = np.zeros(len(units), dtype=int)
    for place, shard in enumerate(shards):
        found = units.get_indexer(shard.units)  # this way round, one hash table serves every shard
        owner[found[found >= 0]] = place
    owners = np.unique(owner) if len(rows) else [0]
    pieces = [shards[place].predictor.impute(rows[owner[codes] == place]).to_frame() for place in owners]
    return pd.concat(pieces).iloc[np.argsort(np.argsort(owner[codes], kind="stable"))]


def transform_lazily(X: "DataFrame", predictor: Predictor, shards: "Delayed | None") -> "DataFrame":
    """Without ``shards``, the ``predictor`` knows every unit."""
    whole = [Shard(pd.Index([]), predictor)]
    shards = constant(whole) if shards is None else shards
    parts = [dask_module().delayed(transform_by_shard)(part, shards) for part in X.to_delayed()]
    meta, divisions = transform_by_shard(no_rows(X), whole), X.divisions if X.known_divisions else None
    return dask_module("dask.dataframe").from_delayed(parts, meta, divisions, verify_meta=False)
