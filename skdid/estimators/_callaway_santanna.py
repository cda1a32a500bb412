"""Callaway and Sant'Anna (2021): group-time average treatment effects."""

import numbers
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._codes import nests
from skdid._effects.records import Uncertainty
from skdid._imputers.linear.specification import numeric_columns
from skdid._limits import check_cost
from skdid._linear.columns import CodedColumns, cross, inverse, sum_by
from skdid._messages import check_choice, counted, is_repeat
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._types import Bools, Cluster, Column, Columns, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._model import Model
from skdid.base._status import RowStatus, kinds
from skdid.estimators._base import count_indicators, effect_rows
from skdid.estimators._cells import CellAverage, CellEstimator, CellFit
from skdid.estimators._left_out import without_known_start
from skdid.estimators._two_by_two import (
    ComparisonOverlap,
    NoOverlap,
    cell_labels,
    compare_two,
    fit_logit,
    named_cells,
    overlap_notes,
    with_constant,
)
from skdid.exceptions import InputError, NotIdentifiedError


class CallawaySantAnna(CellEstimator):
    """Each cohort against its controls in each period, averaged by cohort size, as in R's ``did``.

    Standard errors come from the influence function, and include the estimated cohort shares.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates : list of columns or callable, optional
        In a panel, they and the weights are read in the earlier of the two compared periods.
    controls : {"not_yet_treated", "never_treated"}, default="not_yet_treated"
        Not-yet-treated controls are all other cohorts that are untreated in both compared periods.
    base_period : {"universal", "varying"}, default="universal"
        Leads are measured against the last period before any anticipation, or each against the period before it.
        Periods inside the anticipation window are always measured against the last period before it.
    method : {"dr", "ipw", "reg"}, default="dr"
        Doubly robust, normalised inverse probability weights, or outcome regression.
    anticipation : int, default=0
        Observed periods before adoption that may be affected.
    panel : bool, optional
        Whether to difference within units; an unbalanced panel uses, in each comparison, the units seen in both
        periods. Default: yes, if units have at most one row in a period and some have several periods.
    trim : float or None, default=0.995
        With covariates, ``"dr"`` and ``"ipw"`` give no weight to controls whose propensity is at or above this, as R's
        DRDID does. 1 keeps every control. ``None`` trims nothing, and instead leaves out each cohort and period in
        which any propensity reaches 0.999.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.estimators import CallawaySantAnna
    >>> df = make_panel(effect=2.0, noise=0.0, random_state=0)
    >>> round(CallawaySantAnna(unit="unit", time="time", cohort="cohort").fit(df, df["y"]).att_, 6)
    2.0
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
        covariates: Columns = None,
        controls: str = "not_yet_treated",
        base_period: str = "universal",
        method: str = "dr",
        anticipation: int = 0,
        panel: bool | None = None,
        cluster: Cluster = None,
        trim: float | None = 0.995,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.covariates = covariates
        self.controls = controls
        self.base_period = base_period
        self.method = method
        self.anticipation = anticipation
        self.panel = panel
        self.trim = trim

    def __skdid_learn__(self, panel: Panel) -> CellFit:
        check_choice("controls", self.controls, ("not_yet_treated", "never_treated"))
        check_choice("base_period", self.base_period, ("universal", "varying"))
        check_choice("method", self.method, ("dr", "ipw", "reg"))
        trim = self.trim
        if trim is not None and (isinstance(trim, bool) or not isinstance(trim, numbers.Real) or not 0 < trim <= 1):
            raise InputError(f"trim must be a propensity above 0 and up to 1, as 0.995 is, or None; got {trim!r}.")
        panel.require_absorbing(type(self).__name__)
        return _GroupTimeFit(self, panel)

    def _group_time_fit(self) -> "_GroupTimeFit":
        fit = self.__skdid_fitted__()
        assert isinstance(fit, _GroupTimeFit)
        return fit

    @property
    def propensity_(self) -> pd.Series:
        """The chance of being in the cohort, given the covariates, for everyone in each comparison.

        It is indexed by ``cohort``, ``period`` and ``unit`` or, in cross-sections, the ``row``'s label. Trimmed
        controls and cells without overlap are included. It is worked out on request, also under ``method="reg"``.
        """
        return self._group_time_fit().propensities()


def _check_size(panel: Panel, covariates: Sequence[Column], clusters: Factor) -> None:
    """Check the cost of one two-period comparison per cohort and period, each with a score per cluster."""
    occupied = np.bincount(panel.grid.codes, minlength=len(panel.grid.lag)) > 0
    n_cells, indicators = int((occupied & ~np.isnan(panel.grid.lag)).sum()), count_indicators(panel, covariates)
    count = len(covariates) - len(indicators) + sum(indicators.values())
    rows = len(panel) / len(panel.period.labels)
    each = (
        1.5e-4 + 3e-8 * rows if not count else 2e-3 + 1.5e-3 * count + rows * (2e-7 + 8e-8 * count + 3e-10 * count**2)
    )
    check_cost(
        f"Comparing {n_cells:,} cohort-period cells, with {counted(count, 'covariate column')} and "
        f"{clusters.size - 1:,} clusters,",
        "Use coarser periods, cohorts, categories or clusters; or DiDRegressor, which fits one model.",
        n_bytes=16 * n_cells * clusters.size + 16 * len(panel) * sum(indicators.values()),
        seconds=n_cells * each,
        n_indicators=max(indicators.values(), default=0),
    )


class _Sample(NamedTuple):
    """The data of one cell's 2x2 comparison. For differenced outcomes, ``rows`` are the earlier period's rows."""

    cell: int
    rows: Ints
    y: Floats
    treated: Bools
    post: Bools | None
    weights: Floats
    clusters: Ints
    now: Ints
    """The cohort's rows in the cell's period."""
    then: Ints
    """The cohort's rows in the base period."""


