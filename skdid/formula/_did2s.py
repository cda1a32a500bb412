"""``did2s``: translates R's formulas into a pipeline of an imputer and a second-stage regression."""

import ast
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from skdid._aggregators.moderators import moderators_among
from skdid._aggregators.regression import Regression, restrict
from skdid._effects.effects import Effects
from skdid._imputers.linear.fixed_effects import FixedEffectImputer, index_model
from skdid._inference.wrappers import ClusterBootstrap, ClusterRobust, InferenceWrapper
from skdid._messages import ABSORBED, is_repeat, listing, silenced, warn, warns_once
from skdid._panel.factor import Factor, factorize, interact
from skdid._panel.role_columns import require
from skdid._panel.table import Data, Table, Vector
from skdid._types import Bools, Column, Floats, Seed
from skdid.base._aggregator import BaseAggregator
from skdid.base._rows import RowEffects
from skdid.base._rule import Moderator, Regressor, Rule
from skdid.base._status import UNUSED
from skdid.exceptions import EventTimeWarning, InputError, SpecificationWarning
from skdid.formula._parse import Formula, unsupported
from skdid.formula._values import Variable, check_finite, column_name, is_constant, numbers_of, variables_of


def _level_name(level: object) -> str:
    if isinstance(level, bool | np.bool_):
        return str(level).upper()
    if isinstance(level, float | np.floating) and np.isinf(level):
        return "Inf" if level > 0 else "-Inf"
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _levels(variable: Variable) -> tuple[Factor, Bools]:
    """The levels that get a column, named as fixest names them, and the rows whose value is missing."""
    factor, omitted = variable.values, variable.omitted or ()
    assert isinstance(factor, Factor)
    levels = list(factor.labels)
    if (unknown := [ref for ref in omitted if ref is not None and ref not in levels]) and not is_repeat():
        raise InputError(f"ref names {listing(unknown)}, but {variable.name!r} has the levels {listing(levels, 8)}.")
    names = pd.Index([f"{variable.name}::{_level_name(level)}" for level in levels], dtype=object)
    kept = Factor(factor.codes, names).keep(np.array([level not in omitted for level in levels], dtype=bool))
    return kept, factor.missing & (None not in omitted)


def _regressor(variables: list[Variable]) -> tuple[Regressor, Bools]:
    """The product of a term's variables, and a mask of the rows where it is missing."""
    numeric = [variable for variable in variables if not isinstance(variable.values, Factor)]
    coded = [variable for variable in variables if isinstance(variable.values, Factor)]
    name = ":".join(variable.name for variable in variables)
    with np.errstate(over="ignore"):
        product = check_finite(np.prod([np.asarray(variable.values) for variable in numeric], axis=0), name)
    values = product if numeric else None
    if not coded:
        return Regressor(values, None, name), np.isnan(product)
    factors, absent = zip(*map(_levels, coded), strict=True)
    factor, suffix = interact(factors), [variable.name for variable in numeric]
    labels = [":".join([*(label if len(coded) > 1 else [label]), *suffix]) for label in factor.labels]
    missing = np.logical_or.reduce([*absent, *([] if values is None else [np.isnan(values)])])
    plain = values is None and len(coded) == 1 and coded[0].omitted is None
    return Regressor(values, Factor(factor.codes, pd.Index(labels, dtype=object)), name, may_drop_first=plain), missing


class _FormulaAggregator(BaseAggregator):
    def __init__(self, formula: str, treatment: Column) -> None:
        self.formula = formula
        self.treatment = treatment

    def __skdid_rule__(self) -> Rule:
        return _ByFormula(aggregator=self, formula=self.formula, treatment=self.treatment)


