"""What imputers and aggregators share: ``set_output``, and the input and output of a subclass's methods."""

from typing import Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin

from skdid._messages import check_choice, counted, listing
from skdid._panel.role_columns import as_series
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools
from skdid.base._model import NeedsOutcome, defining_class
from skdid.exceptions import InputError


# scikit-learn's own `set_output` labels columns by position, which fails when unused ones are left out.
class Step(NeedsOutcome, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    _output: str | None = None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what ``transform`` returns: ``"pandas"``, ``"polars"`` or, by ``"default"``, the kind it is given."""
        if transform is not None:
            check_choice("transform", transform, ("default", "pandas", "polars"))
            self._output = transform
        return self

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._output)

    @property
    def _container(self) -> str:
        return self._output or get_config()["transform_output"]

    def _as_output(self, frame: Data) -> Data:
        if self._container == "pandas":
            return Table(frame).to_pandas()
        if self._container == "polars" and not nw.dependencies.is_polars_dataframe(frame):
            return Table(frame).to_polars()
        return frame

    def _in_fitted_order(self, X: Data) -> Data:
        """Put the columns in fitted order if there are as many as at fit, since pipelines label output by position."""
        fitted, frame = list(vars(self).get("feature_names_in_", [])), nw.from_native(X, pass_through=True)
        if not isinstance(frame, nw.DataFrame) or len(frame.columns) != len(fitted) or frame.columns == fitted:
            return X
        if unseen := [name for name in frame.columns if name not in fitted]:
            raise InputError(
                f"X has as many columns as at fit, but these are new: {listing(unseen)}. Rename or drop them."
            )
        return frame.select(fitted).to_native()


def forbid_unused_hooks(cls: type, base: type, core: str, hooks: tuple[str, ...]) -> None:
    """Refuse a subclass that defines ``hooks`` which are never called, as its parent overrides ``core``."""
    owner = defining_class(cls, core)
    if owner is not base and (ignored := [hook for hook in hooks if hook in vars(cls)]):
        raise TypeError(
            f"{cls.__name__} defines {listing(ignored)}, which {owner.__name__} never calls. Subclass "
            f"skdid.base.{base.__name__} instead."
        )


def hook_frame(table: Table, rows: Bools) -> pd.DataFrame:
    """A pandas copy of some rows, with the user's index if it is unnamed and unique, and else the row positions."""
    positions = np.flatnonzero(rows)
    is_plain = table.index.is_unique and table.index.names == [None]
    return table.take(positions).to_pandas().set_axis(table.index[positions] if is_plain else positions)


def one_per_row(returned: Vector, index: pd.Index, hook: str) -> pd.Series:
    """Check that ``hook`` returned one value per row, and align the values with ``index``."""
    series = as_series(returned, f"The result of {hook}")
    if len(series) != len(index):
        raise InputError(
            f"{hook} must return one value for each of its {counted(len(index), 'row')}; got {len(series):,}. Use "
            "NaN for a row that has none, for example with .reindex(rows.index)."
        )
    if series.index.equals(index) or not isinstance(returned, pd.Series | pd.DataFrame):
        return series.set_axis(index)
    is_default = series.index.equals(pd.RangeIndex(len(index)))
    has_their_labels = series.index.nlevels == 1 and series.index.is_unique and series.index.isin(index).all()
    if is_default and has_their_labels:
        raise InputError(
            f"{hook} returned a Series with a default index, but its rows have those labels in another order. "
            "Return an array to pair by position, or a Series with .reindex(rows.index) to pair by label."
        )
    if is_default or has_their_labels:
        return series.set_axis(index) if is_default else series.reindex(index)
    raise InputError(
        f"{hook} returned a Series whose index is not that of its rows, so the two cannot be paired safely. Keep "
        "rows.index, or return an array in the order of the rows."
    )
