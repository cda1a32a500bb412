"""Roth and Sant'Anna (2023): the efficient estimator when adoption dates are as good as random."""

import numpy as np

from skdid._effects.records import Uncertainty
from skdid._limits import check_cost
from skdid._linear.columns import inverse, triangle
from skdid._messages import check_choice, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._types import Bools, Column, Floats
from skdid.base._aggregation import Aggregation
from skdid.base._status import RowStatus, kinds
from skdid.estimators._base import effect_rows
from skdid.estimators._cells import CellAverage, CellEstimator, CellFit
from skdid.exceptions import FewClustersWarning, InputError, NotIdentifiedError

_SMALL_COHORT = 20
"""Smaller cohorts understate the variance, which takes beta as known and is adjusted by within-cohort regressions."""


class RothSantAnna(CellEstimator):
    r"""Differences in means between cohorts, adjusted by the best multiple of their pre-treatment differences.

    Each term is :math:`\hat\theta_0 - \beta \hat X`, where :math:`\hat X` is the same comparison in the period before
    adoption. It assumes random timing, which is stronger than parallel trends. It needs a balanced panel: other
    units, and cohorts of one unit, are left out and reported. Weights and clusters other than the unit are refused.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    variance : {"adjusted", "neyman"}, default="adjusted"
        The adjusted standard error removes the part of effect heterogeneity that earlier outcomes explain. Leads
        always get Neyman's, and correlations between terms are always Neyman's.
    beta : float, optional
        Fix :math:`\beta` instead of estimating it; 1 gives Callaway and Sant'Anna's estimator.
    controls : {"not_yet_treated", "last_treated"}, default="not_yet_treated"
        With ``beta=1``, the second gives Sun and Abraham's estimator.
    """

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        variance: str = "adjusted",
        beta: float | None = None,
        controls: str = "not_yet_treated",
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.variance = variance
        self.beta = beta
        self.controls = controls

    def __skdid_learn__(self, panel: Panel) -> CellFit:
        check_choice("variance", self.variance, ("adjusted", "neyman"))
        check_choice("controls", self.controls, ("not_yet_treated", "last_treated"))
        panel.require_absorbing(type(self).__name__)
        if panel.weights is not None or panel.roles.cluster not in (None, panel.roles.unit):
            raise InputError(
                "RothSantAnna's inference rests on units being assigned at random, so it takes neither weights nor a "
                "cluster other than the unit. Aggregate the data to the level of assignment."
            )
        if not panel.has_one_row_per_cell(panel.present):
            raise InputError("RothSantAnna needs one row per unit and period. Average the rows first.")
        return _EfficientFit(self, panel)


