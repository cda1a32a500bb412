"""What the imputers with latent factors share: a fitted table of units by periods, plus covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._codes import pair_codes
from skdid._effects.plot import Axes
from skdid._imputers import plots
from skdid._imputers.cell_means import Margins
from skdid._imputers.latent.control_table import ControlTable, CovariateRows
from skdid._imputers.latent.iteration import leading_columns
from skdid._imputers.latent.replicator import FactorFit, FactorReplicator
from skdid._imputers.linear.specification import Specification
from skdid._linear.basis import UnidentifiedReason
from skdid._linear.columns import inverse, sum_by
from skdid._messages import listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer
from skdid.base._model import ImputedPanel, Model, OutcomeModel
from skdid.base._shortcuts import Shortcut


@dataclass(frozen=True)
class Surface:
    """A solution on a ``ControlTable``."""

    values: Floats
    """Y(0) minus the covariates' part, or NaN for a unit that is not identified."""
    coefficients: Floats
    rank: int
    description: str
    lost_units: Mapping[str, Bools] = field(default_factory=dict)
    attributes: Mapping[str, object] = field(default_factory=dict)
    for_resamples: FactorFit | None = None


class LowRankImputer(BaseImputer):
    """Y(0) as unit and period effects, covariates, and a table of low rank."""

    def _fitted(self, panel: Panel, covariates: CovariateRows, table: ControlTable, surface: Surface) -> ImputedPanel:
        margins = Margins.of(panel)
        lost_units = dict(table.lost_units)
        for reason, units in surface.lost_units.items():
            lost_units[reason] = np.zeros_like(table.units)
            lost_units[reason][table.units] = units
        model = _LowRankModel(
            margins=margins,
            roles=(panel.roles.unit, panel.roles.time),
            values=margins.padded(surface.values, table.units, table.periods),
            rank=surface.rank,
            specification=covariates.specification,
            coefficients=surface.coefficients,
            shown_coefficients=dict(
                zip(covariates.names, np.where(table.additive.is_identified, surface.coefficients, np.nan), strict=True)
            ),
            absorbed=covariates.wholly(table.additive.is_absorbed),
            redundancies=[_Redundancy.of(table, margins, weights) for weights in table.additive.redundancies],
            lost_units=lost_units,
            lost_periods=table.lost_periods,
            description=surface.description,
            own_attributes=surface.attributes,
            for_resamples=surface.for_resamples,
        )
        return ImputedPanel(model, model.impute_rows(panel, covariates))

    def _model(self) -> "_LowRankModel":
        model = self.__skdid_fitted__().predictor.model
        assert isinstance(model, _LowRankModel)
        return model

    @property
    def coef_(self) -> pd.Series:
        """Covariate coefficients, NaN where the control rows do not identify one."""
        return pd.Series(self._model().shown_coefficients, dtype=float, name="coef")

    @property
    def factors_(self) -> pd.DataFrame:
        """Periods by factors, the strongest first. They are uncorrelated, with mean 0 and mean square 1.

        Only the product with ``loadings_`` is identified; this is its rotation to principal components.
        """
        return self._model().parts.factors.copy()

    @property
    def loadings_(self) -> pd.DataFrame:
        """Units by factors, in units of the outcome, with mean 0 over the units that are identified."""
        return self._model().parts.loadings.copy()

    @property
    def fixed_effects_(self) -> dict[Column, pd.Series]:
        """The two-way fixed effects. With the covariates' part and ``loadings_ @ factors_.T`` they sum to Y(0)."""
        return {name: effects.copy() for name, effects in self._model().parts.effects.items()}

    def plot_factors(self, ax: Axes | None = None, *, n_factors: int = 4) -> Axes:
        """Draw the ``n_factors`` strongest factors over time, and return the matplotlib axes."""
        return plots.factors(self.factors_, self.loadings_, n_factors, ax)

    def plot_loadings(self, ax: Axes | None = None, *, factors: tuple[int, int] = (1, 2)) -> Axes:
        """Draw the adopters' loadings on two factors among the other units', and return the matplotlib axes.

        Y(0) is an extrapolation for adopters that lie outside the cloud of the others.
        """
        panel, loadings = self.__skdid_fitted__().with_rows("plot_loadings").panel, self.loadings_
        return plots.loadings(loadings, loadings.index.isin(panel.unit.labels_in(panel.treated)), factors, ax)


@dataclass(frozen=True)
class _Redundancy:
    """A combination of covariates collinear with the fixed effects. Y(0) is unknown where the collinearity fails."""

    weights: Floats
    expected: Floats

    @classmethod
    def of(cls, table: ControlTable, margins: Margins, weights: Floats) -> "_Redundancy":
        values = table.combine(weights)
        by_period = table.additive.two_way.effects(table.shared(values))[1]
        by_unit = np.average(values - by_period, axis=1, weights=table.weights)
        expected = by_unit[:, None] + by_period
        # If it fails in a unit's own control cells, the unit's loadings depend on the unidentified coefficient.
        expected[((np.abs(values - expected) > 1) & (table.weights > 0)).any(axis=1)] = np.inf
        return cls(weights, margins.padded(expected, table.units, table.periods))

    def fails(self, panel: Panel, covariates: CovariateRows, cell: Ints, incomplete: Bools) -> Bools:
        expected = self.expected.take(cell)
        gap = np.where(np.isfinite(expected), covariates.combine(self.weights) - expected, 0.0)
        if (np.abs(gap) > 1).any():
            # The model is fitted to cell means, so only the mean gap of a cell matters.
            group, weights = 2 * cell + panel.exposed, panel.weights_on(~(incomplete | panel.missing))
            weight_sum = sum_by(group, weights)
            gap = np.where(weight_sum[group] > 0, (sum_by(group, weights * gap) * inverse(weight_sum))[group], gap)
        return np.isinf(expected) | (np.abs(gap) > 1)


