"""Y(0) from fixed effects, slopes and covariates."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skdid._engine.basis import Coefficients, Design, Expanded, Mixed
from skdid._engine.compress import few_cells, fit_by_cell
from skdid._engine.least_squares import LeastSquares
from skdid._engine.levels import Flaw
from skdid._engine.scores import FirstStage
from skdid._messages import check_choice
from skdid._panel.panel import Panel
from skdid._partitions import merged
from skdid._steps.frozen import Frozen
from skdid._steps.imputer import BaseImputer, Imputation
from skdid._steps.partitioned import refuse_on_dask
from skdid._steps.specification import Specification, Values
from skdid._types import Bools, Column, Columns, Floats, Slopes
from skdid.exceptions import NotIdentifiedError

CONTROLS = ("not_yet_treated", "never_treated")


class IndexImputer(BaseImputer):
    """Y(0) as a function of a linear index."""

    def __init__(
        self,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: Any = None,
        weights: Column = None,
        covariates: Columns = None,
        fixed_effects: Any = None,
        slopes: Slopes = None,
        frozen_covariates: Columns = None,
        anticipation: int = 0,
        controls: str = "not_yet_treated",
    ) -> None:
        self.unit = unit
        self.time = time
        self.cohort = cohort
        self.treatment = treatment
        self.never_treated = never_treated
        self.weights = weights
        self.covariates = covariates
        self.fixed_effects = fixed_effects
        self.slopes = slopes
        self.frozen_covariates = frozen_covariates
        self.anticipation = anticipation
        self.controls = controls

    def _solve(
        self, design: Design, panel: Panel, fitted: Bools
    ) -> tuple[Coefficients, Floats, FirstStage, Bools | None]:
        """The coefficients, every row's Y(0), the linearised fit, and any control rows that it could not use."""
        raise NotImplementedError

    def _from_index(self, index: Floats) -> Floats:
        return index

    def _learn(self, panel: Panel) -> Imputation:
        check_choice("controls", self.controls, CONTROLS)
        frozen = panel.select(self.frozen_covariates)
        self._specification = Specification(panel, self.covariates, self.fixed_effects, self.slopes, frozen)
        values = self._specification.read(panel)
        self._frozen = Frozen(panel, values, frozen)
        self._references = None
        if self.controls == "never_treated":
            self._references = _last_clean_period(panel, panel.present & ~values.any_missing(panel.incomplete))
        design, control, incomplete, stranded = self._prepare(panel, values)
        fitted = control & panel.present
        if not merged(bool(fitted.any()), max):
            raise NotIdentifiedError(
                "There are no control rows to learn Y(0) from: every row is always treated, within the anticipation "
                "window, or has a missing value. Add untreated rows, or check the cohort and the covariates."
            )
        self._coefficients, y0, first, separated = self._solve(design, panel, fitted)
        self._basis, flaws = first.fit.basis, np.maximum(first.rows.flaws, stranded * np.int8(Flaw.COVARIATE))
        reasons = {}
        if separated is not None and separated.any():
            in_separated_unit = np.append(panel.unit.seen(separated), False)[panel.unit.codes]
            reasons["separation (control outcomes that are all zero)"] = in_separated_unit
        return Imputation(panel, y0, control, incomplete, flaws, reasons, first)

    def _prepare(self, panel: Panel, values: Values) -> tuple[Design, Bools, Bools, Bools]:
        stranded = self._frozen.apply(panel, values)
        incomplete = values.any_missing(panel.incomplete)
        control = ~(panel.exposed | incomplete)
        if self._references is not None:
            reference = self._references.reindex(panel.unit.labels).to_numpy()
            is_reference = np.append(reference, np.nan)[panel.unit.codes] == panel.period.at(panel.period.codes)
            control &= panel.cohort.missing | is_reference
        return self._specification.design(values, len(panel.table)), control, incomplete, stranded

    def _impute(self, panel: Panel) -> Imputation:
        design, control, incomplete, stranded = self._prepare(panel, self._specification.read(panel))
        rows = self._basis.expand(design)
        rows.flag(Flaw.COVARIATE, stranded)
        return Imputation(panel, self._from_index(rows.predict(self._coefficients)), control, incomplete, rows.flaws)

    @property
    def coef_(self) -> pd.Series:
        """Covariate coefficients, NaN where the control rows do not identify one.

        A categorical covariate has one per level after its first, named ``column[level]``. One that also has
        slopes by a factor is in ``slopes_`` instead.
        """
        check_is_fitted(self)
        specification, basis = self._specification, self._basis
        coefficients = dict(zip(specification.covariates, basis.slopes(self._coefficients), strict=True))
        for name in specification.categorical:
            gaps = basis.level_gaps(self._coefficients, list(specification.terms).index((name,)))
            coefficients |= {
                f"{name}[{label}]": gaps[code] for code, label in enumerate(specification.levels[name]) if code
            }
        return pd.Series(coefficients, dtype=float, name="coef")

    @property
    def fixed_effects_(self) -> dict[Any, pd.Series]:
        """The effects by level, keyed by column (a tuple for an interaction); NaN for levels without control rows.

        They sum, with the covariates' part, to the index of Y(0). Only such sums are identified: each factor's
        own level is arbitrary.
        """
        return {key: frame.iloc[:, 0].rename(None) for key, frame in self._levels(slopes=False).items()}

    @property
    def slopes_(self) -> dict[Any, pd.DataFrame]:
        """The slopes by level, one column per covariate, under the same arbitrary normalisation."""
        return self._levels(slopes=True)

    def _levels(self, slopes: bool) -> dict[Any, pd.DataFrame]:
        check_is_fitted(self)
        refuse_on_dask(self, "fixed_effects_ or slopes_")
        panel, tables = self._fitted.panel, {}
        raw = self._basis.raw(self._coefficients)
        for (key, term), values, basis in zip(self._specification.terms.items(), raw, self._basis.levels, strict=True):
            values = np.where(basis.mass > 0, values, np.nan)[:, :-1].T
            frame = pd.DataFrame(values, panel.relabel(term.levels, key), [None] * term.intercept + term.slopes)
            frame = frame.iloc[:, int(term.intercept) :] if slopes else frame.iloc[:, : int(term.intercept)]
            if frame.shape[1]:
                names = tuple(panel.roles.cohort or name if name == "did_cohort" else name for name in key)
                tables[names[0] if len(names) == 1 else names or "constant"] = frame
        return tables


