"""Forward selection of covariates."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator, check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from skdid._aggregators.named import rule_for
from skdid._compose.parameters import (
    hiding,
    model_parameters,
    model_to_fit,
    require_model,
    weights_as_parameters,
    with_model_parameters,
    without_inference,
)
from skdid._compose.unwrap import FittedSteps, unwrap
from skdid._effects.effects import Effects, estimates_of
from skdid._effects.plot import Axes
from skdid._inference.driver import effects_of, effects_with
from skdid._inference.wrappers import MetaEstimator
from skdid._messages import check_choice, counted, listing, repeating, warn, warns_once
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools, Column, Columns, Floats
from skdid.base._model import record_columns
from skdid.exceptions import DroppedRowsWarning, InputError, NotIdentifiedError, SpecificationWarning, TooLargeError
from skdid.model_selection._candidates import IMBALANCED, Entry, imbalance, is_constant_within_units
from skdid.model_selection._folds import Fold, LinearFold
from skdid.model_selection._plots import draw_imbalance, draw_path
from skdid.model_selection._split import UntreatedKFold

_MAX_SLOPED_COLUMNS, _MAX_SLOPED_ENTRIES = 300, 30_000_000
"""Beyond these sizes, refitting with slopes by period is cheaper than expanding the slopes into columns."""


class CovariateSelectorCV(MetaEstimator):
    """Choose covariates for Y(0): those that predict held-out untreated rows, and those in which adopters differ.

    It adds the best candidate until none improves the score. It then keeps the smallest set on that path that is
    within one standard error of the best, by their paired differences over the folds (with Nadeau and Bengio's
    allowance for overlapping training rows). All sets are scored on the same rows: those that have every candidate,
    and that the model with all of them can impute.

    A confounder may predict too weakly to be chosen, and still bias the effect. So a candidate is also kept if the
    linear model finds an "effect" of treatment on it with a t statistic beyond 2.5, as in double selection.

    Neither rule can tell a bad control from a good one: **candidates must be unaffected by treatment**. The refitted
    model's standard errors take the choice as given; :class:`~skdid.ClusterBootstrap` around the selector repeats it.

    Parameters
    ----------
    estimator : regressor, imputer or pipeline
        It names the column roles. Its own covariates always stay.
    candidates : list of columns or callable
        A categorical column enters whole. One that is constant within units enters with a slope for each period,
        if the model takes ``slopes``.
    cv : int or splitter, optional
        Default: :class:`UntreatedKFold` for the estimator's model, with 5 folds and a fixed seed.
    n_jobs : int, optional
        Processes for estimators that need refits. The linear model reuses one Gram matrix per fold instead.
    verbose : int, default=0
        Show progress.
    keep_imbalanced : bool, default=True
        False chooses by prediction alone.

    Attributes
    ----------
    selected_ : list
        The chosen candidates, in the order in which they entered; those kept for their imbalance come last.
    imbalance_ : pandas.Series
        The t statistic of the overall "effect" on each candidate, or on its product with time if it is constant
        within units. For a categorical one it is that of the strongest level, reduced for the number of levels.
    candidates_ : list
        All that were considered.
    cv_results_ : dict of arrays
        One entry per step, starting from no candidate: ``added``, ``n_selected``, ``mean_test_score``,
        ``std_test_score``, ``split<k>_test_score``, and ``gap`` to the best step with its ``gap_std_error``.
    best_estimator_ : estimator
        Refitted on all rows with the chosen covariates.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> from skdid.model_selection import CovariateSelectorCV
    >>> df = make_panel(n_covariates=1, random_state=0).assign(noise=np.random.default_rng(1).normal(size=2000))
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort")
    >>> CovariateSelectorCV(model, ["noise", "x1"]).fit(df, df["y"]).selected_
    ['x1']
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        candidates: Columns = None,
        *,
        cv: int | BaseCrossValidator | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        keep_imbalanced: bool = True,
    ) -> None:
        self.estimator = estimator
        self.candidates = candidates
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.keep_imbalanced = keep_imbalanced

    @warns_once()
    def fit(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> Self:
        """Select, then refit on all rows."""
        check_choice("keep_imbalanced", self.keep_imbalanced, (True, False, np.True_, np.False_))
        table, template = Table(X), self._template()
        raw = read_panel(table, y, Roles.among(model_parameters(template)), sample_weight)
        with repeating():
            steps = unwrap(clone(template).fit(X, y, **weights_as_parameters(template, sample_weight)))
        steps.check_roles(table)
        panel = steps.imputed("Selection").panel
        options = steps.model.get_params(deep=False)
        staying = [*panel.select(options["covariates"]), *panel.select(options.get("frozen_covariates"))]
        staying += panel.select((options.get("slopes") or {}).get(panel.roles.time))
        candidates = [name for name in panel.select(hiding(self.candidates, steps.cluster)) if name not in staying]
        if not candidates:
            raise InputError("candidates must name at least one column that the estimator does not already use.")
        lacking = self._lacking(panel, candidates)
        constant = [name for name in candidates if is_constant_within_units(panel, name)]
        entry = Entry.of(panel, options, constant, always=self.keep_imbalanced)
        statistics = imbalance(panel, options, steps.cluster, candidates, constant)
        imbalanced = list(statistics.index[statistics.abs() > IMBALANCED]) if self.keep_imbalanced else []
        outcome, weights = np.where(lacking, np.nan, panel.outcome), None if sample_weight is None else raw.weights

        def loses_rows(name: Column) -> bool:
            return _n_unidentified(entry.into(template, [name]), X, y, sample_weight) > _count_lost(steps)

        barred = [name for name in candidates if (name in entry.by_period or name in imbalanced) and loses_rows(name)]
        usable = [name for name in candidates if name not in barred]
        is_small = entry.n_sloped_columns(panel) <= min(_MAX_SLOPED_COLUMNS, _MAX_SLOPED_ENTRIES // len(panel))
        is_linear = steps.is_plain_linear and is_small
        kind, parallel = (LinearFold, Parallel()) if is_linear else (Fold, Parallel(self.n_jobs))
        splits = self._splitter(options, steps).split(X, np.where(raw.present, outcome, np.nan))
        folds = [kind(template, table, outcome, weights, split) for split in splits]
        if len(folds) < 2:
            raise InputError("The one-standard-error rule needs at least two folds.")
        folds = parallel(delayed(fold.prepare)(entry, usable) for fold in folds)
        predictive, results = self._choose(*self._forward(folds, usable, parallel))
        selected = predictive + [name for name in imbalanced if name in usable and name not in predictive]
        best = entry.into(self.estimator, selected)
        best.fit(X, y, **weights_as_parameters(best, sample_weight))
        _report(barred, entry, lacking)
        self.candidates_, self.selected_, self.cv_results_, self.best_estimator_ = candidates, selected, results, best
        self.imbalance_, self._n_predictive = statistics, len(predictive)
        record_columns(self, table)
        return self

    def _template(self) -> BaseEstimator:
        """The estimator to fit on each fold: no standard errors, a fixed seed and no propensity correction."""
        template = without_inference(self.estimator)
        options = model_parameters(template)
        if "covariates" not in options:
            name = type(model_to_fit(require_model(template)[1])).__name__
            raise InputError(f"{name} has no covariates parameter, so there is nothing to select for it.")
        if "random_state" in options and options["random_state"] is None:
            # A fixed seed makes scores differ only by the candidates, not by the learner's random folds.
            template = with_model_parameters(template, random_state=0)
        if "propensity" in options:
            # The propensity correction shifts whole cohorts, which only adds cost and noise to a row-level score.
            template = with_model_parameters(template, propensity=None)
        return template

    @staticmethod
    def _lacking(panel: Panel, candidates: list[Column]) -> Bools:
        """The untreated rows that lack a candidate."""
        untreated, lacking = ~panel.exposed & panel.present, np.zeros(len(panel.y), dtype=bool)
        for name in candidates:
            values = panel.covariate(name)
            lacking |= values.missing if isinstance(values, Factor) else np.isnan(values)
            if lacking[untreated].all():
                raise InputError(f"With the candidate {name!r}, no untreated row has every candidate. Drop it.")
            if not isinstance(values, Factor):
                panel.check_not_outcome(name, values)
        return lacking & untreated

    def _splitter(self, options: dict[str, Any], steps: FittedSteps) -> BaseCrossValidator:
        if self.cv is not None and not isinstance(self.cv, int | np.integer):
            return check_cv(self.cv)
        names = ["unit", "time", "cohort", "treatment", "never_treated", "weights", "anticipation", "carryover"]
        names += [] if steps.before else ["covariates", "fixed_effects", "slopes"]
        shared = {name: options[name] for name in names if name in options}
        shared["min_train_periods"] = options.get("min_periods", 1)
        return UntreatedKFold(5 if self.cv is None else int(self.cv), random_state=0, **shared)

    def _forward(self, folds: list[Fold], candidates: list[Column], parallel: Parallel) -> tuple[list[Column], Floats]:
        path: list[Column] = []
        scores = [np.array([fold.score([]) for fold in folds])]
        for _ in tqdm(candidates, desc="Selecting", unit="step", disable=not self.verbose):
            left = [name for name in candidates if name not in path]
            tried = np.array(parallel(delayed(_score_each)(fold, path, left) for fold in folds))
            best = int(tried.mean(axis=0).argmax())
            path.append(left[best])
            scores.append(tried[:, best])
            if scores[-1].mean() <= scores[-2].mean() + 1e-12:
                break
        return path, np.array(scores)

    @staticmethod
    def _choose(path: list[Column], scores: Floats) -> tuple[list[Column], dict[str, np.ndarray]]:
        gaps = scores[scores.mean(axis=1).argmax()] - scores
        # Folds share training rows, so their scores are correlated: Nadeau and Bengio's (2003) standard error.
        n_folds = scores.shape[1]
        gap, error = gaps.mean(axis=1), gaps.std(axis=1, ddof=1) * np.sqrt(1 / n_folds + 1 / (n_folds - 1))
        selected = path[: int(np.argmax(gap <= error + 1e-12))]
        return selected, {
            "added": np.array([None, *path], dtype=object),
            "n_selected": np.arange(len(scores)),
            "mean_test_score": scores.mean(axis=1),
            "std_test_score": scores.std(axis=1),
            **{f"split{fold}_test_score": fold_scores for fold, fold_scores in enumerate(scores.T)},
            "gap": gap,
            "gap_std_error": error,
        }

    def _inner(self) -> BaseEstimator:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def __skdid_steps__(self) -> FittedSteps:
        steps = unwrap(self._inner()).as_chosen(self.candidates_)
        # Candidates that entered as slopes by period are not among the model's covariates, so they are added here.
        selected = list(dict.fromkeys([*(steps.selected or ()), *self.selected_]))
        return replace(steps, selected=selected, report=partial(effects_of, self.best_estimator_))

    @property
    def effects_(self) -> Effects:
        """The refitted estimator's effects."""
        return effects_of(self, None)

    @property
    def att_(self) -> float:
        """The refitted estimator's overall effect."""
        return float(estimates_of(effects_with(self.__skdid_steps__(), rule_for("att"), None)).values.iloc[0])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the path of scores and, beside it, the candidates' imbalance; return the axes of the path."""
        check_is_fitted(self, "best_estimator_")
        ax = draw_path(self.cv_results_, self._n_predictive, ax)
        draw_imbalance(self.imbalance_, self.selected_, ax)
        return ax


def _report(barred: list[Column], entry: Entry, lacking: Bools) -> None:
    if barred:
        settings = " and ".join(f"{name}={value!r}" for name, value in entry.parameters(barred).items() if value)
        warn(
            f"The selection set aside {listing(barred)}, with which some treated rows would have no comparable "
            f"controls, so it is not controlled for. Coarsen it, or pass the estimator {settings} to give up those "
            "rows.",
            SpecificationWarning,
            topic="barred candidates",
        )
    if lacking.any():
        warn(
            f"The selection left out {counted(lacking.sum(), 'untreated row')} with a missing candidate, so that "
            "all were scored on the same rows. The refit uses every row that has the chosen ones.",
            DroppedRowsWarning,
        )


def _count_lost(steps: FittedSteps) -> int:
    fit = steps.panel_fit
    return int(np.count_nonzero(fit.status.unidentified & fit.panel.treated))


def _n_unidentified(estimator: BaseEstimator, X: Data, y: Vector, sample_weight: Vector | None) -> float:
    """The number of treated rows whose Y(0) is not identified; infinite if the fit fails."""
    try:
        with repeating():
            return _count_lost(unwrap(estimator.fit(X, y, **weights_as_parameters(estimator, sample_weight))))
    except (NotIdentifiedError, TooLargeError):
        return np.inf


def _score_each(fold: Fold, path: list[Column], candidates: list[Column]) -> list[float]:
    return [fold.score([*path, name]) for name in candidates]
