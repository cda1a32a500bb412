"""did2s on skdid's pipeline."""

import ast
import re
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from skdid._effects.effects import Effects
from skdid._inference.bootstrap import ClusterBootstrap
from skdid._inference.robust import ClusterRobust
from skdid._messages import is_repeat, listing
from skdid._panel.factor import Factor, factorize, interact
from skdid._panel.reading import require
from skdid._panel.table import Table
from skdid._steps.aggregator import Aggregation, BaseAggregator
from skdid._steps.fixed_effects import FixedEffectImputer
from skdid._steps.regression import Regressor, regress_effects
from skdid._steps.rows import UNUSED, Rows
from skdid._types import Column
from skdid.exceptions import EventTimeWarning, InputError
from skdid.formula._parse import Formula, Variable, unsupported


def _level_name(level: Any) -> str:
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    return str(int(level) if isinstance(level, float) and level.is_integer() else level).replace("inf", "Inf")


def _levels(variable: Variable) -> tuple[Factor, Any]:
    """The levels that get a column, named as fixest names them, and the rows whose value is missing."""
    factor, omitted = variable.values, variable.omitted or ()
    assert isinstance(factor, Factor)
    levels = list(factor.labels)
    if (unknown := [ref for ref in omitted if ref is not None and ref not in levels]) and not is_repeat():
        raise InputError(f"ref names {listing(unknown)}, but {variable.name!r} has the levels {listing(levels, 8)}.")
    names = pd.Index([f"{variable.name}::{_level_name(level)}" for level in levels], dtype=object)
    kept = Factor(factor.codes, names).keep(np.array([level not in omitted for level in levels], dtype=bool))
    return kept, factor.missing & (None not in omitted)


def _regressor(variables: list[Variable]) -> Regressor:
    """The product of a term's variables."""
    numeric = [variable for variable in variables if not isinstance(variable.values, Factor)]
    coded = [variable for variable in variables if isinstance(variable.values, Factor)]
    numbers: list[Any] = [variable.values for variable in numeric]
    values: Any = np.prod(numbers, axis=0) if numeric else None
    name = ":".join(variable.name for variable in variables)
    if not coded:
        return Regressor(name, values, None, np.isnan(values))
    factors, absent = zip(*map(_levels, coded), strict=True)
    factor, suffix = interact(factors), [variable.name for variable in numeric]
    labels = [":".join([*(label if len(coded) > 1 else [label]), *suffix]) for label in factor.labels]
    missing = np.logical_or.reduce([*absent, *([] if values is None else [np.isnan(values)])])
    plain = values is None and len(coded) == 1 and coded[0].omitted is None
    return Regressor(name, values, Factor(factor.codes, pd.Index(labels, dtype=object)), missing, plain)


class _SecondStage(BaseAggregator):
    def __init__(self, formula: str) -> None:
        self.formula = formula

    def _aggregate(self, rows: Rows) -> Aggregation:
        formula, table = Formula(self.formula), rows.get_table()
        if formula.effects or not formula.terms:
            raise InputError(f"second_stage needs regressors and no '|'; got {self.formula!r}.")
        regressors = [_regressor(formula.variables(term, table)) for term in formula.terms]
        return regress_effects(rows, regressors, rows.kind != UNUSED)


