"""A multiplicative Y(0)."""

import numpy as np

from skdid._engine.basis import Coefficients, Design
from skdid._engine.columns import inverse
from skdid._engine.poisson import fit_poisson
from skdid._engine.scores import FirstStage
from skdid._messages import counted
from skdid._panel.panel import Panel
from skdid._steps.fixed_effects import IndexImputer
from skdid._types import Bools, Floats
from skdid.exceptions import InputError


class PoissonImputer(IndexImputer):
    r"""Impute a non-negative outcome under multiplicative parallel trends.

    The default model is :math:`E[Y_{it}(0)] = \exp(\alpha_i + \gamma_t + x_{it}'\beta)`, fitted on control rows by
    Poisson quasi-likelihood (Wooldridge 2023). The outcome need not be a count. Effects are in levels; an aggregator
    with ``scale="ratio"`` gives ratios. Where control outcomes are all zero, as for a unit without events, the
    model has no finite fit: those rows are reported as not identified.

    The parameters are those of :class:`FixedEffectImputer`; ``coef_`` and ``fixed_effects_`` are in logarithms.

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

    def _from_index(self, index: Floats) -> Floats:
        return np.exp(np.minimum(index, 700.0))

    def _solve(self, design: Design, panel: Panel, fitted: Bools) -> tuple[Coefficients, Floats, FirstStage, Bools]:
        if count := np.count_nonzero(panel.y < 0):
            raise InputError(
                f"y has {counted(count, 'negative value')}, but a multiplicative model needs a non-negative outcome. "
                "Pass the outcome in levels, or use FixedEffectImputer."
            )
        fit, coefficients, index, separated = fit_poisson(design, panel.y, panel.weights_on(fitted))
        y0 = self._from_index(np.where(fit.rows.flaws == 0, index, 0.0))
        return coefficients, y0, FirstStage(fit, (panel.y - y0) * inverse(y0), fit.rows, y0), separated
