"""Y(0) from two-way fixed effects and a given number of latent factors."""

import numpy as np

from skdid._imputers.cell_means import CellMeans, cell_of_rows, never_treated_units, part
from skdid._imputers.latent.control_table import ControlTable, CovariateRows
from skdid._imputers.latent.interactive_effects import NoMinimum, fit_factors, project_units, wild_cells
from skdid._imputers.latent.low_rank import LowRankImputer, Surface
from skdid._imputers.latent.replicator import FactorFit
from skdid._limits import MAX_FACTOR_WORK
from skdid._messages import check_choice, check_count, counted, listing
from skdid._panel.panel import Panel
from skdid._types import Column, Columns, Ints
from skdid.base._model import ImputedPanel
from skdid.exceptions import ConvergenceError, TooLargeError


class FactorImputer(LowRankImputer):
    r"""Impute Y(0) where units respond differently to a few common shocks, so that trends are not parallel.

    .. math:: Y_{it}(0) = \alpha_i + \gamma_t + x_{it}'\beta + \lambda_i' f_t + \varepsilon_{it}

    The factors :math:`f_t` and loadings :math:`\lambda_i` are unobserved, and fitted by weighted least squares on
    control rows. Those are first averaged by unit and period, and a cell weighs as much as its rows together. Where
    the sum of squares has no minimum, or one at which noise has taken Y(0) far beyond the data, ``fit`` raises a
    :class:`~skdid.exceptions.ConvergenceError`.

    Parameters
    ----------
    n_factors : int, default=2
        The number of factors. Choose it by a search with :class:`~skdid.model_selection.BacktestSplit`.
    factors_from : {"never_treated", "all"}, default="never_treated"
        ``"never_treated"`` learns the period fixed effects, factors and coefficients from never-treated units, and then
        each other unit's effect and loadings from its own control periods: the generalised synthetic control of
        Xu (2017). ``"all"`` is least squares on every control row, as fect's ``ife``.
    covariates : list of columns or callable, optional
        Categorical and text columns become indicators.
    min_periods : int, default=5
        A unit with fewer control periods than this, or than ``n_factors + 1``, is not identified.
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in :class:`FixedEffectImputer`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import DiDRegressor, FactorImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(40, 12, cohorts=[0, 9], effect=1.0, noise=0.0, random_state=0)
    >>> y = df["y"] + (df["cohort"] + df["unit"] % 5) * np.sqrt(df["time"])
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort", imputer=FactorImputer(1)).fit(df, y)
    >>> round(model.att_, 6), model.imputer_.factors_.shape
    (1.0, (12, 1))
    """

    def __init__(
        self,
        n_factors: int = 2,
        factors_from: str = "never_treated",
        covariates: Columns = None,
        min_periods: int = 5,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        anticipation: int = 0,
        carryover: int = 0,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.anticipation = anticipation
        self.carryover = carryover
        self.n_factors = n_factors
        self.factors_from = factors_from
        self.covariates = covariates
        self.min_periods = min_periods

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        n_factors = check_count("n_factors", self.n_factors, 0)
        check_count("min_periods", self.min_periods, 1)
        check_choice("factors_from", self.factors_from, ("never_treated", "all"))
        donors = never_treated_units(panel) if self.factors_from == "never_treated" else None
        covariates = CovariateRows.learn(panel, self.covariates)
        table = ControlTable.of(panel, covariates, donors, n_factors, self.min_periods, type(self).__name__)
        if max(table.y.size, 40 * sum(table.y.shape)) * (n_factors + 1) ** 2 > MAX_FACTOR_WORK:
            raise TooLargeError(
                f"{n_factors:,} factors are too many for {len(table.y):,} units by {table.y.shape[1]:,} periods. Use "
                "fewer, or MatrixCompletionImputer."
            )
        return self._fitted(panel, covariates, table, self._solve(panel, table))

    def _solve(self, panel: Panel, table: ControlTable) -> Surface:
        try:
            shared = fit_factors(table.shared(table.y), table.shared(table.covariates), table.additive, self.n_factors)
        except NoMinimum as error:
            worst = np.flatnonzero(table.shared_from)[error.sizes >= error.sizes.max() / 10]
            raise self._refusal(panel, table, worst, "the fit keeps improving while Y(0) drifts away") from None
        net_outcomes = table.net_of_covariates(shared.coefficients) - shared.period_effects
        values, determined = project_units(net_outcomes, table.weights, shared.paths)
        if shared.paths.size and (wild := wild_cells(net_outcomes, table.weights, shared.paths, values)).any():
            exposed = CellMeans(panel, cell_of_rows(panel), panel.present & panel.exposed).observed
            if (wild := wild & part(exposed, table.units, table.periods) & determined[:, None]).any():
                y0 = (values + table.y - net_outcomes)[wild]
                symptom = (
                    f"the factors barely move in some control periods, so noise there takes Y(0) to "
                    f"{y0[np.abs(values[wild]).argmax()]:.4g}, far beyond the control outcomes"
                )
                raise self._refusal(panel, table, np.flatnonzero(wild.any(axis=1)), symptom)
        rank, lost = shared.paths.shape[1], {"the factors do not vary over its control periods": ~determined}
        source = "the never treated" if self.factors_from == "never_treated" else "all control rows"
        description = f"{counted(rank, 'latent factor')} from {source}"
        if rank < self.n_factors:
            description += f", which leave nothing for the other {self.n_factors - rank} to explain"
            # The remaining factors are arbitrary, so a unit that is not fitted exactly is not identified.
            inexact = (
                np.average((net_outcomes - values) ** 2, axis=1, weights=table.weights) > (100 * shared.rounding) ** 2
            )
            lost[f"the controls support only {counted(rank, 'factor')}"] = inexact
            determined = determined & ~inexact
        values += shared.period_effects
        values[~determined] = np.nan
        is_xu = self.factors_from == "never_treated" and rank == self.n_factors and determined.all()
        start = FactorFit.if_regular(table, shared.coefficients, rank) if is_xu else None
        return Surface(values, shared.coefficients, rank, description, lost, for_resamples=start)

    def _refusal(self, panel: Panel, table: ControlTable, culprits: Ints, symptom: str) -> ConvergenceError:
        units = panel.unit.labels[table.units][culprits]
        remedies = ["use fewer factors", "use MatrixCompletionImputer, whose penalty prevents this"]
        if (longest := np.count_nonzero(table.weights[culprits], axis=1).max()) < table.y.shape[1]:
            remedies.insert(0, f"raise min_periods (these have at most {longest} control periods)")
        periods_of_never = np.count_nonzero(table.weights[never_treated_units(panel)[table.units]], axis=1)
        if self.factors_from == "all" and (periods_of_never >= self.min_periods).sum() > self.n_factors:
            remedies.insert(0, "pass factors_from='never_treated'")
        return ConvergenceError(
            f"Least squares with {counted(self.n_factors, 'factor')} has no minimum that these control rows can "
            f"support: {symptom}, in {counted(len(units), 'unit')} ({listing(units)}). Either {'; or '.join(remedies)}."
        )