class _GroupTimeFit(CellFit):
    def __init__(self, model: CallawaySantAnna, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        self._controls, self._base_period, self._method = model.controls, model.base_period, model.method
        _check_size(panel, names := panel.select(model.covariates), self.all_clusters)
        groups = numeric_columns(panel, names).values()
        self._columns = [values for group in groups for values in group.values()]
        missing, grid = np.logical_or.reduce([panel.missing, *map(np.isnan, self._columns)]), panel.grid
        undated = without_known_start(panel)
        self._usable = usable = panel.present & ~missing & ~undated
        self.is_paired = self._is_panel(panel, panel.present & ~missing, model.panel)
        estimated, reference, failures = self._compare_cells(panel, model.trim)
        weight_sum = panel.weights_on(usable)
        if self.is_paired:  # In a panel, a cohort's size counts units, not rows.
            weight_sum /= np.bincount(panel.unit.codes, usable).clip(1)[panel.unit.codes]
        self._set_rows(panel, weight_sum, estimated, reference)
        if self._base_period == "varying":
            self.notes = ("Each lead is the change from the period before it, so leads share no reference.",)
            if panel.roles.anticipation:
                self.notes += ("Leads inside the anticipation window are changes from the last period before it.",)
        failed = np.logical_or.reduce([np.zeros_like(usable), *failures.values()])
        kind = kinds(usable & (estimated | ~(panel.treated | failed)), ~panel.exposed, panel.treated)
        has_no_base = grid.lag - grid.period >= -panel.roles.anticipation
        reasons = {
            "always treated, or no period before adoption": undated | panel.within(has_no_base),
            **failures,
            "no controls, or not seen in the base period": usable,
        }
        self.status = RowStatus(panel, kind, missing, reasons=reasons)

    def template(self, model: Model) -> Model:
        return clone(model).set_params(panel=self.is_paired)

    def _compare_cells(self, panel: Panel, trim: float | None) -> tuple[Bools, Bools, dict[str, Bools]]:
        """Estimate each cell. Return masks of the estimated rows, the reference rows, and failed rows by cause."""
        grid, estimated, reference = panel.grid, np.zeros_like(self._usable), np.zeros_like(self._usable)
        failed: dict[str, Bools] = defaultdict(lambda: np.zeros(len(grid.lag), dtype=bool))
        found: dict[int, tuple[float, Floats]] = {}
        overlaps: dict[int, ComparisonOverlap] = {}
        for cell, rows, y, treated, post, weights, clusters, now, then in self._samples(panel):
            covariates = [x[rows] for x in self._columns]
            try:
                effect, influence, odds = compare_two(y, treated, post, weights, covariates, self._method, trim)
            except NoOverlap as error:
                failed[str(error)][cell] = True
                continue
            found[cell] = effect, sum_by(clusters, influence, self.all_clusters.size)
            estimated[now], reference[then] = True, self._base_period == "universal"
            if odds is not None and not is_repeat():
                overlaps[cell] = ComparisonOverlap.of(treated, post, weights, odds, clusters)
        # As in R, a cohort with no effect of its own serves as a control only.
        has_effect = np.append(panel.cohort.seen(estimated & panel.treated), False)[grid.cohort]
        self.cells = np.array([cell for cell in found if has_effect[cell]], dtype=int)
        self._effects_by_cell = np.array([found[cell][0] for cell in self.cells])
        self.influence = np.array([found.pop(cell)[1] for cell in self.cells]).T
        self.caveats = overlap_notes(
            panel, {cell: overlap for cell, overlap in overlaps.items() if has_effect[cell]}, trim
        )
        failures = {
            f"{cause} in {named_cells(panel, cells, 10)}": panel.within(cells) for cause, cells in failed.items()
        }
        if failures and not has_effect.any():
            raise NotIdentifiedError(
                f"No effect is identified: there is {'; and '.join(failures)}. Drop or coarsen the covariates that set "
                "a cohort apart from its controls."
            )
        return estimated & panel.within(has_effect), reference & panel.within(has_effect), failures

    def propensities(self) -> pd.Series:
        panel, cells, rows, chances = self.panel, [], [], []
        for sample in self._samples(panel):
            design = with_constant([x[sample.rows] for x in self._columns], len(sample.rows))
            chances.append(fit_logit(design, sample.treated, sample.weights).chance)
            cells.append(np.full(len(sample.rows), sample.cell))
            rows.append(sample.rows)
        of_cells, positions = cell_labels(panel, np.concatenate(cells)), np.concatenate(rows)
        who = panel.unit.labels[panel.unit.codes[positions]] if self.is_paired else panel.table.index[positions]
        levels = [*map(of_cells.get_level_values, (0, 1)), who.to_flat_index()]
        index = pd.MultiIndex.from_arrays(levels, names=[*of_cells.names, "unit" if self.is_paired else "row"])
        return pd.Series(np.concatenate(chances), index, name="propensity")

    def _is_panel(self, panel: Panel, usable: Bools, asked: bool | None) -> bool:
        units = panel.unit.codes[usable]
        single = panel.has_one_row_per_cell(usable)
        paired = single and panel.unit.seen(usable).sum() < len(units) if asked is None else asked
        if paired and not (single and nests(units, panel.unit.size, self.all_clusters.codes[usable])):
            raise InputError(
                "Differencing within units needs one row per unit and period, and clusters that hold whole units. "
                "Pass panel=False to treat the rows as repeated cross-sections."
            )
        return bool(paired)

    def _samples(self, panel: Panel) -> Iterator[_Sample]:
        """The comparison of each cell that has both groups in both periods."""
        grid, usable = panel.grid, self._usable
        # Sorting by period keeps each comparison's rows contiguous, which makes good use of the CPU cache.
        order = np.flatnonzero(usable)[np.argsort(panel.period.codes[usable], kind="stable")]
        units, cohorts, clusters = (factor.codes[order] for factor in (panel.unit, panel.cohort, self.all_clusters))
        outcome, weight_sum = panel.y[order], panel.weights_on(usable)[order]
        sizes = np.bincount(grid.codes[order], minlength=len(grid.lag))
        edges = np.append(0, sum_by(grid.period, sizes, panel.period.size).cumsum()).astype(int)
        for cell, base, members in self._comparisons(panel, sizes > 0):
            now, then = (
                edges[period] + np.flatnonzero(members.take(cohorts[edges[period] : edges[period + 1]]))
                for period in (grid.period[cell], base)
            )
            if self.is_paired and not np.array_equal(units[now], units[then]):
                partner = np.full(panel.unit.size, -1)
                partner[units[then]] = then
                then = partner[units[now]]
                now, then = now[then >= 0], then[then >= 0]
            is_own = [cohorts[rows] == int(grid.cohort[cell]) for rows in (now, then)]
            if not all(0 < np.count_nonzero(is_member) < len(is_member) for is_member in is_own):
                continue
            if self.is_paired:
                is_lead = now[0] < then[0]
                rows, y, treated, post = now if is_lead else then, outcome[now] - outcome[then], is_own[0], None
            else:
                rows, treated = np.concatenate([now, then]), np.concatenate(is_own)
                y, post = outcome[rows], np.arange(len(rows)) < len(now)
            own_rows = order[now[is_own[0]]], order[then[is_own[1]]]
            yield _Sample(cell, order[rows], y, treated, post, weight_sum[rows], clusters[rows], *own_rows)

    def _comparisons(self, panel: Panel, occupied: Bools) -> Iterator[tuple[int, int, Bools]]:
        """Each cell, its base period, and the cohorts in its comparison."""
        grid, periods = panel.grid, np.unique(panel.grid.period[occupied])
        ranks = panel.timeline.calendar.rank(panel.period.positions)
        exposed_from = np.append(
            panel.timeline.calendar.rank(panel.cohort.positions) - panel.roles.anticipation, np.inf
        )
        for cell in np.flatnonzero(occupied & ~np.isnan(grid.lag)):
            cohort, period = grid.cohort[cell], grid.period[cell]
            varying = self._base_period == "varying" and grid.lag[cell] < -panel.roles.anticipation
            earlier = periods[ranks[periods] < (ranks[period] if varying else exposed_from[cohort])]
            if len(earlier) and earlier[-1] != period:
                members = exposed_from > ranks[max(period, earlier[-1])]
                if self._controls == "never_treated":
                    members = np.isinf(exposed_from)
                members[cohort] = True
                yield int(cell), int(earlier[-1]), members

    def _set_rows(self, panel: Panel, weight_sum: Floats, estimated: Bools, reference: Bools) -> None:
        """Weight the rows so that each cell's total weight is its cohort's size."""
        grid, clusters = panel.grid, self.all_clusters
        cohorts = CodedColumns(panel.cohort.codes, panel.cohort.size)
        sizes = cohorts.sums(weight_sum)
        self._shares = cross(
            [CodedColumns(clusters.codes, clusters.size)],
            [cohorts],
            weight_sum * inverse(sizes)[panel.cohort.codes],
            len(weight_sum),
        )
        per_row = sizes[grid.cohort] * inverse(
            sum_by(grid.codes, weight_sum * (estimated | reference), len(grid.cohort))
        )
        effects = np.zeros(len(grid.cohort))
        effects[self.cells] = self._effects_by_cell
        kind = kinds(estimated, np.zeros_like(estimated), panel.treated)
        self.rows = effect_rows(panel, panel.within(effects), kind, reference, weight_sum * panel.within(per_row))

    def estimate(self, shares: Floats) -> Floats:
        return self._effects_by_cell @ shares

    def uncertainty(self, aggregation: Aggregation) -> Uncertainty:
        assert isinstance(aggregation, CellAverage)
        n_clusters, n_terms = self.all_clusters.size, aggregation.shares.shape[1]
        check_cost(
            f"Standard errors for {n_terms:,} terms over {n_clusters - 1:,} clusters",
            "Ask for fewer terms, or use coarser clusters.",
            n_bytes=self.influence.nbytes + 24 * n_clusters * n_terms,
            seconds=1e-10 * self.influence.size * n_terms,
        )
        by_cohort = np.zeros((self._shares.shape[1], aggregation.shares.shape[1]))
        gaps = aggregation.shares * (self._effects_by_cell[:, None] - aggregation.centre)
        np.add.at(by_cohort, self.panel.grid.cohort[self.cells], gaps)
        scores = self.influence @ aggregation.shares + self._shares @ by_cohort
        return self.clusters.from_scores(scores, self.clusters.clusters_per_term(aggregation), "influence function")

    def overall_uncertainty(self, parts: CellAverage, whole: CellAverage, weights: Floats, by: str) -> Uncertainty:
        spread = self.uncertainty(whole)
        return spread if by == "cohort" else replace(spread, root=self.uncertainty(parts).root @ weights[:, None])
