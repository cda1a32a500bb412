"""Resamples of the generalised synthetic control, from its table and not from its rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._imputers.latent.control_table import ControlTable, CovariateRows
from skdid._imputers.latent.factor_draws import FactorDraws
from skdid._linear.columns import CodedColumns
from skdid._linear.second_stage import SecondStage, means_of_sums
from skdid._panel.factor import Factor
from skdid._types import Bools, Floats
from skdid.base._imputation import Imputation
from skdid.base._shortcuts import Replicator, Resamples
from skdid.base._status import TREATED

_MAX_WIDTH, _BATCH_ENTRIES = 600, 1_000_000


@dataclass(frozen=True)
class FactorFit:
    """What resamples start from."""

    table: ControlTable
    coefficients: Floats
    n_factors: int

    @classmethod
    def if_regular(cls, table: ControlTable, coefficients: Floats, n_factors: int) -> "FactorFit | None":
        """For a table whose donors are complete and evenly weighted, and identify every coefficient."""
        is_small = table.y.shape[1] * (1 + len(coefficients)) <= _MAX_WIDTH
        is_regular = table.additive.two_way.is_even and not len(table.additive.redundancies) and table.periods.all()
        return cls(table, coefficients, n_factors) if is_small and is_regular else None


class FactorReplicator(Replicator):
    """For means and ratios, where the units nest in the clusters."""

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
        # The adopters are always imputed, as a wild value for any of them would stop a refit.
        self._units = ~table.shared_from
        self._units[unit] = True
        self._cell = (np.cumsum(self._units) - 1)[unit] * net.shape[1] + period
        # How each row differs from its cell's control mean, which is zero in a cell that has no control row.
        own = np.array([values[rows] for values in covariates]).reshape(len(scaling), len(rows))
        self._own_y = panel.y[rows] - fit.coefficients @ own - net[unit, period]
        self._own_covariates = scaling @ own - tables[1:, unit, period]
        self._batch_size = max(1, _BATCH_ENTRIES // (self._draws.entries(int(self._units.sum())) + len(rows)))
        used, cluster_of_unit = imputation.status.used, np.full(panel.unit.size, len(clusters.labels))
        cluster_of_unit[panel.unit.codes[used]] = clusters.codes[used]
        self._cluster_of_unit, self._cluster_of_row = cluster_of_unit[:-1][table.units], clusters.codes[rows]
        self._is_treated = clusters.seen(imputation.status.kind == TREATED)
        self._to_terms = sparse.csr_array(
            stage.take(rows).by_cluster(CodedColumns(np.arange(len(rows)), len(rows)), None)
        ).T
        self._others = 1.0 if stage.baseline is None else panel.y[rows]

    def estimates(self, resamples: Resamples) -> Iterator[tuple[Floats, Bools]]:
        for drawn in resamples.multipliers(self._batch_size):
            counts = np.pad(drawn, ((0, 0), (0, 1)))
            residuals, changes, is_delicate = self._draws.residuals(counts[:, self._cluster_of_unit], self._units)
            effects = residuals.reshape(len(counts), -1)[:, self._cell] + self._own_y - changes @ self._own_covariates
            copies = counts[:, self._cluster_of_row]
            totals, others = ((self._to_terms @ (copies * values).T).T for values in (effects, self._others))
            means = means_of_sums(self._stage.gram, totals, others, is_ratio=self._stage.baseline is not None)
            yield means, is_delicate | ~drawn[:, self._is_treated].any(axis=1)
