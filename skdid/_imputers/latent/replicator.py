"""Xu's factor model for many resamples at once, where the donors' table is complete and evenly weighted.

A resample changes only how often each unit counts. The common parameters then follow from the donors' cross-products
over periods, with the factors as the leading eigenvectors. An ill-conditioned resample is left to a real refit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._imputers.latent.control_table import ControlTable, CovariateRows
from skdid._imputers.latent.interactive_effects import FAR, grams
from skdid._linear.columns import CodedColumns
from skdid._linear.second_stage import SecondStage, means_of_sums
from skdid._panel.factor import Factor
from skdid._types import Bools, Floats
from skdid.base._imputation import Imputation
from skdid.base._shortcuts import Replicator, Resamples
from skdid.base._status import TREATED

_ILL_CONDITIONED = 1e-7
_MAX_STEPS, _SETTLED = 12, 1e-7
_MAX_WIDTH, _BATCH_ENTRIES = 600, 1_000_000


class FactorDraws:
    """``tables`` holds the outcome net of the fitted covariates, then the covariates scaled to the same size."""

    def __init__(self, tables: Floats, weights: Floats, is_donor: Bools, n_factors: int) -> None:
        tables = tables - tables[:, is_donor].mean(axis=1, keepdims=True)
        self._weights, self._is_donor, self._n_factors = weights, is_donor, n_factors
        self._tables = tables - (tables * weights).sum(axis=2, keepdims=True) / weights.sum(axis=1, keepdims=True)
        self._donors = np.hstack(self._tables[:, is_donor])
        self._limit = FAR / 2 * np.abs(self._tables[0]).max(where=weights > 0, initial=0.0)

    def entries(self, n_units: int) -> int:
        """About how many numbers one resample takes."""
        return self._donors.size + 3 * self._donors.shape[1] ** 2 + 4 * n_units * self._weights.shape[1]

    def residuals(self, counts: Floats, units: Bools) -> tuple[Floats, Floats, Bools]:
        """Per row of ``counts``: the ``units``' residuals, the change in coefficients, and an ill-conditioned flag."""
        n_tables, _, n_periods = self._tables.shape
        shares = counts[:, self._is_donor]
        shares = shares / shares.sum(axis=1, keepdims=True).clip(min=1)
        means = shares @ self._donors
        products = (self._donors.T * shares[:, None]) @ self._donors - means[:, :, None] * means[:, None]
        products = products.reshape(-1, n_tables, n_periods, n_tables, n_periods).transpose(0, 1, 3, 2, 4).copy()
        mix, paths, is_ill_conditioned = self._minimise(products)
        centred = np.tensordot(mix, self._tables[:, units], 1) - mix[:, None] @ means.reshape(-1, n_tables, n_periods)
        design = np.concatenate([np.full((len(centred), n_periods, 1), n_periods**-0.5), paths], axis=2)
        patterns, pattern = np.unique(self._weights[units], axis=0, return_inverse=True)
        normal = grams(patterns, design)
        spectrum = np.linalg.eigvalsh(normal)
        is_ill_conditioned |= (spectrum[:, :, 0] < _ILL_CONDITIONED * spectrum[:, :, -1]).any(axis=1)
        normal[is_ill_conditioned] = np.eye(design.shape[2])
        totals = (centred * self._weights[units]) @ design
        loadings = np.einsum("duij,duj->dui", np.linalg.inv(normal)[:, pattern.ravel()], totals)
        fitted = loadings @ design.transpose(0, 2, 1)
        return centred - fitted, -mix[:, 1:], is_ill_conditioned | (np.abs(fitted).max(axis=(1, 2)) > self._limit)

    def _minimise(self, products: Floats) -> tuple[Floats, Floats, Bools]:
        """Newton's method for the coefficients, which minimise the sum of all but the leading eigenvalues."""
        n_draws, n_tables, n_periods = len(products), products.shape[1], products.shape[-1]
        mix, rest = np.tile(np.eye(n_tables)[0], (n_draws, 1)), n_periods - self._n_factors
        paths, is_ill_conditioned = np.zeros((n_draws, n_periods, self._n_factors)), np.zeros(n_draws, dtype=bool)
        open_draws, is_last = np.arange(n_draws), np.full(n_draws, n_tables == 1)
        for _ in range(_MAX_STEPS):
            open_products = products if len(open_draws) == n_draws else products[open_draws]
            halves = np.einsum("dklst,dl->dkst", open_products, mix[open_draws])
            values, vectors = np.linalg.eigh(np.einsum("dkst,dk->dst", halves, mix[open_draws]))
            paths[open_draws] = leading = vectors[:, :, rest:]
            gaps = values[:, None, rest:] - values[:, :rest, None]
            ill_conditioned = gaps.min(axis=(1, 2), initial=np.inf) <= _ILL_CONDITIONED * values[:, -1]
            ill_conditioned |= values[:, :rest].sum(axis=1) <= _ILL_CONDITIONED * values[:, -1]
            if n_tables > 1:
                gaps[ill_conditioned] = 1.0
                step, is_flat = _newton_step(
                    open_products[:, 1:, 1:], halves[:, 1:], vectors[:, :, :rest], leading, gaps
                )
                mix[open_draws, 1:] += step
                ill_conditioned |= is_flat
                is_last = np.abs(step).max(axis=1) < _SETTLED
            is_ill_conditioned[open_draws] = ill_conditioned
            if not len(open_draws := open_draws[~(is_last | ill_conditioned)]):
                break
        is_ill_conditioned[open_draws] = True
        return mix, paths, is_ill_conditioned


