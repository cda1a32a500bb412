"""``FixedEffectImputer``, and the base class that it shares with the Poisson and logit imputers."""

from functools import partial

import numpy as np
import pandas as pd

from skdid._imputers.linear.index_model import DesignBuilder, DesignRows, IndexModel
from skdid._imputers.linear.specification import Key, Specification
from skdid._linear.basis import Coefficients
from skdid._panel.panel import Panel
from skdid._two_stage import FirstStage, first_stage
from skdid._types import Column, Columns, FixedEffects, Slopes
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer, no_control_rows
from skdid.base._model import ImputedPanel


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
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.anticipation = anticipation
        self.carryover = carryover
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.slopes = slopes
        self.frozen_covariates = frozen_covariates
        self.controls = controls

    def _solve(self, panel: Panel, builder: DesignBuilder, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        raise NotImplementedError

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        builder, rows = builder_for(self, panel).learn(panel)
        if not (rows.control & panel.present).any():
            raise no_control_rows()
        return ImputedPanel(*self._solve(panel, builder, rows))

    @property
    def coef_(self) -> pd.Series:
        """Covariate coefficients, NaN where the control rows do not identify one.

        A categorical covariate has one per level after its first, named ``column[level]``. One that also has
        slopes by a factor is in ``slopes_`` instead.
        """
        return index_model(self).covariate_coefficients()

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
        specification, tables = model.builder.specification, {}
        raw = model.basis.raw(model.coefficients)
        for key, values, level in zip(specification.keys, raw, model.basis.levels, strict=True):
            values = np.where(level.weight_sum > 0, values, np.nan)[:, :-1].T
            levels, first_slope = panel.relabel(specification.levels[key], key), int(level.has_intercept)
            slopes = pd.DataFrame(values[:, first_slope:], levels, list(specification.slopes.get(key, ())))
            tables[_shown(key, panel)] = pd.DataFrame(values[:, :first_slope], levels), slopes
        return tables


def _shown(key: Key, panel: Panel) -> Column:
    names = tuple(panel.roles.cohort or name if name == "did_cohort" else name for name in key)
    return names[0] if len(names) == 1 else names or "constant"


def builder_for(imputer: IndexImputer, panel: Panel) -> DesignBuilder:
    frozen = panel.select(imputer.frozen_covariates)
    specification = Specification.parse(panel, imputer.covariates, imputer.fixed_effects, imputer.slopes, frozen)
    return DesignBuilder(specification, frozen, imputer.controls)


def index_model(imputer: IndexImputer) -> IndexModel:
    model = imputer.__skdid_fitted__().predictor.model
    assert isinstance(model, IndexModel)
    return model


class FixedEffectImputer(IndexImputer):
    r"""Impute the untreated outcome from a linear model fitted on control rows.

    The default model is :math:`Y_{it}(0) = \alpha_i + \gamma_t + x_{it}'\beta + \varepsilon_{it}`, the first stage of
    Gardner (2021). Y(0) is NaN wherever the control rows do not identify it.

    ``transform`` appends ``did_y0``, ``did_treated``, ``did_control``, ``did_cohort``, ``did_period``,
    ``did_event_time``, ``did_weight`` (NaN on rows with a missing role or covariate) and ``did_unit``.

    Parameters
    ----------
    unit, time : column
        The level at which treatment starts, and the period. A unit may have many rows in a period.
    cohort, treatment : column
        Exactly one: the first treated period, or a 0/1 indicator, which may switch off again.
    never_treated : scalar or list, optional
        The ``cohort`` value that means never, where it cannot be told.
    weights : column, optional
        Weights for both stages.
    covariates : list of columns or callable, optional
        Categorical and text columns become indicators.
    fixed_effects : list, default=[unit, time]
        A tuple is an interaction, and ``[]`` a constant alone. The cohort column, or ``"did_cohort"``, gives cohort
        effects, with the never treated as one level.
    slopes : dict, optional
        Covariates whose slopes vary by a factor: ``{unit: [time]}`` gives unit trends. The factor's own effects are
        not implied.
    frozen_covariates : list of columns, optional
        Covariates that treatment may affect. A treated or anticipating row takes its unit's last value before that.
    anticipation : int, default=0
        This many observed periods before adoption leave the first stage, and show as out-of-sample leads.
    carryover : int, default=0
        This many observed periods after each treated spell leave the first stage. They never count in the ATT, and
        :class:`ExitAggregator` shows them out-of-sample. It needs ``treatment``.
    controls : {"not_yet_treated", "never_treated"}, default="not_yet_treated"
        ``"never_treated"`` fits on never-treated units and each other unit's last period before any anticipation.

    Examples
    --------
    >>> from skdid import FixedEffectImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(noise=0.0, random_state=0)
    >>> imputer = FixedEffectImputer(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> bool(abs(df["y"] - imputer.predict(df) - df["true_effect"]).max() < 1e-10)
    True
    """

    def _solve(self, panel: Panel, builder: DesignBuilder, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        weights = panel.weights_on(rows.control & panel.present)
        coefficients, first = first_stage(rows.design, panel.y, weights, is_unweighted=panel.weights is None)
        return IndexModel(builder, first.fit.basis, coefficients), linear_imputation(panel, rows, first, coefficients)


def linear_imputation(panel: Panel, rows: DesignRows, first: FirstStage, coefficients: Coefficients) -> Imputation:
    y0, reason_codes = partial(first.rows.predict, coefficients), rows.with_stranded(first.rows.reason_codes)
    return Imputation(panel, y0, rows.control, rows.incomplete, reason_codes, linearisation=first)
