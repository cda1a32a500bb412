"""Arranging a Dask frame so that no unit spans two partitions."""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from skdid._blocks.dask.partitions import Partitions, constant, dask_module, no_rows
from skdid._panel.factor import factorize, plain
from skdid._panel.roles import Roles
from skdid._panel.table import Table
from skdid._types import Column, Ints

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from dask.delayed import Delayed

Extent: TypeAlias = tuple[str, str] | tuple[float, float] | None
"""The smallest and the largest unit in a partition, if it has any."""
_BUCKET, _BUCKETS_PER_BLOCK = "did_bucket", 64


@dataclass(frozen=True)
class Directory:
    """The block that holds any unit, found by the unit's range or, without ``highs``, by a hash of its label."""

    unit: Column
    blocks: Ints
    """The block of each range or hash bucket."""
    highs: pd.Index | None = None

    def blocks_of(self, rows: pd.DataFrame) -> Ints:
        """Each row's block; -1 where any block would do."""
        if self.highs is None:
            return np.append(self.blocks, -1)[_buckets(self.unit, len(self.blocks), rows)]
        units = factorize(Table(rows).column(self.unit))
        try:
            positions = self.highs[:-1].searchsorted(plain(units.labels))
        except TypeError:  # No block knows labels of another type.
            return np.full(len(rows), -1)
        return np.append(self.blocks[positions], -1)[units.codes]


@dataclass(frozen=True)
class WholeUnits:
    partitions: Partitions
    directory: "Delayed"
    roles: Roles
    origin: object
    """A Dask token for the fitted frame's unit column and any treatment column."""
    sources: Sequence[set[int]] = ()
    """For each partition of the fitted frame, the blocks that hold its units; empty after a shuffle."""

    def knows_treatment_of(self, frame: "DataFrame") -> bool:
        """Whether the frame's rows can be read without the other rows of their units."""
        return self.roles.treatment is None or _origin(frame, self.roles) == self.origin

    def sources_of(self, frame: "DataFrame", n_partitions: int) -> Sequence[set[int]] | None:
        """``sources``, if the frame has the fitted unit and treatment columns. A new treatment needs whole units."""
        return self.sources if n_partitions == len(self.sources) and _origin(frame, self.roles) == self.origin else None


def whole_units(frame: "DataFrame", raw: Partitions, extents: Sequence[Extent], roles: Roles) -> WholeUnits:
    """Regroup the ``raw`` partitions. Rows that are sorted by unit, or in files of separate units, need no shuffle."""
    dask, parts, unit = dask_module(), raw.parts, roles.unit
    ranges = sorted((*ends, position) for position, ends in enumerate(extents) if ends)
    if any(first[1] > second[0] for first, second in pairwise(ranges)):
        return _shuffled(frame, roles)
    # Ranges that only touch share one unit, which goes to the first partition that has it.
    pieces, sources = [[part] for part in parts], [{position} for position in range(len(parts))]
    home: dict[Hashable, int] = {}
    for low, high, position in ranges:
        if low in home:
            pieces[home[low]].append(dask.delayed(partial(_select, unit, low, True))(parts[position]))
            pieces[position][0] = dask.delayed(partial(_select, unit, low, False))(parts[position])
            sources[position].add(home[low])
        home.setdefault(high, position)
    blocks = Partitions(
        [block_pieces[0] if len(block_pieces) == 1 else dask.delayed(stack)(*block_pieces) for block_pieces in pieces]
    )
    directory = Directory(unit, np.array(list(home.values())), pd.Index(list(home)))
    return WholeUnits(blocks, constant(directory), roles, _origin(frame, roles), sources)


def _origin(frame: "DataFrame", roles: Roles) -> object:
    names = [name for name in (roles.unit, roles.treatment) if name is not None]
    columns = [(frame[name] if name in frame.columns else frame.index).simplify() for name in names]
    return dask_module("dask.base").tokenize(*columns)


def _shuffled(frame: "DataFrame", roles: Roles) -> WholeUnits:
    """Shuffle by hash buckets of units, so that a short list says which block each unit went to."""
    unit, count = roles.unit, _BUCKETS_PER_BLOCK * frame.npartitions
    label = partial(_with_buckets, unit, count)
    labelled = frame.map_partitions(label, meta=label(no_rows(frame)), enforce_metadata=False)
    # Every pass reads the partitions, so the shuffle is kept; a cluster spills it to disk as needed.
    blocks = Partitions(list(labelled.shuffle(on=_BUCKET).persist().to_delayed()))
    held = blocks.each(_buckets_held)
    directory = dask_module().delayed(partial(_by_bucket, unit, count))(*held)
    partitions = Partitions(blocks.each(operator.methodcaller("drop", columns=_BUCKET)))
    return WholeUnits(partitions, directory, roles, _origin(frame, roles))


def _buckets_held(rows: pd.DataFrame) -> Ints:
    return rows[_BUCKET].unique()


def _with_buckets(unit: Column, count: int, rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**{_BUCKET: _buckets(unit, count, rows)})


def _buckets(unit: Column, count: int, rows: pd.DataFrame) -> Ints:
    """Each row's hash bucket. Equal labels share one, whatever their type. Rows without a unit get ``count``."""
    units = factorize(Table(rows).column(unit))
    labels = plain(units.labels).infer_objects()
    if labels.dtype.kind in "biuf":
        values = labels.to_numpy(dtype=float) + 0.0  # Adding zero turns -0.0 into 0.0, which hashes differently.
    else:
        values = np.array(list(map(str, labels.tolist())), dtype=object)
    return np.append((pd.util.hash_array(values, categorize=False) % count).astype(np.int64), count)[units.codes]


def _by_bucket(unit: Column, count: int, *held: Ints) -> Directory:
    blocks = np.zeros(count + 1, dtype=int)
    for block, buckets in enumerate(held):
        blocks[buckets] = block
    return Directory(unit, blocks[:-1])


def extent(rows: pd.DataFrame, unit: Column) -> Extent:
    units = Table(rows).column(unit).dropna()
    if isinstance(units.dtype, pd.CategoricalDtype):
        units = units.astype(units.dtype.categories.dtype)
    return (units.min(), units.max()) if len(units) else None


def _select(unit: Column, label: Hashable, inside: bool, rows: pd.DataFrame) -> pd.DataFrame:
    return rows[Table(rows).column(unit).isin([label]).to_numpy(dtype=bool) == inside]


def stack(*pieces: pd.DataFrame) -> pd.DataFrame:
    """Concatenate with Dask, which unlike pandas keeps unordered categoricals whose categories differ."""
    if len(pieces) == 1:
        return pieces[0]
    unordered = {
        name: pd.CategoricalDtype(ordered=False)
        for name, dtype in pieces[0].dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and any(piece.dtypes[name] != dtype for piece in pieces)
    }
    concat = dask_module("dask.dataframe.dispatch").concat
    return concat([piece.astype(unordered) for piece in pieces])
