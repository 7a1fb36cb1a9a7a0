"""The code that a file may hold. Released entries stay, since saved files rely on them."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import TransQError

_FUNCTIONS = frozenset(
    """abs ceil cos exp expm1 floor log log10 log1p log2 round sign sin sqrt tan tanh
    Treatment Sum Helmert Diff Poly ContrastMatrix C factor I lag final Surv float int str bool range list
    center standardize scale bs cr cc te cut ns poly c seq ifelse is_na relevel pmin pmax ceiling trunc
    as_numeric as_integer as_logical as_character strata _in_""".split()  # noqa: SIM905
)
_LIBRARIES = {
    "numpy": frozenset(
        """abs absolute arccos arccosh arcsin arcsinh arctan arctan2 arctanh around array asarray cbrt ceil
        clip column_stack cos cosh digitize divide e exp exp2 expm1 fabs float32 float64 floor fmax fmin
        heaviside hypot inf int32 int64 interp isclose isfinite isin isnan log log10 log1p log2 logaddexp
        logical_and logical_not logical_or logical_xor max maximum mean median min minimum mod multiply nan
        nan_to_num pi power reciprocal rint round select sign sin sinh sqrt square std sum tan tanh trunc
        where add subtract arange linspace""".split()  # noqa: SIM905
    ).union(name for name, value in vars(np).items() if isinstance(value, np.ufunc)),
    "pandas": frozenset("Categorical cut isna isnull notna notnull qcut to_numeric".split()),  # noqa: SIM905
}
# Nothing here reads or writes a file, or finds a method by its name as `apply`, `agg` and `pipe` do.
_METHODS = frozenset(
    """abs add astype between clip div eq fillna ge gt isin isna isnull le lt map mask max mean median min
    mod mul ne notna notnull pow rank replace round std sub sum to_numpy values where
    str casefold contains endswith len lower startswith strip upper""".split()  # noqa: SIM905
)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Load),
    *(ast.In, ast.NotIn),
)
_STRUCTURES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript)

STANDARD_NAMES = {"np": "numpy", "pd": "pandas"}


class Restricted(dict[str, Any]):
    """A scope that was read from a file. Any expression made in it must pass `check_code` to be compiled."""

    def __init__(self, names: Mapping[str, Any], own: Collection[str], libraries: Mapping[str, str]) -> None:
        super().__init__(names)
        self.own, self.libraries = own, libraries

    def check(self, name: str, code: str) -> None:
        check_code(name, code, self.own, self.libraries)


def check_code(name: str, code: str, own: Collection[str], libraries: Mapping[str, str]) -> None:
    """Refuse code that is not made of columns, literals, arithmetic and known functions.

    `own` are the caller's functions, by plain or dotted name, and `libraries` other names of numpy and pandas.
    """
    try:
        _Checker(name, own, {**STANDARD_NAMES, **libraries}).check(ast.parse(code, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise TransQError(f"The term {name[:80]} is not valid code.") from None


def dotted_name(node: ast.AST) -> str | None:
    """`a.b.c` as text; None if the node is anything but names and dots."""
    if isinstance(node, ast.Attribute):
        root = dotted_name(node.value)
        return root and f"{root}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class _Checker:
    def __init__(self, name: str, own: Collection[str], libraries: Mapping[str, str]) -> None:
        self.name, self.own, self.libraries = name, own, libraries

    def check(self, node: ast.AST) -> None:
        path = dotted_name(node)
        match node:
            case _ if path is not None:
                self._require(self._is_known(path), node)
            case ast.Constant():
                self._require(isinstance(node.value, bool | int | float | str | bytes | None), node)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant()], keywords=[]):
                pass
            case ast.Call(func=ast.Name() | ast.Attribute()) | ast.keyword(arg=str()) | ast.Slice():
                self._check_parts(node)
            case ast.Attribute():
                self._require(node.attr in _METHODS, node)
                self.check(node.value)
            case _:
                self._require(isinstance(node, _STRUCTURES), node)
                self._check_parts(node)

    def _check_parts(self, node: ast.AST) -> None:
        for part in ast.iter_child_nodes(node):
            if isinstance(part, ast.operator | ast.unaryop | ast.cmpop | ast.expr_context):
                self._require(isinstance(part, _OPERATORS), node)
            else:
                self.check(part)

    def _is_known(self, path: str) -> bool:
        root, _, rest = path.partition(".")
        if path in self.own:
            return True
        if any(name.partition(".")[0] == root for name in self.own):
            return False
        return rest in _LIBRARIES[self.libraries[root]] if root in self.libraries else path in _FUNCTIONS

    def _require(self, is_allowed: bool, node: ast.AST) -> None:
        if not is_allowed:
            part = f".{node.attr}" if isinstance(node, ast.Attribute) else ast.unparse(node)
            raise TransQError(
                f"The term {self.name[:200]} uses {(dotted_name(node) or part)[:80]}, but a file may hold only "
                "columns, arithmetic and known functions. Compute it as a column beforehand, or move it into a "
                "function of your own, which you then pass to tq.load(path, functions=...)."
            )
