"""Y(0) from any regressor, which learns within-unit changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.parallel import Parallel, delayed

from skdid._engine.basis import Basis, Coefficients
from skdid._engine.columns import inverse, sum_by
from skdid._engine.least_squares import least_squares
from skdid._engine.levels import Flaw
from skdid._imputers.changes import ChangeFeatures, CovariateMeans
from skdid._imputers.folds import Folds, deal_folds
from skdid._imputers.learners import Calibration, Regressor, encodes_categories, fit_learner, weight_parameter
from skdid._imputers.specification import Specification
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters
from skdid._types import Bools, Column, Columns, Floats, Ints, Seed
from skdid.base._contract import seeds
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer, no_control_rows
from skdid.base._imputer_fit import ImputedPanel, OutcomeModel
from skdid.exceptions import InputError, NotIdentifiedError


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
        estimator: BaseEstimator,
        covariates: Columns = None,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        cluster: Column = None,
        cv: int | BaseCrossValidator = 5,
        anticipation: int = 0,
        random_state: Seed = None,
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

    def __skdid_template__(self) -> Self:
        model = self.__skdid_fit__().predictor.model
        assert isinstance(model, _CrossFitModel)
        return clone(self).set_params(cv=model.folds)

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        if not isinstance(self.estimator, Regressor):
            raise InputError(f"estimator must be a scikit-learn regressor; got {self.estimator!r}.")
        two_way, covariates = Specification.parse(panel, None, None), Specification.parse(panel, self.covariates, [])
        design, two_way = two_way.design(two_way.read(panel))
        columns = covariates.read(panel)
        _, covariates = covariates.first_design(panel, columns)
        incomplete = columns.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete)
        if not (fitted := control & panel.present).any():
            raise no_control_rows()
        fit = least_squares(design, panel.weights_on(fitted), design.widest)
        effects, two_way_y0 = fit.solve(panel.y)
        rows = panel.present & ~incomplete & (fit.rows.flaws == 0)
        as_indicators = not encodes_categories(self.estimator)
        cells = CovariateMeans.of(panel, columns, covariates.categorical, rows, as_indicators)
        index, weights = cells.index, panel.weights_on(control)[rows]
        mass = sum_by(index.of_row, weights)
        residual = sum_by(index.of_row, weights * (panel.y - two_way_y0)[rows]) * inverse(mass)
        seed = self.cv.seed if isinstance(self.cv, Folds) else int(seeds(self.random_state, 1)[0])
        by_unit = panel.roles.cluster in (None, panel.roles.unit)
        clusters = panel.source_unit if by_unit else read_clusters(panel.columns, panel.roles.cluster, panel, rows)
        folds = deal_folds(clusters.only(rows).sorted().labels, self.cv, seed)
        fold = index.any_of(folds.of_rows(clusters)[rows])
        learner, changes = self._learn_changes(cells, fold, residual, mass, seed, panel.weights is not None)
        supported = {name: factor.seen(fitted) for name, factor in columns.factors.items()}
        offsets = _cumulate(changes, residual, mass, index.unit)
        model = _CrossFitModel(
            two_way, fit.basis, effects, covariates, supported, as_indicators, learner, offsets, folds
        )
        return ImputedPanel(model, model.impute(panel))

    def _learn_changes(
        self, cells: CovariateMeans, fold: Ints, residual: Floats, mass: Floats, seed: int, is_weighted: bool
    ) -> tuple["_ChangeLearner", Floats]:
        """Each cell's out-of-fold change from the one before it, given the control cells' two-way residuals."""
        unit = cells.index.unit
        later = np.flatnonzero(unit[1:] == unit[:-1]) + 1
        describe = ChangeFeatures.learn(cells, later)
        features, elapsed = describe.between(later - 1, cells, later), cells.period[later] - cells.period[later - 1]
        target = (residual[later] - residual[later - 1]) / elapsed
        precision = mass[later] * mass[later - 1] * inverse(mass[later] + mass[later - 1])
        uneven = len(np.unique(precision[precision > 0])) > 1
        if uneven and is_weighted and weight_parameter(self.estimator) is None:
            raise InputError(f"{self.estimator!r} takes no sample_weight. Use another learner, or drop the weights.")
        weighs = uneven and weight_parameter(self.estimator) is not None
        training = [(precision > 0) & (fold[later] != number) for number in range(fold.max() + 1)]
        if not all(map(np.any, training)):
            raise NotIdentifiedError(
                "A fold has no change between two control periods to learn from. Add untreated periods or clusters."
            )
        estimators = Parallel(self.n_jobs)(
            delayed(fit_learner)(self.estimator, features[own], target[own], precision[own] if weighs else None, seed)
            for own in training
        )
        changes, predicted = np.zeros(len(unit)), _out_of_fold(estimators, features, fold[later])
        calibration = Calibration.fit(predicted, target, precision, cells.period[later])
        changes[later] = calibration.apply(predicted, cells.period[later]) * elapsed
        return _ChangeLearner(describe, estimators, fold, calibration), changes


def _out_of_fold(estimators: Sequence[Regressor], features: pd.DataFrame, folds: Ints) -> Floats:
    changes = np.zeros(len(features))
    for fold in np.unique(folds):
        changes[folds == fold] = np.ravel(estimators[fold].predict(features[folds == fold]))
    return changes


@dataclass(frozen=True)
class _ChangeLearner:
    features: ChangeFeatures
    estimators: list[Regressor]
    fold: Ints
    calibration: Calibration

    def predict(self, starts: Ints, cells: CovariateMeans) -> Floats:
        """The change from the fitted unit-periods ``starts`` to each of ``cells``."""
        features = self.features.between(starts, cells, np.arange(len(starts)))
        per_period = self.calibration.apply(_out_of_fold(self.estimators, features, self.fold[starts]), cells.period)
        return per_period * (cells.period - self.features.fitted.period[starts])


@dataclass(frozen=True)
class _CrossFitModel(OutcomeModel):
    two_way: Specification
    basis: Basis
    effects: Coefficients
    covariates: Specification
    supported: Mapping[Column, Bools]
    """The categories that a control row has."""
    as_indicators: bool
    learner: _ChangeLearner
    offsets: Floats
    folds: Folds

    @property
    def attributes(self) -> Mapping[str, object]:
        return {"estimators_": self.learner.estimators}

    def describe(self) -> str:
        names = ", ".join(map(str, [*self.covariates.covariates, *self.covariates.categorical]))
        learner = f"cross-fitted {type(self.learner.estimators[0]).__name__}" + (f" on {names}" if names else "")
        return f"{self.two_way.describe()}; {learner}"

    def impute(self, panel: Panel) -> Imputation:
        columns, index = self.covariates.read(panel), self.learner.features.fitted.index
        incomplete = columns.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete)
        rows = self.basis.expand(self.two_way.design(self.two_way.read(panel))[0])
        for name, factor in columns.factors.items():
            rows.flag(Flaw.COVARIATE, ~np.append(self.supported[name], False)[factor.codes])
        y0, known = rows.predict(self.effects), (rows.flaws == 0) & ~incomplete
        place, fitted = index.latest(panel)
        # A unit-period that was not fitted is one predicted change away from the fitted one before it, or after.
        place = np.where(place < 0, np.searchsorted(index.unit, panel.unit.recode(index.units).codes), place)
        y0[known] += self.offsets[control[known].astype(int), place[known]]
        if (new := known & ~fitted).any():
            cells = CovariateMeans.of(panel, columns, self.covariates.categorical, new, self.as_indicators)
            y0[new] += self.learner.predict(cells.index.any_of(place[new]), cells)[cells.index.of_row]
        return Imputation(panel, y0, control, incomplete, rows.flaws)


def _cumulate(changes: Floats, residual: Floats, mass: Floats, unit: Ints) -> Floats:
    """What to add to the two-way Y(0): from the last control cell for other rows, about their mean for controls."""
    path = pd.Series(changes).groupby(unit).cumsum().to_numpy()
    level = pd.Series(np.where(mass > 0, residual - path, np.nan)).groupby(unit)
    average = sum_by(unit, mass * (residual - path))[unit] / sum_by(unit, mass)[unit]
    return np.array([path + level.ffill().fillna(level.bfill()).to_numpy(), path + average])
