"""What a fitted imputer keeps, and the hook by which frames that are not in memory are served."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from sklearn.base import clone

from skdid._panel.factor import Factor
from skdid._panel.panel import Panel, Timeline
from skdid._panel.reading import read_later_rows
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table, Vector, is_dask_frame
from skdid._panel.unit_periods import UnitPeriods
from skdid._two_stage import FirstStage
from skdid._types import Floats
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._control_check import ControlCheck
from skdid.base._imputation import Imputation
from skdid.base._model import Fit, Model, PanelFit
from skdid.base._prediction import Prediction
from skdid.base._rows import RowEffects
from skdid.base._rule import Rule
from skdid.base._shortcuts import Shortcut
from skdid.base._status import TREATED, RowStatus


class OutcomeModel(ABC):
    """A fitted model of Y(0), without its rows."""

    @abstractmethod
    def impute(self, panel: Panel) -> Imputation:
        """Y(0) for any rows. ``panel.y`` must not be read."""

    @abstractmethod
    def describe(self) -> str:
        """The model in a few words, for a summary."""

    def cautions(self, roles: Roles) -> list[str]:
        """Ways in which the model is less than it seems. A fit warns of them, and its summary repeats them."""
        return []

    def template(self, imputer: Model) -> Model:
        """See :meth:`PanelFit.template`."""
        return clone(imputer)

    def shortcut(self, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        """See :meth:`PanelFit.shortcut`."""
        return None

    @property
    def attributes(self) -> Mapping[str, object]:
        """Fitted attributes for the imputer to show."""
        return {}


@dataclass(frozen=True)
class Predictor:
    """A model of Y(0), and what it takes to read later rows as the fit read its own."""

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


class Backend(Protocol):
    """Serves Dask frames and their fits. It lies in a higher layer, so it registers itself in ``BACKENDS``."""

    def fit(self, imputer: Model, X: Data, y: Vector, sample_weight: Vector | None) -> ImputerFit: ...

    def transform(self, fit: ImputerFit, X: Data) -> Data: ...

    def predict(self, fit: ImputerFit, X: Data, prediction: Prediction) -> Floats: ...

    def score(
        self, fit: ImputerFit, X: Data, y: Vector, sample_weight: Vector | None, prediction: Prediction
    ) -> float: ...


BACKENDS: list[Backend] = []


def backend_for(X: object, fit: ImputerFit | None = None) -> Backend | None:
    """None if the rows, and any fit, are in memory."""
    return BACKENDS[0] if is_dask_frame(X) or not isinstance(fit, ImputedPanel | None) else None
