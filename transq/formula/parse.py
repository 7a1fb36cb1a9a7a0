"""From a formula's text to its terms, with R's conveniences on top of patsy's grammar."""

from __future__ import annotations

import ast
import functools
import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import patsy

from ..errors import TransQError, few, warn
from ..trajectories.table import no_such_column
from .dialect import IN, OPERATOR_WORDS, STRING, parse_code
from .expression import Expression
from .scope import Scope, resolve
from .terms import DOT, expand

Term = tuple[Expression, ...]  # the intercept has no factors

_TOKEN = re.compile(rf"{STRING}|`[^`]*`|\w+::|%in%|%/?%|!(?!=)|&&|\|\||[\w.]+(?: *\()?|[()^~$#]")
_ALIAS = re.compile(rf"{STRING}|\b(?:_name\d+_\b|_(?:in|mod|div|dot)_\b|_not_\b ?)")
_SIGNS = {"^": "**", "&&": "&", "||": "|"}
_REFUSED = {
    "$": "A formula names a column alone: write x for data$x. Put a name with $ in backticks.",
    "#": "A formula with a comment cannot be read. Put a column name with # in backticks.",
}


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression | None
    terms: tuple[Term, ...]
    mentioned: list[Expression]  # every expression in the text, also one that a minus sign removes

    @functools.cached_property
    def factors(self) -> list[Expression]:
        return list({id(factor): factor for term in self.terms for factor in term}.values())


class _Names:
    """Swaps the column names that are not Python names for aliases that are."""

    def __init__(self, columns: Collection[Any], scope: Scope, dot: Sequence[str] | str) -> None:
        self.columns, self.scope, self.dot = dict.fromkeys(columns), scope, dot
        self.column: dict[str, str] = {}
        self.spelling = {word: sign for sign, word in OPERATOR_WORDS.items()} | {DOT: "."}
        self.has_dot = False
        self.dot_names: tuple[str, ...] = ()
        self._alias: dict[str, str] = {}
        self._in_call: list[bool] = []  # for each open bracket, whether it is a function's

    def rewrite(self, text: str) -> str:
        return _TOKEN.sub(lambda match: self._token(match.group()), " ".join(text.splitlines()))

    def _token(self, token: str) -> str:
        if token in _SIGNS:
            return _SIGNS[token]
        if token in OPERATOR_WORDS:
            return f" {OPERATOR_WORDS[token]} "
        if token in _REFUSED:
            raise TransQError(_REFUSED[token])
        if token.endswith("::"):  # R's package, as in splines::ns(x, 3)
            return ""
        if token.endswith("("):
            self._in_call.append(token != "(")
        if token == ")" and self._in_call:
            self._in_call.pop()
        if token == "." and any(self._in_call):
            raise TransQError(
                "'.' cannot be used inside a function. Apply the function to each column by name."
            )
        if token == ".":
            if isinstance(self.dot, str):
                raise TransQError(self.dot)
            self.has_dot, self.dot_names = True, tuple(map(self._name, self.dot))
            return f"({DOT})" if self.dot else "1"
        if token == DOT and token not in self.columns:
            raise no_such_column(token, self.columns)
        if token.startswith("`"):
            return self._name(token[1:-1])
        if re.fullmatch(r"\d+L", token) and token not in self.columns:  # R's whole number
            return token[:-1]
        is_number = token.replace(".", "", 1).isdigit()
        return self._name(token) if token in self.columns and not is_number else token

    def _name(self, column: str) -> str:
        is_plain = column.isascii() and column.isidentifier() and not keyword.iskeyword(column)
        if is_plain and not _ALIAS.fullmatch(column):
            return column
        if column not in self._alias:
            alias = self._alias[column] = f"_name{len(self._alias)}_"
            self.column[alias] = column
            self.spelling[alias] = column if re.fullmatch(r"[^\W\d][\w.]*", column) else f"`{column}`"
        return self._alias[column]

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self.spelling.get(match.group().strip(), match.group()), text)

    def expression(self, code: str, is_term: bool = False) -> Expression:
        name, column = self.restore(code), self.column.get(code, code)
        if code.isidentifier() and column in self.columns:
            return Expression.of_column(name, column)
        try:
            tree = parse_code(code, name)
            if is_term and _is_random_effect(tree):
                raise TransQError(
                    f"({name[:200]}) is a random effect, which a formula cannot have. Enter the groups with C(), "
                    "or give them as task= or cluster=. For 'or', write I(x | z)."
                )
            return Expression(name, *resolve(tree, self.columns, self.column, self.scope))
        except (RecursionError, MemoryError):
            raise TransQError(
                f"The term {name[:80]}... is too long or too deeply nested. Compute it as a column beforehand."
            ) from None
        except SyntaxError as error:  # such as an argument given twice, which only compiling finds
            raise TransQError(f"{name[:200]!r} is not a valid term: {error.msg}.") from None


