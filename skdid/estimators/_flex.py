"""FLEX: Deb, Norton, Wooldridge and Zabel (2024), equation 4.1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skdid._effects.effects import Effects
from skdid._effects.records import Estimates
from skdid._engine.basis import Design, spans
from skdid._engine.levels import DesignFactor
from skdid._engine.second_stage import SecondStage
from skdid._imputers.specification import numeric_columns, read_design
from skdid._messages import Unavailable, check_choice, listing, warn
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._types import Column, Columns, FixedEffects, Floats
from skdid.base._status import HELD_OUT, TREATED
from skdid.estimators._base import BaseDiD, EstimatorFit
from skdid.estimators._saturated import SaturatedFit
from skdid.exceptions import InferenceWarning, InputError


class FLEX(BaseDiD):
    r"""One regression with an effect for each treated cell, which may vary with covariates.

    .. math:: y = \sum_{gt} 1_{gt} [\tau_{gt} + (x - \bar x_{gt})' \kappa_{gt}]
              + \beta_g + \eta_t + x' (\gamma_g + \pi_t + \zeta) + \varepsilon

    Cells are averaged by their size, and standard errors are the regression's clustered ones. With cohort cells
    this is Wooldridge's extended two-way fixed effects.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, cluster
        The column roles, as in :class:`~skdid.DiDRegressor`.
    covariates : list of columns or callable, optional
        Categorical columns become indicators.
    cells : {"cohort", "unit"}, default="cohort"
        The level :math:`g` of the cells, of the covariate slopes and, by default, of the fixed effects. The paper's
        groups are ``"unit"``; clustered by unit, their standard errors are too small.
    fixed_effects : list, optional
        Replaces the effects for that level and time. ``[unit, time]`` with cohort cells is Stata's ``jwdid``.
    interact : bool or list of covariates, default=True
        ``False`` makes the covariates additive. A list limits those that interact with the cells; all of them keep
        their slopes by level and period, as in the paper's Table 8.
    leads : bool, default=False
        Add cells before adoption, against the period just before it: "lags and leads".
    trends : bool, default=False
        Add a linear trend for each level (section 4.3).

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
        leads: bool = False,
        trends: bool = False,
        cluster: Column = None,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights, cluster)
        self.covariates = covariates
        self.cells = cells
        self.fixed_effects = fixed_effects
        self.interact = interact
        self.leads = leads
        self.trends = trends

    def __skdid_learn__(self, panel: Panel) -> EstimatorFit:
        check_choice("cells", self.cells, ("cohort", "unit"))
        if self.leads and self.trends:
            raise InputError("leads=True leaves one control period per level, too few for trends=True. Choose one.")
        return _FlexFit(self, panel)

    def _flex_fit(self) -> "_FlexFit":
        fit = self.__skdid_fit__()
        assert isinstance(fit, _FlexFit)
        return fit

    @property
    def covariate_effects_(self) -> Effects:
        r"""How the effect changes with each interacted covariate: the mean of :math:`\kappa_{gt}` over treated rows.

        Each term leaves out the cells in which its slope is not identified.
        """
        return self._flex_fit().covariate_effects()

    @property
    def parameter_counts_(self) -> pd.Series:
        """The columns of the regression by kind, as in the paper's Tables 7 and 8, and their rank."""
        return self._flex_fit().parameter_counts()


def _with_slopes(
    design: Design, by_level: Sequence[DesignFactor], covariates: tuple[Floats, ...], same_effects: bool
) -> Design:
    if same_effects:
        return Design([replace(factor, slopes=factor.slopes + covariates) for factor in design.factors])
    sloped = [replace(factor, slopes=covariates, intercept=spans(design.factors, factor)) for factor in by_level]
    return Design([*design.factors, *sloped])


