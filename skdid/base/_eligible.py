"""Warning of a treatment that reaches only an eligible group within each unit.

Unless the model of Y(0) gives that group a level of its own, its gap to the others is mistaken for the effect.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from skdid._codes import pair_codes
from skdid._messages import repeating, warn
from skdid._panel.factor import Factor, factorize, interact
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._types import Bools, Column, Ints
from skdid.exceptions import InputError, SpecificationWarning

_STRAY = 0.02
"""Untreated rows in treated unit-periods are taken for data errors, up to this share."""
_MOST_LEVELS = 100


def warn_of_eligible_group(note: str) -> None:
    warn(note, SpecificationWarning, topic="eligible group")


def eligible_group_note(panel: Panel, parameters: Mapping[str, Any]) -> str | None:
    """The warning's text, if the model compares treated rows with untreated ones of the same unit and period."""
    if panel.roles.treatment is None or len(panel.period.labels) < 2 or not len(rows := _adopters_rows(panel)):
        return None
    if not _is_mixed(panel, rows) or not all(
        _is_mixed(panel, rows, grouping) for grouping in _groupings(panel, parameters)
    ):
        return None
    unit, time, found = panel.roles.unit, panel.roles.time, _group_column(panel, rows)
    group = "group" if found is None else found
    marks = "With 'group' for the column that marks it" if found is None else f"Here {group!r} seems to mark it"
    both = f"unit='{unit}_{group}', made by df.groupby([{unit!r}, {group!r}]).ngroup()"
    clusters = f"Keep the clusters, which by default were cluster={unit!r}."
    cure = f"pass {both}. {clusters}"
    if "fixed_effects" in parameters:
        given = [unit, time] if parameters["fixed_effects"] is None else as_list(parameters["fixed_effects"])
        effects = [(unit, group), *(effect for effect in given if effect != unit)]
        cure = f"pass fixed_effects={effects!r}. For leads or triple differences, also {cure}"
    return (
        f"Treated and control rows share a unit ({unit!r}) and a period, and no fixed effect tells them apart. If only "
        f"an eligible group is treated, the gap between its level and the others' is counted as the effect. {marks}"
        f"{',' if found is None else ':'} {cure}"
    )


def _adopters_rows(panel: Panel) -> Ints:
    """The rows of adopting units, or no rows if no unit has an untreated row after its adoption."""
    if not (panel.present & ~panel.treated & panel.within(panel.grid.event_time >= 0)).any():
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(panel.present & ~panel.cohort.missing)


def _is_mixed(panel: Panel, rows: Ints, grouping: Factor | None = None) -> bool:
    """Whether treated rows share their unit, period and level of ``grouping`` with untreated rows."""
    series = panel.unit.take(rows)
    if grouping is not None:
        series = factorize(series.paired_with(grouping.take(rows)))
    cells = factorize(pair_codes(series.codes, panel.period.codes[rows], panel.period.size)).sorted()
    count, treated = np.bincount(cells.codes), np.bincount(cells.codes, panel.treated[rows])
    counted = (treated > 0) & (count > 1)
    # The first and last periods of a spell can be partly treated even if everyone is eligible, so skip them.
    if (inner := counted & _inside_spell(cells.labels.to_numpy() // panel.period.size, treated > 0)).any():
        counted = inner
    count, treated = count[counted], treated[counted]
    return bool(treated @ ((count - treated) / (count - 1)) > _STRAY * treated.sum())


def _inside_spell(series: Ints, is_on: Bools) -> Bools:
    """Which cells follow a treated cell and precede no untreated one. Cells are sorted by series and period."""
    continues = np.diff(series) == 0
    return np.append(False, continues & is_on[:-1]) & np.append(~continues | is_on[1:], True)


def _groupings(panel: Panel, parameters: Mapping[str, Any]) -> Iterator[Factor]:
    """The model's fixed effects, its categorical covariates, and the interaction of its binary covariates."""
    slopes = slopes if isinstance(slopes := parameters.get("slopes"), Mapping) else {}
    for effect in [*as_list(parameters.get("fixed_effects")), *slopes]:
        if names := as_list(effect):
            yield interact([panel.factor(panel.resolve(name)) for name in names])
    lists = [*map(parameters.get, ("covariates", "frozen_covariates", "additive")), *slopes.values()]
    indicators = []
    for values in (panel.covariate(name) for names in lists for name in panel.select(names)):
        if isinstance(values, Factor):
            yield values
        elif len((levels := factorize(values)).labels) == 2:
            indicators.append(levels)
    if indicators:
        yield interact(indicators)


def _group_column(panel: Panel, rows: Ints) -> Column:
    """The column with the fewest levels that marks the eligible group, also before treatment; None if none does."""
    sizes, treated = {}, panel.present & panel.treated
    before = panel.present & panel.within(panel.grid.event_time < 0)
    for name in panel.table.names:
        with suppress(InputError), repeating():  # The model need not use this column, so ignore its faults.
            levels = panel.columns.labels(name)
            if len(levels.labels) > _MOST_LEVELS or levels.missing[rows].any():
                continue
            if (levels.seen(before) >= levels.seen(treated)).all() and not _is_mixed(panel, rows, levels):
                sizes[name] = levels.size
    return min(sizes, key=sizes.__getitem__, default=None)
