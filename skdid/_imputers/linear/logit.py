"""Y(0) from a logit model, for outcomes between zero and one."""

from skdid._imputers.linear.fixed_effects import IndexImputer
from skdid._imputers.linear.glm_model import fit_index
from skdid._imputers.linear.index_model import DesignBuilder, DesignRows, IndexModel
from skdid._linear.glm import LOGIT
from skdid._panel.panel import Panel
from skdid.base._imputation import Imputation


class LogitImputer(IndexImputer):
    r"""Impute a 0/1 outcome or a share under parallel trends in the log odds.

    The default model is :math:`E[Y_{it}(0)] = \Lambda(\alpha_i + \gamma_t + x_{it}'\beta)`, with :math:`\Lambda` the
    logistic function, fitted on control rows by quasi-likelihood (Wooldridge 2023). Effects are differences in
    probability. For successes out of trials, pass their ratio as ``y`` and the trials as ``weights``.

    Where control outcomes are all 0 or all 1, or a covariate predicts them perfectly, Y(0) is 0 or 1. A unit's effect
    needs many outcomes behind it, so with one 0/1 row for each person and period, use
    ``fixed_effects=["did_cohort", time]``.

    The parameters are those of :class:`FixedEffectImputer`; ``coef_`` and ``fixed_effects_`` are in log odds.

    Examples
    --------
    >>> from scipy.special import expit
    >>> from skdid import DiDRegressor, LogitImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(noise=0.0, effect=0.0, random_state=0)
    >>> rate = 0.01 * df["treated"] + expit(df["y"] / 2 - 3)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort", imputer=LogitImputer()).fit(df, rate)
    >>> round(model.att_, 6)
    0.01
    """

    def _solve(self, panel: Panel, builder: DesignBuilder, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        return fit_index(LOGIT, panel, builder, rows)
