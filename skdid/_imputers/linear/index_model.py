"""A fitted linear-index model of Y(0): its control rows, design, predictions and shortcut for resampling."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from skdid._codes import nests, wide
from skdid._imputers.linear.specification import ModelColumns, Specification
from skdid._linear.basis import Basis, Coefficients, Design, UnidentifiedReason
from skdid._linear.cluster_sums import MAX_SUMS, ClusterSums
from skdid._linear.columns import CodedColumns
from skdid._linear.least_squares import LeastSquares
from skdid._messages import check_choice, listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid._panel.unit_periods import UnitPeriods
from skdid._two_stage import FirstStage
from skdid._types import Bools, Column, Floats, Ints
from skdid.base._aggregation import Aggregation
from skdid.base._imputation import Imputation
from skdid.base._model import OutcomeModel
from skdid.base._shortcuts import Replicator, Resamples, Shortcut
from skdid.base._status import TREATED
from skdid.exceptions import InputError


@dataclass(frozen=True)
class History:
    """A covariate's value in each untreated unit-period: the rows' weighted mean, or the code of their category."""

    name: Column
    cells: UnitPeriods
    values: Floats | Ints

    @classmethod
    def learn(cls, panel: Panel, columns: ModelColumns, name: Column) -> "History":
        rows = panel.present & ~panel.exposed
        rows = rows & ~columns.missing[name] if name in columns.missing else rows
        cells = UnitPeriods(panel, rows)
        if name in columns.numbers:
            return cls(name, cells, cells.means(columns.numbers[name][rows], panel.weights_on(rows)[rows]))
        codes = columns.factors[name].codes[rows]
        chosen = cells.any_of(codes)
        if (differs := chosen[cells.of_row] != codes).any():
            units = cells.units[np.unique(cells.unit[cells.of_row[differs]])]
            raise InputError(
                f"The frozen covariate {name!r} has several categories within a period of units {listing(units)}, "
                "so it has no last value. Pass its indicators as numbers."
            )
        return cls(name, cells, chosen)


def freeze(panel: Panel, columns: ModelColumns, histories: Sequence[History]) -> tuple[ModelColumns, Bools]:
    """Give exposed rows their last untreated covariate values. Also return a mask of those with no such value."""
    factors, numbers, missing = dict(columns.factors), dict(columns.numbers), dict(columns.missing)
    stranded = np.zeros(len(panel), dtype=bool)
    for history in histories:
        name, (position, _) = history.name, history.cells.latest(panel)
        stranded |= panel.exposed & (position < 0)
        last = np.append(history.values, 0)[position]
        if name in numbers:
            numbers[name] = np.where(panel.exposed, last, numbers[name])
        else:
            factors[name] = Factor(np.where(panel.exposed, last, factors[name].codes), factors[name].labels)
        if name in missing:
            missing[name] = missing[name] & ~panel.exposed
    return ModelColumns(factors, numbers, missing, len(panel)), stranded


@dataclass(frozen=True)
class DesignRows:
    design: Design
    control: Bools
    incomplete: Bools
    stranded: Bools
    """Rows that have no earlier value of a frozen covariate."""

    def with_stranded(self, reason_codes: Ints) -> Ints:
        return np.maximum(reason_codes, self.stranded * np.int8(UnidentifiedReason.COVARIATE))


@dataclass(frozen=True)
class DesignBuilder:
    """Builds the design and picks the control rows, for fitted and new rows alike."""

    specification: Specification
    frozen: Sequence[Column]
    controls: str
    histories: Sequence[History] = ()
    references: pd.Series | None = None
    """With never-treated controls, the position of the one period in which each other unit is a control."""

    def __post_init__(self) -> None:
        check_choice("controls", self.controls, ("not_yet_treated", "never_treated"))

    def learn(self, panel: Panel, *, is_whole: bool = True) -> tuple["DesignBuilder", DesignRows]:
        """Return the fitted builder and the rows' design. Unless ``is_whole``, the panel is a subset of the units."""
        columns = self.specification.read(panel)
        histories = [History.learn(panel, columns, name) for name in self.frozen]
        references = None
        if self.controls == "never_treated":
            references = _last_clean_period(panel, panel.present & ~columns.any_missing(panel.incomplete))
        columns, stranded = freeze(panel, columns, histories)
        if is_whole:
            design, specification = self.specification.first_design(panel, columns)
        else:
            self.specification.check_sizes(columns)
            design, specification = self.specification.design(columns)
        builder = replace(self, specification=specification, histories=histories, references=references)
        return builder, builder.rows(panel, columns, design, stranded)

    def apply(self, panel: Panel) -> DesignRows:
        columns, stranded = freeze(panel, self.specification.read(panel), self.histories)
        return self.rows(panel, columns, self.specification.design(columns)[0], stranded)

    def rows(self, panel: Panel, columns: ModelColumns, design: Design, stranded: Bools) -> DesignRows:
        incomplete = columns.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete)
        if self.references is not None:
            reference = np.append(self.references.reindex(panel.unit.labels).to_numpy(), np.nan)
            control &= panel.cohort.missing | (reference[panel.unit.codes] == panel.period.at(panel.period.codes))
        return DesignRows(design, control, incomplete, stranded)


