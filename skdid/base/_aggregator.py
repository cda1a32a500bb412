"""The base class of aggregators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from skdid._messages import warns_once
from skdid._panel.factor import Factor, factorize, plain
from skdid._panel.table import Data, Table, Vector
from skdid._types import Column, Floats, Ints
from skdid.base._aggregation import aggregate
from skdid.base._control_check import ControlCheck
from skdid.base._failed_score import score_or_stop
from skdid.base._imputation import ImputerOutput, read_y0, warn_of_unpredicted
from skdid.base._model import input_names, record_columns
from skdid.base._prediction import ScoreSums, score_weights
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Rule
from skdid.base._status import UNUSED
from skdid.base._step import Step, forbid_unused_hooks, hook_frame, one_per_row
from skdid.exceptions import InputError, NotIdentifiedError


class BaseAggregator(Step, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Weighted means of ``y - did_y0``. A subclass defines :meth:`terms`, which says to which mean a row belongs.

    It then works in pipelines and in ``aggregate``, with every kind of standard error. Those take each row's term as
    given: ``terms`` sees the fitted rows once, and a row keeps its term in every resample.

    Parameters
    ----------
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        As in :class:`~skdid.ATTAggregator`.

    Attributes
    ----------
    effects_ : Effects
        The terms, without standard errors: an aggregator cannot see the first stage's uncertainty.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.base import BaseAggregator
    >>> from skdid.datasets import make_panel
    >>> class RunAggregator(BaseAggregator):
    ...     def terms(self, rows):
    ...         return (rows["did_event_time"] >= 2).map({False: "short", True: "long"}).where(rows["did_treated"])
    >>> df = make_panel(random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> model.aggregate(RunAggregator()).to_frame().index.tolist()
    ['long', 'short']
    """

    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}
    scale: str = "difference"

    def __init__(self, *, scale: str = "difference") -> None:
        self.scale = scale

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        forbid_unused_hooks(cls, BaseAggregator, "__skdid_rule__", ("terms",))

    def terms(self, rows: pd.DataFrame) -> Vector:
        """A label for each row, or a missing value where it is not averaged. A subclass defines this.

        Parameters
        ----------
        rows : pandas.DataFrame
            The rows that have an effect, treated or not, with the user's columns and the ``did_`` ones.

        Returns
        -------
        Series or array
            Terms come in the order of their labels; a categorical sets its own.
        """
        raise InputError(f"{type(self).__name__} defines no terms(rows). See skdid.base.BaseAggregator.")

    def __skdid_rule__(self) -> Rule:
        return _ByHook(aggregator=self, scale=self.scale)

    @warns_once()
    def fit(self, X: Data, y: Vector) -> Self:
        """Average ``y - did_y0`` over the rows of an imputer's output, and store ``effects_``."""
        output = ImputerOutput.read(X, y)
        self.effects_ = ControlCheck().apply(aggregate(self.__skdid_rule__(), output.rows())).effects()
        record_columns(self, output.table)
        return self

    def transform(self, X: Data) -> Data:
        """Pass the rows on, so that aggregators chain."""
        check_is_fitted(self)
        return self._as_output(self._in_fitted_order(X))

    def fit_transform(self, X: Data, y: Vector | None = None, **params: object) -> Data:
        """Fit, then pass the rows on."""
        return self.fit(X, y, **params).transform(X)

    def predict(self, X: Data) -> Floats:
        """Y(0), so that a pipeline which ends here predicts."""
        check_is_fitted(self)
        table = Table(X)
        y0 = read_y0(table).copy()
        if count := np.count_nonzero(np.isnan(y0) & table.column("did_weight").notna().to_numpy()):
            warn_of_unpredicted(count, len(y0))
        return y0

    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        """The weighted R² of ``did_y0`` on control rows. No treated outcome enters it."""
        check_is_fitted(self)
        output = ImputerOutput.read(X, y)
        weights = score_weights(output.table, output.weights, sample_weight)
        missing = (np.isnan(output.y) | np.isnan(output.weights)) & ~output.treated
        sums = ScoreSums.of(output.y, output.y0, weights, missing, output.control, output.control)
        return score_or_stop(sums.r2, [self], lambda: bool(output.treated.any()))

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> NDArray[np.object_]:
        """The input columns."""
        return input_names(self, input_features)


@dataclass(frozen=True, kw_only=True, eq=False)
class _ByHook(Means):
    """The rule of a user's aggregator. It calls ``terms`` once, and each row keeps its term in resamples."""

    aggregator: BaseAggregator
    given: Factor | None = None

    note_on_controls = "Some terms hold control rows, whose effects are in-sample residuals."

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _ByHook) or self.given is None or other.given is None:
            return self is other
        same_terms = self.given.labels.equals(other.given.labels) and np.array_equal(
            self.given.codes, other.given.codes
        )
        return same_terms and self.scale == other.scale

    @property
    def columns(self) -> Sequence[Column] | None:
        return None

    def settle(self, rows: RowEffects) -> Rule:
        if self.given is not None:
            return self
        used = rows.kind != UNUSED
        frame = hook_frame(rows.columns.table, used)
        index, hook = frame.index, f"{type(self.aggregator).__name__}.terms"
        labels = factorize(one_per_row(self.aggregator.terms(frame), index, hook)).sorted()
        codes = np.full(len(used), len(labels.labels))
        codes[used] = labels.codes
        return replace(self, given=Factor(codes, plain(labels.labels)))

    def take(self, rows: Ints) -> Rule:
        return self if self.given is None else replace(self, given=self.given.take(rows))

    def assign(self, rows: RowEffects) -> Factor:
        assert self.given is not None
        return self.given.only(rows.kind != UNUSED)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return keys.rename("term")

    def nothing_left(self) -> NotIdentifiedError:
        return NotIdentifiedError(f"{type(self.aggregator).__name__}.terms gave no identified row a label.")
