"""Scoring a model of Y(0) by the effect that it finds where there is none."""

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from skdid._compose.unwrap import unwrap
from skdid._messages import counted, warn
from skdid._panel.role_columns import read_vector
from skdid._panel.table import Data, Table, Vector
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
    steps, table = unwrap(estimator), Table(X)
    # Earlier steps may drop the columns that these name, or the index that they are paired by.
    outcome = read_vector(y, table, "y")
    given = None if sample_weight is None else read_vector(sample_weight, table, "sample_weight")
    for step in steps.before:
        X = step.transform(X)
    imputation = steps.imputed("neg_effect_error").predictor.impute(X, outcome)
    panel = imputation.panel
    weights = score_weights(panel.table, panel.weights, given)
    weights = np.ones(len(panel)) if weights is None else weights
    missing = panel.missing | imputation.incomplete
    scored = ~panel.treated & ~missing & (weights > 0)
    if count := np.count_nonzero(scored & ~imputation.known):
        raise NotIdentifiedError(
            f"{type(steps.model).__name__} cannot impute {counted(count, 'untreated row')} to score, and candidates "
            "must be compared on the same rows. Split with skdid.model_selection.BacktestSplit, and give it the "
            "richest model's fixed_effects, slopes and covariates, and its min_periods as min_train_periods."
        )
    if not scored.any():
        raise NotIdentifiedError("No untreated row can be scored. Split with skdid.model_selection.BacktestSplit.")
    if missing.any() or panel.treated.any():
        warn(
            f"The score leaves out {counted(np.count_nonzero(missing), 'row')} with missing values and "
            f"{counted(np.count_nonzero(panel.treated & ~missing), 'treated row')}.",
            DroppedRowsWarning,
        )
    return -float(np.average((panel.y - imputation.y0)[scored], weights=weights[scored]) ** 2)


def _request_weights() -> MetadataRequest:
    request = MetadataRequest(owner="neg_effect_error")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# With metadata routing on, a search hands its weights only to a scorer that asks for them.
neg_effect_error.get_metadata_routing = _request_weights  # type: ignore[attr-defined]
