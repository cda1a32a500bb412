"""The base classes of the estimators and their fits, with shared helpers for row effects and size checks."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skdid._aggregators.named import rule_for
from skdid._codes import nests
from skdid._compose.unwrap import FittedSteps, Reporter
from skdid._effects.effects import estimates_of
from skdid._effects.records import Uncertainty
from skdid._inference.clusters import Clusters, Variance
from skdid._inference.driver import effects_with
from skdid._inference.effective import ClusterCounts
from skdid._linear.basis import Design, DesignFactor, LevelBasis
from skdid._linear.elimination import MAX_DENSE
from skdid._messages import counted, warns_once
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel, read_score_groups
from skdid._panel.table import Data, Vector
from skdid._types import Bools, Cluster, Column, Floats, Ints
from skdid.base._aggregation import Aggregation, aggregate
from skdid.base._imputation import Imputation, timing_of
from skdid.base._model import Model, PanelFit, learn_and_report, record_columns, roles_of
from skdid.base._rows import RowEffects
from skdid.base._rule import Means, Rule
from skdid.base._status import CONTROL, OUTSIDE, UNUSED, ZERO_WEIGHT
from skdid.exceptions import InputError, TooLargeError


class EstimatorFit(PanelFit, Variance):
    """The fit of a method that has standard errors of its own. A subclass sets ``status``."""

    notes: tuple[str, ...] = ()
    """Notes on the method, shown only with its own standard errors."""
    caveats: tuple[str, ...] = ()
    """Notes on the estimates, shown with any kind of standard errors."""
    has_totals = True
    """Whether ``scale="total"`` is valid, which needs every treated row to count with its own weight."""

    def __init__(self, name: str, panel: Panel) -> None:
        self.name = name
        self.all_clusters: Factor = read_score_groups(panel.columns, panel.roles.cluster, panel, panel.present)

    @cached_property
    def clusters(self) -> Clusters:  # type: ignore[override]
        used = Clusters.read(self.panel.columns, self.panel.roles.cluster, self.status)
        # Scores are indexed by all clusters, but only clusters with a used row count towards their number.
        return replace(used, factor=self.all_clusters)

    def with_counts(self, aggregation: Aggregation) -> tuple[Uncertainty, ClusterCounts]:
        spread, counts = super().with_counts(aggregation)
        return replace(spread, notes=spread.notes + self.notes), counts

    def aggregate_cells(self, rule: Rule, rows: RowEffects) -> Aggregation:
        """Aggregate cohort-period effects. Refuse ratios, regressions and any rule that splits a cell."""
        if not isinstance(rule, Means) or rule.is_ratio:
            raise self._cannot_serve(rule, "")
        if rule.scale == "total" and not self.has_totals:
            raise self._cannot_serve(rule, ", since it does not add up the treated rows")
        aggregation = aggregate(rule, rows)
        if not rule.by_timing and _splits_cells(aggregation):
            raise self._cannot_serve(rule, ", which would set only some units of a cohort apart")
        return self.with_caveats(aggregation)

    def with_caveats(self, aggregation: Aggregation) -> Aggregation:
        """Add the caveats, and a note on dropped rows because the fit's warning is not stored with the result."""
        lost = [
            f"{counted(rows.n_rows, 'row')} ({reason})"
            for reason, rows in self.row_counts.dropped.items()
            if reason not in (ZERO_WEIGHT, OUTSIDE)
        ]
        notes = (*aggregation.estimates.notes, *[f"Left out of every effect: {'; '.join(lost)}."] * bool(lost))
        return replace(aggregation, estimates=replace(aggregation.estimates, notes=notes + self.caveats))

    def _cannot_serve(self, rule: Rule, reason: str) -> InputError:
        return InputError(
            f"{self.name} estimates differences by cohort and period, so it cannot serve {rule.aggregator!r}{reason}. "
            "Use DiDRegressor, which has an effect for every row."
        )


def _splits_cells(aggregation: Aggregation) -> bool:
    cell, terms = aggregation.rows.cell, aggregation.stage.terms
    assert terms is not None
    return not nests(cell, len(aggregation.rows.cells.count), terms)


class BaseDiD(Reporter, Model):
    """A subclass stores its parameters and returns an ``EstimatorFit`` from ``__skdid_learn__``."""

    cluster: Cluster
    _fit: EstimatorFit

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        raise NotImplementedError

    def __skdid_fitted__(self) -> EstimatorFit:
        check_is_fitted(self, "att_")
        return self._fit

    def __skdid_steps__(self) -> FittedSteps:
        fit = self.__skdid_fitted__()
        steps = FittedSteps(self, fit, self.cluster)
        return replace(steps, report=lambda rule: self.effects_ if rule is None else effects_with(steps, rule, fit))

    @warns_once()
    def fit(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> Self:
        """Estimate the effects; ``effects_`` and ``att_`` then hold the overall one.

        Parameters
        ----------
        X : DataFrame or array
            Long-form rows that hold the role columns.
        y : array-like or column name
            The outcome.
        sample_weight : array-like, optional
            Weights, if no ``weights`` column is named.
        """
        panel = read_panel(X, y, roles_of(self), sample_weight)
        fit = learn_and_report(self.__skdid_learn__, self.get_params(deep=False), panel)
        fit.status.require_treated()
        effects = effects_with(FittedSteps(self, fit), rule_for("att"), fit)
        self._fit, self.effects_, self.att_ = fit, effects, float(estimates_of(effects).values.iloc[0])
        record_columns(self, fit.panel.table)
        return self


def effect_rows(
    panel: Panel, effect: Floats, kind: Ints, reference: Bools, weights: Floats | None, fitted: Floats | None = None
) -> RowEffects:
    """Wrap estimated coefficients as row effects. Of the control rows only ``reference`` is kept, with effect zero.

    Y(0) is the outcome, or the ``fitted`` outcome if given, minus the effect.
    """
    y = panel.y if fitted is None else fitted
    kind = np.where(reference, CONTROL, np.where(kind == CONTROL, UNUSED, kind)).astype(np.int8)
    effect = effect * (kind > CONTROL)
    implied = Imputation(panel, y - effect, kind == CONTROL, panel.incomplete, (kind == UNUSED).view(np.int8))
    readers = implied.read_unit, implied.read_columns
    return RowEffects(effect, y, weights, kind, timing_of(panel), *readers, has_references=True)


def count_indicators(panel: Panel, covariates: Iterable[Column]) -> dict[Column, int]:
    """How many columns each categorical covariate would become."""
    return {name: len(x.labels) - 1 for name in covariates if isinstance(x := panel.covariate(name), Factor)}


def check_rank(design: Design, weights: Floats, remedy: str) -> None:
    """Refuse, before solving, a design too wide to find its rank, which the small-sample factor needs."""
    others = [factor for position, factor in enumerate(design.factors) if position != design.widest]
    if sum(factor.width for factor in others) <= MAX_DENSE:
        return
    if (n_columns := sum(_n_columns(factor, weights) for factor in others)) > MAX_DENSE:
        raise TooLargeError(
            f"This regression has {n_columns:,} columns beside its largest set of fixed effects. Its small-sample "
            f"factor needs their rank, which is found for up to {MAX_DENSE:,}. {remedy}"
        )


def _n_columns(factor: DesignFactor, weights: Floats) -> int:
    return sum(int(np.count_nonzero(norm)) for norm in LevelBasis.learn(factor, weights)[0].norms)