@dataclass(frozen=True)
class _Parts:
    effects: Mapping[Column, pd.Series]
    factors: pd.DataFrame
    loadings: pd.DataFrame


@dataclass(frozen=True, kw_only=True)
class _LowRankModel(OutcomeModel):
    margins: Margins
    roles: tuple[Column, Column]
    values: Floats
    rank: int
    specification: Specification | None
    coefficients: Floats
    shown_coefficients: Mapping[Column, float]
    absorbed: list[Column]
    redundancies: list[_Redundancy]
    lost_units: Mapping[str, Bools]
    lost_periods: Mapping[str, Bools]
    description: str
    own_attributes: Mapping[str, object]
    for_resamples: FactorFit | None

    @property
    def attributes(self) -> Mapping[str, object]:
        return self.own_attributes

    def describe(self) -> str:
        names = [] if (given := self.specification) is None else [*given.covariates, *given.categorical]
        covariates = f"; covariates {', '.join(map(str, names))}" if names else ""
        return f"fixed effects for {self.roles[0]}, {self.roles[1]}; {self.description}{covariates}"

    def cautions(self, roles: Roles) -> list[str]:
        if not self.absorbed:
            return []
        return [
            f"The fixed effects absorb {listing(self.absorbed)} on the rows that the coefficients come from, "
            "so it controls for nothing. Drop it: where it shapes trends, that is a factor's job."
        ]

    def impute(self, panel: Panel) -> Imputation:
        return self.impute_rows(panel, CovariateRows.read(panel, self.specification))

    def impute_rows(self, panel: Panel, covariates: CovariateRows) -> Imputation:
        incomplete, (unit, period) = covariates.columns.any_missing(panel.incomplete), self.margins.locate(panel)
        cell = pair_codes(unit, period, self.values.shape[1])
        y0, reason_codes, reasons = self.values.take(cell), np.zeros(len(panel), dtype=np.int8), dict[str, Bools]()
        if len(self.coefficients):
            y0 += covariates.combine(self.coefficients)
        for factor in covariates.columns.factors.values():
            reason_codes[factor.missing] = UnidentifiedReason.COVARIATE
        for redundancy in self.redundancies:
            reason_codes[redundancy.fails(panel, covariates, cell, incomplete)] = UnidentifiedReason.COVARIATE
        if (unknown := np.isnan(y0)).any():
            y0[unknown], reason_codes[unknown] = 0.0, UnidentifiedReason.DISCONNECTED
            for codes, lost in ((unit, self.lost_units), (period, self.lost_periods)):
                reasons |= {reason: np.append(levels, False)[codes] for reason, levels in lost.items()}
        return Imputation(panel, y0, ~(panel.exposed | incomplete), incomplete, reason_codes, reasons)

    def template(self, imputer: Model) -> Model:
        penalty = self.own_attributes.get("penalty_")
        return clone(imputer) if penalty is None else clone(imputer).set_params(penalty=penalty)

    def shortcut(self, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        panel = imputation.panel
        has_whole_units = panel.units_nest_in(clusters) and panel.roles.unit != panel.roles.cohort
        if self.for_resamples is None or not (aggregation.stage.is_means and has_whole_units):
            return None
        covariates = CovariateRows.read(panel, self.specification)
        return FactorReplicator(self.for_resamples, imputation, covariates, aggregation.stage, clusters)

    @cached_property
    def parts(self) -> _Parts:
        known = ~np.isnan(self.values[:-1, :-1])
        has_unit, has_period = known.any(axis=1), known.any(axis=0)
        table = self.values[np.ix_(has_unit, has_period)]
        units, periods = self.margins.units[has_unit], self.margins.periods[has_period]
        units, periods = units.rename(self.roles[0]), periods.rename(self.roles[1])
        by_unit, by_period = table.mean(axis=1), table.mean(axis=0) - table.mean()
        table = table - by_unit[:, None] - by_period
        paths = leading_columns(table, self.rank)[:, ::-1] if self.rank else table[:0].T
        # A factor's sign is arbitrary, so its largest value is made positive.
        paths = paths * np.sign(paths[np.abs(paths).argmax(axis=0), np.arange(self.rank)])
        names, scale = pd.RangeIndex(1, self.rank + 1, name="factor"), np.sqrt(len(periods))
        effects = {self.roles[0]: pd.Series(by_unit, units), self.roles[1]: pd.Series(by_period, periods)}
        return _Parts(
            effects, pd.DataFrame(paths * scale, periods, names), pd.DataFrame(table @ paths / scale, units, names)
        )
