"""From a formula's text to its terms, with R's conveniences on top of patsy's grammar."""

from __future__ import annotations

import ast
import functools
import keyword
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula as parse_tree

from ..errors import TransQError
from .expression import Expression
from .limits import check_expansion
from .scope import Scope, resolve

Term = tuple[Expression, ...]  # the intercept has no factors
_Side = tuple[tuple[str, ...], ...]

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|[\w.]+(?: *\()?|[()^~&|]""")
_LOGIC = {"&": " and ", "|": " or "}  # these bind less tightly than comparisons, as & and | do in R
_ALIAS = re.compile(r"_name\d+_")


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    mentioned: list[Expression]  # every expression in the text, also one that a minus sign removes

    @functools.cached_property
    def factors(self) -> list[Expression]:
        return list({id(factor): factor for term in self.terms for factor in term}.values())


class _Names:
    """Swaps the column names that are not Python names for aliases that are."""

    def __init__(self, columns: Collection[Any], scope: Scope, dot: Sequence[str] | str) -> None:
        self.columns, self.scope, self.dot = dict.fromkeys(columns), scope, dot
        self.column: dict[str, str] = {}
        self.spelling: dict[str, str] = {}
        self._alias: dict[str, str] = {}
        self._in_call: list[bool] = []  # for each open bracket, whether it is a function's

    def rewrite(self, text: str) -> str:
        return _TOKEN.sub(lambda match: self._token(match.group()), " ".join(text.splitlines()))

    def _token(self, token: str) -> str:
        if token == "^":
            return "**"
        if token.endswith("("):
            self._in_call.append(token != "(")
        if token == ")" and self._in_call:
            self._in_call.pop()
        if token == "." and any(self._in_call):
            raise TransQError(
                "'.' cannot be used inside a function. Apply the function to each column by name."
            )
        if token == ".":
            if isinstance(self.dot, str):
                raise TransQError(self.dot)
            return f"({' + '.join(map(self._name, self.dot))})" if self.dot else "1"
        if token.startswith("`"):
            return self._name(token[1:-1])
        is_number = token.replace(".", "", 1).isdigit()
        return self._name(token) if token in self.columns and not is_number else token

    def _name(self, column: str) -> str:
        if column.isascii() and column.isidentifier() and not keyword.iskeyword(column):
            return column
        if column not in self._alias:
            alias = self._alias[column] = f"_name{len(self._alias)}_"
            self.column[alias] = column
            self.spelling[alias] = column if re.fullmatch(r"[^\W\d][\w.]*", column) else f"`{column}`"
        return self._alias[column]

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self.spelling.get(match.group(), match.group()), text)

    def expression(self, code: str) -> Expression:
        name, column = self.restore(code), self.column.get(code, code)
        if code.isidentifier() and column in self.columns:
            return Expression.of_column(name, column)
        try:
            tree = ast.parse(
                _TOKEN.sub(lambda m: _LOGIC.get(m.group(), m.group()), code).strip(), mode="eval"
            ).body
        except (SyntaxError, ValueError):
            raise TransQError(
                f"{name!r} is not a valid term. Put a column name with spaces or signs in backticks: `like "
                "this`."
            ) from None
        return Expression(name, *resolve(tree, self.columns, self.column, self.scope))


def parse_formula(text: str, columns: Collection[Any], scope: Scope, dot: Sequence[str] | str) -> Formula:
    """Parse against a frame's columns. `dot` is what `.` stands for, or the reason to refuse it."""
    names = _Names(columns, scope, dot)
    try:
        left, right, mentioned = _terms(names.rewrite(text))
    except patsy.PatsyError as error:
        origin = error.origin
        near = (
            f" near {names.restore(origin.code[max(origin.start - 10, 0) : origin.end + 10])!r}"
            if origin
            else ""
        )
        raise TransQError(f"The formula {text[:200]!r} cannot be read{near}: {error.message}.") from None
    except (RecursionError, SyntaxError, AssertionError, ValueError, TokenError) as error:
        if isinstance(error, TransQError):
            raise
        raise TransQError(f"The formula {text[:200]!r} cannot be read: {error}.") from None
    if len(left) > 1 or any(len(term) != 1 for term in left):
        raise TransQError(f"The left side of {text[:200]!r} must be one reward. For a sum, write I(a + b).")
    # What is removed is resolved too: a misspelt name after a minus sign would leave its column in the model.
    codes = dict.fromkeys([*(code for term in left + right for code in term), *mentioned])
    factors = {code: names.expression(code) for code in codes}
    terms = tuple(tuple(factors[code] for code in term) for term in right)
    return Formula(text, factors[left[0][0]] if left else None, terms, list(factors.values()))


def parse_expression(text: str, columns: Collection[Any], scope: Scope) -> Expression:
    """Parse a column's name, or Python code over columns."""
    if text in columns:
        return Expression.of_column(text, text)
    names = _Names(columns, scope, f"{text!r} is not a column or a condition on columns.")
    return names.expression(names.rewrite(text))


def left_side(text: str) -> str | None:
    """The text before a formula's ~, or None if it has none."""
    return next((text[: match.start()] for match in _TOKEN.finditer(text) if match.group() == "~"), None)


@functools.lru_cache(maxsize=64)
def _terms(text: str) -> tuple[_Side, _Side, tuple[str, ...]]:
    """Each side's terms, as the code of their factors, and the code of every factor that is mentioned."""
    tree = _balanced(parse_tree(text))
    _most_terms(tree)
    description = patsy.ModelDesc.from_formula(tree)
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right, tuple(dict.fromkeys(_mentioned(tree)))


def _mentioned(node: ParseNode) -> Iterator[str]:
    if node.type == "PYTHON_EXPR":
        yield node.token.extra
    for arg in node.args:
        yield from _mentioned(arg)


def _most_terms(node: ParseNode) -> int:
    """A bound on the number of terms, checked before patsy writes them out."""
    sizes = [_most_terms(arg) for arg in node.args]
    size = sum(sizes) or 1
    if node.type in ("*", ":"):
        size = math.prod(sizes) + size * (node.type == "*")
    elif node.type == "**" and node.args[1].type == "NUMBER" and node.args[1].token.extra.isdigit():
        power = min(int(node.args[1].token.extra), sizes[0], 20)
        size = sum(math.comb(sizes[0], k) for k in range(1, power + 1))
    check_expansion(size)
    return size


def _balanced(node: ParseNode) -> ParseNode:
    """The same formula with long sums regrouped, since patsy recurses once for each term of a sum."""
    chain = []
    while node.type in ("+", "-") and len(node.args) == 2:
        chain.append((node.type, _balanced(node.args[1])))
        node = node.args[0]
    node = ParseNode(node.type, node.token, [_balanced(arg) for arg in node.args], node.origin)
    runs: list[tuple[str, list[ParseNode]]] = []
    for sign, operand in reversed(chain):
        if runs and runs[-1][0] == sign and not {operand.type, runs[-1][1][-1].type} & {"ZERO", "ONE"}:
            runs[-1][1].append(operand)
        else:
            runs.append((sign, [operand]))
    for sign, operands in runs:
        node = ParseNode(sign, None, [node, _sum(operands)], node.origin)
    return node


def _sum(nodes: list[ParseNode]) -> ParseNode:
    half = len(nodes) // 2
    return (
        ParseNode("+", None, [_sum(nodes[:half]), _sum(nodes[half:])], nodes[0].origin) if half else nodes[0]
    )
