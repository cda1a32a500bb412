"""The base class of imputers."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from skdid._linear.basis import UnidentifiedReason
from skdid._messages import ABSORBED, warn, warns_once
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.table import Data, Table, Vector
from skdid._panel.values import read_numbers
from skdid._types import Bools, Column, Floats
from skdid.base._failed_score import is_ordinary_fold, score_or_stop
from skdid.base._imputation import DID_COLUMNS, Imputation, role_columns
from skdid.base._model import (
    ImputedPanel,
    ImputerFit,
    Model,
    OutcomeModel,
    ReadsRoles,
    backend_for,
    input_names,
    learn_and_report,
    record_columns,
    roles_of,
)
from skdid.base._prediction import Prediction
from skdid.base._step import Step, forbid_unused_hooks, hook_frame, one_per_row
from skdid.exceptions import InputError, NotIdentifiedError, SpecificationWarning


class BaseImputer(Step, Model, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A model of the untreated outcome Y(0). A subclass defines :meth:`fit_controls` and :meth:`impute`.

    This class reads and checks the input, appends the ``did_`` columns and accounts for every row. The subclass then
    works in :class:`~skdid.DiDRegressor`, pipelines, searches, the jackknife and the pairs bootstrap.

    For parameters of your own, write ``def __init__(self, *, mine=1, **roles)`` and pass the roles on to
    ``super().__init__``. One named ``covariates`` is read as a list of columns: rows that lack one are left out and
    counted, and :class:`~skdid.model_selection.CovariateSelectorCV` can set it.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in :class:`~skdid.FixedEffectImputer`.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.base import BaseImputer
    >>> from skdid.datasets import make_panel
    >>> class UnitMedianImputer(BaseImputer):
    ...     def fit_controls(self, controls, y):
    ...         self.medians_ = y.groupby(controls["did_unit"]).median()
    ...     def impute(self, rows):
    ...         return rows["did_unit"].map(self.medians_)
    >>> df = make_panel(random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort", imputer=UnitMedianImputer())
    >>> len(model.fit(df, df["y"]).imputer_.medians_)
    200
    """

    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}
    _fit: ImputerFit | None = None

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        anticipation: int = 0,
        carryover: int = 0,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.anticipation = anticipation
        self.carryover = carryover

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        forbid_unused_hooks(cls, BaseImputer, "__skdid_learn__", ("fit_controls", "impute"))

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """The parameters, with the roles among them also where the constructor takes those as ``**roles``."""
        parameters = super().get_params(deep)
        if type(self).__init__.__code__.co_flags & inspect.CO_VARKEYWORDS:
            roles = inspect.signature(BaseImputer).parameters
            parameters = {name: value for name, value in vars(self).items() if name in roles} | parameters
        return parameters

    def fit_controls(self, controls: pd.DataFrame, y: pd.Series) -> object:
        """Learn Y(0), and store what is learned in attributes that end in ``_``. A subclass defines this.

        Parameters
        ----------
        controls : pandas.DataFrame
            The control rows that have an outcome and a weight above zero, with the user's columns and every ``did_``
            column but ``did_y0``. The weights are in ``did_weight``.
        y : pandas.Series
            Their outcomes, with the same index.
        """
        raise InputError(f"{type(self).__name__} defines no fit_controls(controls, y). See skdid.base.BaseImputer.")

    def impute(self, rows: pd.DataFrame) -> Vector:
        """Y(0) for each row, or NaN where it is unknown. A subclass defines this.

        Parameters
        ----------
        rows : pandas.DataFrame
            Any rows, with the columns that :meth:`fit_controls` saw.
        """
        raise InputError(f"{type(self).__name__} defines no impute(rows). See skdid.base.BaseImputer.")

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        blank = {name: value for name, value in vars(self).items() if name not in _fitted_names(self._fit)}
        # The user's methods run on a copy, so that a failed fit leaves this imputer unchanged.
        hooks = copy.copy(self)
        hooks.__dict__ = dict(blank)
        covariates = panel.select(self.get_params(deep=False).get("covariates"))
        table, control, incomplete = _prepare(panel, covariates)
        if not (fitted := control & panel.present).any():
            raise no_control_rows()
        panel.check_covariates(covariates)
        controls = hook_frame(table, fitted)
        hooks.fit_controls(controls, pd.Series(panel.y[fitted], index=controls.index, name="y"))
        learned = {name: value for name, value in vars(hooks).items() if name not in blank}
        model = _HookedModel(hooks, covariates, learned)
        return ImputedPanel(model, model.impute_prepared(panel, table, control, incomplete))

    def __skdid_fitted__(self) -> ImputerFit:
        check_is_fitted(self)
        assert self._fit is not None
        return self._fit

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    @warns_once()
    def fit(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> Self:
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
        if (backend := backend_for(X)) is not None:
            keep_fit(self, backend.fit(self, X, y, sample_weight))
        else:
            panel = read_panel(X, y, roles_of(self), sample_weight)
            keep_fit(self, learn_and_report(self.__skdid_learn__, self.get_params(deep=False), panel))
        return self

    def predict(self, X: Data) -> Floats:
        """Y(0) for each row; NaN where a value is missing or the control rows do not identify it.

        A Dask frame gives a lazy series.
        """
        return predict_rows(self, X, Prediction())

    def transform(self, X: Data) -> Data:
        """``X`` with the ``did_`` columns appended. Every row stays. A Dask frame stays lazy."""
        fit = self.__skdid_fitted__()
        if (lazy := backend_for(X)) is not None:
            if self._container == "polars":
                raise InputError(
                    "set_output(transform='polars') needs rows that are in memory. Call X.compute() first."
                )
            return lazy.transform(fit, X)
        rows, backend = _checked(self, self._in_fitted_order(X)).to_native(), backend_for(X, fit)
        return self._as_output(
            fit.predictor.impute(rows).to_frame() if backend is None else backend.transform(fit, rows)
        )

    def fit_transform(self, X: Data, y: Vector | None = None, sample_weight: Vector | None = None) -> Data:
        """Fit, then transform the same rows. ``did_weight`` holds ``sample_weight`` if it is given."""
        fit = self.fit(X, y, sample_weight).__skdid_fitted__()
        return self._as_output(fit.imputation.to_frame()) if isinstance(fit, ImputedPanel) else self.transform(X)

    def score(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
        """The weighted R² of Y(0) on the control rows of ``X``."""
        return score_rows(self, self, X, y, sample_weight, Prediction())

    @property
    def row_status_(self) -> pd.Series:
        """What became of each fitted row: control, treated, held_out, missing or not_identified."""
        return self.__skdid_fitted__().row_status()

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> NDArray[np.object_]:
        """The input columns, then the ``did_`` ones."""
        names = list(input_names(self, input_features))
        return np.array(names + [name for name in DID_COLUMNS if name not in names], dtype=object)


def keep_fit(imputer: BaseImputer, fit: ImputerFit) -> None:
    """Store ``fit`` and its fitted attributes on the imputer, in place of any earlier fit."""
    model, state = fit.predictor.model, imputer.__dict__
    for caution in model.cautions(fit.predictor.roles):
        warn(caution, SpecificationWarning, topic=ABSORBED)
    for name in _fitted_names(state.get("_fit")):
        state.pop(name, None)
    state.update(model.attributes, _fit=fit)
    record_columns(imputer, fit.header)


def _fitted_names(fit: ImputerFit | None) -> list[str]:
    return [*(() if fit is None else fit.predictor.model.attributes), "_fit", "n_features_in_", "feature_names_in_"]


def _checked(imputer: BaseImputer, X: Data) -> Table:
    table = Table(X)
    if table.is_array and len(table.names) != imputer.n_features_in_:
        raise InputError(
            f"X has {len(table.names)} features, but {type(imputer).__name__} is expecting "
            f"{imputer.n_features_in_} features as input."
        )
    return table


def impute_rows(imputer: BaseImputer, X: Data, y: Vector | None = None) -> Imputation:
    """Read and impute any rows that are in memory."""
    return imputer.__skdid_fitted__().with_rows("This").predictor.impute(_checked(imputer, X), y)


def predict_rows(imputer: BaseImputer, X: Data, prediction: Prediction) -> Floats:
    if (backend := backend_for(X, fit := imputer.__skdid_fitted__())) is not None:
        return backend.predict(fit, X, prediction)
    imputation = impute_rows(imputer, X)
    predicted = prediction.values(imputation)
    imputation.warn_of_unknown(predicted)
    return predicted


def score_rows(
    owner: ReadsRoles, imputer: BaseImputer, X: Data, y: Vector, sample_weight: Vector | None, prediction: Prediction
) -> float:
    if (backend := backend_for(X, fit := imputer.__skdid_fitted__())) is not None:
        return backend.score(fit, X, y, sample_weight, prediction)
    imputation, fitted = impute_rows(imputer, X, y), fit.with_rows("This")
    sums = prediction.scored_rows(imputation, sample_weight, fitted.treated_cells).sums()
    return score_or_stop(sums.r2, [owner], partial(is_ordinary_fold, imputation.panel, fitted.panel))


def no_control_rows() -> NotIdentifiedError:
    return NotIdentifiedError(
        "There are no control rows to learn Y(0) from: every row is always treated, within the anticipation "
        "window, or has a missing value. Add untreated rows, or check the cohort and the covariates."
    )


def _prepare(panel: Panel, covariates: Sequence[Column]) -> tuple[Table, Bools, Bools]:
    """The table for ``fit_controls`` and ``impute``, and masks of the control rows and the incomplete rows."""
    incomplete = panel.incomplete
    for values in map(panel.covariate, covariates):
        incomplete = incomplete | (values.missing if isinstance(values, Factor) else np.isnan(values))
    control = ~(panel.exposed | incomplete)
    return Table(panel.table.assign(role_columns(panel, control, incomplete))), control, incomplete


@dataclass(frozen=True)
class _HookedModel(OutcomeModel):
    hooks: BaseImputer
    covariates: Sequence[Column]
    learned: Mapping[str, object]

    @property
    def attributes(self) -> Mapping[str, object]:
        return self.learned

    def describe(self) -> str:
        covariates = f"; covariates {', '.join(map(str, self.covariates))}" if self.covariates else ""
        return type(self.hooks).__name__ + covariates

    def impute(self, panel: Panel) -> Imputation:
        return self.impute_prepared(panel, *_prepare(panel, self.covariates))

    def impute_prepared(self, panel: Panel, table: Table, control: Bools, incomplete: Bools) -> Imputation:
        y0, hook = np.zeros(len(panel)), f"{type(self.hooks).__name__}.impute"
        if not incomplete.all():
            rows = hook_frame(table, ~incomplete)
            index = rows.index
            y0[~incomplete] = read_numbers(one_per_row(self.hooks.impute(rows), index, hook), f"The result of {hook}")
        reason_codes = np.where(np.isnan(y0), UnidentifiedReason.UNEXPLAINED, UnidentifiedReason.NONE).astype(np.int8)
        return Imputation(panel, np.nan_to_num(y0), control, incomplete, reason_codes)