def _last_clean_period(panel: Panel, rows: Bools) -> pd.Series:
    rows = rows & panel.within(panel.grid.lag < -panel.roles.anticipation)
    last = np.full(panel.unit.size, -1)
    np.maximum.at(last, panel.unit.codes[rows], panel.period.codes[rows])
    return pd.Series(panel.period.at(last[:-1]), index=panel.unit.labels)


class FixedEffectImputer(IndexImputer):
    r"""Impute the untreated outcome from a linear model fitted on control rows.

    The default model is :math:`Y_{it}(0) = \alpha_i + \gamma_t + x_{it}'\beta + \varepsilon_{it}`, the first stage of
    Gardner (2021). Y(0) is NaN wherever the control rows do not identify it.

    ``transform`` appends ``did_y0``, ``did_treated``, ``did_control``, ``did_cohort``, ``did_period``,
    ``did_event_time``, ``did_weight`` (NaN on rows with a missing role or covariate) and ``did_unit``.

    Parameters
    ----------
    unit, time : column
        The level at which treatment starts, and the period. A unit may have many rows in a period.
    cohort, treatment : column
        Exactly one: the first treated period, or a 0/1 indicator, which may switch off again.
    never_treated : scalar or list, optional
        The ``cohort`` value that means never, where it cannot be told.
    weights : column, optional
        Weights for both stages.
    covariates : list of columns or callable, optional
        Categorical and text columns become indicators.
    fixed_effects : list, default=[unit, time]
        A tuple is an interaction, and ``[]`` a constant alone. The cohort column, or ``"did_cohort"``, gives cohort
        effects, with the never treated as one level.
    slopes : dict, optional
        Covariates whose slopes vary by a factor: ``{unit: [time]}`` gives unit trends. The factor's own effects are
        not implied.
    frozen_covariates : list of columns, optional
        Covariates that treatment may affect. A treated or anticipating row takes its unit's last value before that.
    anticipation : int, default=0
        This many observed periods before adoption leave the first stage, and show as out-of-sample leads.
    controls : {"not_yet_treated", "never_treated"}, default="not_yet_treated"
        ``"never_treated"`` fits on never-treated units and each other unit's last period before any anticipation.

    Examples
    --------
    >>> from skdid import FixedEffectImputer
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(noise=0.0, random_state=0)
    >>> imputer = FixedEffectImputer(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> bool(abs(df["y"] - imputer.predict(df) - df["true_effect"]).max() < 1e-10)
    True
    """

    _runs_on_dask = True

    def _solve(self, design: Design, panel: Panel, fitted: Bools) -> tuple[Coefficients, Floats, FirstStage, None]:
        weights, absorb = panel.weights_on(fitted), self._specification.block_to_eliminate(design, panel)
        rows: Expanded | Mixed
        if any(block.slopes for block in design.blocks) and (cells := few_cells(design)):
            fit, coefficients, rows = fit_by_cell(design, panel.y, weights, absorb, cells)
            y0 = rows.predict(coefficients)
        else:
            fit = LeastSquares(design, weights, absorb, unit_weights=panel.weights is None)
            rows, (coefficients, y0) = fit.rows, fit.solve(panel.y)
        return coefficients, y0, FirstStage(fit, panel.y - y0, rows), None
