"""The 2x2 estimators of Sant'Anna and Zhao (2020), with their influence functions and checks of overlap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from skdid._inference.effective import WARN_BELOW
from skdid._linear.basis import Design, DesignFactor
from skdid._linear.columns import effective_count, sum_by
from skdid._linear.least_squares import LeastSquares, least_squares
from skdid._messages import counted, listing, warn
from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import OverlapWarning

_MAX_UNTRIMMED = 0.999
_APART = "no overlap in covariates"
_ENOUGH_CONTROLS = 50
_MAX_UNMATCHED = 0.1


class NoOverlap(Exception):
    """The controls do not cover the treated rows' covariates. The message says in which way."""


class TwoByTwo(NamedTuple):
    effect: float
    influence: Floats
    """Each row's contribution to the effect's error."""
    odds: Floats | None
    """Each row's odds of treatment, zero at or above ``trim``; None if the controls were not reweighted."""


class _Mean(NamedTuple):
    """``sign`` times the weighted mean over ``rows`` of a signed sum of the outcome ``"y"`` and fitted models."""

    sign: int
    rows: Bools
    parts: dict[str, int]
    by_odds: bool = False


def _leverage(fit: LeastSquares, direction: Floats) -> Floats:
    """``W (W'wW)^- W' direction`` for a constant and orthonormal covariates."""
    return direction.sum() / fit.weights.sum() + (fit.rows.covariates @ direction) @ fit.rows.covariates


class PropensityLogit(NamedTuple):
    fit: LeastSquares
    chance: Floats
    has_overlap: bool
    """False if the covariates set some treated rows apart from all controls, so that the likelihood has no maximum."""


def fit_logit(design: Design, treated: Bools, weights: Floats) -> PropensityLogit:
    index, chance, is_separated = np.zeros(len(weights)), np.full(len(weights), 0.5), False
    for _ in range(100):
        fit = least_squares(design, weights * chance * (1 - chance), 0, unit_weights=True)
        step = fit.solve((treated - chance) / (chance * (1 - chance)))[1]
        index += step
        last, chance = chance, expit(index.clip(-30, 30))
        change = np.abs(chance - last).max()
        # Under separation the probabilities settle, while each step still adds about 1 to the index of some rows.
        is_separated |= bool(change < 1e-8 and step[treated].max() > 0.5)
        if change < 1e-11:
            break
    return PropensityLogit(fit, chance, bool(change <= 1e-8) and not is_separated)


def with_constant(covariates: Sequence[Floats], n_rows: int) -> Design:
    return Design([DesignFactor(np.zeros(n_rows, dtype=np.intp), 1)], covariates)


def _odds(logit: PropensityLogit, trim: float | None) -> Floats:
    """The odds of treatment, zero at or above ``trim``. Only controls use them, so no treated row is trimmed."""
    if not logit.has_overlap:
        raise NoOverlap(_APART)
    if trim is None and logit.chance.max() >= _MAX_UNTRIMMED:
        raise NoOverlap(f"{_APART} by the rule of trim=None, unlike that of trim=0.995,")
    return logit.chance / (1 - logit.chance) * (logit.chance < (trim or 1.0))


def _plan(treated: Bools, post: Bools | None, method: str) -> tuple[list[_Mean], dict[str, Bools]]:
    """The means that make up the estimate, and the rows of each outcome model."""
    if post is None:
        parts = {"y": 1} if method == "ipw" else {"y": 1, "control": -1}
        means = [_Mean(1, treated, parts), _Mean(-1, ~treated, parts, True)]
        return means[: 1 if method == "reg" else 2], {} if method == "ipw" else {"control": ~treated}
    means, models = [], {}
    for sign, rows in ((1, post), (-1, ~post)):
        control, adopters = f"control{sign}", f"treated{sign}"
        if method == "ipw":
            means += [_Mean(sign, treated & rows, {"y": 1}), _Mean(-sign, ~treated & rows, {"y": 1}, True)]
        elif method == "reg":
            means += [_Mean(sign, treated & rows, {"y": 1}), _Mean(-sign, treated, {control: 1})]
            models[control] = ~treated & rows
        else:
            # This is the locally efficient form. The treated residuals average zero but affect the variance.
            means += [
                _Mean(sign, treated & rows, {"y": 1, adopters: -1}),
                _Mean(sign, treated, {adopters: 1, control: -1}),
            ]
            means += [_Mean(-sign, ~treated & rows, {"y": 1, control: -1}, True)]
            models |= {control: ~treated & rows, adopters: treated & rows}
    return means, models


