"""R's spellings, turned into Python code that means what they do in R."""

from __future__ import annotations

import ast
import math
import re

from ..errors import TransQError

# Each operator travels through patsy as a word, since Python's tokenizer refuses some of them.
OPERATOR_WORDS = {"%in%": "_in_", "%%": "_mod_", "%/%": "_div_", "!": "_not_"}
_PYTHON = {
    # These bind less tightly than comparisons, as they do in R.
    **{"&": " and ", "|": " or ", "_not_": " not "},
    # `x %in% s` is parsed as `x @ _in_ @ s`, and put right by `_Specials`.
    **{word: f"@ {word} @" for word in ("_in_", "_mod_", "_div_")},
    **{f"as.{name}": f"as_{name}" for name in ("numeric", "integer", "character", "logical")},
    **{"as.factor": "factor", "as.double": "as_numeric", "is.na": "is_na"},
    **{"include.lowest": "include_lowest", "Boundary.knots": "boundary_knots"},
}
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""  # a pattern for quoted text, which is never rewritten
_TOKEN = re.compile(rf"{STRING}|[\w.]+|[&|]")
_RANGE = re.compile(rf"{STRING}|(?<![\w.])(-?\d+) *: *(-?\d+)(?![\w.])")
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
    "cbind": "The left side is one reward. For a share, write successes / (successes + failures).",
    "strata": "Write C(x) to give each stratum its own level.",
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
    python = _TOKEN.sub(lambda match: _PYTHON.get(match.group(), match.group()), code).strip()
    for text in (python, _RANGE.sub(_sequence, python)):  # 1:3 is a sequence where Python cannot read it
        try:
            tree = ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError):
            continue
        return _Specials().visit(tree)
    remedy = "Put a column name with spaces or signs in backticks: `like this`."
    if re.search(r"\w *= *[^=]", code) and "(" not in code:
        remedy = "To compare, write ==."
    if dotted := re.search(r"\b([a-z]+\.[a-z]+) *=(?!=)", code):
        remedy = (
            f"There is no argument {dotted[1]}=. To fill in a missing value, write ifelse(is.na(x), 0, x)."
        )
    raise TransQError(f"{name[:200]!r} is not a valid term. {remedy}")


def _sequence(match: re.Match[str]) -> str:
    return match.group() if match[1] is None else f"seq({match[1]}, {match[2]})"


class _Specials(ast.NodeTransformer):
    """Gives R's %operators% their meaning and their precedence, which is above that of * and /."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        summands = _summands(node)
        if len(summands) > _LONG_SUM:
            return _balanced([self.visit(summand) for summand in summands])
        match node:
            case ast.BinOp(
                left=ast.BinOp(
                    left=left, op=ast.MatMult(), right=ast.Name(id="_in_" | "_mod_" | "_div_" as word)
                ),
                op=ast.MatMult(),
                right=right,
            ):
                is_bracketed = left.col_offset > node.left.col_offset
                if (
                    isinstance(left, ast.BinOp)
                    and isinstance(left.op, ast.Mult | ast.Div)
                    and not is_bracketed
                ):
                    operands = self.visit(left.right), self.visit(right)
                    return ast.BinOp(self.visit(left.left), left.op, _special(word, *operands))
                return _special(word, self.visit(left), self.visit(right))
        self.generic_visit(node)
        return node


def _special(word: str, left: ast.expr, right: ast.expr) -> ast.expr:
    if word == "_in_":
        return ast.Compare(left, [ast.In()], [right])
    return ast.BinOp(left, ast.Mod() if word == "_mod_" else ast.FloorDiv(), right)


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
