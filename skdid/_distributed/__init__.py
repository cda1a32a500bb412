"""Dask frames. No other code knows that partitions exist.

A fit is a few passes. In each, a plain function of a block of whole units runs on every partition, and the records
that it returns are added up. Only those sums reach the client, and tasks keep no state, so a lost worker costs only
time.
"""

import narwhals.stable.v2 as nw

from skdid._distributed.fit import fit_partitions, fit_with_errors
from skdid._distributed.transform import transform_lazily
from skdid._panel.table import Data, Vector
from skdid.base._imputer_fit import BACKENDS, ImputerFit, Predictor
from skdid.base._model import Model

__all__ = ["accepts", "fit_with_errors"]


def accepts(X: object) -> bool:
    return nw.dependencies.is_dask_dataframe(X)


class _Dask:
    def accepts(self, X: object) -> bool:
        return accepts(X)

    def fit(self, imputer: Model, X: Data, y: Vector, sample_weight: Vector | None) -> ImputerFit:
        return fit_partitions(imputer, X, y, sample_weight)

    def transform(self, predictor: Predictor, X: Data) -> Data:
        return transform_lazily(X, predictor, shards=None)


BACKENDS.append(_Dask())
