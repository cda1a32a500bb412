"""Scoring a model of Y(0) by the effect that it finds where there is none."""

from functools import partial

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from skdid._compose.unwrap import parts_of, unwrap
from skdid._linear.columns import group_means
from skdid._messages import counted, warn
from skdid._panel.role_columns import read_vector
from skdid._panel.table import Data, Table, Vector
from skdid._types import Floats
from skdid.base._failed_score import is_ordinary_fold, score_or_stop
from skdid.base._imputation import Imputation
from skdid.base._prediction import score_weights
from skdid.exceptions import DroppedRowsWarning, NotIdentifiedError


def neg_effect_error(estimator: BaseEstimator, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
    """Minus the square of the weighted mean of ``y - Y(0)`` on the untreated rows of ``X``: a scorer.

    On the folds of :class:`BacktestSplit`, that mean is a placebo effect. R² is dominated by the noise in single rows,
    which averages out of an effect, and hardly notices a small bias that all rows share, which does not.

    Parameters
    ----------
    estimator : fitted regressor, imputer or pipeline
        Any that holds a model of Y(0).
    X, y : DataFrame and array-like
        The rows to score. Treated ones are left out, with a warning.
    sample_weight : array-like, optional
        Weights, if the model names no ``weights`` column. Prefer the column: without metadata routing, a search in
        scikit-learn 1.6 hands its weights to no scorer.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> from skdid.model_selection import BacktestSplit, neg_effect_error
    >>> df = make_panel(1000, 16, cohorts=(0, 9, 12), random_state=0)
    >>> drifting = df["y"] + 0.05 * df["time"] * (df["cohort"] > 0)
    >>> roles, grid = {"unit": "unit", "time": "time", "cohort": "cohort"}, {"slopes": [None, {"unit": ["time"]}]}
    >>> search = GridSearchCV(DiDRegressor(**roles), grid, cv=BacktestSplit(**roles), scoring=neg_effect_error)
    >>> search.fit(df, drifting).best_params_
    {'slopes': {'unit': ['time']}}
    """
    return _score(estimator, X, y, sample_weight, by_unit=False)


def neg_unit_error(estimator: BaseEstimator, X: Data, y: Vector, sample_weight: Vector | None = None) -> float:
    """Minus the weighted mean, over units, of the squared mean of ``y - Y(0)`` on their untreated rows: a scorer.

    On the folds of :class:`RolloutSplit`, each unit's mean is the effect that it would have shown if it had adopted.
    A unit's weight is that of its scored rows. The parameters are those of :func:`neg_effect_error`.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skdid import DiDRegressor, FixedEffectImputer, HistoryImputer
    >>> from skdid.datasets import make_panel
    >>> from skdid.model_selection import RolloutSplit, neg_unit_error
    >>> df, roles = make_panel(random_state=0), {"unit": "unit", "time": "time", "cohort": "cohort"}
    >>> persistent, grid = df.groupby("unit")["y"].cumsum(), {"imputer": [FixedEffectImputer(), HistoryImputer()]}
    >>> search = GridSearchCV(DiDRegressor(**roles), grid, cv=RolloutSplit(**roles), scoring=neg_unit_error)
    >>> search.fit(df, persistent).best_params_
    {'imputer': HistoryImputer()}
    """
    return _score(estimator, X, y, sample_weight, by_unit=True)


def _score(estimator: BaseEstimator, X: Data, y: Vector, sample_weight: Vector | None, *, by_unit: bool) -> float:
    steps, table = unwrap(estimator), Table(X)
    # Earlier steps may drop the columns that these name, or the index that they are paired by.
    outcome = read_vector(y, table, "y")
    given = None if sample_weight is None else read_vector(sample_weight, table, "sample_weight")
    for step in steps.before:
        X = step.transform(X)
    fit = steps.imputed("neg_unit_error" if by_unit else "neg_effect_error")
    imputation = fit.predictor.impute(X, outcome)
    score = partial(_neg_error, imputation, given, type(steps.model).__name__, by_unit=by_unit)
    return score_or_stop(score, parts_of(estimator).values(), partial(is_ordinary_fold, imputation.panel, fit.panel))


def _neg_error(imputation: Imputation, given: Floats | None, model: str, *, by_unit: bool) -> float:
    panel, splitter = imputation.panel, "RolloutSplit" if by_unit else "BacktestSplit"
    weights = score_weights(panel.table, panel.weights, given)
    weights = np.ones(len(panel)) if weights is None else weights
    missing = panel.missing | imputation.incomplete
    scored = ~panel.treated & ~missing & (weights > 0)
    if count := np.count_nonzero(scored & ~imputation.known):
        raise NotIdentifiedError(
            f"{model} cannot impute {counted(count, 'untreated row')} to score, and candidates "
            f"must be compared on the same rows. Split with skdid.model_selection.{splitter}, and give it the "
            "richest model's fixed_effects, slopes and covariates, and its min_periods as min_train_periods."
        )
    if not scored.any():
        raise NotIdentifiedError(f"No untreated row can be scored. Split with skdid.model_selection.{splitter}.")
    if missing.any() or panel.treated.any():
        warn(
            f"The score leaves out {counted(np.count_nonzero(missing), 'row')} with missing values and "
            f"{counted(np.count_nonzero(panel.treated & ~missing), 'treated row')}.",
            DroppedRowsWarning,
        )
    groups = panel.source_unit.codes if by_unit else np.zeros(len(panel), dtype=int)
    means, totals = group_means(groups[scored], (panel.y - imputation.y0)[scored], weights[scored])
    return -float(np.average(means**2, weights=totals))


def _request_weights() -> MetadataRequest:
    request = MetadataRequest(owner="skdid's scorers")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# With metadata routing on, a search hands its weights only to a scorer that asks for them.
neg_effect_error.get_metadata_routing = _request_weights  # type: ignore[attr-defined]
neg_unit_error.get_metadata_routing = _request_weights  # type: ignore[attr-defined]
