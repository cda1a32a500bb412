"""The control rows and covariates as unit-by-period tables, restricted to the identified units and periods."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from skdid._imputers.cell_means import CellMeans, cell_of_rows, part
from skdid._imputers.latent.two_way import AdditiveModel, linked_columns
from skdid._imputers.linear.specification import Key, ModelColumns, Specification
from skdid._limits import check_table
from skdid._messages import counted, is_repeat
from skdid._panel.panel import Panel
from skdid._types import Bools, Column, Columns, Floats, Ints
from skdid.base._imputer import no_control_rows
from skdid.exceptions import NotIdentifiedError

_UNLINKED = "that period is not connected to the others by enough control rows"


@dataclass(frozen=True)
class CovariateRows:
    """A panel's covariates as numbers, with an indicator for each level of a categorical one but its first."""

    specification: Specification | None
    columns: ModelColumns

    @classmethod
    def learn(cls, panel: Panel, covariates: Columns) -> "CovariateRows":
        if covariates is None:
            return cls.read(panel, None)
        specification = Specification.parse(panel, covariates, [])
        columns = specification.read(panel)
        for name in [] if is_repeat() else specification.covariates:
            panel.check_not_outcome(name, panel.numbers(name))
        levels: dict[Key, pd.Index] = {(name,): factor.labels for name, factor in columns.factors.items()}
        return cls(replace(specification, levels=levels), columns)

    @classmethod
    def read(cls, panel: Panel, specification: Specification | None) -> "CovariateRows":
        absent = ModelColumns({}, {}, {}, len(panel))
        return cls(specification, absent if specification is None else specification.read(panel))

    @property
    def names(self) -> list[Column]:
        factors = self.columns.factors.items()
        return [*self.columns.numbers, *(f"{name}[{label}]" for name, factor in factors for label in factor.labels[1:])]

    def wholly(self, marked: Bools) -> list[Column]:
        """The covariates whose columns are all ``marked``."""
        factors = self.columns.factors.items()
        owners = [*self.columns.numbers, *(name for name, factor in factors for _ in factor.labels[1:])]
        others = set(compress(owners, ~marked))
        return [name for name in dict.fromkeys(owners) if name not in others]

    def __iter__(self) -> Iterator[Floats]:
        yield from self.columns.numbers.values()
        for factor in self.columns.factors.values():
            yield from (1.0 * (factor.codes == code) for code in range(1, len(factor.labels)))

    def combine(self, coefficients: Floats) -> Floats:
        total = np.zeros(self.columns.n_rows)
        for values, coefficient in zip(self, coefficients, strict=True):
            total += coefficient * values
        return total


@dataclass(frozen=True)
class ControlTable:
    """``y``, ``weights`` and ``covariates`` cover the ``units`` and ``periods`` that can be imputed."""

    y: Floats
    weights: Floats
    covariates: Floats
    units: Bools
    periods: Bools
    shared_from: Bools
    """The units used to estimate the common parameters: the period effects, factors and coefficients."""
    additive: AdditiveModel
    """The two-way model with covariates, on the ``shared_from`` units."""
    lost_units: Mapping[str, Bools]
    lost_periods: Mapping[str, Bools]

    @classmethod
    def of(
        cls, panel: Panel, covariates: CovariateRows, donors: Bools | None, n_factors: int, min_periods: int, model: str
    ) -> "ControlTable":
        """``donors`` are the units that may be used to estimate the common parameters, or None for all units."""
        check_table(len(panel.unit.labels), len(panel.period.labels), len(covariates.names), model)
        rows = panel.present & ~(panel.exposed | covariates.columns.any_missing(panel.incomplete))
        if not rows.any():
            raise no_control_rows()
        means = CellMeans(panel, cell_of_rows(panel), rows)
        need, n_periods = n_factors + 1, means.observed.sum(axis=1)
        adopters = panel.unit.seen(panel.treated & panel.present)
        _check_histories(n_periods[adopters], n_factors, min_periods)
        least = max(min_periods, need)
        givers = n_periods >= least if donors is None else (n_periods >= least) & donors
        periods = _linked_periods(panel, means.observed, givers, need)
        if periods is None:
            raise _too_few(n_periods if donors is None else n_periods[donors], n_factors, least, donors is not None)
        linked = n_periods if periods.all() else means.observed[:, periods].sum(axis=1)
        _check_histories(linked[adopters], n_factors, min_periods)
        short = (
            f"too short for {'min_periods' if least > need else 'n_factors'}, with fewer than {least} control periods"
        )
        lost_units = {short: (n_periods > 0) & (n_periods < least)}
        lost_periods = {}
        if not periods.all():
            kind = "control unit" if donors is None else "never-treated unit"
            scarce = means.observed.any(axis=0) & (means.observed[givers].sum(axis=0) < need)
            lost_periods[f"fewer than {counted(need, kind)} to learn from in that period"] = scarce & ~periods
            lost_periods[_UNLINKED] = means.observed.any(axis=0) & ~periods
        givers &= linked >= need
        units = givers | (linked >= least)
        lost_units["too few control rows in the periods that can be used"] = (n_periods >= least) & ~units
        y, weights = part(means.of(panel.y), units, periods), part(means.weight_sum, units, periods)
        stack = np.empty((len(covariates.names), *y.shape))
        for position, values in enumerate(covariates):
            stack[position] = part(means.of(values), units, periods)
        shared_from, every_period = givers[units], periods[periods]
        additive = AdditiveModel.of(part(weights, shared_from, every_period), part(stack, shared_from, every_period))
        return cls(y, weights, stack, units, periods, shared_from, additive, lost_units, lost_periods)

    def shared(self, table: Floats) -> Floats:
        """Select the ``shared_from`` units from a table, or from each table in a stack."""
        return table if self.shared_from.all() else table.compress(self.shared_from, axis=-2)

    def net_of_covariates(self, coefficients: Floats) -> Floats:
        return self.y - self.combine(coefficients) if len(coefficients) else self.y

    def combine(self, coefficients: Floats) -> Floats:
        return (coefficients @ self.covariates.reshape(len(coefficients), self.y.size)).reshape(self.y.shape)


