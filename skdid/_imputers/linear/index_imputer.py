"""What the imputers with a linear index share: their parameters, and the coefficients that they show."""

import numpy as np
import pandas as pd

from skdid._imputers.linear.index_model import DesignRows, IndexModel, Recipe
from skdid._imputers.linear.specification import Key, Specification
from skdid._panel.panel import Panel
from skdid._types import Column, Columns, FixedEffects, Slopes
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer, no_control_rows
from skdid.base._imputer_fit import ImputedPanel


class IndexImputer(BaseImputer):
    """Y(0) as a function of a linear index."""

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
        frozen_covariates: Columns = None,
        anticipation: int = 0,
        carryover: int = 0,
        controls: str = "not_yet_treated",
    ) -> None:
        super().__init__(
            unit=unit,
            time=time,
            cohort=cohort,
            treatment=treatment,
            never_treated=never_treated,
            weights=weights,
            anticipation=anticipation,
            carryover=carryover,
        )
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.slopes = slopes
        self.frozen_covariates = frozen_covariates
        self.controls = controls

    def _solve(self, panel: Panel, recipe: Recipe, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        raise NotImplementedError

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        recipe, rows = recipe_for(self, panel).learn(panel)
        if not (rows.control & panel.present).any():
            raise no_control_rows()
        return ImputedPanel(*self._solve(panel, recipe, rows))

    @property
    def coef_(self) -> pd.Series:
        """Covariate coefficients, NaN where the control rows do not identify one.

        A categorical covariate has one per level after its first, named ``column[level]``. One that also has
        slopes by a factor is in ``slopes_`` instead.
        """
        model = index_model(self)
        specification, basis = model.recipe.specification, model.basis
        coefficients = dict(zip(specification.covariates, basis.covariates.slopes(model.coefficients), strict=True))
        for name in specification.categorical:
            gaps = basis.level_gaps(model.coefficients, specification.keys.index((name,)))
            levels = specification.levels[name,]
            coefficients |= {f"{name}[{label}]": gap for label, gap in zip(levels[1:], gaps[1:], strict=False)}
        return pd.Series(coefficients, dtype=float, name="coef")

    @property
    def fixed_effects_(self) -> dict[Column, pd.Series]:
        """The effects by level, keyed by column (a tuple for an interaction); NaN for levels without control rows.

        They sum, with the covariates' part, to the index of Y(0). Only such sums are identified: each factor's
        own level is arbitrary.
        """
        return {name: table.iloc[:, 0].rename(None) for name, (table, _) in self._by_level().items() if table.shape[1]}

    @property
    def slopes_(self) -> dict[Column, pd.DataFrame]:
        """The slopes by level, one column per covariate, under the same arbitrary normalisation."""
        return {name: table for name, (_, table) in self._by_level().items() if table.shape[1]}

    def _by_level(self) -> dict[Column, tuple[pd.DataFrame, pd.DataFrame]]:
        """Each factor's intercepts, if it has any, and its slopes."""
        panel, model = self.__skdid_fitted__().with_rows("fixed_effects_ or slopes_").panel, index_model(self)
        specification, tables = model.recipe.specification, {}
        raw = model.basis.raw(model.coefficients)
        for key, values, level in zip(specification.keys, raw, model.basis.levels, strict=True):
            values = np.where(level.mass > 0, values, np.nan)[:, :-1].T
            levels, first_slope = panel.relabel(specification.levels[key], key), int(level.has_intercept)
            slopes = pd.DataFrame(values[:, first_slope:], levels, list(specification.slopes.get(key, ())))
            tables[_shown(key, panel)] = pd.DataFrame(values[:, :first_slope], levels), slopes
        return tables


def _shown(key: Key, panel: Panel) -> Column:
    names = tuple(panel.roles.cohort or name if name == "did_cohort" else name for name in key)
    return names[0] if len(names) == 1 else names or "constant"


def recipe_for(imputer: IndexImputer, panel: Panel) -> Recipe:
    frozen = panel.select(imputer.frozen_covariates)
    specification = Specification.parse(panel, imputer.covariates, imputer.fixed_effects, imputer.slopes, frozen)
    return Recipe(specification, frozen, imputer.controls)


def index_model(imputer: IndexImputer) -> IndexModel:
    """The model that a fitted imputer has learned."""
    model = imputer.__skdid_fitted__().predictor.model
    assert isinstance(model, IndexModel)
    return model
