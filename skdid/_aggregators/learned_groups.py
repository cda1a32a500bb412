"""Ranking rows by a learner's prediction of their effect, so that no row's own noise decides its group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from skdid._learning.features import named_frame, with_features
from skdid._learning.learners import RefusesMissing, encodes_categories, fit_learner, predict, weights_for
from skdid._limits import MAX_INDICATOR_ENTRIES
from skdid._linear.columns import sum_by
from skdid._messages import counted, listing
from skdid._panel.factor import Factor, plain
from skdid._panel.panel import ColumnReader
from skdid._panel.roles import as_list, picked_columns
from skdid._panel.table import Table
from skdid._types import Bools, Column, Columns, Floats, Ints
from skdid.base._rows import RowEffects
from skdid.base._status import TREATED, UNUSED
from skdid.exceptions import InputError, NotIdentifiedError, TooLargeError


@dataclass(frozen=True)
class FeatureReader:
    """Reads the features of any rows as those of the fit were read."""

    levels: Mapping[Column, pd.Index | None]
    """The categories of each feature; None for a number."""
    is_encoded: bool

    @classmethod
    def learn(cls, rows: RowEffects, features: Columns, learner: BaseEstimator) -> tuple["FeatureReader", pd.DataFrame]:
        columns, header, treated = rows.columns, rows.columns.header, rows.kind == TREATED
        if callable(features):
            features = [
                name for name in picked_columns(features, header.to_pandas()) if not str(name).startswith("did_")
            ]
        if not (names := list(dict.fromkeys(map(header.resolve, as_list(features))))):
            raise InputError("features must name at least one column to learn the effect from.")
        levels: dict[Column, pd.Index | None] = {}
        for name in names:
            values = columns.covariate(name, "feature")
            levels[name] = plain(values.labels_in(treated)) if isinstance(values, Factor) else None
            if name == "did_y0" or (levels[name] is None and np.allclose(values[treated], rows.y[treated], 1e-6, 0)):  # type: ignore[index]
                raise InputError(
                    f"The feature {name!r} is the outcome or its Y(0), so it holds the noise in each row's effect and "
                    "would show differences where there are none. Drop it from the features."
                )
        reader = cls(levels, encodes_categories(learner))
        return reader, reader._frame(columns)

    def read(self, table: Table) -> pd.DataFrame:
        return self._frame(ColumnReader(table))

    def _frame(self, columns: ColumnReader) -> pd.DataFrame:
        by_name: dict[Column, Floats | pd.Categorical] = {}
        indicators: list[tuple[str, Floats]] = []
        n_rows = len(columns.table)
        for name, levels in self.levels.items():
            if levels is None:
                by_name[name] = columns.numbers(columns.header.resolve(name))
                continue
            found = columns.labels(columns.header.resolve(name))
            codes = Factor(found.codes, plain(found.labels)).recode(levels).codes
            if self.is_encoded:
                by_name[name] = pd.Categorical.from_codes(np.where(codes < len(levels), codes, -1), levels)
            elif (len(indicators) + len(levels)) * n_rows > MAX_INDICATOR_ENTRIES:
                raise TooLargeError(
                    f"Indicators for the {len(levels):,} categories of {name!r} on {n_rows:,} rows are past the limit "
                    f"of {MAX_INDICATOR_ENTRIES:,} entries. Put an encoder, such as TargetEncoder, in the learner."
                )
            else:
                indicators += [
                    (f"{name}_{x}", np.where(found.missing, np.nan, codes == k)) for k, x in enumerate(levels)
                ]
        return with_features(named_frame(by_name, n_rows, keeps_names=self.is_encoded), indicators)


@dataclass(frozen=True)
class LearnedGroups:
    groups: Factor
    """Each row's group. Untreated rows are assigned by the treated rows' cut-offs."""
    names: Sequence[Column]
    n_columns: int
    """The number of columns that the learner received, after categorical features became indicators."""


@dataclass(frozen=True)
class EffectLearner:
    estimator: BaseEstimator
    features: Columns
    n_groups: int
    n_folds: int
    seed: int

    def fit(self, rows: RowEffects, features: pd.DataFrame, chosen: Bools) -> BaseEstimator:
        """Fit the learner on the ``chosen`` rows, sorted so that the order of the user's rows does not matter."""
        training = np.flatnonzero(chosen)
        training = training[
            np.lexsort((rows.y[training], rows.timing.period.codes[training], rows.unit.sorted().codes[training]))
        ]
        weights = weights_for(self.estimator, rows.weights_on(chosen)[training], is_weighted=True)
        return fit_learner(self.estimator, features.iloc[training], rows.effect[training], weights, self.seed)

    def learn(self, rows: RowEffects, clusters: Factor) -> LearnedGroups:
        if not (treated := rows.kind == TREATED).any():
            raise NotIdentifiedError("No identified treated row is left to learn the effect from.")
        reader, features = FeatureReader.learn(rows, self.features, self.estimator)
        generator, used = np.random.default_rng(self.seed), rows.kind != UNUSED
        fold, units = self._deal(clusters.only(used).sorted(), treated, generator), rows.unit.only(used).sorted()
        tie_break, weights = generator.permutation(units.size)[units.codes], rows.weights_on(treated)
        # Untreated rows get a group too, for the check on the control rows, unless one of their features is missing.
        ranked, codes = treated | (used & features.notna().all(axis=1).to_numpy()), np.full(len(used), self.n_groups)
        try:
            for number in range(self.n_folds):
                if teachers := _teachers(number, self.n_folds):
                    held_out, learner = (
                        ranked & (fold == number),
                        self.fit(rows, features, treated & np.isin(fold, teachers)),
                    )
                    codes[held_out] = _quantile_groups(
                        predict(learner, features[held_out]), tie_break[held_out], weights[held_out], self.n_groups
                    )
        except RefusesMissing as error:
            lacking = features[treated].isna()
            raise InputError(
                f"{counted(lacking.any(axis=1).sum(), 'treated row')} lack {listing(lacking.columns[lacking.any()])}, "
                f"which {type(self.estimator).__name__} refuses. Put a SimpleImputer in the learner, or use "
                "HistGradientBoostingRegressor."
            ) from error
        return LearnedGroups(Factor(codes, pd.RangeIndex(1, self.n_groups + 1)), list(reader.levels), features.shape[1])

    def _deal(self, clusters: Factor, treated: Bools, generator: np.random.Generator) -> Ints:
        """Each row's fold. Clusters with treated rows are dealt first, so that every fold has its part of them."""
        has_treated = np.append(clusters.seen(treated), False)
        if (count := has_treated.sum()) < self.n_folds:
            raise InputError(f"cv={self.n_folds} needs as many clusters with treated rows, but there are {count}.")
        folds = np.empty(clusters.size, dtype=int)
        folds[np.lexsort((generator.random(clusters.size), ~has_treated))] = np.arange(clusters.size) % self.n_folds
        return folds[clusters.codes]


def _teachers(fold: int, n_folds: int) -> list[int]:
    """The training folds for ``fold``: those up to halfway round a circle. Opposite folds train in one direction only.

    Without differences in effects, a fold's contrast between groups has mean zero whatever the other folds hold. Two
    contrasts are therefore uncorrelated unless each fold's noise helped to form the other's groups.
    """
    count = (n_folds - 1) // 2 + (n_folds % 2 == 0 and fold < n_folds // 2)
    return [(fold + step) % n_folds for step in range(1, count + 1)]


def _quantile_groups(predicted: Floats, tie_break: Ints, weights: Floats, n_groups: int) -> Ints:
    """Quantile groups of about equal weight, numbered from 0. Rows with the same prediction and tie-break share one."""
    rank = np.unique(predicted, return_inverse=True)[1]
    block = np.unique(rank * (tie_break.max() + 1) + tie_break, return_inverse=True)[1]
    weight_sum = sum_by(block, weights)
    middle = (weight_sum.cumsum() - weight_sum / 2) / weight_sum.sum()
    return np.minimum((middle * n_groups + 1e-9).astype(int), n_groups - 1)[block]
