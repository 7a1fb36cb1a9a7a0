"""Settling what a formula's names mean, for an agent or a stream that will parse it again much later."""

from __future__ import annotations

import ast
import copy
import keyword
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import TransQError, holding_warnings
from .dialect import CONSTANTS, SETTING_CONSTANTS, STRING
from .expression import Expression
from .functions import KNOWN
from .parse import parse_expression, parse_formula
from .scope import Scope

_TOKEN = re.compile(
    rf"\bQ\(\s*(?P<quoted>{STRING})|{STRING}|"
    r"""`(?P<ticked>[^`]*)`|\w+::|(?P<word>[\w.]+)(?:(?P<call>\s*\()|(?P<keyword>\s*=(?!=)))?"""
)
_NOT_NAMES = {"True", "False", "None", "and", "or", "not", "in", "if", "else"}
# Not taken for columns unless the formula cannot be read otherwise.
_NOT_COLUMNS = {*KNOWN, *CONSTANTS, *SETTING_CONSTANTS} - {"NA"}
_SETTING = numbers.Number | str | list | tuple | dict | set | None


@dataclass(frozen=True)
class Texts:
    """The code that the user wrote: each stage's formula, and the conditions among its `feasible=` rules."""

    formulas: Sequence[str]
    rules: Sequence[Any]

    @property
    def conditions(self) -> list[str]:
        given = (text for rule in self.rules if isinstance(rule, Mapping) for text in rule.values())
        return [text for text in given if isinstance(text, str)]

    @property
    def has_dot(self) -> bool:
        """Whether a formula has `.`, for all other columns."""
        return any(match["word"] == "." for text in set(self.formulas) for match in _TOKEN.finditer(text))

    def expressions(self, columns: Collection[Any], scope: Scope) -> list[Expression]:
        """Every expression in the texts, with `.` standing for nothing."""
        with holding_warnings():  # they come when the stages' models are made
            formulas = [parse_formula(text, columns, scope, []) for text in dict.fromkeys(self.formulas)]
        conditions = [parse_expression(text, columns, scope) for text in self.conditions]
        return [expression for formula in formulas for expression in formula.mentioned] + conditions

    def capture(self, scope: Scope, columns: Collection[Any] = ()) -> dict[str, Any]:
        """The caller's functions and modules that the texts name, and a copy of any setting, as in `df=k`."""
        roots = (match["word"].partition(".")[0] for match in self._tokens() if match["word"])
        kept = {name: scope[name] for name in roots if name in scope}
        kept = {
            name: value for name, value in kept.items() if callable(value) or isinstance(value, ModuleType)
        }
        for name in self._values(scope):
            if name in scope and name not in columns:
                value = (
                    scope[name].tolist() if isinstance(scope[name], np.ndarray | np.generic) else scope[name]
                )
                if isinstance(value, _SETTING):
                    kept[name] = copy.deepcopy(value)
        return kept

    def columns_read(self, columns: Collection[Any] | None, scope: Scope) -> list[Any]:
        """Those of `columns` that the texts name. With None, a name is a column unless it serves as a setting."""
        names = self._values(scope)
        if columns is None:
            columns = names
            for name in (name for name in names if name in scope or name in _NOT_COLUMNS):
                others = [column for column in columns if column != name]
                try:
                    self.expressions(others, scope)
                except TransQError:
                    continue
                columns = others
        read = (variable.name for e in self.expressions(columns, scope) for variable in e.variables)
        return list(dict.fromkeys([*read, *(name for name in names if name in columns)]))

    def _tokens(self) -> Iterator[re.Match[str]]:
        texts = dict.fromkeys([*self.formulas, *self.conditions])
        return (match for text in texts for match in _TOKEN.finditer(text) if not match["keyword"])

    def _values(self, scope: Scope) -> list[str]:
        """Every name that could be a column or a setting."""
        found = []
        for match in self._tokens():
            word = match["word"] or ""
            root = word.partition(".")[0]
            is_module = root == "patsy" or isinstance(scope.get(root, KNOWN.get(root)), ModuleType)
            if match["quoted"]:
                found.append(ast.literal_eval(match["quoted"]))
            elif match["ticked"]:
                found.append(match["ticked"])
            elif not root or root[0].isdigit() or word in _NOT_NAMES or (root != word and is_module):
                continue
            elif not match["call"]:
                found.append(word.removesuffix(".values"))
            elif root != word and not keyword.iskeyword(root):  # a column's method
                found.append(root)
        return list(dict.fromkeys(found))
