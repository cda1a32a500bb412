"""Whether a column that splits the effects also splits the residuals of the control rows.

If it does, Y(0) leaves the column out, and the terms differ for that reason whether or not the effects do. The check
is a clustered score test. It asks three questions of the control residuals: whether they differ
by the column in level, in their linear trend, and in the periods from which the effects are taken.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skdid._effects.records import Estimates
from skdid._engine.columns import CodedColumns, cross, dense, inverse, sum_by
from skdid._engine.scores import FirstStage, Influence
from skdid._engine.second_stage import SecondStage
from skdid._messages import is_repeat, warn
from skdid._panel.crossed import main_way, ways_of
from skdid._panel.factor import Factor
from skdid._types import Bools, Column, Floats
from skdid.base._aggregation import Aggregation
from skdid.base._rows import RowEffects
from skdid.base._rule import Moderator, with_note
from skdid.base._status import CONTROL, TREATED, UNUSED
from skdid.exceptions import SpecificationWarning

_SIZE = 0.012
"""The chance of a false alarm, which all the questions share."""
_MAX_LEVELS = 200
_MAX_SCORES = 50_000_000
_ROUNDING = 1e-5
_DEFERRED: ContextVar[bool] = ContextVar("deferred", default=False)


@contextmanager
def check_deferred() -> Iterator[None]:
    """For a wrapper that fits a pipeline, and will run the check itself with the clusters that only it knows."""
    token = _DEFERRED.set(True)
    try:
        yield
    finally:
        _DEFERRED.reset(token)


@dataclass(frozen=True)
class ControlCheck:
    """What the check needs to know of a fit, besides its rows."""

    clusters: Factor | None = None
    """Default: the units."""
    first_stage: FirstStage | None = None
    unit: Column = "did_unit"
    time: Column = "did_period"
    covariates_by_period: bool = False
    """Whether the model gives each of its covariates a slope for every period."""
    parameters: Collection[str] = ("covariates", "fixed_effects", "slopes")
    """Those that the model takes, so that a cure is one that it accepts."""
    other_cause: str = ""
    """What else makes this model fail the check."""

    def apply(self, aggregation: Aggregation) -> Aggregation:
        """The aggregation with a note, and a warning, for each column that fails."""
        estimates, rows = aggregation.estimates, aggregation.rows
        if is_repeat() or _DEFERRED.get():
            return aggregation
        if not (moderators := aggregation.rule.moderators(rows)) or _fits_exactly(rows):
            return aggregation
        ways = [rows.unit] if self.clusters is None else ways_of(self.clusters)
        clusters = main_way(ways, rows.unit, rows.kind != UNUSED)
        reported: set[Column] = set()
        for moderator in moderators:
            p_values = self._p_values(moderator, rows, clusters) if _is_contrast(moderator, clusters) else {}
            limit = _SIZE / (len(moderators) * max(1, len(p_values)))
            failed = {shape: p for shape, p in p_values.items() if p < limit}
            # An interaction fails whenever one of its columns does.
            if failed and reported.isdisjoint(moderator.names):
                estimates = self._report(estimates, moderator, failed)
                reported.update(moderator.names)
        return replace(aggregation, estimates=estimates)

    def _p_values(self, moderator: Moderator, rows: RowEffects, groups: Factor) -> dict[str, float]:
        columns, known = _columns(moderator)
        weights, period = rows.weights_on((rows.kind == CONTROL) & known), rows.timing.period
        if not weights.any():
            return {}
        clusters = CodedColumns(groups.codes, groups.size)
        influence = None if self.first_stage is None else self.first_stage.influence(clusters)
        contrast = _Contrast(columns, CodedColumns(period.codes, period.size), clusters, influence)
        n_clusters, p_values = int(groups.seen(weights > 0).sum()), {}
        for name, shape in _shapes(rows, weights).items():
            shaped = weights * shape[period.codes]
            p_value = _score_test(contrast.scores(shaped, weights, rows.effect), n_clusters)
            if np.isnan(p_value):
                continue
            if columns.values is not None:
                # A few extreme values would otherwise swamp the variance, and hide what all the others show.
                clipped = replace(contrast, columns=columns._replace(values=_clipped(columns.values, weights > 0)))
                p_value = 2 * np.fmin(p_value, _score_test(clipped.scores(shaped, weights, rows.effect), n_clusters))
            p_values[name] = p_value
        return p_values

    def _report(self, estimates: Estimates, moderator: Moderator, failed: dict[str, float]) -> Estimates:
        in_level = "level" in failed and "trend" not in failed
        names, p_value = ", ".join(map(repr, moderator.names)), min(failed.values())
        cure = self._cure(moderator, names, in_level) if moderator.cure is None else moderator.cure
        note = (
            f"The control rows also differ by {names}, in {'level' if in_level else 'trend'} "
            f"({'p < 0.001' if p_value < 0.001 else f'p = {p_value:.3f}'}). Y(0) leaves that out, so these "
            f"differences between effects may be an artefact. {cure} {self.other_cause}"
        ).rstrip()
        warn(note, SpecificationWarning, topic=f"moderator {names}")
        return with_note(estimates, note)

    def _cure(self, moderator: Moderator, names: str, in_level: bool) -> str:
        if (in_level or self.covariates_by_period) and len(moderator.names) == 1:
            parameter, cure = "covariates", f"Add covariates=[{names}]."
        elif isinstance(moderator.values, Factor):
            parameter, cure = "fixed_effects", f"Pass fixed_effects=[{self.unit!r}, ({names}, {self.time!r})]."
        else:
            parameter, cure = "slopes", f"Pass slopes={{{self.time!r}: [{names}]}}, in place of covariates=[{names}]."
        if parameter in self.parameters:
            return cure
        return f"This model takes no {parameter}, so use DiDRegressor with its default imputer. {cure}"


def _is_contrast(moderator: Moderator, clusters: Factor) -> bool:
    if not isinstance(moderator.values, Factor):
        return True
    count = len(moderator.values.labels)
    return 1 < count <= _MAX_LEVELS and count * clusters.size <= _MAX_SCORES


def _fits_exactly(rows: RowEffects) -> bool:
    control = rows.kind == CONTROL
    residual, outcome = (np.abs(values).max(initial=0, where=control) for values in (rows.effect, rows.y))
    return bool(residual <= 1e-9 * outcome)


def _columns(moderator: Moderator) -> tuple[CodedColumns, Bools]:
    """The moderator as columns, and the rows that have a value of it."""
    values = moderator.values
    if isinstance(values, Factor):
        return CodedColumns(values.codes, values.size), ~values.missing
    known = ~np.isnan(values)
    return CodedColumns(None, 1, np.where(known, values - values[known.argmax()], 0.0)), known


def _clipped(values: Floats, rows: Bools) -> Floats:
    return values.clip(*np.quantile(values[rows][:: np.count_nonzero(rows) // 9_973 + 1], [0.1, 0.9]))


def _shapes(rows: RowEffects, weights: Floats) -> dict[str, Floats]:
    """For each question, a weight for every period."""
    period = rows.timing.period
    mass, treated = (sum_by(period.codes, own, period.size) for own in (weights, rows.weights_on(rows.kind == TREATED)))
    if np.count_nonzero(mass) < 2:
        return {"level": np.ones(period.size)}
    time = np.append(period.positions, 0.0)
    return {"level": np.ones(period.size), "trend": time - mass @ time / mass.sum(), "treated": treated * inverse(mass)}


@dataclass(frozen=True)
class _Contrast:
    columns: CodedColumns
    periods: CodedColumns
    clusters: CodedColumns
    influence: Influence | None

    def scores(self, shaped: Floats, weights: Floats, residuals: Floats) -> Floats:
        """Each cluster's part of the sum of ``shaped`` residuals times the columns, net of the first stage.

        They are scaled by the size of what was summed, so a column that the first stage fits leaves only rounding.
        """
        count, moments = len(residuals), shaped * residuals
        scores = dense(cross([self.clusters], [self.columns], moments, count))
        if self.influence is None:
            # Period effects are the part of any first stage that ties the clusters together.
            totals = dense(cross([self.periods], [self.columns], weights, count))
            means = totals * inverse(self.periods.sums(weights))[:, None]
            scores -= cross([self.clusters], [self.periods], moments, count) @ means
        else:
            stage = SecondStage([self.columns], slice(None), shaped, count)
            self.influence.add_to(scores, stage, -np.ones(self.columns.size))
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
