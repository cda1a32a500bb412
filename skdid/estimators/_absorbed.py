"""Saying so when a regression's fixed effects leave nothing of a covariate."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from skdid._codes import nests
from skdid._inference.analytic.cell_regression import CellRegression
from skdid._messages import is_repeat, listing, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._types import Column, Ints
from skdid.exceptions import SpecificationWarning

BY_PERIOD = "FLEX(covariates=...) and CallawaySantAnna(covariates=...) let it shape the trends."


def absorbed_notes(
    panel: Panel, names: Sequence[Column], regression: CellRegression, source: Ints | None = None, cure: str = BY_PERIOD
) -> tuple[str, ...]:
    """Warn of the additive covariates ``names`` that control for nothing, and return that as a note.

    ``source`` gives each of the regression's rows its row in the panel, if they differ.
    """
    if is_repeat() or not names:
        return ()
    fitted = np.flatnonzero(regression.weights)
    categories = {name: x for name in names if isinstance(x := panel.covariate(name), Factor)}
    numeric = [name for name in names if name not in categories]
    absorbed = list(compress(numeric, regression.absorbed))
    for name, category in categories.items():
        codes = category.codes[fitted if source is None else source[fitted]]
        # One of the factors is the category itself.
        if sum(own.intercept and nests(own.codes[fitted], own.size, codes) for own in regression.design.factors) > 1:
            absorbed.append(name)
    if not absorbed:
        return ()
    note = f"The fixed effects absorb {listing(absorbed)}, so it controls for nothing. {cure}"
    warn(note, SpecificationWarning, topic="model")
    return (note,)
