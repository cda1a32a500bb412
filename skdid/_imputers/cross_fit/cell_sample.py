"""The learner's sample: a panel averaged into unit-period cells, with outcomes net of the two-way fixed effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from skdid._codes import nests
from skdid._imputers.linear.specification import ModelColumns, Specification
from skdid._learning.features import named_frame, with_features
from skdid._limits import check_dense
from skdid._linear.basis import Basis, Coefficients, UnidentifiedReason
from skdid._linear.columns import indicators, inverse, sum_by
from skdid._linear.least_squares import least_squares
from skdid._messages import listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters
from skdid._panel.unit_periods import UnitPeriods
from skdid._types import Bools, Column, Floats, Ints, Scalar
from skdid.base._imputation import Imputation
from skdid.base._imputer import no_control_rows
from skdid.exceptions import InputError, NotIdentifiedError


@dataclass(frozen=True)
class CovariateMeans:
    """Covariate means by unit-period cell, sorted by unit and period. A mean is NaN if no row has a value."""

    index: UnitPeriods
    covariates: pd.DataFrame
    period: Ints
    """Each cell's period, as a rank among the observed periods."""
    lacking: Sequence[str]
    """The columns with a missing value in some row, even if the cell means hide it."""

    @classmethod
    def of(
        cls, panel: Panel, columns: ModelColumns, categorical: Sequence[Column], rows: Bools, is_encoded: bool
    ) -> "CovariateMeans":
        """``is_encoded`` means that the learner has its own encoder, so names and categories are left unchanged."""
        index = UnitPeriods(panel, rows)
        weights = np.ones(len(index.of_row)) if panel.weights is None else panel.weights[rows]
        weights = np.where(np.bincount(index.of_row, weights)[index.of_row] > 0, weights, 1.0)

        def mean(name: Column, values: Floats) -> Floats:
            if name not in columns.missing:
                return index.means(values, weights)
            return _mean_of_known(index, values, weights * ~columns.missing[name][rows])

        by_name: dict[Column, Floats | pd.Categorical] = {
            name: mean(name, x[rows]) for name, x in columns.numbers.items()
        }
        shares, share_of = [], []
        for name in categorical:
            factor = Factor(columns.factors[name].codes[rows], columns.factors[name].labels)
            if is_encoded:
                by_name[name] = _category_of_cells(index, factor, name)
            else:
                check_dense(len(factor.labels), len(index.keys))
                levels = enumerate(factor.labels)
                shares += [(f"{name}_{label}", mean(name, 1.0 * (factor.codes == code))) for code, label in levels]
                share_of += [name] * len(factor.labels)
        frame = with_features(named_frame(by_name, len(index.keys), keeps_names=is_encoded), shares)
        gappy = [name for name, absent in columns.missing.items() if absent[rows].any()]
        lacking = [column for column, name in zip(frame, [*by_name, *share_of], strict=True) if name in gappy]
        period = panel.timeline.calendar.rank(panel.period.at(index.any_of(panel.period.codes[rows])))
        return cls(index, frame, period.astype(int), lacking)

    def varying(self) -> list[str]:
        """The numeric covariates that change within a unit."""
        by_unit = self.covariates.select_dtypes("number").groupby(self.index.unit)
        changes = (by_unit.max() > by_unit.min()).any()
        return list(changes.index[changes.to_numpy(dtype=bool)])


def _mean_of_known(index: UnitPeriods, values: Floats, weights: Floats) -> Floats:
    anchor = np.full(len(index.keys), np.nan)
    anchor[index.of_row[weights > 0]] = values[weights > 0]
    gaps = np.nan_to_num(values - anchor[index.of_row])
    return anchor + sum_by(index.of_row, weights * gaps) * inverse(sum_by(index.of_row, weights))


def _category_of_cells(index: UnitPeriods, factor: Factor, name: Column) -> pd.Categorical:
    codes = index.any_of(factor.codes)
    if (codes[index.of_row] != factor.codes).any():
        raise InputError(
            f"The categorical covariate {name!r} varies within a unit and period, so its shares are needed. "
            "Use a learner without an encoder, or pass its indicators as numbers."
        )
    return pd.Categorical(Factor(codes, factor.labels).values(), categories=list(factor.labels))


@dataclass(frozen=True)
class CellReader:
    """Reads any rows into cell covariates, and holds the two-way fit that decides which rows are identified."""

    two_way: Specification
    basis: Basis
    effects: Coefficients
    covariates: Specification
    supported: Mapping[Column, Bools]
    """For each categorical covariate, which categories occur in the control rows."""
    is_encoded: bool

    def impute(self, panel: Panel, columns: ModelColumns, keeps_missing: bool) -> Imputation:
        """The two-way model's Y(0)."""
        incomplete = panel.incomplete if keeps_missing else columns.any_missing(panel.incomplete)
        rows = self.basis.expand(self.two_way.design(self.two_way.read(panel))[0])
        for name, factor in columns.factors.items():
            is_unseen = ~np.append(self.supported[name], False)[factor.codes]
            rows.flag(
                UnidentifiedReason.COVARIATE,
                is_unseen & ~columns.missing[name] if name in columns.missing else is_unseen,
            )
        return Imputation(
            panel, rows.predict(self.effects), ~(panel.exposed | incomplete), incomplete, rows.reason_codes
        )

    def cells(self, panel: Panel, columns: ModelColumns, rows: Bools) -> CovariateMeans:
        return CovariateMeans.of(panel, columns, self.covariates.categorical, rows, self.is_encoded)


