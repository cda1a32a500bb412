"""The design of FLEX's regression, apart from the treatment cells: fixed effects, covariates and trends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skdid._imputers.linear.specification import Specification, numeric_columns
from skdid._limits import check_cost, check_dense
from skdid._linear.basis import Design, DesignFactor, spans
from skdid._linear.compress import ROWS_PER_POINT, Grouping, few_cells, identical_rows
from skdid._messages import counted, listing
from skdid._panel.factor import Factor
from skdid._panel.panel import Panel
from skdid._panel.roles import as_list
from skdid._types import Bools, Column, Columns, FixedEffects, Floats
from skdid.estimators._base import count_indicators
from skdid.exceptions import InputError

_ITERATIONS = 10
"""About how many regressions a Poisson or logit fit takes."""


@dataclass(frozen=True)
class Covariates:
    sloped: Sequence[Column]
    """Covariates with a slope for each level and each period."""
    interacted: Sequence[Column]
    """The sloped covariates that also have a slope for each treatment cell."""
    additive: Sequence[Column]

    @classmethod
    def sort(cls, panel: Panel, covariates: Columns, interact: bool | Columns, additive: Columns) -> "Covariates":
        names, plain = panel.select(covariates), panel.select(additive)
        if both := [name for name in plain if name in names]:
            raise InputError(f"{listing(both)} cannot be in both covariates and additive. Keep it in one.")
        if isinstance(interact, bool | np.bool_):
            return cls(names, names, plain) if interact else cls([], [], names + plain)
        chosen = panel.select(interact)
        if unknown := [name for name in chosen if name not in names]:
            raise InputError(f"interact names {listing(unknown)}, which is not among the covariates.")
        return cls(names, chosen, plain)


@dataclass(frozen=True)
class Dimension:
    """The level (cohort or unit) or the period. ``places`` are the positions of the design factors keyed on it."""

    name: Column
    factor: Factor
    places: Sequence[int]


@dataclass(frozen=True)
class FlexDesign:
    design: Design
    """The fixed effects come first, and additive categorical covariates last."""
    specification: Specification
    """Covers only the fixed effects and trends."""
    missing: Bools
    level: Dimension
    period: Dimension
    effects: Sequence[object]
    """The fixed effects, as the user would write them."""
    has_default_effects: bool
    sloped: Mapping[Column, Floats]
    interacted: Mapping[Column, Floats]
    additive: Mapping[Column, Floats]
    categories: Mapping[Column, Factor]
    trend: Floats | None

    @property
    def n_absorbed(self) -> int:
        """The number of design factors that precede the categorical covariates."""
        return len(self.design.factors) - len(self.categories)


def read_flex_design(
    panel: Panel,
    level: Column,
    fixed_effects: FixedEffects,
    trends: bool,
    covariates: Covariates,
    clusters: Factor,
    is_glm: bool,
) -> FlexDesign:
    time = panel.roles.time
    effects = [level, time] if fixed_effects is None else fixed_effects
    specification = Specification.parse(panel, None, effects, {level: (time,)} if trends else None)
    columns = specification.read(panel)
    factors, keys = list(specification.first_design(panel, columns)[0].factors), list(specification.keys)
    trend = factors[keys.index((level,))].slopes[0] if trends else None
    dimensions = {name: panel.factor(name) for name in (level, time)}
    plain = {(name,): DesignFactor(factor.codes, factor.size) for name, factor in dimensions.items()}
    categories = {name: x for name in covariates.additive if isinstance(x := panel.covariate(name), Factor)}
    as_factors = [DesignFactor(factor.codes, factor.size) for factor in categories.values()]
    _check_size(panel, covariates.sloped, Design([*factors, *plain.values(), *as_factors]), clusters, is_glm)

    missing = np.logical_or.reduce([columns.any_missing(panel.missing), *(x.missing for x in categories.values())])
    check_dense(len(covariates.additive), len(panel))
    numbers = numeric_columns(
        panel, [name for name in (*covariates.sloped, *covariates.additive) if name not in categories]
    )
    for group in numbers.values():
        for label, values in group.items():
            absent = np.isnan(values)
            missing, group[label] = missing | absent, np.where(absent, 0.0, values)

    def columns_of(names: Sequence[Column]) -> dict[Column, Floats]:
        return {label: values for name, group in numbers.items() if name in names for label, values in group.items()}

    sloped, additive = columns_of(covariates.sloped), columns_of(covariates.additive)
    has_default_effects, slopes = as_list(effects) == [level, time], tuple(sloped.values())
    if has_default_effects:
        factors = [replace(factor, slopes=factor.slopes + slopes) for factor in factors]
    elif slopes:
        factors += [replace(factor, slopes=slopes, intercept=spans(factors, factor)) for factor in plain.values()]
        keys += plain
    by_level, by_period = (
        Dimension(name, factor, [position for position, key in enumerate(keys) if key == (name,)])
        for name, factor in dimensions.items()
    )
    return FlexDesign(
        design=Design([*factors, *as_factors], tuple(additive.values())),
        specification=specification,
        missing=missing,
        level=by_level,
        period=by_period,
        effects=as_list(effects),
        has_default_effects=has_default_effects,
        sloped=sloped,
        interacted=columns_of(covariates.interacted),
        additive=additive,
        categories=categories,
        trend=trend,
    )


def _check_size(panel: Panel, sloped: Sequence[Column], effects: Design, clusters: Factor, is_glm: bool) -> None:
    """Check the cost, quadratic in the covariates because they are orthogonalised in every cell, level and period."""
    levels = count_indicators(panel, sloped)
    count = len(sloped) - len(levels) + sum(levels.values())
    fitted, n_passes = float(len(panel)), 1
    if is_glm:
        values, n_passes = [panel.covariate(name) for name in sloped], _ITERATIONS
        groupings = [Grouping(x.codes, x.size) for x in (*effects.factors, *values) if not isinstance(x, np.ndarray)]
        if sets := identical_rows(groupings, [x for x in values if isinstance(x, np.ndarray)]):
            fitted = sets.size
    elif count > 8 and (cells := few_cells(effects, Grouping(clusters.codes, clusters.size))):
        points = cells.size * (count + 1)
        fitted = 2 * points if points * ROWS_PER_POINT <= len(panel) else fitted
    # Even when the fit runs on compressed data, the treated rows are predicted one by one.
    predicted = len(panel) / 4 if fitted < len(panel) else 0
    # This fixed cost is measured in rows. It is large for a GLM, where separation in rare categories adds steps.
    overhead = 250_000 if is_glm else 5_000
    widest = max(levels, key=levels.__getitem__, default=None)
    check_cost(
        f"Slopes by cell, level and period on {counted(count, 'covariate column')} and {len(panel):,} rows",
        f"Move {'some covariates' if widest is None else repr(widest)} to additive=, or merge rare categories.",
        n_bytes=160 * (fitted + predicted) * sum(levels.values()),
        seconds=3.5e-8 * (n_passes * fitted + overhead + predicted) * count**2,
        n_indicators=max(levels.values(), default=0),
    )
