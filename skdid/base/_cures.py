"""What to pass so that Y(0) takes in a column that the control rows show it to leave out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from skdid._panel.factor import Factor
from skdid._panel.reader import ColumnReader
from skdid._panel.roles import as_list
from skdid._types import Column
from skdid.base._rule import Moderator

SIZE = "unit_size"
"""The name that advice gives to a column of the units' sizes."""


@dataclass
class Cure:
    """Changes to a model's parameters, which keep what the user has set."""

    unit: Column
    time: Column
    accepted: Collection[str]
    given: Mapping[str, Any] | None
    """The model's parameters, if they are known."""
    covariates_by_period: bool
    changes: dict[str, Any] = field(default_factory=dict)

    def add(self, moderator: Moderator, in_level: bool, columns: ColumnReader) -> None:
        names, values = moderator.names, moderator.values
        if moderator.proxy == "size":
            self._add_trends(SIZE)
        elif moderator.proxy == "learned":
            for name in names:
                self._add_trends(name)
        elif moderator.proxy == "dose" and in_level:
            self._add_effect((self.unit,))
        elif moderator.proxy == "dose":
            self._add_slope(self.unit, self.time)
        elif not isinstance(values, Factor):
            (self._add_covariate if in_level else self._add_trends)(names[0])
        elif not (in_level or self.covariates_by_period) or len(names) > 1:
            self._add_effect((*names, self.time))
        elif len(values.labels) > 2 and columns.table.column(names[0]).dtype.kind in "iufmM":
            # As a covariate, a column of codes would get one slope.
            self._add_effect(names if in_level else (*names, self.time))
        else:
            self._add_covariate(names[0])

    def _now(self, parameter: str) -> Any:
        return self.changes.get(parameter, (self.given or {}).get(parameter))

    def _add_trends(self, name: Column) -> None:
        if self.covariates_by_period:
            self._add_covariate(name)
        else:
            self._add_slope(self.time, name)

    def _add_covariate(self, name: Column) -> None:
        self.changes["covariates"] = _with(self._now("covariates"), name)

    def _add_slope(self, factor: Column, name: Column) -> None:
        slopes = dict(self._now("slopes") or {})
        self.changes["slopes"] = slopes | {factor: _with(slopes.get(factor), name)}

    def _add_effect(self, names: tuple[Column, ...]) -> None:
        """It takes the place of the effects and covariates that it spans."""
        effects = [self.unit, self.time] if self._now("fixed_effects") is None else as_list(self._now("fixed_effects"))
        kept = [effect for effect in effects if not set(as_list(effect)) <= set(names)]
        self.changes["fixed_effects"] = [*kept, names if len(names) > 1 else names[0]]
        covariates = [] if callable(self._now("covariates")) else as_list(self._now("covariates"))
        if any(name in names for name in covariates):
            self.changes["covariates"] = [name for name in covariates if name not in names]

    def __str__(self) -> str:
        call = ", ".join(f"{parameter}={value!r}" for parameter, value in sorted(self.changes.items()))
        # A model that gives its covariates a slope for every period has no parameter for other slopes.
        accepted = set(self.accepted) - ({"slopes"} if self.covariates_by_period else set())
        if lacking := [parameter for parameter in self.changes if parameter not in accepted]:
            return f"This model takes no {lacking[0]}, so use DiDRegressor with its default imputer. Pass {call}."
        return f"Pass {call}{', and keep any other terms of your model' * (self.given is None)}."


def _with(columns: Any, name: Column) -> list[Any]:
    """A selector stays in the list as a reminder of the columns that it picks."""
    return list(dict.fromkeys([*([_Picked()] if callable(columns) else as_list(columns)), name]))


class _Picked:
    def __repr__(self) -> str:
        return "*your_selector(df)"
