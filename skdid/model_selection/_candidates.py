"""Candidate covariates: how each enters a model, and whether adopters and controls differ in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator

from skdid._codes import nests
from skdid._compose.parameters import with_model_parameters
from skdid._imputers.linear.specification import numeric_columns
from skdid._messages import repeating
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._regressor import DiDRegressor
from skdid._types import Column, Columns, Floats, Slopes
from skdid.exceptions import NotIdentifiedError

IMBALANCED = 2.5
"""A candidate is kept if the "effect" of treatment on it has an absolute t statistic above this."""
_MAX_LEVELS = 20


@dataclass(frozen=True)
class Entry:
    """How candidates join the covariates and slopes that a model already has."""

    covariates: Sequence[Column]
    slopes: Slopes
    time: Column
    by_period: Sequence[Column]
    """The candidates that enter with a slope for each period."""

    @classmethod
    def of(cls, panel: Panel, options: Mapping[str, Any], constant: Sequence[Column], always: bool) -> "Entry":
        """Unless ``always``, the ``constant`` candidates get slopes only where unit effects would absorb them."""
        covariates, time = panel.select(options["covariates"]), panel.roles.time
        if "slopes" not in options:
            return cls(covariates, None, time, ())
        effects = options.get("fixed_effects")
        absorbs = effects is None or any(
            panel.resolve(effect) == panel.roles.unit
            for effect in as_list(effects)
            if not isinstance(effect, tuple | list)
        )
        slopes = {key: panel.select(names) for key, names in (options["slopes"] or {}).items()}
        return cls(covariates, slopes, time, constant if always or absorbs else ())

    def into(self, estimator: BaseEstimator, names: Sequence[Column]) -> BaseEstimator:
        """A clone of ``estimator`` with the candidates ``names`` added."""
        return with_model_parameters(estimator, **self.parameters(names))

    def parameters(self, names: Sequence[Column]) -> dict[str, Any]:
        covariates = [*self.covariates, *(name for name in names if name not in self.by_period)]
        if not (sloped := [name for name in names if name in self.by_period]):
            return {"covariates": covariates}
        slopes: dict[Column, Columns] = dict(self.slopes or {})
        slopes[self.time] = [*as_list(slopes.get(self.time)), *sloped]
        return {"covariates": covariates, "slopes": slopes}

    def columns(self, panel: Panel, names: Sequence[Column]) -> dict[Column, list[Floats]]:
        """What each candidate adds to a linear design; 0 where it is missing."""
        found = {
            name: list(map(np.nan_to_num, by_level.values()))
            for name, by_level in numeric_columns(panel, names).items()
        }
        for name in set(found) & set(self.by_period):
            found[name] = [
                x * (panel.period.codes == period) for x in found[name] for period in range(panel.period.size - 1)
            ]
        return found

    def n_sloped_columns(self, panel: Panel) -> int:
        kinds = map(panel.covariate, self.by_period)
        return sum(len(values.labels) if isinstance(values, Factor) else 1 for values in kinds) * panel.period.size


def is_constant_within_units(panel: Panel, name: Column) -> bool:
    """Whether the covariate is constant within units but varies between them."""
    values = panel.covariate(name)
    known = panel.present & ~(values.missing if isinstance(values, Factor) else np.isnan(values))
    known_values, units = (values.codes if isinstance(values, Factor) else values)[known], panel.unit.codes[known]
    return bool(len(known_values) and np.ptp(known_values) > 0 and nests(units, panel.unit.size, known_values))  # type: ignore[arg-type]


def imbalance(
    panel: Panel, options: Mapping[str, Any], cluster: Column, names: Sequence[Column], constant: Sequence[Column]
) -> pd.Series:
    """The t statistic of the overall "effect" on each candidate, in the linear model with these ``options``.

    A candidate that is constant within units can only confound through trends, so its product with time stands in.
    """
    shared = {name: options[name] for name in DiDRegressor().get_params() if name in options}
    model = DiDRegressor(**shared).set_params(cluster=cluster)
    frame, weights = panel.table.to_native(), panel.weights if panel.roles.weights is None else None
    time = panel.period.at(panel.period.codes) - panel.period.positions.mean()

    def statistic(values: Floats) -> float:
        # Rescaling leaves t unchanged, and stops a covariate that copies the candidate being refused as the outcome.
        values = np.where(panel.present, values / 3, np.nan)
        try:
            with repeating():
                found = model.fit(frame, values, weights).effects_.to_frame().iloc[0]
        except NotIdentifiedError:
            return np.nan
        rounding = 1e-9 * np.nanmax(np.abs(values))
        return found["estimate"] / max(found["std_error"], rounding) if abs(found["estimate"]) > rounding else 0.0

    statistics = []
    for name in names:
        columns = _as_outcomes(panel.covariate(name))
        statistics.append(
            _strongest([statistic((x - np.nanmean(x)) * (time if name in constant else 1)) for x in columns])
        )
    return pd.Series(statistics, index=pd.Index(names, name="candidate", tupleize_cols=False), name="imbalance")


def _as_outcomes(values: Floats | Factor) -> list[Floats]:
    """The outcomes to test for imbalance: a numeric candidate itself, or indicators of its commonest categories."""
    if not isinstance(values, Factor):
        return [values]
    counts = np.bincount(values.codes, minlength=values.size)[:-1]
    levels = np.argsort(-counts, kind="stable")[: _MAX_LEVELS if len(counts) > 2 else 1]
    return [np.where(values.missing, np.nan, values.codes == level) for level in levels]


def _strongest(statistics: list[float]) -> float:
    """The t statistic that is largest in size, Bonferroni-adjusted so that many categories gain no advantage."""
    if np.isnan(statistics).all():
        return np.nan
    largest = statistics[np.nanargmax(np.abs(statistics))]
    log_tail = min(special.log_ndtr(-abs(largest)) + np.log(len(statistics)), np.log(0.5))
    return largest if len(statistics) == 1 else float(np.copysign(special.ndtri_exp(log_tail), largest))
