"""Y(0) from two-way fixed effects and matrix completion with a nuclear-norm penalty."""

import math
import numbers

import pandas as pd

from skdid._imputers.latent.control_table import ControlTable, CovariateRows
from skdid._imputers.latent.low_rank import LowRankImputer, Surface
from skdid._imputers.latent.nuclear import NuclearNorm, held_out_errors
from skdid._limits import check_completion
from skdid._messages import check_count
from skdid._panel.panel import Panel
from skdid._types import Column, Columns
from skdid.base._model import ImputedPanel
from skdid.exceptions import InputError, NotIdentifiedError


class MatrixCompletionImputer(LowRankImputer):
    r"""Impute Y(0) with latent factors whose number is not fixed, but whose strength is penalised.

    The estimator of Athey, Bayati, Doudchenko, Imbens and Khosravi (2021). On :math:`N` units and :math:`T` periods
    it minimises, over the control cells and with weights of mean 1,

    .. math:: \frac{1}{2NT} \sum w_{it} (y_{it} - \alpha_i - \gamma_t - x_{it}'\beta - L_{it})^2 + \lambda \|L\|_*,

    where :math:`\|L\|_*` is the sum of the singular values. The problem is convex and always has a minimum. The
    price is a bias towards the two-way estimate. Rows are first averaged by unit and period.

    Parameters
    ----------
    penalty : float or "cv", default="cv"
        :math:`\lambda`, which is fect's ``lambda``. ``"cv"`` takes the one that best predicts held-out control
        cells. That choice needs no seed, and resamples keep it.
    covariates : list of columns or callable, optional
        Categorical and text columns become indicators. Their coefficients are not penalised.
    min_periods : int, default=5
        A unit with fewer control periods is not identified.
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in :class:`FixedEffectImputer`.

    Attributes
    ----------
    penalty_ : float
        The penalty that was used.
    cv_errors_ : pandas.Series
        With ``penalty="cv"``, the held-out mean squared error of each penalty that was tried.

    Examples
    --------
    >>> import numpy as np
    >>> from skdid import DiDRegressor, MatrixCompletionImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(40, 12, cohorts=[0, 0, 9], effect=1.0, noise=0.0, random_state=0)
    >>> y = df["y"] + (df["cohort"] / 9 + df["unit"] % 5) * np.sin(df["time"])
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort", imputer=MatrixCompletionImputer()).fit(df, y)
    >>> round(model.att_, 1), model.imputer_.factors_.shape
    (1.0, (12, 1))
    """

    penalty_: float

    def __init__(
        self,
        penalty: float | str = "cv",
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
        self.penalty = penalty
        self.covariates = covariates
        self.min_periods = min_periods

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        given = self._given_penalty()
        check_count("min_periods", self.min_periods, 1)
        check_completion(len(panel.unit.labels), len(panel.period.labels), is_tuned=given is None)
        covariates = CovariateRows.learn(panel, self.covariates)
        table = ControlTable.of(panel, covariates, None, 0, self.min_periods, type(self).__name__)
        problem, attributes = NuclearNorm(table.y, table.additive), dict[str, object]()
        if given is None:
            attributes["cv_errors_"] = errors = self._cross_validate(table, problem.largest_penalty)
        attributes["penalty_"] = penalty = float(errors.idxmin()) if given is None else given
        found = problem.solve(penalty)
        values = table.net_of_covariates(found.coefficients) - found.residuals
        description = f"matrix completion of rank {found.rank} with penalty {penalty:.4g}"
        description += ", by cross-validation" if given is None else ""
        surface = Surface(values, found.coefficients, found.rank, description, attributes=attributes)
        return self._fitted(panel, covariates, table, surface)

    def _given_penalty(self) -> float | None:
        penalty = self.penalty
        if isinstance(penalty, str) and penalty == "cv":
            return None
        if isinstance(penalty, bool) or not isinstance(penalty, numbers.Real) or not 0 < float(penalty) < math.inf:
            raise InputError(
                f"penalty must be 'cv' or a finite number above zero; got {penalty!r}. Without a penalty the control "
                "cells would say nothing about the others."
            )
        return float(penalty)

    def _cross_validate(self, table: ControlTable, largest: float) -> pd.Series:
        # Where the two-way model fits exactly, every penalty gives that model.
        errors = held_out_errors(table.y, table.covariates, table.additive, largest) if largest else {1.0: 0.0}
        if not errors:
            raise NotIdentifiedError(
                "penalty='cv' found no control cell that the others could predict. Pass a number as the penalty."
            )
        return pd.Series(errors, name="mean_squared_error").rename_axis("penalty")
