"""From named columns to the engine's design, the same way at ``fit`` and later."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._engine.basis import Design, spans
from skdid._engine.levels import Block
from skdid._panel.factor import Factor, interact
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._partitions import is_partitioned
from skdid._types import Bools, Column, Columns, Floats, Slopes
from skdid.exceptions import InputError, TooLargeError

MAX_DENSE_ENTRIES = 1_000_000_000
Key = tuple[Column, ...]


@dataclass
class Values:
    """A model's columns, read from a panel. Missing numbers are 0, and marked."""

    factors: dict[Column, Factor]
    numbers: dict[Column, Floats]
    missing: dict[Column, Bools]

    def any_missing(self, start: Bools) -> Bools:
        for rows in self.missing.values():
            start = start | rows
        return start


@dataclass
class Term:
    """One block of the design: an intercept, slopes or both, for each level of an interaction of columns."""

    intercept: bool = False
    slopes: list[Column] = field(default_factory=list)
    levels: pd.Index | None = None


class Specification:
    """Fixed effects, slopes and covariates. A categorical covariate is one more fixed effect."""

    def __init__(self, panel: Panel, covariates: Columns, fixed_effects: Any, slopes: Slopes, more: Columns = None):
        roles = panel.roles
        self.terms: dict[Key, Term] = {}
        self.covariates: list[Column] = []
        self.categorical: list[Column] = []
        self.levels: dict[Column, pd.Index] = {}
        self._unread = Values({}, {}, {})
        if isinstance(fixed_effects, tuple):
            raise InputError(
                f"fixed_effects={fixed_effects!r} could mean separate effects or their interaction. Pass a list: "
                f"{list(fixed_effects)!r}, or [{fixed_effects!r}] for the interaction."
            )
        if slopes is not None and not isinstance(slopes, Mapping):
            raise InputError("slopes must map a factor to covariates, as in {'state': ['year']}.")
        for key in [roles.unit, roles.time] if fixed_effects is None else as_list(fixed_effects):
            self._term(_key(panel, key)).intercept = True
        for name in dict.fromkeys([*panel.select(covariates), *panel.select(more)]):
            if self._is_categorical(panel, name):
                self.categorical.append(name)
                self._term((name,)).intercept = True
            else:
                self.covariates.append(name)
        for key, names in (slopes or {}).items():
            for name in panel.select(names):
                if self._is_categorical(panel, name):
                    self._term(tuple(dict.fromkeys((*_key(panel, key), name)))).intercept = True
                else:
                    self._term(_key(panel, key)).slopes.append(name)
        # Slopes by a factor already span the common slope.
        self.covariates = [x for x in self.covariates if not any(x in term.slopes for term in self.terms.values())]
        if not any(term.intercept for term in self.terms.values()):
            self._term(()).intercept = True
        n_columns = len(self.covariates) + sum(len(term.slopes) for term in self.terms.values())
        check_dense(n_columns, len(panel.table))

    def _term(self, key: Key) -> Term:
        return self.terms.setdefault(key, Term())

    def _is_categorical(self, panel: Panel, name: Column) -> bool:
        known = self._unread
        if name not in known.numbers and name not in self.categorical:
            values = panel.covariate(name)
            if isinstance(values, Factor):
                known.factors[name] = values
            else:
                panel.check_not_outcome(name, values)
                known.numbers[name] = values
        return name not in known.numbers

    def read(self, panel: Panel) -> Values:
        """The model's columns. The first call, on the fitted panel, fixes each factor's levels."""
        values, self._unread = self._unread, Values({}, {}, {})
        for name in dict.fromkeys(name for key in self.terms for name in key):
            factor = values.factors[name] if name in values.factors else panel.factor(name)
            if name not in (panel.roles.unit, panel.roles.time, "did_cohort") and factor.missing.any():
                values.missing[name] = factor.missing
            values.factors[name] = factor.recode(self.levels.setdefault(name, factor.labels))
        for name in dict.fromkeys([*self.covariates, *(x for term in self.terms.values() for x in term.slopes)]):
            numbers = values.numbers[name] if name in values.numbers else panel.numbers(name)
            if (absent := np.isnan(numbers)).any():
                values.missing[name], numbers = absent, np.where(absent, 0.0, numbers)
            values.numbers[name] = numbers
        return values

    def design(self, values: Values, n_rows: int) -> Design:
        blocks, first_use = [], any(term.levels is None for term in self.terms.values())
        for key, term in self.terms.items():
            factor = self._factor(key, values, n_rows)
            term.levels = factor.labels if term.levels is None else term.levels
            slopes = tuple(values.numbers[name] for name in term.slopes)
            blocks.append(Block(factor.recode(term.levels).codes, len(term.levels) + 1, slopes, term.intercept))
        for place, term in enumerate(self.terms.values()):
            if first_use and not term.intercept and not is_partitioned() and spans(blocks, blocks[place]):
                term.intercept, blocks[place] = True, replace(blocks[place], intercept=True)
        return Design(blocks, [values.numbers[name] for name in self.covariates])

    def _factor(self, key: Key, values: Values, n_rows: int) -> Factor:
        if not key:
            return Factor(np.zeros(n_rows, dtype=np.intp), pd.Index(["constant"]))
        return interact([values.factors[name] for name in key])

    def describe(self) -> str:
        names = {key: " x ".join(map(str, key)) or "constant" for key in self.terms}
        effects = [
            names[key]
            for key, term in self.terms.items()
            if term.intercept and list(key) not in [[c] for c in self.categorical]
        ]
        parts = [f"effects for {', '.join(effects)}"] if effects else []
        parts += [
            f"slopes on {', '.join(map(str, t.slopes))} by {names[key]}" for key, t in self.terms.items() if t.slopes
        ]
        covariates = [*self.covariates, *self.categorical]
        return "; ".join(parts + [f"covariates {', '.join(map(str, covariates))}"] * bool(covariates))

    def block_to_eliminate(self, design: Design, panel: Panel) -> int | None:
        """The widest block; on partitions only the unit's, since no other lies within one partition."""
        if not is_partitioned():
            return design.widest
        return next((place for place, key in enumerate(self.terms) if key == (panel.roles.unit,)), None)


