"""FLEX: Deb, Norton, Wooldridge and Zabel (2024), equation 4.1, and Wooldridge's (2023) nonlinear version."""

from functools import partial

import pandas as pd

from skdid._effects.effects import Effects
from skdid._effects.records import WaldTest
from skdid._linear.glm import LOGIT, POISSON
from skdid._messages import check_choice, counted, warn
from skdid._panel.panel import Panel
from skdid._types import Column, Columns, FixedEffects
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._flex_coefficients import FlexCoefficients
from skdid.estimators._flex_design import Covariates, read_flex_design
from skdid.estimators._flex_fit import Averaging, FlexFit
from skdid.exceptions import FewClustersWarning, InputError

_FAMILIES = {"gaussian": None, "poisson": POISSON, "logit": LOGIT}
_CLUSTERS_PER_TREND = 10


class FLEX(BaseDiD):
    r"""One regression with an effect for each treated cell, which may vary with covariates.

    .. math:: y = \sum_{gt} 1_{gt} [\tau_{gt} + (x - \bar x_{gt})' \kappa_{gt}]
              + \beta_g + \eta_t + x' (\gamma_g + \pi_t + \zeta) + \varepsilon

    A row's effect is :math:`\tau_{gt} + (x - \bar x_{gt})' \kappa_{gt}`, and any aggregator can average those. With
    cohort cells this is Wooldridge's extended two-way fixed effects.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates : list of columns or callable, optional
        Categorical columns become indicators.
    cells : {"cohort", "unit"}, default="cohort"
        The level :math:`g` of the cells, of the covariate slopes and, by default, of the fixed effects. The paper's
        groups are ``"unit"``.
    fixed_effects : list, optional
        Replaces the fixed effects for that level and time. ``[unit, time]`` with cohort cells is Stata's ``jwdid``, and
        is what a panel needs if units enter or leave.
    interact : bool or list of covariates, default=True
        ``False`` makes the covariates additive. A list limits those that interact with the cells; all of them keep
        their slopes by level and period, as in the paper's Table 8.
    additive : list of columns or callable, optional
        Further covariates, which interact with nothing.
    leads : bool, default=False
        Add cells before adoption, against the last period before any anticipation: "lags and leads".
    anticipation : int, default=0
        This many observed periods before adoption get cells of their own, and show as leads.
    trends : bool, default=False
        Add a linear trend for each level (section 4.3). See :meth:`trend_test`.
    family : {"gaussian", "poisson", "logit"}, default="gaussian"
        With the last two, the equation is that of the mean's logarithm or log odds, fitted by quasi-likelihood.
    effect_scale : {"response", "link"}, default="response"
        Whether those families' effects are differences in the mean, or in its logarithm or log odds.
    variance : {"unconditional", "conditional"}, default="unconditional"
        The first is that of Stata's ``flexdid``, and allows for the sampling of the rows that are averaged. The
        second holds them fixed, as the paper, etwfe and jwdid do. It is too small where cells hold few clusters.
    weighting : {"rows", "groups"}, default="rows"
        How effects are averaged. With ``"groups"``, each level counts the same in all its periods, in proportion to
        its rows in the whole sample: ``flexdid``'s ``aggregationweight(grouplevel)``.
    subpopulation : column, optional
        A 0/1 column. All rows are fitted, but only these rows' effects are averaged: ``flexdid``'s ``for()``.

    Examples
    --------
    >>> from skdid.datasets import make_cross_sections
    >>> from skdid.estimators import FLEX
    >>> df = make_cross_sections(effect=2.0, random_state=0)
    >>> model = FLEX(unit="unit", time="time", cohort="cohort", covariates=["x1", "x2"]).fit(df, df["y"])
    >>> round(model.att_), model.covariate_effects_.to_frame().index.tolist()
    (2, ['x1', 'x2'])
    """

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
        cells: str = "cohort",
        fixed_effects: FixedEffects = None,
        interact: bool | Columns = True,
        additive: Columns = None,
        leads: bool = False,
        anticipation: int = 0,
        trends: bool = False,
        family: str = "gaussian",
        effect_scale: str = "response",
        variance: str = "unconditional",
        weighting: str = "rows",
        subpopulation: Column = None,
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.cluster = cluster
        self.covariates = covariates
        self.cells = cells
        self.fixed_effects = fixed_effects
        self.interact = interact
        self.additive = additive
        self.leads = leads
        self.anticipation = anticipation
        self.trends = trends
        self.family = family
        self.effect_scale = effect_scale
        self.variance = variance
        self.weighting = weighting
        self.subpopulation = subpopulation

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("cells", self.cells, ("cohort", "unit"))
        check_choice("family", self.family, _FAMILIES)
        check_choice("effect_scale", self.effect_scale, ("response", "link"))
        check_choice("variance", self.variance, ("unconditional", "conditional"))
        check_choice("weighting", self.weighting, ("rows", "groups"))
        if self.leads and self.trends:
            raise InputError("leads=True leaves one control period per level, too few for trends=True. Choose one.")
        if self.effect_scale == "link" and self.family == "gaussian":
            raise InputError("effect_scale='link' needs family='poisson' or 'logit'. A linear model has one scale.")
        covariates = Covariates.sort(panel, self.covariates, self.interact, self.additive)
        level = "did_cohort" if self.cells == "cohort" else panel.roles.unit
        averaging = Averaging(
            on_link=self.effect_scale == "link",
            by_group=self.weighting == "groups",
            subpopulation=self.subpopulation,
            is_conditional=self.variance == "conditional",
        )
        return FlexFit(
            type(self).__name__,
            panel,
            partial(read_flex_design, panel, level, self.fixed_effects, self.trends, covariates),
            self.leads,
            _FAMILIES[self.family],
            averaging,
        )

    @property
    def _coefficients(self) -> FlexCoefficients:
        fit = self.__skdid_fitted__()
        assert isinstance(fit, FlexFit)
        return FlexCoefficients(fit)

    @property
    def coef_table_(self) -> Effects:
        r"""The regression's coefficients with their clustered standard errors, named as in ``cohort[4]:time[5]:x``.

        A cell's own coefficient :math:`\tau_{gt}` is taken at the cell's mean covariates, and all others at zero.
        The baselines are the first period and a never-treated level. Effects given in ``fixed_effects`` are absorbed,
        and coefficients that the rows do not identify are left out.
        """
        return self._coefficients.table()

    @property
    def cell_slopes_(self) -> Effects:
        r"""Each cell's :math:`\kappa_{gt}`, where it is identified, indexed by covariate, level and period."""
        return self._coefficients.cell_slopes()

    @property
    def covariate_effects_(self) -> Effects:
        r"""How the effect changes with each interacted covariate: the mean of :math:`\kappa_{gt}` over treated rows.

        Each term leaves out the cells in which its slope is not identified.
        """
        return self._coefficients.covariate_effects()

    @property
    def trends_(self) -> Effects:
        """With ``trends=True``, each cohort's linear trend before adoption, less that of the never treated.

        With unit cells, a cohort's trend is the mean of its units'.
        """
        return self._coefficients.trends()

    def trend_test(self) -> WaldTest:
        """Test that all of ``trends_`` are zero (section 4.3), as parallel trends imply."""
        trends = self.trends_
        counts = trends.to_frame()["n_treated_clusters"]
        if counts.min() < _CLUSTERS_PER_TREND:
            warn(
                f"Only {counted(counts.min(), 'cluster')} behind the trend of cohort {counts.idxmin()}. With fewer "
                f"than {_CLUSTERS_PER_TREND} in a cohort, this test rejects too often.",
                FewClustersWarning,
            )
        return trends.wald_test()

    @property
    def parameter_counts_(self) -> pd.Series:
        """The columns of the regression by kind, as in the paper's Tables 7 and 8, and their rank."""
        return self._coefficients.counts()
