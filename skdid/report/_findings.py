"""What a fit found, and how far to trust it, in plain words."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._aggregators.named import rule_for
from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._effects import display
from skdid._effects.effects import Effects, estimates_of, records_of
from skdid._effects.records import FEW_CLUSTERS, OUT_OF_SAMPLE
from skdid._inference.driver import effects_of, effects_with
from skdid._linear.columns import inverse, sum_by
from skdid._messages import counted, repeating
from skdid._panel.roles import as_list
from skdid.base._imputation import Imputation
from skdid.base._model import ImputedPanel, ImputerFit, PanelFit
from skdid.base._status import CONTROL, HELD_OUT, TREATED, UNUSED
from skdid.diagnostics import Sensitivity, sensitivity
from skdid.diagnostics._refit import pretend_start
from skdid.diagnostics._sensitivity.analysis import analyse
from skdid.diagnostics._sensitivity.one_reference import event_study
from skdid.estimators import TWFE, RothSantAnna
from skdid.exceptions import ConvergenceError, InputError, NotIdentifiedError, TooLargeError

PASSED, DOUBT, NOT_RUN = "No concern", "Take care", "Not checked"
_UNEQUAL_SIZES = 3
_MOST_PERIODS, _AVERAGED = 12, 4


CANNOT = (InputError, NotIdentifiedError, ConvergenceError, TooLargeError)
"""Errors that replace one part of the page with an explanation, instead of failing the whole report."""
_LOGARITHM = re.compile(
    r"(l|log\d*|log1p|asinh|ihs)[_( ].*|ln.+|log(?!ins?(\b|_)|on|out|ged|istic|s$).+|.*[_ ](ln|log)([_ ].*)?"
    r"|l(wage|earn|emp|gdp|pop|price|inc|sales|rev).*",
    re.IGNORECASE,
)
_OWN_ASSUMPTIONS = {
    TWFE: "This regression also compares late adopters with earlier ones. If the effect changes over time or differs "
    "between cohorts, it is not the average effect, and can even have the wrong sign. DiDRegressor has no such fault.",
    RothSantAnna: "This estimator assumes that the dates of adoption were assigned at random.",
}


class Check(NamedTuple):
    question: str
    verdict: str
    finding: str
    meaning: str


class Figure(NamedTuple):
    """One estimate, written to the digits that its uncertainty supports."""

    estimate: float
    low: float
    high: float
    decimals: int
    unit: str

    @classmethod
    def of(cls, effects: Effects) -> "Figure":
        row = effects.to_frame().iloc[0]
        estimate, error = row["estimate"], row.get("std_error", np.nan)
        size = error if error > 1e-9 * abs(estimate) else abs(estimate) / 10 or 1
        decimals, unit = 1 - int(np.floor(np.log10(size))), "%" * (estimates_of(effects).scale == "percent")
        return cls(estimate, row.get("conf_low", np.nan), row.get("conf_high", np.nan), min(decimals, 12), unit)

    def write(self, value: float) -> str:
        return f"{round(value, self.decimals) + 0.0:,.{max(self.decimals, 0)}f}{self.unit}".replace("-", "\u2212")

    @property
    def interval(self) -> str | None:
        return None if np.isnan(self.low) else f"{self.write(self.low)} to {self.write(self.high)}"

    @property
    def holds_zero(self) -> bool:
        return bool(self.low <= 0 <= self.high)

    def __str__(self) -> str:
        return self.write(self.estimate) + ("" if self.interval is None else f" (95% interval {self.interval})")


@dataclass(frozen=True)
class Findings:
    model: BaseEstimator
    steps: FittedSteps
    outcome: str
    is_logarithm: bool

    @classmethod
    def of(cls, model: BaseEstimator, outcome: str | None) -> "Findings":
        steps = unwrap(model)
        known = estimates_of(effects_with(steps, rule_for("att"), None)).names.outcome
        is_logarithm = any(_LOGARITHM.fullmatch(name) for name in (outcome, known) if name)
        return cls(model, steps, outcome or known or "the outcome", is_logarithm)

    @cached_property
    def overall(self) -> Effects:
        return effects_of(self.model, rule_for("att"))

    @property
    def imputation(self) -> Imputation | None:
        return self.steps.fit.imputation if isinstance(self.steps.fit, ImputedPanel) else None

    def _on_scale(self, scale: str) -> Effects | None:
        """The overall effect as a percentage or total; None for log or negative outcomes, where it means nothing."""
        fit = self.steps.fit
        if not isinstance(fit, PanelFit) or fit.panel.y.min() < 0 or self.is_logarithm:
            return None
        try:
            return effects_of(self.model, rule_for("att", scale=scale))
        except (InputError, NotIdentifiedError):
            return None

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """The effect on each scale that this fit supports."""
        found = {"percent": self._on_scale("percent"), "difference": self.overall, "total": self._on_scale("total")}
        return {scale: Figure.of(effects) for scale, effects in found.items() if effects is not None}

    @property
    def scale(self) -> str:
        return next(iter(self.figures))

    @property
    def is_weighted(self) -> bool:
        return isinstance(self.steps.fit, PanelFit) and self.steps.fit.panel.weights is not None

    @cached_property
    def per(self) -> str:
        """The phrase that gives the effect's unit, such as "per store and day" or "on average"."""
        fit, noun = self.steps.fit, estimates_of(self.overall).names.time_unit or "periods"
        if isinstance(fit, PanelFit) and fit.panel.weights is None and fit.panel.has_one_row_per_cell(fit.status.used):
            return f"per {'unit' if fit.panel.table.is_array else fit.panel.roles.unit} and {noun[:-1]}"
        return "on average"

    def sentence(self) -> str:
        figure, per = self.figures[self.scale], "" if self.scale == "percent" else f" {self.per}"
        if figure.interval is None:
            return f"The estimated effect on {self.outcome} is {figure}{per}. Its uncertainty is not known."
        if figure.holds_zero:
            return (
                f"The data show no clear effect on {self.outcome}. The estimate is {figure.write(figure.estimate)}"
                f"{per}, and anything from {figure.interval} fits the data."
            )
        sign = 1 if figure.estimate > 0 else -1
        low, high = sorted(sign * end for end in (figure.low, figure.high))
        return (
            f"Treatment {'raised' if sign > 0 else 'lowered'} {self.outcome} by an estimated "
            f"{figure.write(sign * figure.estimate)}{per} (95% interval {figure.write(low)} to {figure.write(high)})."
        )

    @cached_property
    def checks(self) -> list[Check]:
        return [self._check_trends(), self._check_clusters(), self._check_rows()]

    def _check_trends(self) -> Check:
        question = "Does the method find an effect where there can be none?"
        meaning = (
            "An effect before adoption would mean that the adopters were already on a different path, and the result "
            "would mix that with the treatment. Finding none supports the result, but cannot prove it."
        )
        try:
            is_clear, finding = self._placebo() if isinstance(self.steps.fit, ImputerFit) else self._leads()
        except CANNOT as error:
            return Check(question, NOT_RUN, str(error), meaning)
        return Check(question, PASSED if is_clear else DOUBT, finding, meaning)

    def _placebo(self) -> tuple[bool, str]:
        effects, count = pretend_start(self.model, self.scale)
        figure, noun = Figure.of(effects), estimates_of(self.overall).names.time_unit or "periods"
        if (np.diff(self.steps.panel_fit.panel.period.positions) != 1).any():
            noun = "observed periods"
        if figure.interval is None:
            raise NotIdentifiedError(f"A pretended earlier start gave {figure}, but no interval to judge it by.")
        finding = (
            f"With adoption pretended to be {counted(count, noun[:-1])} earlier, the effect in that time is {figure}."
        )
        real = self.figures[self.scale]
        if figure.holds_zero and not real.holds_zero and figure.low <= real.estimate <= figure.high:
            return False, f"{finding} That is no clear effect, but it does not rule out one as large as the result."
        return figure.holds_zero, finding

    def _leads(self) -> tuple[bool, str]:
        with repeating():
            study = effects_of(self.model, rule_for("dynamic"))
        if not (leads := np.array(estimates_of(study).leads) == OUT_OF_SAMPLE).any():
            raise NotIdentifiedError("This model estimates no effects before adoption.")
        p_value = study.wald_test(leads).p_value
        size = "below 0.001" if p_value < 0.001 else f"of {p_value:.3f}"
        return (
            p_value >= 0.05,
            f"A test that all {leads.sum():,} effects before adoption are zero has a p-value {size}.",
        )

    def _check_clusters(self) -> Check:
        question = "Are there enough independent groups for the interval?"
        meaning = (
            "Rows of one cluster, such as one store or one state, move together, so the interval rests on the number "
            "of clusters. With too few, it comes out too narrow."
        )
        estimates, spread = records_of(self.overall)
        if spread is None or self.figures["difference"].interval is None:
            return Check(question, NOT_RUN, "This fit has no interval.", meaning)
        treated = int(spread.n_treated_clusters[0])
        where = " in the sparser of two clusterings" * (len(as_list(self.steps.cluster)) == 2)
        finding = f"There are {counted(spread.n_clusters, 'cluster')}{where}, with treated rows in {treated:,}."
        if display.thin(estimates, spread).any():
            return Check(
                question, DOUBT, f"{finding} This method needs at least {spread.thin_below} with treated rows.", meaning
            )
        if spread.thin_below == FEW_CLUSTERS and spread.effective_clusters < FEW_CLUSTERS:
            few = f"Given their weights, those on one side of the comparison count as {int(spread.effective_clusters)}"
            return Check(question, DOUBT, f"{finding} {few}, and this method needs {FEW_CLUSTERS}.", meaning)
        return Check(question, PASSED, finding, meaning)

    def _check_rows(self) -> Check:
        row_counts = self.steps.fit.row_counts
        used, marked = int(row_counts.counts[TREATED]), row_counts.n_marked
        return Check(
            "Does the result cover all the treated rows?",
            PASSED if used >= 0.95 * marked else DOUBT,
            f"It covers {'all' if used == marked else f'{used:,} of the'} {marked:,}.",
            "A row is left out if it lacks a value, or if nothing untreated can be compared with it. The result says "
            "nothing about such rows.",
        )

    def caveats(self) -> list[str]:
        fit, (estimates, spread) = self.steps.fit, records_of(self.overall)
        caveats = [
            "The result assumes that, without treatment, the adopters would have moved as the comparison predicts, and "
            "that treatment did not spill over to the others. Anything else that began for the adopters at the same "
            "time is counted as part of the effect.",
            *(text for kind, text in _OWN_ASSUMPTIONS.items() if isinstance(self.steps.model, kind)),
            *estimates.notes,
            *(() if spread is None else spread.notes),
        ]
        if self.is_logarithm:
            caveats.append("The outcome is taken to be a logarithm, so an effect of 0.05 is a change of about 5%.")
        if isinstance(fit, ImputerFit):
            caveats += fit.predictor.model.cautions(fit.predictor.roles)
        if isinstance(fit, PanelFit) and not (fit.panel.cohort.missing & fit.status.used).any():
            caveats.append("Every unit adopts at some point, so early adopters are compared only with later ones.")
        if (ratio := self._spread_of_sizes()) > _UNEQUAL_SIZES:
            caveats.append(
                f"Large units have about {ratio:.0f} times the {self.outcome} of small ones, yet the model takes them "
                "all to move by the same amounts. If they move by the same percentages, PoissonImputer fits better."
            )
        return caveats

    def _spread_of_sizes(self) -> float:
        """The 90th over the 10th percentile of units' mean outcomes; 1 unless a linear model of a positive outcome."""
        if self.imputation is None or self.imputation.least_squares is None or "percent" not in self.figures:
            return 1.0
        panel, control = self.imputation.panel, self.imputation.status.kind == CONTROL
        counts = sum_by(panel.unit.codes, control)
        low, high = np.quantile((sum_by(panel.unit.codes, panel.y * control) * inverse(counts))[counts > 0], [0.1, 0.9])
        return float(high / low) if low > 0 else 1.0

    def sample(self) -> pd.Series:
        row_counts = self.steps.fit.row_counts
        counts = {
            "Rows given": row_counts.counts.sum(),
            "Untreated rows that the comparison is built from": row_counts.counts[CONTROL],
            "Treated rows that the result averages": row_counts.counts[TREATED],
            "Untreated rows set aside": row_counts.counts[HELD_OUT] or None,
            "Rows left out": row_counts.counts[UNUSED],
        }
        return pd.Series({name: f"{count:,}" for name, count in counts.items() if count is not None})


