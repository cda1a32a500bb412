"""A second stage that regresses the row effects on any columns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skdid._aggregators.moderators import moderators_among
from skdid._messages import check_choice, counted
from skdid._panel.factor import Factor
from skdid._panel.roles import as_list
from skdid._types import Bools, Column, Columns
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Layout, Moderator, Regressor, Rule
from skdid.base._status import TREATED, UNUSED
from skdid.exceptions import InputError, NotIdentifiedError


class RegressionAggregator(BaseAggregator):
    """Regress ``y - did_y0`` on any columns, without a constant: doses, moderators.

    Parameters
    ----------
    regressors : column or list of columns
        Include ``"did_treated"`` for an intercept among the treated. A categorical column gives a term per level,
        named ``column[level]``; after the first such column, each drops its first level.
    rows : {"all", "treated"}, default="all"
        ``"all"`` is the second stage of did2s, where regressors are built to be zero on untreated rows.
        ``"treated"`` does that for you.

    Examples
    --------
    >>> from skdid import DiDRegressor, RegressionAggregator
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(noise=0.0, random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> line = RegressionAggregator(["did_treated", "did_event_time"], rows="treated")
    >>> model.aggregate(line).to_frame()["estimate"].round(6).tolist()
    [1.0, 0.25]
    """

    def __init__(self, regressors: Columns = None, *, rows: str = "all") -> None:
        self.regressors = regressors
        self.rows = rows

    def __skdid_rule__(self) -> Rule:
        check_choice("rows", self.rows, ("all", "treated"))
        if not (names := as_list(self.regressors)):
            raise InputError("RegressionAggregator needs at least one regressor.")
        return OnColumns(aggregator=self, names=tuple(names), treated_only=self.rows == "treated")


@dataclass(frozen=True, kw_only=True)
class Regression(Rule):
    """Terms that are coefficients. A subclass gives the regressors."""

    kind = "regression"
    note_on_controls = "Some regressors are not zero on control rows, so in-sample residuals enter those terms."

    def layout(self, regressors: Sequence[Regressor], cells: TimingCells) -> Layout:
        levels: list[pd.Index | None] = []
        terms: list[Hashable] = []
        omitted: list[Hashable] = []
        spans_constant = False
        for regressor in regressors:
            if regressor.factor is None:
                levels.append(None)
                terms.append(regressor.name)
                continue
            labels, prefix = regressor.factor.labels, regressor.level_prefix
            names = [label if prefix is None else f"{prefix}[{label}]" for label in labels]
            n_dropped = int(regressor.may_drop_first and spans_constant)
            levels.append(labels[n_dropped:])
            terms += names[n_dropped:]
            omitted += names[:n_dropped]
            spans_constant |= regressor.may_drop_first
        if not terms:
            raise NotIdentifiedError("No identified row has a level of the second-stage regressors.")
        return Layout(levels, pd.Index(terms, name="term", dtype=object), tuple(omitted))


def restrict(regressor: Regressor, missing: Bools, inside: Bools) -> Regressor:
    """Set the regressor to zero outside the rows ``inside``, and raise if it is ``missing`` in any of those."""
    if count := np.count_nonzero(missing & inside):
        raise InputError(
            f"The regressor {regressor.name!r} is missing in {counted(count, 'row')}. Fill it in: 0 takes a row out "
            "of a term. Or omit those rows, with RegressionAggregator(rows='treated') or a formula's i(f, ref=NA)."
        )
    values = None if regressor.values is None else np.where(inside, regressor.values, 0.0)
    factor = None if regressor.factor is None else regressor.factor.only(inside if values is None else values != 0)
    return replace(regressor, values=values, factor=factor)


@dataclass(frozen=True, kw_only=True)
class OnColumns(Regression):
    names: tuple[Column, ...]
    treated_only: bool

    @property
    def columns(self) -> Sequence[Column]:
        return self.names

    @property
    def covariates(self) -> Sequence[Column]:
        return self.names

    def moderators(self, rows: RowEffects) -> list[Moderator]:
        names = map(rows.columns.header.resolve, self.names)
        return moderators_among(rows, {name: rows.columns.covariate(name, "regressor") for name in names})

    def regressors(self, rows: RowEffects) -> list[Regressor]:
        inside, regressors = rows.kind == TREATED if self.treated_only else rows.kind != UNUSED, []
        for name in map(rows.columns.header.resolve, self.names):
            values = rows.columns.covariate(name, "regressor")
            if isinstance(values, Factor):
                regressor = Regressor(None, values, name, level_prefix=str(name), may_drop_first=True)
                regressors.append(restrict(regressor, values.missing, inside))
            else:
                regressors.append(restrict(Regressor(values, None, name), np.isnan(values), inside))
        return regressors