def _linked_periods(panel: Panel, observed: Bools, givers: Bools, need: int) -> Bools | None:
    """The periods that the units ``givers`` connect. If there are several sets, the one with most treated weight."""
    candidates = list(linked_columns(observed[givers], need))
    if len(candidates) < 2:
        return candidates[0] if candidates else None
    treated = CellMeans(panel, cell_of_rows(panel), panel.treated & panel.present).weight_sum

    def worth(periods: Bools) -> tuple[float, int]:
        units = observed[:, periods].sum(axis=1) >= need
        return part(treated, units, periods).sum(), observed[units][:, periods].sum()

    return max(candidates, key=worth)


def _settings_for(n_periods: int, n_units: int, n_factors: int, min_periods: int) -> str:
    """Advice on which parameters to lower so that ``n_units`` units with ``n_periods`` control periods suffice."""
    most = min(n_periods, n_units) - 1
    lower = [f"min_periods={n_periods}"] * (min_periods > n_periods) + [f"n_factors={most}"] * (n_factors > most)
    return " and ".join(lower)


def _check_histories(n_periods: Ints, n_factors: int, min_periods: int) -> None:
    """``n_periods`` counts each adopter's control periods."""
    least, longest = max(min_periods, n_factors + 1), int(n_periods.max(initial=0))
    if 0 < longest < least:
        raise NotIdentifiedError(
            f"No adopter has more than {counted(longest, 'usable control period')}, and this model needs {least}, "
            f"so no effect is identified. Pass {_settings_for(longest, longest, n_factors, min_periods)}, or use "
            "FixedEffectImputer: loadings from so short a history are noisy."
        )


def _too_few(n_periods: Ints, n_factors: int, least: int, from_never_treated: bool) -> NotIdentifiedError:
    """``n_periods`` counts the control periods of each unit that may be used to estimate the factors."""
    kind, longest = "never-treated unit" if from_never_treated else "unit", np.sort(n_periods[n_periods > 0])[::-1]
    longest, remedies = longest[: n_factors + 1], []
    if len(longest) and (settings := _settings_for(int(longest[-1]), len(longest), n_factors, least)):
        remedies.append(f"pass {settings}")
    elif len(longest):
        remedies.append("lower n_factors")
    remedies += ["pass factors_from='all'"] * (from_never_treated and len(longest) <= n_factors)
    model = f"A model with {counted(n_factors, 'factor')}" if n_factors else "This model"
    return NotIdentifiedError(
        f"{model} needs {counted(n_factors + 1, kind)} with {counted(least, 'control period')} each"
        + (f", {n_factors + 1} of them in common" if n_factors else "")
        + f". The data have {counted(np.count_nonzero(n_periods >= least), kind)} with so many. Either "
        + f"{'; or '.join([*remedies, 'use FixedEffectImputer'])}."
    )
