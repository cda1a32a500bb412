"""The Dask backend, which runs the passes of ``_blocks`` on the partitions of a frame.

A fit is a few passes. In each, a plain function of a block of whole units runs on every partition, and the records
that it returns are added up. Only those sums reach the client, and tasks keep no state, so a lost worker costs only
time.
"""

from skdid._blocks.dask import later_rows
from skdid._blocks.dask.dask_fit import DaskFit
from skdid._blocks.dask.fit import fit_partitions, fit_with_errors
from skdid._blocks.dask.routing import Shard, Shards
from skdid._panel.table import Data, Vector
from skdid._types import Column, Floats
from skdid.base._model import BACKENDS, ImputerFit, Model
from skdid.base._prediction import Prediction

__all__ = ["fit_with_errors"]


class _Dask:
    def fit(self, imputer: Model, X: Data, y: Vector, sample_weight: Vector | None) -> ImputerFit:
        return fit_partitions(imputer, X, y, sample_weight)

    def transform(self, fit: ImputerFit, X: Data) -> Data:
        return later_rows.transform(_model(fit)[0], X)

    def predict(self, fit: ImputerFit, X: Data, prediction: Prediction) -> Floats:
        return later_rows.predict(*_model(fit), X, prediction)

    def score(self, fit: ImputerFit, X: Data, y: Vector, sample_weight: Vector | None, prediction: Prediction) -> float:
        return later_rows.score(*_model(fit), X, y, sample_weight, prediction)


def _model(fit: ImputerFit) -> tuple[Shards, list[Column] | None]:
    """The model in shards, and the columns that it reads, if they are known."""
    if isinstance(fit, DaskFit):
        return fit.shards(), list(fit.blocks.no_rows.columns)
    return Shards(Shard.of(fit.predictor, fit.with_rows("This").imputation, {})), None


BACKENDS.append(_Dask())
