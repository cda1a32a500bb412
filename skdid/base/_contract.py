"""The parts of scikit-learn's contract that all of skdid's estimators meet in the same way."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from skdid._messages import counted, warn
from skdid._panel.table import Table, Vector
from skdid._panel.vectors import read_vector
from skdid._types import Bools, Floats, Ints, Seed
from skdid.base._searches import warn_if_search_varies_controls
from skdid.exceptions import DroppedRowsWarning, InputError, NotIdentifiedError, TooLargeError

MAX_DRAWS = 1_000_000


class NeedsOutcome:
    """Tags for estimators that read a frame with gaps and text, and need ``y``."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = True
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = []
        return tags


def record_columns(estimator: BaseEstimator, table: Table) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``. Later calls may leave out columns that no parameter names."""
    estimator.n_features_in_ = len(table.names)
    vars(estimator).pop("feature_names_in_", None)
    if not table.is_array and all(isinstance(name, str) for name in table.names):
        estimator.feature_names_in_ = np.array(table.names, dtype=object)


def input_names(estimator: BaseEstimator, input_features: Sequence[str] | None) -> NDArray[np.object_]:
    check_is_fitted(estimator)
    return OneToOneFeatureMixin.get_feature_names_out(estimator, input_features)


def check_draws(count: int) -> None:
    if count > MAX_DRAWS:
        raise TooLargeError(
            f"{count:,} draws are past the limit of {MAX_DRAWS:,}. With 10,000, a standard error is already within "
            "1% of its value from endless draws."
        )


def seeds(random_state: Seed, count: int) -> Ints:
    """Integer seeds from whatever ``random_state`` is, a NumPy ``Generator`` included."""
    check_draws(count)
    if isinstance(random_state, np.random.Generator):
        return random_state.integers(2**31 - 1, size=count)
    return check_random_state(random_state).randint(2**31 - 1, size=count)


def score_weights(table: Table, weights: Floats | None, sample_weight: Vector | None) -> Floats | None:
    if sample_weight is None:
        return weights
    if weights is not None and (weights[weights > 0] != 1).any():
        raise InputError("Both a weights column and sample_weight were given. Keep one.")
    given = read_vector(sample_weight, table, "sample_weight")
    return given if weights is None else given * weights


def r2(y: Floats, predicted: Floats, weights: Floats | None, missing: Bools, control: Bools, scored: Bools) -> float:
    """R² on the ``scored`` rows, under one rule for rows that cannot be scored."""
    warn_if_search_varies_controls()
    scored = scored & ~missing & (weights is None or weights > 0)
    unknown = scored & np.isnan(predicted)
    if count := np.count_nonzero(unknown & control):
        raise NotIdentifiedError(
            f"Cannot impute {counted(count, 'untreated row')} to score: the fitted rows lack their unit, period or "
            "covariate values, as when a fold holds out whole units. Split with skdid.model_selection.UntreatedKFold "
            "or PlaceboSplit, and give them the model's fixed_effects, slopes and covariates."
        )
    if missing.any() or unknown.any():
        warn(
            f"The score leaves out {counted(int(missing.sum()), 'row')} with missing values and "
            f"{counted(int(unknown.sum()), 'treated or held-out row')} that cannot be predicted.",
            DroppedRowsWarning,
        )
    if np.count_nonzero(rows := scored & ~unknown) < 2:
        raise NotIdentifiedError("Fewer than two rows can be scored. Split with UntreatedKFold or PlaceboSplit.")
    return float(r2_score(y[rows], predicted[rows], sample_weight=None if weights is None else weights[rows]))
