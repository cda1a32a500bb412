"""The parameters that name columns."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._messages import check_count
from skdid._panel.table import Table
from skdid._types import Column
from skdid.exceptions import InputError

SOURCE_UNIT = "did_source_unit"


@dataclass(frozen=True)
class Roles:
    """Which column plays which part."""

    unit: Column
    time: Column
    cohort: Column = None
    treatment: Column = None
    weights: Column = None
    cluster: Column = None
    never_treated: Any = None
    anticipation: int = 0

    @classmethod
    def of(cls, estimator: Any) -> "Roles":
        return cls(**{f.name: getattr(estimator, f.name) for f in fields(cls) if hasattr(estimator, f.name)})

    def columns(self) -> dict[str, Any]:
        names = ("unit", "time", "cohort", "treatment", "weights", "cluster")
        return {role: getattr(self, role) for role in names if getattr(self, role) is not None}

    def resolve(self, table: Table) -> "Roles":
        """Check the roles, and turn positions into names."""
        if self.unit is None or self.time is None:
            raise InputError("unit= and time= are required: name the columns that hold the unit and the period.")
        if (self.cohort is None) == (self.treatment is None):
            raise InputError("Give exactly one of cohort= (the first treated period) and treatment= (a 0/1 indicator).")
        if self.treatment is not None and self.never_treated is not None:
            raise InputError("never_treated= names a value of the cohort column, so it cannot go with treatment=.")
        check_count("anticipation", self.anticipation, 0)
        names: dict[str, Any] = {role: table.resolve(key) for role, key in self.columns().items()}
        roles = replace(self, **names)
        if roles.time in (roles.unit, roles.cohort, roles.treatment) or roles.unit == roles.treatment:
            raise InputError(f"One column cannot play two of these roles: {names}.")
        return roles


def picked_columns(selector: Any, frame: pd.DataFrame) -> list[Any]:
    """A selector may answer with names, positions or a mask."""
    picked = list(selector(frame))
    by_place = all(isinstance(item, int | np.integer | np.bool_) for item in picked)
    return list(frame.columns[picked]) if picked and by_place and not frame.columns.isin(picked).any() else picked


def as_list(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return list(columns) if pd.api.types.is_list_like(columns) else [columns]
