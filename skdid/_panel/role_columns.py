"""The role columns and the outcome, checked row by row, before time is understood."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from skdid._messages import counted
from skdid._panel.factor import Factor, factorize, union
from skdid._panel.labels import read_labels
from skdid._panel.roles import Roles
from skdid._panel.table import Table, Vector
from skdid._panel.values import read_indicator, read_numbers
from skdid._panel.vectors import name_of, outcome_name, read_vector
from skdid._types import Bools, Column, Floats
from skdid.exceptions import InputError


@dataclass(frozen=True)
class Census:
    """The periods and cohorts of some rows: the first of a fit's sums."""

    n_rows: int
    has_outcome: bool
    periods: pd.Index
    observed_periods: pd.Index
    """Those with a row that has every role and a weight above zero."""
    cohorts: pd.Index
    has_blank_cohorts: bool

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.n_rows + other.n_rows,
            self.has_outcome or other.has_outcome,
            union(self.periods, other.periods),
            union(self.observed_periods, other.observed_periods),
            union(self.cohorts, other.cohorts),
            self.has_blank_cohorts or other.has_blank_cohorts,
        )


@dataclass(frozen=True)
class RoleColumns:
    """The fields that a ``Panel`` has too mean the same there."""

    table: Table
    roles: Roles
    unit: Factor
    time: Factor
    adoption: Factor | Bools
    """The cohort column's labels, or whether the treatment column marks the row."""
    y: Floats
    weights: Floats | None
    incomplete: Bools
    missing: Bools
    has_roles: Bools
    """Rows that are not incomplete and have a weight above zero."""
    present: Bools
    outcome_name: str | None

    def census(self) -> Census:
        observed = self.time.labels if self.has_roles.all() else self.time.labels_in(self.has_roles)
        cohorts, has_blanks = self.time.labels[:0], False
        if isinstance(self.adoption, Factor):
            cohorts, has_blanks = self.adoption.labels, bool((self.adoption.missing & self.present).any())
        return Census(len(self.y), bool(self.present.any()), self.time.labels, observed, cohorts, has_blanks)


def require(absent: Bools, needed: Bools, what: str) -> None:
    if absent.any() and (count := np.count_nonzero(absent & needed)):
        raise InputError(
            f"{what} is missing (NaN) in {counted(count, 'row')} with an outcome. Fill it in, or drop those rows."
        )


def check_finite(factor: Factor, column: Column, role: str) -> Factor:
    if factor.labels.dtype.kind == "f" and (infinite := np.isinf(factor.labels.to_numpy(dtype=float))).any():
        count = np.append(infinite, False)[factor.codes].sum()
        raise InputError(f"The {role} column {column!r} has {counted(count, 'infinite value')}. Correct those rows.")
    return factor


def _read_weights(table: Table, column: Column, sample_weight: Vector | None) -> tuple[Floats | None, str]:
    if sample_weight is not None and column is not None:
        raise InputError(f"Both weights={column!r} and sample_weight were given. Keep one.")
    if sample_weight is None and column is None:
        return None, ""
    what = "sample_weight" if column is None else f"The weights column {column!r}"
    weights = read_vector(sample_weight, table, what) if column is None else read_numbers(table.column(column), what)
    if count := np.count_nonzero(weights < 0):
        raise InputError(f"{what} has {counted(count, 'negative value')}. Weights must be zero or more.")
    return weights, what


def read_role_columns(
    table: Table, y: Vector | None, roles: Roles, sample_weight: Vector | None = None, *, fitting: bool = True
) -> RoleColumns:
    """Rows to predict need no ``y``, and may lack a role."""
    roles = roles.resolve(table)
    outcome = read_vector(y, table, "y") if fitting or y is not None else np.zeros(len(table))
    missing, name = np.isnan(outcome), outcome_name(y, outcome, table)
    weights, weights_name = _read_weights(table, roles.weights, sample_weight)
    unit = check_finite(read_labels(table.column(roles.unit), f"The unit column {roles.unit!r}"), roles.unit, "unit")
    time = check_finite(read_labels(table.column(roles.time), None), roles.time, "time")
    gaps = {f"The unit column {roles.unit!r}": unit.missing, f"The time column {roles.time!r}": time.missing}
    adoption: Factor | Bools
    if roles.treatment is None:
        adoption = factorize(table.column(roles.cohort))
    else:
        what = f"The treatment column {roles.treatment!r}"
        indicator = read_indicator(table.column(roles.treatment), what)
        adoption, gaps[what] = indicator == 1, np.isnan(indicator)
    weighs = np.ones(len(table), dtype=bool)
    if weights is not None:
        gaps[weights_name] = np.isnan(weights)
        weighs, weights = weights != 0, np.nan_to_num(weights)
    if fitting:
        for what, absent in gaps.items():
            require(absent, ~missing & weighs, what)
    incomplete = reduce(np.logical_or, gaps.values())
    missing |= incomplete
    if missing.any():
        outcome = np.where(missing, 0.0, outcome)
    elif not table.holds(outcome, name_of(y)):
        outcome = outcome.copy()
    has_roles, present = weighs & ~incomplete, weighs & ~missing
    return RoleColumns(
        table, roles, unit, time, adoption, outcome, weights, incomplete, missing, has_roles, present, name
    )
