"""One factor of a formula: Python code over columns and their lags."""

from __future__ import annotations

import ast
import copy
import functools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from ..arrays import Bools, any_of
from ..errors import TransQError, TransQWarning, count, holding_warnings
from ..trajectories import Column, Rows, read_column
from .functions import KNOWN, Categorical
from .missing import listed_in, tolerance
from .operators import OPERATORS, Rewriter, compare, logical, number
from .scope import Scope
from .survival import arguments_of
from .transforms import TRANSFORMS, State, users_transform
from .whitelist import Restricted

_MOST_MARGINS = 256  # a product with more counts as one variable


class Variable(NamedTuple):
    """A column, `lag` stages back. From `filled` stages back, `fill=` covers an absent row.

    Inside `final()`, it is read only for a subject's last row.
    """

    name: str
    lag: int = 0
    filled: int | None = None
    is_final: bool = False

    @property
    def cause(self) -> str:
        """Its name where its missing values are counted."""
        return f"lag({self.name})" if self.lag else self.name


@dataclass(frozen=True)
class Value:
    """An evaluated expression. Numeric values may have several columns."""

    column: Column
    contrast: Any = None
    missing_by: dict[str, Bools] = field(default_factory=dict)  # the rows that each cause left missing

    @property
    def missing(self) -> Bools:
        missing = self.column.missing
        return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


