"""From named columns to the solver's design, the same way at ``fit`` and later."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from skdid._limits import check_dense
from skdid._linear.basis import Design, DesignFactor, spans
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Factor, interact
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._panel.values import is_far_from_zero, outliers
from skdid._types import Bools, Column, Columns, Effect, FixedEffects, Floats, Slopes
from skdid.exceptions import ConvergenceError, InputError, InputWarning

Key: TypeAlias = tuple[Column, ...]
"""The columns whose interaction gives a factor of the design; none for the constant."""


@dataclass(frozen=True)
class ModelColumns:
    """A model's columns, read from a panel. Missing numbers are set to 0 and flagged in ``missing``."""

    factors: Mapping[Column, Factor]
    numbers: Mapping[Column, Floats]
    missing: Mapping[Column, Bools]
    n_rows: int

    def any_missing(self, start: Bools) -> Bools:
        for rows in self.missing.values():
            start = start | rows
        return start

    def interaction(self, key: Key) -> Factor:
        if not key:
            return Factor(np.zeros(self.n_rows, dtype=np.intp), pd.Index(["constant"]))
        return interact([self.factors[name] for name in key])


@dataclass(frozen=True)
class Specification:
    """Fixed effects, slopes and covariates. A categorical covariate is one more fixed effect."""

    keys: Sequence[Key]
    intercepts: frozenset[Key]
    slopes: Mapping[Key, Sequence[Column]]
    covariates: Sequence[Column]
    categorical: Sequence[Column]
    levels: Mapping[Key, pd.Index] = field(default_factory=dict)
    """The levels of each factor, once they are known."""

    @classmethod
    def parse(
        cls,
        panel: Panel,
        covariates: Columns,
        fixed_effects: FixedEffects,
        slopes: Slopes = None,
        more: Columns = None,
    ) -> "Specification":
        check_types(fixed_effects, slopes)
        effects = [panel.roles.unit, panel.roles.time] if fixed_effects is None else as_list(fixed_effects)
        named = list(dict.fromkeys([*panel.select(covariates), *panel.select(more)]))
        categorical = [name for name in named if isinstance(panel.covariate(name), Factor)]
        intercepts = [_key(panel, effect) for effect in effects] + [(name,) for name in categorical]
        keys, by_key = list(intercepts), dict[Key, list[Column]]()
        for effect, names in (slopes or {}).items():
            for name in panel.select(names):
                if isinstance(panel.covariate(name), Factor):
                    keys.append(tuple(dict.fromkeys((*_key(panel, effect), name))))
                    intercepts.append(keys[-1])
                else:
                    keys.append(_key(panel, effect))
                    by_key.setdefault(keys[-1], []).append(name)
        if not intercepts:
            keys, intercepts = [*keys, ()], [()]
        # Slopes by a factor already span the common slope.
        sloped = [name for names in by_key.values() for name in names]
        common = [name for name in named if name not in categorical and name not in sloped]
        check_dense(len(common) + len(sloped), len(panel))
        return cls(list(dict.fromkeys(keys)), frozenset(intercepts), by_key, common, categorical)

    @property
    def numeric(self) -> list[Column]:
        return list(dict.fromkeys([*self.covariates, *(name for names in self.slopes.values() for name in names)]))

    def read(self, panel: Panel) -> ModelColumns:
        factors, numbers, missing = {}, {}, {}
        for name in dict.fromkeys(name for key in self.keys for name in key):
            factor = panel.factor(name)
            if name not in (panel.roles.unit, panel.roles.time, "did_cohort") and factor.missing.any():
                missing[name] = factor.missing
            factors[name] = factor.recode(self.levels.get((name,), factor.labels))
        for name in self.numeric:
            numbers[name] = panel.numbers(name)
            if (absent := np.isnan(numbers[name])).any():
                missing[name], numbers[name] = absent, np.where(absent, 0.0, numbers[name])
        return ModelColumns(factors, numbers, missing, len(panel))

    def design(self, columns: ModelColumns) -> tuple[Design, "Specification"]:
        """The design, and a copy of this specification that records the levels of any factor that had none yet."""
        factors, levels = [], dict(self.levels)
        for key in self.keys:
            factor = columns.interaction(key)
            factor = factor.recode(levels.setdefault(key, factor.labels))
            slopes = tuple(columns.numbers[name] for name in self.slopes.get(key, ()))
            factors.append(DesignFactor(factor.codes, factor.size, slopes, key in self.intercepts))
        return Design(factors, [columns.numbers[name] for name in self.covariates]), replace(self, levels=levels)

    def first_design(self, panel: Panel, columns: ModelColumns) -> tuple[Design, "Specification"]:
        """``design`` for the full sample, with checks. Slopes get intercepts where other factors span those anyway."""
        for name in self.numeric:
            panel.check_not_outcome(name, panel.numbers(name))
        design, learned = self.design(columns)
        factors, intercepts = list(design.factors), set(self.intercepts)
        for position, key in enumerate(self.keys):
            if key not in intercepts and spans(factors, factors[position]):
                factors[position] = replace(factors[position], intercept=True)
                intercepts.add(key)
        learned = replace(learned, intercepts=frozenset(intercepts))
        learned.check_sizes(columns)
        return Design(factors, design.covariates), learned

    def check_sizes(self, columns: ModelColumns) -> None:
        """Refuse slopes, and warn of covariates, whose ordinary variation would be lost in rounding."""
        for name in self.numeric:
            values, keys = columns.numbers[name], [key for key, names in self.slopes.items() if name in names]
            if (far := outliers(values)) is not None:
                rows, extremes = counted(far.sum(), "row"), listing(np.unique(values[far]), 3)
                message = (
                    f"{name!r} has extreme values in {rows} ({extremes}), "
                    "beside which its other values may be lost in rounding. If they are codes for missing, set them "
                    "to NaN; otherwise transform the column."
                )
                if keys:
                    raise ConvergenceError(message)
                warn(message, InputWarning, topic=f"size of {name}")
            if not self.intercepts.issuperset(keys) and is_far_from_zero(values):
                raise ConvergenceError(
                    f"{name!r} has extreme values for its spread, so its slopes cannot be told from intercepts. "
                    "Centre it, or list the factor of its slopes under fixed_effects too."
                )

    def describe(self) -> str:
        def name(key: Key) -> str:
            return " x ".join(map(str, key)) or "constant"

        as_covariates = [(column,) for column in self.categorical]
        effects = [name(key) for key in self.keys if key in self.intercepts and key not in as_covariates]
        parts = [f"fixed effects for {', '.join(effects)}"] if effects else []
        for key in filter(self.slopes.get, self.keys):
            parts.append(f"slopes on {', '.join(map(str, self.slopes[key]))} by {name(key)}")
        if covariates := [*self.covariates, *self.categorical]:
            parts.append(f"covariates {', '.join(map(str, covariates))}")
        return "; ".join(parts)


