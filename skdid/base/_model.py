"""The interfaces through which wrappers, searches and reports reach a model and its fit.

On an estimator, their methods are named ``__skdid_...__``, as scikit-learn names its own protocols, so that they stay
out of the user's way.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone

from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid.base._aggregation import Aggregation
from skdid.base._contract import NeedsOutcome
from skdid.base._rule import Rule
from skdid.base._sample import Reach, describe_sample
from skdid.base._shortcuts import Shortcut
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
    def aggregate(self, rule: Rule) -> Aggregation: ...

    def checked(
        self, aggregation: Aggregation, clusters: Factor | None, parameters: Mapping[str, object]
    ) -> Aggregation:
        """With a note and a warning if a column that splits the effects also splits the control rows' residuals.

        The model's ``parameters`` shape the advice.
        """
        return aggregation

    @abstractmethod
    def with_rows(self, purpose: str) -> "PanelFit":
        """This fit if its rows are at hand, and otherwise an error that names the ``purpose``."""


class PanelFit(Fit):
    """The fit of a panel in memory."""

    status: RowStatus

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

    def template(self, model: "Model") -> "Model":
        """An unfitted copy of the ``model`` for resamples, which keeps the choices that this fit made from its rows."""
        return clone(model)

    def shortcut(self, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        """A faster way to the estimates in resamples of the clusters. It must give exactly what refits would."""
        return None

    def with_rows(self, purpose: str) -> Self:
        return self


class ReadsRoles(NeedsOutcome, BaseEstimator):
    """An estimator whose parameters name the role columns. Other people's steps are none, whatever they have."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}


class Model(ReadsRoles):
    """An estimator that fits a coded panel: an imputer, or one of ``skdid.estimators``."""

    def __skdid_learn__(self, panel: Panel) -> PanelFit:
        """Fit the panel, and leave ``self`` as it is."""
        raise NotImplementedError

    def __skdid_fitted__(self) -> Fit:
        """What ``fit`` has kept."""
        raise NotImplementedError


def roles_of(estimator: BaseEstimator) -> Roles:
    return Roles.among(estimator.get_params(deep=False))
