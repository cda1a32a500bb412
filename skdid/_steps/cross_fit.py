"""Y(0) from any regressor, which learns within-unit changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.parallel import Parallel, delayed

from skdid._engine.columns import inverse
from skdid._engine.least_squares import LeastSquares
from skdid._engine.levels import Flaw
from skdid._messages import check_count, listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters
from skdid._panel.unit_periods import UnitPeriods
from skdid._steps.contract import seeds
from skdid._steps.imputer import BaseImputer, Imputation
from skdid._steps.learners import Calibration, encodes_categories, fit_learner, weight_parameter
from skdid._steps.specification import Specification, Values, check_dense
from skdid._types import Bools, Column, Columns, Floats, Ints
from skdid.exceptions import InputError, NotIdentifiedError

_MAX_PERIOD_INDICATORS = 50


@dataclass
class _Cells:
    """Unit-periods, sorted by unit and period, with the means of their rows."""

    index: UnitPeriods
    covariates: pd.DataFrame
    period: Floats
    """The number of the period among those observed."""


class CrossFitImputer(BaseImputer):
    r"""Impute Y(0) with any regressor as the model of untreated trends given covariates.

    Rows are averaged by unit and period. The learner predicts each change between a unit's consecutive periods, net
    of the common period effects and per period elapsed:

    .. math:: y_{it} - y_{is} = \gamma_t - \gamma_s + (t - s) f(x_{it}, x_{it} - x_{is}, t).

    It is fitted on changes between control periods, and a unit's changes are predicted by a copy that saw none of its
    cluster. Those predictions are stretched to undo the learner's shrinkage, and centred on the controls in each
    period. Y(0) cumulates them from the unit's last control period. Use :class:`ClusterBootstrap` for standard
    errors. The output columns are those of :class:`FixedEffectImputer`.

    Parameters
    ----------
    estimator : regressor, pipeline or search
        It receives a frame with the covariates, ``<name>_change`` for those that vary within units, ``did_period``
        and (up to 50 periods) period indicators. Categorical covariates become indicators, unless it holds an
        encoder or a ``ColumnTransformer``. Unset seeds in it are drawn from ``random_state``.
    unit, time, cohort, treatment, never_treated, weights, anticipation
        As in :class:`FixedEffectImputer`.
    cluster : column, default=unit
        Folds hold whole clusters.
    covariates : list of columns or callable
        They must not be affected by treatment.
    cv : int or group splitter, default=5
        The number of folds, or a splitter that partitions the clusters.
    random_state : int, RandomState or None
        Seeds the folds.
    n_jobs : int, optional
        Folds to fit at once.

    Attributes
    ----------
    estimators_ : list
        The fitted learner of each fold.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from skdid import CrossFitImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(n_covariates=1, noise=0.0, random_state=0)
    >>> roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
    >>> imputer = CrossFitImputer(LinearRegression(), covariates=["x1"], random_state=0, **roles).fit(df, df["y"])
    >>> bool(abs(df["y"] - imputer.predict(df) - df["true_effect"]).max() < 1e-8)
    True
    """

    def __init__(
        self,
        estimator: Any,
        covariates: Columns = None,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: Any = None,
        weights: Column = None,
        cluster: Column = None,
        cv: Any = 5,
        anticipation: int = 0,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.covariates = covariates
        self.unit = unit
        self.time = time
        self.cohort = cohort
        self.treatment = treatment
        self.never_treated = never_treated
        self.weights = weights
        self.cluster = cluster
        self.cv = cv
        self.anticipation = anticipation
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _learn(self, panel: Panel) -> Imputation:
        if not hasattr(self.estimator, "predict"):
            raise InputError(f"estimator must be a scikit-learn regressor; got {self.estimator!r}.")
        self._two_way = Specification(panel, None, None, None)
        self._features = Specification(panel, self.covariates, [], None)
        values, design = self._features.read(panel), self._two_way.design(self._two_way.read(panel), len(panel.table))
        incomplete = values.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete)
        self._supported = {name: factor.seen(control & panel.present) for name, factor in values.factors.items()}
        if not (control & panel.present).any():
            raise NotIdentifiedError("There are no control rows to learn Y(0) from. Add untreated rows.")
        fit = LeastSquares(design, panel.weights_on(control & panel.present), design.widest)
        (self._effects, two_way), self._basis = fit.solve(panel.y), fit.basis
        rows = panel.present & ~incomplete & (fit.rows.flaws == 0)
        self._cells = self._collapse(panel, values, rows)
        index, weights = self._cells.index, panel.weights_on(control)[rows]
        mass = np.bincount(index.of_row, weights)
        residual = np.bincount(index.of_row, weights * (panel.y - two_way)[rows]) * inverse(mass)
        seed = int(seeds(self.random_state, 1)[0])
        self._folds = index.any_of(self._assign_folds(panel, rows, seed)[rows])
        changes = self._learn_changes(residual, mass, seed, is_weighted=panel.weights is not None)
        self._offsets = _cumulate(changes, residual, mass, index.unit)
        return self._impute(panel)

    def _learn_changes(self, residual: Floats, mass: Floats, seed: int, is_weighted: bool) -> Floats:
        """Each cell's out-of-fold change from the one before it, given the control cells' two-way residuals."""
        cells, unit = self._cells, self._cells.index.unit
        later = np.flatnonzero(unit[1:] == unit[:-1]) + 1
        differences = cells.covariates.select_dtypes("number").diff().iloc[later]
        self._varying, self._periods = list(differences.columns[differences.any()]), np.unique(cells.period[later])
        features, elapsed = self._describe(cells, later, later - 1), cells.period[later] - cells.period[later - 1]
        target = (residual[later] - residual[later - 1]) / elapsed
        precision = mass[later] * mass[later - 1] * inverse(mass[later] + mass[later - 1])
        uneven = len(np.unique(precision[precision > 0])) > 1
        if uneven and is_weighted and weight_parameter(self.estimator) is None:
            raise InputError(f"{self.estimator!r} takes no sample_weight. Use another learner, or drop the weights.")
        weighs = uneven and weight_parameter(self.estimator) is not None
        training = [(precision > 0) & (self._folds[later] != fold) for fold in range(self._folds.max() + 1)]
        if not all(map(np.any, training)):
            raise NotIdentifiedError(
                "A fold has no change between two control periods to learn from. Add untreated periods or clusters."
            )
        self.estimators_ = Parallel(self.n_jobs)(
            delayed(fit_learner)(self.estimator, features[own], target[own], precision[own] if weighs else None, seed)
            for own in training
        )
        changes, predicted = np.zeros(len(unit)), self._predict_changes(features, self._folds[later])
        self._calibration = Calibration.fit(predicted, target, precision, cells.period[later])
        changes[later] = self._calibration.apply(predicted, cells.period[later]) * elapsed
        return changes

    def _collapse(self, panel: Panel, values: Values, rows: Bools) -> _Cells:
        index = UnitPeriods(panel, rows)
        weights = np.ones(len(index.of_row)) if panel.weights is None else panel.weights[rows]
        weights = np.where(np.bincount(index.of_row, weights)[index.of_row] > 0, weights, 1.0)
        columns: dict[str, Any] = {str(name): index.means(x[rows], weights) for name, x in values.numbers.items()}
        for name in self._features.categorical:
            codes, labels = values.factors[name].codes[rows], values.factors[name].labels
            if not encodes_categories(self.estimator):
                check_dense(len(labels), len(index.keys))
                columns |= {
                    f"{name}_{label}": index.means(1.0 * (codes == k), weights) for k, label in enumerate(labels)
                }
            elif (index.any_of(codes)[index.of_row] == codes).all():
                columns[str(name)] = pd.Categorical(
                    Factor(index.any_of(codes), labels).values(), categories=list(labels)
                )
            else:
                raise InputError(
                    f"The categorical covariate {name!r} varies within a unit and period, so its shares are needed. "
                    "Use a learner without an encoder, or pass its indicators as numbers."
                )
        period = panel.timeline.calendar.rank(panel.period.at(index.any_of(panel.period.codes[rows])))
        return _Cells(index, pd.DataFrame(columns, index=range(len(period))), period)

    def _describe(self, cells: _Cells, ends: Ints, starts: Ints) -> pd.DataFrame:
        """The learner's features for the changes from the fitted cells ``starts`` to the ``ends`` of ``cells``."""
        now, period = cells.covariates.iloc[ends].reset_index(drop=True), cells.period[ends]
        added = {f"{x}_change": now[x].to_numpy() - self._cells.covariates[x].to_numpy()[starts] for x in self._varying}
        added["did_period"] = period
        if len(self._periods) <= _MAX_PERIOD_INDICATORS:
            added |= {f"did_period_{number:g}": 1.0 * (period == number) for number in self._periods[1:]}
        return pd.concat([now, pd.DataFrame(added)], axis=1)

    def _assign_folds(self, panel: Panel, rows: Bools, seed: int) -> Ints:
        by_unit = panel.roles.cluster in (None, panel.roles.unit)
        clusters = panel.source_unit if by_unit else read_clusters(panel.table, panel.roles.cluster, panel, rows)
        clusters = clusters.keep(clusters.seen(rows)).sorted()
        count, folds = len(clusters.labels), np.full(clusters.size, -1)
        if hasattr(self.cv, "split"):
            for fold, (_, test) in enumerate(self.cv.split(np.zeros((count, 1)), groups=np.arange(count))):
                folds[test] = np.where(folds[test] == -1, fold, -2)
            if (folds[:-1] < 0).any():
                raise InputError("cv must put every cluster in exactly one test fold, as KFold and GroupKFold do.")
        else:
            check_count("cv", self.cv, 2)
            if count < self.cv:
                raise InputError(
                    f"cv={self.cv} needs as many clusters, but there are {count}: {listing(clusters.labels)}."
                )
            folds[:-1] = np.random.default_rng(seed).permutation(count) % self.cv
        return folds[clusters.codes]

    def _predict_changes(self, features: pd.DataFrame, folds: Ints) -> Floats:
        changes = np.zeros(len(features))
        for fold in np.unique(folds):
            changes[folds == fold] = np.ravel(self.estimators_[fold].predict(features[folds == fold]))
        return changes

    def _impute(self, panel: Panel) -> Imputation:
        values, n_rows = self._features.read(panel), len(panel.table)
        incomplete = values.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete)
        rows = self._basis.expand(self._two_way.design(self._two_way.read(panel), n_rows))
        for name, factor in values.factors.items():
            rows.flag(Flaw.COVARIATE, ~np.append(self._supported[name], False)[factor.codes])
        y0, known = rows.predict(self._effects), (rows.flaws == 0) & ~incomplete
        place, fitted = self._cells.index.latest(panel)
        # A unit-period that was not fitted is one predicted change away from the fitted one before it, or after.
        first = np.searchsorted(self._cells.index.unit, panel.unit.recode(self._cells.index.units).codes)
        place = np.where(place < 0, first, place)
        y0[known] += self._offsets[control[known].astype(int), place[known]]
        if (new := known & ~fitted).any():
            cells = self._collapse(panel, values, new)
            starts = cells.index.any_of(place[new])
            elapsed = cells.period - self._cells.period[starts]
            features = self._describe(cells, np.arange(len(starts)), starts)
            for name in self._varying:
                features[f"{name}_change"] *= np.sign(elapsed)
            changes = self._calibration.apply(self._predict_changes(features, self._folds[starts]), cells.period)
            y0[new] += (changes * elapsed)[cells.index.of_row]
        return Imputation(panel, y0, control, incomplete, rows.flaws)


def _cumulate(changes: Floats, residual: Floats, mass: Floats, unit: Ints) -> Floats:
    """What to add to the two-way Y(0): from the last control cell for other rows, about their mean for controls."""
    path = pd.Series(changes).groupby(unit).cumsum().to_numpy()
    level = pd.Series(np.where(mass > 0, residual - path, np.nan)).groupby(unit)
    average = np.bincount(unit, mass * (residual - path))[unit] / np.bincount(unit, mass)[unit]
    return np.array([path + level.ffill().fillna(level.bfill()).to_numpy(), path + average])
