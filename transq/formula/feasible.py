"""Which actions are open to which rows."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..errors import TransQError, few, nearest, show, warn
from ..trajectories import Rows, read_column
from ..trajectories.columns import is_blank, label_key
from ..trajectories.table import no_such_column
from .expression import Expression
from .parse import parse_expression
from .rowwise import is_row_wise
from .scope import Scope


@dataclass(frozen=True)
class Feasibility:
    """One stage's `feasible=`: conditions by action, a column of lists, or a function of rows and action."""

    conditions: list[tuple[Any, Expression]] = field(default_factory=list)
    column: str | None = None
    function: Callable[..., Any] | None = None

    @classmethod
    def parse(cls, given: Any, columns: Collection[Any], scope: Scope) -> Feasibility:
        if given is None:
            return cls()
        if isinstance(given, str):
            if given not in columns:
                raise no_such_column(given, columns)
            return cls(column=given)
        if callable(given):
            return cls(function=given)
        if isinstance(given, Mapping) and all(isinstance(rule, str) for rule in given.values()):
            return cls([(label, parse_expression(rule, columns, scope)) for label, rule in given.items()])
        raise TransQError(
            "feasible must be a dict from action to condition, such as {'surgery': 'age < 80'}; a column "
            "that lists each row's open actions; a function f(rows, action); or a list of these by stage. "
            f"Got {given!r:.80}."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.conditions, self.column, cloudpickle.dumps(self.function))

    @property
    def expressions(self) -> list[Expression]:
        return [expression for _, expression in self.conditions]

    @property
    def columns(self) -> set[str]:
        """The columns that exist only to say what is feasible."""
        named = {e.variables[0].name for e in self.expressions if e.is_column}
        return named | ({self.column} if self.column else set())

    def check_labels(self, labels: Sequence[Any]) -> None:
        keys = [label_key(label) for label in labels]
        for label, _ in self.conditions:
            if label_key(label) not in keys:
                raise TransQError(
                    f"feasible names the action {show(label)}, which nobody took. {nearest(label, labels)}"
                )

    def evaluate(self, rows: Rows, labels: Sequence[Any]) -> Floats:
        """Rows by actions: 1 if open, 0 if not, NaN if a missing value leaves it unknown."""
        out = np.ones((len(rows), len(labels)))
        keys = [label_key(label) for label in labels]
        for label, expression in self.conditions:
            if label_key(label) in keys:
                values = expression.evaluate(rows, [], is_condition=True).column.numbers()
                out[:, keys.index(label_key(label))] = _truth(
                    f"The condition {expression.name!r}", values, len(rows)
                )
                _warn_of_unlisted(expression, rows, label, np.asarray(values == 1))
        if self.column is not None:
            rows.table.raw(self.column)
            by_text: dict[str, list[float]] = {}
            for i, cell in enumerate(rows.table.frame[self.column].iloc[rows.positions]):
                if not isinstance(cell, str):
                    out[i] = _listed(cell, keys)
                else:
                    out[i] = by_text.get(cell) or by_text.setdefault(cell, _listed(cell, keys))
        if self.function is not None and len(rows):
            order = np.argsort(rows.positions)  # the function sees the rows in the frame's order
            frame = rows.take(order).frame()
            for a, label in enumerate(labels):
                out[order, a] = _ask(self.function, frame, label)
        return out

    def check_row_wise(self, rows: Rows) -> None:
        """Refuse a condition such as `x < x.median()`, which new rows would answer differently."""
        for expression in self.expressions:
            if not is_row_wise(expression, rows, [], expression.evaluate(rows, [])):
                raise TransQError(
                    f"The condition {expression.name!r} depends on the other rows in the frame, so it means "
                    "something else for new data. Write its threshold as a number."
                )


def _warn_of_unlisted(condition: Expression, rows: Rows, label: Any, is_open: Bools) -> None:
    """R's `%in%` is false of a missing value, by which a contraindication could lapse."""
    for v in (condition.variables[i] for i in sorted(condition.listed)):
        if (lapses := is_open & rows.get(v.name, v.lag).missing).any():
            warn(
                f"{v.name} is missing for {rows.describe(lapses)}, and %in% takes that for none of its labels, as in "
                f"R. So {show(label)} is open there. To close it, add & !is.na({v.name}) to its condition.",
                topic=f"{v.name} is missing in %in%",
            )


def _ask(function: Callable[..., Any], frame: pd.DataFrame, label: Any) -> Floats:
    """A function's answer for one action."""
    try:
        result = function(frame.copy(), label)
        if isinstance(result, pd.Series) and not result.index.equals(frame.index):
            raise ValueError("it must return an array, or a Series with the index of the rows it was given")
        result = pd.Series(result, index=frame.index)
    except Exception as error:
        raise TransQError(f"feasible(rows, action) failed for action {show(label)}: {error!r}") from error
    return _truth("The feasible function", read_column("feasible", result).numbers(), len(frame))


def _unpickle(conditions: Any, column: str | None, function: bytes) -> Feasibility:
    return Feasibility(conditions, column, cloudpickle.loads(function))


def _truth(what: str, values: Floats | None, n: int) -> Floats:
    if values is None or values.shape != (n,) or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise TransQError(f"{what} must give True or False for each row.")
    return values


def _listed(cell: Any, keys: list[Any]) -> list[float]:
    """Which actions a cell lists, as a collection or as text such as "drug, surgery"."""
    if not pd.api.types.is_list_like(cell) and is_blank(cell):
        return [np.nan] * len(keys)
    if isinstance(cell, bool | np.bool_):
        raise TransQError(
            f"A feasible column lists actions ({few(keys)}). For True/False, use {{action: column}}."
        )
    if isinstance(cell, str) and label_key(cell) not in keys:
        cell = _split(cell)
    if isinstance(cell, Mapping):
        cell = [label for label, is_open in cell.items() if is_open]
    if not pd.api.types.is_list_like(cell) or (isinstance(cell, tuple) and label_key(cell) in keys):
        cell = [cell]
    listed = {label_key(label) for label in cell}
    for label in listed.difference(keys):
        if str(label).strip().casefold() in (str(key).strip().casefold() for key in keys):
            raise TransQError(f"The feasible column lists the action {show(label)}. {nearest(label, keys)}")
    return [float(key in listed) for key in keys]


def _split(text: str) -> Any:
    """The labels in text: a collection as Python prints it, or labels with separators between."""
    text = re.sub(r"(?<=['\"]) +(?=['\"])", ", ", text)  # numpy prints arrays without commas
    if re.fullmatch(r"\[[-\d.\s]+\]", text):
        return text[1:-1].split()
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError):
        return [part.strip(" '\"") for part in re.split(r"[,;|]", text.strip("[]{}() "))]
