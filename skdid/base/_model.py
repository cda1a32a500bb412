"""The interfaces of models and their fits, and the helpers that every estimator's ``fit`` shares.

Interface methods are named ``__skdid_...__``, like scikit-learn's own protocols, to stay out of the user's way.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, clone
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from skdid._limits import check_draws
from skdid._messages import is_repeat
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel, Timeline
from skdid._panel.reading import read_later_rows
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table, Vector, is_dask_frame
from skdid._panel.unit_periods import UnitPeriods
from skdid._two_stage import FirstStage
from skdid._types import Column, Floats, Ints, Seed
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._control_check import ControlCheck
from skdid.base._eligible import eligible_group_note, warn_of_eligible_group
from skdid.base._imputation import Imputation
from skdid.base._prediction import Prediction
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._shortcuts import Shortcut
from skdid.base._status import TREATED, RowCounts, RowStatus, UsedUnits, describe_sample


class NeedsOutcome:
    """A mixin for all of skdid's estimators, which accept missing values and text, and require ``y``."""

    _is_clone = False

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()  # type: ignore[misc]
        vars(twin).update(_is_clone=True)
        return twin

    def __skdid_is_clone__(self) -> bool:
        """Cross-validation scores only clones, so any other estimator can simply raise a failed score's error."""
        return self._is_clone

    def __dir__(self) -> list[str]:
        # Hide fitted properties, since a notebook reads every listed attribute and some of them need refits.
        properties = inspect.getmembers(type(self), lambda member: isinstance(member, property))
        lazy = {name for name, _ in properties if name.endswith("_") and not name.startswith("_")}
        # As in scikit-learn, a method that these parameters make unavailable is not listed either.
        return [name for name in object.__dir__(self) if name not in lazy and hasattr(self, name)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = True
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = []
        return tags


def record_columns(estimator: BaseEstimator, table: Table) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``. Later calls may leave out columns that no parameter names."""
    estimator.n_features_in_ = len(table.names)
    vars(estimator).pop("feature_names_in_", None)
    if not table.is_array and all(isinstance(name, str) for name in table.names):
        estimator.feature_names_in_ = np.array(table.names, dtype=object)


def input_names(estimator: BaseEstimator, input_features: Sequence[str] | None) -> NDArray[np.object_]:
    check_is_fitted(estimator)
    return OneToOneFeatureMixin.get_feature_names_out(estimator, input_features)


def seeds(random_state: Seed, count: int) -> Ints:
    """Integer seeds from whatever ``random_state`` is, a NumPy ``Generator`` included."""
    check_draws(count)
    if isinstance(random_state, np.random.Generator):
        return random_state.integers(2**31 - 1, size=count)
    return check_random_state(random_state).randint(2**31 - 1, size=count)


def defining_class(cls: type, method: str) -> type:
    return next(parent for parent in cls.__mro__ if method in vars(parent))


class Fit(ABC):
    """All that a model has learned. It never changes, so a fit that fails leaves the earlier one whole."""

    @property
    @abstractmethod
    def row_counts(self) -> RowCounts: ...

    @abstractmethod
    def row_status(self) -> pd.Series: ...

    @abstractmethod
    def describe_sample(self) -> str: ...

    @abstractmethod
    def aggregate(self, rule: Rule) -> Aggregation: ...

    def checked(
        self, aggregation: Aggregation, clusters: Factor | None, parameters: Mapping[str, object]
    ) -> Aggregation:
        """Add a note, and warn, if a moderator predicts the control residuals. ``parameters`` shape the advice."""
        return aggregation

    @abstractmethod
    def with_rows(self, purpose: str) -> "PanelFit":
        """This fit if its rows are in memory. Otherwise raise an error that names the ``purpose``."""


class PanelFit(Fit):
    """The fit of a panel in memory."""

    status: RowStatus

    @property
    def panel(self) -> Panel:
        return self.status.panel

    @property
    def row_counts(self) -> RowCounts:
        return self.status.row_counts

    def row_status(self) -> pd.Series:
        return self.status.to_series()

    def describe_sample(self) -> str:
        return describe_sample(self.row_counts, UsedUnits.of(self.status), self.panel)

    def template(self, model: "Model") -> "Model":
        """An unfitted copy of the ``model`` for resamples, which keeps the choices that this fit made from its rows."""
        return clone(model)

    def shortcut(self, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        """A faster way to the estimates in resamples of the clusters. It must give exactly what refits would."""
        return None

    def with_rows(self, purpose: str) -> Self:
        return self


class ReadsRoles(NeedsOutcome, BaseEstimator):
    """A skdid estimator with role columns. This class, not its parameter names, identifies it in a pipeline."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def _set_roles(
        self, unit: Column, time: Column, cohort: Column, treatment: Column, never_treated: object, weights: Column
    ) -> None:
        self.unit, self.time, self.cohort, self.treatment = unit, time, cohort, treatment
        self.never_treated, self.weights = never_treated, weights


class Model(ReadsRoles):
    """An estimator that fits a coded panel: an imputer, or one of ``skdid.estimators``."""

    def __skdid_learn__(self, panel: Panel) -> PanelFit:
        """Return a fit of the panel, without changing ``self``."""
        raise NotImplementedError

    def __skdid_fitted__(self) -> Fit:
        """The result of the last call to ``fit``."""
        raise NotImplementedError


