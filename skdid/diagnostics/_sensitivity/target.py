"""The target of a sensitivity analysis, a weighted sum of lags, and the consecutive event-study terms that it uses."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from skdid._aggregators.dynamic import window_ends
from skdid._effects import display
from skdid._effects.effects import Effects, records_of
from skdid._effects.records import MIXED, Estimates, Uncertainty, t_quantile
from skdid._limits import MAX_SENSITIVITY_TERMS
from skdid._linear.columns import triangle
from skdid._messages import listing, warn
from skdid._types import Floats, Ints
from skdid.diagnostics._sensitivity.one_reference import references_of
from skdid.exceptions import FewClustersWarning, InputError, NotIdentifiedError, TooLargeError


@dataclass(frozen=True)
class EventSteps:
    """The steps up to and after the reference period, with the matching columns of one covariance root."""

    before: Floats
    after: Floats
    root_before: Floats
    root_after: Floats
    weights: Floats
    """The target is ``weights @ after``: a step's weight is the sum of the weights on its own and all later terms."""

    @classmethod
    def of(cls, values: Floats, root: Floats, reference: int, term_weights: Floats) -> "EventSteps":
        """``values`` are consecutive terms, zero at position ``reference``; ``term_weights`` weight the later ones."""
        steps, root = np.diff(values), triangle(np.diff(root, axis=1))
        weights = np.cumsum(term_weights[::-1])[::-1]
        return cls(steps[:reference], steps[reference:], root[:, :reference], root[:, reference:], weights)

    @property
    def estimate(self) -> float:
        return float(self.weights @ self.after)

    @property
    def target_root(self) -> Floats:
        return self.root_after @ self.weights

    @property
    def std_error(self) -> float:
        return float(np.linalg.norm(self.target_root))


Term: TypeAlias = int | Mapping[int, float] | pd.Series


@dataclass(frozen=True)
class Target:
    steps: EventSteps
    """First differences of the terms, with the null value subtracted."""
    null: float
    usual: pd.Series
    """The estimate and its interval under parallel trends."""
    weights: pd.Series
    """The target's weights, indexed by the event study's event times."""
    name: str
    notes: list[str]

    @classmethod
    def read(cls, study: Effects, term: Term, window: object, level: float) -> "Target":
        estimates, spread = _checked(study)
        weights, reference = _weights(term), _reference(estimates)
        weights = _on_waves(weights, estimates.values.index.union([reference]))
        usual = study.contrast(weights).to_frame(level).iloc[0]
        times, notes = _run(estimates, spread, reference, window)
        if outside := [time for time in weights.index if time not in times or time <= reference]:
            raise InputError(
                f"term names {listing(outside)}, but it can only be among the event times after the reference, "
                f"{reference}, that follow it without a gap, lie in the window, pool no others and have a standard "
                f"error. Here those are: {listing(times[times > reference], 12) or 'none'}."
            )
        # An omitted reference gets position -1, which selects the zero that is appended below.
        positions = estimates.values.index.get_indexer(times)
        df = float(spread.df[estimates.values.index.get_indexer(weights.index)].min())
        widening = float(t_quantile(np.array(df), (1 + level) / 2) / special.ndtri((1 + level) / 2))
        values, root = np.append(estimates.centre, 0)[positions], np.pad(spread.root, [(0, 0), (0, 1)])[:, positions]
        later = weights.reindex(times[times > reference], fill_value=0).to_numpy()
        steps = EventSteps.of(values, root * widening, times.get_loc(reference), later)
        if not steps.std_error > 0 or not np.linalg.norm(steps.root_after, axis=0).all():
            raise NotIdentifiedError("The target, or a change between two lags, has a standard error of zero.")
        notes += [*estimates.notes, display.describe_errors(spread), *spread.notes]
        if np.isfinite(df):
            notes.append(
                f"The errors are widened by {widening - 1:.1%}, the ratio of the t({df:.4g}) and normal quantiles."
            )
        notes += _caveats(
            estimates, spread, positions[times != reference], times[times < reference][-1], weights.index[-1]
        )
        null = float(np.ravel(estimates.null)[0] * weights.sum())
        return cls(steps, null, usual, weights, _name(weights, estimates.scale), notes)


def _checked(study: Effects) -> tuple[Estimates, Uncertainty]:
    estimates, spread = records_of(study)
    if estimates.kind != "dynamic":
        raise InputError(
            "sensitivity needs an event study, and these effects are not by event time. Pass the fitted model, and "
            "name an average of lags with term=, as in term={0: 0.5, 1: 0.5}."
        )
    if spread is None:
        raise InputError(f"sensitivity needs the covariance of the event study. {display.NO_INFERENCE}")
    if estimates.scale == "total":
        raise InputError(
            "Totals grow with the number of rows at each event time, so their changes are no trend. Use "
            "scale='difference', and give term= the lags' sizes as weights."
        )
    return estimates, spread


