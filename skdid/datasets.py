"""Simulated data with known effects, and one real data set."""

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from skdid._messages import check_count, import_extra
from skdid._types import Floats, Ints, Seed
from skdid.base._contract import seeds
from skdid.exceptions import InputError

__all__ = ["load_castle", "make_cross_sections", "make_panel"]

_Effect = float | Callable[[Ints, Ints], Floats] | None


def _rows(unit: Ints, time: Ints, cohorts: Sequence[int], effect: _Effect) -> pd.DataFrame:
    if not len(cohorts):
        raise InputError("cohorts must hold at least one first treated period; 0 means never.")
    cohort = np.asarray(cohorts)[unit % len(cohorts)]
    treated = (cohort > 0) & (time >= cohort)
    since, size = (time - cohort)[treated], np.zeros(len(unit))
    size[treated] = (
        effect(since, cohort[treated]) if callable(effect) else 1 + 0.25 * since if effect is None else effect
    )
    columns = {"unit": unit, "time": time, "cohort": cohort, "treated": treated}
    return pd.DataFrame({**columns, "true_effect": size})


def _finish(rows: pd.DataFrame, rest: Floats, n_covariates: int, generator: np.random.Generator) -> pd.DataFrame:
    unit, time, cohort = (rows[name].to_numpy() for name in ("unit", "time", "cohort"))
    level = generator.normal(size=unit.max() + 1)[unit] + 0.1 * cohort
    y0 = level + generator.normal(0.1, 0.2, time.max() + 1).cumsum()[time] + rest
    for number in range(1, n_covariates + 1):
        rows[f"x{number}"] = 0.3 * level + generator.normal(size=len(rows))
        y0 += 0.5 * rows[f"x{number}"].to_numpy()
    return rows.assign(y=y0 + rows["true_effect"])


def make_panel(
    n_units: int = 200,
    n_periods: int = 10,
    *,
    cohorts: Sequence[int] = (0, 4, 6, 8),
    effect: _Effect = None,
    n_covariates: int = 0,
    noise: float = 1.0,
    autocorrelation: float = 0.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """A balanced panel in which parallel trends hold.

    Parameters
    ----------
    n_units, n_periods : int
        The size. Periods count from 1.
    cohorts : sequence of int
        First treated periods, dealt to the units in turn; 0 means never.
    effect : float or callable, optional
        A constant, or a function of the arrays ``(event_time, cohort)``. Default: ``1 + 0.25 * event_time``.
    n_covariates : int
        Columns ``x1, x2, ...``, each with a coefficient of 0.5.
    noise, autocorrelation : float
        The standard deviation and the AR(1) coefficient of the errors.
    random_state : int, RandomState, Generator or None
        The seed.

    Returns
    -------
    pandas.DataFrame
        ``unit``, ``time``, ``cohort``, ``treated``, ``true_effect``, the covariates and ``y``.
    """
    check_count("n_units", n_units, 1)
    check_count("n_periods", n_periods, 1)
    if not -1 <= autocorrelation <= 1:
        raise InputError(f"autocorrelation must lie between -1 and 1; got {autocorrelation!r}.")
    generator = np.random.default_rng(seeds(random_state, 1))
    errors = generator.normal(size=(n_units, n_periods))
    for period in range(1, n_periods):
        errors[:, period] = (
            autocorrelation * errors[:, period - 1] + np.sqrt(1 - autocorrelation**2) * errors[:, period]
        )
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    return _finish(_rows(unit, time + 1, cohorts, effect), noise * errors.ravel(), n_covariates, generator)


def make_cross_sections(
    n_rows: int = 20_000,
    n_units: int = 40,
    n_periods: int = 10,
    *,
    cohorts: Sequence[int] = (0, 4, 6, 8),
    effect: _Effect = None,
    n_covariates: int = 2,
    noise: float = 1.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Repeated cross-sections: different people in each unit (a state, say) and period.

    A tenth of ``noise`` is also added as a shock to each unit and period. The other parameters and the columns
    are those of :func:`make_panel`.
    """
    for name, count in {"n_rows": n_rows, "n_units": n_units, "n_periods": n_periods}.items():
        check_count(name, count, 1)
    generator = np.random.default_rng(seeds(random_state, 1))
    cell = np.sort(generator.integers(n_units * n_periods, size=n_rows))
    errors = generator.normal(size=n_rows) + 0.1 * generator.normal(size=n_units * n_periods)[cell]
    unit, time = np.divmod(cell, n_periods)
    return _finish(_rows(unit, time + 1, cohorts, effect), noise * errors, n_covariates, generator)


def load_castle() -> pd.DataFrame:
    """Castle-doctrine laws and homicide in the 50 US states, 2000 to 2010.

    The data are those of Cheng and Hoekstra (2013), as shipped in the ``causaldata`` package (MIT licence).

    Returns
    -------
    pandas.DataFrame
        Among others: ``sid`` (the state), ``year``, ``post`` (the law held all year), ``first_treat`` (the first
        such year, 0 for never), ``l_homicide`` (the log homicide rate) and ``popwt`` (population weights).
    """
    # Finding the file does not import the package, which would load statsmodels.
    package = importlib.util.find_spec("causaldata")
    origin = import_extra("causaldata", "load_castle").__file__ if package is None else package.origin
    frame = pd.read_stata(Path(str(origin)).parent / "castle" / "castle.dta")
    frame = frame.loc[:, ~frame.columns.str.fullmatch(r"(r20|trend_|lead|lag)\d+")]
    frame = frame.astype(
        dict.fromkeys(frame.select_dtypes("float32"), float) | dict.fromkeys(["sid", "year", "post"], int)
    )
    first = frame["year"].where(frame["post"] == 1).groupby(frame["sid"]).transform("min")
    return frame.assign(first_treat=first.fillna(0).astype(int))
