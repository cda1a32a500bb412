"""Resamples of the generalised synthetic control, from its table and not from its rows."""

from dataclasses import dataclass

import numpy as np

from skdid._imputers.latent.control_table import ControlTable, CovariateRows
from skdid._imputers.latent.factor_draws import FactorDraws
from skdid._imputers.recounting import Recounting
from skdid._types import Bools, Floats, Ints
from skdid.base._imputation import Imputation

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


class FactorRecounting(Recounting):
    def __init__(self, fit: FactorFit, imputation: Imputation, covariates: CovariateRows, rows: Ints) -> None:
        table, panel, additive = fit.table, imputation.panel, fit.table.additive
        net = table.net_of_covariates(fit.coefficients)
        scaling = additive.to_covariates.T * additive.two_way.size(additive.two_way.residuals(table.shared(net)))
        tables = np.concatenate([net[None], np.tensordot(scaling, table.covariates, 1)])
        self._draws, self._in_table = FactorDraws(tables, table.weights, table.shared_from, fit.n_factors), table.units
        unit, period = (np.cumsum(table.units) - 1)[panel.unit.codes[rows]], panel.period.codes[rows]
        # The adopters are always imputed, as a wild value for any of them would stop a refit.
        self._units = ~table.shared_from
        self._units[unit] = True
        self._cell = (np.cumsum(self._units) - 1)[unit] * net.shape[1] + period
        # How each row differs from its cell's control mean, which is zero in a cell that has no control row.
        own = np.array([values[rows] for values in covariates]).reshape(len(scaling), len(rows))
        self._own_y = panel.y[rows] - fit.coefficients @ own - net[unit, period]
        self._own_covariates = scaling @ own - tables[1:, unit, period]
        self.batch_size = max(1, _BATCH_ENTRIES // (self._draws.entries(int(self._units.sum())) + len(rows)))

    def effects(self, counts: Floats) -> tuple[Floats, Bools]:
        residuals, changes, is_delicate = self._draws.residuals(counts[:, self._in_table], self._units)
        by_cell = residuals.reshape(len(counts), -1)[:, self._cell]
        return by_cell + self._own_y - changes @ self._own_covariates, is_delicate
