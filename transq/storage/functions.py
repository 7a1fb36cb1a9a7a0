"""The caller's functions, of which a file holds only the names."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import TransQError, few, show
from ..formula import Expression, Scope
from ..formula.whitelist import Restricted, check_code, dotted_name
from .codecs import by_name, list_of
from .values import TEXT, VALUE

_LIBRARIES = {"numpy": np, "pandas": pd}


class Functions:
    """Functions by name: gathered while saving, or given for loading."""

    def __init__(self) -> None:
        self.known: dict[str, Callable[..., Any]] = {}

    @classmethod
    def given(cls, functions: Any) -> Functions:
        if isinstance(functions, list | tuple):
            functions = {getattr(function, "__name__", ""): function for function in functions}
        out = cls()
        if not isinstance(functions, Mapping | None):
            raise TransQError(f"functions must be a dict from name to function, not {show(functions)[:80]}.")
        for name, function in (functions or {}).items():
            if not isinstance(name, str) or not callable(function):
                raise TransQError(
                    f"functions must map names to functions, but {show(name)} is a {type(function).__name__}. "
                    "Name a module's function in full, as in {'special.expit': special.expit}."
                )
            out.add(name, function)
        return out

    def add(self, name: str, function: Callable[..., Any]) -> str:
        if hasattr(function, "__patsy_stateful_transform__"):
            raise TransQError(
                f"{name}() is a stateful transform of your own, and what it learnt cannot be written down. "
                "Use center(), standardize(), bs() or cr(), or compute it as a column beforehand."
            )
        if self.known.setdefault(name, function) != function:
            raise TransQError(f"Two different functions are both named {name}. Give each its own name.")
        return name

    def add_argument(self, argument: str, function: Callable[..., Any]) -> str:
        """Keep a function that was passed as an argument, under its own name."""
        name = getattr(function, "__name__", "")
        if not name.isidentifier():
            raise TransQError(
                f"{argument}= is a lambda or another function without a name. Define it with def, and pass it "
                "to tq.load(path, functions=...)."
            )
        return self.add(name, function)

    def require(self, names: Any) -> None:
        absent = [name for name in list_of(TEXT).read(names) if name not in self.known]
        if absent:
            example = ", ".join(f"{name!r}: {name}" for name in absent[:5])
            raise TransQError(
                f"It uses your own {few(absent)}, whose code it does not hold. If you recognise "
                f"{'it' if len(absent) == 1 else 'them'}, write tq.load(path, functions={{{example}}})."
            )

    def get(self, name: str) -> Callable[..., Any]:
        self.require([name])
        return self.known[name]

    def write_scope(self, expressions: Iterable[Expression]) -> dict[str, Any]:
        """Check that a file may hold these terms, and name what they take from the caller's scope."""
        own: set[str] = set()
        libraries: dict[str, str] = {}
        for expression in expressions:
            scope = expression.functions
            libraries |= {
                k: n for k, value in scope.items() for n, module in _LIBRARIES.items() if value is module
            }
            own |= {self.add(k, value) for k, value in scope.items() if not isinstance(value, ModuleType)}
            for path in _paths(ast.parse(expression.code, mode="eval")):
                root, *rest = path.split(".")
                is_own_module = isinstance(scope.get(root), ModuleType) and root not in libraries
                if is_own_module and callable(value := functools.reduce(getattr, rest, scope[root])):
                    own.add(self.add(path, value))
            check_code(expression.name, expression.code, own, libraries)
        return {"functions": sorted(own), "libraries": libraries}

    def read_scope(self, saved: Mapping[str, Any]) -> Restricted:
        """The scope in which `write_scope`'s names mean the given functions."""
        own, libraries = list_of(TEXT).read(saved["functions"]), by_name(TEXT).read(saved["libraries"])
        modules = {name: _LIBRARIES[library] for name, library in libraries.items()}
        return Restricted(modules | self._nested(own, ""), own, libraries)

    def write_captured(self, expressions: Iterable[Expression], scope: Scope) -> dict[str, Any]:
        """As `write_scope`, with the settings in `scope`, for formulas that will be parsed again."""
        settings = {k: v for k, v in scope.items() if not callable(v) and not isinstance(v, ModuleType)}
        return self.write_scope(expressions) | {"settings": by_name(VALUE).write(settings)}

    def read_captured(self, saved: Mapping[str, Any]) -> Restricted:
        """The scope stays restricted, whenever the formulas are parsed again."""
        scope = self.read_scope(saved)
        for name, value in by_name(VALUE).read(saved["settings"]).items():
            scope.setdefault(name, value)
        return scope

    def _nested(self, names: Collection[str], prefix: str) -> dict[str, Any]:
        """A dotted name gets a stand-in for its module, which holds nothing else."""
        out: dict[str, Any] = {name: self.get(prefix + name) for name in names if "." not in name}
        for root in {name.partition(".")[0] for name in names if "." in name}:
            inner = [name.partition(".")[2] for name in names if name.startswith(f"{root}.")]
            out[root] = ModuleType(f"<{root}>")
            vars(out[root]).update(self._nested(inner, f"{prefix}{root}."))
        return out


def _paths(node: ast.AST) -> list[str]:
    path = dotted_name(node)
    return [path] if path else [p for part in ast.iter_child_nodes(node) for p in _paths(part)]
