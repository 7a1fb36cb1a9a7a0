"""Expanding a formula's right side into terms, by patsy's grammar and at a bounded cost."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import patsy
from patsy.desc import Evaluator, IntermediateExpr
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula as parse_tree

from .limits import check_expansion, check_margins

Codes = tuple[str, ...]  # of a term's factors

# Stands in a formula's text for the sum of the columns that `.` means. patsy then parses one name, not thousands.
DOT = "_dot_"


class Expansion(NamedTuple):
    terms: tuple[Codes, ...]
    mentioned: Codes  # every factor in the text
    squared: Codes  # those crossed only with themselves, as in x^2 and x:x, which changes nothing
    idle: Codes  # terms after a minus sign that were not there to remove
    keeps_intercept: bool  # in spite of a 0 or a - 1 within brackets


@functools.lru_cache(maxsize=64)
def expand(text: str, dot: Codes = ()) -> Expansion:
    """`dot` has the names that DOT stands for."""
    tree = _balanced(parse_tree(f"~{text}").args[0])
    for node in _walk(tree):
        if node.type == "PYTHON_EXPR" and node.token.extra == DOT:
            node.type, node.token.extra = "COLUMNS", dot
    check_expansion(_most_terms(tree))
    terms, nodes = _terms(tree), list(_walk(tree))
    squared = (_squared(node) for node in nodes if node.type in ("**", ":", "*"))
    removals = [node.args for node in nodes if node.type == "-" and len(node.args) == 2]
    idle = (":".join(term) for kept, removed in removals for term in _absent(removed, kept))
    keeps_intercept = () in terms and _only_removes_intercept(nodes)
    return Expansion(terms, tuple(_factors(tree)), tuple(filter(None, squared)), tuple(idle), keeps_intercept)


def _only_removes_intercept(nodes: list[ParseNode]) -> bool:
    """Whether there is a 0 or a - 1, and no 1 or - 0 to bring the intercept back."""
    subtracted = {id(node.args[-1]) for node in nodes if node.type == "-"}
    numbers = [node for node in nodes if node.type in ("ZERO", "ONE")]
    return bool(numbers) and all((node.type == "ONE") == (id(node) in subtracted) for node in numbers)


def _terms(node: ParseNode) -> tuple[Codes, ...]:
    """By patsy's algebra, with each factor as its code alone: patsy's own factors are slow to make and to compare."""
    evaluator = Evaluator()
    evaluator.add_op("PYTHON_EXPR", 0, _sum_of_factors)
    evaluator.add_op("COLUMNS", 0, _sum_of_factors)
    description = evaluator.eval(ParseNode("~", None, [node], node.origin), require_evalexpr=False)
    return tuple(term.factors for term in description.rhs_termlist)


def _sum_of_factors(_: Evaluator, node: ParseNode) -> IntermediateExpr:
    codes = (code if code.isidentifier() else patsy.EvalFactor(code).code for code in _factors(node))
    return IntermediateExpr(False, None, False, [patsy.Term([code]) for code in codes])


def _walk(node: ParseNode) -> Iterator[ParseNode]:
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += reversed(node.args)


def _factors(node: ParseNode) -> list[str]:
    codes: list[str] = []
    for part in _walk(node):
        if part.type == "PYTHON_EXPR":
            codes.append(part.token.extra)
        elif part.type == "COLUMNS":
            codes += part.token.extra
    return list(dict.fromkeys(codes))


def _squared(node: ParseNode) -> str | None:
    """The factor that a power or a product multiplies by itself, if that is all it does to it."""
    left, right = node.args
    if node.type == "**":
        factors = _factors(left)
        return factors[0] if len(factors) == 1 and int(right.token.extra) > 1 else None
    if right.type != "PYTHON_EXPR":
        return None
    while left.type == node.type and left.args[1].type == "PYTHON_EXPR":  # a:x:x
        if left.args[1].token.extra == right.token.extra:
            return right.token.extra
        left = left.args[0]
    return right.token.extra if left.type == "PYTHON_EXPR" and _factors(left) == _factors(right) else None


def _absent(removed: ParseNode, kept: ParseNode) -> list[Codes]:
    """The terms of `removed` that hold a factor which `kept` never mentions."""
    present = set(_factors(kept))
    return [term for term in _terms(removed) if not present.issuperset(term)]


def _most_terms(node: ParseNode) -> int:
    """A bound on the number of terms, checked before patsy writes them out."""
    if not node.args:
        return len(node.token.extra) if node.type == "COLUMNS" else 1
    sizes = [_most_terms(arg) for arg in node.args]
    size = sum(sizes)
    if node.type == "*":
        size += math.prod(sizes)
    elif node.type == ":":
        size = math.prod(sizes)
    elif node.type == "**" and node.args[1].type == "NUMBER" and node.args[1].token.extra.isdigit():
        orders = range(1, min(int(node.args[1].token.extra), sizes[0], 20) + 1)
        size = sum(math.comb(sizes[0], k) for k in orders)
        check_expansion(size)
        check_margins(sum(math.comb(sizes[0], k) * 4**k for k in orders))
    check_expansion(size)
    return size


def _balanced(node: ParseNode) -> ParseNode:
    """The same formula with long sums regrouped, since patsy recurses once for each term of a sum."""
    chain = []
    while node.type in ("+", "-") and len(node.args) == 2:
        sign, operand = node.type, _balanced(node.args[1])
        if sign == "+" and operand.type == "-" and [arg.type for arg in operand.args] == ["ONE"]:
            sign, operand = "-", operand.args[0]  # R reads + -1 as - 1, whereas patsy passes over it
        chain.append((sign, operand))
        node = node.args[0]
    node = ParseNode(node.type, node.token, [_balanced(arg) for arg in node.args], node.origin)
    runs: list[tuple[str, list[ParseNode]]] = []
    for sign, operand in reversed(chain):
        if (
            runs
            and runs[-1][0] == sign
            and not (_sets_intercept(operand) or _sets_intercept(runs[-1][1][-1]))
        ):
            runs[-1][1].append(operand)
        else:
            runs.append((sign, [operand]))
    for sign, operands in runs:
        node = ParseNode(sign, None, [node, _sum(operands)], node.origin)
    return node


def _sets_intercept(node: ParseNode) -> bool:
    """Whether it holds a 0 or a 1, whose effect depends on where in a sum it stands."""
    return any(part.type in ("ZERO", "ONE") for part in _walk(node))


def _sum(nodes: list[ParseNode]) -> ParseNode:
    half = len(nodes) // 2
    return (
        ParseNode("+", None, [_sum(nodes[:half]), _sum(nodes[half:])], nodes[0].origin) if half else nodes[0]
    )
