"""Operators as an R user reads them, where pandas would give another answer without complaint."""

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
    """An operand of + or -, with True as 1: numpy would make True + True equal True."""
    return values.astype(float) if hasattr(values, "dtype") and values.dtype.kind == "b" else values


def truth(values: Any) -> Any:
    """An operand of &, | or ~, which may be coded as 0 and 1."""
    if np.ndim(values) == 0 or not np.isin(values, (0, 1)).all():
        raise ValueError("&, | and ~ need conditions, or columns of True/False or 0/1")
    return values.astype(bool)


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
        return np.isin(values, list(labels))
    series, keys = pd.Series(values), {label_key(label) for label in labels}
    if series.dtype.kind in "biuf":
        numbers = np.array([key for key in keys if isinstance(key, int | float)], dtype=float)
        fractions = numbers[numbers % 1 != 0].astype(np.float32)  # as a float32 column holds them
        return series.astype(float).isin([*numbers, *fractions.tolist()])
    return series.isin([value for value in series.dropna().unique() if label_key(value) in keys])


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
    return left * right


class Comparer:
    """Runs an expression's comparisons, and counts those that meet a missing value.

    Python answers False there, and True for !=. Bit i of `flips` reverses that answer in the i-th such
    comparison, so that running the expression again shows which rows depend on it.
    """

    def __init__(self, flips: int = 0) -> None:
        self.flips, self.n_unknown = flips, 0

    def __call__(self, test: str, left: Any, right: Any) -> Any:
        if test == "in":
            result, is_unknown = among(left, right), pd.isna(left)
        else:
            sides = (left, right) if test in ("eq", "ne") else (ordered(left), ordered(right))
            result, is_unknown = getattr(operator, test)(*sides), pd.isna(left) | pd.isna(right)
        if not np.any(is_unknown):
            return result
        is_flipped = self.flips // 2**self.n_unknown % 2
        self.n_unknown += 1
        return result ^ is_unknown if is_flipped else result


OPERATORS = {f"_{function.__name__}": function for function in (number, truth, among, power, times)}
_TESTS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}


def _call(name: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


class Rewriter(ast.NodeTransformer):
    """Routes the operators in compiled code through `OPERATORS`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow | ast.Mult):
            return _call("_power" if isinstance(node.op, ast.Pow) else "_times", node.left, node.right)
        if isinstance(node.op, ast.LShift | ast.RShift):
            raise TransQError("A formula has no << or >>. To compare, write < or >.")
        if isinstance(node.op, ast.Add | ast.Sub | ast.BitAnd | ast.BitOr):
            name = "_number" if isinstance(node.op, ast.Add | ast.Sub) else "_truth"
            node.left, node.right = _call(name, node.left), _call(name, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        node.operand = _call("_truth" if isinstance(node.op, ast.Invert) else "_number", node.operand)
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
        return found if isinstance(sign, ast.Eq | ast.In) else ast.UnaryOp(ast.Invert(), found)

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