class _EfficientFit(CellFit):
    def __init__(self, model: RothSantAnna, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self._variance, self._beta, self._controls = model.variance, model.beta, model.controls
        grid, unit = panel.grid, panel.unit
        period = panel.period.keep(panel.period.seen(panel.present))
        n_periods = len(period.labels)
        balanced = panel.present & (np.bincount(unit.codes, panel.present) == n_periods)[unit.codes]
        self._sizes = np.bincount(panel.cohort.codes, balanced, panel.cohort.size) / n_periods
        self._sizes[self._sizes < 2] = 0
        usable = balanced & (self._sizes > 0)[panel.cohort.codes]
        if np.count_nonzero(self._sizes) < 2:
            raise NotIdentifiedError("RothSantAnna needs two cohorts with two or more units seen in every period.")
        n_cohorts, ranks = len(self._sizes), np.minimum(self._sizes, n_periods)
        check_cost(
            f"Comparing {n_cohorts:,} cohorts with each other in {n_periods:,} periods",
            "Use coarser periods or cohorts, or DiDRegressor.",
            n_bytes=40 * n_cohorts**2 * n_periods,
            seconds=1e-9 * n_periods * float(self._sizes @ ranks),
        )
        self._set_outcomes(panel, usable, period)
        seen = panel.period.seen(panel.present)
        self._starts = np.append(np.searchsorted(panel.period.positions[seen], panel.cohort.positions), n_periods + 1)
        number = np.append(np.cumsum(seen) - 1, 0)[grid.period]
        start, last = self._starts[grid.cohort], self._starts[self._sizes > 0].max()
        estimable = (
            (np.bincount(grid.codes, usable, len(number)) > 0) & (start > 0) & (np.maximum(start, number) < last)
        )
        self.cells = np.flatnonzero(estimable & (number != start - 1))
        self._cohorts, self._periods = grid.cohort[self.cells], number[self.cells]
        estimated, reference = (
            usable & panel.within(estimable),
            usable & panel.within(estimable & (number == start - 1)),
        )
        kind = kinds(estimated, np.zeros_like(usable), panel.treated)
        self.rows = effect_rows(panel, np.zeros(len(kind)), kind, reference, None)
        reasons = {
            "unit not seen in every period": ~balanced,
            "cohort of one unit": ~usable,
            "always treated": panel.within(start == 0),
            "no controls in that period": usable,
        }
        kind = kinds(estimated | (usable & ~panel.treated), ~panel.treated, panel.treated)
        self.status = RowStatus(panel, kind, panel.missing, reasons=reasons)
        self._warn_of_small_cohorts()

    def _warn_of_small_cohorts(self) -> None:
        sizes = self._sizes[np.unique(self._cohorts)]
        if 2 * sizes[sizes < _SMALL_COHORT].sum() > sizes.sum():
            warn(
                f"Most adopters are in cohorts of fewer than {_SMALL_COHORT} units, where RothSantAnna's standard "
                "errors are too small. Use DiDRegressor(inference='jackknife'), or skdid.diagnostics.permutation_test.",
                FewClustersWarning,
            )

    def _set_outcomes(self, panel: Panel, usable: Bools, period: Factor) -> None:
        """Store each cohort's mean outcomes and a root of their covariance ``S / N``."""
        unit = panel.unit.keep(panel.unit.seen(usable))
        outcomes, cohort = np.empty((len(unit.labels), len(period.labels))), np.empty(len(unit.labels), dtype=int)
        outcomes[unit.codes[usable], period.codes[usable]] = panel.y[usable]
        cohort[unit.codes[usable]] = panel.cohort.codes[usable]
        self._means, self._deviations = np.zeros((len(self._sizes), outcomes.shape[1])), {}
        for code in np.flatnonzero(self._sizes):
            of_cohort = outcomes[cohort == code]
            self._means[code] = of_cohort.mean(axis=0)
            self._deviations[code] = triangle(of_cohort - self._means[code]) / np.sqrt(
                len(of_cohort) * (len(of_cohort) - 1)
            )

    def _loadings(self, shares: Floats) -> tuple[Floats, Floats]:
        """Weights on the means, by cohort, period and term, that give ``theta_0`` and ``theta_0 - beta X``."""
        n_terms, root_size = shares.shape[1], sum(root.size for root in self._deviations.values())
        check_cost(
            f"Weighting {self._means.size:,} cohort-period cells in {n_terms:,} terms",
            "Ask for fewer terms, for example with a window.",
            n_bytes=48 * self._means.size * n_terms,
            seconds=5e-10 * n_terms * (root_size + len(self._sizes) * len(self.cells)),
        )
        own_start = self._starts[self._cohorts]
        controls = (self._starts > np.maximum(own_start, self._periods)[:, None]) * self._sizes
        if self._controls == "last_treated":
            controls *= self._starts == self._starts[self._sizes > 0].max()
        contrast = np.eye(len(self._sizes))[self._cohorts] - controls / controls.sum(axis=1, keepdims=True)
        raw, before = (
            np.stack([contrast[periods == t].T @ shares[periods == t] for t in range(self._means.shape[1])], axis=1)
            for periods in (self._periods, own_start - 1)
        )
        if self._beta is not None:
            return raw, raw - self._beta * before
        covariate = self._root(before)
        beta = (covariate * self._root(raw)).sum(axis=0) * inverse((covariate**2).sum(axis=0))
        return raw, raw - beta * before

    def _root(self, loadings: Floats) -> Floats:
        return np.vstack([deviations @ loadings[code] for code, deviations in self._deviations.items()])

    def estimate(self, shares: Floats) -> Floats:
        return np.einsum("gt,gtk->k", self._means, self._loadings(shares)[1])

    def _adjustment(self, raw: Floats, first: int) -> Floats:
        """The variance of effects explained by outcomes before period ``first``, divided by the number of units."""
        later = {
            code: root * np.sqrt(self._sizes[code])
            for code, root in self._deviations.items()
            if self._starts[code] >= first
        }
        slopes = sum(np.linalg.pinv(root[:, :first], rcond=1e-4) @ root @ raw[code] for code, root in later.items())
        explained = sum(((root[:, :first] @ slopes) ** 2).sum(axis=0) for root in later.values())
        return np.asarray(explained) / len(later) / self._sizes.sum()

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        assert isinstance(aggregation, CellAverage)
        raw, adjusted = self._loadings(aggregation.shares)
        root, inside = self._root(adjusted), aggregation.shares != 0
        starts = self._starts[self._cohorts]
        lags = inside.any(axis=0) & ~inside[self._periods < starts].any(axis=0) & (self._variance == "adjusted")
        firsts = np.where(inside, starts[:, None], self._starts.max()).min(axis=0)
        per_start = sum(2e-4 + 5e-9 * root.size * len(root) for root in self._deviations.values()) / 4
        check_cost(
            f"Adjusting the variance of terms that start in {len(np.unique(firsts[lags])):,} different periods",
            "Ask for fewer terms, or pass variance='neyman'.",
            seconds=len(np.unique(firsts[lags])) * per_start,
        )
        for first in np.unique(firsts[lags]):
            terms = lags & (firsts == first)
            kept = 1 - self._adjustment(raw[:, :, terms], first) * inverse((root[:, terms] ** 2).sum(axis=0))
            # An adjustment that exceeds the whole variance is noise; Neyman's bound still holds.
            root[:, terms] *= np.sqrt(np.where(kept > 0, kept, 1.0))
        return self.clusters.from_root(
            root, self.clusters.clusters_per_term(aggregation), f"design-based ({self._variance})"
        )
