"""A panel as a learner works on it: one cell for each unit and period, net of the two-way effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skdid._codes import nests
from skdid._imputers.cross_fit.covariate_means import CovariateMeans
from skdid._imputers.cross_fit.differences import indicators
from skdid._imputers.linear.specification import ModelColumns, Specification
from skdid._linear.basis import Basis, Coefficients
from skdid._linear.columns import inverse, sum_by
from skdid._linear.least_squares import least_squares
from skdid._linear.levels import Flaw
from skdid._messages import listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.reading import read_clusters
from skdid._types import Bools, Column, Floats, Ints, Scalar
from skdid.base._imputation import Imputation
from skdid.base._imputer import no_control_rows
from skdid.exceptions import NotIdentifiedError


@dataclass(frozen=True)
class CellReader:
    """The two-way model, which decides what is identified, and the way from rows to the cells' covariates."""

    two_way: Specification
    basis: Basis
    effects: Coefficients
    covariates: Specification
    supported: Mapping[Column, Bools]
    """The categories that a control row has."""
    is_encoded: bool

    def impute(self, panel: Panel, columns: ModelColumns, keeps_missing: bool) -> Imputation:
        """The two-way model's Y(0)."""
        incomplete = panel.incomplete if keeps_missing else columns.any_missing(panel.incomplete)
        rows = self.basis.expand(self.two_way.design(self.two_way.read(panel))[0])
        for name, factor in columns.factors.items():
            is_unseen = ~np.append(self.supported[name], False)[factor.codes]
            rows.flag(Flaw.COVARIATE, is_unseen & ~columns.missing[name] if name in columns.missing else is_unseen)
        return Imputation(panel, rows.predict(self.effects), ~(panel.exposed | incomplete), incomplete, rows.flaws)

    def cells(self, panel: Panel, columns: ModelColumns, rows: Bools) -> CovariateMeans:
        return CovariateMeans.of(panel, columns, self.covariates.categorical, rows, self.is_encoded)


@dataclass(frozen=True)
class CellSample:
    """Arrays have one entry for each cell. Cells come sorted by unit and period."""

    panel: Panel
    reader: CellReader
    rows: Bools
    """The panel's rows that are in a cell."""
    control: Bools
    """The panel's control rows."""
    cells: CovariateMeans
    control_mass: Floats
    residual: Floats
    """The mean of ``y`` less the two-way model on a cell's control rows; 0 if it has none."""
    shares: Floats
    within: Floats
    """For each of the ``rows`` that is a control: its share of the cell's weight, and its distance from that mean."""

    @classmethod
    def of(
        cls, panel: Panel, covariates: Specification, is_encoded: bool, keeps_missing: bool, by_label: bool
    ) -> "CellSample":
        """Units come in the order of their labels if ``by_label``, and otherwise in that of their codes."""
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
        rows = panel.present & ~incomplete & (fit.rows.flaws == 0)
        ordered = replace(panel, unit=panel.unit.sorted()) if by_label else panel
        cells, weights = reader.cells(ordered, columns, rows), panel.weights_on(control)[rows]
        mass = sum_by(cells.index.of_row, weights)
        gaps, cell = (panel.y - y0)[rows] * control[rows], cells.index.of_row
        residual = sum_by(cell, weights * gaps) * inverse(mass)
        return cls(
            panel, reader, rows, control, cells, mass, residual, weights * inverse(mass)[cell], gaps - residual[cell]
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
        """Each cell's cluster, or its unit if clusters cut across those. Copies in a resample share theirs."""
        panel, column, by_row = self.panel, self.panel.roles.cluster, self.panel.source_unit
        if column not in (None, panel.roles.unit):
            given = read_clusters(panel.columns, column, panel, self.rows)
            if nests(panel.unit.codes[self.rows], panel.unit.size, given.codes[self.rows]):
                by_row = given
        by_row = by_row.only(self.rows).sorted()
        return Factor(self.by_cell(by_row.codes), by_row.labels)

    @cached_property
    def mass(self) -> Floats:
        return self.mass_of(self.rows)

    @cached_property
    def treated_mass(self) -> Floats:
        return self.mass_of(self.panel.treated)

    def mass_of(self, rows: Bools) -> Floats:
        return sum_by(self.cells.index.of_row, self.panel.weights_on(rows)[self.rows])

    def comparison(self, ends: Ints, weights: Floats, chosen: Bools) -> Floats:
        """Share the treated weight of the ``chosen`` cells, period by period, among the ``ends`` with these weights."""
        period, needed = self.period[ends], sum_by(self.period, self.treated_mass * chosen)
        return sum_by(ends, weights * needed[period] * inverse(sum_by(period, weights))[period], len(chosen))

    def by_cell(self, values: NDArray[Scalar]) -> NDArray[Scalar]:
        """For each cell, the value of one of its rows."""
        return self.cells.index.any_of(values[self.rows])

    @cached_property
    def keys(self) -> Ints:
        """A number for each cell that its copies in a resample share."""
        return self.by_cell(self.panel.source_unit.paired_with(self.panel.period))
