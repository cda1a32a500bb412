"""``HistoryImputer``: the two-way model, plus a prediction of its residuals from the unit's own past."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from skdid._effects.plot import Axes
from skdid._imputers import plots
from skdid._imputers.cell_means import CellMeans, Margins, cell_of_rows, part
from skdid._imputers.history.influence import HistoryLinearisation
from skdid._imputers.history.paths import Layout, TimeWeights
from skdid._imputers.latent.two_way import TwoWay
from skdid._imputers.linear.contrasts import covariate_contrasts
from skdid._imputers.linear.fixed_effects import FixedEffectImputer
from skdid._imputers.linear.index_model import IndexModel
from skdid._imputers.linear.specification import Specification
from skdid._limits import check_history
from skdid._linear.basis import Design
from skdid._linear.columns import CodedColumns
from skdid._linear.second_stage import SecondStage
from skdid._messages import counted, listing
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid._two_stage import FirstStage
from skdid._types import Bools, Column, Columns, Floats, Ints
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer
from skdid.base._model import ImputedPanel, OutcomeModel
from skdid.base._status import CONTROL
from skdid.exceptions import NotIdentifiedError


class HistoryImputer(BaseImputer):
    r"""Impute Y(0) from the unit's own past, weighted as the controls show to predict best.

    .. math:: Y_{it}(0) = \gamma_t + x_{it}'\beta + \sum_s \lambda_{ts} (y_{is} - \gamma_s - x_{is}'\beta),
        \qquad \sum_s \lambda_{ts} = 1,

    over the unit's control periods :math:`s`. The two-way model has equal weights :math:`\lambda`. Here they follow
    from how the controls' outcomes persist, and are then improved by ridge regressions of the controls' later outcomes
    on their earlier ones. With independent noise they come out nearly equal. As they sum to one, no effect depends on
    a unit's level. Rows are first averaged by unit and period.

    In a control row, Y(0) is a forecast from the earlier periods, so the leads of an event study are out-of-sample.
    Standard errors are analytic, and need clusters that hold whole units.

    Parameters
    ----------
    covariates : list of columns or callable, optional
        Their coefficients are those of :class:`FixedEffectImputer`.
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in :class:`FixedEffectImputer`.

    Examples
    --------
    If the outcome is a random walk, only the last period before adoption counts.

    >>> import numpy as np
    >>> from skdid import HistoryImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(5000, 6, cohorts=[0, 5], random_state=0)
    >>> walk = np.random.default_rng(0).normal(size=(5000, 6)).cumsum(axis=1).ravel()
    >>> imputer = HistoryImputer(unit="unit", time="time", cohort="cohort").fit(df, walk)
    >>> imputer.time_weights_[5].round(1).abs().tolist()
    [0.0, 0.0, 0.0, 1.0]
    """

    def __init__(
        self,
        covariates: Columns = None,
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
        self.covariates = covariates

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        check_history(len(panel.unit.labels), len(panel.period.labels))
        fit = FixedEffectImputer(covariates=self.covariates).__skdid_learn__(panel)
        two_way, first = fit.predictor.model, fit.imputation.least_squares
        assert isinstance(two_way, IndexModel) and first is not None
        table = _Table(panel, fit.status.kind == CONTROL)
        if table.periods.sum() < 2:
            fit.status.report()
            raise NotIdentifiedError("HistoryImputer needs control rows in at least 2 periods. Add earlier periods.")
        weights, paths = TimeWeights.learn(table.of(first.residuals), table.layout())
        margins = Margins.of(panel)
        gains = margins.padded(weights.predictions(paths), table.units, table.periods)
        model = _HistoryModel(two_way, margins, np.nan_to_num(gains), weights, table.periods)
        cell, specification = table.cell_of_rows(fit.status.used), two_way.builder.specification
        through = partial(_through_covariates, first, specification, table, weights, cell)
        has_covariates = specification.covariates or specification.categorical
        linearisation = HistoryLinearisation(weights, paths, cell, through if has_covariates else None)
        return ImputedPanel(model, replace(model.improve(fit.imputation), linearisation=linearisation))

    def _model(self) -> "_HistoryModel":
        model = self.__skdid_fitted__().predictor.model
        assert isinstance(model, _HistoryModel)
        return model

    @property
    def coef_(self) -> pd.Series:
        """Covariate coefficients, NaN where the control rows do not identify one."""
        return self._model().two_way.covariate_coefficients()

    @property
    def time_weights_(self) -> pd.DataFrame:
        """Control periods by cohorts: each period's weight in the cohort's mean Y(0). A column sums to 1."""
        return self._model().time_weights(self.__skdid_fitted__().with_rows("time_weights_"))

    def plot_time_weights(self, ax: Axes | None = None) -> Axes:
        """Draw each cohort's weights on its control periods, and return the matplotlib axes."""
        return plots.time_weights(self.time_weights_, ax)


