"""Forward selection of covariates."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import BaseCrossValidator, check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from skdid._aggregators.named import rule_for
from skdid._effects import plot
from skdid._effects.effects import Effects, estimates_of
from skdid._effects.plot import Axes
from skdid._inference.locate import (
    hiding,
    model_parameters,
    require_model,
    weights_as_parameters,
    with_model_parameters,
    without_inference,
)
from skdid._inference.steps import FittedSteps, effects_of
from skdid._inference.wrapper import MetaEstimator
from skdid._messages import counted, repeating, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools, Column, Columns, Floats
from skdid.base import _contract as contract
from skdid.base._rule import Rule
from skdid.exceptions import DroppedRowsWarning, InputError
from skdid.model_selection._folds import Fold, LinearFold
from skdid.model_selection._split import UntreatedKFold


class CovariateSelectorCV(MetaEstimator):
    """Choose covariates for Y(0) by how well they predict held-out untreated rows.

    It adds the best candidate until none improves the score. It then keeps the smallest set on that path that is
    within one standard error of the best, by their paired differences over the folds (with Nadeau and Bengio's
    allowance for overlapping training rows). All sets are scored on the same rows: those that have every candidate,
    and that the model with all of them can impute.

    Prediction cannot tell a bad control from a good one: **candidates must be unaffected by treatment**. The refitted
    model's standard errors take the choice as given; :class:`~skdid.ClusterBootstrap` around the selector repeats it.

    Parameters
    ----------
    estimator : regressor, imputer or pipeline
        It names the column roles. Its own covariates always stay.
    candidates : list of columns or callable
        A categorical column enters whole.
    cv : int or splitter, optional
        Default: :class:`UntreatedKFold` for the estimator's model, with 5 folds and a fixed seed.
    n_jobs : int, optional
        Processes for estimators that need refits. The linear model reuses one Gram matrix per fold instead.
    verbose : int, default=0
        Show progress.

    Attributes
    ----------
    selected_ : list
        The chosen candidates, in the order in which they entered.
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
    ) -> None:
        self.estimator = estimator
        self.candidates = candidates
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Data, y: Vector, sample_weight: Vector | None = None) -> Self:
        """Select, then refit on all rows."""
        table, template = Table(X), without_inference(self.estimator)
        options = model_parameters(template)
        if "covariates" not in options:
            name = type(require_model(template)[1].__skdid_model__()).__name__
            raise InputError(f"{name} has no covariates parameter, so there is nothing to select for it.")
        raw = read_panel(table, y, Roles.among(options), sample_weight)
        with repeating():
            steps = FittedSteps.of(clone(template).fit(X, y, **weights_as_parameters(template, sample_weight)))
        steps.check_roles(table)
        panel = steps.imputed("Selection").panel
        fixed = panel.select(steps.model.get_params(deep=False)["covariates"])
        staying = [*fixed, *panel.select(options.get("frozen_covariates"))]
        candidates = [name for name in panel.select(hiding(self.candidates, steps.cluster)) if name not in staying]
        if not candidates:
            raise InputError("candidates must name at least one column that the estimator does not already use.")
        lacking = self._lacking(panel, candidates)
        outcome, weights = np.where(lacking, np.nan, panel.outcome), None if sample_weight is None else raw.weights
        kind, parallel = (LinearFold, Parallel()) if steps.is_plain_linear else (Fold, Parallel(self.n_jobs))
        splits = self._splitter(options, steps).split(X, np.where(raw.present, outcome, np.nan))
        folds = [kind(template, table, outcome, weights, split) for split in splits]
        if len(folds) < 2:
            raise InputError("The one-standard-error rule needs at least two folds.")
        folds = parallel(delayed(fold.prepare)(fixed, candidates) for fold in folds)
        selected, results = self._choose(*self._forward(folds, candidates, parallel))
        best = with_model_parameters(self.estimator, covariates=fixed + selected)
        best.fit(X, y, **weights_as_parameters(best, sample_weight))
        if lacking.any():
            warn(
                f"The selection left out {counted(lacking.sum(), 'untreated row')} with a missing candidate, so that "
                "all were scored on the same rows. The refit uses every row that has the chosen ones.",
                DroppedRowsWarning,
            )
        self.candidates_, self.selected_, self.cv_results_, self.best_estimator_ = candidates, selected, results, best
        contract.record_columns(self, table)
        return self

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
            **{f"split{fold}_test_score": own for fold, own in enumerate(scores.T)},
            "gap": gap,
            "gap_std_error": error,
        }

    def _inner(self) -> BaseEstimator:
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_

    def __skdid_steps__(self) -> FittedSteps:
        return FittedSteps.of(self._inner()).as_chosen(self.candidates_)

    def __skdid_effects__(self, rule: Rule | None) -> Effects:
        return effects_of(self._inner(), rule)

    @property
    def effects_(self) -> Effects:
        """The refitted estimator's effects."""
        return self.__skdid_effects__(None)

    @property
    def att_(self) -> float:
        """The refitted estimator's overall effect."""
        return float(estimates_of(self.__skdid_steps__().effects(rule_for("att"))).values.iloc[0])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the path of scores, with the standard error of each step's gap to the best; return the axes."""
        check_is_fitted(self, "best_estimator_")
        ax, results, chosen = plot.axes(ax), self.cv_results_, len(self.selected_)
        steps, means = results["n_selected"], results["mean_test_score"]
        ax.axhline(means.max(), color="#999999", linestyle=":", linewidth=1, label="Best score")
        ax.errorbar(
            steps, means, results["gap_std_error"], color=plot.COLORS[0], marker="o", label="Score and error of its gap"
        )
        ax.plot(chosen, means[chosen], "o", markersize=13, markerfacecolor="none", color=plot.COLORS[1], label="Chosen")
        ax.set_xticks(
            steps, ["(none)", *(f"+ {plot.label(name)}" for name in results["added"][1:])], rotation=30, ha="right"
        )
        ax.set_ylabel("R² on held-out untreated rows")
        ax.legend(frameon=False, loc="lower right")
        return ax


def _score_each(fold: Fold, path: list[Column], candidates: list[Column]) -> list[float]:
    return [fold.score([*path, name]) for name in candidates]
