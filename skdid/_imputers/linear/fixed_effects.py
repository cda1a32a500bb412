"""Y(0) from fixed effects, slopes and covariates."""

from functools import partial

from skdid._imputers.linear.index_imputer import IndexImputer
from skdid._imputers.linear.index_model import DesignRows, IndexModel, Recipe
from skdid._linear.basis import Coefficients
from skdid._panel.panel import Panel
from skdid._two_stage import FirstStage, first_stage
from skdid.base._imputation import Imputation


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

    def _solve(self, panel: Panel, recipe: Recipe, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        weights = panel.weights_on(rows.control & panel.present)
        coefficients, first = first_stage(rows.design, panel.y, weights, is_unweighted=panel.weights is None)
        return IndexModel(recipe, first.fit.basis, coefficients), linear_imputation(panel, rows, first, coefficients)


def linear_imputation(panel: Panel, rows: DesignRows, first: FirstStage, coefficients: Coefficients) -> Imputation:
    y0, flaws = partial(first.rows.predict, coefficients), rows.with_stranded(first.rows.flaws)
    return Imputation(panel, y0, rows.control, rows.incomplete, flaws, linearisation=first)
