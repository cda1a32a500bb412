"""A fit of FLEX: the regression, the averaging of its effects, and the conditional and unconditional variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from skdid._aggregators.att import Overall
from skdid._aggregators.dynamic import EventTimes
from skdid._effects.records import Uncertainty
from skdid._imputers.linear.glm_model import check_outcome, separation, warn_of_incidental_bias
from skdid._inference.analytic.cell_regression import CellGLM, CellRegression
from skdid._linear.basis import DesignFactor, spans
from skdid._linear.columns import inverse, sum_by
from skdid._linear.glm import LOGIT, Family
from skdid._messages import counted, is_repeat, listing, warn
from skdid._panel.factor import Factor, factorize, main_way, ways_of
from skdid._panel.panel import Panel
from skdid._panel.values import read_indicator
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._control_check import ControlCheck
from skdid.base._rule import Rule, with_note
from skdid.base._status import CONTROL, TREATED
from skdid.estimators._base import effect_rows
from skdid.estimators._flex_design import FlexDesign
from skdid.estimators._left_out import absorbed_notes
from skdid.estimators._saturated import SaturatedFit
from skdid.exceptions import InferenceWarning, InputError, NotIdentifiedError, SpecificationWarning

_VISIBLE_BIAS = 1 / 3
"""A link-scale bias above this many standard errors draws a warning."""
_INFINITE_INDEX = (
    "separation (outcomes that are all at one bound have no finite index; to leave out rows for their outcomes biases "
    "the effects, so use effect_scale='response')"
)


@dataclass(frozen=True)
class Averaging:
    """Options for averaging the effects and for their variance."""

    on_link: bool
    by_group: bool
    subpopulation: Column
    is_conditional: bool


class FlexFit(SaturatedFit):
    def __init__(
        self,
        name: str,
        panel: Panel,
        read_design: Callable[[Factor, bool], FlexDesign],
        leads: bool,
        family: Family | None,
        averaging: Averaging,
    ) -> None:
        super().__init__(name, panel)
        self.family, self.averaging = family, averaging
        self.columns = columns = read_design(self.all_clusters, family is not None)
        if family is not None:
            check_outcome(family, panel)
            self.separation = _INFINITE_INDEX if averaging.on_link else separation(family)
        if columns.trend is not None:
            self.with_leads = "leads=True and trends=False"
        level = columns.level.factor
        keys = panel.grid.codes if columns.level.name == "did_cohort" else level.paired_with(panel.period)
        regression = CellRegression if family is None else partial(CellGLM, family=family, on_link=averaging.on_link)
        slopes = tuple(columns.interacted.values())
        self._set_rows(self._regress(panel, columns.design, columns.missing, keys, leads, slopes, regression))
        if is_repeat():
            return
        cure = "Among covariates=, with interact=True, it gets a slope for each period."
        self.notes += absorbed_notes(panel, [*columns.additive, *columns.categories], self.regression, cure=cure)
        self._warn_if_unbalanced()
        if averaging.is_conditional:
            self._warn_if_cells_absorb_clusters(level, "variance='unconditional'")
        fitted = panel.present & ~columns.missing & ~panel.exposed
        if family is LOGIT and self.regression.separated[fitted].any():
            cells = "" if columns.level.name == "did_cohort" else "cells='cohort', "
            warn_of_incidental_bias(panel, columns.design, columns.specification, fitted, cells)

    def _set_rows(self, reference: Bools) -> None:
        panel, regression, kind = self.panel, self.regression, self.status.kind
        if self.averaging.subpopulation is not None:
            chosen = self._subpopulation((kind > CONTROL) | reference)
            kind, reference = kind * chosen, reference & chosen
        fitted = panel.y.copy()
        fitted[regression.cell_rows] = regression.inside.values
        weights = (
            panel.weights_on(self.status.used) * self._group_weights() if self.averaging.by_group else panel.weights
        )
        rows = effect_rows(panel, regression.effect, kind, reference, weights, fitted)
        self.rows = replace(rows, is_nonlinear=self.family is not None and not self.averaging.on_link)

    def _subpopulation(self, averaged: Bools) -> Bools:
        name = self.panel.columns.header.resolve(self.averaging.subpopulation)
        marks = read_indicator(self.panel.table.column(name), f"The subpopulation {name!r}")
        if count := np.count_nonzero(np.isnan(marks) & averaged):
            raise InputError(f"The subpopulation {name!r} is missing in {counted(count, 'row')}. Fill in 0 or 1.")
        treated = self.status.kind == TREATED
        if treated.any() and not (marks[treated] == 1).any():
            raise NotIdentifiedError(f"No identified treated row is in the subpopulation {name!r}.")
        return marks == 1

    def _group_weights(self) -> Floats:
        """Each row's weight: its level's number of rows in all periods, divided by that in the row's period."""
        level, period, used = self.columns.level.factor, self.panel.period, self.status.used
        cells = factorize(level.paired_with(period)).codes
        return sum_by(level.codes, used)[level.codes] * inverse(sum_by(cells, used))[cells]

    def _warn_if_unbalanced(self) -> None:
        """Warn if units enter or leave without unit fixed effects, since their levels then count as effects."""
        panel, used = self.panel, self.status.used
        unit, period, grid = panel.unit, panel.period, panel.grid
        if spans(self.columns.design.factors, DesignFactor(unit.codes, unit.size)):
            return
        keys = unit.paired_with(period)
        seen = factorize(keys if used.all() else keys[used]).labels.to_numpy()
        n_periods = np.bincount(seen // period.size, minlength=unit.size)
        if n_periods[n_periods > 1].sum() < len(seen) / 2:  # The data are repeated cross-sections.
            return
        cohort = np.zeros(unit.size, dtype=int)
        cohort[unit.codes] = panel.cohort.codes
        occupied = sum_by(grid.codes, used, len(grid.cohort)) > 0
        expected = np.bincount(grid.cohort[occupied], minlength=panel.cohort.size)[cohort]
        if len(partly_seen := unit.labels[((n_periods > 0) & (n_periods < expected))[:-1]]):
            others = [effect for effect in self.columns.effects if effect not in ("did_cohort", panel.roles.cohort)]
            self.notes += (
                f"The panel is unbalanced: {counted(len(partly_seen), 'unit')} ({listing(partly_seen, 3)}) "
                f"{'lacks' if len(partly_seen) == 1 else 'lack'} periods that others of the same cohort have. Without "
                "unit fixed effects, the levels of units that enter or leave count as effects. Pass "
                f"fixed_effects={[panel.roles.unit, *others]!r}.",
            )
            warn(self.notes[-1], SpecificationWarning, topic="unbalanced")

    def aggregate(self, rule: Rule) -> Aggregation:
        if rule.scale != "difference" and self.averaging.on_link:
            raise InputError(
                f"scale={rule.scale!r} needs effects in the outcome's own units. Fit with effect_scale='response'."
            )
        if rule.scale == "total" and self.averaging.by_group:
            raise InputError("scale='total' adds up the rows under their own weights. Fit with weighting='rows'.")
        aggregation = self._with_absent_leads(rule, partial(aggregate, rows=self.rows))
        estimates = aggregation.estimates
        for note in [*self.describe_averaging(), *[self.link_note] * self.averaging.on_link]:
            estimates = with_note(estimates, note)
        aggregation = replace(aggregation, estimates=estimates)
        if is_repeat() or (rule.by_timing and self.averaging.subpopulation is None):
            return aggregation
        if not self._pools_what_the_terms_split(aggregation):
            return aggregation if rule.by_timing else self._checked_on_controls(aggregation)
        if isinstance(rule, Overall | EventTimes) and rule.balanced and self.averaging.subpopulation is None:
            raise InputError(
                f"balanced=True would keep only some units of a cohort, but this {self.name} has one effect for all of "
                "them. Use cells='unit', or DiDRegressor."
            )
        note = (
            f"The effects of this {self.name} vary only by cell and interacted covariate, so a term that takes part of "
            "a cell gets the effect of the whole. Add the column that sets its rows apart to covariates= with "
            "interact=True, use cells='unit' for sets of units, or use DiDRegressor."
        )
        warn(note, SpecificationWarning, topic="pooled effects")
        return replace(aggregation, estimates=with_note(estimates, note))

    def _checked_on_controls(self, aggregation: Aggregation) -> Aggregation:
        """Add a note and warn if the variable that splits the effects also predicts the control rows' residuals."""
        panel, kind, residuals = self.panel, self.status.kind, np.zeros(len(self.panel))
        controls = np.flatnonzero(kind == CONTROL)
        residuals[controls] = panel.y[controls] - self.regression.fitted_means(controls)
        rows = replace(self.rows, effect=residuals, y=panel.y, weights=panel.weights, kind=kind)
        clusters = main_way(ways_of(self.all_clusters), panel.unit, self.status.used)
        check = ControlCheck(clusters, None, panel.roles.unit, panel.roles.time, covariates_by_period=True)
        return replace(aggregation, estimates=check.apply(replace(aggregation, rows=rows)).estimates)

    def describe_averaging(self) -> list[str]:
        notes = []
        if self.averaging.subpopulation is not None:
            notes.append(f"Only the subpopulation {self.averaging.subpopulation} is averaged.")
        if self.averaging.by_group:
            notes.append("Each group has the same weight in all its periods.")
        return notes

    @cached_property
    def _residuals(self) -> Floats:
        """Weighted residuals of the rows in treatment cells; 0 elsewhere."""
        regression, residuals = self.regression, np.zeros(len(self.panel))
        cell_rows = regression.cell_rows
        residuals[cell_rows] = regression.weights[cell_rows] * (
            self.panel.y[cell_rows] - regression.fitted_means(cell_rows)
        )
        return residuals

    def _pools_what_the_terms_split(self, aggregation: Aggregation) -> bool:
        """Whether a term takes only part of a pooled effect's rows, which shows as residuals not summing to zero."""
        stage = replace(aggregation.stage, weights=None)
        rounding = 1e-7 * np.abs(self._residuals).sum() + 1e-12 * np.abs(self.panel.y) @ self.regression.weights
        sizes = [
            1.0 if part.values is None else np.abs(part.values).max()
            for part in stage.columns
            for _ in range(part.size)
        ]
        return bool((np.abs(stage.totals(self._residuals)) > rounding * np.array(sizes)[stage.keep]).any())

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        self.check_terms(aggregation.stage.n_terms)
        scores = self.regression.effect_scores(aggregation.stage, centre=aggregation.centre)
        if not self.averaging.is_conditional:
            scores += self._share_scores(aggregation)
        spread = self.from_scores(scores, self.clusters.clusters_per_term(aggregation), self.method)
        if not self.averaging.on_link:
            return spread
        bias, errors = aggregation.stage.estimate(self._link_bias), np.linalg.norm(spread.root, axis=0)
        if not (visible := np.abs(bias) > _VISIBLE_BIAS * errors).any():
            return spread
        note = (
            f"The cells hold so few events that effects on the link scale are biased, by up to about "
            f"{max(bias[visible], key=abs):.2g}. Use coarser cells or periods, or effect_scale='response'."
        )
        warn(note, InferenceWarning, topic="link bias")
        return replace(spread, notes=(*spread.notes, note))

    @cached_property
    def _link_bias(self) -> Floats:
        """Second-order bias of the link of a cell's mean: half its variance times the link's curvature."""
        regression, bias = self.regression, np.zeros(len(self.panel))
        cell_rows, cells = regression.cell_rows, regression.design.factors[-1].codes[regression.cell_rows]
        weights, means = regression.weights[cell_rows], regression.fitted_means(cell_rows)
        slopes, curvature = (means * (1 - means), 1 - 2 * means) if self.family is LOGIT else (means, 1.0)
        variance = sum_by(cells, self._residuals[cell_rows] ** 2) * inverse(sum_by(cells, weights * slopes) ** 2)
        bias[cell_rows] = -variance[cells] * curvature / 2
        return bias

    @property
    def method(self) -> str:
        return "regression" if self.averaging.is_conditional else "unconditional regression"

    @property
    def link_note(self) -> str:
        return f"Terms are on the scale of the {'log odds' if self.family is LOGIT else 'logarithm of the mean'}."

    def from_scores(self, scores: Floats, clusters_per_term: Ints, method: str) -> Uncertainty:
        return self.clusters.from_scores(scores, clusters_per_term, method, self._small_sample_factor)

    @cached_property
    def _small_sample_factor(self) -> float:
        regression = self.regression
        is_conditional, n_absorbed = self.averaging.is_conditional, self.columns.n_absorbed
        count = regression.n_parameters(n_effects=n_absorbed) if is_conditional else regression.fit.rank
        return regression.small_sample_factor(self.clusters.count, count)