def check_types(fixed_effects: FixedEffects, slopes: Slopes) -> None:
    if isinstance(fixed_effects, tuple):
        raise InputError(
            f"fixed_effects={fixed_effects!r} could mean separate effects or their interaction. Pass a list: "
            f"{list(fixed_effects)!r}, or [{fixed_effects!r}] for the interaction."
        )
    if slopes is not None and not isinstance(slopes, Mapping):
        raise InputError("slopes must map a factor to covariates, as in {'state': ['year']}.")


def _key(panel: Panel, effect: Effect) -> Key:
    parts = effect if isinstance(effect, tuple | list) else (effect,)
    return tuple(dict.fromkeys(map(panel.resolve, parts)))


def numeric_columns(panel: Panel, names: Iterable[Column]) -> dict[Column, dict[Column, Floats]]:
    """Each covariate as named columns with NaN for missing: itself, or an indicator for each level but the first."""
    columns: dict[Column, dict[Column, Floats]] = {}
    for name in names:
        values = panel.covariate(name)
        if isinstance(values, Factor):
            check_dense(sum(map(len, columns.values())) + len(values.labels), len(values.codes))
            levels = list(enumerate(values.labels))
            columns[name] = {
                f"{name}[{label}]": np.where(values.missing, np.nan, values.codes == code)
                for code, label in levels[1:] or levels
            }
        else:
            panel.check_not_outcome(name, values)
            columns[name] = {name: values}
    return columns


def read_design(
    panel: Panel, covariates: Columns, fixed_effects: FixedEffects, slopes: Slopes = None
) -> tuple[Design, Bools]:
    """A model's design on the panel, and the rows that lack a value for it."""
    specification = Specification.parse(panel, covariates, fixed_effects, slopes)
    columns = specification.read(panel)
    return specification.first_design(panel, columns)[0], columns.any_missing(panel.missing)