def _newton_step(
    products: Floats, halves: Floats, others: Floats, leading: Floats, gaps: Floats
) -> tuple[Floats, Bools]:
    """The Newton step, from second-order eigenvalue perturbation, and whether the Hessian is not positive definite."""
    projector = others @ others.transpose(0, 2, 1)
    gradient = np.einsum("dkst,dst->dk", halves, projector)
    turns = others.transpose(0, 2, 1)[:, None] @ ((halves + halves.transpose(0, 1, 3, 2)) @ leading[:, None])
    curvature = np.einsum("dklst,dst->dkl", products, projector)
    curvature -= np.einsum("dkja,dlja->dkl", turns / gaps[:, None], turns)
    is_flat = np.linalg.eigvalsh(curvature)[:, 0] <= _ILL_CONDITIONED * np.einsum("dkkss->d", products) + 1e-300
    curvature[is_flat] = np.eye(curvature.shape[1])
    return -np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0] * ~is_flat[:, None], is_flat


@dataclass(frozen=True)
class FactorFit:
    """The full-sample fit that resamples start from."""

    table: ControlTable
    coefficients: Floats
    n_factors: int

    @classmethod
    def if_regular(cls, table: ControlTable, coefficients: Floats, n_factors: int) -> "FactorFit | None":
        """None unless the table is small and its donors are complete, evenly weighted and identify all coefficients."""
        is_small = table.y.shape[1] * (1 + len(coefficients)) <= _MAX_WIDTH
        is_regular = table.additive.two_way.is_even and not len(table.additive.redundancies) and table.periods.all()
        return cls(table, coefficients, n_factors) if is_small and is_regular else None


class FactorReplicator(Replicator):
    """Resampled estimates without refits. It requires terms that are means or ratios, and units nested in clusters."""

    work_grows_with_rows = True

    def __init__(
        self, fit: FactorFit, imputation: Imputation, covariates: CovariateRows, stage: SecondStage, clusters: Factor
    ) -> None:
        rows = np.flatnonzero(stage.members())
        table, panel, additive = fit.table, imputation.panel, fit.table.additive
        net = table.net_of_covariates(fit.coefficients)
        scaling = additive.to_covariates.T * additive.two_way.size(additive.two_way.residuals(table.shared(net)))
        tables = np.concatenate([net[None], np.tensordot(scaling, table.covariates, 1)])
        self._draws, self._stage = FactorDraws(tables, table.weights, table.shared_from, fit.n_factors), stage
        unit, period = (np.cumsum(table.units) - 1)[panel.unit.codes[rows]], panel.period.codes[rows]
        # Impute every adopter, even outside the terms, since an extreme Y(0) for any of them would fail a refit.
        self._units = ~table.shared_from
        self._units[unit] = True
        self._cell = (np.cumsum(self._units) - 1)[unit] * net.shape[1] + period
        # Rows differ from their cell's control mean, which is stored as zero if the cell has no control row.
        row_covariates = np.array([values[rows] for values in covariates]).reshape(len(scaling), len(rows))
        self._own_y = panel.y[rows] - fit.coefficients @ row_covariates - net[unit, period]
        self._own_covariates = scaling @ row_covariates - tables[1:, unit, period]
        self._batch_size = max(1, _BATCH_ENTRIES // (self._draws.entries(int(self._units.sum())) + len(rows)))
        cluster_of_unit = panel.cluster_of_unit(clusters, imputation.status.used)
        self._cluster_of_unit, self._cluster_of_row = cluster_of_unit[:-1][table.units], clusters.codes[rows]
        self._is_treated = clusters.seen(imputation.status.kind == TREATED)
        self._to_terms = sparse.csr_array(
            stage.take(rows).by_cluster(CodedColumns(np.arange(len(rows)), len(rows)), None)
        ).T
        self._others = 1.0 if stage.baseline is None else panel.y[rows]

    def estimates(self, resamples: Resamples) -> Iterator[tuple[Floats, Bools]]:
        for drawn in resamples.multipliers(self._batch_size):
            counts = np.pad(drawn, ((0, 0), (0, 1)))
            residuals, changes, is_ill_conditioned = self._draws.residuals(
                counts[:, self._cluster_of_unit], self._units
            )
            effects = residuals.reshape(len(counts), -1)[:, self._cell] + self._own_y - changes @ self._own_covariates
            copies = counts[:, self._cluster_of_row]
            totals, others = ((self._to_terms @ (copies * values).T).T for values in (effects, self._others))
            means = means_of_sums(self._stage.gram, totals, others, is_ratio=self._stage.baseline is not None)
            yield means, is_ill_conditioned | ~drawn[:, self._is_treated].any(axis=1)