def _key(panel: Panel, key: Any) -> Key:
    parts: Iterable[Any] = key if isinstance(key, tuple | list) else (key,)
    return tuple(dict.fromkeys(map(panel.resolve, parts)))


def check_dense(n_columns: int, n_rows: int) -> None:
    if n_columns * n_rows > MAX_DENSE_ENTRIES or n_columns > 5_000:
        raise TooLargeError(
            f"{n_columns:,} covariate and slope columns on {n_rows:,} rows are past the limit of 5,000 columns and "
            f"{MAX_DENSE_ENTRIES:,} entries. Pass indicators as one fixed effect, use fewer columns, or use Dask."
        )


def numeric_columns(panel: Panel, names: Iterable[Column], first: int = 1) -> dict[Column, dict[Any, Floats]]:
    """Each covariate as named columns with NaN for missing: itself, or an indicator for each level from ``first``."""
    columns: dict[Column, dict[Any, Floats]] = {}
    for name in names:
        values = panel.covariate(name)
        if isinstance(values, Factor):
            check_dense(sum(map(len, columns.values())) + len(values.labels), len(values.codes))
            levels = list(enumerate(values.labels))
            columns[name] = {
                f"{name}[{label}]": np.where(values.missing, np.nan, values.codes == code)
                for code, label in levels[first:] or levels
            }
        else:
            panel.check_not_outcome(name, values)
            columns[name] = {name: values}
    return columns


def read_design(panel: Panel, covariates: Columns, fixed_effects: Any, slopes: Any = None) -> tuple[Design, Bools]:
    """A model's design on the panel, and the rows that lack a value for it."""
    specification = Specification(panel, covariates, fixed_effects, slopes)
    values = specification.read(panel)
    return specification.design(values, len(panel.table)), values.any_missing(panel.missing)
