"""Which of its columns an expression can do without, so that a row which lacks one may still have a value.

In R a missing value passes through arithmetic and comparisons, until something settles it: a true `|`, a false `&`,
the other branch of `ifelse`, `%in%` or `is.na`. Other code, such as the caller's functions, never sees such a row,
unless the expression asks about it as pandas does.
"""

from __future__ import annotations

import ast
from collections.abc import Collection
from typing import NamedTuple

from .dialect import IN
from .functions import MATHS

_ASK_AS_PANDAS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SETTLE = {"ifelse", "is_na", IN}
_PASS_ON = {
    *MATHS,
    *("I", "C", "factor", "relevel", "Surv", "log", "round", "ceiling", "pmin", "pmax", "_fill"),
    *("as_numeric", "as_integer", "as_logical", "center", "standardize", "scale", "cut"),
}


class Tolerance(NamedTuple):
    variables: set[int]  # those that may be missing
    as_in_pandas: bool  # a comparison with a missing value is then False, and otherwise unknown


def tolerance(tree: ast.Expression, own_functions: Collection[str]) -> Tolerance:
    """Of compiled code, in which the variables are numbered names."""
    by_pandas: set[int] = set()
    by_r: set[int] = set()
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(id="is_na"), args=args):
                by_r |= _variables_in(*args)
            case ast.Call(func=ast.Attribute(value=owner, attr=name), args=args) if name in _ASK_AS_PANDAS:
                by_pandas |= _variables_in(owner) or _variables_in(*args[:1])
    if by_pandas and not by_r:
        return Tolerance(by_pandas, True)

    settled: set[int] = set()
    needed: set[int] = set()
    waiting: list[tuple[ast.AST, bool]] = [(tree.body, False)]
    while waiting:
        node, is_settled = waiting.pop()
        called = _called(node, own_functions)
        if isinstance(node, ast.Name):
            settled |= _variables_in(node) if is_settled else set()
        elif _is_r_operator(node) or called in _SETTLE | _PASS_ON:
            is_settled |= called in _SETTLE or isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr)
            waiting += [(part, is_settled) for part in ast.iter_child_nodes(node)]
        else:
            needed |= _variables_in(node)
    return Tolerance(by_pandas | by_r | (settled - needed), False)


def listed_in(tree: ast.Expression) -> set[int]:
    """The variables that `%in%` takes to be none of its labels if they are missing, where `is.na` does not ask."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and node.args]
    tested, asked = (
        _variables_in(*(call.args[0] for call in calls if _called(call, ()) == name))
        for name in (IN, "is_na")
    )
    return tested - asked


def _is_r_operator(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare | ast.keyword)


def _called(node: ast.AST, own_functions: Collection[str]) -> str | None:
    """The name of the known function that the node calls."""
    match node:
        case ast.Call(func=ast.Name(id="_transform"), args=[_, ast.Constant(value=str(name)), *_]):
            return None if name in own_functions else name
        case ast.Call(func=ast.Name(id=name)) if name not in own_functions:
            return name
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np"), attr=name)) if name in (*MATHS, "log"):
            return name
    return None


def _variables_in(*nodes: ast.AST) -> set[int]:
    names = [n.id for node in nodes for n in ast.walk(node) if isinstance(n, ast.Name)]
    return {int(name.removeprefix("_column")) for name in names if name.startswith("_column")}
