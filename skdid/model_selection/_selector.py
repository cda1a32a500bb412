"""Forward selection of covariates."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from skdid._effects import plot
from skdid._effects.effects import Effects
from skdid._inference.unwrap import Parts, fit_parameters, hiding, require_model, without_inference
from skdid._inference.wrapper import inner_has
from skdid._messages import counted, repeating, warn
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid._panel.table import Table
from skdid._steps import contract
from skdid._steps.named import as_aggregator
from skdid._types import Bools, Column, Columns, Floats
from skdid.exceptions import DroppedRowsWarning, InputError
from skdid.model_selection._folds import Fold, LinearFold
from skdid.model_selection._split import UntreatedKFold


class CovariateSelectorCV(contract.NeedsOutcome, MetaEstimatorMixin, BaseEstimator):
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

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __init__(
        self, estimator: Any, candidates: Columns = None, *, cv: Any = None, n_jobs: int | None = None, verbose: int = 0
    ) -> None:
        self.estimator = estimator
        self.candidates = candidates
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Select, then refit on all rows."""
        table, template = Table(X), without_inference(self.estimator)
        (prefix, model), parameters = require_model(template), fit_parameters(template, sample_weight, {})
        raw = read_panel(table, y, Roles.of(model), sample_weight)
        with repeating():
            parts = Parts.of(clone(template).fit(X, y, **parameters))
        parts.check_roles(table)
        panel = parts.sample.panel
        fixed = panel.select(parts.model.covariates)
        staying = [*fixed, *panel.select(getattr(model, "frozen_covariates", None))]
        self.candidates_ = [
            name for name in panel.select(hiding(self.candidates, parts.cluster)) if name not in staying
        ]
        if not self.candidates_:
            raise InputError("candidates must name at least one column that the estimator does not already use.")
        lacking = self._lacking(panel)
        outcome = np.where(panel.missing | lacking, np.nan, panel.y)
        kind, weights = LinearFold if parts.is_plain_linear else Fold, None if sample_weight is None else raw.weights
        parallel = Parallel(None if kind is LinearFold else self.n_jobs)
        splits = self._splitter(model, parts).split(X, np.where(raw.present, outcome, np.nan))
        folds = [kind(template, f"{prefix}covariates", table, outcome, weights, split) for split in splits]
        if len(folds) < 2:
            raise InputError("The one-standard-error rule needs at least two folds.")
        folds = parallel(delayed(fold.prepare)(fixed, self.candidates_) for fold in folds)
        self._choose(*self._forward(folds, parallel))
        self.best_estimator_ = clone(self.estimator).set_params(**{f"{prefix}covariates": fixed + self.selected_})
        self.best_estimator_.fit(X, y, **fit_parameters(self.estimator, sample_weight, {}))
        if lacking.any():
            warn(
                f"The selection left out {counted(lacking.sum(), 'untreated row')} with a missing candidate, so that "
                "all were scored on the same rows. The refit uses every row that has the chosen ones.",
                DroppedRowsWarning,
            )
        contract.record_columns(self, table)
        return self

    def _lacking(self, panel: Panel) -> Bools:
        """The untreated rows that lack a candidate."""
        untreated, lacking = ~panel.exposed & panel.present, np.zeros(len(panel.y), dtype=bool)
        for name in self.candidates_:
            values = panel.covariate(name)
            lacking |= values.missing if isinstance(values, Factor) else np.isnan(values)
            if lacking[untreated].all():
                raise InputError(f"With the candidate {name!r}, no untreated row has every candidate. Drop it.")
            if not isinstance(values, Factor):
                panel.check_not_outcome(name, values)
        return lacking & untreated

    def _splitter(self, model: Any, parts: Parts) -> Any:
        if self.cv is not None and not isinstance(self.cv, int | np.integer):
            return check_cv(self.cv)
        names = [*Roles.of(model).columns(), "never_treated", "anticipation"]
        names += [] if parts.before else ["covariates", "fixed_effects", "slopes"]
        options = {name: getattr(model, name) for name in names if hasattr(model, name) and name != "cluster"}
        return UntreatedKFold(5 if self.cv is None else int(self.cv), random_state=0, **options)

    def _forward(self, folds: list[Fold], parallel: Any) -> tuple[list[Column], Floats]:
        path: list[Column] = []
        scores = [np.array([fold.score([]) for fold in folds])]
        for _ in tqdm(self.candidates_, desc="Selecting", unit="step", disable=not self.verbose):
            left = [name for name in self.candidates_ if name not in path]
            tried = np.array(parallel(delayed(_score_each)(fold, path, left) for fold in folds))
            best = int(tried.mean(axis=0).argmax())
            path.append(left[best])
            scores.append(tried[:, best])
            if scores[-1].mean() <= scores[-2].mean() + 1e-12:
                break
        return path, np.array(scores)

    def _choose(self, path: list[Column], scores: Floats) -> None:
        gaps = scores[scores.mean(axis=1).argmax()] - scores
        # Folds share training rows, so their scores are correlated: Nadeau and Bengio's (2003) standard error.
        n_folds = scores.shape[1]
        gap, error = gaps.mean(axis=1), gaps.std(axis=1, ddof=1) * np.sqrt(1 / n_folds + 1 / (n_folds - 1))
        self.selected_ = path[: int(np.argmax(gap <= error + 1e-12))]
        self.cv_results_ = {
            "added": np.array([None, *path], dtype=object),
            "n_selected": np.arange(len(scores)),
            "mean_test_score": scores.mean(axis=1),
            "std_test_score": scores.std(axis=1),
            **{f"split{fold}_test_score": own for fold, own in enumerate(scores.T)},
            "gap": gap,
            "gap_std_error": error,
        }

    def aggregate(self, by: Any = "att") -> Effects:
        """Any aggregation of the refitted estimator."""
        check_is_fitted(self, "best_estimator_")
        if hasattr(self.best_estimator_, "aggregate"):
            return self.best_estimator_.aggregate(by)
        return as_aggregator(by)._aggregate(Parts.of(self.best_estimator_).rows).effects()

    @property
    def effects_(self) -> Effects:
        """The refitted estimator's effects."""
        check_is_fitted(self, "best_estimator_")
        owners = [*Parts.of(self.best_estimator_).aggregators, self.best_estimator_]
        return next((owner.effects_ for owner in owners[::-1] if hasattr(owner, "effects_")), None) or self.aggregate()

    @property
    def att_(self) -> float:
        """The refitted estimator's overall effect."""
        check_is_fitted(self, "best_estimator_")
        return float(Parts.of(self.best_estimator_).estimates(as_aggregator("att")).values.iloc[0])

    @property
    def row_status_(self) -> pd.Series:
        """What became of each row in the refit."""
        check_is_fitted(self, "best_estimator_")
        return Parts.of(self.best_estimator_).sample.status()

    @inner_has("predict")
    def predict(self, X: Any) -> Floats:
        """The refitted estimator's prediction."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.predict(X)

    @inner_has("score")
    def score(self, X: Any, y: Any) -> float:
        """The refitted estimator's score."""
        check_is_fitted(self, "best_estimator_")
        return self.best_estimator_.score(X, y)

    def plot(self, ax: Any = None) -> Any:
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
