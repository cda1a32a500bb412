"""``CrossFitImputer`` and its fitted model: Y(0) from any regressor that learns within-unit changes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator

from skdid._imputers.cross_fit.cell_sample import CellReader, CellSample
from skdid._imputers.cross_fit.changes import MAX_SHORT_PANEL, Changes, Consecutive, FromBaseline
from skdid._imputers.cross_fit.paths import Paths, correct, learn_paths
from skdid._imputers.cross_fit.propensity import Overlap, Propensities, learn_propensities
from skdid._imputers.linear.specification import ModelColumns, Specification
from skdid._learning.folds import Folds, FoldsByCluster, deal_folds
from skdid._learning.learners import RefusesMissing, check_learner, encodes_categories
from skdid._messages import check_choice
from skdid._panel.panel import Panel
from skdid._types import Cluster, Column, Columns, Seed
from skdid.base._imputation import Imputation
from skdid.base._imputer import BaseImputer
from skdid.base._model import ImputedPanel, Model, OutcomeModel, seeds


class CrossFitImputer(FoldsByCluster, BaseImputer):
    r"""Impute Y(0) with any regressor as the model of untreated trends given covariates.

    Rows are averaged by unit and period. The learner predicts each change between a unit's consecutive periods, net
    of the common period fixed effects and per period elapsed:

    .. math:: y_{it} - y_{is} = \gamma_t - \gamma_s + (t - s) f(x_{it}, (x_{it} - x_{is}) / (t - s), t).

    It is fitted on changes between control periods, and a unit's changes are predicted by a copy that saw none of its
    cluster. For cohort :math:`g`, the prediction for period :math:`t` is then corrected by the mean of the controls'
    errors in that period, weighted by the odds :math:`P(g \mid x) / P(\text{untreated in } t \mid x)`. Y(0) cumulates
    the changes from the unit's last control period.

    With the correction, the learner's errors bias the effect only through their product with the classifier's, and
    :class:`ClusterRobust` and :class:`DiDRegressor` give analytic standard errors. The output columns are those of
    :class:`FixedEffectImputer`.

    Parameters
    ----------
    estimator : regressor, pipeline, ensemble or search
        It receives a frame with the covariates, ``<name>_change`` for those that vary within units, ``did_period``
        and other columns about time. Categorical covariates become indicators, unless it holds an encoder or a
        ``ColumnTransformer``. If it refuses missing values, rows that lack a covariate are left out and counted.
        Unset seeds in it are drawn from ``random_state``.
    covariates : list of columns or callable
        They must not be affected by treatment.
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in :class:`FixedEffectImputer`.
    cluster : column, default=unit
        Folds hold whole clusters, or whole units if clusters cut across them. A regressor hands on its own, and so
        does a wrapper of a pipeline that has only skdid's steps.
    cv : int or group splitter, default=5
        The number of folds, or a splitter that partitions the clusters.
    random_state : int, RandomState or None
        Seeds the folds.
    n_jobs : int, optional
        Folds to fit at once.
    propensity : "auto", classifier or None, default="auto"
        The model of a unit's cohort given its covariates. ``"auto"`` is shallow gradient boosting, and also removes
        by regression what linear imbalance its odds leave. None gives the uncorrected estimate, which has no analytic
        standard errors.
    changes : {"auto", "consecutive", "from_baseline"}, default="auto"
        ``"from_baseline"`` learns each period's change from the mean of the unit's first control periods, and sets
        the level of Y(0) on all the unit's control periods, so that no errors are cumulated. ``"auto"`` takes it for
        panels with more than 50 changes from first period to last.

    Attributes
    ----------
    estimators_ : list
        The fitted learner of each fold.
    overlap_ : pandas.DataFrame
        For each cohort, or group of small neighbouring cohorts: ``n_treated`` and ``n_controls`` in units, Kish's
        ``effective_controls``, the ``largest_weight`` of one control, and the share of treated rows that are
        ``unsupported``, where controls are less than a tenth as common as in the sample.
    control_weights_ : pandas.DataFrame
        Each control unit's weight for each cohort, averaged over its treated periods. Columns sum to one.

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
        cluster: Cluster = None,
        cv: int | BaseCrossValidator = 5,
        anticipation: int = 0,
        carryover: int = 0,
        random_state: Seed = None,
        n_jobs: int | None = None,
        propensity: BaseEstimator | str | None = "auto",
        changes: str = "auto",
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.anticipation = anticipation
        self.carryover = carryover
        self.estimator = estimator
        self.covariates = covariates
        self.cluster = cluster
        self.cv = cv
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.propensity = propensity
        self.changes = changes

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        check_learner(self.estimator, "estimator", "regressor")
        if isinstance(self.propensity, str):
            check_choice("propensity", self.propensity, ("auto", None))
        elif not isinstance(self.propensity, Propensities | None):
            check_learner(self.propensity, "propensity", "classifier")
        check_choice("changes", self.changes, ("auto", Consecutive.name, FromBaseline.name))
        seed = self.cv.seed if isinstance(self.cv, Folds) else int(seeds(self.random_state, 1)[0])
        with suppress(RefusesMissing):
            return self._learn(panel, seed, keeps_missing=True)
        return self._learn(panel, seed, keeps_missing=False)

    def _learn(self, panel: Panel, seed: int, keeps_missing: bool) -> ImputedPanel:
        covariates = Specification.parse(panel, self.covariates, [])
        # A forest depends on row order, so sort the units. Uncorrected fits do not, for backward compatibility.
        by_label = self.propensity is not None
        sample = CellSample.of(panel, covariates, encodes_categories(self.estimator), keeps_missing, by_label)
        folds, changes = deal_folds(sample.clusters.labels, self.cv, seed), self._changes(sample)
        fold, examples = folds.of_rows(sample.clusters), changes.fitted_examples()
        paths = learn_paths(self.estimator, sample, changes, examples, fold, seed, self.n_jobs)
        if self.propensity is None:
            model = CrossFitModel(sample.reader, paths, keeps_missing, folds)
            return ImputedPanel(model, model.impute(panel))
        kept, ends = self.propensity, changes.differences.ends
        if not (isinstance(kept, Propensities) and kept.serve(sample)):
            kept = learn_propensities(self._classifier(), sample, examples, ends, fold, seed, self.n_jobs)
        odds = kept.odds(sample)
        paths, correction = correct(paths, sample, examples, odds, linearly=kept.classifier is None)
        overlap = Overlap.of(sample, changes, odds)
        overlap.report()
        model = CrossFitModel(sample.reader, paths, keeps_missing, folds, kept, overlap)
        return ImputedPanel(model, replace(model.impute(panel), linearisation=correction))

    def _classifier(self) -> BaseEstimator | None:
        """The user's classifier, or None for the default one."""
        if isinstance(self.propensity, Propensities):
            return self.propensity.classifier
        return None if isinstance(self.propensity, str) else self.propensity

    def _changes(self, sample: CellSample) -> Changes:
        is_short = np.ptp(sample.period) <= MAX_SHORT_PANEL
        if self.changes == Consecutive.name or (self.changes == "auto" and is_short):
            return Consecutive.learn(sample.cells)
        first_exposed = sample.period[sample.control_weight < sample.weight_sum].min(initial=sample.period.max())
        return FromBaseline.learn(sample.cells, sample.control_weight, int(first_exposed - sample.period.min()))


