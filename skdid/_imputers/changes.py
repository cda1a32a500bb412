"""Unit-periods with their covariates, and the features that describe a change between two of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._imputers.specification import ModelColumns, check_dense
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Column, Floats, Ints
from skdid.exceptions import InputError

_MAX_PERIOD_INDICATORS = 50


@dataclass(frozen=True)
class CovariateMeans:
    """Unit-periods, sorted by unit and period, with the means of their rows."""

    index: UnitPeriods
    covariates: pd.DataFrame
    period: Floats
    """The number of the period among those observed."""

    @classmethod
    def of(
        cls, panel: Panel, columns: ModelColumns, categorical: Sequence[Column], rows: Bools, as_indicators: bool
    ) -> "CovariateMeans":
        index = UnitPeriods(panel, rows)
        weights = np.ones(len(index.of_row)) if panel.weights is None else panel.weights[rows]
        weights = np.where(np.bincount(index.of_row, weights)[index.of_row] > 0, weights, 1.0)
        means = {str(name): index.means(x[rows], weights) for name, x in columns.numbers.items()}
        for name in categorical:
            codes, labels = columns.factors[name].codes[rows], columns.factors[name].labels
            if as_indicators:
                check_dense(len(labels), len(index.keys))
                means |= {f"{name}_{label}": index.means(1.0 * (codes == k), weights) for k, label in enumerate(labels)}
            elif (index.any_of(codes)[index.of_row] == codes).all():
                means[str(name)] = pd.Categorical(Factor(index.any_of(codes), labels).values(), categories=list(labels))
            else:
                raise InputError(
                    f"The categorical covariate {name!r} varies within a unit and period, so its shares are needed. "
                    "Use a learner without an encoder, or pass its indicators as numbers."
                )
        period = panel.timeline.calendar.rank(panel.period.at(index.any_of(panel.period.codes[rows])))
        return cls(index, pd.DataFrame(means, index=range(len(period))), period)


@dataclass(frozen=True)
class ChangeFeatures:
    """The learner's features for changes that start from the ``fitted`` unit-periods."""

    fitted: CovariateMeans
    varying: Sequence[str]
    periods: Floats

    @classmethod
    def learn(cls, fitted: CovariateMeans, later: Ints) -> "ChangeFeatures":
        differences = fitted.covariates.select_dtypes("number").diff().iloc[later]
        return cls(fitted, list(differences.columns[differences.any()]), np.unique(fitted.period[later]))

    def between(self, starts: Ints, cells: CovariateMeans, ends: Ints) -> pd.DataFrame:
        now, period = cells.covariates.iloc[ends].reset_index(drop=True), cells.period[ends]
        forward = np.sign(period - self.fitted.period[starts])
        added = {
            f"{name}_change": (now[name].to_numpy() - self.fitted.covariates[name].to_numpy()[starts]) * forward
            for name in self.varying
        }
        added["did_period"] = period
        if len(self.periods) <= _MAX_PERIOD_INDICATORS:
            added |= {f"did_period_{number:g}": 1.0 * (period == number) for number in self.periods[1:]}
        return pd.concat([now, pd.DataFrame(added)], axis=1)