def roles_of(estimator: BaseEstimator) -> Roles:
    return Roles.among(estimator.get_params(deep=False))


_Fit = TypeVar("_Fit", bound="PanelFit")


def learn_and_report(learn: Callable[[Panel], _Fit], parameters: Mapping[str, Any], panel: Panel) -> _Fit:
    """Fit the panel, and warn of dropped rows and of an eligible group that the model ignores."""
    note = None if is_repeat() or panel.roles.treatment is None else eligible_group_note(panel, parameters)
    if note is not None:
        panel = replace(panel, timeline=replace(panel.timeline, guesses=(*panel.timeline.guesses, note)))
    fit = learn(panel)
    fit.status.report()
    if note is not None:
        warn_of_eligible_group(note)
    return fit


class OutcomeModel(ABC):
    """A fitted model of Y(0), without its rows."""

    @abstractmethod
    def impute(self, panel: Panel) -> Imputation:
        """Y(0) for any rows. ``panel.y`` must not be read."""

    @abstractmethod
    def describe(self) -> str:
        """The model in a few words, for a summary."""

    def details(self) -> list[str]:
        """Further lines for a summary."""
        return []

    def cautions(self, roles: Roles) -> list[str]:
        """Caveats, such as absorbed covariates. A fit warns of them, and its summary repeats them."""
        return []

    def template(self, imputer: Model) -> Model:
        """See :meth:`PanelFit.template`."""
        return clone(imputer)

    def shortcut(self, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        """See :meth:`PanelFit.shortcut`."""
        return None

    @property
    def attributes(self) -> Mapping[str, object]:
        """The fitted attributes to set on the imputer."""
        return {}


@dataclass(frozen=True)
class Predictor:
    """A model of Y(0), with the roles and timeline that are needed to read new rows as in the fit."""

    model: OutcomeModel
    roles: Roles
    timeline: Timeline

    @classmethod
    def of(cls, model: OutcomeModel, panel: Panel) -> "Predictor":
        return cls(model, panel.roles, panel.timeline)

    def read(self, X: Data | Table, y: Vector | None = None) -> Panel:
        table = X if isinstance(X, Table) else Table(X)
        return read_later_rows(table, y, self.roles, self.timeline)

    def impute(self, X: Data | Table, y: Vector | None = None) -> Imputation:
        return self.model.impute(self.read(X, y))


class ImputerFit(Fit):
    predictor: Predictor
    header: Table
    """The fitted frame's columns."""
    is_weighted: bool

    @abstractmethod
    def with_rows(self, purpose: str) -> "ImputedPanel": ...

    @property
    @abstractmethod
    def timed_effects(self) -> RowEffects:
        """The fitted rows' effects, or any rows with the same sums by cohort and period."""


class ImputedPanel(ImputerFit, PanelFit):
    def __init__(self, model: OutcomeModel, imputation: Imputation) -> None:
        self.imputation, self.header = imputation, imputation.panel.columns.header
        self.predictor = Predictor.of(model, imputation.panel)
        self.status: RowStatus = imputation.status
        self.is_weighted = imputation.panel.weights is not None

    def with_rows(self, purpose: str) -> "ImputedPanel":
        return self

    def aggregate(self, rule: Rule) -> Aggregation:
        return aggregate(rule, self.imputation.rows)

    def checked(
        self, aggregation: Aggregation, clusters: Factor | None, parameters: Mapping[str, object]
    ) -> Aggregation:
        roles, first = self.panel.roles, self.imputation.linearisation
        first_stage = first if isinstance(first, FirstStage) else None
        return ControlCheck(clusters, first_stage, roles.unit, roles.time, parameters=parameters).apply(aggregation)

    def template(self, model: Model) -> Model:
        return self.predictor.model.template(model)

    def shortcut(self, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        # Every shortcut keeps the second stage's columns as they are, but a refit changes did_y0.
        if aggregation.rule.reads("did_y0", aggregation.rows):
            return None
        return self.predictor.model.shortcut(self.imputation, aggregation, clusters)

    @property
    def timed_effects(self) -> RowEffects:
        return self.imputation.rows

    def treated_cells(self) -> UnitPeriods:
        return UnitPeriods(self.panel, self.status.kind == TREATED)


class Backend(NamedTuple):
    """An imputer's methods for Dask frames and their fits. A higher layer adds them to ``BACKENDS``."""

    fit: Callable[[Model, Data, Vector, Vector | None], ImputerFit]
    transform: Callable[[ImputerFit, Data], Data]
    predict: Callable[[ImputerFit, Data, Prediction], Floats]
    score: Callable[[ImputerFit, Data, Vector, Vector | None, Prediction], float]


BACKENDS: list[Backend] = []


def backend_for(X: object, fit: ImputerFit | None = None) -> Backend | None:
    """The Dask backend, or None if ``X`` and any ``fit`` are in memory."""
    return BACKENDS[0] if is_dask_frame(X) or not isinstance(fit, ImputedPanel | None) else None