class Expression:
    """Code in which columns appear as `Q("name")`, shown to the user as `name`."""

    def __init__(
        self, name: str, code: str, functions: Scope | None = None, column: str | None = None
    ) -> None:
        self.name, self.code, self.functions = name, code, {} if functions is None else copy.copy(functions)
        self.variables = [Variable(column)] if column is not None else []
        self.transforms: list[str] = []
        self.may_be_missing: set[int] = set()  # the variables whose NaN the code itself deals with
        self.is_column = column is not None
        self.is_category = False  # the whole of it is inside C()
        self.is_survival = False  # it is Surv(), whose columns are those of `survival.survival`
        self._gives_labels = False  # text from it is a category, as in R, even if it reads as a number
        self.listed: set[int] = set()  # the variables that, if missing, count as none of the labels of %in%
        self._as_in_pandas = False  # a comparison with a missing value is False, and not unknown as in R
        self.powers: Counter[Any] = Counter({(column, 0): 1})  # what it is a product of, to find margins
        if column is None:
            self._compile()

    @classmethod
    def of_column(cls, name: str, column: str) -> Expression:
        return cls(name, f"Q({column!r})", column=column)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.name, self.code, cloudpickle.dumps(self.functions))

    def _compile(self) -> None:
        """The one place where a formula's text becomes a program, and so where a file's code is checked."""
        if isinstance(self.functions, Restricted):
            self.functions.check(self.name, self.code)
        tree = _Compiler(self).visit(ast.parse(self.code, mode="eval"))
        match tree.body:
            case ast.Call(func=ast.Name(id="C" | "factor" | "relevel")):
                self.is_category = True
            case ast.Call(func=ast.Name(id="Surv")) if "Surv" not in self.functions:
                self.is_survival = True
            case ast.Call(func=ast.Name(id="as_character" | "ifelse" as outer)) if (
                outer not in self.functions
            ):
                self._gives_labels = True
        self.is_column = isinstance(tree.body, ast.Name) and len(self.variables) == 1
        powers = self._powers(tree.body)
        self.powers = powers if powers and count_margins(powers) <= _MOST_MARGINS else Counter({self.code: 1})
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Name(id="Surv")) if "Surv" not in self.functions:
                    if node is not tree.body or self.is_final:
                        raise TransQError(
                            f"In {self.name}, Surv() must be the whole left side, without final()."
                        )
        self.may_be_missing, self._as_in_pandas = tolerance(tree, self.functions)
        self.listed = listed_in(tree) & self.may_be_missing
        self._program = compile(ast.fix_missing_locations(Rewriter().visit(tree)), "<formula>", "eval")

    def _powers(self, node: ast.expr) -> Counter[Any] | None:
        match node:
            case ast.Name(id=name) if name.startswith("_column"):
                return Counter({self.variables[int(name.removeprefix("_column"))][:2]: 1})
            case ast.Call(func=ast.Name(id="I" | "C" | "factor" | "relevel"), args=[inner, *_]):
                return self._powers(inner)
            case ast.Call(args=[_, ast.Constant(value="center" | "standardize" | "scale"), inner, *_]):
                return self._powers(inner)
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(power))) if 1 <= power <= 6:
                base = self._powers(left)
                return base and Counter({key: n * power for key, n in base.items()})
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                first, second = self._powers(left), self._powers(right)
                return first and second and first + second
        return None

    def current(self) -> set[str]:
        """The columns it reads from the row itself."""
        return {v.name for v in self.variables if not v.lag}

    @functools.cached_property
    def survival_parts(self) -> dict[str, Expression]:
        """Those of `start`, `time` and `event` that its Surv() is given. With a start, the time is the stop."""
        parts = arguments_of(self.code) if self.is_survival else {}
        return {role: Expression(_spelt(code), code, self.functions) for role, code in parts.items()}

    def outcome(self) -> set[str]:
        """The columns of a reward, less the start of Surv(), which is known beforehand."""
        start = self.survival_parts.get("start")
        return self.current() - (start.current() if start else set())

    @property
    def is_final(self) -> bool:
        """Whether some part of it is earned only at a subject's last row."""
        return any(v.is_final for v in self.variables)

    @property
    def deepest_lag(self) -> int:
        return max((v.lag for v in self.variables), default=0)

    def lacks_fill(self, t: int) -> bool:
        """Whether, with only `t` earlier stages, it reads a row that is absent and has no `fill=`."""
        return any(v.lag > t and (v.filled is None or v.filled <= t) for v in self.variables)

    def is_void(self, t: int) -> bool:
        """Whether, with only `t` earlier stages, it is undefined or made of nothing but fill values."""
        return self.lacks_fill(t) or (bool(self.variables) and all(v.lag > t for v in self.variables))

    def role(self, action_columns: Collection[str]) -> str:
        """Whether it reads the "state", the "action", or "both"."""
        acts = [v.name in action_columns and not v.lag for v in self.variables]
        return "state" if not any(acts) else "action" if all(acts) else "both"

    def absent_rows(self, rows: Rows) -> Bools:
        """The rows that lack an earlier row which it needs and has no `fill=` for."""
        absent = np.zeros(len(rows), bool)
        for v in self.variables:
            if v.lag:
                absent |= ~rows.reaches(v.lag) & (v.filled is None or rows.reaches(v.filled))
        return absent

    def missing_inputs(
        self, rows: Rows, inputs: list[Column] | None = None, among: Bools | None = None
    ) -> dict[str, Bools]:
        """By column, the rows that lack a value which it needs. `among` some rows it needs them all."""
        found: dict[str, Bools] = {}
        if self._reads_finite(rows):
            return found
        for i, (v, column) in enumerate(zip(self.variables, inputs or self._inputs(rows), strict=True)):
            missing = column.missing if v.filled is None else column.missing & rows.reaches(v.filled)
            missing = missing & rows.is_last if v.is_final else missing
            if i in self.may_be_missing:  # but a row that is absent is not a missing value
                is_absent = ~rows.reaches(v.lag) if v.lag else np.False_
                missing = missing & (is_absent if among is None else is_absent | among)
            if missing.any():
                found[v.cause] = found.get(v.cause, False) | missing
        return found

    def _inputs(self, rows: Rows) -> list[Column]:
        inputs = [rows.get(v.name, v.lag) for v in self.variables]
        if not self._reads_finite(rows):
            for v, column in zip(self.variables, inputs, strict=True):
                _refuse_infinity(f"Column {v.name!r}", column, rows)
        return inputs

    def _reads_finite(self, rows: Rows) -> bool:
        """Whether its inputs need no checking, as is true of most columns."""
        return all(not v.lag and rows.is_finite(v.name) for v in self.variables)

    def evaluate(self, rows: Rows, state: list[State], is_condition: bool = False) -> Value:
        """The values, NaN where an input is missing. An empty `state` is learnt from these rows.

        In a condition, a comparison with a missing value is always unknown.
        """
        inputs = self._inputs(rows)
        missing_by = self.missing_inputs(rows, inputs)
        if self.is_column:
            return Value(inputs[0], missing_by=missing_by)
        complete = ~any_of(missing_by.values(), len(rows))
        if not complete.any():
            return Value(Column(np.full(len(rows), np.nan)), missing_by=missing_by)
        given = [column.take(complete) for column in inputs]
        value = self._run(rows.take(complete), given, state, self._as_in_pandas and not is_condition)
        values = np.full((len(rows), *value.column.values.shape[1:]), np.nan)
        values[complete] = value.column.values
        value = Value(replace(value.column, values=values), value.contrast, missing_by)
        _refuse_infinity(self.name, value.column, rows)
        if (value.missing & complete).any():
            missing_by |= self.missing_inputs(rows, inputs, among=value.missing)
            if (is_undefined := value.missing & ~any_of(missing_by.values(), len(rows))).any():
                missing_by[self.name] = is_undefined
        return value

    def _run(self, rows: Rows, inputs: list[Column], state: list[State], as_in_pandas: bool) -> Value:
        def transform(index: int, name: str, *args: Any, **kwargs: Any) -> Any:
            function = users_transform(self.functions[name]) if name in self.functions else TRANSFORMS[name]
            if index == len(state):
                state.append(function.learn(*args, **kwargs))
            return function.apply(state[index], *args, **kwargs)

        def fill(values: Any, lag: int, filler: Any) -> Any:
            if isinstance(values, Categorical):
                return replace(values, data=fill(values.data, lag, filler))
            values = np.asarray(number(values))
            is_numeric = values.dtype.kind in "biuf" and np.asarray(filler).dtype.kind in "biuf"
            filled = np.where(rows.reaches(lag), values.T.astype(float if is_numeric else object), filler).T
            if is_numeric and isinstance(filler, bool) and np.isin(np.nan_to_num(filled), (0, 1)).all():
                filled = logical(filled == 1, np.isnan(filled))
            return pd.Series(filled) if filled.ndim == 1 else filled

        def final(values: Any) -> Any:
            values = pd.Series(values)
            numbers = read_column(self.name, values).require_numbers(self.name, values.name)
            return pd.Series(np.where(rows.is_last, numbers, 0.0))

        complaint = next((column.complaint for column in inputs if column.complaint), None)
        names = {**KNOWN, **self.functions, **OPERATORS}
        names |= {
            "_transform": transform,
            "_fill": fill,
            "_final": final,
            "_compare": functools.partial(compare, as_in_pandas=as_in_pandas),
            "__builtins__": {},
        }
        for i, (variable, column) in enumerate(zip(self.variables, inputs, strict=True)):
            names[f"_column{i}"] = self._series(column).rename(variable.name)
        try:
            with np.errstate(all="ignore"):
                result = eval(self._program, names)
            if self._gives_labels and pd.api.types.infer_dtype(result) == "string":
                result = result.astype("category")
            value = _read(self.name, result, len(rows))
        except TransQWarning:
            raise
        except Exception as error:
            if complaint:
                raise complaint.error(is_term=not (self.is_survival or self.is_final)) from error
            if isinstance(error, TransQError):
                raise
            raise TransQError(f"{self.name} cannot be computed: {error}") from error
        is_text = value.column.levels is not None and not value.column.is_boolean
        if is_text and not isinstance(result, Categorical) and any(column.levels for column in inputs):
            # Text made from doubtful text is as doubtful.
            return replace(value, column=replace(value.column, complaint=complaint))
        return value

    def _series(self, column: Column) -> pd.Series:
        if column.levels is None:
            return pd.Series(column.values)
        if column.is_boolean and self._as_in_pandas and column.missing.any():
            return pd.Series(column.values)
        if column.is_boolean:
            return logical(pd.Series(column.values == 1), column.missing)
        codes = np.where(column.missing, -1, column.values).astype(np.int64)
        values = pd.Series(pd.Categorical.from_codes(codes, pd.Index(column.levels, dtype=object)))
        if self.is_category and self.powers.total() == 1 and self.code not in self.powers:
            return values  # C(x) keeps the order of x's categories
        return values.astype(object).infer_objects()


