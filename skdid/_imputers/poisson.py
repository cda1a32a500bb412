"""A multiplicative Y(0)."""

import numpy as np

from skdid._engine.columns import inverse
from skdid._engine.poisson import fit_poisson
from skdid._engine.scores import FirstStage
from skdid._imputers.index_imputer import IndexImputer
from skdid._imputers.index_model import DesignRows, IndexModel, Recipe
from skdid._messages import counted
from skdid._panel.panel import Panel
from skdid._types import Floats
from skdid.base._imputation import Imputation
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

    def _solve(self, panel: Panel, recipe: Recipe, rows: DesignRows) -> tuple[IndexModel, Imputation]:
        if count := np.count_nonzero(panel.y < 0):
            raise InputError(
                f"y has {counted(count, 'negative value')}, but a multiplicative model needs a non-negative outcome. "
                "Pass the outcome in levels, or use FixedEffectImputer."
            )
        weights = panel.weights_on(rows.control & panel.present)
        fit, coefficients, index, separated = fit_poisson(rows.design, panel.y, weights)
        y0 = _mean(np.where(fit.rows.flaws == 0, index, 0.0))
        first = FirstStage(fit, rows.design, fit.weights, fit.rows, (panel.y - y0) * inverse(y0), slope=y0)
        reasons = {}
        if separated.any():
            in_separated_unit = np.append(panel.unit.seen(separated), False)[panel.unit.codes]
            reasons["separation (control outcomes that are all zero)"] = in_separated_unit
        flaws = rows.with_stranded(fit.rows.flaws)
        model = IndexModel(recipe, fit.basis, coefficients, _mean, "Poisson")
        return model, Imputation(panel, y0, rows.control, rows.incomplete, flaws, reasons, first)


def _mean(index: Floats) -> Floats:
    return np.exp(np.minimum(index, 700.0))
