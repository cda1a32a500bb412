"""From a second stage's estimates and their uncertainty to the result, on the scale that was asked for."""

from dataclasses import replace

import numpy as np

from skdid._effects.effects import Effects
from skdid._effects.records import Estimates, Uncertainty
from skdid._linear.second_stage import StageGram
from skdid.base._exact_leads import mark_exact_leads
from skdid.base._rows import RowEffects


def to_effects(estimates: Estimates, uncertainty: Uncertainty | None, rows: RowEffects, gram: StageGram) -> Effects:
    terms = estimates.values.index
    estimates, uncertainty = mark_exact_leads(estimates, uncertainty, rows)
    if estimates.scale not in ("percent", "total"):
        return Effects(estimates, uncertainty)
    # A total is that of the rows at hand, so their weight is known: a resample with more of them has no larger effect.
    mass = gram.cover(gram.matrix)[terms.isin(estimates.values.index)]
    factor = mass if estimates.scale == "total" else np.full(len(mass), 100.0)
    if uncertainty is not None:
        draws = None if uncertainty.draws is None else (uncertainty.draws - estimates.null) * factor
        uncertainty = replace(uncertainty, root=uncertainty.root * factor, draws=draws)
    return Effects(replace(estimates, values=(estimates.values - estimates.null) * factor, null=0.0), uncertainty)
