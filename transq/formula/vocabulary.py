"""The labels that formulas compare columns with, and how a fit's columns were coded.

`renal != 'yes'` is true of every row in a column of "Yes" and "No". So each label must occur in the fitted
data, and new rows must be coded as those were.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..errors import TransQError, few, holding_warnings, nearest, warn
from ..trajectories import Column, Rows, Table, label_key
from ..trajectories.codes import Limits, code_limits, warn_of_codes
from .expression import Expression

_MOST_LABELS = 50  # a column with more may identify subjects, so a fit does not list them
_MOST_CODES = 12  # numbers with no more distinct values than this are taken for codes


class Comparison(NamedTuple):
    """A test of equality, between something computed from one column and some labels."""

    subject: Expression  # without its lags, so that it can be computed for any row
    labels: tuple[Any, ...]
    fills: tuple[Any, ...]  # what its lags may give in place of a value
    within: str  # the whole term or condition

    @property
    def column(self) -> str:
        return self.subject.variables[0].name

    def values(self, table: Table) -> Column:
        table.column(self.column)  # so that what is odd about the column itself is still warned of
        with holding_warnings():
            return self.subject.evaluate(Rows(table, np.arange(table.n)), []).column.categorical()


@functools.lru_cache(maxsize=256)
def _comparisons(expression: Expression) -> list[Comparison]:
    found = []
    for side, given in _equalities(ast.parse(expression.code, mode="eval")):
        labels, unlagger = _literals(given), _WithoutLags()
        if labels:
            subject = Expression(expression.name, ast.unparse(unlagger.visit(side)), expression.functions)
            if len(subject.variables) == 1 and not subject.transforms:
                found.append(Comparison(subject, labels, unlagger.fills, expression.name))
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
            case ast.Call(func=ast.Attribute(value=owner, attr="isin" | "eq" | "ne"), args=[*first, labels]):
                yield first[0] if first else owner, labels


def _literals(node: ast.expr) -> tuple[Any, ...]:
    """The labels that are written out in a constant, a list or c(); none if anything must be computed."""
    match node:
        case (
            ast.List(elts=parts)
            | ast.Tuple(elts=parts)
            | ast.Set(elts=parts)
            | ast.Call(ast.Name("c"), parts)
        ):
            found = [_literals(part) for part in parts]
            return sum(found, ()) if all(found) else ()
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


@dataclass(frozen=True)
class Vocabulary:
    """What a fit knows of its columns' coding. It holds no subject's values, beyond the labels of categories."""

    labels: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # by the code of what is compared
    flags: tuple[str, ...] = ()  # numeric columns that held only 0 and 1
    limits: dict[str, Limits] = field(default_factory=dict)  # by numeric column

    @classmethod
    def learn(
        cls, table: Table, expressions: Collection[Expression], growing: Collection[str] = ()
    ) -> Vocabulary:
        """Refuse a label that its column never holds. In the `growing` columns it may yet come: they only warn."""
        labels: dict[str, tuple[Any, ...]] = {}
        for comparison in comparisons(expressions):
            held = _held(comparison, table)
            if absent := _never_held(comparison, held):
                text = (
                    f"{comparison.within} compares with {few(absent)}, which column {comparison.column!r} never "
                    f"holds. {nearest(absent[0], held)}"
                )
                if comparison.column not in growing:
                    raise TransQError(
                        f"{text} If it can occur, declare it: pandas.Categorical(..., categories=)."
                    )
                warn(text, topic=f"{comparison.within} never holds")
            if len(held) <= (_MOST_LABELS if _has_text(held) else 2) and (
                comparison.subject.is_column or _has_text(held)
            ):
                known = labels.get(comparison.subject.code, ())
                labels[comparison.subject.code] = tuple(dict.fromkeys([*known, *held, *comparison.labels]))
        columns = {v.name: table.column(v.name) for expression in expressions for v in expression.variables}
        numeric = {name: column for name, column in columns.items() if column.levels is None}
        flags = tuple(name for name, column in numeric.items() if _is_flag(column))
        return cls(labels, flags, {name: code_limits(column.values) for name, column in numeric.items()})

    def check(
        self,
        table: Table,
        terms: Iterable[Expression],
        conditions: Iterable[Expression],
        skip: Collection[str],
    ) -> None:
        """Refuse new rows whose compared columns are coded otherwise, and warn of numbers that may be."""
        terms, conditions = list(terms), list(conditions)
        tests = comparisons(conditions)
        for comparison in [*comparisons(terms), *tests]:
            if comparison.column in table and comparison.column not in skip:
                self._check_labels(comparison, table, tests)
        names = {v.name for expression in (*terms, *conditions) for v in expression.variables}
        for name in (name for name in self.limits if name in names and name in table and name not in skip):
            column = table.column(name)
            if column.levels is None and not warn_of_codes(name, column.values, self.limits[name]):
                others = np.unique(column.values[(column.values < 0) | (column.values > 1)])
                if name in self.flags and others.size:
                    text = f"Column {name!r} held only 0 and 1 in fitting, but here has {few(others)}."
                    warn(f"{text} Check that it is coded in the same way.", topic=f"{name} is no flag")

    def _check_labels(self, comparison: Comparison, table: Table, conditions: list[Comparison]) -> None:
        values, known = comparison.values(table).present_levels(), self.labels.get(comparison.subject.code)
        if known is not None:
            keys = set(map(label_key, known))
            strange = [value for value in values if label_key(value) not in keys]
        else:  # the coding is not known, but a contraindication must not lapse over a spelling
            known = tuple(
                label for c in conditions if c.subject.code == comparison.subject.code for label in c.labels
            )
            strange = [value for value in values if known and _is_near_miss(value, known)]
        if strange:
            raise TransQError(
                f"Column {comparison.column!r} has {few(strange)}, which is not coded as {comparison.within} "
                f"expects. {nearest(strange[0], known)}"
            )


def _held(comparison: Comparison, table: Table) -> list[Any]:
    """The values that occur or are declared. A column of only 0s or only 1s could hold the other."""
    held = list(comparison.values(table).levels or ())
    held += [flag for flag in (0, 1) if flag not in held] if set(held) <= {0, 1} else []
    return [*held, *(fill for fill in comparison.fills if fill not in held)]


def _never_held(comparison: Comparison, held: list[Any]) -> list[Any]:
    """The absent labels. A number may be absent by chance, so it counts only among a few codes, all absent."""
    keys = set(map(label_key, held))
    keys |= {
        float(str(np.float32(key))) for key in keys if isinstance(key, float) and abs(key) < 1e38
    }  # 0.1 as float32
    absent = [label for label in comparison.labels if label_key(label) not in keys]
    if _has_text([*held, *absent]):
        return absent
    is_coded = comparison.subject.is_column and len(held) <= _MOST_CODES
    return absent if is_coded and len(absent) == len(comparison.labels) else []


def _has_text(labels: Iterable[Any]) -> bool:
    return any(isinstance(label_key(label), str) for label in labels)


def _is_near_miss(value: Any, labels: tuple[Any, ...]) -> bool:
    """Whether it is none of the labels, but differs from one only in case or spaces, or from all in kind."""
    if label_key(value) in map(label_key, labels):
        return False
    is_other_kind = all(_has_text([label]) != _has_text([value]) for label in labels)
    return is_other_kind or str(value).strip().casefold() in (
        str(label).strip().casefold() for label in labels
    )


def _is_flag(column: Column) -> bool:
    return bool(
        np.isin(column.values[:20], (0, 1)).any() and set(np.unique(column.values[~column.missing])) == {0, 1}
    )