def _is_random_effect(tree: ast.expr) -> bool:
    """Whether it is `x | g` and not a condition, such as `x > 0 | z > 0`."""
    is_bar = isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.Or)
    return is_bar and not any(
        isinstance(node, ast.Compare) or getattr(node, "id", None) == IN for node in ast.walk(tree)
    )


def parse_formula(text: str, columns: Collection[Any], scope: Scope, dot: Sequence[str] | str) -> Formula:
    """Parse against a frame's columns. `dot` is what `.` stands for, or the reason to refuse it."""
    left, names = left_side(text), _Names(columns, scope, dot)
    if left is None:
        raise TransQError(f"The formula {text[:200]!r} has no ~.")
    right = names.rewrite(text[len(left) + 1 :])
    try:
        expansion = expand(right, names.dot_names)
    except patsy.PatsyError as error:
        at = error.origin
        near = f" near {names.restore(at.code[max(at.start - 10, 0) : at.end + 10])!r}" if at else ""
        raise TransQError(
            f"The formula {text[:200]!r} cannot be read{near}: {error.message}. Arithmetic goes inside I()."
        ) from None
    except TransQError:
        raise
    except (RecursionError, SyntaxError, AssertionError, ValueError, TokenError) as error:
        raise TransQError(f"The formula {text[:200]!r} cannot be read: {error}.") from None
    # What is removed is resolved too: a misspelt name after a minus sign would leave its column in the model.
    codes = dict.fromkeys([*(code for term in expansion.terms for code in term), *expansion.mentioned])
    factors = {code: names.expression(code, is_term=True) for code in codes}
    for name in dict.fromkeys(map(names.restore, expansion.squared)):
        warn(
            f"In a formula, {name}^2 and {name}:{name} are just {name}. For its square, write I({name} ** 2)."
        )
    if expansion.idle and not names.has_dot:
        warn(
            f"The formula subtracts {few(map(names.restore, expansion.idle))}, which is not among its terms, so "
            "that does nothing. For a difference, write I(x - z)."
        )
    if expansion.keeps_intercept:
        warn(
            "A 0 or a - 1 within brackets does nothing here, and the intercept stays. To remove it, end the "
            "formula with - 1. For arithmetic, write I(x - 1)."
        )
    response = parse_reward(left, columns, scope)
    terms = tuple(tuple(factors[code] for code in term) for term in expansion.terms)
    return Formula(text, response, terms, [*factors.values(), *filter(None, [response])])


def parse_reward(left: str, columns: Collection[Any], scope: Scope) -> Expression | None:
    """A formula's left side, which is arithmetic, as in R. None if it is empty or 0."""
    if left.strip() in ("", "0"):
        return None
    names = _Names(columns, scope, "A reward cannot be '.'.")
    reward = names.expression(names.rewrite(left).strip())
    if not reward.variables:
        raise TransQError(
            f"The reward {reward.name[:200]} reads no column. For no reward, leave the left side empty."
        )
    return reward


def parse_expression(text: str, columns: Collection[Any], scope: Scope) -> Expression:
    """Parse a column's name, or Python code over columns."""
    if text in columns:
        return Expression.of_column(text, text)
    names = _Names(columns, scope, f"{text!r} is not a column or a condition on columns.")
    return names.expression(names.rewrite(text).strip())


def left_side(text: str) -> str | None:
    """The text before a formula's ~, or None if it has none."""
    return next((text[: match.start()] for match in _TOKEN.finditer(text) if match.group() == "~"), None)