def _weights(term: Term) -> pd.Series:
    given = dict(term.items()) if isinstance(term, Mapping | pd.Series) else {}
    given = {term: 1.0} if isinstance(term, numbers.Real) else given
    items = [*given, *given.values()]
    are_numbers = all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items)
    if not are_numbers or not np.isfinite(items).all() or not any(given.values()):
        raise InputError(
            f"term must be an event time, or map event times to finite weights that are not all zero, as "
            f"{{0: 0.5, 1: 0.5}} does; got {term!r}."
        )
    return pd.Series({time: weight for time, weight in given.items() if weight}, dtype=float).sort_index()


def _on_waves(weights: pd.Series, times: pd.Index) -> pd.Series:
    """If adoption falls between two waves, shift the weights so that event time 0 means the first treated wave."""
    lags = times[times >= 0]
    if not len(lags) or len(times) < 2 or not 0 < lags[0] < np.diff(times).min():
        return weights
    return weights.groupby(np.where(weights.index.isin(times - lags[0]), weights.index + lags[0], weights.index)).sum()


def _reference(estimates: Estimates) -> int:
    references = references_of(estimates)
    if len(references) > 1:
        raise InputError(
            f"This event study is measured from several periods ({listing(references)}), which rules out a trend "
            "between them by construction. Pass a fitted DiDRegressor itself, as in sensitivity(model): it gets a "
            "single reference, also where cohorts start between waves."
        )
    if references and references[0] not in estimates.pooled:
        return references[0]
    if estimates.pooled:
        raise InputError(
            f"The terms {listing(estimates.pooled)} pool several event times, and no single period is left as the "
            "reference. Aggregate without bins or cumulation, and name the average that you want with term=."
        )
    raise InputError(
        "The leads of this event study are in-sample, or share no reference period with the lags, so they do not show "
        "how large a violation can be. Pass the fitted model itself, as in sensitivity(model), which refits it: a "
        "DiDRegressor with controls='never_treated'. For another tool's numbers, tell Effects.from_estimates the "
        "reference= that was left out."
    )


def _run(estimates: Estimates, spread: Uncertainty, reference: int, window: object) -> tuple[pd.Index, list[str]]:
    """The evenly spaced run of usable event times around the reference, and notes on what it covers."""
    terms, (low, high) = estimates.values.index, window_ends(window)
    wanted = (low <= terms) & (terms <= high) & (terms != reference)
    usable = wanted & (np.linalg.norm(spread.root, axis=0) > 0) & ~terms.isin(estimates.pooled)
    times = terms[usable].union([reference])
    gaps = np.diff(times)
    stretch = np.append(0, np.cumsum(gaps > np.diff(terms.union([reference])).min(initial=np.iinfo(int).max)))
    times = times[stretch == stretch[times.get_loc(reference)]]
    if times[0] == reference:
        raise NotIdentifiedError(
            f"No lead lies just before the reference, {reference}, with a standard error and inside the window, so "
            "nothing shows the trend before adoption. At least two periods before it must be observed."
        )
    if len(times) > MAX_SENSITIVITY_TERMS:
        raise TooLargeError(
            f"{len(times):,} terms are past the limit of {MAX_SENSITIVITY_TERMS}. Pass, say, window=(-50, 50)."
        )
    notes = [f"It uses event times {times[0]} to {times[-1]}, measured from {reference}."]
    if len(left_out := terms[wanted].difference(times)):
        notes.append(
            f"Event times {listing(left_out, 8)} are left out: they pool others, lack a standard error, or lie beyond "
            "a gap."
        )
    if len(anticipating := times[(reference < times) & (times < 0)]):
        notes.append(f"Event times {listing(anticipating, 8)} follow the reference, so they may hold an effect.")
    return times, notes


def _caveats(estimates: Estimates, spread: Uncertainty, positions: Ints, first: int, last: int) -> list[str]:
    """Notes on unreliable terms. Event times ``first`` to ``last`` are required, so no window can drop them."""
    terms, notes = estimates.values.index[positions], []
    if len(mixed := terms[np.array(estimates.leads)[positions] == MIXED]):
        notes.append(
            f"Some units lack the reference period and are measured from an earlier one ({listing(mixed)}), so the "
            "restriction holds for them only roughly."
        )
    if len(thin := terms[display.thin(estimates, spread)[positions]]):
        notes.append(
            f"Fewer than {spread.thin_below} treated clusters stand behind event times {listing(thin, 8)}, so the "
            "intervals may be too narrow."
        )
    if len(alone := terms[spread.n_treated_clusters[positions] == 1]):
        cure = "" if ((first <= alone) & (alone <= last)).any() else " Leave them out with window=."
        notes.append(
            f"Only 1 treated cluster stands behind event times {listing(alone)}, so their noise is taken for a trend "
            f"and their standard errors are too small.{cure}"
        )
        warn(notes[-1], FewClustersWarning)
    return notes


def _name(weights: pd.Series, scale: str) -> str:
    effect = {"ratio": "ratio to Y(0)", "percent": "effect in percent"}.get(scale, "effect")
    if len(weights) == 1 and weights.iloc[0] == 1:
        return f"{effect} at event time {weights.index[0]:g}"
    is_average = np.isclose(weights.sum(), 1) and (weights > 0).all()
    return f"{'average' if is_average else 'weighted'} {effect} at event times {listing(weights.index.astype(int), 6)}"
