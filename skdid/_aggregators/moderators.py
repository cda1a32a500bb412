"""The columns that an aggregator splits the effects by, for the check on the control rows."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from skdid._linear.columns import inverse, mean_or_nan, sum_by
from skdid._panel.factor import Factor
from skdid._types import Bools, Column, Floats
from skdid.base._rows import RowEffects
from skdid.base._rule import Moderator
from skdid.base._status import CONTROL, TREATED, UNUSED

_FOLLOWS = 0.01
"""The significance level of the test of whether a dose is related to the units' sizes."""


def moderators_among(rows: RowEffects, columns: Mapping[Column, Floats | Factor]) -> list[Moderator]:
    """The moderators to check, with only levels that have treated rows. Functions of timing are left to the leads."""
    treated, control, found = rows.kind == TREATED, rows.kind == CONTROL, []
    # Prefer never-treated rows as the reference, because a dose may vary on the adopters' control rows too.
    never = control & rows.timing.cohort.missing
    reference = never if never.any() else control
    for name, values in columns.items():
        if isinstance(name, str) and name.startswith("did_"):
            continue
        values = values.keep(values.seen(treated)) if isinstance(values, Factor) else values
        is_dose = _is_dose(rows, values, reference)
        if not _follows_from_timing(rows, values, reference if is_dose else control):
            found.append(Moderator((name,), values))
        if is_dose:
            found += _proxies(rows, name, values)
    return found


def _numbers(values: Floats | Factor) -> Floats:
    return np.where(values.missing, np.nan, values.codes) if isinstance(values, Factor) else values


def _follows_from_timing(rows: RowEffects, values: Floats | Factor, among: Bools) -> bool:
    row_values, cells = (values.codes if isinstance(values, Factor) else values)[among], rows.cell[among]
    of_cell = np.zeros(len(rows.cells.count), dtype=row_values.dtype)
    of_cell[cells] = row_values
    return np.array_equal(of_cell[cells], row_values, equal_nan=True)


def _is_dose(rows: RowEffects, values: Floats | Factor, reference: Bools) -> bool:
    """Whether the column varies among treated rows, but has one value or none on nearly all ``reference`` rows."""
    treated = rows.kind == TREATED
    if len(rows.timing.period.labels) < 2 or not reference.any() or _follows_from_timing(rows, values, treated):
        return False
    numbers = _numbers(values)
    stated = numbers[reference & ~np.isnan(numbers)]
    differs = ~np.isnan(numbers) & (numbers != (np.median(stated) if len(stated) else np.nan))
    return bool(differs[reference].mean() < 0.1 * differs[treated].mean())


def _proxies(rows: RowEffects, name: Column, values: Floats | Factor) -> Iterator[Moderator]:
    """Proxies for a dose on the control rows: the unit's size, if related to the dose, and the unit's later dose."""
    unit, treated = rows.unit, rows.kind == TREATED
    dose: Floats | Factor
    if isinstance(values, Factor):
        dose = Factor(np.full(unit.size, len(values.labels)), values.labels)
        np.minimum.at(dose.codes, unit.codes[treated], values.codes[treated])
    else:
        dose = _unit_means(rows, values, treated & ~np.isnan(values))
    before = (rows.kind != UNUSED) & (rows.timing.period.codes < rows.timing.period.codes[treated].min())
    if _follows(dose, size := _unit_means(rows, rows.y, before)):
        # Use both sizes: the observed one regresses to the mean, and the fitted one absorbs part of any later change.
        observed, fitted = (_halves(measure).take(unit.codes) for measure in (size, _unit_means(rows, rows.y0, before)))
        yield Moderator((name,), observed, proxy="size", second_measure=fitted)
    yield Moderator((name,), dose.take(unit.codes), proxy="dose")


def _halves(sizes: Floats) -> Factor:
    """Split the units at the median size, because with raw sizes a few large units would dominate the variance."""
    return Factor(np.where(np.isnan(sizes), 2, sizes > np.nanmedian(sizes)), pd.Index(["small", "large"]))


def _unit_means(rows: RowEffects, values: Floats, among: Bools) -> Floats:
    unit, weights = rows.unit, rows.weights_on(among)
    total, weight_sum = (
        sum_by(unit.codes, summand, unit.size) for summand in (weights * np.where(among, values, 0.0), weights)
    )
    return mean_or_nan(total, weight_sum)


def _follows(dose: Floats | Factor, size: Floats) -> bool:
    """Whether the F test rejects in a regression, over the adopters, of size on the dose or on its levels."""
    numbers = _numbers(dose)
    known = ~np.isnan(numbers + size)
    if known.sum() < 3 or not np.ptp(size[known]) or np.ptp(numbers[known]) <= 1e-9 * np.abs(numbers[known]).max():
        return False
    numbers, size = numbers[known], size[known] - size[known].mean()
    if isinstance(dose, Factor):
        counts, totals = np.bincount(dose.codes[known]), np.bincount(dose.codes[known], size)
        rank, explained = int(np.count_nonzero(counts)) - 1, (totals**2 * inverse(counts)).sum()
    else:
        rank, explained = 1, (numbers @ size) ** 2 / (len(size) * numbers.var())
    share = min(explained / (size @ size), 1.0)
    return bool(rank < len(size) - 1 and special.betaincc(rank / 2, (len(size) - 1 - rank) / 2, share) < _FOLLOWS)
