"""The interfaces through which wrappers, searches and reports reach a model and its fit.

Their methods are named ``__skdid_...__``, as scikit-learn names its own protocols: for skdid's parts, not for users.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone

from skdid._effects.effects import Effects
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid.base._aggregation import Aggregation
from skdid.base._contract import NeedsOutcome
from skdid.base._rule import Rule
from skdid.base._sample import Reach, describe_sample
from skdid.base._status import Account, RowStatus


class Fit(ABC):
    """All that a model has learned. It never changes, so a fit that fails leaves the earlier one whole."""

    @property
    @abstractmethod
    def account(self) -> Account: ...

    @abstractmethod
    def row_status(self) -> pd.Series: ...

    @abstractmethod
    def describe_sample(self) -> str: ...

    @abstractmethod
    def effects(self, rule: Rule) -> Effects:
        """Estimates without standard errors."""

    @abstractmethod
    def with_rows(self, purpose: str) -> "PanelFit":
        """This fit if its rows are at hand, and otherwise an error that names the ``purpose``."""


class PanelFit(Fit):
    """The fit of a panel in memory."""

    status: RowStatus

    @abstractmethod
    def aggregate(self, rule: Rule) -> Aggregation: ...

    @property
    def panel(self) -> Panel:
        return self.status.panel

    @property
    def account(self) -> Account:
        return self.status.account

    def row_status(self) -> pd.Series:
        return self.status.to_series()

    def describe_sample(self) -> str:
        return describe_sample(self.account, Reach.of(self.status), self.panel)

    def effects(self, rule: Rule) -> Effects:
        return self.aggregate(rule).effects()

    def with_rows(self, purpose: str) -> Self:
        return self


class ReadsRoles(NeedsOutcome, BaseEstimator):
    """An estimator whose parameters name the role columns. Other people's steps are none, whatever they have."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __skdid_model__(self) -> "Model":
        """The model that does the fitting, with all its parameters set."""
        raise NotImplementedError


class Model(ReadsRoles):
    """An estimator that fits a coded panel: an imputer, or one of ``skdid.estimators``."""

    def __skdid_model__(self) -> Self:
        return self

    def __skdid_learn__(self, panel: Panel) -> PanelFit:
        """Fit the panel, and leave ``self`` as it is."""
        raise NotImplementedError

    def __skdid_fit__(self) -> Fit:
        """What ``fit`` has kept."""
        raise NotImplementedError

    def __skdid_template__(self) -> Self:
        """An unfitted copy for resamples, in which choices that the fit made from its rows stay as they were."""
        return clone(self)


class Reporter:
    """An estimator that has ``effects_`` and ``aggregate``, with standard errors of its own kind."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __skdid_effects__(self, rule: Rule | None) -> Effects:
        """The effects under ``rule``; for None, ``effects_``."""
        raise NotImplementedError


def roles_of(estimator: BaseEstimator) -> Roles:
    return Roles.among(estimator.get_params(deep=False))
