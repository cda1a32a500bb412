"""``transform``, ``predict`` and ``score``, where the rows or the fit are on Dask."""

from functools import partial

import numpy as np
import pandas as pd

from skdid._blocks.block import OUTCOME
from skdid._blocks.dask.dask_fit import DaskFit
from skdid._blocks.dask.pairing import vector_of, warn_if_labels_may_repeat, with_column
from skdid._blocks.dask.partitions import Partitions, no_rows, project
from skdid._blocks.dask.routing import Job, Shard, Shards
from skdid._panel.role_columns import read_vector
from skdid._panel.table import Data, Table, Vector, is_dask_frame
from skdid._types import Column, Floats
from skdid.base._imputation import warn_of_unpredicted
from skdid.base._model import ImputerFit
from skdid.base._prediction import Prediction, ScoredRows, ScoreSums

_WEIGHT = "did_sample_weight"


def transform(fit: ImputerFit, X: Data) -> Data:
    shards, _ = _model(fit)
    return shards.apply_lazily(_imputed, X) if is_dask_frame(X) else shards.apply(_imputed, Table(X).to_pandas())


def predict(fit: ImputerFit, X: Data, prediction: Prediction) -> Floats:
    """A lazy series for a Dask frame."""
    shards, columns = _model(fit)
    found = _apply(shards, partial(_predicted, prediction), columns, X, {})
    if is_dask_frame(X):
        if not shards.goes_to(X):
            warn_if_labels_may_repeat(X)
        return found["prediction"]
    if count := np.count_nonzero(found["is_unknown"]):
        warn_of_unpredicted(count, len(found))
    return found["prediction"].to_numpy(copy=True)


def score(fit: ImputerFit, X: Data, y: Vector, weight: Vector | None, prediction: Prediction) -> float:
    shards, columns = _model(fit)
    vectors = {OUTCOME: (y, "y")} | ({} if weight is None else {_WEIGHT: (weight, "sample_weight")})
    found = _apply(shards, partial(_scored, prediction), columns, X, vectors)
    return (Partitions.of(found).total(_sums, "Scoring") if is_dask_frame(X) else _sums(found)).r2()


def _apply(
    shards: Shards, job: Job, columns: list[Column] | None, X: Data, vectors: dict[str, tuple[Vector, str]]
) -> pd.DataFrame:
    """Run the ``job`` on the rows, with the ``vectors`` as further columns."""
    if not is_dask_frame(X):
        table = Table(X)
        values: dict[Column, Vector] = {
            name: read_vector(vector, table, what) for name, (vector, what) in vectors.items()
        }
        return shards.apply(job, Table(table.assign(values)).to_pandas())
    header, frame = Table(no_rows(X)), X
    for name, (vector, what) in vectors.items():
        frame = with_column(frame, name, vector_of(frame, vector, header, what), what)
    frame = frame if columns is None else project(frame, [*columns, *vectors])
    # A score only sums its rows, so Dask need not be able to pair them with those of X.
    return shards.route(job, frame) if vectors else shards.apply_lazily(job, frame)


def _imputed(shard: Shard, rows: pd.DataFrame) -> pd.DataFrame:
    return shard.impute(rows).to_frame()


def _predicted(prediction: Prediction, shard: Shard, rows: pd.DataFrame) -> pd.DataFrame:
    imputation = shard.impute(rows)
    values = prediction.values(imputation)
    return pd.DataFrame({"prediction": values, "is_unknown": np.isnan(values) & ~imputation.incomplete}, rows.index)


def _scored(prediction: Prediction, shard: Shard, rows: pd.DataFrame) -> pd.DataFrame:
    imputation, weight = shard.impute(rows, OUTCOME), _WEIGHT if _WEIGHT in rows else None
    return pd.DataFrame(prediction.scored_rows(imputation, weight, lambda: shard.treated)._asdict(), rows.index)


def _sums(scored: pd.DataFrame) -> ScoreSums:
    return ScoredRows(*(scored[name].to_numpy() for name in ScoredRows._fields)).sums()


def _model(fit: ImputerFit) -> tuple[Shards, list[Column] | None]:
    """The model in shards, and the columns that it reads, if they are known."""
    if isinstance(fit, DaskFit):
        return fit.shards(), list(fit.blocks.no_rows.columns)
    return Shards(Shard.of(fit.predictor, fit.with_rows("This").imputation, {})), None
