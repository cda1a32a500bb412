"""A clustered score test of whether a moderator of the effects also predicts the control rows' residuals.

If it does, the model of Y(0) omits it, and the terms differ even if the effects do not. Three tests ask whether the
residuals differ by the moderator in level, in linear trend, and in the treated periods. Control rows have no dose, so
a dose is tested through each unit's later dose, and through the unit's size if the dose is correlated with size.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from skdid._effects.records import Estimates
from skdid._linear.columns import CodedColumns, cross, dense, inverse, sum_by
from skdid._linear.second_stage import SecondStage
from skdid._messages import CONTROL_CHECK, is_silenced, warn
from skdid._panel.factor import Factor, main_way, ways_of
from skdid._panel.panel import ColumnReader
from skdid._panel.roles import as_list
from skdid._two_stage import FirstStage, Influence
from skdid._types import Bools, Column, Floats
from skdid.base._aggregation import Aggregation
from skdid.base._rows import RowEffects
from skdid.base._rule import Moderator, with_note
from skdid.base._status import CONTROL, TREATED, UNUSED
from skdid.exceptions import SpecificationWarning

_SIZE = 0.012
"""The overall significance level, which is divided among the moderators and tests (Bonferroni)."""
_SIZE_OF_BOTH = 0.04
"""The significance level for a unit's size, at which the tests of both its measures must reject."""
_MAX_LEVELS = 200
_MAX_SCORES = 50_000_000
_ROUNDING = 1e-5
_SUBJECTS = {
    None: "{}",
    "dose": "their unit's later {}",
    "size": "their unit's size, which {} follows",
    "learned": "the groups learned from {}",
}
SIZE = "unit_size"
"""The name that the warning suggests for a column of unit sizes."""


@dataclass(frozen=True)
class ControlCheck:
    """The test, with the details of the fitted model that it and its advice need."""

    clusters: Factor | None = None
    """Default: the units."""
    first_stage: FirstStage | None = None
    unit: Column = "did_unit"
    time: Column = "did_period"
    covariates_by_period: bool = False
    """Whether the model gives each of its covariates a slope for every period."""
    parameters: Collection[str] = ("covariates", "fixed_effects", "slopes")
    """The model's parameter names, so that the advice uses no others. A mapping also gives their current values."""
    other_cause: str = ""
    """A sentence for the warning, on another reason why this model can fail the check."""

    def apply(self, aggregation: Aggregation) -> Aggregation:
        """The aggregation with a note, and a warning, for each column that fails."""
        estimates, rows = aggregation.estimates, aggregation.rows
        if is_silenced(CONTROL_CHECK):
            return aggregation
        if not (moderators := aggregation.rule.moderators(rows)) or _fits_exactly(rows):
            return aggregation
        ways = [rows.unit] if self.clusters is None else ways_of(self.clusters)
        clusters = main_way(ways, rows.unit, rows.kind != UNUSED)
        failures: list[tuple[Moderator, dict[str, float]]] = []
        for moderator in moderators:
            failed = self._failed(moderator, rows, clusters, _SIZE / len(moderators))
            # Report each column once: its interactions fail when it does, and a later dose fails when unit size does.
            if failed and not any(set(moderator.names) & set(earlier.names) for earlier, _ in failures):
                failures.append((moderator, failed))
        return replace(aggregation, estimates=self._report(estimates, failures, rows)) if failures else aggregation

    def _failed(self, moderator: Moderator, rows: RowEffects, clusters: Factor, level: float) -> dict[str, float]:
        """The tests that reject, with their p-values."""
        if not _is_contrast(moderator, clusters):
            return {}
        if moderator.second_measure is None:
            p_values = self._p_values(moderator.values, rows, clusters, self.first_stage)
            return {shape: p for shape, p in p_values.items() if p < level / len(p_values)}
        # Ignore the first stage here: if it fits the true sizes, only measurement error would be left to test.
        tests = (
            self._p_values(measure, rows, clusters, None) for measure in (moderator.values, moderator.second_measure)
        )
        p_value = max(test.get("treated", 1.0) for test in tests)
        return {"treated": p_value} if p_value < _SIZE_OF_BOTH else {}

    def _p_values(
        self, moderator: Floats | Factor, rows: RowEffects, groups: Factor, first_stage: FirstStage | None
    ) -> dict[str, float]:
        columns, known = _columns(moderator)
        weights, period = rows.weights_on((rows.kind == CONTROL) & known), rows.timing.period
        if not weights.any():
            return {}
        clusters = CodedColumns(groups.codes, groups.size)
        influence = None if first_stage is None else first_stage.influence(clusters)
        if columns.values is not None:
            columns = columns._replace(values=_centred(columns.values, weights))
        contrast = _Contrast(columns, CodedColumns(period.codes, period.size), clusters, influence)
        n_clusters, p_values = int(groups.seen(weights > 0).sum()), {}
        for name, shape in _shapes(rows, weights).items():
            shaped = weights * shape[period.codes]
            p_value = _score_test(contrast.scores(shaped, weights, rows.effect), n_clusters)
            if np.isnan(p_value):
                continue
            if columns.values is not None:
                # A few extreme values would otherwise swamp the variance, and hide what all the others show.
                values = _centred(_clipped(columns.values, weights > 0), weights)
                clipped = replace(contrast, columns=columns._replace(values=values))
                p_value = 2 * np.fmin(p_value, _score_test(clipped.scores(shaped, weights, rows.effect), n_clusters))
            p_values[name] = p_value
        return p_values

    def _report(
        self, estimates: Estimates, failures: list[tuple[Moderator, dict[str, float]]], rows: RowEffects
    ) -> Estimates:
        """Add one note, and warn once, for all the failing columns, with one change to the model that covers them."""
        given = self.parameters if isinstance(self.parameters, Mapping) else None
        cure, findings = Cure(self.unit, self.time, self.parameters, given, self.covariates_by_period), []
        for moderator, failed in failures:
            in_level, p_value = "level" in failed and "trend" not in failed, min(failed.values())
            findings.append(
                f"{_SUBJECTS[moderator.proxy].format(', '.join(map(repr, moderator.names)))}, in "
                f"{'level' if in_level else 'trend'} ({'p < 0.001' if p_value < 0.001 else f'p = {p_value:.3f}'})"
            )
            if moderator.cure is None:
                cure.add(moderator, in_level, rows.columns)
        advice = [str(cure)] if cure.changes else list({str(moderator.cure) for moderator, _ in failures})
        if any(moderator.proxy == "size" for moderator, _ in failures):
            advice.append(self._how_to_size(rows))
        if any(moderator.proxy == "learned" for moderator, _ in failures):
            advice.append("If they act in other ways than linearly, give them to a CrossFitImputer.")
        note = (
            f"The control rows also differ by {', and by '.join(findings)}. Y(0) leaves that out, so these "
            f"differences between effects may be an artefact. {' '.join(advice)} {self.other_cause}"
        ).rstrip()
        warn(note, SpecificationWarning, topic=f"moderators {[moderator.names for moderator, _ in failures]}")
        return with_note(estimates, note)

    def _how_to_size(self, rows: RowEffects) -> str:
        column = f"Make {SIZE!r} each unit's mean outcome before the first adoption"
        if self.first_stage is None:
            return f"{column}."
        if self.first_stage.slope is not None:
            return f"{column}, as a logarithm: np.log(mean + mean.mean() / 100)."
        return f"{column}." + " Or, if units grow in proportion, use PoissonImputer." * bool(rows.y.min() >= 0)


