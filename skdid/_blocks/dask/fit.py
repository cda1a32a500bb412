"""The entry points of a fit on a Dask frame, and its first passes, which read the units, periods and factor levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.base import clone

from skdid._blocks.block import OUTCOME, Block, Blocks, Shared
from skdid._blocks.block_fit import BlockClusters
from skdid._blocks.dask.dask_fit import DaskFit
from skdid._blocks.dask.pairing import vector_of, with_column
from skdid._blocks.dask.partitions import Partitions, dask_module, no_rows, project
from skdid._blocks.dask.whole_units import Extent, WholeUnits, extent, whole_units
from skdid._blocks.leave_one_out import BlockJackknife
from skdid._blocks.scores import BlockGMM
from skdid._blocks.sums import Levels
from skdid._blocks.text import Texts
from skdid._compose.unwrap import FittedSteps
from skdid._imputers.linear.fixed_effects import FixedEffectImputer, IndexImputer, builder_for
from skdid._imputers.linear.poisson import PoissonImputer
from skdid._imputers.linear.specification import Key, Specification, check_types
from skdid._inference.driver import Inference
from skdid._linear.elimination import MAX_DENSE
from skdid._linear.least_squares import span_widely, weight_range
from skdid._panel.factor import in_order, union
from skdid._panel.reading import learn_timeline
from skdid._panel.role_columns import Census, check_finite, name_of, read_role_columns, require
from skdid._panel.roles import Roles, as_list
from skdid._panel.table import Table, Vector
from skdid._panel.values import is_typed, read_labels
from skdid._types import Cluster, Column
from skdid.base._imputer import BaseImputer, keep_fit
from skdid.base._model import Model, roles_of
from skdid.base._status import TREATED, no_treated_rows
from skdid.exceptions import InputError, TooLargeError

if TYPE_CHECKING:
    from dask.dataframe import DataFrame


def fit_with_errors(
    imputer: BaseImputer, X: "DataFrame", y: Vector, sample_weight: Vector | None, cluster: Cluster, method: str | None
) -> Inference:
    """Fit ``imputer`` in place, and return the ``Inference`` that gives its effects with ``method``'s errors."""
    if method not in ("auto", "gmm", "jackknife", None):
        raise InputError(f"Not supported on a Dask frame: inference={method!r} (use 'gmm' or 'jackknife').")
    # Without standard errors, only the check on the control rows uses the clusters, and it needs one way alone.
    cluster = as_list(cluster)[0] if method is None and as_list(cluster) else cluster
    fit = fit_partitions(imputer, X, y, sample_weight, cluster, method)
    if not fit.row_counts.counts[TREATED]:
        raise no_treated_rows(fit.blocks.empty.panel)
    keep_fit(imputer, fit)
    steps = FittedSteps(imputer, fit)
    if method is None:
        return Inference(steps, None)
    jackknife = BlockJackknife(fit, clusters := BlockClusters.of(fit))
    if method == "jackknife":
        return Inference(steps, jackknife)
    return Inference(steps, BlockGMM(fit, clusters, jackknife if method == "auto" else None))


def fit_partitions(
    imputer: Model,
    X: "DataFrame",
    y: Vector,
    sample_weight: Vector | None,
    cluster: Cluster = None,
    method: str | None = None,
) -> DaskFit:
    if type(imputer) not in (FixedEffectImputer, PoissonImputer):
        raise InputError(
            "A Dask frame works with FixedEffectImputer and PoissonImputer only, alone or in DiDRegressor. Call "
            f"X.compute() for {type(imputer).__name__}."
        )
    assert isinstance(imputer, IndexImputer)
    header = Table(no_rows(X))
    roles = replace(roles_of(imputer), cluster=cluster).resolve(header)
    if isinstance(roles.cluster, list):
        raise InputError(
            f"Two-way clustering (cluster={roles.cluster}) is not available on a Dask frame. Cluster by one column, or "
            "call X.compute() first."
        )
    _check_options(imputer, sample_weight)
    frame = with_column(X, OUTCOME, outcome := vector_of(X, y, header, "y"), "y")
    exposure = imputer.get_params(deep=False).get("exposure")
    exposure = None if exposure is None else header.resolve(exposure)
    read = project(frame, [*roles.columns().values(), *_model_columns(imputer, header), exposure])
    covariates = dict.fromkeys(header.resolve(name) for group in _covariate_groups(imputer) for name in as_list(group))
    texts = [name for name in covariates if name != roles.time and not is_typed(header.column(name))]
    units, shared = _survey(read, roles, texts)
    blocks = Blocks(units.partitions, shared, no_rows(read)).sharing(
        is_poisson=isinstance(imputer, PoissonImputer), exposure=exposure
    )
    if isinstance(outcome, dask_module("dask.dataframe").Series):
        blocks = blocks.sharing(outcome_name=name_of(outcome.name))
    return DaskFit(clone(imputer), _with_builder(blocks, imputer, no_rows(frame)), method, frame, header, units)


