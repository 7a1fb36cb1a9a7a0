"""Catching code such as `x - x.mean()`, whose value for a row changes with the other rows."""

from __future__ import annotations

import numpy as np

from ..arrays import Ints
from ..errors import TransQError, holding_warnings
from ..trajectories import Column, Rows
from .expression import Expression, Value
from .transforms import State


def is_row_wise(expression: Expression, rows: Rows, state: list[State], value: Value) -> bool:
    """Whether some rows keep their `value` when taken alone. Code that reads the rows' order is refused."""
    if expression.is_column or len(rows) < 2 or not (known := np.flatnonzero(~value.missing)).size:
        return True

    def agrees(some: Ints) -> bool:
        try:
            with holding_warnings():
                again = expression.evaluate(rows.take(some), list(state))
        except TransQError:
            return False
        return _same(again.column, value.column.take(some))

    first = value.column.values.reshape(len(rows), -1)[known, 0]
    trials = (known[:: max(len(known) // 3, 2)], known[[first.argmax()]], known[[first.argmin()]])
    if all(map(agrees, trials)):
        return True
    if not agrees(np.random.default_rng(0).permutation(len(rows))):
        raise TransQError(
            f"{expression.name} depends on the order of the rows, which a formula does not see. Use lag() "
            "for a subject's earlier values, or compute it as a column beforehand."
        )
    return False


def _same(first: Column, second: Column) -> bool:
    if first.values.shape != second.values.shape:
        return False
    if first.levels is None and second.levels is None:
        return np.allclose(first.values, second.values, 1e-9, 1e-12, equal_nan=True)
    second = second.categorical()
    codes = first.codes_among("", second.levels or (), strict=False)
    return np.array_equal(codes, second.values, equal_nan=True)
