"""Simulated data with known effects, and one real data set."""

import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from skdid._messages import check_count, import_extra
from skdid._types import Floats, Ints, Seed
from skdid.base._model import seeds
from skdid.exceptions import InputError

__all__ = ["load_castle", "make_conversions", "make_cross_sections", "make_panel", "make_stores"]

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


def _launches(n_units: int, n_days: int, generator: np.random.Generator) -> tuple[pd.DatetimeIndex, pd.Series]:
    """The days, and each unit's launch: four waves in the second half, and two units in five that never launch."""
    check_count("The number of units", n_units, 5)
    check_count("n_days", n_days, 14)
    days = pd.date_range("2024-01-01", periods=n_days)
    waves = days[(n_days * np.array([0.55, 0.63, 0.71, 0.79])).astype(int)]
    n_adopters = round(0.6 * n_units)
    launches = pd.Series(waves[np.arange(n_adopters) % 4]).reindex(range(n_units))
    return days, launches.take(generator.permutation(n_units)).reset_index(drop=True)


def _persistent_noise(shape: tuple[int, int], size: float, generator: np.random.Generator) -> Floats:
    noise = generator.normal(0, size, shape)
    for day in range(1, shape[1]):
        noise[:, day] += 0.5 * noise[:, day - 1]
    return noise


def make_stores(
    n_stores: int = 60, n_days: int = 730, *, lift: float = 0.05, random_state: Seed = None
) -> pd.DataFrame:
    """Daily revenue and orders in stores of very different sizes, during a rollout in four waves.

    The stores share a season and a weekly rhythm, and each has a little of its own. Three in five launch.

    Parameters
    ----------
    n_stores, n_days : int
        The size. The days count from 1 January 2024.
    lift : float, default=0.05
        The share by which a launch raises revenue. It raises orders by half of that.
    random_state : int, RandomState, Generator or None
        The seed.

    Returns
    -------
    pandas.DataFrame
        ``store``, ``date``, ``launch`` (missing for never), ``temperature``, ``orders``, ``revenue`` and
        ``true_effect``, the part of the revenue that is due to the launch.
    """
    generator = np.random.default_rng(seeds(random_state, 1))
    days, launches = _launches(n_stores, n_days, generator)
    shape, year = (n_stores, n_days), 2 * np.pi * days.day_of_year.to_numpy() / 365.25
    weather = _persistent_noise(shape, 3.0, generator)
    season = generator.normal(0.15, 0.04, (n_stores, 1)) * np.sin(year + generator.normal(0, 0.2, (n_stores, 1)))
    week = generator.normal([-0.1, -0.1, -0.05, 0, 0.1, 0.3, 0.1], 0.05, (n_stores, 7))[:, days.day_of_week]
    size, shocks = generator.normal(8.5, 0.6, (n_stores, 1)), generator.normal(0, 0.03, n_days)
    untreated = np.exp(
        size + season + week + shocks + 0.005 * weather + _persistent_noise(shape, 0.06, generator)
    ).ravel()
    store, day = np.divmod(np.arange(untreated.size), n_days)
    names = np.array([f"S{number + 1:0{len(str(n_stores))}}" for number in range(n_stores)])
    rows = pd.DataFrame({"store": names[store], "date": days[day], "launch": launches.to_numpy()[store]})
    gain = lift * (rows["date"] >= rows["launch"]).to_numpy()
    return rows.assign(
        temperature=(12 - 9 * np.cos(year) + weather).ravel().round(1),
        orders=generator.poisson(untreated * (1 + gain / 2) / 25),
        revenue=untreated * (1 + gain),
        true_effect=untreated * gain,
    )


def make_conversions(
    n_countries: int = 50, n_days: int = 182, *, odds_ratio: float = 1.1, random_state: Seed = None
) -> pd.DataFrame:
    """Daily visits and conversions in countries whose traffic and base rates differ, during a rollout in four waves.

    Parameters
    ----------
    n_countries, n_days : int
        The size. The days count from 1 January 2024.
    odds_ratio : float, default=1.1
        The factor by which a launch multiplies the odds that a visit converts.
    random_state : int, RandomState, Generator or None
        The seed.

    Returns
    -------
    pandas.DataFrame
        ``country``, ``date``, ``launch`` (missing for never), ``visits``, ``conversions`` and ``true_effect``, the
        expected number of conversions that are due to the launch.
    """
    generator = np.random.default_rng(seeds(random_state, 1))
    days, launches = _launches(n_countries, n_days, generator)
    shape, weekend = (n_countries, n_days), days.day_of_week.to_numpy() >= 5
    traffic = np.exp(generator.normal(7.5, 0.6, (n_countries, 1)) - 0.2 * weekend + generator.normal(0, 0.1, shape))
    trend = generator.normal(0, 0.015, n_days).cumsum() + 0.1 * weekend
    log_odds = (
        generator.normal(-3.4, 0.5, (n_countries, 1)) + trend + _persistent_noise(shape, 0.05, generator)
    ).ravel()
    country, day = np.divmod(np.arange(log_odds.size), n_days)
    names = np.array([f"C{number + 1:0{len(str(n_countries))}}" for number in range(n_countries)])
    rows = pd.DataFrame({"country": names[country], "date": days[day], "launch": launches.to_numpy()[country]})
    rate = special.expit(log_odds + np.log(odds_ratio) * (rows["date"] >= rows["launch"]).to_numpy())
    visits = 1 + generator.poisson(traffic.ravel())
    gain = visits * (rate - special.expit(log_odds))
    return rows.assign(visits=visits, conversions=generator.binomial(visits, rate), true_effect=gain)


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
