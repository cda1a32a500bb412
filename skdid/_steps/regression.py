"""An arbitrary second stage."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdid._effects.parts import Estimates
from skdid._engine.columns import Family
from skdid._engine.second_stage import SecondStage
from skdid._messages import check_choice, counted, listing
from skdid._panel.factor import Factor
from skdid._panel.roles import as_list
from skdid._panel.values import read_covariate
from skdid._partitions import merged
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.rows import CONTROL, TREATED, UNUSED, Rows
from skdid._types import Bools, Columns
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

    def _aggregate(self, rows: Rows) -> Aggregation:
        check_choice("rows", self.rows, ("all", "treated"))
        if not (names := as_list(self.regressors)):
            raise InputError("RegressionAggregator needs at least one regressor.")
        table, inside = rows.get_table(), rows.kind == TREATED if self.rows == "treated" else rows.kind != UNUSED
        regressors = []
        for name in map(table.resolve, names):
            values = read_covariate(rows.column(name), f"The regressor {name!r}")
            if isinstance(values, Factor):
                values = values.shared()
                factor = Factor(values.codes, pd.Index([f"{name}[{label}]" for label in values.labels], dtype=object))
                regressors.append(Regressor(name, None, factor, factor.missing, may_drop_first=True))
            else:
                regressors.append(Regressor(name, values, None, np.isnan(values)))
        return regress_effects(rows, regressors, inside)


class Regressor(NamedTuple):
    """Numbers, an indicator for each level of a factor, or the numbers within each level."""

    name: Any
    values: Any
    factor: Factor | None
    missing: Bools
    may_drop_first: bool = False


def regress_effects(rows: Rows, regressors: list[Regressor], inside: Bools) -> Aggregation:
    """The second stage on the rows ``inside``."""
    families: list[Family] = []
    labels: list[Any] = []
    omitted: list[Any] = []
    spans_constant = False
    for name, values, factor, missing, may_drop_first in regressors:
        if count := np.count_nonzero(missing & inside):
            raise InputError(
                f"The regressor {name!r} is missing in {counted(count, 'row')}. Fill it in: 0 takes a row out of "
                "a term. Or omit those rows, with RegressionAggregator(rows='treated') or a formula's i(f, ref=NA)."
            )
        values = None if values is None else np.where(inside, values, 0.0)
        if factor is None:
            families.append(Family(None, 1, values))
            labels.append(name)
            continue
        factor = Factor(
            np.where(inside if values is None else values != 0, factor.codes, len(factor.labels)), factor.labels
        )
        kept = merged(factor.seen(), np.logical_or)
        if may_drop_first and spans_constant:
            omitted += list(factor.labels[kept][:1])
            kept = kept & (np.cumsum(kept) > 1)
        factor = factor.keep(kept)
        spans_constant |= may_drop_first
        families.append(Family(factor.codes, factor.size, values))
        labels += list(factor.labels)
    if not labels:
        raise NotIdentifiedError("No identified row has a level of the second-stage regressors.")
    reported = [np.arange(size) < size - (codes is not None) for codes, size, _ in families]
    stage = SecondStage(families, np.flatnonzero(np.concatenate(reported)), rows.weights, len(rows.effect))
    terms = pd.Index(labels, name="term", dtype=object)
    if not stage.is_means and len(redundant := stage.redundant()):
        raise NotIdentifiedError(
            f"These second-stage regressors are collinear, or zero on every identified row: "
            f"{listing(terms[redundant])}. Drop or centre one of them."
        )
    notes: tuple[str, ...] = ()
    if merged(bool((stage.members() & (rows.kind == CONTROL)).any()), max):
        notes = ("Some regressors are not zero on control rows, so in-sample residuals enter those terms.",)
    values = pd.Series(stage.estimate(rows.effect), index=terms)
    return Aggregation(rows, stage, Estimates(values, stage.counts, "regression", notes=notes, omitted=tuple(omitted)))
