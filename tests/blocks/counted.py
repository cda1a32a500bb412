"""A Dask frame that counts how often each partition is read."""

from uuid import uuid4

import dask.dataframe as dd
import numpy as np


def counting(df, reads, n_partitions=3):
    def load(rows, _name):
        reads[rows[0]] += 1
        return df.iloc[rows]

    # Dask reuses an earlier frame that looks the same, and that one would count into an earlier test's counter.
    return dd.from_map(load, np.array_split(np.arange(len(df)), n_partitions), args=[uuid4().hex], meta=df[:0])