def _last_clean_period(panel: Panel, rows: Bools) -> pd.Series:
    rows = rows & panel.within(panel.grid.lag < -panel.roles.anticipation)
    last = np.full(panel.unit.size, -1)
    np.maximum.at(last, panel.unit.codes[rows], wide(panel.period.codes[rows]))
    return pd.Series(panel.period.at(last[:-1]), index=panel.unit.labels)


@dataclass(frozen=True)
class IndexModel(OutcomeModel):
    builder: DesignBuilder
    basis: Basis
    coefficients: Coefficients

    def describe(self) -> str:
        controls = f"{self.builder.controls.replace('_', '-')} controls"
        return "; ".join(filter(None, [self.builder.specification.describe(), controls]))

    def covariate_coefficients(self) -> pd.Series:
        specification, basis = self.builder.specification, self.basis
        coefficients = dict(zip(specification.covariates, basis.covariates.slopes(self.coefficients), strict=True))
        for name in specification.categorical:
            gaps = basis.level_gaps(self.coefficients, specification.keys.index((name,)))
            levels = specification.levels[name,]
            coefficients |= {f"{name}[{label}]": gap for label, gap in zip(levels[1:], gaps[1:], strict=False)}
        return pd.Series(coefficients, dtype=float, name="coef")

    @property
    def absorbed(self) -> list[Column]:
        """The covariates that add nothing to the fixed effects, and that have no slopes by a factor either."""
        return self.absorbed_in(self.basis)

    def absorbed_in(self, basis: Basis) -> list[Column]:
        specification, keys = self.builder.specification, self.builder.specification.keys
        alone = [name for name in specification.categorical if sum(name in key for key in keys) == 1]
        numeric = compress(specification.covariates, basis.covariates.absorbed)
        return [*numeric, *(name for name in alone if basis.absorbs(keys.index((name,))))]

    def cautions(self, roles: Roles) -> list[str]:
        if not (names := self.absorbed):
            return []
        return [
            f"The fixed effects absorb {listing(names)} on the control rows, so it controls for nothing. "
            f"If it is constant within units and may shape their trends, pass slopes={{{roles.time!r}: {names!r}}}. If "
            f"it is the same for all units in a period, pass slopes={{{roles.unit!r}: {names!r}}}."
        ]

    def shortcut(self, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        return LinearReplicator.offered(imputation, aggregation, clusters)

    def impute(self, panel: Panel) -> Imputation:
        rows = self.builder.apply(panel)
        expanded = self.basis.expand(rows.design)
        y0 = expanded.predict(self.coefficients)
        return Imputation(panel, y0, rows.control, rows.incomplete, rows.with_stranded(expanded.reason_codes))


def nested_fit(first: FirstStage, clusters: CodedColumns, used: Bools, n_terms: int) -> LeastSquares | None:
    """The first stage with its largest cluster-nested factor absorbed, or None if cluster sums would cost too much."""
    assert clusters.codes is not None
    rows = slice(None) if used.all() else used
    factors = first.design.factors
    nested = [k for k, factor in enumerate(factors) if nests(factor.codes[rows], factor.size, clusters.codes[rows])]
    absorb = max(nested, key=lambda k: factors[k].width, default=None)
    rest = sum(factor.width for k, factor in enumerate(factors) if k != absorb) + len(first.design.covariates) + 1
    if clusters.size * rest * (rest + n_terms) > MAX_SUMS or rest > 1_000:
        return None
    if rest**3 > 2_000 * len(used) + 30_000_000:
        return None  # On a long, narrow panel, solving from cluster sums costs more than a refit.
    return first.by_row(absorb)


@dataclass(frozen=True)
class LinearReplicator(Replicator):
    sums: ClusterSums

    @classmethod
    def offered(cls, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> "LinearReplicator | None":
        """None if the units do not nest in the clusters, or the sums would be too large."""
        stage, rows, columns = aggregation.stage, aggregation.rows, CodedColumns(clusters.codes, clusters.size)
        if imputation.least_squares is None or not imputation.panel.units_nest_in(clusters):
            return None
        n_sums = stage.n_terms if stage.is_means else stage.n_terms**2
        if (fit := nested_fit(imputation.least_squares, columns, imputation.status.used, n_sums)) is None:
            return None
        return cls(ClusterSums(fit, rows.effect, rows.kind == TREATED, stage, columns))

    def estimates(self, resamples: Resamples) -> Iterator[tuple[Floats, Bools]]:
        sums = self.sums
        if resamples.leaves_out_each:
            return map(sums.solve, sums.left_out())
        multipliers = resamples.renumbered(sums.positions).multipliers(sums.draws_per_batch)
        return (sums.solve(sums.weighted(counts)) for counts in multipliers)
