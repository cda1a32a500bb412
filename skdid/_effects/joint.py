"""Joint tests of no effect, of equality and of equivalence."""

import numbers

import numpy as np
from scipy import special

from skdid._effects.records import (
    IN_SAMPLE,
    MIXED,
    EquivalenceTest,
    Estimates,
    Uncertainty,
    WaldTest,
    principal_axes,
    root_of,
    t_quantile,
    two_sided_p,
)
from skdid._messages import listing, warn
from skdid._types import Floats, Ints
from skdid.exceptions import InferenceWarning, InputError, NotIdentifiedError


def no_effect(estimates: Estimates, spread: Uncertainty, positions: Ints) -> WaldTest:
    """Wald test that the terms at ``positions`` all equal their null value."""
    gap, root = estimates.centre[positions], root_of(spread.root, positions, "A joint test")
    error = _norms(root)
    if (unknown := np.isnan(error) | ((error == 0) & (gap != 0))).any() or not error.any():
        raise _no_standard_error(estimates, positions[unknown] if unknown.any() else positions)
    varies = error > 0
    return _wald(gap[varies], root[:, varies], spread, positions[varies])


def equality(estimates: Estimates, spread: Uncertainty, positions: Ints) -> WaldTest:
    """Wald test that the terms at ``positions`` equal each other."""
    positions = np.unique(positions)
    if len(positions) < 2:
        raise InputError(
            f"An equality test needs at least two terms; got {listing(estimates.values.index[positions]) or 'none'}. "
            "Aggregate by cohort, event time or group first."
        )
    values, root = estimates.values.to_numpy()[positions], root_of(spread.root, positions, "A joint test")
    error = _norms(root)
    if np.isnan(error).any():
        raise _no_standard_error(estimates, positions[np.isnan(error)])
    # The statistic is the same for any base term, and the most precise term gives the least rounding error.
    base = error.argmin()
    gap, root = values - values[base], root - root[:, [base]]
    varies = _norms(root) > 1e-9 * error
    if (fixed := ~varies & (np.abs(gap) > 1e-9 * (np.abs(values) + error))).any() or not varies.any():
        raise _no_standard_error(estimates, positions[fixed] if fixed.any() else positions)
    return _wald(gap[varies], root[:, varies], spread, positions)


def equivalence(estimates: Estimates, spread: Uncertainty, positions: Ints, bound: float) -> EquivalenceTest:
    """Two one-sided tests per term. All must reject, so the largest p-value needs no multiplicity correction."""
    if isinstance(bound, bool) or not isinstance(bound, numbers.Real) or not 0 < float(bound) < np.inf:
        raise InputError(f"bound must be positive, in the units of the terms; got {bound!r}.")
    size, error, df = np.abs(estimates.centre[positions]), _norms(spread.root[:, positions]), spread.df[positions]
    if (unknown := np.isnan(error) | ((error == 0) & (size != 0))).any() or not error.any():
        raise _no_standard_error(estimates, positions[unknown] if unknown.any() else positions)
    if estimates.leads and (fitted := np.isin(np.array(estimates.leads)[positions], [IN_SAMPLE, MIXED])).any():
        warn(
            f"The terms {listing(estimates.values.index[positions[fitted]])} hold rows that Y(0) was fitted to, so "
            "they shrink towards zero and pass this test too easily. Hold those rows out of the fit, "
            "as anticipation= and carryover= do.",
            InferenceWarning,
        )
    size, error, df = size[error > 0], error[error > 0], df[error > 0]
    room = (bound - size) / error
    tail = two_sided_p(room, df) / 2
    p_value = np.where(room > 0, tail, 1 - tail).max()
    return EquivalenceTest(float(p_value), float(bound), float((size + t_quantile(df, 0.95) * error).max()))


def _wald(gap: Floats, root: Floats, spread: Uncertainty, positions: Ints) -> WaldTest:
    """``gap' (root'root)^- gap``, with the fewest degrees of freedom among the terms at ``positions``."""
    error = _norms(root)
    statistics, root = gap / error, root / error
    values, vectors = principal_axes(root)
    kept, along = values > 1e-11 * values.max(), statistics @ vectors
    if np.abs(statistics - vectors @ (along * kept)).max() > 1e-5 * np.abs(statistics).max():
        raise NotIdentifiedError(
            f"Too few clusters to test {len(positions)} terms jointly: their covariance has rank {kept.sum()} "
            f"with {spread.n_clusters:,} clusters. Test fewer terms."
        )
    statistic, df = float((along[kept] ** 2 / values[kept]).sum()), int(kept.sum())
    denominator = float(spread.df[positions].min())
    p = special.chdtrc(df, statistic) if np.isinf(denominator) else special.fdtrc(df, denominator, statistic / df)
    return WaldTest(statistic, df, float(p), denominator)


def _norms(root: Floats) -> Floats:
    return np.sqrt(np.einsum("ck,ck->k", root, root))


def _no_standard_error(estimates: Estimates, positions: Ints) -> NotIdentifiedError:
    culprits = listing(estimates.values.index[positions])
    return NotIdentifiedError(f"These terms have no standard error to test with: {culprits}.")
