"""Y(0) from a Poisson model, for non-negative outcomes."""

from skdid._imputers.linear.fixed_effects import IndexImputer
from skdid._imputers.linear.glm_model import fit_index, with_exposure
from skdid._imputers.linear.index_model import DesignBuilder, DesignRows, IndexModel
from skdid._linear.glm import POISSON
from skdid._panel.panel import Panel
from skdid._types import Column, Columns, FixedEffects, Slopes
from skdid.base._imputation import Imputation
from skdid.base._model import ImputedPanel


class PoissonImputer(IndexImputer):
    r"""Impute a non-negative outcome under multiplicative parallel trends.

    The default model is :math:`E[Y_{it}(0)] = \exp(\alpha_i + \gamma_t + x_{it}'\beta)`, fitted on control rows by
    Poisson quasi-likelihood (Wooldridge 2023). The outcome need not be a count: it suits revenue. Effects are in
    levels; an aggregator with ``scale="ratio"`` gives ratios. Where control outcomes are all zero, as for a unit
    without events, Y(0) is zero, and the unit's later events count in full.

    ``coef_`` and ``fixed_effects_`` are in logarithms.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights
        The column roles, as in :class:`FixedEffectImputer`.
    covariates, fixed_effects, slopes, frozen_covariates, anticipation, carryover, controls
        The index and the control rows, as in :class:`FixedEffectImputer`.
    exposure : column, optional
        Multiplies Y(0): visitors, population or hours open. The index then models the rate, and effects stay in the
        outcome's units. Treatment must not move the exposure. Where it is 0, so must the outcome be.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.pipeline import make_pipeline
    >>> from skdid import ATTAggregator, PoissonImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(noise=0.0, effect=np.log(1.5), random_state=0)
    >>> imputer = PoissonImputer(unit="unit", time="time", cohort="cohort")
    >>> pipe = make_pipeline(imputer, ATTAggregator(scale="ratio")).fit(df, np.exp(df["y"]))
    >>> round(float(pipe[-1].effects_.to_frame().loc["ATT", "estimate"]), 6)
    1.5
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
        fixed_effects: FixedEffects = None,
        slopes: Slopes = None,
        frozen_covariates: Columns = None,
        anticipation: int = 0,
        carryover: int = 0,
        controls: str = "not_yet_treated",
        exposure: Column = None,
    ) -> None:
        super().__init__(
            unit=unit,
            time=time,
            cohort=cohort,
            treatment=treatment,
            never_treated=never_treated,
            weights=weights,
            covariates=covariates,
            fixed_effects=fixed_effects,
            slopes=slopes,
            frozen_covariates=frozen_covariates,
            anticipation=anticipation,
            carryover=carryover,
            controls=controls,
        )
        self.exposure = exposure

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        return super().__skdid_learn__(with_exposure(panel, self.exposure)[0])

    def _solve(self, panel: Panel, builder: DesignBuilder, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        return fit_index(POISSON, panel, builder, rows, self.exposure)
