"""The values of a formula's expressions in a table."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skdid._messages import counted
from skdid._panel.factor import Factor
from skdid._panel.table import Table
from skdid._panel.values import read_covariate, read_labels, read_numbers
from skdid._types import Floats
from skdid.exceptions import InputError
from skdid.formula._parse import unsupported

_CONSTANTS = {
    "TRUE": True,
    "T": True,
    "FALSE": False,
    "F": False,
    **dict.fromkeys(("Inf", "inf", "np.inf", "numpy.inf", "math.inf", "float('inf')"), np.inf),
    **dict.fromkeys(("NA", "NaN", "nan", "np.nan", "numpy.nan"), None),
}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "I": np.positive, "log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs,
}  # fmt: skip
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}


@dataclass(frozen=True)
class Variable:
    """One factor of a term: numbers, or levels with the ones that ``i(ref=)`` omits."""

    name: str
    values: Floats | Factor
    omitted: tuple[object, ...] | None = None
    """None for a plain factor, whose first level is dropped if an earlier term makes it redundant."""


def column_name(node: ast.expr) -> str:
    if not isinstance(node, ast.Name):
        raise unsupported(ast.unparse(node))
    return node.id


def is_constant(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value == 1


def variables_of(term: list[ast.expr], table: Table) -> list[Variable]:
    return [variable for node in term for variable in _variables(node, table)]


def _variables(node: ast.expr, table: Table) -> list[Variable]:
    text = ast.unparse(node)
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("i", "C", "factor", "as.factor"):
        return _indicators(node, table)
    if isinstance(node, ast.Call) or is_constant(node):
        return [Variable(text, numbers_of(node, table))]
    return [Variable(text, read_covariate(table.column(column_name(node)), f"The variable {text!r}"))]


def _indicators(call: ast.Call, table: Table) -> list[Variable]:
    is_i, options = ast.unparse(call.func) == "i", {option.arg: option.value for option in call.keywords}
    if not 1 <= len(call.args) <= 1 + is_i or set(options) - ({"ref"} if is_i else set()):
        raise unsupported(ast.unparse(call))
    name, second = column_name(call.args[0]), call.args[1:]
    if second and _is_literal(second[0]) and ast.unparse(second[0]) not in table:
        if options:
            raise unsupported(ast.unparse(call))
        options, second = {"ref": second[0]}, []  # As in fixest, i(f, -1) means ref=-1.
    omitted = tuple(_literals(options["ref"])) if options else () if is_i else None
    levels = read_labels(table.column(name), f"The variable {name!r}").sorted()
    return [Variable(name, levels, omitted), *(Variable(ast.unparse(x), numbers_of(x, table)) for x in second)]


def numbers_of(node: ast.expr, table: Table) -> Floats:
    with np.errstate(all="ignore"):
        return check_finite(_evaluate(node, table), ast.unparse(node))


def check_finite(values: Floats, name: str) -> Floats:
    if count := np.count_nonzero(np.isinf(values)):
        raise InputError(
            f"{name} is infinite in {counted(count, 'row')}, as the logarithm of 0 or a division by 0 gives. Make a "
            "column of it that is finite there; in the second stage, 0 takes a row out of the term."
        )
    return values


def _evaluate(node: ast.expr, table: Table) -> Floats:
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.full(len(table), float(node.value))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _evaluate(node.operand, table) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)](_evaluate(node.left, table), _evaluate(node.right, table))
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        function = _FUNCTIONS.get(ast.unparse(node.func).removeprefix("np."))
        if function is not None:
            return function(_evaluate(node.args[0], table))
    return read_numbers(table.column(column_name(node)), f"The variable {ast.unparse(node)!r}")


def _is_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp):
        return _is_literal(node.operand)
    is_vector = isinstance(node, ast.Call) and ast.unparse(node.func) == "c"
    return is_vector or isinstance(node, ast.Constant | ast.List | ast.Tuple) or ast.unparse(node) in _CONSTANTS


def _literals(node: ast.expr) -> list[object]:
    if isinstance(node, ast.List | ast.Tuple):
        return [value for item in node.elts for value in _literals(item)]
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "c" and not node.keywords:
        return [value for item in node.args for value in _literals(item)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        values = _literals(node.operand)
        if len(negated := [-value for value in values if isinstance(value, int | float)]) == len(values):
            return list(negated)
    if isinstance(node, ast.Constant):
        return [node.value]
    if ast.unparse(node) in _CONSTANTS:
        return [_CONSTANTS[ast.unparse(node)]]
    raise unsupported(f"ref={ast.unparse(node)}")