def _first_stage(formula: Formula, table: Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """The imputer's parameters, and the derived columns that they name."""
    columns: dict[str, Any] = {}
    covariates: list[str] = []
    effects: list[Any] = []
    slopes: dict[Any, list[str]] = {}

    def add(name: str, values: Any) -> str:
        columns[f"[{name}]"] = values
        return f"[{name}]"

    for term in formula.terms:
        regressor = _regressor(formula.variables(term, table))
        if regressor.factor is None:
            covariates.append(add(regressor.name, regressor.values))
            continue
        key = add(f"{regressor.name} levels", np.where(regressor.missing, np.nan, regressor.factor.codes))
        if regressor.values is None:
            effects.append(key)
        else:
            slopes.setdefault(key, []).append(
                add(regressor.name, np.where(regressor.factor.missing, 0, regressor.values))
            )
    for term in formula.effects:
        *outer, last = term
        names = tuple(
            formula.column(node) for node in (*outer, last.value if isinstance(last, ast.Subscript) else last)
        )
        if not (isinstance(last, ast.Subscript) and isinstance(last.slice, ast.List)):
            effects.append(names)
        if isinstance(last, ast.Subscript):
            nodes = last.slice.elts if isinstance(last.slice, ast.List | ast.Tuple) else [last.slice]
            slopes.setdefault(names, []).extend(add(formula.text(x), formula.numbers(x, table)) for x in nodes)
    if not effects and re.search(r"^\s*0|\+\s*0\b|-\s*1\b", formula.source):
        raise unsupported("a first stage with neither a constant nor a fixed effect")
    return {"covariates": covariates, "fixed_effects": effects, "slopes": slopes}, columns


def did2s(
    data: Any,
    yname: Column,
    first_stage: str,
    second_stage: str,
    treatment: Column,
    cluster_var: Column,
    weights: Column = None,
    bootstrap: bool = False,
    n_bootstraps: int = 250,
    verbose: bool = True,
    *,
    random_state: Any = None,
) -> Effects:
    """Two-stage difference-in-differences, with the arguments of R's ``did2s`` (Butts and Gardner 2022).

    Parameters
    ----------
    data : DataFrame
        The rows.
    yname : column
        The outcome.
    first_stage : str
        The model of Y(0), such as ``"~ x1 | unit + region^year + unit[year]"``. It always spans a constant.
    second_stage : str
        Regressors for ``y - Y(0)``, without a constant, such as ``"~ i(rel_year, ref=c(-1, Inf))"``. Python's
        spellings work too: ``ref=[-1, np.inf]``, ``ref=False``. Terms are named as in fixest: ``rel_year::0``.
    treatment : column
        The 0/1 indicator; the first stage is fitted where it is 0.
    cluster_var : column
        The clusters.
    weights : column, optional
        Weights for both stages.
    bootstrap : bool, default=False
        Use the pairs cluster bootstrap in place of GMM standard errors.
    n_bootstraps : int, default=250
        Its number of draws.
    verbose : bool, default=True
        Describe the model on standard error, and show the bootstrap's progress.
    random_state : int, RandomState or None
        Seeds the bootstrap.

    Examples
    --------
    >>> from skdid.datasets import make_panel
    >>> from skdid.formula import did2s
    >>> df = make_panel(effect=2.0, noise=0.0, random_state=0)
    >>> result = did2s(df, "y", "~ 0 | unit + time", "~ i(treated, ref=FALSE)", "treated", "unit", verbose=False)
    >>> result.to_frame()["estimate"].round(6).to_dict()
    {'treated::TRUE': 2.0}
    """
    table, formula = Table(data), Formula(first_stage)
    parameters, columns = _first_stage(formula, table)
    outcome, second = table.column(yname), Formula(second_stage)
    # Checked here, errors speak of the user's columns and not of the derived ones.
    require(factorize(table.column(cluster_var)).missing, outcome.notna().to_numpy(), f"cluster_var {cluster_var!r}")
    for term in second.terms:
        second.variables(term, table)
    # The formulas name no unit or period. The clusters stand in for the units, within a single period.
    frame = table.assign(columns | {"[unit]": table.column(cluster_var), "[period]": np.zeros(len(table), dtype=int)})
    imputer = FixedEffectImputer(unit="[unit]", time="[period]", treatment=treatment, weights=weights, **parameters)
    pipeline = make_pipeline(imputer, _SecondStage(second_stage))
    if verbose:
        errors = f"{n_bootstraps} bootstrap draws" if bootstrap else "GMM standard errors"
        print(f"Two-stage difference-in-differences: {first_stage}, then {second_stage}; {errors}.", file=sys.stderr)
    model: Any = ClusterRobust(pipeline, cluster=cluster_var)
    if bootstrap:
        model = ClusterBootstrap(
            pipeline, cluster=cluster_var, n_resamples=n_bootstraps, random_state=random_state, verbose=verbose
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EventTimeWarning)
        return model.fit(frame, outcome).effects_
