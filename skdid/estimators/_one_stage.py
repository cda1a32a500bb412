"""The design of Gardner's one-stage regression."""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skdid._imputers.linear.fixed_effects import FixedEffectImputer, index_model
from skdid._limits import check_cost
from skdid._messages import check_choice, counted, repeating
from skdid._panel.panel import Panel
from skdid._panel.table import Data, Table, Vector
from skdid._types import Column, Columns, FixedEffects, Floats, Ints, Matrix
from skdid.base._imputation import Imputation
from skdid.base._imputer import impute_rows
from skdid.base._model import NeedsOutcome, input_names, record_columns
from skdid.exceptions import InputError, NotIdentifiedError

_AFTER = 0.75
"""The term key of non-control rows after a spell of treatment. Other keys are multiples of 0.5, so none collides."""


class OneStageFeatures(NeedsOutcome, TransformerMixin, BaseEstimator):
    r"""The sparse design :math:`[D, W, D (W - \bar W_1)]` of the one-stage regression.

    :math:`W` holds the fixed-effect indicators and covariates, and :math:`\bar W_1` is its weighted mean over treated
    rows. Regress ``y`` on the output, with the same weights, and the first coefficients are the effects: those of
    the two-stage estimator. The first fixed effect keeps all its levels, so no intercept is needed. Centred columns
    that are redundant are left out. For standard errors at any size use ``DiDRegressor(inference="one_stage")``.

    A transformer cannot drop rows, so missing values and rows whose Y(0) is not identified are errors.

    Parameters
    ----------
    unit, time, cohort, treatment, never_treated, weights, covariates, anticipation, controls
        As in :class:`~skdid.FixedEffectImputer`.
    fixed_effects : list, default=["did_cohort", time]
        As in :class:`~skdid.FixedEffectImputer`; the default is the paper's.
    by : {"att", "dynamic", "cohort", "calendar"}, default="att"
        One :math:`D` and one set of centred columns overall (regression 4), or for each term (regression 5).
        Earlier rows that are no controls, because of ``anticipation`` or ``controls="never_treated"``, always get one
        for each event time. Under the latter, untreated rows after a spell of treatment share the term ``after``.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid.datasets import make_panel
    >>> from skdid.estimators import OneStageFeatures
    >>> df = make_panel(effect=2.0, noise=0.0, random_state=0)
    >>> features = OneStageFeatures(unit="unit", time="time", cohort="cohort").fit(df)
    >>> coefficients = np.linalg.lstsq(features.transform(df).toarray(), df["y"])[0]
    >>> features.get_feature_names_out()[0], round(float(coefficients[0]), 6)
    ('ATT', 2.0)
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: FixedEffects = None,
        anticipation: int = 0,
        controls: str = "not_yet_treated",
        by: str = "att",
    ) -> None:
        self.unit, self.time, self.cohort, self.treatment = unit, time, cohort, treatment
        self.never_treated, self.weights = never_treated, weights
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.anticipation = anticipation
        self.controls = controls
        self.by = by

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        return tags

    def fit(self, X: Data, y: Vector | None = None, sample_weight: Vector | None = None) -> Self:
        """Learn the levels and each term's weighted means. ``y`` is only checked."""
        check_choice("by", self.by, ("att", "dynamic", "cohort", "calendar"))
        effects = ["did_cohort", self.time] if self.fixed_effects is None else self.fixed_effects
        parameters = {name: value for name, value in self.get_params().items() if name != "by"}
        imputer = FixedEffectImputer(**parameters).set_params(fixed_effects=effects)
        with repeating():
            imputer.fit(X, np.zeros(len(Table(X))) if y is None else y, sample_weight)
        imputation = imputer.__skdid_fitted__().with_rows("OneStageFeatures").imputation
        status, panel = imputation.status, imputation.panel
        status.require_treated()
        if (status.missing | status.unidentified).any():
            raise NotIdentifiedError(
                f"Some rows cannot enter the one-stage regression. {'; '.join(status.row_counts.dropped_lines())}. "
                f"Drop them first: row_status_ marks them in a FixedEffectImputer with fixed_effects={effects!r} and "
                "your other options."
            )
        design, names = _design(imputer, panel)
        terms, weights = self._assign(imputation), panel.weights_on(panel.present)
        labels = self._labels(panel, terms)
        members = [np.flatnonzero((terms == key) & panel.present) for key in labels]
        varying = [_varying(design[rows]) for rows in members]
        _check_size([(len(rows), len(columns)) for rows, columns in zip(members, varying, strict=True)])
        centred_terms, centred_names = [], []
        for (key, label), rows, columns in zip(labels.items(), members, varying, strict=True):
            means = weights[rows] @ design[rows] / weights[rows].sum()
            columns = columns[_independent(design[rows][:, columns].toarray() - means[columns])]
            centred_terms.append((key, columns, means[columns]))
            centred_names += [f"{label}:{names[column]}" for column in columns]
        self._imputer, self._terms, self._names = imputer, centred_terms, [*labels.values(), *names, *centred_names]
        record_columns(self, panel.table)
        return self

    def _assign(self, imputation: Imputation) -> Floats:
        """A key for each row's term: NaN for controls, and the event time minus 0.5 for leads."""
        panel, grid = imputation.panel, imputation.panel.grid
        lags = {
            "att": 0 * grid.lag,
            "dynamic": grid.event_time,
            "cohort": panel.cohort.at(grid.cohort),
            "calendar": panel.period.at(grid.period),
        }
        keys = panel.within(np.where(grid.event_time < 0, grid.event_time - 0.5, lags[self.by]))
        keys[~panel.treated & panel.within(grid.event_time >= 0)] = _AFTER
        return np.where(imputation.control, np.nan, keys)

    def _labels(self, panel: Panel, terms: Floats) -> dict[float, str]:
        dated, labels = panel.cohort if self.by == "cohort" else panel.period, {}
        for key in sorted(np.unique(terms[~np.isnan(terms) & panel.present]), key=lambda key: (key % 1, key)):
            if key == _AFTER:
                labels[key] = "after"
            elif key % 1 or self.by == "dynamic":
                labels[key] = f"event_time[{np.ceil(key):g}]"
            else:
                labels[key] = "ATT" if self.by == "att" else f"{self.by}[{dated.labels[dated.positions == key][0]}]"
        return labels

    def transform(self, X: Data) -> Matrix:
        """The design, as a SciPy sparse matrix."""
        check_is_fitted(self)
        imputation = impute_rows(self._imputer, X)
        design, terms = _design(self._imputer, imputation.panel)[0], self._assign(imputation)
        members = [np.flatnonzero(terms == key) for key, _, _ in self._terms]
        _check_size([(len(rows), len(term[1])) for rows, term in zip(members, self._terms, strict=True)])
        indicators, centred = [], []
        for rows, (_, columns, means) in zip(members, self._terms, strict=True):
            indicators.append(_in_rows(np.ones((len(rows), 1)), rows, len(terms)))
            centred.append(_in_rows(design[rows][:, columns].toarray() - means, rows, len(terms)))
        by_column = sparse.hstack([*indicators, sparse.csc_array(design), *centred], format="csc")
        del centred  # Converting to CSR would otherwise hold three copies in memory.
        return sparse.csr_matrix(by_column)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> NDArray[np.object_]:
        """The terms, the columns of W, and ``term:column`` for the centred ones."""
        input_names(self, input_features)
        return np.array(self._names, dtype=object)