def compare_two(
    y: Floats,
    treated: Bools,
    post: Bools | None,
    weights: Floats,
    covariates: Sequence[Floats],
    method: str,
    trim: float | None,
) -> TwoByTwo:
    """Estimate one ATT; without ``post``, ``y`` is a within-unit change. As in R, both models fit trimmed controls."""
    means, models = _plan(treated, post, method if len(covariates) else "ipw")
    design = with_constant(covariates, len(y))
    values, fits, odds = {"y": y}, {}, np.ones(len(y))
    for name, rows in models.items():
        fits[name] = least_squares(design, weights * rows, 0, unit_weights=True)
        if fits[name].rows.reason_codes[treated].any():
            raise NoOverlap(_APART)
        values[name] = fits[name].solve(y)[1]
    reweights = len(covariates) > 0 and method != "reg"
    if reweights:
        logit = fit_logit(design, treated, weights)
        odds = _odds(logit, trim)
    estimate, influence = 0.0, np.zeros(len(y))
    for sign, rows, parts, by_odds in means:
        share = weights * rows * (odds if by_odds else 1)
        if not share.any():
            raise NoOverlap(f"no overlap below trim={trim}, which trim=1 does not need,")
        share /= share.sum()
        total = sum(factor * values[name] for name, factor in parts.items())
        mean = float(share @ total)
        deviation = sign * share * (total - mean)
        estimate += sign * mean
        influence += deviation
        for name in parts.keys() - {"y"}:
            influence += sign * parts[name] * fits[name].weights * (y - values[name]) * _leverage(fits[name], share)
        if by_odds and reweights:
            influence += weights * (treated - logit.chance) * _leverage(logit.fit, deviation)
    return TwoByTwo(estimate, influence, odds if reweights else None)


class ComparisonOverlap(NamedTuple):
    """Effective control clusters, ``(sum w)^2 / sum w^2``, with and without the odds weights, and what was trimmed."""

    effective: float
    without_odds: float
    n_trimmed: int
    unmatched: float
    """The share of the treated rows' weight at propensities where controls are trimmed."""

    @classmethod
    def of(
        cls, treated: Bools, post: Bools | None, weights: Floats, odds: Floats, clusters: Ints
    ) -> "ComparisonOverlap":
        sides = [~treated] if post is None else [~treated & post, ~treated & ~post]

        def effective(weight_sum: Floats) -> float:
            return min(effective_count(sum_by(clusters[rows], weight_sum[rows])) for rows in sides)

        beyond = odds == 0
        unmatched = weights[treated & beyond].sum() / weights[treated].sum()
        return cls(effective(weights * odds), effective(weights), int((~treated & beyond).sum()), unmatched)

    @property
    def is_thin(self) -> bool:
        """Whether the odds weights leave too few effective controls. Few clusters as such get another warning."""
        enough = min(max(self.without_odds / 10, WARN_BELOW), _ENOUGH_CONTROLS)
        return self.effective < min(enough, 0.75 * self.without_odds)


def cell_labels(panel: Panel, cells: Ints | Bools) -> pd.MultiIndex:
    labels = panel.cohort.labels[panel.grid.cohort[cells]], panel.period.labels[panel.grid.period[cells]]
    return pd.MultiIndex.from_arrays(labels, names=["cohort", "period"])


def named_cells(panel: Panel, cells: Ints | Bools, most: int = 5) -> str:
    return f"the (cohort, period) cells {listing(cell_labels(panel, cells), most)}"


def overlap_notes(panel: Panel, overlaps: dict[int, ComparisonOverlap], trim: float | None) -> tuple[str, ...]:
    """Return notes on trimming, and warn of cells with poor overlap."""
    notes, doubts = [], []
    if trimmed := {cell: overlap.n_trimmed for cell, overlap in overlaps.items() if overlap.n_trimmed}:
        notes.append(
            f"Controls with a propensity of {trim:g} or more get no weight: up to {max(trimmed.values()):,} in "
            f"{named_cells(panel, np.array(list(trimmed)))}."
        )
    if thin := {cell: overlap for cell, overlap in overlaps.items() if overlap.is_thin}:
        worst = min(thin.values())
        doubts.append(
            f"Few controls carry {named_cells(panel, np.array(list(thin)))}: at worst, the propensities make "
            f"{counted(round(worst.without_odds), 'effective control cluster')} count as {worst.effective:,.1f}."
        )
    if unmatched := {
        cell: overlap.unmatched for cell, overlap in overlaps.items() if overlap.unmatched > _MAX_UNMATCHED
    }:
        doubts.append(
            f"Up to {max(unmatched.values()):.0%} of the treated in {named_cells(panel, np.array(list(unmatched)))} "
            f"have a propensity of {trim:g} or more, where no control stands for them."
        )
    if doubts:
        notes.append(f"Poor overlap. {' '.join(doubts)} The intervals may not cover.")
        warn(
            f"{notes[-1]} See propensity_. Drop covariates that only predict adoption, keep the units that have "
            "counterparts, or extrapolate with method='reg'.",
            OverlapWarning,
        )
    return tuple(notes)
