"""What the names in an agent's formulas mean, settled before it has any rows."""

from __future__ import annotations

import ast
import copy
import keyword
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from tokenize import TokenError
from types import ModuleType
from typing import Any

import numpy as np
import patsy

from ..errors import TransQError
from ..formula import Expression, Scope, parse_expression, parse_formula
from ..formula.parse import _Names, _terms
from ..formula.scope import KNOWN, resolve

_TOKEN = re.compile(
    r"""\bQ\(\s*(?P<quoted>'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|"""
    r"""`(?P<ticked>[^`]*)`|(?P<word>[\w.]+)(?P<after>\s*\(|\s*=(?!=))?"""
)


def has_dot(formulas: Sequence[str]) -> bool:
    """Whether a formula has `.`, for all other columns."""
    return any(match["word"] == "." for text in formulas for match in _TOKEN.finditer(text))


def _words(texts: Sequence[str], scope: Scope) -> list[str]:
    """Every name that could be a column or one of the caller's variables."""
    found = []
    for match in (match for text in texts for match in _TOKEN.finditer(text)):
        word = match["word"] or ""
        root = word.partition(".")[0]
        if match["quoted"]:
            found.append(ast.literal_eval(match["quoted"]))
        elif match["ticked"]:
            found.append(match["ticked"])
        elif (
            not root
            or root[0].isdigit()
            or word in ("True", "False", "None", "and", "or", "not", "if", "else")
        ) or (root != word and (root == "patsy" or isinstance(scope.get(root, KNOWN.get(root)), ModuleType))):
            continue
        elif not match["after"]:
            found.append(word.removesuffix(".values"))
        elif root != word and not keyword.iskeyword(root):  # a column's method
            found.append(root)
    return list(dict.fromkeys(found))


def _parse(
    formulas: Sequence[str], conditions: Sequence[str], columns: Collection[Any], scope: Scope
) -> list[Expression]:
    parsed = [parse_formula(text, columns, scope, []) for text in dict.fromkeys(formulas)]
    found = [e for formula in parsed for e in (formula.response, *formula.factors) if e]
    return found + [parse_expression(text, columns, scope) for text in conditions]


def settle_names(
    formulas: Sequence[str], conditions: Sequence[str], columns: Collection[Any] | None, scope: Scope
) -> tuple[list[Any], dict[str, Any]]:
    """The columns that are read, and a copy of what is taken from the caller's scope.

    Without a source `columns` is None, and a name is a column unless it serves as a setting, as in `df=k`.
    """
    words = _words([*formulas, *conditions], scope)
    if columns is None:
        columns = words
        for word in (word for word in words if word in scope or word in KNOWN):
            others = [name for name in columns if name != word]
            try:
                _parse(formulas, conditions, others, scope)
            except TransQError:
                continue
            columns = others
    expressions = _parse(formulas, conditions, columns, scope)
    codes = resolved_code(formulas, conditions, columns, scope)
    kept = {name: function for _, _, functions in codes for name, function in functions.items()}
    for word in words:
        if word not in columns and word in scope and not callable(scope[word]):
            value = scope[word]
            kept[word] = (
                value.tolist() if isinstance(value, np.ndarray | np.generic) else copy.deepcopy(value)
            )
    read = [*(v.name for e in expressions for v in e.variables), *(word for word in words if word in columns)]
    return list(dict.fromkeys(read)), kept


def resolved_code(
    formulas: Sequence[str], conditions: Sequence[str], columns: Collection[Any], scope: Scope
) -> Iterator[tuple[str, str, Scope]]:
    """Each factor's name, code and functions, as parsing would give them but without compiling any."""
    texts = [(text, True) for text in formulas] + [
        (text, False) for text in conditions if text not in columns
    ]
    for text, is_formula in dict.fromkeys(texts):
        names = _Names(columns, scope, [])
        try:
            written = names.rewrite(text)
            for code in _terms(written)[2] if is_formula else [written]:
                tree = ast.parse(code.strip(), mode="eval").body
                yield names.restore(code), *resolve(tree, names.columns, names.column, scope)
        except (patsy.PatsyError, SyntaxError, AssertionError, TokenError):
            raise TransQError(f"The formula {text[:200]!r} cannot be read.") from None


def conditions_of(rules: Sequence[Any]) -> list[str]:
    """The text of the conditions among these `feasible=` rules."""
    given = (text for rule in rules if isinstance(rule, Mapping) for text in rule.values())
    return [text for text in given if isinstance(text, str)]
