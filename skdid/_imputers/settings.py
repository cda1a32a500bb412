"""Handing the roles and the model's parameters down to an imputer."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import make_column_selector
from sklearn.model_selection import BaseCrossValidator

from skdid._imputers.linear.fixed_effects import FixedEffectImputer
from skdid._panel.roles import as_list
from skdid.base._imputer import BaseImputer
from skdid.exceptions import InputError

_DEFAULTS = FixedEffectImputer().get_params() | {"cluster": None}
"""The parameters that are handed down."""


def with_settings(imputer: BaseImputer, given: Mapping[str, object], owner: str) -> BaseImputer:
    """Give ``imputer``, in place, those of its ``owner``'s parameters that are set."""
    name, of_imputer, handed = type(imputer).__name__, imputer.get_params(deep=False), {}
    for parameter, default in _DEFAULTS.items():
        value = given.get(parameter, default)
        # The owner uses the cluster itself, so an imputer need not accept it.
        if is_same(value, default) or (parameter == "cluster" and parameter not in of_imputer):
            continue
        if parameter not in of_imputer:
            raise InputError(f"{name} does not take {parameter}. Leave it unset, or use an imputer that does.")
        if not is_same(of_imputer[parameter], default) and not is_same(of_imputer[parameter], value):
            raise InputError(
                f"{parameter} is {value!r} in {owner} but {of_imputer[parameter]!r} in its {name}. Set it in one."
            )
        handed[parameter] = clone(value, safe=False)
    return imputer.set_params(**handed)


def is_same(first: object, second: object) -> bool:
    """Whether two values of a parameter are equal, be they numbers, arrays, mappings, selectors or splitters."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(is_same(first[key], second[key]) for key in first)
    if pd.api.types.is_list_like(first) and pd.api.types.is_list_like(second):
        mine, theirs = as_list(first), as_list(second)
        return len(mine) == len(theirs) and all(map(is_same, mine, theirs))
    if type(first) is type(second) and isinstance(first, make_column_selector | BaseCrossValidator):
        return is_same(vars(first), vars(second))
    return first is second or (first == second) is True or (first == second) is np.True_
