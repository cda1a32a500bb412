"""FLEX: Deb, Norton, Wooldridge and Zabel (2024), equation 4.1."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdid._effects.effects import Effects
from skdid._effects.parts import Estimates
from skdid._engine.basis import Design, spans
from skdid._engine.second_stage import SecondStage
from skdid._messages import Unavailable, check_choice, listing, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._steps.rows import HELD_OUT, TREATED
from skdid._steps.sample import Sample
from skdid._steps.specification import numeric_columns, read_design
from skdid._types import Column, Columns
from skdid.estimators._saturated import Saturated
from skdid.exceptions import InferenceWarning, InputError


class FLEX(Saturated):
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
        never_treated: Any = None,
        weights: Column = None,
        covariates: Columns = None,
        cells: str = "cohort",
        fixed_effects: Any = None,
        interact: Any = True,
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

    def _fit(self, panel: Panel, clusters: Factor) -> Sample:
        check_choice("cells", self.cells, ("cohort", "unit"))
        if self.leads and self.trends:
            raise InputError("leads=True leaves one control period per level, too few for trends=True. Choose one.")
        names, roles = panel.select(self.covariates), panel.roles
        chosen = (
            names * bool(self.interact) if isinstance(self.interact, bool | np.bool_) else panel.select(self.interact)
        )
        if unknown := [name for name in chosen if name not in names]:
            raise InputError(f"interact names {listing(unknown)}, which is not among the covariates.")
        level = "did_cohort" if self.cells == "cohort" else roles.unit
        effects = [level, roles.time] if self.fixed_effects is None else self.fixed_effects
        design, missing = read_design(panel, None, effects, {level: [roles.time]} if self.trends else None)
        self._n_effects, columns = max(1, len(as_list(effects))), {}
        for name, group in numeric_columns(panel, names).items():
            for label, values in group.items():
                absent = np.isnan(values)
                missing, columns[name, label] = missing | absent, np.where(absent, 0.0, values)
        self._interacted = {label: values for (name, label), values in columns.items() if name in chosen}
        by_level = read_design(panel, None, [level, roles.time])[0].blocks
        self._n_covariates, self._n_levels = (
            len(columns),
            [np.count_nonzero(np.bincount(b.codes, ~missing & panel.present)) for b in by_level],
        )
        covariates = tuple(columns.values())
        if self.interact is False or not covariates:
            design = Design(design.blocks, covariates)
        else:
            design = self._with_slopes(design, by_level, covariates, as_list(effects) == [level, roles.time])
        if self.cells == "unit" and len(clusters.labels) <= len(panel.unit.labels):
            self._notes = (
                "With cells='unit' the regression fits every treated unit's mean residual away, so errors clustered "
                "by unit are too small. Use cells='cohort', or ClusterRobust(estimator, method='jackknife').",
            )
            warn(self._notes[0], InferenceWarning)
        keys = panel.grid.codes if self.cells == "cohort" else panel.unit.codes * panel.period.size + panel.period.codes
        return self._regress(panel, clusters, design, missing, keys, self.leads, tuple(self._interacted.values()))

    @staticmethod
    def _with_slopes(design: Design, by_level: Any, covariates: tuple[Any, ...], same_effects: bool) -> Design:
        if same_effects:
            return Design([replace(block, slopes=block.slopes + covariates) for block in design.blocks])
        blocks = [replace(b, slopes=covariates, intercept=spans(design.blocks, b)) for b in by_level]
        return Design([*design.blocks, *blocks])

    @property
    def covariate_effects_(self) -> Effects:
        r"""How the effect changes with each interacted covariate: the mean of :math:`\kappa_{gt}` over treated rows.

        Each term leaves out the cells in which its slope is not identified.
        """
        check_is_fitted(self, "att_")
        regression, rows = self._regression, self._rows
        treated = np.flatnonzero(rows.kind == TREATED)
        cells = regression.design.blocks[-1].codes[treated]
        _, first, inverse, sizes = np.unique(cells, return_index=True, return_inverse=True, return_counts=True)
        mass = np.bincount(inverse, None if rows.weights is None else rows.weights[treated]).astype(float)
        base = regression.expand_both(regression.design.take(treated[first]))
        found = {}
        for label, values in self._interacted.items():
            step, moved = np.ptp(values) or 1.0, regression.design.take(treated[first])
            for block, source in zip(moved.blocks, regression.design.blocks, strict=True):
                for column, original in zip(block.slopes, source.slopes, strict=True):
                    column += step * (original is values)
            both = regression.expand_both(moved)
            if (known := (both[0].flaws == 0) & (both[1].flaws == 0)).any():
                stage = SecondStage.means(np.where(known, 0, 1), 1, mass)
                slope = stage.estimate(regression.difference(both) - regression.difference(base)) / step
                scores = regression.scores.of_difference(stage, *both) - regression.scores.of_difference(stage, *base)
                behind = self._all_clusters.seen(treated[known[inverse]]).sum()
                found[label] = slope[0], stage.unweight(scores)[:, 0] / step, sizes[known].sum(), behind
        if not found:
            raise Unavailable("No interacted covariate has an identified slope in any treated cell.")
        slopes, scores, n_obs, behind = map(np.array, zip(*found.values(), strict=True))
        estimates = Estimates(pd.Series(slopes, index=pd.Index(list(found), name="covariate")), n_obs, "regression")
        factor = regression.small_sample_factor(self._clusters.count)
        return Effects(estimates, self._clusters.from_scores(scores.T, behind, "regression", factor))

    @property
    def parameter_counts_(self) -> pd.Series:
        """The columns of the regression by kind, as in the paper's Tables 7 and 8, and their rank."""
        check_is_fitted(self, "att_")
        design, levels = self._regression.design, self._regression.fit.basis.levels
        lags, leads = (len(np.unique(design.blocks[-1].codes[self._rows.kind == kind])) for kind in (TREATED, HELD_OUT))
        effects = sum(np.count_nonzero(level.mass) - 1 for level in levels[: self._n_effects])
        sloped = sum(self._n_levels) - 2 if self.interact is not False else 0
        counts = {
            "covariates": self._n_covariates,
            "lags": lags,
            "leads": leads,
            "fixed_effects": effects,
            "covariates_x_lags": len(self._interacted) * lags,
            "covariates_x_leads": len(self._interacted) * leads,
            "covariates_x_fixed_effects": self._n_covariates * sloped,
            "trends": (self._n_levels[0] - 1) * self.trends,
        }
        return pd.Series(
            {**counts, "total": sum(counts.values()) + 1, "rank": self._regression.fit.rank}, name="parameters"
        )
