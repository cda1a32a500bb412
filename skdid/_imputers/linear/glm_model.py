"""What the Poisson and logit imputers share: Y(0) is a mean function of a linear index, times any exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skdid._imputers.linear.index_model import DesignBuilder, DesignRows, IndexModel
from skdid._imputers.linear.specification import Specification
from skdid._linear.basis import Design, DesignFactor
from skdid._linear.columns import sum_by
from skdid._linear.compress import Grouping, identical_rows, one_of_each, variables_of
from skdid._linear.glm import LOGIT, Family, FittedMeans, GLMFit, fit_glm
from skdid._linear.separation import Limits
from skdid._messages import counted, listing, warn
from skdid._panel.factor import Factor, interact
from skdid._panel.panel import Panel
from skdid._panel.table import Table
from skdid._two_stage import FirstStage
from skdid._types import Bools, Column, Floats
from skdid.base._aggregation import Aggregation
from skdid.base._imputation import Imputation
from skdid.base._shortcuts import PooledRows, Shortcut
from skdid.exceptions import InputError, SpecificationWarning

FEW_BINARY_ROWS = 30
"""A logit is visibly biased with fewer control rows than this per fixed effect: see docs/estimators.md."""


@dataclass(frozen=True)
class GLMModel(IndexModel):
    family: Family
    limits: Limits | None
    exposure: Column

    def describe(self) -> str:
        exposure = "" if self.exposure is None else f" with exposure {self.exposure}"
        return f"{self.family.name}{exposure}; {super().describe()}"

    @property
    def absorbed(self) -> list[Column]:
        """The absorbed covariates. One that varies only on separated rows still controls for them, so is excluded."""
        return self.absorbed_in(self.basis if self.limits is None else self.limits.basis)

    def impute(self, panel: Panel) -> Imputation:
        panel = with_exposure(panel, self.exposure)[0]
        rows = self.builder.apply(panel)
        expanded = self.basis.expand(rows.design)
        index = expanded.predict(self.coefficients)
        return self.imputation(
            panel, rows, FittedMeans.of(self.family, rows.design, index, expanded.reason_codes, self.limits)
        )

    def imputation(
        self, panel: Panel, rows: DesignRows, means: FittedMeans, first: FirstStage | None = None
    ) -> Imputation:
        exposure = with_exposure(panel, self.exposure)[1]
        y0 = means.mean if exposure is None else means.mean * exposure
        reasons = {separation(self.family): means.lost}
        return Imputation(
            panel, y0, rows.control, rows.incomplete, rows.with_stranded(means.reason_codes), reasons, first
        )

    def shortcut(self, imputation: Imputation, aggregation: Aggregation, clusters: Factor) -> Shortcut | None:
        """Pool rows that are identical in the design, clusters and terms, if that leaves few rows."""
        panel, rule, columns = imputation.panel, aggregation.rule, aggregation.stage.columns
        groupings = [Grouping(clusters.codes, clusters.size)]
        if rule.by_timing:
            return self._pooled(panel, groupings, [])
        # Pooling changes the weights, so it cannot serve a rule that reads them.
        if rule.reads("did_weight", aggregation.rows):
            return None
        groupings.append(Grouping(panel.unit.codes, panel.unit.size))
        groupings += [Grouping(codes, size) for codes, size, _ in columns if codes is not None]
        return self._pooled(panel, groupings, [part.values for part in columns if part.values is not None])

    def _pooled(self, panel: Panel, groupings: Sequence[Grouping], values: Sequence[Floats]) -> PooledRows | None:
        """Collapse the rows that agree in the model's columns, ``groupings`` and ``values`` into one row each.

        A pooled row has the total weight and the mean outcome and exposure, so the fit and every weighted sum of
        effects are unchanged. None if too many rows would remain.
        """
        if self.builder.frozen:  # Frozen covariates take their values from other rows.
            return None
        rows = self.builder.apply(panel)
        usable, design = panel.present & ~rows.incomplete, rows.design
        keys = [Grouping(factor.codes, factor.size) for factor in design.factors]
        # Cohort and period do not determine control status, since carryover follows each unit's own exit.
        kind = Grouping(panel.treated + 2 * rows.control + 4 * usable, 8)
        keys += [Grouping(panel.grid.codes, len(panel.grid.lag)), kind, *groupings]
        if self.builder.references is not None:
            keys.append(Grouping(panel.unit.codes, panel.unit.size))
        if (sets := identical_rows(keys, [*variables_of(design).values(), *values])) is None:
            return None
        weights, taken = panel.weights_on(usable), one_of_each(sets)
        kept = usable[taken]
        weight_sum = sum_by(sets.codes, weights, sets.size)[kept]

        def means(of: Floats) -> Floats:
            return sum_by(sets.codes, weights * of, sets.size)[kept] / weight_sum

        pooled = replace(panel.resample(taken[kept], None), y=means(panel.y), weights=weight_sum)
        if (exposure := with_exposure(panel, self.exposure)[1]) is not None:
            # Average around one of the values, so that an exposure that also serves as a label stays exact.
            anchor = exposure[taken]
            mean = np.maximum(anchor[kept] + means(exposure - anchor[sets.codes]), 0.0)
            pooled = pooled.with_table(Table(pooled.table.assign({self.exposure: mean})))
        return PooledRows(pooled, taken[kept])


def fit_index(
    family: Family, panel: Panel, builder: DesignBuilder, rows: DesignRows, column: Column = None
) -> tuple[GLMModel, Imputation]:
    """Fit the control rows by quasi-likelihood, and impute all rows. ``column`` holds any exposure."""
    name = None if column is None else panel.columns.header.resolve(column)
    weights, exposure = panel.weights_on(rows.control & panel.present), checked_exposure(family, panel, name)
    return glm_imputation(family, panel, builder, rows, fit_glm(family, rows.design, panel.y, weights, exposure), name)


def checked_exposure(family: Family, panel: Panel, exposure_name: Column) -> Floats | None:
    """Check the outcome against the family and the exposure, and return the exposure, if any."""
    check_outcome(family, panel)
    exposure = with_exposure(panel, exposure_name)[1]
    complete = panel.present & ~panel.incomplete
    if exposure is not None and (impossible := complete & (exposure == 0) & (panel.y > 0)).any():
        raise InputError(
            f"The exposure {exposure_name!r} is 0 in {counted(impossible.sum(), 'row')} whose outcome is not, in units "
            f"{listing(panel.unit.labels_in(impossible))}. Correct it, or set it to NaN to leave those rows out."
        )
    return exposure


def glm_imputation(
    family: Family, panel: Panel, builder: DesignBuilder, rows: DesignRows, glm: GLMFit, exposure_name: Column
) -> tuple[GLMModel, Imputation]:
    weights, exposure = panel.weights_on(rows.control & panel.present), with_exposure(panel, exposure_name)[1]
    first = FirstStage.of_glm(glm, rows.design, panel.y, weights, exposure)
    if family is LOGIT and glm.separated.any():
        warn_of_incidental_bias(panel, rows.design, builder.specification, weights > 0)
    model = GLMModel(builder, glm.fit.basis, glm.coefficients, family, glm.limits, exposure_name)
    return model, model.imputation(panel, rows, glm.means, first)


def separation(family: Family) -> str:
    return (
        f"separation (control outcomes that are all {'0 or all 1' if family is LOGIT else 'zero'} leave Y(0) "
        "undetermined; to leave out rows for their outcomes can bias the effects, so use a linear model)"
    )


def check_outcome(family: Family, panel: Panel) -> None:
    outside = panel.present & ((panel.y < 0) | (panel.y > family.highest))
    if not (count := np.count_nonzero(outside)):
        return
    if family.highest == 1:
        raise InputError(
            f"y has {counted(count, 'value')} outside [0, 1], such as {panel.y[outside][0]:g}, but a logit needs 0/1 "
            "outcomes or shares. For successes out of trials, pass their ratio as y and the trials as weights."
        )
    raise InputError(
        f"y has {counted(count, 'negative value')}, but a multiplicative model needs a non-negative outcome. "
        "Pass the outcome in levels, or use a linear model."
    )


def with_exposure(panel: Panel, column: Column) -> tuple[Panel, Floats | None]:
    """Return the panel with rows that lack the exposure marked incomplete, and the exposure with 0 in those rows."""
    if column is None:
        return panel, None
    name = panel.columns.header.resolve(column)
    exposure = panel.columns.numbers(name)
    if (negative := exposure < 0).any():
        raise InputError(
            f"The exposure {name!r} has {counted(negative.sum(), 'negative value')}. Pass the visitors, people or "
            "hours themselves, not their logarithm."
        )
    if not (absent := np.isnan(exposure)).any():
        return panel, exposure
    # As with a missing covariate, the row stays present: it still tells when a spell of treatment ended.
    return replace(panel, incomplete=panel.incomplete | absent), np.where(absent, 0.0, exposure)


def warn_of_incidental_bias(
    panel: Panel, design: Design, specification: Specification, fitted: Bools, also: str = ""
) -> None:
    """Warn of incidental parameter bias if treated rows rely on fixed effects estimated from few 0/1 outcomes.

    ``specification`` names the first factors of ``design``. ``also`` is text for other arguments in the advice.
    """
    treated = panel.treated & panel.present
    if not treated.any() or ((panel.y > 0) & (panel.y < 1) & fitted).any():
        return

    def typical(factor: Factor | DesignFactor) -> float:
        return float(np.median(sum_by(factor.codes, fitted, factor.size)[factor.codes[treated]]))

    sizes = {position: typical(factor) for position, factor in enumerate(design.factors) if factor.intercept}
    if not (thin := [position for position, size in sizes.items() if size < FEW_BINARY_ROWS]):
        return
    coarser = {
        position: tuple("did_cohort" if position in thin and name == panel.roles.unit else name for name in key)
        for position, key in enumerate(specification.keys)
        if key and key in specification.intercepts and not set(key) <= set(specification.categorical)
    }
    cure = "Use a linear model, or fixed effects and categories that hold more rows."
    if all(
        position in coarser and typical(interact([panel.factor(name) for name in coarser[position]])) >= FEW_BINARY_ROWS
        for position in thin
    ):
        effects = [key if len(key) > 1 else key[0] for key in dict.fromkeys(coarser.values())]
        cure = f"Use coarser effects: {also}fixed_effects={effects!r}."
    warn(
        f"A typical treated row's fixed effect rests on {counted(min(sizes.values()), '0/1 outcome')}. With so few, a "
        f"logit is biased. {cure}",
        SpecificationWarning,
        topic="incidental parameters",
    )