@dataclass(frozen=True)
class CrossFitModel(OutcomeModel):
    reader: CellReader
    paths: Paths
    keeps_missing: bool
    """False once the learner is known to refuse missing values."""
    folds: Folds
    propensities: Propensities | None = None
    overlap: Overlap | None = None

    @property
    def attributes(self) -> Mapping[str, object]:
        shown: dict[str, object] = {"estimators_": self.paths.estimators}
        if self.overlap is not None:
            shown |= {"overlap_": self.overlap.table, "control_weights_": self.overlap.weights}
        return shown

    def template(self, imputer: Model) -> Model:
        return clone(imputer).set_params(cv=self.folds, propensity=self.propensities, changes=self.paths.changes.name)

    def describe(self) -> str:
        names = ", ".join(map(str, [*self.reader.covariates.covariates, *self.reader.covariates.categorical]))
        learner = f"cross-fitted {type(self.paths.estimators[0]).__name__}" + (f" on {names}" if names else "")
        if self.overlap is not None:
            learner += "; orthogonal correction" + (f" ({self.overlap.describe()})" if len(self.overlap.table) else "")
        return f"{self.reader.two_way.describe()}; {learner}"

    def impute(self, panel: Panel) -> Imputation:
        columns = self.reader.covariates.read(panel)
        if self.keeps_missing:
            with suppress(RefusesMissing):
                return self._impute(panel, columns, keeps_missing=True)
        return self._impute(panel, columns, keeps_missing=False)

    def _impute(self, panel: Panel, columns: ModelColumns, keeps_missing: bool) -> Imputation:
        two_way, index = self.reader.impute(panel, columns, keeps_missing), self.paths.changes.cells.index
        y0, (near, is_fitted) = two_way.y0.copy(), index.latest(panel)
        # An unfitted unit-period starts from the unit's previous fitted cell, or from its first if there is none.
        near = np.where(near < 0, np.searchsorted(index.unit, panel.unit.recode(index.units).codes), near)
        old, new = two_way.known & is_fitted, two_way.known & ~is_fitted
        y0[old] += self.paths.at_fitted(near[old], two_way.control[old])
        if new.any():
            y0[new] += self.paths.at_new(self.reader.cells(panel, columns, new), near[new], two_way.control[new])
        return replace(two_way, untreated=y0)