class _Table:
    """The control rows' means, for the units and periods that have any."""

    def __init__(self, panel: Panel, controls: Bools) -> None:
        self.panel, self._means = panel, CellMeans(panel, cell_of_rows(panel), controls)
        self.units, self.periods = panel.unit.seen(controls), panel.period.seen(controls)
        self.weight_sum = part(self._means.weight_sum, self.units, self.periods)

    def of(self, values: Floats) -> Floats:
        return part(self._means.of(values), self.units, self.periods)

    def cell_of_rows(self, rows: Bools) -> Ints:
        """The position of each of the ``rows`` in the flattened table. Other rows get the size of the table."""
        unit, period = (np.append(np.cumsum(kept) - 1, 0) for kept in (self.units, self.periods))
        cell = unit[self.panel.unit.codes] * self.periods.sum() + period[self.panel.period.codes]
        return np.where(rows, cell, self.units.sum() * self.periods.sum())

    def layout(self) -> Layout:
        panel, weight_sum = self.panel, self.weight_sum
        observed, cohort = weight_sum > 0, np.zeros(panel.unit.size, dtype=int)
        adopting = panel.present & ~panel.cohort.missing
        cohort[panel.unit.codes[adopting]] = panel.cohort.codes[adopting].astype(int) + 1
        exposed = np.ones((panel.unit.size, panel.period.size), dtype=bool)
        exposed[:, :-1] = False
        exposed[panel.unit.codes[panel.exposed], panel.period.codes[panel.exposed]] = True
        first_exposed = np.append(0, np.cumsum(self.periods))[exposed[:-1][self.units].argmax(axis=1)]
        weights = weight_sum.sum(axis=1) / observed.sum(axis=1)
        is_even = (weight_sum.max(axis=1) <= (1 + 1e-9) * weights).all()
        shares = None if is_even else weight_sum / weights[:, None]
        return Layout(observed, weights, shares, cohort[:-1][self.units], first_exposed)


def _covariate_columns(design: Design, specification: Specification) -> Iterator[Floats]:
    yield from design.covariates
    for name in specification.categorical:
        codes = design.factors[specification.keys.index((name,))].codes
        yield from (1.0 * (codes == level) for level in range(1, len(specification.levels[name,])))


def _through_covariates(
    first: FirstStage,
    specification: Specification,
    table: _Table,
    weights: TimeWeights,
    cell: Ints,
    X2: SecondStage,
    clusters: CodedColumns,
) -> Floats:
    """A coefficient moves Y(0) by the part of its covariate that the covariate's own past does not predict."""
    additive, unpredicted = TwoWay(table.weight_sum), []
    for x in _covariate_columns(first.design, specification):
        residuals = additive.residuals(means := table.of(x))
        predicted = means - residuals + weights.predictions(weights.paths(residuals))
        unpredicted.append(X2.totals(x - np.append(predicted, 0.0)[cell]))
    coefficients = covariate_contrasts(first.design, specification, int(first.weights.argmax()))
    return coefficients.scores(first.influence(clusters)) @ np.reshape(unpredicted, (-1, X2.n_terms))


@dataclass(frozen=True)
class _HistoryModel(OutcomeModel):
    two_way: IndexModel
    margins: Margins
    gains: Floats
    """The prediction of the two-way model's residual, by unit and period."""
    weights: TimeWeights
    periods: Bools

    def impute(self, panel: Panel) -> Imputation:
        return self.improve(self.two_way.impute(panel))

    def improve(self, two_way: Imputation) -> Imputation:
        y0 = two_way.y0 + self.gains[self.margins.locate(two_way.panel)]
        return replace(two_way, untreated=y0, linearisation=None, forecast_share=1.0)

    def describe(self) -> str:
        counts = [len(ridge.donors.units) for ridge in self.weights.ridges]
        source = f"learned from {counted(max(counts), 'donor')}" if counts else "by persistence, for lack of donors"
        return f"{self.two_way.builder.specification.describe()}; the unit's own past, with weights {source}"

    def cautions(self, roles: Roles) -> list[str]:
        if not (names := self.two_way.absorbed):
            return []
        return [
            f"The fixed effects absorb {listing(names)} on the control rows, so it controls for nothing. Drop it: "
            "where it shapes trends, the unit's past shows that."
        ]

    def time_weights(self, fit: ImputedPanel) -> pd.DataFrame:
        panel, linearisation, kriging = fit.panel, fit.imputation.linearisation, self.weights.kriging
        assert isinstance(linearisation, HistoryLinearisation)
        observed = self.weights.layout.observed
        rows = panel.treated & ~np.append(observed, True)[linearisation.cell_of_row]
        codes, cohort = np.unique(panel.cohort.codes[rows], return_inverse=True)
        unit, period = np.divmod(linearisation.cell_of_row[rows], observed.shape[1])
        shares = panel.weights_on(rows)[rows]
        shares = shares / np.bincount(cohort, shares)[cohort]
        # A cell's error is its own value less the weighted control periods.
        weights = -kriging.error_weights(unit, period, cohort, shares, len(codes)) @ kriging.whitening
        np.add.at(weights, (cohort, period), shares)
        is_used = observed[np.unique(unit)].any(axis=0)
        periods = panel.period.labels[self.periods].rename(panel.roles.time)
        names = panel.cohort.labels[codes].rename(panel.roles.cohort or "did_cohort")
        return pd.DataFrame(np.where(np.abs(weights) < 1e-10, 0.0, weights).T, periods, names)[is_used]
