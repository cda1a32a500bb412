"""fixest-style formulas as plain data. formulaic finds the tokens and expands the terms; no code is ever run."""

import ast
import io
import keyword
import re
import tokenize
from collections.abc import Iterable
from types import ModuleType

from skdid._messages import import_extra
from skdid.exceptions import InputError

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_OPERATORS = frozenset("+-*:|^")
_PYTHON_CONSTANTS = ("True", "False", "None")


def unsupported(text: str) -> InputError:
    return InputError(
        f"The formula syntax {text!r} is not supported. Supported: columns, a:b, a*b, i(f), i(f, x), i(f, ref=...), "
        "factor(f), C(f), I(arithmetic), log, log1p, exp, sqrt and abs; after '|': f, f^g, f[x] and f[[x]]."
    )


class Formula:
    """``terms | effects``, each a list of products of expressions. Every column in those is an ``ast.Name``."""

    def __init__(self, text: object) -> None:
        if not isinstance(text, str):
            raise _not_one_sided(text)
        formulaic, variables = import_extra("formulaic", "did2s"), _Variables(text)
        try:
            source = " ".join(variables.tokens(import_extra("formulaic.parser.algos", "did2s")))
            parts, with_constant = (_expand(formulaic, source, constant) for constant in (False, True))
        except (formulaic.errors.FormulaicError, SyntaxError, tokenize.TokenError) as error:
            raise unsupported(text) from error
        if len(parts) > 2:
            raise unsupported("a second |")
        terms, *effects = ([[variables.node(name) for name in term] for term in part] for part in parts)
        self.terms, self.effects = terms, effects[0] if effects else []
        self.removes_constant = ["1"] not in with_constant[0]


def _not_one_sided(text: object) -> InputError:
    return InputError(f"A formula must be a one-sided string, such as '~ 0 | unit + year'; got {text!r}.")


def _expand(formulaic: ModuleType, source: str, with_constant: bool) -> list[list[list[str]]]:
    root = formulaic.parser.DefaultFormulaParser(include_intercept=with_constant).get_terms(source).root
    parts = root if isinstance(root, tuple) else [root]
    return [[[factor.expr for factor in term.factors] for term in part] for part in parts]


class _Variables(ast.NodeTransformer):
    """Replaces each distinct variable of a formula by a placeholder name, so that formulaic only expands the terms."""

    def __init__(self, text: str) -> None:
        self._text, self._prefix = text, "_" + "v" * (1 + max(map(len, re.findall("v+", text)), default=0))
        self._set_aside: dict[str, ast.expr] = {}
        self._nodes: dict[str, ast.expr] = {}
        self._names: dict[str, str] = {}

    def tokens(self, algorithms: ModuleType) -> Iterable[str]:
        # Within a call, formulaic's tokeniser would take a bracket in a string for the end of the call.
        text, is_effects = _QUOTED.sub(self._hide_quoted, self._text.strip().removeprefix("~")), False
        tokens = list(algorithms.tokenize(text))
        if any("~" in token.token and token.kind.value == "operator" for token in tokens):
            raise _not_one_sided(self._text)
        for token in tokens:
            word, kind = token.token, token.kind.value
            if text[token.source_start] in "{%" or word == ".":
                raise unsupported(text[token.source_start])
            if kind == "operator":
                is_effects |= "|" in word
                yield _operator(word, is_effects)
            elif kind == "name":
                yield self._name_of(self.visit(ast.Name(word)))
            else:
                yield self._name_of(self._parse_call(word)) if kind == "python" else word

    def node(self, name: str) -> ast.expr:
        return self._nodes[name] if name in self._nodes else ast.Constant(ast.literal_eval(name))

    def _hide(self, node: ast.expr) -> str:
        self._set_aside[name := f"{self._prefix}{len(self._set_aside)}"] = node
        return name

    def _hide_quoted(self, match: re.Match[str]) -> str:
        return self._hide(ast.Name(match[0][1:-1]) if match[0][0] == "`" else ast.Constant(ast.literal_eval(match[0])))

    def _parse_call(self, code: str) -> ast.expr:
        """Parse an R call as Python: ``^`` is a power, and a name may be a keyword, as in ``as.factor(class)``."""
        words = []
        for token in tokenize.generate_tokens(io.StringIO(" ".join(code.split())).readline):
            is_reserved = keyword.iskeyword(token.string) and token.string not in _PYTHON_CONSTANTS
            word = self._hide(ast.Name(token.string)) if is_reserved else token.string
            words.append("**" if word == "^" else word)
        return self.visit(ast.parse(" ".join(words).strip(), mode="eval").body)

    def _name_of(self, node: ast.expr) -> str:
        name = self._names.setdefault(ast.dump(node), f"v{len(self._names)}")
        self._nodes[name] = node
        return name

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._set_aside.get(node.id, ast.Name(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """In R, a dot is part of a name."""
        owner, part = self.visit(node.value), self.visit_Name(ast.Name(node.attr))
        return ast.Name(f"{owner.id}.{ast.unparse(part)}") if isinstance(owner, ast.Name) else node


def _operator(word: str, is_effects: bool) -> str:
    if "**" in word or ("^" in word and not is_effects):
        raise unsupported(f"{word} outside I()")
    if not set(word) <= _OPERATORS:
        raise unsupported(word)
    return word.replace("^", ":")