def _design(imputer: FixedEffectImputer, panel: Panel) -> tuple[sparse.csr_array, list[str]]:
    """The indicators and covariates of the imputer's model, and their names."""
    model, fitted, n_rows = (
        index_model(imputer),
        imputer.__skdid_fitted__().with_rows("OneStageFeatures").panel,
        len(panel),
    )
    specification, rows = model.builder.specification, model.builder.apply(panel)
    unknown = np.logical_or.reduce([rows.incomplete, *(coded.codes == coded.size - 1 for coded in rows.design.factors)])
    if unknown.any():
        raise InputError(f"X has {counted(int(unknown.sum()), 'row')} with a missing value or a level not seen at fit.")
    parts, names = [], []
    for position, (key, factor) in enumerate(zip(specification.keys, rows.design.factors, strict=True)):
        kept = np.flatnonzero(model.basis.levels[position].weight_sum)[min(position, 1) :]
        indicators = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), factor.codes)), (n_rows, factor.size))
        parts.append(indicators[:, kept])
        labels = fitted.relabel(specification.levels[key], key)[kept]
        names += [f"{':'.join(map(str, key))}[{label}]" if key else "constant" for label in labels]
    parts += [sparse.csr_array(x[:, None]) for x in rows.design.covariates]
    return sparse.hstack(parts, format="csr"), names + list(map(str, specification.covariates))


def _check_size(shapes: Sequence[tuple[int, int]]) -> None:
    """Check the cost of each term's dense centred columns, and of the QR that finds the redundant ones."""
    entries = sum(rows * columns for rows, columns in shapes)
    check_cost(
        f"Centring, which fills in {entries:,} entries,",
        "Use cohort fixed effects and fewer categories, or DiDRegressor(inference='one_stage'), which needs no design.",
        n_bytes=60 * entries,
        seconds=sum(8e-10 * rows * columns * min(rows, columns) for rows, columns in shapes),
    )


def _varying(design: sparse.csr_array) -> Ints:
    return np.flatnonzero((design.max(axis=0).toarray() > design.min(axis=0).toarray()).ravel())


def _in_rows(block: Floats, rows: Ints, n_rows: int) -> sparse.csc_array:
    """Place ``block`` at ``rows`` of a taller matrix, in CSC format so that the empty rows take no memory."""
    by_column = sparse.csc_array(block)
    return sparse.csc_array((by_column.data, rows[by_column.indices], by_column.indptr), (n_rows, block.shape[1]))


def _independent(columns: Floats) -> Ints:
    if not columns.size:
        return np.zeros(0, dtype=int)
    triangle, order = linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)])