class _FlexFit(SaturatedFit):
    def __init__(self, model: FLEX, panel: Panel) -> None:
        super().__init__(type(model).__name__, panel)
        names, roles = panel.select(model.covariates), panel.roles
        if isinstance(model.interact, bool | np.bool_):
            chosen = names if model.interact else []
        else:
            chosen = panel.select(model.interact)
        if unknown := [name for name in chosen if name not in names]:
            raise InputError(f"interact names {listing(unknown)}, which is not among the covariates.")
        level = "did_cohort" if model.cells == "cohort" else roles.unit
        effects = [level, roles.time] if model.fixed_effects is None else model.fixed_effects
        design, missing = read_design(panel, None, effects, {level: (roles.time,)} if model.trends else None)
        columns = {}
        for name, group in numeric_columns(panel, names).items():
            for label, values in group.items():
                absent = np.isnan(values)
                missing, columns[name, label] = missing | absent, np.where(absent, 0.0, values)
        by_level, covariates = read_design(panel, None, [level, roles.time])[0].factors, tuple(columns.values())
        self._interacted = {label: values for (name, label), values in columns.items() if name in chosen}
        self._has_slopes, self._has_trends = model.interact is not False, model.trends
        self._n_effects, self._n_covariates = max(1, len(as_list(effects))), len(columns)
        self._n_levels = [np.count_nonzero(np.bincount(own.codes, ~missing & panel.present)) for own in by_level]
        if self._has_slopes and covariates:
            design = _with_slopes(design, by_level, covariates, as_list(effects) == [level, roles.time])
        else:
            design = Design(design.factors, covariates)
        if model.cells == "unit" and len(self.all_clusters.labels) <= len(panel.unit.labels):
            self.notes = (
                "With cells='unit' the regression fits every treated unit's mean residual away, so errors clustered "
                "by unit are too small. Use cells='cohort', or ClusterRobust(estimator, method='jackknife').",
            )
            warn(self.notes[0], InferenceWarning)
        by_unit = model.cells == "unit"
        keys = panel.unit.codes * panel.period.size + panel.period.codes if by_unit else panel.grid.codes
        self._regress(panel, design, missing, keys, model.leads, tuple(self._interacted.values()))

    def covariate_effects(self) -> Effects:
        regression, rows = self.regression, self.rows
        treated = np.flatnonzero(rows.kind == TREATED)
        cells = regression.design.factors[-1].codes[treated]
        _, first, inverse, sizes = np.unique(cells, return_index=True, return_inverse=True, return_counts=True)
        mass = np.bincount(inverse, None if rows.weights is None else rows.weights[treated]).astype(float)
        base = regression.expand_both(regression.design.take(treated[first]))
        found = {}
        for label, values in self._interacted.items():
            step, moved = np.ptp(values) or 1.0, regression.design.take(treated[first])
            for factor, source in zip(moved.factors, regression.design.factors, strict=True):
                for column, original in zip(factor.slopes, source.slopes, strict=True):
                    column += step * (original is values)
            both = regression.expand_both(moved)
            if (known := (both[0].flaws == 0) & (both[1].flaws == 0)).any():
                stage = SecondStage.means(np.where(known, 0, 1), 1, mass)
                slope = stage.estimate(regression.difference(both) - regression.difference(base)) / step
                scores = regression.influence.of_difference(stage, *both) - regression.influence.of_difference(
                    stage, *base
                )
                behind = self.all_clusters.seen(treated[known[inverse]]).sum()
                found[label] = slope[0], stage.gram.unweight(scores)[:, 0] / step, sizes[known].sum(), behind
        if not found:
            raise Unavailable("No interacted covariate has an identified slope in any treated cell.")
        slopes, scores, n_obs, behind = map(np.array, zip(*found.values(), strict=True))
        estimates = Estimates(pd.Series(slopes, index=pd.Index(list(found), name="covariate")), n_obs, "regression")
        correction = regression.small_sample_factor(self.clusters.count)
        return Effects(estimates, self.clusters.from_scores(scores.T, behind, "regression", correction))

    def parameter_counts(self) -> pd.Series:
        design, levels = self.regression.design, self.regression.fit.basis.levels
        lags, leads = (len(np.unique(design.factors[-1].codes[self.rows.kind == kind])) for kind in (TREATED, HELD_OUT))
        effects = sum(np.count_nonzero(level.mass) - 1 for level in levels[: self._n_effects])
        sloped = sum(self._n_levels) - 2 if self._has_slopes else 0
        counts = {
            "covariates": self._n_covariates,
            "lags": lags,
            "leads": leads,
            "fixed_effects": effects,
            "covariates_x_lags": len(self._interacted) * lags,
            "covariates_x_leads": len(self._interacted) * leads,
            "covariates_x_fixed_effects": self._n_covariates * sloped,
            "trends": (self._n_levels[0] - 1) * self._has_trends,
        }
        return pd.Series(
            {**counts, "total": sum(counts.values()) + 1, "rank": self.regression.fit.rank}, name="parameters"
        )
