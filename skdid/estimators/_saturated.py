"""Regressions with a coefficient for every treated cell, and optionally every lead."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skdid._aggregators.dynamic import EventTimes
from skdid._codes import pair_codes
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._limits import check_cost
from skdid._linear.basis import Design, DesignFactor
from skdid._linear.columns import inverse, sum_by
from skdid._messages import OWN_ERRORS, warn
from skdid._panel.cohort_table import CohortTable
from skdid._panel.factor import Factor, factorize, main_way, ways_of
from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._rule import Rule, with_note
from skdid.base._status import TREATED, RowStatus, kinds
from skdid.estimators._base import EstimatorFit, check_rank
from skdid.estimators._table_regression import TableRegression
from skdid.exceptions import InferenceWarning, NotIdentifiedError

_FEWER_COLUMNS = (
    "Use fewer covariates, coarser periods or, in FLEX, cohort cells; or DiDRegressor, which has no such limit."
)
_MOST_FITTED_AWAY = 0.15
"""Warn of conditional standard errors if the cells absorb more than this share of the treated clusters' variance."""


def cell_factor(keys: Ints, rows: Bools, slopes: tuple[Floats, ...] = ()) -> DesignFactor:
    """One level for each non-negative key among ``rows``, and a last one for all other rows."""
    cells = factorize(np.where(rows, keys, -1))
    cells = cells.keep(np.asarray(cells.labels >= 0))
    return DesignFactor(cells.codes, cells.size, slopes)


class SaturatedFit(EstimatorFit):
    """A subclass calls ``_regress``, and stores the effects to average in ``rows``."""

    with_leads = "leads=True"
    """The options that add leads, as quoted in messages."""
    separation = "separation"
    """The reason reported for rows that a Poisson or logit regression drops."""

    def _regress(
        self,
        panel: Panel,
        design: Design,
        missing: Bools,
        keys: Ints,
        leads: bool,
        slopes: tuple[Floats, ...] = (),
        regression: Callable[[Design, DesignFactor, Floats, Floats, Factor], CellRegression] = CellRegression,
        table: CohortTable | None = None,
        undated: Bools | None = None,
    ) -> Bools:
        """Set ``regression`` and ``status``, and return the rows of the reference periods.

        With a ``table``, the regression has a row for each of its cells. ``undated`` rows are left out.
        """
        undated = np.zeros_like(missing) if undated is None else undated
        self._has_leads, usable = leads, panel.present & ~(missing | undated)
        early, reference = self._leads(panel, usable) if leads else (np.zeros_like(usable),) * 2
        in_cell, reason_codes = panel.exposed | early, np.zeros(len(usable), dtype=np.int8)
        separated = np.zeros_like(usable)
        while True:
            # Rows whose effect is not identified leave the regression, so that they cannot count in N or K.
            rows = slice(None) if table is None else table.rows
            cells = cell_factor(keys[rows], in_cell[rows] & usable[rows], slopes)
            regressors = design if table is None else design.take(table.rows)
            weights = panel.weights_on(usable) if table is None else table.weight_sum * usable[rows]
            check_rank(Design([*regressors.factors, cells]), weights, _FEWER_COLUMNS)
            if table is None:
                self.regression = regression(regressors, cells, panel.y, weights, self.all_clusters)
                found, separated = self.regression.reason_codes, separated | self.regression.lost
            else:
                self.regression = TableRegression(table, table.rows, regressors, cells, weights, self.all_clusters)
                found = table.spread(self.regression.reason_codes)
            reason_codes, usable = np.maximum(reason_codes, found), usable & (found == 0)
            if not found.any() or not usable.any():
                break
        reasons = {"always treated": undated, self.separation: separated}
        self.status = RowStatus(panel, kinds(usable, ~in_cell, panel.treated), missing, reason_codes, reasons)
        return reference & usable

    def _leads(self, panel: Panel, usable: Bools) -> tuple[Bools, Bools]:
        """Masks of the rows before, and in, the reference period, which is the last before any anticipation."""
        has_leads, lag = np.ones(len(panel.grid.lag), dtype=bool), panel.grid.lag + panel.roles.anticipation
        if not (panel.cohort.missing & usable).any() and (seen := np.flatnonzero(panel.cohort.seen(usable))).size:
            has_leads = panel.grid.cohort != seen[-1]
            last = panel.cohort.labels[seen[-1]]
            self.notes += (f"No unit is never treated, so the last cohort, {last}, is the control.",)
        return panel.within(has_leads & (lag < -1)), panel.within(has_leads & (lag == -1))

    def _with_absent_leads(self, rule: Rule, aggregate: Callable[[Rule], Aggregation]) -> Aggregation:
        """Aggregate, and say which option would supply any leads that the rule asks for and the model lacks."""
        first = -self.panel.roles.anticipation * self.panel.timeline.calendar.step
        if self._has_leads or not isinstance(rule, EventTimes) or rule.cumulative or not -np.inf < rule.low < first:
            return aggregate(rule)
        note = f"This {self.name} has no terms before event time {first:g}. Fit it with {self.with_leads} for those."
        if rule.high < first or rule.balanced:
            raise NotIdentifiedError(note)
        aggregation = aggregate(rule)
        return replace(aggregation, estimates=with_note(aggregation.estimates, note))

    def check_terms(self, n_terms: int) -> None:
        """Check the cost of the scores: each term needs a solve in all fixed effects but the largest set."""
        size = self.regression.fit.gram.size
        check_cost(
            f"Standard errors for {n_terms:,} terms of a regression with {size:,} fixed effects and slopes",
            "Ask for fewer terms, for example with a window. In FLEX, cohort cells are cheaper too.",
            seconds=4e-10 * n_terms * size**2,
        )

    def _share_scores(self, aggregation: Aggregation) -> Floats:
        """Each cluster's score from the sampling of the averaged rows: ``w (effect - term) / sum w``."""
        stage = aggregation.stage
        return stage.gram.apply_bread(
            stage.deviations(self.clusters.columns, aggregation.rows.effect, aggregation.centre)
        )

    def _warn_if_cells_absorb_clusters(self, level: Factor, remedy: str) -> None:
        """A cell of ``m`` clusters absorbs ``1 / m`` of their variance, which conditional standard errors miss."""
        treated = self.status.kind == TREATED
        clusters = main_way(ways_of(self.all_clusters), self.panel.unit, self.status.used)
        if not treated.any():
            return
        codes = level.codes[treated]
        pairs = factorize(pair_codes(codes, clusters.codes[treated], clusters.size)).labels.to_numpy()
        weight_sum = sum_by(codes, self.panel.weights_on(treated)[treated], level.size)
        lost = weight_sum @ inverse(np.bincount(pairs // clusters.size, minlength=level.size)) / weight_sum.sum()
        if lost > _MOST_FITTED_AWAY:
            self.notes += (
                f"The treated cells hold so few clusters that they fit about {lost:.0%} of those clusters' variance "
                f"away, so these standard errors are too small. Use {remedy}.",
            )
            warn(self.notes[-1], InferenceWarning, topic=OWN_ERRORS)
