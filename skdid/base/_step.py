"""What imputers and aggregators share as steps of a pipeline: the order and the type of their output."""

from typing import Self

import narwhals.stable.v2 as nw
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin

from skdid._messages import check_choice, listing
from skdid._panel.table import Data, Table
from skdid.base._contract import NeedsOutcome, defining_class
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
        """Containers of steps label columns by position, so a frame as wide as the fitted one must have its columns."""
        fitted, frame = list(vars(self).get("feature_names_in_", [])), nw.from_native(X, pass_through=True)
        if not isinstance(frame, nw.DataFrame) or len(frame.columns) != len(fitted) or frame.columns == fitted:
            return X
        if unseen := [name for name in frame.columns if name not in fitted]:
            raise InputError(
                f"X has as many columns as at fit, but these are new: {listing(unseen)}. Rename or drop them."
            )
        return frame.select(fitted).to_native()


def forbid_unused_hooks(cls: type, base: type, core: str, hooks: tuple[str, ...]) -> None:
    """A built-in step replaces ``core``, the method that calls the ``hooks``, so a subclass's would be ignored."""
    owner = defining_class(cls, core)
    if owner is not base and (ignored := [hook for hook in hooks if hook in vars(cls)]):
        raise TypeError(
            f"{cls.__name__} defines {listing(ignored)}, which {owner.__name__} never calls. Subclass "
            f"skdid.base.{base.__name__} instead."
        )
