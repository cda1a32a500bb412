"""A weighted average of several imputers' Y(0), with the same average of their influences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skdid._linear.columns import CodedColumns
from skdid._linear.second_stage import SecondStage
from skdid._panel.panel import Panel
from skdid._two_stage import Influence, Linearisation
from skdid._types import Floats
from skdid.base._imputation import Imputation
from skdid.base._model import ImputedPanel, Model, OutcomeModel


class Average(Model):
    """Fits given imputers and averages them with given weights. It stands for an ``AutoImputer`` in resamples."""

    def __init__(self, imputers: Sequence[Model], shares: Sequence[float]) -> None:
        self.imputers, self.shares = imputers, shares

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        fits = [fit_blind(imputer, panel) for imputer in self.imputers]
        model = AverageModel(self.imputers, [fit.predictor.model for fit in fits], self.shares)
        return ImputedPanel(model, model.average([fit.imputation for fit in fits], panel))


def blinded(panel: Panel) -> Panel:
    """The panel with 0 for every outcome that treatment may have touched."""
    return replace(panel, y=panel.y * ~panel.exposed)


def fit_blind(imputer: Model, panel: Panel) -> ImputedPanel:
    fit = imputer.__skdid_learn__(blinded(panel))
    assert isinstance(fit, ImputedPanel)
    return fit


@dataclass(frozen=True)
class AverageModel(OutcomeModel):
    """The first model has the largest share, and says which rows are controls."""

    imputers: Sequence[Model]
    models: Sequence[OutcomeModel]
    shares: Sequence[float]

    def describe(self) -> str:
        return " and ".join(model.describe() for model in self.models)

    def template(self, imputer: Model) -> Model:
        return Average(
            [model.template(own) for model, own in zip(self.models, self.imputers, strict=True)], self.shares
        )

    def impute(self, panel: Panel) -> Imputation:
        return self.average([model.impute(panel) for model in self.models], panel)

    def average(self, parts: Sequence[Imputation], panel: Panel) -> Imputation:
        linearisations = [part.linearisation for part in parts if part.linearisation is not None]
        return Imputation(
            replace(parts[0].panel, y=panel.y),
            np.dot(self.shares, [part.y0 for part in parts]),
            parts[0].control,
            np.any([part.incomplete for part in parts], axis=0),
            np.max([part.reason_codes for part in parts], axis=0),
            {reason: rows for part in parts for reason, rows in part.reasons.items()},
            _Linearisations(linearisations, self.shares) if len(linearisations) == len(parts) else None,
            float(np.average([part.forecast_share for part in parts], weights=self.shares)),
        )


@dataclass(frozen=True)
class _Linearisations:
    parts: Sequence[Linearisation]
    shares: Sequence[float]

    def influence(self, clusters: CodedColumns) -> Influence:
        return _Influences([part.influence(clusters) for part in self.parts], self.shares)


@dataclass(frozen=True)
class _Influences:
    parts: Sequence[Influence]
    shares: Sequence[float]

    def subtract_from(self, scores: Floats, X2: SecondStage, share: Floats) -> None:
        for part, weight in zip(self.parts, self.shares, strict=True):
            part.subtract_from(scores, X2, weight * share)
