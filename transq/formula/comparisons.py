"""Finding the places where an expression compares a column with labels."""

from __future__ import annotations

import ast
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import holding_warnings
from ..trajectories import Column, Rows, Table
from .expression import Expression


class Comparison(NamedTuple):
    """A test of equality, between something computed from one column and some labels."""

    subject: Expression  # without its lags, so that it can be computed for any row
    labels: tuple[Any, ...]
    fills: tuple[Any, ...]  # what its lags may give in place of a value
    within: str  # the whole term or condition
    pattern: Expression | None = None  # a test such as g.str.contains('x'), which has no labels

    @property
    def column(self) -> str:
        return self.subject.variables[0].name

    def values(self, table: Table) -> Column:
        table.column(self.column)  # so that what is odd about the column itself is still warned of
        with holding_warnings():
            return self.subject.evaluate(Rows(table, np.arange(table.n)), []).column.categorical()

    def matches_no_row(self, table: Table) -> bool:
        """Whether it has a pattern, and that is never found."""
        return (
            self.pattern is not None
            and True not in self._replace(subject=self.pattern).values(table).present_levels()
        )


@functools.lru_cache(maxsize=256)
def _comparisons(expression: Expression) -> list[Comparison]:
    found = []
    for side, given in _equalities(ast.parse(expression.code, mode="eval")):
        labels, unlagger = _literals(given), _WithoutLags()
        if labels:
            subject = Expression(expression.name, ast.unparse(unlagger.visit(side)), expression.functions)
            if len(subject.variables) == 1 and not subject.transforms:
                found.append(Comparison(subject, labels, unlagger.fills, expression.name))
    for node in ast.walk(_WithoutLags().visit(ast.parse(expression.code, mode="eval"))):
        match node:
            case ast.Call(
                func=ast.Attribute(ast.Attribute(text, "str"), "contains" | "startswith" | "endswith")
            ):
                subject = Expression(expression.name, ast.unparse(text), expression.functions)
                test = Expression(expression.name, ast.unparse(node), expression.functions)
                if len(test.variables) == 1 and not test.transforms:
                    found.append(Comparison(subject, (), (), expression.name, test))
    return found


def comparisons(expressions: Iterable[Expression]) -> list[Comparison]:
    return [found for e in dict.fromkeys(expressions) if not e.is_column for found in _comparisons(e)]


def _equalities(tree: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    """Each pair of something and what it is compared with."""
    for node in list(ast.walk(tree)):
        match node:
            case ast.Compare(
                left=left, ops=[ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], comparators=[right]
            ):
                yield (right, left) if _literals(left) else (left, right)
            case ast.Call(func=ast.Name(id="_in_"), args=[left, right]):
                yield left, right
            case ast.Call(func=ast.Attribute(value=owner, attr="isin" | "eq" | "ne"), args=[*first, labels]):
                yield first[0] if first else owner, labels


def _literals(node: ast.expr) -> tuple[Any, ...]:
    """The labels that are written out in a constant, a list or c()."""
    match node:
        case (
            ast.List(elts=parts)
            | ast.Tuple(elts=parts)
            | ast.Set(elts=parts)
            | ast.Call(ast.Name("c"), parts)
        ):
            return tuple(label for part in parts for label in _literals(part))
        case ast.Constant(value=value) if value is not None:
            return (value,)
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(value) | float(value))):
            return (-value,)
    return ()


class _WithoutLags(ast.NodeTransformer):
    fills: tuple[Any, ...] = ()

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", None) != "lag":
            return self.generic_visit(node)
        given = dict(zip(("x", "k", "fill"), node.args, strict=False)) | {
            k.arg or "": k.value for k in node.keywords
        }
        self.fills += _literals(given["fill"]) if "fill" in given else ()
        return self.visit(given["x"])