@dataclass(frozen=True, kw_only=True)
class _ByFormula(Regression):
    formula: str
    treatment: Column

    @property
    def columns(self) -> None:
        return None

    def reads(self, column: str, rows: RowEffects) -> bool:
        return column in self.formula

    def moderators(self, rows: RowEffects) -> list[Moderator]:
        """The variables that multiply the treatment."""
        terms = [variables_of(term, rows.columns.table) for term in Formula(self.formula).terms]
        interacted = [term for term in terms if any(variable.name == self.treatment for variable in term)]
        columns: dict[Column, Floats | Factor] = {
            variable.name: variable.values for term in interacted for variable in term
        }
        return [replace(moderator, cure="Add it to first_stage.") for moderator in moderators_among(rows, columns)]

    def regressors(self, rows: RowEffects) -> list[Regressor]:
        formula, table = Formula(self.formula), rows.columns.table
        if formula.effects or not formula.terms:
            raise InputError(f"second_stage needs regressors and no '|'; got {self.formula!r}.")
        return [restrict(*_regressor(variables_of(term, table)), rows.kind != UNUSED) for term in formula.terms]


def _first_stage(formula: Formula, table: Table) -> tuple[dict[str, Any], dict[Column, Vector]]:
    """The imputer's parameters, and the derived columns that they name."""
    columns: dict[Column, Vector] = {}
    covariates: list[str] = []
    effects: list[Column] = []
    slopes: dict[Column, list[str]] = {}

    def add(name: str, values: Vector) -> str:
        columns[f"[{name}]"] = values
        return f"[{name}]"

    for term in formula.terms:
        if all(map(is_constant, term)):
            continue
        regressor, missing = _regressor(variables_of(term, table))
        if regressor.factor is None:
            covariates.append(add(str(regressor.name), regressor.values))
            continue
        key = add(f"{regressor.name} levels", np.where(missing, np.nan, regressor.factor.codes))
        if regressor.values is None:
            effects.append(key)
        else:
            slopes.setdefault(key, []).append(
                add(str(regressor.name), np.where(regressor.factor.missing, 0, regressor.values))
            )
    for term in formula.effects:
        *outer, last = term
        names = tuple(column_name(node) for node in (*outer, last.value if isinstance(last, ast.Subscript) else last))
        if not (isinstance(last, ast.Subscript) and isinstance(last.slice, ast.List)):
            effects.append(names)
        if isinstance(last, ast.Subscript):
            nodes = last.slice.elts if isinstance(last.slice, ast.List | ast.Tuple) else [last.slice]
            slopes.setdefault(names, []).extend(add(ast.unparse(x), numbers_of(x, table)) for x in nodes)
    if not effects and formula.removes_constant:
        raise unsupported("a first stage with neither a constant nor a fixed effect")
    return {"covariates": covariates, "fixed_effects": effects, "slopes": slopes}, columns


@warns_once()
def did2s(
    data: Data,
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
    random_state: Seed = None,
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
    # Checking early lets errors name the user's columns instead of the derived ones.
    require(factorize(table.column(cluster_var)).missing, outcome.notna().to_numpy(), f"cluster_var {cluster_var!r}")
    for term in second.terms:
        variables_of(term, table)
    # The formulas name no unit or period. The clusters stand in for the units, within a single period.
    frame = table.assign(columns | {"[unit]": table.column(cluster_var), "[period]": np.zeros(len(table), dtype=int)})
    imputer = FixedEffectImputer(unit="[unit]", time="[period]", treatment=treatment, weights=weights, **parameters)
    pipeline = make_pipeline(imputer, _FormulaAggregator(second_stage, treatment))
    if verbose:
        errors = f"{n_bootstraps} bootstrap draws" if bootstrap else "GMM standard errors"
        print(f"Two-stage difference-in-differences: {first_stage}, then {second_stage}; {errors}.", file=sys.stderr)
    model: InferenceWrapper = ClusterRobust(pipeline, cluster=cluster_var)
    if bootstrap:
        model = ClusterBootstrap(
            pipeline, cluster=cluster_var, n_resamples=n_bootstraps, random_state=random_state, verbose=verbose
        )
    with silenced(EventTimeWarning, ABSORBED):
        model.fit(frame, outcome)
    if absorbed := [str(name)[1:-1] for name in index_model(model.estimator_[0]).absorbed]:
        message = f"In first_stage, the fixed effects absorb {listing(absorbed)}, which therefore controls for nothing."
        cure = f"For a slope in each period, write i(period, {absorbed[0]}) in its place, with your period column."
        warn(f"{message} {cure}", SpecificationWarning)
    return model.effects_
