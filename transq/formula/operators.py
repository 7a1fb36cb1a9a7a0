"""Operators as an R user reads them, where pandas would give another answer without complaint.

A condition that is unknown in some rows has pandas' nullable boolean type. A false & or a true |
settles it, as in R.
"""

from __future__ import annotations

import ast
import operator
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError
from ..trajectories.columns import label_key
from .limits import check_length


def _is_text(values: Any) -> bool:
    return pd.api.types.infer_dtype(np.ravel(values)) in ("string", "mixed-integer", "mixed")


def number(values: Any) -> Any:
    """An operand of arithmetic, with True as 1: numpy would make True + True equal True."""
    return values.astype(float) if hasattr(values, "dtype") and values.dtype.kind == "b" else values


def is_logical(values: Any) -> bool:
    return isinstance(values, bool) or (hasattr(values, "dtype") and values.dtype.kind == "b")


def logical(values: Any, is_unknown: Any) -> Any:
    """The condition, made unknown in these rows."""
    if not np.any(is_unknown):
        return values
    if np.ndim(values) == 0:
        return np.nan
    if np.ndim(values) > 1:
        raise ValueError("a missing value cannot be compared here")
    return pd.Series(pd.arrays.BooleanArray(np.asarray(values, bool), np.asarray(is_unknown, bool)))


def truth(values: Any) -> Any:
    """An operand of &, | or ~, as 1, 0 or NaN."""
    numbers, is_unknown = number(values), pd.isna(values)
    is_constant = np.ndim(values) == 0 and not (is_logical(values) or is_unknown)
    if is_constant or not (np.isin(numbers, (0, 1)) | is_unknown).all():
        raise ValueError("&, | and ~ need conditions, such as k != 0, or columns of True/False or 0/1")
    return numbers


def both(left: Any, right: Any) -> Any:
    left, right = truth(left), truth(right)
    is_false = np.equal(left, 0) | np.equal(right, 0)
    return logical(~is_false, ~is_false & (pd.isna(left) | pd.isna(right)))


def either(left: Any, right: Any) -> Any:
    return opposite(both(opposite(left), opposite(right)))


def opposite(values: Any) -> Any:
    return logical(np.equal(truth(values), 0), pd.isna(values))


def ordered(values: Any) -> Any:
    """An operand of < or >. Text would be compared by its spelling, whatever its categories' order."""
    if _is_text(values):
        raise ValueError("text cannot be compared with < or >; list the levels, as in x.isin(['a', 'b'])")
    return values


def among(values: Any, labels: Any) -> Any:
    """Which values are among the labels, whether a number is written 1 or "1"."""
    if isinstance(labels, pd.Series):
        raise ValueError("isin(), `in` and %in% take a list of labels. To nest b within a, write a / b")
    labels = labels if pd.api.types.is_list_like(labels) else [labels]
    if np.ndim(values) == 0 and not np.isscalar(values):
        raise ValueError("compare the column itself, and not C() or factor() of it")
    if np.ndim(values) != 1:
        return np.isin(values, list(labels))[()]
    series, keys = pd.Series(number(values)), {label_key(label) for label in labels}
    if series.dtype.kind in "biuf":
        numbers = np.array([key for key in keys if isinstance(key, int | float)], dtype=float)
        fractions = numbers[numbers % 1 != 0].astype(np.float32)  # as a float32 column holds them
        return series.astype(float).isin([*numbers, *fractions.tolist()])
    found = series.isin([value for value in series.dropna().unique() if label_key(value) in keys])
    return found | series.isna() if any(key != key for key in keys) else found


def power(base: Any, exponent: Any) -> Any:
    """As floats where whole numbers would grow without bound, as in 9 ** 9 ** 9."""
    is_huge = isinstance(base, int) and isinstance(exponent, int) and base.bit_length() * exponent > 64
    return (float(base) if is_huge else number(base)) ** number(exponent)


def times(left: Any, right: Any) -> Any:
    """A product, unless it repeats a list or a text beyond reason."""
    for items, n in ((left, right), (right, left)):
        if isinstance(items, list | tuple | str | bytes) and isinstance(n, int):
            check_length(len(items) * n)
    if any(isinstance(side, pd.Series) and _is_text(side) for side in (left, right)):
        raise ValueError("text cannot be multiplied. For an interaction, write x:z outside I()")
    return number(left) * number(right)


def compare(test: str, left: Any, right: Any, as_in_pandas: bool) -> Any:
    """A comparison with a missing value is unknown, as in R; or else False, and True for !=."""
    if test == "in":
        result, is_unknown = among(left, right), pd.isna(left)
    else:
        sides = (left, right) if test in ("eq", "ne") else (ordered(left), ordered(right))
        result, is_unknown = getattr(operator, test)(*map(number, sides)), pd.isna(left) | pd.isna(right)
    return result if as_in_pandas else logical(result, is_unknown)


OPERATORS = {f"_{f.__name__}": f for f in (number, both, either, opposite, among, power, times)}
_CALLED = {ast.Pow: "_power", ast.Mult: "_times", ast.BitAnd: "_both", ast.BitOr: "_either"}
_TESTS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def _call(name: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


class Rewriter(ast.NodeTransformer):
    """Routes the operators in compiled code through `OPERATORS`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) in _CALLED:
            return _call(_CALLED[type(node.op)], node.left, node.right)
        if isinstance(node.op, ast.LShift | ast.RShift):
            raise TransQError("A formula has no << or >>. To compare, write < or >.")
        if not isinstance(node.op, ast.BitXor):
            node.left, node.right = _call("_number", node.left), _call("_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return _call("_opposite", node.operand)
        node.operand = _call("_number", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        left, sign, right = node.left, node.ops[0], node.comparators[0]
        if len(node.ops) > 1:
            raise TransQError("A chain of comparisons must be written out with &.")
        if isinstance(sign, ast.Eq | ast.NotEq) and ast.Constant in (type(left), type(right)):
            left, label = (left, right) if isinstance(right, ast.Constant) else (right, left)
            right = ast.List([label], ast.Load())
        elif type(sign) in _TESTS:
            return _call("_compare", ast.Constant(_TESTS[type(sign)]), left, right)
        found = _call("_compare", ast.Constant("in"), left, right)
        return found if isinstance(sign, ast.Eq | ast.In) else _call("_opposite", found)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(func=ast.Attribute(value=values, attr="isin"), args=[labels], keywords=[]):
                return _call("_among", values, labels)
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=[values]):
                types = getattr(getattr(np, name, None), "types", ())
                if "e->e" in types and "?->?" not in types:  # numpy would work on True in half precision
                    node.args = [_call("_number", values)]
        return node
