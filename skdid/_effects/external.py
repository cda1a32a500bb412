"""Reading an event study that another tool has made."""

import numbers
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdid._effects.records import OUT_OF_SAMPLE, REFERENCE, Estimates, Uncertainty
from skdid._messages import listing
from skdid._types import Floats
from skdid.exceptions import InputError

_ROUNDING = 1e-4
"""A printed covariance is rounded, so its correlations may be this far from symmetric and positive semi-definite."""


def read_event_study(
    estimates: pd.Series | Mapping[int, float], vcov: pd.DataFrame | ArrayLike, reference: int | None
) -> tuple[Estimates, Uncertainty]:
    if not isinstance(estimates, pd.Series | Mapping) or not len(estimates):
        raise InputError(
            "estimates must be a pandas Series indexed by event time, as in pd.Series([0.1, 0.9], index=[-2, 0])."
        )
    given = pd.Series(estimates)
    times, values = _event_times(given.index), _numbers(given, "estimates")
    covariance = _aligned(vcov, given.index)
    if (unknown := ~np.isfinite(values)).any():
        raise InputError(f"The estimates at {listing(times[unknown])} are not finite. Leave those terms out.")
    # Tools that list the reference give it an estimate of zero, and a variance that is zero or missing.
    is_zero = (values == 0) & (np.nan_to_num(covariance.diagonal()) == 0) & (times <= 0)
    covariance[(is_zero | is_zero[:, None]) & np.isnan(covariance)] = 0
    root, order = _root(covariance, times), np.argsort(times)
    omitted = _omitted(times, list(times[is_zero]), reference)
    leads = np.select([is_zero, times < 0], [REFERENCE, OUT_OF_SAMPLE], "")[order]
    series, no_counts = pd.Series(values[order], index=times[order]), np.zeros(len(times), dtype=int)
    notes = tuple(f"The terms are taken to be measured from event time {time}." for time in omitted)
    df = np.full(len(times), np.inf)
    return (
        Estimates(series, no_counts, "dynamic", tuple(leads.tolist()), notes=notes, omitted=omitted),
        Uncertainty(root[:, order], df, "as given, normal intervals", 0, no_counts, thin_below=0),
    )


def _event_times(labels: pd.Index) -> pd.Index:
    def is_whole(label: object) -> bool:
        return isinstance(label, numbers.Real) and not isinstance(label, bool) and float(label) % 1 == 0

    if culprits := [label for label in labels if not is_whole(label)]:
        raise InputError(
            f"The index of estimates must hold whole event times, 0 being the first treated period; got "
            f"{listing(culprits)}. Relabel the terms, and leave out any that are not event times."
        )
    if labels.has_duplicates:
        raise InputError(f"These event times occur more than once: {listing(labels[labels.duplicated()].unique())}.")
    return pd.Index([int(label) for label in labels], name="event_time")


def _numbers(values: pd.Series | pd.DataFrame | ArrayLike, name: str) -> Floats:
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error


def _aligned(vcov: pd.DataFrame | ArrayLike, labels: pd.Index) -> Floats:
    """A labelled frame is matched by label, and anything else by position."""
    if isinstance(vcov, pd.DataFrame):
        axes, positions = (vcov.index, vcov.columns), pd.RangeIndex(len(labels))
        if all(axis.is_unique and labels.isin(axis).all() for axis in axes):
            vcov = vcov.loc[labels, labels]
        elif not all(axis.equals(positions) for axis in axes):
            raise InputError(
                f"The index and the columns of vcov must each hold the event times {listing(labels, 12)} once. "
                "Relabel it, or pass vcov.to_numpy() if it is in the order of the estimates."
            )
    covariance = _numbers(vcov, "vcov")
    if covariance.shape != (len(labels), len(labels)):
        raise InputError(
            f"vcov must be the {len(labels)} by {len(labels)} covariance of the estimates; got the shape "
            f"{covariance.shape}. Standard errors alone are not enough, because the terms are correlated."
        )
    return covariance


def _root(covariance: Floats, times: pd.Index) -> Floats:
    if (bad := ~np.isfinite(covariance).all(axis=0) | (covariance.diagonal() < 0)).any():
        raise InputError(f"vcov has a missing or infinite entry, or a negative variance, at {listing(times[bad])}.")
    error = np.sqrt(covariance.diagonal())
    scale = np.where(error > 0, error, error.max() or 1.0)
    correlation = covariance / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise InputError("vcov is not symmetric. Check that its rows and columns are in the same order.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDING:
        raise InputError(
            "vcov is not positive semi-definite, so some average of the terms would have a negative variance. Copy it "
            "with more digits or, if it is clustered in two ways, have its tool repair it."
        )
    return np.sqrt(values.clip(min=0))[:, None] * vectors.T * error


def _omitted(times: pd.Index, zeros: list[int], reference: int | None) -> tuple[int, ...]:
    """The omitted reference period; empty if it is among the terms or cannot be inferred."""
    if reference is not None:
        if isinstance(reference, bool) or not isinstance(reference, numbers.Integral) or reference > 0:
            raise InputError(f"reference must be a whole event time before adoption, such as -1; got {reference!r}.")
        if reference in times and reference not in zeros:
            raise InputError(f"reference={reference} has an estimate or a variance, but a reference is exactly zero.")
        return () if reference in times else (int(reference),)
    if zeros:
        return ()
    step = int(np.gcd.reduce(times.to_numpy())) if len(times) > 2 else 1
    if -step not in times:
        return (-step,)
    known = np.union1d(times[times <= 0], [step])
    gaps = np.diff(known) // step - 1
    return (int(known[gaps.argmax()]) + step,) if gaps.sum() == 1 else ()