def _covariate_groups(imputer: IndexImputer) -> list[object]:
    return [imputer.covariates, imputer.frozen_covariates, *(imputer.slopes or {}).values()]


def _check_options(imputer: IndexImputer, sample_weight: Vector | None) -> None:
    check_types(imputer.fixed_effects, imputer.slopes)
    refusals = {
        "sample_weight (name a weights= column)": sample_weight is not None,
        "a callable for covariates (list the columns)": any(map(callable, _covariate_groups(imputer))),
    }
    if refused := [what for what, applies in refusals.items() if applies]:
        raise InputError(f"Not supported on a Dask frame: {'; '.join(refused)}.")


def _model_columns(imputer: IndexImputer, header: Table) -> Iterator[Column]:
    for group in [*_covariate_groups(imputer), *as_list(imputer.fixed_effects), *(imputer.slopes or {})]:
        yield from (
            header.resolve(name) for name in as_list(group) if not str(name).startswith("did_") or name in header
        )


def _survey(frame: "DataFrame", roles: Roles, texts: list[Column]) -> tuple[WholeUnits, Shared]:
    raw = Partitions.of(frame)
    survey = raw.total(partial(Survey.of, roles, texts), "Reading the units and periods")
    clusters = None if roles.cluster in (None, roles.unit) else in_order(survey.clusters)
    is_wide, timeline = span_widely(survey.lightest, survey.heaviest), learn_timeline(survey.census, roles)
    shared = Shared(roles, survey.census, timeline, is_wide, clusters, survey.texts.categories())
    return whole_units(frame, raw, survey.extents, roles), shared


def _with_builder(blocks: Blocks, imputer: IndexImputer, all_columns: pd.DataFrame) -> Blocks:
    """Fix the model's factors. One that nests in the units is eliminated, and all blocks share the others' levels."""
    builder, roles = builder_for(imputer, Block(blocks.shared, all_columns).panel), blocks.shared.roles
    specification = builder.specification
    within_units = [key for key in specification.keys if roles.unit in key]
    eliminated = max(within_units, key=lambda key: (key in specification.slopes, len(key)), default=None)
    if blocks.shared.is_poisson and eliminated in specification.slopes:
        raise InputError("Not supported on a Dask frame: PoissonImputer with slopes by the unit (fit in memory).")
    known = [eliminated, (), (roles.time,), ("did_cohort",)]
    levels: dict[Key, pd.Index] = {
        (name,): categories
        for name, categories in blocks.shared.categories.items()
        if categories is not None and name != roles.unit
    }
    if unknown := [key for key in specification.keys if key not in known and key not in levels]:
        labels = blocks.total(partial(_levels, specification, unknown), "Reading the levels").labels
        levels |= dict(zip(unknown, map(in_order, labels), strict=True))
    specification = replace(specification, levels=levels)
    absorb = None if eliminated is None else specification.keys.index(eliminated)
    _check_size(specification, absorb, blocks.empty)
    return blocks.sharing(builder=replace(builder, specification=specification), absorb=absorb)


def _levels(specification: Specification, keys: list[Key], block: Block) -> Levels:
    columns = specification.read(block.panel)
    return Levels([columns.interaction(key).labels for key in keys])


def _check_size(specification: Specification, absorb: int | None, empty: Block) -> None:
    design, _ = specification.design(specification.read(empty.panel))
    shared = [factor for position, factor in enumerate(design.factors) if position != absorb]
    # Count an intercept for every level, because a factor with slopes alone may get intercepts later.
    if (count := sum((factor.size - 1) * (1 + len(factor.slopes)) for factor in shared)) > MAX_DENSE:
        raise TooLargeError(
            f"The fixed effects and slopes other than the unit's have {count:,} levels; on Dask the limit is "
            f"{MAX_DENSE:,}. Use coarser effects, or fit in memory."
        )


@dataclass(frozen=True)
class Survey:
    """The sums of the first pass, which runs before each unit's rows are brought into one partition."""

    census: Census
    extents: tuple[Extent, ...]
    lightest: float
    heaviest: float
    clusters: pd.Index
    texts: Texts

    @classmethod
    def of(cls, roles: Roles, texts: Sequence[Column], frame: pd.DataFrame) -> "Survey":
        columns, clusters = read_role_columns(Table(frame), OUTCOME, roles), pd.Index([])
        if roles.cluster not in (None, roles.unit):
            factor = check_finite(read_labels(columns.table.column(roles.cluster), None), roles.cluster, "cluster")
            require(factor.missing, columns.present, f"The cluster column {roles.cluster!r}")
            clusters = factor.labels
        weights = np.ones(1) if columns.weights is None else columns.weights[columns.present]
        extents = (extent(frame, roles.unit),)
        return cls(columns.census(), extents, *weight_range(weights), clusters, Texts.of(texts, columns.table))

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            self.census + other.census,
            self.extents + other.extents,
            min(self.lightest, other.lightest),
            max(self.heaviest, other.heaviest),
            union(self.clusters, other.clusters),
            self.texts + other.texts,
        )
