"""What the names in a formula may mean: columns, known functions, and the caller's functions."""

from __future__ import annotations

import ast
import functools
import math
from collections import ChainMap
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..errors import TransQError, nearest, user_frame
from ..trajectories.table import no_such_column
from .dialect import CONSTANTS, IN, REMEDIES, SETTING_CONSTANTS
from .functions import CONTRASTS, KNOWN
from .transforms import TRANSFORMS
from .whitelist import Restricted

Scope = Mapping[str, Any]


_RESERVED = {"C", "I", "Q", "lag"}
# How many of a function's first arguments are data. The rest are settings, which may be the caller's variables.
_DATA_ARGUMENTS = {
    **dict.fromkeys(("C", "factor", "relevel", "lag", "bs", "ns", "cr", "cc", "cut", "poly", "log", IN), 1),
    **dict.fromkeys((*CONTRASTS, "astype", "isin", "map", "c", "seq"), 0),
    "Surv": 2,
}


def caller_scope() -> Scope:
    """The names visible where the user called us, and in the functions that led there."""
    frame, _ = user_frame()
    names = [frame.f_locals, frame.f_globals]
    while frame.f_back is not None and frame.f_back.f_globals is names[1]:
        frame = frame.f_back
        names.append(frame.f_locals)
    return ChainMap(*names)


def resolve(
    tree: ast.expr, columns: Collection[Any], aliases: Mapping[str, str], scope: Scope
) -> tuple[str, Scope]:
    """Code with each column as `Q("name")` and each setting a literal, and the caller's functions in it."""
    resolver = _Resolver(columns, aliases, scope)
    code = ast.unparse(resolver.visit(tree))
    if isinstance(scope, Restricted):
        return code, Restricted(resolver.functions, scope.own, scope.libraries)
    return code, resolver.functions


class _Resolver(ast.NodeTransformer):
    def __init__(self, columns: Collection[Any], aliases: Mapping[str, str], scope: Scope) -> None:
        self.columns, self.aliases, self.scope = columns, aliases, scope
        self.functions: dict[str, Any] = {}
        self.in_setting = False

    def column(self, name: Any) -> ast.expr:
        if name not in self.columns:
            error = no_such_column(name, self.columns)
            if name in self.scope and not callable(self.scope[name]):
                raise TransQError(
                    f"{error} A formula does not read your variable {name}: add it to the frame."
                )
            raise error
        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])

    def function(self, name: str) -> None:
        """Check that a called name means something, and keep it if it is the caller's."""
        own = None if name in _RESERVED else self.scope.get(name)
        ours = (KNOWN.get(name), *(getattr(module, name, None) for module in (patsy, math, np)))
        known = name in KNOWN or name in TRANSFORMS or name in _RESERVED or name == "final"
        if (callable(own) or isinstance(own, ModuleType)) and not (known and any(own is o for o in ours)):
            self.functions[name] = own
        elif not known:
            remedy = REMEDIES.get(name) or nearest(name, [*KNOWN, *TRANSFORMS, "lag", "final"])
            raise TransQError(f"There is no function {name}(). {remedy}")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = self.aliases.get(node.id, node.id)
        if self.in_setting and name not in self.columns:
            value = self.scope.get(name, KNOWN.get(name))
            if callable(value):
                self.function(name)
                return node
            if name in self.scope:
                return _literal(name, value)
            if name in SETTING_CONSTANTS:
                return ast.Constant(SETTING_CONSTANTS[name])
        return (
            ast.Constant(CONSTANTS[name])
            if name in CONSTANTS and name not in self.columns
            else self.column(name)
        )

    def setting(self, node: ast.expr) -> ast.expr:
        outer, self.in_setting = self.in_setting, True
        node, self.in_setting = self.visit(node), outer
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda a, b: ast.BinOp(a, sign, b), map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if any(isinstance(sign, ast.Is | ast.IsNot) for sign in node.ops):
            raise TransQError("A formula cannot use `is`. Write x == value, or x.isna().")
        sides = [self.visit(node.left)]
        for sign, side in zip(node.ops, node.comparators, strict=True):
            sides.append(self.setting(side) if isinstance(sign, ast.In | ast.NotIn) else self.visit(side))
        if any(isinstance(side, ast.Constant) and pd.isna(side.value) for side in sides):  # type: ignore[arg-type]
            raise TransQError("A comparison with NA or None is never true. Write is.na(x).")
        links: list[ast.expr] = [ast.Compare(sides[i], [op], [sides[i + 1]]) for i, op in enumerate(node.ops)]
        return functools.reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), links)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(
            ast.Invert() if isinstance(node.op, ast.Not) else node.op, self.visit(node.operand)
        )

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root: ast.expr = node
        while isinstance(root, ast.Attribute):
            root = root.value
        if not isinstance(root, ast.Name) or root.id in self.aliases:
            return self.generic_visit(node)
        if root.id in self.columns and (root.id not in ("np", "pd") or hasattr(pd.Series, node.attr)):
            return self.generic_visit(node)
        if root.id == "patsy" and (node.attr in TRANSFORMS or node.attr in KNOWN):
            return ast.Name(node.attr, ast.Load())
        if not isinstance(self.scope.get(root.id, KNOWN.get(root.id)), ModuleType):
            raise no_such_column(ast.unparse(node), self.columns)
        self.function(root.id)
        module = self.functions.get(root.id, KNOWN.get(root.id))
        try:
            functools.reduce(getattr, ast.unparse(node).split(".")[1:], module)
        except AttributeError:
            raise TransQError(f"There is no function or column {ast.unparse(node)}.") from None
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif node.func.id == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise TransQError('Q() takes one column name in quotes, as in Q("body weight").')
            return self.column(str(node.args[0].value))
        else:
            self.function(node.func.id)
        name = getattr(node.func, "id", "") or getattr(node.func, "attr", "")
        if name == "scale" and name not in self.functions:
            _as_rs_scale(node)
        n_data = _DATA_ARGUMENTS.get(name, len(node.args))
        node.args = [*map(self.visit, node.args[:n_data]), *map(self.setting, node.args[n_data:])]
        for keyword in node.keywords:
            keyword.value = self.setting(keyword.value)
        return node


def _as_rs_scale(call: ast.Call) -> None:
    """Write out R's default, `scale=TRUE`, in a call with R's arguments. It then divides as R does, not as patsy."""
    given = dict(zip(("x", "center", "rescale"), call.args, strict=False)) | {
        k.arg: k.value for k in call.keywords
    }
    if len(call.args) == 3 and getattr(call.args[2], "id", None) in ("TRUE", "T"):
        call.keywords.append(ast.keyword("scale", call.args.pop()))
    elif given.keys() == {"x", "center"} and not isinstance(getattr(given["center"], "value", None), bool):
        call.keywords.append(ast.keyword("scale", ast.Constant(True)))


def _literal(name: str, value: Any) -> ast.expr:
    """A setting such as `df=k` or `knots=my_knots`, written out."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
        try:
            ast.literal_eval(text)
            return ast.parse(text, mode="eval").body
        except (ValueError, SyntaxError):
            pass
    raise TransQError(
        f"There is no column {name!r}, and your variable {name} is not a plain number, text or list."
    )