@dataclass(frozen=True)
class CellSample:
    """The fitted cells, sorted by unit and period. Arrays are by cell unless stated otherwise."""

    panel: Panel
    reader: CellReader
    rows: Bools
    """A mask of the panel rows that belong to a cell."""
    control: Bools
    """A mask of the panel's control rows."""
    cells: CovariateMeans
    control_weight: Floats
    residual: Floats
    """The mean two-way residual of each cell's control rows, or 0 if it has none."""
    shares: Floats
    """For each of the ``rows``, its share of the cell's control weight."""
    within: Floats
    """For each of the ``rows`` that is a control, its two-way residual minus the cell's mean residual."""

    @classmethod
    def of(
        cls, panel: Panel, covariates: Specification, is_encoded: bool, keeps_missing: bool, by_label: bool
    ) -> "CellSample":
        """Units are sorted by label if ``by_label``, and otherwise by code."""
        two_way = Specification.parse(panel, None, None)
        design, two_way = two_way.design(two_way.read(panel))
        columns = covariates.read(panel)
        _, covariates = covariates.first_design(panel, columns)
        incomplete = panel.incomplete if keeps_missing else columns.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete) & panel.present
        if not control.any():
            raise no_control_rows()
        if empty := [name for name, rows in columns.missing.items() if rows[control].all()]:
            raise NotIdentifiedError(f"No control row has a value of {listing(empty)} to learn from. Drop it.")
        fit = least_squares(design, panel.weights_on(control), design.widest)
        effects, y0 = fit.solve(panel.y)
        supported = {name: factor.seen(control) for name, factor in columns.factors.items()}
        reader = CellReader(two_way, fit.basis, effects, covariates, supported, is_encoded)
        rows = panel.present & ~incomplete & (fit.rows.reason_codes == 0)
        ordered = replace(panel, unit=panel.unit.sorted()) if by_label else panel
        cells, weights = reader.cells(ordered, columns, rows), panel.weights_on(control)[rows]
        weight_sum = sum_by(cells.index.of_row, weights)
        gaps, cell = (panel.y - y0)[rows] * control[rows], cells.index.of_row
        residual = sum_by(cell, weights * gaps) * inverse(weight_sum)
        return cls(
            panel,
            reader,
            rows,
            control,
            cells,
            weight_sum,
            residual,
            weights * inverse(weight_sum)[cell],
            gaps - residual[cell],
        )

    @property
    def unit(self) -> Ints:
        return self.cells.index.unit

    @property
    def period(self) -> Ints:
        return self.cells.period

    @cached_property
    def periods(self) -> sparse.csr_array:
        return indicators(self.period, self.period.max() + 1)

    @cached_property
    def cohort(self) -> Factor:
        return replace(self.panel.cohort, codes=self.by_cell(self.panel.cohort.codes))

    @cached_property
    def clusters(self) -> Factor:
        """Each cell's cluster, or its unit if units do not nest in clusters. Bootstrap copies share a cluster."""
        panel, column, by_row = self.panel, self.panel.roles.cluster, self.panel.source_unit
        if column not in (None, panel.roles.unit):
            given = read_clusters(panel.columns, column, panel, self.rows)
            if nests(panel.unit.codes[self.rows], panel.unit.size, given.codes[self.rows]):
                by_row = given
        by_row = by_row.only(self.rows).sorted()
        return Factor(self.by_cell(by_row.codes), by_row.labels)

    @cached_property
    def weight_sum(self) -> Floats:
        return self.weight_sum_of(self.rows)

    @cached_property
    def treated_weight(self) -> Floats:
        return self.weight_sum_of(self.panel.treated)

    def weight_sum_of(self, rows: Bools) -> Floats:
        return sum_by(self.cells.index.of_row, self.panel.weights_on(rows)[self.rows])

    def comparison(self, ends: Ints, weights: Floats, chosen: Bools) -> Floats:
        """Allocate each period's treated weight in ``chosen`` to the cells ``ends``, in proportion to ``weights``."""
        period, needed = self.period[ends], sum_by(self.period, self.treated_weight * chosen)
        return sum_by(ends, weights * needed[period] * inverse(sum_by(period, weights))[period], len(chosen))

    def by_cell(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """For each cell, the value of one of its rows."""
        return self.cells.index.any_of(values[self.rows])

    @cached_property
    def keys(self) -> Ints:
        """An id for each cell, shared by all copies of the cell in a resample."""
        return self.by_cell(self.panel.source_unit.paired_with(self.panel.period))