def powers_of(factors: Sequence[Expression]) -> Counter[Any]:
    """Each variable's exponent in the product of these factors."""
    if len(factors) == 1:
        return factors[0].powers
    powers: Counter[Any] = Counter()
    for factor in factors:
        for key, n in factor.powers.items():
            powers[key] += n
    return powers


def count_margins(powers: Counter[Any]) -> int:
    """How many products divide this one, 1 and itself included."""
    return math.prod(n + 1 for n in powers.values())


def _spelt(code: str) -> str:
    """Code as a formula would have it."""
    return re.sub(r"Q\('([^']*)'\)", lambda m: m[1] if re.fullmatch(r"[\w.]+", m[1]) else f"`{m[1]}`", code)


def _unpickle(name: str, code: str, functions: bytes) -> Expression:
    return Expression(name, code, cloudpickle.loads(functions))


def _refuse_infinity(what: str, column: Column, rows: Rows) -> None:
    infinite = np.isinf(column.values)
    if infinite.any():
        where = infinite.reshape(len(rows), -1).any(axis=1)
        raise TransQError(
            f"{what} is infinite in {count(int(where.sum()), 'row')} ({rows.describe(where)}). Correct the "
            "values or set them to NaN; for log(0), consider log(x + 1)."
        )


def _read(name: str, result: Any, n: int) -> Value:
    """What the code returned, as a column."""
    data = result.data if isinstance(result, Categorical) else result
    if not isinstance(data, pd.Series | pd.Categorical):
        data = np.asarray(data)
    if data.ndim not in (1, 2) or len(data) != n:
        raise TransQError(
            f"{name} must give one value for each of the {n:,} rows, but its shape is {data.shape}."
        )
    if data.ndim == 2 and not data.shape[1]:
        raise TransQError(f"{name} gives no columns.")
    if data.ndim == 2 and not isinstance(result, Categorical):
        return Value(Column(np.asarray(data, dtype=float)))
    with holding_warnings():  # of labels in a column that has been warned of
        column = read_column(name, pd.Series(data))
    if not isinstance(result, Categorical):
        return Value(column)
    column = column.categorical()
    if result.levels is not None:
        levels = tuple(np.asarray(result.levels, dtype=object).tolist())
        column = Column(column.codes_among(name, levels), levels)
    if result.labels is not None:  # levels that are given one label merge
        labels = list(dict.fromkeys(map(str, result.labels)))
        column = Column(column.recode([labels.index(str(label)) for label in result.labels]), tuple(labels))
    return Value(replace(column, complaint=None), result.contrast)


