"""The parameters that name columns, and their resolution against a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from skdid._messages import check_count
from skdid._panel.table import Table
from skdid._types import Cluster, Column, Selector
from skdid.exceptions import InputError

SOURCE_UNIT = "did_source_unit"
"""The column that keeps the original unit label in a bootstrap draw, where each copy of a unit is relabelled."""


@dataclass(frozen=True)
class Roles:
    unit: Column = None
    time: Column = None
    cohort: Column = None
    treatment: Column = None
    weights: Column = None
    cluster: Cluster = None
    never_treated: object = None
    anticipation: int = 0
    carryover: int = 0

    @classmethod
    def among(cls, parameters: Mapping[str, Any]) -> "Roles":
        return cls(**{field.name: parameters[field.name] for field in fields(cls) if field.name in parameters})

    def columns(self) -> dict[str, Column]:
        names = ("unit", "time", "cohort", "treatment", "weights", "cluster")
        columns = {role: column for role, column in vars(self).items() if role in names}
        if isinstance(self.cluster, list):
            columns |= dict(zip(("cluster", "second cluster"), self.cluster, strict=False))
        return {role: column for role, column in columns.items() if column is not None}

    def resolve(self, table: Table) -> "Roles":
        """Check the roles, and turn positions into names."""
        if self.unit is None or self.time is None:
            raise InputError("unit= and time= are required: name the columns that hold the unit and the period.")
        if (self.cohort is None) == (self.treatment is None):
            raise InputError("Give exactly one of cohort= (the first treated period) and treatment= (a 0/1 indicator).")
        if self.treatment is not None and self.never_treated is not None:
            raise InputError("never_treated= names a value of the cohort column, so it cannot go with treatment=.")
        check_count("anticipation", self.anticipation, 0)
        if check_count("carryover", self.carryover, 0) and self.treatment is None:
            raise InputError("carryover= follows the end of treatment, which cohort= cannot mark. Pass treatment=.")
        keys = replace(self, cluster=None).columns()
        names: dict[str, Any] = {role: table.resolve(key) for role, key in keys.items()}
        clusters = cluster_columns(table, self.cluster)
        roles = replace(self, **names, cluster=clusters if len(clusters) == 2 else next(iter(clusters), None))
        if roles.time in (roles.unit, roles.cohort, roles.treatment) or roles.unit == roles.treatment:
            raise InputError(f"One column cannot play two of these roles: {names}.")
        return roles


def cluster_columns(table: Table, cluster: Cluster) -> list[Column]:
    """The names of the cluster columns: none, one or two."""
    if cluster is None:
        return []
    if not isinstance(cluster, list | tuple) or (isinstance(cluster, tuple) and cluster in table):
        return [table.resolve(cluster)]
    names = [table.resolve(key) for key in cluster]
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise InputError(f"cluster must be one column, or a list of two different ones; got {cluster!r}.")
    return names


def picked_columns(selector: Selector, frame: pd.DataFrame) -> list[Column]:
    """The columns that a selector picks. It may return names, positions or a boolean mask."""
    picked = list(selector(frame))
    by_position = all(isinstance(item, int | np.integer | np.bool_) for item in picked)
    return list(frame.columns[picked]) if picked and by_position and not frame.columns.isin(picked).any() else picked


def as_list(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return list(columns) if pd.api.types.is_list_like(columns) else [columns]
