"""fixest-style formulas as plain data. formulaic splits the terms; nothing is ever evaluated as code."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skdid._messages import import_extra
from skdid._panel.factor import Factor, factorize
from skdid._panel.table import Table
from skdid._panel.values import read_covariate, read_numbers
from skdid._types import Floats
from skdid.exceptions import InputError

_CONSTANTS = {
    "TRUE": True,
    "T": True,
    "FALSE": False,
    "F": False,
    "NA": None,
    "NaN": None,
    **dict.fromkeys(("Inf", "inf", "np.inf", "numpy.inf", "math.inf", "float('inf')"), np.inf),
    **dict.fromkeys(("nan", "np.nan", "numpy.nan"), None),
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
_TOKENS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|as\.factor\b|\*\*|\w\(|.""", re.DOTALL)


def unsupported(text: str) -> InputError:
    return InputError(
        f"The formula syntax {text!r} is not supported. Supported: columns, a:b, a*b, i(f), i(f, x), i(f, ref=...), "
        "factor(f), C(f), I(arithmetic), log, log1p, exp, sqrt and abs; after '|': f, f^g, f[x] and f[[x]]."
    )


def _is_literal(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp):
        return _is_literal(node.operand)
    return (
        isinstance(node, ast.Constant | ast.List | ast.Tuple)
        or ast.unparse(node) in _CONSTANTS
        or ast.unparse(node).startswith("c(")
    )


@dataclass(frozen=True)
class Variable:
    """One factor of a term: numbers, or levels with the ones that ``i(ref=)`` omits."""

    name: str
    values: Floats | Factor
    omitted: tuple[object, ...] | None = None
    """None for a plain factor, whose first level goes if an earlier term makes it redundant."""


class Formula:
    """``terms | effects``, each a list of products of parsed expressions."""

    def __init__(self, text: object) -> None:
        if not isinstance(text, str) or text.strip().removeprefix("~").partition("`")[0].count("~"):
            raise InputError(f"A formula must be a one-sided string, such as '~ 0 | unit + year'; got {text!r}.")
        self._names: dict[str, str] = {}
        self.source = self._translate(text.strip().removeprefix("~"))
        parser = import_extra("formulaic.parser", "did2s").DefaultFormulaParser(include_intercept=False)
        try:
            root = parser.get_terms(self.source).root
            parts = [
                [[self._node(f) for f in term.factors] for term in part]
                for part in (root if isinstance(root, tuple) else [root])
            ]
        except InputError:
            raise
        except Exception as error:
            raise unsupported(text) from error
        if len(parts) > 2:
            raise unsupported("a second |")
        self.terms, self.effects = parts[0], parts[1] if len(parts) > 1 else []

    def _translate(self, text: str) -> str:
        """Respell what means something else to formulaic, and hide quoted names from it."""
        pieces: list[str] = []
        calls: list[bool] = []
        for token in _TOKENS.findall(text):
            if token[0] == "`" and len(token) > 1:
                token = self._hide(token[1:-1])
            elif token in ("^", "**"):
                if not any(calls) and (token == "**" or "|" not in pieces):
                    raise unsupported(f"{token} outside I()")
                token = "**" if any(calls) else ":"
            elif token == "as.factor":
                token = "factor"
            elif token.endswith("(") or token == "[":
                calls.append(token != "(")
            elif token in ")]" and calls:
                calls.pop()
            elif token in "{%/" and not any(calls):
                raise unsupported(token)
            pieces.append(token)
        return "".join(pieces)

    def _hide(self, name: str) -> str:
        self._names[key := f"quoted_{len(self._names)}_"] = name
        return key

    def _node(self, factor: Any) -> ast.expr:
        return (
            ast.Name(factor.expr) if factor.eval_method.value == "lookup" else ast.parse(factor.expr, mode="eval").body
        )

    def text(self, node: ast.AST) -> str:
        return re.sub(r"quoted_\d+_", lambda found: self._names.get(found[0], found[0]), ast.unparse(node))

    def column(self, node: ast.expr) -> str:
        if not re.fullmatch(r"[\w.]+", ast.unparse(node)) or isinstance(node, ast.Constant):
            raise unsupported(self.text(node))
        return self.text(node)

    def variables(self, term: list[ast.expr], table: Table) -> list[Variable]:
        return [variable for node in term for variable in self._variables(node, table)]

    def _variables(self, node: ast.expr, table: Table) -> list[Variable]:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("i", "C", "factor"):
            is_i, options = ast.unparse(node.func) == "i", {option.arg: option.value for option in node.keywords}
            if not 1 <= len(node.args) <= 1 + is_i or set(options) - ({"ref"} if is_i else set()):
                raise unsupported(self.text(node))
            name, second = self.column(node.args[0]), node.args[1:]
            if second and _is_literal(second[0]) and ast.unparse(second[0]) not in table:
                if options:
                    raise unsupported(self.text(node))
                options, second = {"ref": second[0]}, []  # as in fixest's i(f, -1)
            omitted = tuple(self._literals(options["ref"])) if options else () if is_i else None
            slope = [Variable(self.text(x), self.numbers(x, table)) for x in second]
            return [Variable(name, factorize(table.column(name)).sorted(), omitted), *slope]
        if isinstance(node, ast.Call) or (isinstance(node, ast.Constant) and node.value == 1):
            return [Variable(self.text(node), self.numbers(node, table))]
        values = read_covariate(table.column(self.column(node)), f"The variable {self.text(node)!r}")
        return [Variable(self.text(node), values)]

    def numbers(self, node: ast.expr, table: Table) -> Floats:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return np.full(len(table), float(node.value))
        with np.errstate(all="ignore"):
            if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
                return -self.numbers(node.operand, table)
            if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
                return _OPERATORS[type(node.op)](self.numbers(node.left, table), self.numbers(node.right, table))
            if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
                function = _FUNCTIONS.get(ast.unparse(node.func).removeprefix("np."))
                if function is not None:
                    return function(self.numbers(node.args[0], table))
        return read_numbers(table.column(self.column(node)), f"The variable {self.text(node)!r}")

    def _literals(self, node: ast.expr) -> list[Any]:
        if isinstance(node, ast.List | ast.Tuple):
            return [value for item in node.elts for value in self._literals(item)]
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "c" and not node.keywords:
            return [value for item in node.args for value in self._literals(item)]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            values = self._literals(node.operand)
            if all(isinstance(value, int | float) for value in values):
                return [-value for value in values]
        if isinstance(node, ast.Constant):
            return [node.value]
        if ast.unparse(node) in _CONSTANTS:
            return [_CONSTANTS[ast.unparse(node)]]
        raise unsupported(f"ref={self.text(node)}")