class _Compiler(ast.NodeTransformer):
    """Turns columns into numbered names, `lag()` into their depth, and transforms into numbered calls."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self.lag = 0
        self.filled: int | None = None
        self.is_final = False

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        variables, functions = self.expression.variables, self.expression.functions
        if name == "Q":
            variable = Variable(ast.literal_eval(node.args[0]), self.lag, self.filled, self.is_final)
            if variable not in variables:
                variables.append(variable)
            return ast.Name(f"_column{variables.index(variable)}", ast.Load())
        if name == "lag":
            return self._lagged(node)
        if name == "final" and name not in functions:
            return self._final(node)
        self.generic_visit(node)
        if (
            hasattr(functions[name], "__patsy_stateful_transform__")
            if name in functions
            else name in TRANSFORMS
        ):
            self.expression.transforms.append(name)
            node.func = ast.Name("_transform", ast.Load())
            node.args[:0] = [ast.Constant(len(self.expression.transforms) - 1), ast.Constant(name)]
        return node

    def _final(self, node: ast.Call) -> ast.AST:
        if len(node.args) != 1 or node.keywords or self.lag or self.is_final:
            raise TransQError(f"In {self.expression.name}, write final(y), outside any lag().")
        self.is_final = True
        inner = self.visit(node.args[0])
        self.is_final = False
        return ast.Call(ast.Name("_final", ast.Load()), [inner], [])

    def _lagged(self, node: ast.Call) -> ast.AST:
        given = dict(zip(("x", "k", "fill"), node.args, strict=False))
        given |= {"k" if keyword.arg == "n" else str(keyword.arg): keyword.value for keyword in node.keywords}
        k = given.get("k", ast.Constant(1))
        steps = k.value if isinstance(k, ast.Constant) else None
        if len(node.args) > 3 or len(given) < len(node.args) + len(node.keywords):
            steps = None
        if type(steps) is not int or steps < 1 or "x" not in given or not given.keys() <= {"x", "k", "fill"}:
            raise TransQError(
                f"In {self.expression.name}, write lag(x), lag(x, 2) or lag(x, fill=0). The lag must be a "
                "whole number of at least 1, since a decision cannot use the future."
            )
        outer = self.lag, self.filled
        self.lag += steps
        if "fill" in given:
            self.filled = self.lag
        inner, depth = self.visit(given["x"]), self.lag
        self.lag, self.filled = outer
        if "fill" not in given:
            return inner
        return ast.Call(
            ast.Name("_fill", ast.Load()), [inner, ast.Constant(depth), self.visit(given["fill"])], []
        )
