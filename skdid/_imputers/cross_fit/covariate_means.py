"""Unit-periods with the means of their covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._imputers.linear.specification import ModelColumns, check_dense
from skdid._learning.features import named_frame, with_features
from skdid._linear.columns import inverse, sum_by
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Column, Floats, Ints
from skdid.exceptions import InputError


@dataclass(frozen=True)
class CovariateMeans:
    """Unit-periods, sorted by unit and period, with the means of their rows; NaN where no row has a value."""

    index: UnitPeriods
    covariates: pd.DataFrame
    period: Ints
    """The number of the period among those observed."""
    lacking: Sequence[str]
    """The columns that some row has no value for, which a mean over several rows may hide."""

    @classmethod
    def of(
        cls, panel: Panel, columns: ModelColumns, categorical: Sequence[Column], rows: Bools, is_encoded: bool
    ) -> "CovariateMeans":
        """A learner that ``is_encoded`` picks columns by name and encodes categories, so both stay as they are."""
        index = UnitPeriods(panel, rows)
        weights = np.ones(len(index.of_row)) if panel.weights is None else panel.weights[rows]
        weights = np.where(np.bincount(index.of_row, weights)[index.of_row] > 0, weights, 1.0)

        def mean(name: Column, values: Floats) -> Floats:
            if name not in columns.missing:
                return index.means(values, weights)
            return _mean_of_known(index, values, weights * ~columns.missing[name][rows])

        own: dict[Column, Floats | pd.Categorical] = {name: mean(name, x[rows]) for name, x in columns.numbers.items()}
        shares, share_of = [], []
        for name in categorical:
            factor = Factor(columns.factors[name].codes[rows], columns.factors[name].labels)
            if is_encoded:
                own[name] = _category_of_cells(index, factor, name)
            else:
                check_dense(len(factor.labels), len(index.keys))
                levels = enumerate(factor.labels)
                shares += [(f"{name}_{label}", mean(name, 1.0 * (factor.codes == code))) for code, label in levels]
                share_of += [name] * len(factor.labels)
        frame = with_features(named_frame(own, len(index.keys), keeps_names=is_encoded), shares)
        gappy = [name for name, absent in columns.missing.items() if absent[rows].any()]
        lacking = [column for column, name in zip(frame, [*own, *share_of], strict=True) if name in gappy]
        period = panel.timeline.calendar.rank(panel.period.at(index.any_of(panel.period.codes[rows])))
        return cls(index, frame, period.astype(int), lacking)

    def varying(self) -> list[str]:
        """The numeric covariates that change within a unit."""
        by_unit = self.covariates.select_dtypes("number").groupby(self.index.unit)
        changes = (by_unit.max() > by_unit.min()).any()
        return list(changes.index[changes.to_numpy(dtype=bool)])


def _mean_of_known(index: UnitPeriods, values: Floats, weights: Floats) -> Floats:
    anchor = np.full(len(index.keys), np.nan)
    anchor[index.of_row[weights > 0]] = values[weights > 0]
    gaps = np.nan_to_num(values - anchor[index.of_row])
    return anchor + sum_by(index.of_row, weights * gaps) * inverse(sum_by(index.of_row, weights))


def _category_of_cells(index: UnitPeriods, factor: Factor, name: Column) -> pd.Categorical:
    codes = index.any_of(factor.codes)
    if (codes[index.of_row] != factor.codes).any():
        raise InputError(
            f"The categorical covariate {name!r} varies within a unit and period, so its shares are needed. "
            "Use a learner without an encoder, or pass its indicators as numbers."
        )
    return pd.Categorical(Factor(codes, factor.labels).values(), categories=list(factor.labels))
