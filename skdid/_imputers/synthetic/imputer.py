"""Synthetic difference-in-differences, cohort by cohort."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._effects.plot import Axes
from skdid._imputers import plots
from skdid._imputers.cell_means import CellMeans, Margins, cell_of_rows, never_treated_units
from skdid._imputers.synthetic.weights import Donors, SyntheticControl
from skdid._limits import MAX_SYNTHETIC_PERIODS, MAX_SYNTHETIC_WORK, check_table
from skdid._linear.basis import UnidentifiedReason
from skdid._messages import counted
from skdid._panel.panel import Panel
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer, no_control_rows
from skdid.base._model import ImputedPanel, Model, OutcomeModel
from skdid.exceptions import NotIdentifiedError, TooLargeError

NO_DONOR = "a never-treated unit with gaps cannot be a donor"
HAS_GAPS = "lacks a control period that others in its cohort have"
TOO_SHORT = "fewer than 2 control periods"


class SyntheticImputer(BaseImputer):
    r"""Impute Y(0) from never-treated units and earlier periods that are weighted to resemble the treated ones.

    Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021). Each cohort gets unit
    weights :math:`\omega` under which the donors run parallel to it before adoption, and time weights
    :math:`\lambda` under which the donors' earlier periods predict their later ones. Then

    .. math:: Y_{it}(0) = \sum_j \omega_j y_{jt} + \sum_s \lambda_s \Big(y_{is} - \sum_j \omega_j y_{js}\Big).

    The penalties are those of the paper, and both sets of weights are the exact optimum. Treatment must stay on.
    Rows are first averaged by unit and period.

    A donor must be observed in every period that any never-treated unit has, and an adopter in every control period
    that its cohort has, of which there must be two. Other units are left out, and named in a warning.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, anticipation, carryover
        As in :class:`FixedEffectImputer`.
    weights : column, optional
        Weights for the means of cells, of cohorts and of effects. They do not make a donor more or less likely.

    Attributes
    ----------
    unit_weights_ : pandas.DataFrame
        Donors by cohorts. Each column sums to 1.
    time_weights_ : pandas.DataFrame
        Periods before adoption by cohorts. Each column sums to 1.

    Examples
    --------
    >>> from skdid import DiDRegressor, SyntheticImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(30, 12, cohorts=[0, 7, 9], effect=1.0, noise=0.0, random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort", imputer=SyntheticImputer()).fit(df, df["y"])
    >>> round(model.att_, 6), model.imputer_.unit_weights_.shape
    (1.0, (10, 2))
    """

    unit_weights_: pd.DataFrame
    time_weights_: pd.DataFrame
    _noise: Mapping[float, float] | None = None
    """The original fit's noise level for each cohort position, so that resamples reuse it in their penalties."""

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        panel.require_absorbing(type(self).__name__)
        check_table(len(panel.unit.labels), len(panel.period.labels), 0, type(self).__name__)
        table = _OutcomeTable.of(panel)
        never, observed, periods = table.never, table.weight_sum > 0, table.periods
        is_donor, is_short = never & observed.all(axis=1), observed.sum(axis=1) < 2
        _check_donors(never, is_donor, int(periods.sum()), len(panel.cohort.labels))
        _check_histories(observed[panel.unit.seen(panel.treated & panel.present)].sum(axis=1))
        donors, values, cohorts = Donors(table.y[is_donor]), np.full(table.y.shape, np.nan), []
        values[is_donor] = donors.two_way()
        for code, position in enumerate(panel.cohort.positions):
            members = np.flatnonzero((table.cohort == code) & ~is_short)
            before = observed[members].sum(axis=0) > 0
            if not len(members := members[observed[members].sum(axis=1) == before.sum()]):
                continue
            history, shares = table.y[members][:, before], table.weight_sum[members].sum(axis=1)
            after = _later_periods(before, table.exposed[members].sum(axis=0) > 0)
            noise = None if self._noise is None else self._noise.get(position)
            control = donors.match(shares @ history / shares.sum(), len(members), before, after, noise)
            values[members] = control.impute(history)
            cohorts.append(_Cohort(panel.cohort.labels[code], position, control))
        has_gaps = np.isnan(values[:, 0]) & ~is_short
        margins = Margins.of(panel)
        model = _SyntheticModel(
            margins=margins,
            roles=(panel.roles.unit, panel.roles.time, panel.roles.cohort or "did_cohort"),
            values=margins.padded(values, np.ones_like(never), periods),
            periods=periods,
            is_donor=is_donor,
            donors=donors,
            cohorts=cohorts,
            lost_units={
                NO_DONOR: never & ~is_donor,
                TOO_SHORT: is_short & observed.any(axis=1),
                HAS_GAPS: has_gaps & ~never,
            },
            with_gaps=np.flatnonzero(has_gaps),
            histories=np.where(observed[has_gaps], table.y[has_gaps], np.nan),
        )
        return ImputedPanel(model, model.impute_rows(panel, fills_gaps=False))

    def plot_unit_weights(self, ax: Axes | None = None, *, n_units: int = 20) -> Axes:
        """Draw the weights of the ``n_units`` donors that count most, and return the matplotlib axes."""
        self.__skdid_fitted__()
        return plots.unit_weights(self.unit_weights_, n_units, ax)

    def plot_time_weights(self, ax: Axes | None = None) -> Axes:
        """Draw each cohort's weights on the periods before adoption, and return the matplotlib axes."""
        self.__skdid_fitted__()
        return plots.time_weights(self.time_weights_, ax)


@dataclass(frozen=True)
class _OutcomeTable:
    """Mean control outcomes of all units, in the ``periods`` in which some never-treated unit is observed."""

    y: Floats
    weight_sum: Floats
    """The weight of each cell's control rows."""
    exposed: Bools
    periods: Bools
    never: Bools
    cohort: Ints

    @classmethod
    def of(cls, panel: Panel) -> "_OutcomeTable":
        cell, rows = cell_of_rows(panel), panel.present & ~panel.exposed
        if not rows.any():
            raise no_control_rows()
        means, never = CellMeans(panel, cell, rows), never_treated_units(panel)
        periods, cohort = means.observed[never].sum(axis=0) > 0, np.full(panel.unit.size, panel.cohort.size)
        cohort[panel.unit.codes[panel.present]] = panel.cohort.codes[panel.present]
        exposed = CellMeans(panel, cell, panel.present & panel.exposed).observed
        return cls(
            means.of(panel.y)[:, periods],
            means.weight_sum[:, periods],
            exposed[:, periods],
            periods,
            never,
            cohort[:-1],
        )


def _check_donors(never: Bools, is_donor: Bools, n_periods: int, n_cohorts: int) -> None:
    if not never.any():
        raise NotIdentifiedError(
            "SyntheticImputer takes its donors from never-treated units, and there are none. End the sample before "
            "the last cohort adopts, or use MatrixCompletionImputer or FactorImputer(factors_from='all')."
        )
    if not (n_donors := int(is_donor.sum())):
        raise NotIdentifiedError(
            f"SyntheticImputer needs donors without gaps, but none of the {counted(never.sum(), 'never-treated unit')} "
            f"has all {n_periods:,} periods. Drop the periods that many lack, or use FactorImputer or "
            "MatrixCompletionImputer. In a search, split with BacktestSplit or PlaceboSplit, not UntreatedKFold."
        )
    if n_periods > MAX_SYNTHETIC_PERIODS or _work(n_cohorts, n_donors, n_periods) > MAX_SYNTHETIC_WORK:
        raise TooLargeError(
            f"Synthetic controls for {counted(n_cohorts, 'cohort')} from {n_donors:,} donors and {n_periods:,} periods "
            f"would run for minutes. The limits are {MAX_SYNTHETIC_PERIODS:,} periods, and "
            f"{MAX_SYNTHETIC_WORK:,} for cohorts times (donors + periods) times periods squared. Use coarser periods, "
            "or FactorImputer."
        )


def _check_histories(n_periods: Ints) -> None:
    """``n_periods`` counts each adopter's control periods."""
    if n_periods.max(initial=0) == 1:
        raise NotIdentifiedError(
            "SyntheticImputer matches a path of at least 2 control periods, and no adopter has more than 1. Use "
            "FixedEffectImputer, which needs no more."
        )


def _work(n_controls: int, n_donors: int, n_periods: int) -> int:
    return n_controls * (n_donors + n_periods) * n_periods**2


def _later_periods(before: Bools, exposed: Bools) -> Bools:
    """The periods that the time weights predict: after the last control period, up to the last exposed one."""
    number = np.arange(len(before))
    after = (number > number[before][-1]) & (number <= number[exposed].max(initial=-1))
    return after if after.any() else ~before


@dataclass(frozen=True)
class _Cohort:
    label: object
    position: float
    control: SyntheticControl


@dataclass(frozen=True, kw_only=True)
class _SyntheticModel(OutcomeModel):
    margins: Margins
    roles: tuple[Column, Column, Column]
    values: Floats
    periods: Bools
    """The periods in which the donors are observed."""
    is_donor: Bools
    donors: Donors
    cohorts: list[_Cohort]
    lost_units: Mapping[str, Bools]
    with_gaps: Ints
    histories: Floats
    """The control outcomes of the units ``with_gaps``, which were left out of the fit."""

    def template(self, imputer: Model) -> Model:
        template = clone(imputer)
        vars(template).update(_noise={cohort.position: cohort.control.noise for cohort in self.cohorts})
        return template

    @property
    def attributes(self) -> Mapping[str, object]:
        names = pd.Index([cohort.label for cohort in self.cohorts], name=self.roles[2])
        by_unit, by_period = np.zeros((self.is_donor.sum(), len(names))), np.zeros((self.periods.sum(), len(names)))
        is_before = np.zeros(len(by_period), dtype=bool)
        for position, control in enumerate(cohort.control for cohort in self.cohorts):
            by_unit[:, position], by_period[control.before, position] = control.unit_weights, control.time_weights
            is_before |= control.before
        units, periods = self.margins.units[self.is_donor], self.margins.periods[self.periods]
        return {
            "unit_weights_": pd.DataFrame(by_unit, units.rename(self.roles[0]), names),
            "time_weights_": pd.DataFrame(by_period, periods.rename(self.roles[1]), names)[is_before],
        }

    def describe(self) -> str:
        donors = counted(self.is_donor.sum(), "never-treated donor")
        return f"synthetic difference-in-differences for {counted(len(self.cohorts), 'cohort')}, from {donors}"

    def impute(self, panel: Panel) -> Imputation:
        return self.impute_rows(panel, fills_gaps=True)

    def impute_rows(self, panel: Panel, fills_gaps: bool) -> Imputation:
        unit, period = self.margins.locate(panel)
        control, values = ~(panel.exposed | panel.incomplete), self.values
        y0, reason_codes, reasons = values[unit, period], np.zeros(len(panel), dtype=np.int8), {}
        if fills_gaps and len(self.with_gaps):
            y0[control] = self._with_gaps_filled(unit[control], period[control])
        if (unknown := np.isnan(y0)).any():
            y0[unknown], reason_codes[unknown] = 0.0, UnidentifiedReason.DISCONNECTED
            reasons = {reason: np.append(units, False)[unit] for reason, units in self.lost_units.items()}
            has_controls = np.append(panel.period.seen(control & panel.present), False)[panel.period.codes]
            reasons["no donors in that period"] = has_controls & ~np.append(self.periods, False)[period]
        return Imputation(panel, y0, control, panel.incomplete, reason_codes, reasons)

    def _with_gaps_filled(self, unit: Ints, period: Ints) -> Floats:
        """Y(0) with synthetic controls for the gaps of incomplete units, since splitters create gaps to score them."""
        values, is_asked = self.values.copy(), np.zeros(self.values.shape, dtype=bool)
        is_asked[unit, period] = True
        asked = (is_asked[self.with_gaps, :-1][:, self.periods] & np.isnan(self.histories)).any(axis=1)
        units, histories = self.with_gaps[asked], self.histories[asked]
        patterns, pattern_of = np.unique(~np.isnan(histories), axis=0, return_inverse=True)
        if _work(len(patterns), *self.donors.y.shape) > MAX_SYNTHETIC_WORK:
            return values[unit, period]
        for number, before in enumerate(patterns):
            alike = pattern_of.ravel() == number
            history = histories[alike][:, before]
            control = self.donors.match(history.mean(axis=0), len(history), before, ~before)
            values[np.ix_(units[alike], np.flatnonzero(self.periods)[~before])] = control.impute(history)[:, ~before]
        return values[unit, period]
