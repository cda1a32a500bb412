"""The parts of scikit-learn's contract that all of skdid's estimators meet in the same way."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, OneToOneFeatureMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from skdid._limits import check_draws
from skdid._messages import counted, warn
from skdid._panel.table import Table, Vector
from skdid._panel.vectors import read_vector
from skdid._types import Bools, Floats, Ints, Seed
from skdid.exceptions import DroppedRowsWarning, InferenceWarning, InputError, NotIdentifiedError


class NeedsOutcome:
    """What all of skdid's estimators share. They read a frame with gaps and text, and need ``y``."""

    def __dir__(self) -> list[str]:
        # A notebook's display reads every fitted attribute that is listed here, and some take refits to compute.
        properties = inspect.getmembers(type(self), lambda member: isinstance(member, property))
        lazy = {name for name, _ in properties if name.endswith("_") and not name.startswith("_")}
        # As in scikit-learn, a method that these parameters make unavailable is not listed either.
        return [name for name in object.__dir__(self) if name not in lazy and hasattr(self, name)]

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
    return ScoreSums.of(y, predicted, weights, missing, control, scored).r2()


@dataclass(frozen=True)
class ScoreSums:
    """All that R² needs of some rows."""

    counts: Ints
    """Rows that are scored, missing, not predicted, and not predicted though they are controls."""
    mass: float
    mean: float
    spread: float
    """The weighted sum of squares about the ``mean``."""
    errors: float
    has_new_treated: bool

    @classmethod
    def of(
        cls,
        y: Floats,
        predicted: Floats,
        weights: Floats | None,
        missing: Bools,
        control: Bools,
        scored: Bools,
        has_new_treated: bool = False,
    ) -> "ScoreSums":
        scored = scored & ~missing & (weights is None or weights > 0)
        unknown = scored & np.isnan(predicted)
        rows = scored & ~unknown
        counts = np.array([np.count_nonzero(own) for own in (rows, missing, unknown, unknown & control)])
        y, weights = y[rows], np.ones(counts[0]) if weights is None else weights[rows]
        mean = np.average(y, weights=weights) if len(y) else 0.0
        spread, errors = (float(weights @ (y - fitted) ** 2) for fitted in (mean, predicted[rows]))
        return cls(counts, float(weights.sum()), float(mean), spread, errors, has_new_treated)

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        mass, gap = self.mass + other.mass, other.mean - self.mean
        share = other.mass / mass if mass else 0.0
        spread, errors = self.spread + other.spread + gap**2 * self.mass * share, self.errors + other.errors
        has_new_treated = self.has_new_treated or other.has_new_treated
        return ScoreSums(self.counts + other.counts, mass, self.mean + gap * share, spread, errors, has_new_treated)

    def r2(self) -> float:
        n_scored, n_missing, n_unknown, n_unknown_controls = self.counts
        if self.has_new_treated:
            warn(
                "Treated unit-periods that were not fitted are being scored, so a choice by this score selects on "
                "the effect. Split with skdid.model_selection.UntreatedKFold or PlaceboSplit.",
                InferenceWarning,
            )
        if n_unknown_controls:
            raise NotIdentifiedError(
                f"Cannot impute {counted(n_unknown_controls, 'untreated row')} to score: the fitted rows lack their "
                "unit, period or covariate values, as when a fold holds out whole units. Split with "
                "skdid.model_selection.UntreatedKFold or PlaceboSplit, and give them the model's fixed_effects, slopes "
                "and covariates."
            )
        if n_missing or n_unknown:
            warn(
                f"The score leaves out {counted(n_missing, 'row')} with missing values and "
                f"{counted(n_unknown, 'treated or held-out row')} that cannot be predicted.",
                DroppedRowsWarning,
            )
        if n_scored < 2:
            raise NotIdentifiedError("Fewer than two rows can be scored. Split with UntreatedKFold or PlaceboSplit.")
        # As in scikit-learn, a constant outcome scores 1 if it is predicted exactly, and otherwise 0.
        return 1 - self.errors / self.spread if self.spread else float(not self.errors)


def defining_class(cls: type, method: str) -> type:
    return next(parent for parent in cls.__mro__ if method in vars(parent))
