"""Estimates with their uncertainty."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from skdid._effects import display, joint, storage
from skdid._effects.drawing import Drawing
from skdid._effects.external import read_event_study
from skdid._effects.plot import Axes
from skdid._effects.records import REFERENCE, EquivalenceTest, Estimates, Uncertainty, WaldTest, limits, two_sided_p
from skdid._limits import MAX_COVARIANCE_TERMS
from skdid._messages import listing
from skdid._types import Floats, Ints, Scalar
from skdid.exceptions import InputError, TooLargeError


class Effects:
    """Treatment effects by term, with their uncertainty where it was estimated.

    Estimators make these. :meth:`from_estimates` makes one from another tool's event study.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> effects = model.aggregate("dynamic")
    >>> list(effects.to_frame().columns[:4])
    ['estimate', 'std_error', 'statistic', 'p_value']
    >>> growth = effects.contrast({2: 1, 0: -1})
    >>> bool(effects.wald_test([0, 1, 2]).p_value < 0.01)
    True
    """

    def __init__(self, estimates: Estimates, uncertainty: Uncertainty | None = None) -> None:
        self._estimates, self._uncertainty = estimates, uncertainty

    @classmethod
    def from_estimates(
        cls, estimates: pd.Series | Mapping[int, float], vcov: pd.DataFrame | ArrayLike, *, reference: int | None = None
    ) -> "Effects":
        """An event study that was made elsewhere, with leads and lags measured from one reference period.

        Parameters
        ----------
        estimates : Series or mapping
            Indexed by event time, 0 being the first treated period. The reference may be left out, or be zero.
        vcov : DataFrame or array
            Their covariance. A frame is matched by its labels, and an array by position.
        reference : int, optional
            The event time that was left out. Default: the period before adoption if that is absent, and otherwise
            the only absent one up to 0.

        Examples
        --------
        >>> from skdid import Effects
        >>> study = Effects.from_estimates({-2: 0.1, 0: 0.9}, [[0.04, 0.01], [0.01, 0.09]])
        >>> study.to_frame()["std_error"].round(6).tolist()
        [0.2, 0.3]
        """
        return cls(*read_event_study(estimates, vcov, reference))

    def to_json(self) -> str:
        """Everything that this result shows, as strict JSON that every later release of skdid can read.

        It holds no row of the data and no cluster's score, so it is the thing to share. A pickle of a fitted model
        holds every column of the data.

        Examples
        --------
        >>> from skdid import Effects
        >>> study = Effects.from_estimates({-2: 0.1, 0: 0.9}, [[0.04, 0.01], [0.01, 0.09]])
        >>> repr(Effects.from_json(study.to_json())) == repr(study)
        True
        """
        return storage.to_json(self._estimates, self._uncertainty)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Effects":
        """The result that :meth:`to_json` wrote. Damaged text, or that of a newer format, is an error."""
        return cls(*storage.from_json(text))

    @property
    def _terms(self) -> pd.Index:
        return self._estimates.values.index

    @property
    def _spread(self) -> Uncertainty:
        if self._uncertainty is None:
            raise InputError(f"These effects have no covariance. {display.NO_INFERENCE}")
        return self._uncertainty

    @cached_property
    def _errors(self) -> Floats:
        return np.sqrt(np.einsum("ck,ck->k", self._spread.root, self._spread.root))

    @property
    def notes(self) -> list[str]:
        """What a reader of the numbers must know: the method, the kind of leads, any caveat."""
        return display.notes(self._estimates, self._uncertainty)

    def to_frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """One row per term.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        simultaneous : bool, default=False
            Give a sup-t band, which covers all terms at once. The p-values stay pointwise.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``conf_low``, ``conf_high``, ``n_obs`` and
            ``n_treated_clusters``; without inference, ``estimate`` and ``n_obs``. ``attrs["notes"]`` has the notes.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
        estimate = self._estimates.values.to_numpy()
        columns: dict[str, Any] = {"estimate": estimate}
        if self._uncertainty is not None or simultaneous:
            error, spread = self._errors, self._spread
            statistic = (estimate - self._estimates.null) / np.where(error > 0, error, np.nan)
            low, high = limits(estimate, error, spread, level, simultaneous)
            columns |= {"std_error": error, "statistic": statistic, "p_value": two_sided_p(statistic, spread.df)}
            columns |= {"conf_low": low, "conf_high": high}
        columns["n_obs"] = self._estimates.n_obs
        if self._uncertainty is not None:
            columns["n_treated_clusters"] = self._uncertainty.n_treated_clusters
        frame = pd.DataFrame(columns, index=self._terms.copy())
        if self._uncertainty is not None and not self._uncertainty.n_clusters:
            frame = frame.assign(n_obs=np.nan, n_treated_clusters=np.nan)
        frame.attrs["notes"] = self.notes
        return frame

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance of the estimates, labelled by term. It is computed when asked for."""
        if len(self._terms) > MAX_COVARIANCE_TERMS:
            raise TooLargeError(
                f"A covariance of {len(self._terms):,} terms is past the limit of {MAX_COVARIANCE_TERMS:,}. "
                "Use contrast(), or ask for fewer terms."
            )
        root = self._spread.root
        return pd.DataFrame(root.T @ root, index=self._terms, columns=self._terms, copy=False)

    @property
    def draws(self) -> pd.DataFrame | None:
        """The bootstrap's estimates, one row a draw, NaN where a draw lost a term. None for other methods."""
        if self._uncertainty is None or self._uncertainty.draws is None:
            return None
        return pd.DataFrame(self._uncertainty.draws.copy(), columns=self._terms).rename_axis(index="draw")

    def _locate(self, terms: Any) -> Ints:
        if self._terms.inferred_type != "boolean" and any(isinstance(term, bool | np.bool_) for term in terms):
            if len(terms) != len(self._terms):
                raise InputError(f"A mask needs one entry for each of the {len(self._terms)} terms; got {len(terms)}.")
            return np.flatnonzero(list(terms))
        if not len(terms) or any(isinstance(term, slice) for term in terms):
            raise InputError(f"List one or more of the terms: {listing(self._terms, 12)}.")
        known = {term: position for position, term in enumerate(self._terms)}
        if unknown := [term for term in terms if term not in known]:
            raise InputError(
                f"These are not terms of the result: {listing(unknown)}. It has {listing(self._terms, 12)}."
            )
        return np.array([known[term] for term in terms], dtype=int)

    def contrast(self, weights: Any) -> "Effects":
        """Linear combinations of the terms.

        Parameters
        ----------
        weights : mapping, Series, sequence or DataFrame
            A weight by term (others get 0), or one weight for every term in order. A frame whose columns are terms
            gives one contrast per row.

        Returns
        -------
        Effects
            Each contrast has the fewest degrees of freedom and treated clusters among its terms.
        """
        names = weights.index if isinstance(weights, pd.DataFrame) else pd.Index(["contrast"], name="term")
        if isinstance(weights, pd.DataFrame):
            positions, matrix = self._locate(weights.columns), weights.to_numpy(dtype=float)
        elif isinstance(weights, Mapping | pd.Series):
            positions, matrix = self._locate(weights.keys()), np.array([[value for _, value in weights.items()]], float)
        else:
            positions, matrix = np.arange(len(self._terms)), np.atleast_2d(np.asarray(weights, dtype=float))
            names = names if len(matrix) == 1 else pd.RangeIndex(len(matrix), name="contrast")
        if matrix.shape[1] != len(positions) or not np.isfinite(matrix).all() or not matrix.any(axis=1).all():
            raise InputError(f"A contrast needs {len(positions)} finite weights, one per term, that are not all zero.")
        involved = matrix != 0

        def combine(values: Floats) -> Floats:
            chosen = values[..., positions]
            return np.where(np.isnan(chosen) @ involved.T, np.nan, np.nan_to_num(chosen) @ matrix.T)

        def fewest(values: NDArray[Scalar]) -> NDArray[Scalar]:
            return np.where(involved, values[positions], values.max()).min(axis=1)

        source = self._estimates
        values = pd.Series(combine(source.values.to_numpy()), index=names)
        null = combine(np.broadcast_to(source.null, len(self._terms)))
        notes = display.inherited_notes(source, np.sort(positions[involved.any(axis=0)]))
        counts = involved @ source.n_obs[positions]
        estimates = Estimates(
            values, counts, "contrast", null=null, notes=notes, scale=source.scale, names=source.names
        )
        if (spread := self._uncertainty) is None:
            return Effects(estimates)
        draws = None if spread.draws is None else combine(spread.draws)
        root = root_of_draws(draws) if draws is not None and np.isnan(draws).any() else combine(spread.root)
        counts = fewest(spread.n_treated_clusters)
        return Effects(
            estimates, replace(spread, root=root, df=fewest(spread.df), n_treated_clusters=counts, draws=draws)
        )

    def wald_test(self, terms: Any = None) -> WaldTest:
        """Test that the given terms (labels or a mask; default: all) are jointly at no effect.

        Returns
        -------
        WaldTest
            A named tuple of ``statistic`` (chi-squared form), ``df``, ``p_value`` and ``df_denominator``. Methods
            that use the t distribution refer ``statistic / df`` to F. Terms that others determine add no ``df``.
        """
        return joint.no_effect(self._estimates, self._spread, self._tested(terms))

    def equality_test(self, terms: Any = None) -> WaldTest:
        """Test that the given terms (labels or a mask) are equal to each other.

        The default is all terms but an event study's reference periods, which are not estimates.

        Returns
        -------
        WaldTest
            As from :meth:`wald_test`, on the terms' differences: ``df`` is one less than their number.
        """
        positions = self._tested(terms)
        if terms is None and self._estimates.leads:
            positions = positions[np.array(self._estimates.leads) != REFERENCE]
        return joint.equality(self._estimates, self._spread, positions)

    def equivalence_test(self, bound: float, terms: Any = None) -> EquivalenceTest:
        """Test that the given terms (labels or a mask; default: all) all lie within ``bound`` of no effect.

        The null is that at least one does not. A small p-value is thus evidence that the terms are small, which a
        failure to reject zero is not.

        Returns
        -------
        EquivalenceTest
            A named tuple of ``p_value``, ``bound`` and ``smallest_bound``, the smallest that passes at the 5% level.
        """
        return joint.equivalence(self._estimates, self._spread, self._tested(terms), bound)

    def _tested(self, terms: Any) -> Ints:
        if terms is None:
            return np.arange(len(self._terms))
        return self._locate(list(terms) if pd.api.types.is_list_like(terms) else [terms])

    def plot(self, ax: Axes | None = None, *, level: float = 0.95, simultaneous: bool = False) -> Axes:
        """Draw an event study, or a dot-and-whisker plot, and return its matplotlib axes.

        ``simultaneous=True`` adds the sup-t band behind the pointwise intervals. A long series is a line with a
        band. Intervals with few treated clusters behind them are dotted.
        """
        band = self.to_frame(level, simultaneous=True) if simultaneous else None
        return Drawing(self.to_frame(level), band, self._estimates, self._uncertainty, level).on(ax)

    def __repr__(self) -> str:
        return display.text(self.to_frame(), self._estimates, self._uncertainty)

    def _repr_html_(self) -> str:
        return display.html(self.to_frame(), self._estimates, self._uncertainty)


def records_of(effects: Effects) -> tuple[Estimates, Uncertainty | None]:
    """Give the rest of skdid access to a result's private records."""
    return effects._estimates, effects._uncertainty  # noqa: SLF001


def estimates_of(effects: Effects) -> Estimates:
    return records_of(effects)[0]


def root_of_draws(draws: Floats) -> Floats:
    """A covariance root from bootstrap draws, in which each term's variance uses only its non-missing draws."""
    counts = np.count_nonzero(~np.isnan(draws), axis=0)
    deviations = np.nan_to_num(draws - np.nansum(draws, axis=0) / np.maximum(counts, 1))
    return deviations / np.sqrt(np.where(counts > 1, counts - 1, np.nan))