@dataclass(frozen=True)
class Robustness:
    """Relative-magnitudes sensitivity of the first treated period's effect, and of the mean of the first few."""

    first: Sensitivity
    average: Sensitivity | None
    n_averaged: int

    @classmethod
    def of(cls, findings: Findings) -> "Robustness":
        study = event_study(findings.model)
        times = estimates_of(study.effects).values.index
        reach = _MOST_PERIODS * (int(np.gcd.reduce(np.diff(times))) or 1)
        first = analyse(study, (-reach, reach))
        if len(lags := times[times >= 0][:_AVERAGED].tolist()) == 1:
            return cls(first, None, 1)
        try:
            average = sensitivity(first.effects, term=dict.fromkeys(lags, 1 / len(lags)), window=(-reach, reach))
        except CANNOT:  # A later lag may lie beyond a gap, or lack a standard error.
            return cls(first, None, 1)
        return cls(first, average, len(lags))

    def sentences(self) -> list[str]:
        lines = [
            "The result assumes that, without treatment, the adopters would have moved in step with the controls. "
            "Suppose instead that in each period they could drift apart by some multiple of their largest drift in "
            "one period before adoption.",
            _verdict("The effect in the first treated period", self.first),
        ]
        if self.average is not None:
            lines.append(_verdict(f"The average effect over the first {self.n_averaged} periods", self.average))
        return lines

    def rows(self) -> list[list[str]]:
        """Each bound, and the first period's interval under it."""
        figure = Figure.of(self.first.effects.contrast({_first_lag(self.first): 1}))
        return [
            [f"{bound:g}", str(figure._replace(low=low, high=high).interval)]
            for bound, (low, high) in self.first.to_frame().iterrows()
        ]


def _first_lag(analysis: Sensitivity) -> int:
    times = estimates_of(analysis.effects).values.index
    return int(times[times >= 0][0])


def _verdict(subject: str, analysis: Sensitivity) -> str:
    if analysis.breakdown == 0:
        return f"{subject} cannot be told from none, even with no drift."
    return f"{subject} can be told from none up to a multiple of {analysis.breakdown:.2g}, its breakdown value."