def _is_contrast(moderator: Moderator, clusters: Factor) -> bool:
    if not isinstance(moderator.values, Factor):
        return True
    count = len(moderator.values.labels)
    return 1 < count <= _MAX_LEVELS and count * clusters.size <= _MAX_SCORES


def _fits_exactly(rows: RowEffects) -> bool:
    control = rows.kind == CONTROL
    residual, outcome = (np.abs(values).max(initial=0, where=control) for values in (rows.effect, rows.y))
    return bool(residual <= 1e-9 * outcome)


def _columns(values: Floats | Factor) -> tuple[CodedColumns, Bools]:
    """The moderator as columns, and the rows that have a value of it."""
    if isinstance(values, Factor):
        return CodedColumns(values.codes, values.size), ~values.missing
    known = ~np.isnan(values)
    return CodedColumns(None, 1, np.where(known, values, 0.0)), known


def _centred(values: Floats, weights: Floats) -> Floats:
    """Subtracting one of the values first leaves a constant at exactly zero."""
    values = values - values[weights.argmax()]
    return values - weights @ values / weights.sum()


def _clipped(values: Floats, rows: Bools) -> Floats:
    return values.clip(*np.quantile(values[rows][:: np.count_nonzero(rows) // 9_973 + 1], [0.1, 0.9]))


def _shapes(rows: RowEffects, weights: Floats) -> dict[str, Floats]:
    """The weights of the periods in each test: level, trend and treated periods."""
    period = rows.timing.period
    weight_sum, treated = (
        sum_by(period.codes, summand, period.size) for summand in (weights, rows.weights_on(rows.kind == TREATED))
    )
    if np.count_nonzero(weight_sum) < 2:
        return {"level": np.ones(period.size)}
    time = np.append(period.positions, 0.0)
    return {
        "level": np.ones(period.size),
        "trend": time - weight_sum @ time / weight_sum.sum(),
        "treated": treated * inverse(weight_sum),
    }


@dataclass(frozen=True)
class _Contrast:
    columns: CodedColumns
    periods: CodedColumns
    clusters: CodedColumns
    influence: Influence | None

    def scores(self, shaped: Floats, weights: Floats, residuals: Floats) -> Floats:
        """Each cluster's score: its residuals times the ``shaped`` weights and the columns, net of the first stage.

        Scores are relative to the size of their summands, so a column that the first stage fits gives rounding error.
        """
        count, moments = len(residuals), shaped * residuals
        scores = dense(cross([self.clusters], [self.columns], moments, count))
        if self.influence is None:
            # Without a first stage, partial out the period effects, since they are what links the clusters.
            totals = dense(cross([self.periods], [self.columns], weights, count))
            means = totals * inverse(self.periods.sums(weights))[:, None]
            scores -= cross([self.clusters], [self.periods], moments, count) @ means
        else:
            stage = SecondStage([self.columns], slice(None), shaped, count)
            self.influence.subtract_from(scores, stage, np.ones(self.columns.size))
        squares = self.columns if self.columns.values is None else self.columns._replace(values=self.columns.values**2)
        return scores * inverse(np.sqrt(squares.sums(moments**2)))


def _score_test(scores: Floats, n_clusters: int) -> float:
    """Hotelling's test that the scores have mean zero; NaN if there is nothing to test."""
    values, vectors = np.linalg.eigh(scores.T @ scores)
    kept = values > _ROUNDING**2
    rank = int(kept.sum())
    if not 0 < rank < n_clusters - 1:
        return np.nan
    share = ((scores.sum(axis=0) @ vectors[:, kept]) ** 2 / values[kept]).sum() / n_clusters
    return float(special.betaincc(rank / 2, (n_clusters - rank) / 2, min(share, 1.0)))


@dataclass
class Cure:
    """The parameter changes that the warning suggests. They keep the terms that the user has already set."""

    unit: Column
    time: Column
    accepted: Collection[str]
    given: Mapping[str, Any] | None
    """The model's parameters, if they are known."""
    covariates_by_period: bool
    changes: dict[str, Any] = field(default_factory=dict)

    def add(self, moderator: Moderator, in_level: bool, columns: ColumnReader) -> None:
        names, values = moderator.names, moderator.values
        if moderator.proxy == "size":
            self._add_trends(SIZE)
        elif moderator.proxy == "learned":
            for name in names:
                self._add_trends(name)
        elif moderator.proxy == "dose" and in_level:
            self._add_effect((self.unit,))
        elif moderator.proxy == "dose":
            self._add_slope(self.unit, self.time)
        elif not isinstance(values, Factor):
            (self._add_covariate if in_level else self._add_trends)(names[0])
        elif not (in_level or self.covariates_by_period) or len(names) > 1:
            self._add_effect((*names, self.time))
        elif len(values.labels) > 2 and columns.table.column(names[0]).dtype.kind in "iufmM":
            # Numeric category codes would get a single slope as a covariate, so suggest a fixed effect.
            self._add_effect(names if in_level else (*names, self.time))
        else:
            self._add_covariate(names[0])

    def _now(self, parameter: str) -> Any:
        return self.changes.get(parameter, (self.given or {}).get(parameter))

    def _add_trends(self, name: Column) -> None:
        if self.covariates_by_period:
            self._add_covariate(name)
        else:
            self._add_slope(self.time, name)

    def _add_covariate(self, name: Column) -> None:
        self.changes["covariates"] = _with(self._now("covariates"), name)

    def _add_slope(self, factor: Column, name: Column) -> None:
        slopes = dict(self._now("slopes") or {})
        self.changes["slopes"] = slopes | {factor: _with(slopes.get(factor), name)}

    def _add_effect(self, names: tuple[Column, ...]) -> None:
        """Add a fixed effect, and drop the fixed effects and covariates that it absorbs."""
        effects = [self.unit, self.time] if self._now("fixed_effects") is None else as_list(self._now("fixed_effects"))
        kept = [effect for effect in effects if not set(as_list(effect)) <= set(names)]
        self.changes["fixed_effects"] = [*kept, names if len(names) > 1 else names[0]]
        covariates = [] if callable(self._now("covariates")) else as_list(self._now("covariates"))
        if any(name in names for name in covariates):
            self.changes["covariates"] = [name for name in covariates if name not in names]

    def __str__(self) -> str:
        call = ", ".join(f"{parameter}={value!r}" for parameter, value in sorted(self.changes.items()))
        # A model that gives its covariates a slope for every period has no parameter for other slopes.
        accepted = set(self.accepted) - ({"slopes"} if self.covariates_by_period else set())
        if lacking := [parameter for parameter in self.changes if parameter not in accepted]:
            return f"This model takes no {lacking[0]}, so use DiDRegressor with its default imputer. Pass {call}."
        return f"Pass {call}{', and keep any other terms of your model' * (self.given is None)}."


def _with(columns: Any, name: Column) -> list[Any]:
    """The columns with ``name`` added. A selector is shown as a placeholder for the columns that it picks."""
    return list(dict.fromkeys([*([_Picked()] if callable(columns) else as_list(columns)), name]))


class _Picked:
    def __repr__(self) -> str:
        return "*your_selector(df)"
