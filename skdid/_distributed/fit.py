"""The passes of a fit: a survey, the levels of any further factors, the normal equations, and the residual sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skdid._distributed.block import Block, Blocks, Shared
from skdid._distributed.partitions import OUTCOME, Partitions, dask_module, no_rows, project
from skdid._distributed.result import PartitionedErrors, PartitionedFit
from skdid._distributed.sums import FirstStageSums, Levels, ResidualSums, Survey
from skdid._distributed.timing_scores import fits_in_memory
from skdid._distributed.whole_units import whole_units
from skdid._effects.effects import Effects
from skdid._engine import gram
from skdid._engine.elimination import Eliminated, Shift
from skdid._engine.least_squares import span_widely
from skdid._engine.solution import solve
from skdid._imputers.fixed_effects import FixedEffectImputer
from skdid._imputers.index_imputer import recipe_for
from skdid._imputers.specification import Key, Specification, check_types
from skdid._messages import listing
from skdid._panel.factor import in_order
from skdid._panel.panel import outcome_as_covariate
from skdid._panel.reading import learn_timeline, warn_of_uncertain_starts
from skdid._panel.roles import Roles, as_list
from skdid._panel.table import Table, Vector
from skdid._panel.values import is_typed
from skdid._panel.vectors import name_of
from skdid._types import Bools, Cluster, Column, Sum
from skdid.base._imputer import BaseImputer, no_control_rows
from skdid.base._model import Model, roles_of
from skdid.base._rule import Rule
from skdid.base._status import TREATED, no_treated_rows
from skdid.exceptions import InputError, TooLargeError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame


def fit_with_errors(
    imputer: BaseImputer, X: "DataFrame", y: Vector, sample_weight: Vector | None, cluster: Cluster, method: str | None
) -> Callable[[Rule], Effects]:
    """Fit ``imputer`` in place. Return what gives its effects, with the standard errors of ``method``."""
    if method not in ("auto", "gmm", None):
        raise InputError(f"Not supported on a Dask frame yet: inference={method!r} (use 'gmm').")
    fit = fit_partitions(imputer, X, y, sample_weight, None if method is None else cluster, method is not None)
    if not fit.account.counts[TREATED]:
        raise no_treated_rows(fit.blocks.empty.panel)
    imputer.__skdid_keep__(fit)
    return fit.effects if method is None else PartitionedErrors.of(fit).effects


def fit_partitions(
    imputer: Model,
    X: "DataFrame",
    y: Vector,
    sample_weight: Vector | None,
    cluster: Cluster = None,
    with_scores: bool = False,
) -> PartitionedFit:
    if type(imputer) is not FixedEffectImputer:
        raise InputError(
            f"A Dask frame works with FixedEffectImputer only, alone or in DiDRegressor. Call X.compute() for "
            f"{type(imputer).__name__}."
        )
    header = Table(no_rows(X))
    roles = replace(roles_of(imputer), cluster=cluster).resolve(header)
    if isinstance(roles.cluster, list):
        raise InputError(
            f"Two-way clustering (cluster={roles.cluster}) is not available on a Dask frame. Cluster by one column, or "
            "call X.compute() first."
        )
    _check_options(imputer, header, roles, sample_weight)
    frame = X.assign(**{OUTCOME: (outcome := _outcome(X, y, header))})
    blocks = _survey(project(frame, [*roles.columns().values(), *_model_columns(imputer, header)]), roles)
    if isinstance(outcome, dask_module("dask.dataframe").Series):
        blocks = blocks.sharing(replace(blocks.shared, outcome_name=name_of(outcome.name)))
    blocks = _with_recipe(blocks, imputer, no_rows(frame))
    blocks, controlled_periods = _solved(blocks)
    sums = blocks.total(partial(ResidualSums.of, controlled_periods, with_scores and fits_in_memory(blocks.empty)))
    sums.account.report()
    return PartitionedFit(frame, header, blocks, sums)


def _outcome(X: "DataFrame", y: Vector, header: Table) -> Vector:
    frames = dask_module("dask.dataframe")
    if isinstance(y, str):
        return X[header.resolve(y)]
    if isinstance(y, frames.DataFrame) and len(y.columns) == 1:
        return y[y.columns[0]]
    if isinstance(y, frames.Series | dask_module("dask.array").Array) and y.ndim == 1:
        return y
    raise InputError("With a Dask frame, y must be a Dask series of that frame, or the name of its column.")


def _covariate_groups(imputer: FixedEffectImputer) -> list[object]:
    return [imputer.covariates, imputer.frozen_covariates, *(imputer.slopes or {}).values()]


def _check_options(imputer: FixedEffectImputer, header: Table, roles: Roles, sample_weight: Vector | None) -> None:
    check_types(imputer.fixed_effects, imputer.slopes)
    groups = _covariate_groups(imputer)
    names = [header.resolve(name) for group in groups if not callable(group) for name in as_list(group)]
    text = [name for name in names if name != roles.time and not is_typed(header.column(name))]
    refusals = {
        "sample_weight (name a weights= column)": sample_weight is not None,
        "slopes by a factor other than the unit": set(imputer.slopes or {}) - {imputer.unit, roles.unit},
        "a callable for covariates (list the columns)": any(map(callable, groups)),
        f"text in the covariate {listing(text)} (convert it with astype to float or 'category')": text,
    }
    if refused := [what for what, applies in refusals.items() if applies]:
        raise InputError(f"Not supported on a Dask frame yet: {'; '.join(refused)}.")


def _model_columns(imputer: FixedEffectImputer, header: Table) -> Iterator[Column]:
    for group in [*_covariate_groups(imputer), *as_list(imputer.fixed_effects)]:
        yield from (
            header.resolve(name) for name in as_list(group) if not str(name).startswith("did_") or name in header
        )


def _survey(frame: "DataFrame", roles: Roles) -> Blocks:
    raw = Partitions(list(frame.to_delayed()))
    survey = raw.total(partial(Survey.of, roles))
    clusters = None if roles.cluster in (None, roles.unit) else in_order(survey.clusters)
    is_wide = span_widely(survey.lightest, survey.heaviest)
    shared = Shared(roles, survey.census, learn_timeline(survey.census, roles), is_wide, clusters)
    return Blocks(whole_units(frame, raw, survey.extents, roles.unit), shared, no_rows(frame))


def _with_recipe(blocks: Blocks, imputer: FixedEffectImputer, all_columns: pd.DataFrame) -> Blocks:
    """Settle the model's factors. One that lies within units is eliminated, and the others' levels are shared."""
    recipe, roles = recipe_for(imputer, Block(blocks.shared, all_columns).panel), blocks.shared.roles
    specification = recipe.specification
    within_units = [key for key in specification.keys if roles.unit in key]
    eliminated = max(within_units, key=lambda key: (key in specification.slopes, len(key)), default=None)
    known = [eliminated, (), (roles.time,), ("did_cohort",)]
    if unknown := [key for key in specification.keys if key not in known]:
        labels = blocks.total(partial(_levels, specification, unknown)).labels
        specification = replace(specification, levels=dict(zip(unknown, map(in_order, labels), strict=True)))
    absorb = None if eliminated is None else specification.keys.index(eliminated)
    _check_size(specification, absorb, blocks.empty)
    return blocks.sharing(replace(blocks.shared, recipe=replace(recipe, specification=specification), absorb=absorb))


def _levels(specification: Specification, keys: list[Key], block: Block) -> Levels:
    columns = specification.read(block.panel)
    return Levels([columns.interaction(key).labels for key in keys])


def _check_size(specification: Specification, absorb: int | None, empty: Block) -> None:
    design, _ = specification.design(specification.read(empty.panel))
    count = sum(factor.size - 1 for place, factor in enumerate(design.factors) if place != absorb)
    if count > gram.MAX_DENSE:
        raise TooLargeError(
            f"The fixed effects other than the unit's have {count:,} levels; on Dask the limit is "
            f"{gram.MAX_DENSE:,}. Use coarser effects, or fit in memory."
        )


@dataclass(frozen=True)
class _LeastSquaresBlocks:
    blocks: Blocks

    @property
    def example(self) -> Eliminated:
        return self.blocks.empty.eliminated

    def total(self, function: Callable[[Eliminated], Sum]) -> Sum:
        return self.blocks.total(lambda block: function(block.eliminated))


def _solved(blocks: Blocks) -> tuple[Blocks, Bools]:
    """The blocks with the solution of their normal equations, and the periods that have control rows."""
    assert blocks.shared.recipe is not None
    numeric, shift = blocks.shared.recipe.specification.numeric, Shift(np.zeros(len(blocks.empty.eliminated.numeric)))
    sums = blocks.total(partial(FirstStageSums.of, shift, numeric))
    if sums.equals_outcome.any() and sums.lowest_outcome < sums.highest_outcome:
        raise outcome_as_covariate(numeric[sums.equals_outcome.argmax()])
    if not sums.controlled_periods.any():
        raise no_control_rows()
    warn_of_uncertain_starts(sums.uncertain_units)
    solution = solve(sums.equations, shift, _LeastSquaresBlocks(blocks))
    return blocks.sharing(replace(blocks.shared, solution=solution)), sums.controlled_periods
