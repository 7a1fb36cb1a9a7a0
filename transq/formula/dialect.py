"""R's spellings, turned into Python code that means what they do in R."""

from __future__ import annotations

import ast
import math
import re

from ..errors import TransQError

# Each operator travels through patsy as a word, since Python's tokenizer refuses some of them.
IN = "_in_"  # also the function that `%in%` becomes
OPERATOR_WORDS = {"%in%": IN, "%%": "_mod_", "%/%": "_div_", "!": "_not_"}
_PYTHON = {
    # These bind less tightly than comparisons, as they do in R.
    **{"&": " and ", "|": " or ", "_not_": " not "},
    # `x %in% s` is parsed as `x @ _in_ @ s`, and put right by `_Specials`.
    **{word: f"@ {word} @" for word in (IN, "_mod_", "_div_")},
    **{f"as.{name}": f"as_{name}" for name in ("numeric", "integer", "character", "logical")},
    **{"as.factor": "factor", "as.double": "as_numeric", "is.na": "is_na"},
    **{"include.lowest": "include_lowest", "Boundary.knots": "boundary_knots"},
}
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""  # a pattern for quoted text, which is never rewritten
_TOKEN = re.compile(rf"{STRING}|[\w.]+|[=!<>]=|\S| +")
# R's operators of Python's one level of * and /, from the one that binds most tightly.
_LEVELS = (("_to_",), (IN, "_mod_", "_div_"), ("*", "/", "%", "//", "@"))
_SIGNS = {ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.FloorDiv: "//", ast.MatMult: "@"}
_OPERATIONS = {sign: kind for kind, sign in _SIGNS.items()} | {"_mod_": ast.Mod, "_div_": ast.FloorDiv}
_LONG_SUM = 64  # terms, beyond which a sum is regrouped so that it does not overflow the stack

CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": math.inf, "NA": math.nan, "NULL": None}
SETTING_CONSTANTS = {"T": True, "F": False}  # as likely to be columns, so they hold only as settings

# For R's functions that a formula cannot have: a spelling that works.
REMEDIES = {
    "offset": "For R's coefficients, subtract it on the left side, as in y - x ~ ...; the values then leave "
    "it out too. To keep it in the values, enter it as an ordinary term.",
    "interaction": "Write C(a):C(b).",
    "ordered": "Write C(x, Poly).",
    "s": "Write ns(x, 4) or bs(x, 5).",
    "rcs": "Write ns(x, 4).",
    "pspline": "Write ns(x, 4) or bs(x, 5).",
    "cbind": "The left side is one reward. For grouped events, write successes / (successes + failures), and give "
    "weights= a column with those totals. Each row then counts as one subject, so a row for each subject is better.",
    "cluster": "Give cluster= to bootstrap() and evaluate().",
    "mean": "Write center(x) for x - mean(x), or give the number.",
    "sd": "Write standardize(x), or give the number.",
    "median": "Give the number, since it must not change with the rows.",
    "quantile": "Give the numbers, since they must not change with the rows.",
    "min": "Write pmin(x, z) for the smaller in each row.",
    "max": "Write pmax(x, z) for the larger in each row.",
}


def parse_code(code: str, name: str) -> ast.expr:
    """The syntax tree of one term, which is shown to the user as `name`."""
    try:
        return _Specials().visit(ast.parse(_as_python(code), mode="eval").body)
    except (SyntaxError, ValueError):
        pass
    remedy = "Put a column name with spaces or signs in backticks: `like this`."
    if re.search(r"\w *= *[^=]", code) and "(" not in code:
        remedy = "To compare, write ==."
    if dotted := re.search(r"\b([a-z]+\.[a-z]+) *=(?!=)", code):
        remedy = (
            f"There is no argument {dotted[1]}=. To fill in a missing value, write ifelse(is.na(x), 0, x)."
        )
    raise TransQError(f"{name[:200]!r} is not a valid term. {remedy}")


def _as_python(code: str) -> str:
    """The code with Python's operators. R's `!` takes all that follows it up to an & or a |, so it gets brackets."""
    parts: list[str] = []
    opened: list[str] = []  # brackets, and a "!" for each one that was added
    for token in _TOKEN.findall(code):
        while opened[-1:] == ["!"] and token in (*"&|,)]}", "and", "or"):
            parts.append(")")
            opened.pop()
        if token == "_not_":
            parts.append("(")
            opened.append("!")
        elif token in tuple("([{"):
            opened.append(token)
        elif token in tuple(")]}") and opened:
            opened.pop()
        is_range = (
            token == ":" and [b for b in opened if b != "!"][-1:] in ([], ["("]) and "lambda" not in parts
        )
        parts.append("@ _to_ @" if is_range else _PYTHON.get(token, token))
    return ("".join(parts) + ")" * opened.count("!")).strip()


class _Specials(ast.NodeTransformer):
    """Gives R's `:` and its %operators% their meaning and their precedence, which is above that of * and /."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        summands = _summands(node)
        if len(summands) > _LONG_SUM:
            return _balanced([self.visit(summand) for summand in summands])
        if type(node.op) not in _SIGNS:
            self.generic_visit(node)
            return node
        operands, signs = _chain(node)
        operands = [self.visit(operand) for operand in operands]
        for level in _LEVELS:
            while (i := next((i for i, sign in enumerate(signs) if sign in level), None)) is not None:
                operands[i : i + 2] = [_applied(signs.pop(i), *operands[i : i + 2])]
        return operands[0]


def _chain(node: ast.expr) -> tuple[list[ast.expr], list[str]]:
    """The operands and operators of a product, without looking into brackets."""
    operands, signs, start = [], [], node.col_offset
    while isinstance(node, ast.BinOp) and type(node.op) in _SIGNS and node.col_offset == start:
        operands.append(node.right)
        signs.append(_SIGNS[type(node.op)])
        node = node.left
        match node:
            case ast.BinOp(op=ast.MatMult(), right=ast.Name(id=word)) if word in _LEVELS[0] + _LEVELS[1]:
                signs[-1], node = word, node.left
    return [node, *reversed(operands)], signs[::-1]


def _applied(sign: str, left: ast.expr, right: ast.expr) -> ast.expr:
    if sign in _OPERATIONS:
        return ast.BinOp(left, _OPERATIONS[sign](), right)
    return ast.Call(ast.Name(IN if sign == IN else "seq", ast.Load()), [left, right], [])


def _summands(node: ast.expr) -> list[ast.expr]:
    """`a + b - c` as [a, b, -c]."""
    found = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        found.append(node.right if isinstance(node.op, ast.Add) else ast.UnaryOp(ast.USub(), node.right))
        node = node.left
    return [node, *reversed(found)]


def _balanced(summands: list[ast.expr]) -> ast.expr:
    half = len(summands) // 2
    return (
        ast.BinOp(_balanced(summands[:half]), ast.Add(), _balanced(summands[half:])) if half else summands[0]
    )
