"""What every imputer shares: reading rows, the ``did_`` columns and the account of the sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skdid._engine.scores import FirstStage
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Table, is_dask
from skdid._steps import contract
from skdid._steps.partitioned import Partitions, fit_partitioned, refuse_on_dask, transform_partitioned
from skdid._steps.rows import COLUMNS, Rows, kinds
from skdid._steps.sample import Sample
from skdid._types import Bools, Floats, Ints


@dataclass
class Imputation:
    """Y(0) for the rows of a panel."""

    panel: Panel
    y0: Floats
    """Any finite number on rows that are ``incomplete`` or have a flaw."""
    control: Bools
    """Rows of the kind that the model learns from, whether or not they have an outcome."""
    incomplete: Bools
    """Rows that lack a role or a covariate."""
    flaws: Ints
    """Why a row is not identified, as a ``Flaw``; 0 if it is."""
    reasons: Mapping[str, Bools] = field(default_factory=dict)
    first_stage: FirstStage | None = None
    """For analytic standard errors, where the model has them."""

    @property
    def known(self) -> Bools:
        return (self.flaws == 0) & ~self.incomplete

    def prediction(self) -> Floats:
        return np.where(self.known, self.y0, np.nan)

    @cached_property
    def sample(self) -> Sample:
        panel = self.panel
        kind = kinds(self.known & panel.present, self.control, panel.treated)
        return Sample(panel, kind, panel.missing | self.incomplete, self.flaws, self.reasons)

    @cached_property
    def rows(self) -> Rows:
        panel, sample = self.panel, self.sample
        first = self.first_stage
        effect = first.residuals if first is not None and first.slope is None else panel.y - self.y0
        if not sample.used.all():
            effect[~sample.used] = 0.0
        timing = panel.grid, panel.cohort, panel.period
        return Rows(
            effect, panel.y, panel.weights, sample.kind, *timing, panel.get_unit, Output(panel, self.columns_of)
        )

    @property
    def columns_of(self) -> tuple[Floats, Bools, Bools, Ints]:
        return self.y0, self.control, self.incomplete, self.flaws


@dataclass
class Output:
    """The imputer's output frame, on demand. It holds no reference to the rows, so they are freed at once."""

    panel: Panel
    parts: tuple[Floats, Bools, Bools, Ints]

    def __call__(self) -> Table:
        return self._table

    @cached_property
    def _table(self) -> Table:
        return Table(with_columns(Imputation(self.panel, *self.parts)))


def with_columns(imputation: Imputation) -> Any:
    panel = imputation.panel
    event_time = panel.grid.event_time[panel.grid.codes]
    if panel.roles.treatment is not None:
        event_time[~panel.treated & (event_time >= 0)] = np.nan
    weights = np.where(imputation.incomplete, np.nan, 1.0 if panel.weights is None else panel.weights)
    values = (imputation.prediction(), panel.treated.copy(), imputation.control.copy(), panel.cohort.values())
    period, unit = panel.table.column(panel.roles.time), panel.table.column(panel.roles.unit)
    return panel.table.assign(dict(zip(COLUMNS, (*values, period, event_time, weights, unit), strict=True)))


class BaseImputer(contract.NeedsOutcome, TransformerMixin, BaseEstimator):
    """A model of Y(0). A subclass stores the column roles and implements ``_learn`` and ``_impute``."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}

    _runs_on_dask = False

    def _learn(self, panel: Panel) -> Imputation:
        """Fit on the panel's control rows, and impute all its rows."""
        raise NotImplementedError

    def _impute(self, panel: Panel) -> Imputation:
        """Impute other rows. ``panel.y`` must not be read."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn Y(0) from the control rows.

        Parameters
        ----------
        X : DataFrame or array
            Long-form rows that hold the role columns.
        y : array-like or column name
            The outcome.
        sample_weight : array-like, optional
            Weights, if no ``weights`` column is named.
        """
        self._partitions: Partitions | None = None
        if is_dask(X) and self._runs_on_dask:
            return fit_partitioned(self, X, y, sample_weight)
        panel = read_panel(X, y, Roles.of(self), sample_weight)
        imputation = self._learn(panel)
        imputation.sample.report()
        contract.record_columns(self, panel.table)
        self._roles, self._timeline, self._fitted = panel.roles, panel.timeline, imputation
        return self

    def _read(self, X: Any, y: Any = None) -> Panel:
        check_is_fitted(self)
        refuse_on_dask(self, "predict or score (use the imputer's transform)")
        table = X if isinstance(X, Table) else Table(X)
        contract.check_width(self, table)
        return read_panel(table, y, self._roles, timeline=self._timeline)

    def predict(self, X: Any) -> Floats:
        """Y(0) for each row; NaN where a value is missing or the control rows do not identify it."""
        return self._impute(self._read(X)).prediction()

    def transform(self, X: Any) -> Any:
        """``X`` with the ``did_`` columns appended. Every row stays. A Dask frame stays lazy."""
        check_is_fitted(self)
        if self._partitions is not None or is_dask(X):
            return transform_partitioned(self, X)
        return self._transform_in_memory(contract.in_fitted_order(self, X))

    def _transform_in_memory(self, X: Any) -> Any:
        return with_columns(self._impute(self._read(X)))

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, then transform the same rows. ``did_weight`` holds ``sample_weight`` if it is given."""
        self.fit(X, y, sample_weight)
        return self.transform(X) if is_dask(X) else with_columns(self._fitted)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The weighted R² of Y(0) on the control rows of ``X``."""
        imputation = self._impute(self._read(X, y))
        panel, missing = imputation.panel, imputation.panel.missing | imputation.incomplete
        weights = contract.score_weights(panel.table, panel.weights, sample_weight)
        return contract.r2(panel.y, imputation.prediction(), weights, missing, imputation.control, imputation.control)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_timeline")

    @property
    def _sample(self) -> Sample:
        return self._fitted.sample

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row: control, treated, held_out, missing or not_identified."""
        check_is_fitted(self)
        return self._sample.status() if self._partitions is None else self._partitions.lazy_status()

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The input columns, then the ``did_`` ones."""
        names = list(contract.input_names(self, input_features))
        return np.array(names + [name for name in COLUMNS if name not in names], dtype=object)
